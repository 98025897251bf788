"""Firedrake and PETSc seen as arrays: fields, solvers, meshes and their files."""

from fem_lagrom.fem.arrays import bounding_box
from fem_lagrom.fem.gmsh import read_mesh
from fem_lagrom.fem.output import plot

__all__ = ["bounding_box", "plot", "read_mesh"]
