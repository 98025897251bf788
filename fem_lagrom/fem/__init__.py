"""The layer between Firedrake and the later stages: fields as arrays, solvers, meshes and files."""

import warnings

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.versions import firedrake_doubt, firedrake_problem

if _problem := firedrake_problem():  # An old one would fail later, for no visible reason.
    raise InputError(_problem)
if _doubt := firedrake_doubt():
    warnings.warn(_doubt, stacklevel=1)

from fem_lagrom.fem.arrays import bounding_box
from fem_lagrom.fem.gmsh import read_mesh
from fem_lagrom.fem.output import plot

__all__ = ["bounding_box", "plot", "read_mesh"]
