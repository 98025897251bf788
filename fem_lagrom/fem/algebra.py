"""PETSc matrices and solvers, applied to arrays."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from petsc4py import PETSc
from scipy.sparse import csr_matrix, vstack

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Buffer, Form
from fem_lagrom.fem.panels import PanelCholesky

_BLOCK = 16  # From this many vectors on, one matrix product beats a product for each.
_LARGEST_COPY = 200_000  # Unknowns. MUMPS is far slower, but need not fit on one rank.
_MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,  # An ordering without randomness, so that resumed runs repeat.
    "mat_mumps_icntl_14": 200,
}


def assemble_matrix(form: Form, conditions: list[Any] | None = None, diagonal: float = 1.0) -> Any:
    """The rows and columns of Dirichlet `conditions` are zero, but for the `diagonal`."""
    return fd.assemble(form, bcs=conditions or None, mat_type="aij", weight=diagonal).petscmat


def add_matrices(scaled: list[tuple[float, Any]]) -> Any:
    """The sum of scale * matrix."""
    total = scaled[0][1].copy()
    total.scale(scaled[0][0])
    for scale, matrix in scaled[1:]:
        total.axpy(scale, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


def apply(matrix: Any, rows: np.ndarray) -> np.ndarray:
    """The matrix times each of rows (count, owned columns); gives (count, owned rows)."""
    if len(rows) >= _BLOCK:
        sizes = (matrix.sizes[1], (None, len(rows)))
        block = PETSc.Mat().createDense(sizes, array=rows.T, comm=matrix.comm)
        product = matrix.matMult(block)
        result = product.getDenseArray().T.copy()
        product.destroy()
        block.destroy()
        return result
    right, left = matrix.createVecs()
    result = np.empty((len(rows), left.local_size))
    for row, target in zip(rows, result, strict=True):
        right.array_w[:] = row
        matrix.mult(right, left)
        target[:] = left.array_r
    return result


def _panel_factors(matrix: Any) -> PanelCholesky | None:
    """None unless the matrix is symmetric, positive definite and small enough for each rank."""
    comm, size = matrix.comm.tompi4py(), matrix.size[0]
    if (comm.size > 1 and size > _LARGEST_COPY) or not matrix.getDiagonal().min()[1] > 0:
        return None
    own = csr_matrix(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], size))
    whole = vstack(comm.allgather(own), format="csc")
    if abs(whole - whole.T).max() > 1e-14 * abs(whole).max():
        return None
    try:
        return PanelCholesky(whole)
    except (np.linalg.LinAlgError, RuntimeError):
        return None


class Solver:
    """Solves with one matrix many times: by a direct method, unless `parameters` say otherwise."""

    def __init__(self, matrix: Any, parameters: Mapping[str, Any] | None = None) -> None:
        self._panels = None if parameters else _panel_factors(matrix)
        if self._panels:
            self._comm, self._own = matrix.comm.tompi4py(), slice(*matrix.getOwnershipRange())
            self._whole, self._counts = np.empty(matrix.size[0]), np.diff(matrix.owner_ranges)
            return
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        try:
            petsctools.set_from_options(self._ksp, dict(parameters or _MUMPS))
            with petsctools.inserted_options(self._ksp):
                self._ksp.setUp()
        except PETSc.Error as error:
            if not parameters:
                raise
            cause = str(error).splitlines()[-1].removeprefix("[0] ")
            raise InputError(f"PETSc refuses the solver_parameters {parameters}: {cause}") from None

    def solve(self, right: Buffer, solution: Buffer) -> None:
        if not self._panels:
            self._solve_by_petsc(right, solution)
        elif self._comm.size == 1:
            self._panels.solve(right.array, solution.array)
        else:
            self._comm.Allgatherv(right.array, (self._whole, self._counts))
            self._panels.solve(self._whole, self._whole)
            solution.array[:] = self._whole[self._own]

    def _solve_by_petsc(self, right: Buffer, solution: Buffer) -> None:
        self._ksp.solve(right.vec, solution.vec)
        reason = self._ksp.getConvergedReason()
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            raise InputError(
                f"A linear solve failed (PETSc's KSPConvergedReason {reason}). Check that the "
                "boundary conditions make the problem well posed, and the solver_parameters."
            )
