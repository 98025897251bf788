"""Learns reduced models from data alone, and forecasts ridges with them.

`api.py` starts from snapshots, and `forecast.py` from velocity files. Both turn their data into the
plain arrays of `runs.py`. `selection.py` then chooses one of the `equations.py`, which
`shooting.py` fits. `reduced_model.py` makes a `ReducedModel` of it, and `skill.py` measures that on
hindcasts, which are forecasts of a past whose outcome is known.
"""
