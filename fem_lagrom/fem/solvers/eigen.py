"""Solve symmetric eigenproblems with SLEPc, for the POD and for coherent sets."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cholesky
from slepc4py import SLEPc

_DIVIDE_AND_CONQUER = 2
_KRYLOV_SIZE = 100
_RESOLVED = 1e-7  # Eigenvalues below this fraction of the largest are left to LAPACK.
_BLOCK, _RESIDUAL = 24, 1e-7


def _eigenpairs(solver: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    solver.solve()
    if solver.getConverged() < count:
        raise RuntimeError(f"SLEPc found {solver.getConverged()} of {count} eigenpairs.")
    vector = solver.getOperators()[0].createVecRight()
    values = np.empty(count)
    vectors = np.empty((count, vector.local_size))
    for k in range(count):
        values[k] = solver.getEigenpair(k, vector).real
        vectors[k] = vector.array_r
    solver.destroy()
    return values, vectors


def _dense_solver(matrix: np.ndarray) -> Any:
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    solver.setOperators(PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF))
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    return solver


def dense_eigenpairs(matrix: np.ndarray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return at least `count` eigenpairs of a small matrix that every rank holds, largest first.

    The vectors are rows, and the default is all of them. The Krylov-Schur method is fastest for a
    few, but it can miss one of two equal eigenvalues, which a travelling wave has. LAPACK then
    takes over.
    """
    if count and len(matrix) >= max(5 * count, _KRYLOV_SIZE):
        solver = _dense_solver(matrix)
        solver.setDimensions(count, 2 * count + 30)
        solver.setTolerances(1e-14, max_it=20)
        with suppress(RuntimeError, np.linalg.LinAlgError):
            values, vectors = _eigenpairs(solver, count)
            # This matrix has a Cholesky factor only if no larger eigenvalue was missed.
            margin = (vectors.T * values) @ vectors - matrix
            margin[np.diag_indices_from(margin)] += values[-1] * (1 + 1e-9)
            cholesky(margin.T, overwrite_a=True, check_finite=False)
            if values[-1] > _RESOLVED * values[0]:
                return values, vectors
    solver = _dense_solver(matrix)
    solver.setType(SLEPc.EPS.Type.LAPACK)
    solver.getDS().setMethod(_DIVIDE_AND_CONQUER)
    return _eigenpairs(solver, len(matrix))


def leading_eigenpairs(
    multiply: Callable[[np.ndarray], np.ndarray], size: int, count: int, trace: Callable[[], float]
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the `count` largest eigenpairs of a semidefinite matrix, given its product with rows.

    The block Lanczos method builds a subspace, and SLEPc solves the problem in it (Golub and Van
    Loan, Matrix Computations, section 10.3). A block needs only one pass over the snapshots for
    many vectors, and it finds both of two equal eigenvalues.

    If the products add nothing to the subspace, and it holds the matrix's `trace`, all other
    eigenvalues are round-off. Then all its pairs are returned, and the last result is true.
    """
    block = np.random.default_rng(0).normal(size=(_BLOCK, size))
    basis = np.empty((0, size))
    products = np.empty((0, size))
    due = 4 * count
    while True:
        for _ in range(2):
            block = np.linalg.qr((block - block @ basis.T @ basis).T)[0].T[: size - len(basis)]
        basis = np.vstack([basis, block])
        block = multiply(block)
        products = np.vstack([products, block])
        held = np.vdot(basis, products)
        floor = size * np.finfo(float).eps * held
        is_closed = np.linalg.norm(block - block @ basis.T @ basis) <= floor
        is_whole = len(basis) == size or (is_closed and trace() - held <= 10 * floor)
        if is_whole or len(basis) >= due:
            small = basis @ products.T
            values, combinations = dense_eigenpairs((small + small.T) / 2)
            if is_whole:
                return values, combinations @ basis, True
            values = values[:count]
            vectors = combinations[:count] @ basis
            misses = combinations[:count] @ products - values[:, None] * vectors
            if (np.linalg.norm(misses, axis=1) <= _RESIDUAL * values + 1e-13 * values[0]).all():
                return values, vectors, False
            due = len(basis) + max(2 * _BLOCK, len(basis) // 8)


def lowest_eigenpairs(
    stiffness: Any, mass: Any, count: int, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `count` eigenpairs of K x = mu M x whose eigenvalues are nearest to `shift`.

    It uses the shift-and-invert transformation. Each row holds the owned entries of one vector.
    """
    solver = SLEPc.EPS().create(stiffness.comm)
    solver.setOperators(stiffness, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count, max(4 * count, 30))
    solver.setTolerances(1e-11)
    solver.setTarget(shift)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    transform = solver.getST()
    transform.setType(SLEPc.ST.Type.SINVERT)
    transform.getKSP().getPC().setType("lu")
    transform.getKSP().getPC().setFactorSolverType("mumps")
    return _eigenpairs(solver, count)
