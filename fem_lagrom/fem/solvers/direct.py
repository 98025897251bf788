"""Fast direct solvers for small and medium problems, which `solver.py` tries first.

MUMPS is robust, but each of its solves has a fixed cost that exceeds the work of a small problem.
The solvers here have no such cost. They do not pivot, so each one is tested on its own matrix, and
`Solver` uses MUMPS if the test fails.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix, identity, vstack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fem_lagrom.core.jit.panels import PanelCholesky
from fem_lagrom.fem.algebra import own_rows
from fem_lagrom.fem.arrays import Buffer, anywhere

_BACKWARD_ERROR = 1e-11
_WIDEST_BAND = 700


class Panels:
    """A supernodal Cholesky solver. To save messages, each rank factorises the whole matrix.

    Attributes:
        coupled: The rows that are not those of the identity, as Dirichlet rows are.
        cholesky: The factors of the block of those rows. Compiled steps reuse them.
    """

    is_direct = True

    def __init__(self, matrix: Any) -> None:
        self._comm = matrix.comm.tompi4py()
        size = matrix.size[0]
        if not matrix.getDiagonal().min()[1] > 0:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        whole = vstack(self._comm.allgather(own_rows(matrix)), format="csc")
        others = abs(whole - identity(size))
        self.coupled = np.flatnonzero((others + others.T) @ np.ones(size))
        if not len(self.coupled):
            raise np.linalg.LinAlgError("There is nothing to factorise.")
        self.cholesky = PanelCholesky(whole[self.coupled][:, self.coupled])
        self._factors = self.cholesky.on_rows(self.coupled)
        self._own = slice(*matrix.getOwnershipRange())
        self._whole = np.empty(size)
        self._counts = np.diff(matrix.owner_ranges)

    def solve(self, right: Buffer, solution: Buffer) -> None:
        if self._comm.size == 1:
            solution.array[:] = right.array
            self._factors.solve(right.array, solution.array)
        else:
            self._comm.Allgatherv(right.array, (self._whole, self._counts))
            self._factors.solve(self._whole, self._whole)
            solution.array[:] = self._whole[self._own]


class NativeLU:
    """PETSc's own LU solver, on one rank. It factorises quickly, which adaptive steps need."""

    is_direct = True

    def __init__(self, matrix: Any) -> None:
        sparse = own_rows(matrix)
        if _bandwidth(sparse) > _WIDEST_BAND:
            raise np.linalg.LinAlgError("The factors have large dense blocks, which suit MUMPS.")
        self._order = _with_constraints_delayed(sparse, matrix.getOrdering("nd")[0].indices)
        order = PETSc.IS().createGeneral(self._order.astype(PETSc.IntType), comm=matrix.comm)
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("petsc")
        self._pc.setFactorOrdering("natural")
        self._pc.setFactorPivot(zeropivot=0.0)  # Its default is absolute, and so depends on units.
        self._pc.setOperators(matrix.permute(order, order))
        self._pc.setUp()
        self._right, self._solution = (Buffer(len(self._order), matrix.comm) for _ in range(2))

    def solve(self, right: Buffer, solution: Buffer) -> None:
        self._right.array[:] = right.array[self._order]
        self._pc.apply(self._right.vec, self._solution.vec)
        solution.array[self._order] = self._solution.array


def _bandwidth(sparse: csr_matrix) -> int:
    """Return the bandwidth after a reverse Cuthill-McKee ordering.

    It estimates the size of the largest dense block in the factors.
    """
    if sparse.shape[0] <= _WIDEST_BAND:
        return sparse.shape[0]
    places = np.argsort(reverse_cuthill_mckee(sparse, symmetric_mode=True))
    own_places = np.repeat(places, np.diff(sparse.indptr))
    return int(np.abs(own_places - places[sparse.indices]).max(initial=0))


def _with_constraints_delayed(sparse: csr_matrix, order: np.ndarray) -> np.ndarray:
    """Change an elimination order so that a saddle-point matrix needs no pivoting.

    The row of a constraint, such as that of a pressure, has a zero on the diagonal. It is delayed
    until a third of the unknowns that it constrains are eliminated, which fills in that entry.
    """
    row_sizes = _row_sizes(sparse.indptr, sparse.data)
    is_constraint = np.abs(sparse.diagonal()) <= 1e-7 * row_sizes
    if not is_constraint.any():
        return order
    places = np.argsort(order).astype(float)
    entries = abs(sparse[is_constraint]).tocoo()
    rows = np.flatnonzero(is_constraint)[entries.row]
    is_link = (entries.data > 1e-7 * row_sizes[rows]) & ~is_constraint[entries.col]
    rows = rows[is_link]
    linked = places[entries.col[is_link]]
    linked = linked[np.lexsort((linked, rows))]
    delayed, firsts, counts = np.unique(rows, return_index=True, return_counts=True)
    places[delayed] = np.maximum(places[delayed], linked[firsts + counts // 3] + 0.5)
    return np.argsort(places, kind="stable")


def tuned_factors(matrix: Any, reused: bool) -> Panels | NativeLU | None:
    """Return the first of these solvers that passes its test, or None.

    `Panels` takes longer to set up, so one rank tries it only if the factors will be `reused`.
    """
    is_alone = matrix.comm.size == 1
    for kind in [Panels] * (reused or not is_alone) + [NativeLU] * is_alone:
        try:
            factors = kind(matrix)
        except (np.linalg.LinAlgError, RuntimeError):  # PETSc.Error is a RuntimeError.
            continue
        if _is_accurate(factors, matrix):
            return factors
    return None


def _is_accurate(factors: Panels | NativeLU, matrix: Any) -> bool:
    """Solve for a known vector, and tell whether the residual is round-off in every row."""
    comm = matrix.comm.tompi4py()
    size = matrix.local_size[0]
    right, solution, product = (Buffer(size, comm) for _ in range(3))
    solution.array[:] = np.random.default_rng(0).uniform(1, 2, size)
    matrix.mult(solution.vec, right.vec)
    factors.solve(right, solution)
    matrix.mult(solution.vec, product.vec)
    starts, _, entries = matrix.getValuesCSR()
    is_small = np.abs(product.array - right.array) <= _BACKWARD_ERROR * _row_sizes(starts, entries)
    return not anywhere(comm, not is_small.all())


def _row_sizes(starts: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Return the sum of the absolute entries in each row of a CSR matrix."""
    return np.add.reduceat(np.append(np.abs(entries), 0.0), starts[:-1])
