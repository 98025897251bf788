"""Finds ridges and vortex boundaries in the result of a diagnostic, on meshes and files alike.

`finding` takes the result from `lagrangian` and returns `Curves`, which can be drawn and saved.
"""

from fem_lagrom.structures.curves import Curves
from fem_lagrom.structures.finding import ridge_probability, ridges, vortex_boundaries

__all__ = ["Curves", "ridge_probability", "ridges", "vortex_boundaries"]
