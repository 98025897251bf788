"""The layer between Firedrake and all later stages.

It holds fields as arrays (`arrays.py`), solves linear systems (`solver.py`), and reads and writes
meshes and fields (`gmsh.py`, `storage.py`). It knows nothing of any equation.
"""

import warnings

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.versions import firedrake_doubt, firedrake_problem

if _problem := firedrake_problem():  # An old Firedrake would fail later, with no clear cause.
    raise InputError(_problem)
if _doubt := firedrake_doubt():
    warnings.warn(_doubt, stacklevel=1)

from fem_lagrom.fem.arrays import bounding_box
from fem_lagrom.fem.gmsh import read_mesh
from fem_lagrom.fem.output import plot

__all__ = ["bounding_box", "plot", "read_mesh"]
