"""Reduced models that are learned from data alone, and forecasts of the ridges from them.

`api.py` starts from snapshots, and `forecast.py` from velocity files. Both turn their data into the
plain arrays of `runs.py`. `selection.py` then chooses one of the `equations.py`, which
`shooting.py` fits. `reduced_model.py` makes a `ReducedModel` of it, and `skill.py` measures that on
hindcasts, which are forecasts of a past whose outcome is known.
"""

from fem_lagrom.inference.api import infer

__all__ = ["infer"]
