"""FTLE fields from gridded velocity, as ocean products write it. It imports no Firedrake."""

from fem_lagrom.gridded.ftle import gridded_ftle

__all__ = ["gridded_ftle"]
