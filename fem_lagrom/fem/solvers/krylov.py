"""Build and run a PETSc KSP for an assembled matrix.

`solver.py` uses this for MUMPS, for multigrid and for the user's own options, which mean the same
as they do in Firedrake.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import petsctools
from petsc4py import PETSc

from fem_lagrom.fem.arrays import Buffer
from fem_lagrom.fem.internals import with_default_options
from fem_lagrom.fem.solvers.failures import petsc_errors, solve_failure, warn_of_unread_options

SolverParameters = Mapping[str, Any] | None


class FieldBlock(NamedTuple):
    """One field among the unknowns, for PETSc's fieldsplit preconditioner."""

    name: str
    entries: slice  # Its positions among the entries that this rank owns.


class Krylov:
    """Runs the KSP that `make` builds. The user's `parameters` are needed only for messages.

    A right side that is not finite gives NaN, as it would with a direct solver. Any other failure
    raises an error.
    """

    def __init__(self, make: Callable[[], Any], what: str, parameters: SolverParameters) -> None:
        self._make = make
        self._what = what
        self._parameters = parameters
        self.is_direct = self.ksp.getPC().getType() in ("lu", "cholesky")

    @cached_property
    def ksp(self) -> Any:
        with petsc_errors(self._parameters):
            ksp = self._make()
        if self._parameters:
            warn_of_unread_options(ksp, self._parameters)
        self._solution, self._right = ksp.getOperators()[1].createVecs()
        return ksp

    def solve(self, right: Buffer, solution: Buffer) -> None:
        ksp = self.ksp
        self._right.array_w[:] = right.array
        try:
            with petsc_errors(self._parameters):
                ksp.solve(self._right, self._solution)
        except BaseException:  # PETSc leaves the vectors of an interrupted solver locked.
            del self.ksp
            raise
        if ksp.getConvergedReason() >= 0:
            solution.array[:] = self._solution.array_r
        elif not np.isfinite(self._right.norm()):
            solution.array[:] = np.nan
            del self.ksp  # Its preconditioner would stay marked as failed.
        else:
            raise solve_failure(ksp, self._what)


def configured_ksp(matrix: Any, parameters: Mapping[str, Any], fields: Sequence[FieldBlock]) -> Any:
    """Return a PETSc solver for the matrix, with these options."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    options = with_default_options(petsctools.flatten_parameters(dict(parameters)))
    for key in ("mat_type", "pmat_type"):  # These are Firedrake's own keys, which PETSc lacks.
        options.pop(key, None)
    if options["pc_type"] == "fieldsplit":
        _split_fields(ksp.getPC(), matrix, fields, options)
    petsctools.set_from_options(ksp, options)
    with petsctools.inserted_options(ksp):
        ksp.setUp()
        if options["pc_type"] not in ("lu", "cholesky"):
            # Inner solvers read their options only when they first run.
            solution, right = matrix.createVecs()
            right.set(1.0)
            ksp.getPC().apply(right, solution)
    return ksp


def _split_fields(
    pc: Any, matrix: Any, fields: Sequence[FieldBlock], options: dict[str, Any]
) -> None:
    """Make a split for each field, or each group in pc_fieldsplit_K_fields, as Firedrake does."""
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    groups: dict[str, list[FieldBlock]] = {}
    while listed := str(options.pop(f"pc_fieldsplit_{len(groups)}_fields", "")):
        numbers = [int(number) for number in listed.strip("()[]").split(",") if number.strip()]
        groups[str(len(groups))] = [fields[number] for number in numbers]
    pc.setType("fieldsplit")
    for name, members in (groups or {field.name: [field] for field in fields}).items():
        entries = np.concatenate([rows[field.entries] for field in members])
        pc.setFieldSplitIS((name, PETSc.IS().createGeneral(entries, matrix.comm)))
