"""The default solver for large positive definite problems: conjugate gradients with multigrid.

Its work and its memory grow in proportion to the size of the problem. `solver.py` chooses it.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from petsc4py import PETSc

from fem_lagrom.fem.algebra import apply, assemble_matrix, random_vectors, scaled_matrix
from fem_lagrom.fem.arrays import Space, degree_of, norm, summed

Action = Callable[[np.ndarray, np.ndarray], None]
"""A function that writes the product of a matrix with its first argument into its second."""
ActionBuilder = Callable[[], Action | None]
"""Builds the action of a matrix, or returns None if the assembled matrix is faster."""

_KRYLOV = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_max_it": 1000}
_TWO_DEGREES: dict[str, Any] = {
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 3,
    "mg_levels_pc_type": "jacobi",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "gamg",
    "mg_coarse_pc_gamg_threshold": 0.02,  # The coarsened matrix stores many zeros.
    "mg_coarse_pc_gamg_aggressive_coarsening": 0,
    "mg_coarse_pc_gamg_reuse_interpolation": False,
    "mg_coarse_mg_levels_pc_type": "sor",
}


def _is_like_a_mass(matrix: Any, is_free: np.ndarray) -> bool:
    """Tell whether the diagonal is a good preconditioner. A Laplacian's rows nearly sum to zero."""
    sums = apply(matrix, np.ones((1, len(is_free))))[0] / matrix.getDiagonal().array_r
    low, count = summed(matrix.comm.tompi4py(), np.array([np.sum(sums < 0.05), is_free.sum()]))
    return bool(low < 0.1 * count)


def _from_first_degree(space: Space | None, is_free: np.ndarray) -> Any:
    """Return the interpolation from degree 1 into a scalar continuous space of higher degree.

    For any other space, return None.
    """
    if space is None or len(space.subspaces) > 1 or space.value_shape:
        return None
    if space.ufl_element().family() not in ("Lagrange", "Q") or degree_of(space) == 1:
        return None
    coarse = fd.TrialFunction(fd.FunctionSpace(space.mesh(), "Lagrange", 1))
    return scaled_matrix(assemble_matrix(fd.interpolate(coarse, space)), 1.0 * is_free)


def _coarsened(matrix: Any, interpolation: Any) -> Any:
    """Return the Galerkin coarse matrix. A node with only fixed neighbours gets an identity row."""
    product = matrix.ptap(interpolation)
    coarse = product.copy()
    product.destroy()  # It holds on to its larger intermediate products.
    diagonal = coarse.getDiagonal()
    diagonal.array[diagonal.array == 0] = 1.0
    coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    coarse.setDiagonal(diagonal)
    return coarse


class _Shell:
    """The context of a PETSc matrix that is known only by its action on vectors."""

    def __init__(self, action: Action) -> None:
        self._action = action

    def mult(self, _: Any, vector: Any, product: Any) -> None:
        self._action(vector.array_r, product.array_w)


def _operator(matrix: Any, build_action: ActionBuilder | None) -> Any:
    """Return a matrix-free operator if it agrees with the matrix on a random vector.

    Otherwise return the matrix itself.
    """
    if build_action is None or (action := build_action()) is None:
        return matrix
    comm = matrix.comm.tompi4py()
    (probe, product) = random_vectors(matrix)
    action(probe, product)
    if not norm(comm, product - apply(matrix, probe[None])[0]) < 1e-12 * norm(comm, product):
        return matrix
    return PETSc.Mat().createPython(matrix.sizes, _Shell(action), comm=matrix.comm).setUp()


def multigrid_solver(matrix: Any, space: Space | None, build_action: ActionBuilder | None) -> Any:
    """Return the PETSc solver. A high degree is first coarsened to degree 1, which suits GAMG."""
    ksp = PETSc.KSP().create(matrix.comm)
    probe = random_vectors(matrix)[:1]
    is_free = apply(matrix, probe)[0] != probe[0]  # Dirichlet rows are those of the identity.
    interpolation = None
    if _is_like_a_mass(matrix, is_free):
        options = {"pc_type": "jacobi"}
    elif (interpolation := _from_first_degree(space, is_free)) is not None:
        options = _TWO_DEGREES
    else:
        options = {"pc_type": "gamg"}
        build_action = None
    ksp.setOperators(_operator(matrix, build_action), matrix)
    # This comes first, since levels that exist already would not get their options.
    petsctools.set_from_options(ksp, _KRYLOV | options)
    if interpolation is not None:
        ksp.getPC().setMGInterpolation(1, interpolation)
        ksp.getPC().getMGCoarseSolve().setOperators(_coarsened(matrix, interpolation))
    with petsctools.inserted_options(ksp):
        ksp.setUp()
    return ksp
