"""Meshes, fields and solvers: the layer between Firedrake and all later stages.

It holds fields as arrays (`arrays.py`), and knows nothing of any equation.
"""

import warnings

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.versions import firedrake_doubt, firedrake_problem

if _problem := firedrake_problem():  # An old Firedrake would fail later, with no clear cause.
    raise InputError(_problem)
if _doubt := firedrake_doubt():
    warnings.warn(_doubt, stacklevel=1)
