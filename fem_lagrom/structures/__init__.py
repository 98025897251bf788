"""Ridges and vortex boundaries as curves, from meshes and files alike."""

from fem_lagrom.structures.curves import Curves
from fem_lagrom.structures.finding import ridge_probability, ridges, vortex_boundaries

__all__ = ["Curves", "ridge_probability", "ridges", "vortex_boundaries"]
