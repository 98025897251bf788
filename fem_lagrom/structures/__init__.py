"""Ridges and vortex boundaries as curves, from meshes and files alike."""

from fem_lagrom.structures.curves import Curves
from fem_lagrom.structures.finding import ridges, vortex_boundaries

__all__ = ["Curves", "ridges", "vortex_boundaries"]
