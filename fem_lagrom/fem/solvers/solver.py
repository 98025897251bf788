"""`Solver`, which solves many linear systems with one matrix, for time steps and tied fields.

It chooses among the methods in `direct.py`, `multigrid.py` and `krylov.py`. A singular matrix is
refused, unless it only leaves a constant free.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_lagrom.core.checks import InputError, is_large
from fem_lagrom.core.jit.panels import PanelCholesky
from fem_lagrom.fem.algebra import apply, looks_positive_definite, looks_symmetric
from fem_lagrom.fem.arrays import Buffer, Space, anywhere, norm, summed
from fem_lagrom.fem.solvers.direct import NativeLU, Panels, tuned_factors
from fem_lagrom.fem.solvers.failures import SingularError
from fem_lagrom.fem.solvers.krylov import FieldBlock, Krylov, SolverParameters, configured_ksp
from fem_lagrom.fem.solvers.multigrid import ActionBuilder, multigrid_solver

_ONE_RANK_FACTOR = 4  # On one rank, direct solvers are used for problems this many times larger.
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,  # This ordering is not random, so resumed runs repeat exactly.
}


class Solver:
    """Solves by a direct method, or by multigrid if the problem is large and positive definite.

    Args:
        matrix: A PETSc matrix.
        what: Names the problem in messages.
        parameters: PETSc options, which replace that choice.
        fields: The parts of a mixed problem.
        reused: Whether there will be enough solves to justify a slower set-up.
        space: The function space, which helps multigrid.
        build_action: Builds a faster product with the matrix. Only multigrid calls it.
        series: For a direct method, the series of like matrices to which this one belongs.
    """

    def __init__(
        self,
        matrix: Any,
        what: str,
        parameters: SolverParameters = None,
        fields: Sequence[FieldBlock] = (),
        reused: bool = True,
        space: Space | None = None,
        build_action: ActionBuilder | None = None,
        series: "FactorSeries | None" = None,
    ) -> None:
        self.matrix = matrix
        self._what = what
        self._comm = matrix.comm.tompi4py()
        self._method: Krylov | Panels | NativeLU
        self._may_fall_back = False  # Whether conjugate gradients were our own choice.
        if parameters:
            make = partial(configured_ksp, matrix, parameters, fields)
            self._method = Krylov(make, what, parameters)
        elif not is_large(matrix.size[0] / (_ONE_RANK_FACTOR if self._comm.size == 1 else 1)):
            if series:
                self._method = Krylov(partial(series.ksp_for, matrix), what, None)
            else:
                self._method = tuned_factors(matrix, reused) or self._mumps()
        elif looks_positive_definite(matrix):
            make = partial(multigrid_solver, matrix, space, build_action)
            self._method = Krylov(make, what, None)
            self._may_fall_back = True
        else:
            self._method = self._mumps()

    def _mumps(self) -> Krylov:
        return Krylov(partial(configured_ksp, self.matrix, MUMPS, ()), self._what, None)

    @property
    def ksp(self) -> Any:
        """PETSc's solver, or None if one of the solvers in `direct.py` is in use."""
        return self._method.ksp if isinstance(self._method, Krylov) else None

    def cholesky_of(self, rows: np.ndarray) -> PanelCholesky | None:
        """Return the factors of the block of these `rows`, if this solver already has them."""
        if isinstance(self._method, Panels) and np.array_equal(self._method.coupled, rows):
            return self._method.cholesky
        return None

    def solve(self, right: Buffer, solution: Buffer) -> None:
        try:
            self._method.solve(right, solution)
        except InputError:
            if not self._may_fall_back:
                raise
            # A symmetric matrix with a positive diagonal can be indefinite, as Helmholtz's is.
            self._method = self._mumps()
            self._may_fall_back = False
            self._method.solve(right, solution)

    def solution_of(self, right: np.ndarray) -> np.ndarray:
        """Solve for a right side that is a plain array, and return the solution as a new array."""
        load = Buffer(len(right), self._comm)
        solution = Buffer(len(right), self._comm)
        load.array[:] = right
        self.solve(load, solution)
        return solution.array

    def require_regular(self) -> None:
        """Refuse a singular matrix. The test is to recover a known vector x from A x.

        If the options apply an inexact preconditioner only once, a large error gives a warning.
        """
        is_one_sweep = self.ksp is not None and self.ksp.getType() == "preonly"
        if not (self._method.is_direct or is_one_sweep):
            return
        exact = np.random.default_rng(0).uniform(1, 2, self.matrix.local_size[0])
        recovered = self.solution_of(apply(self.matrix, exact[None])[0])
        error = norm(self._comm, recovered - exact) / norm(self._comm, exact)
        if self._method.is_direct and not error < 1e-3:
            raise SingularError.of(self._what)
        if not self._method.is_direct and not error < 1e-6:
            warnings.warn(
                f"{self._what} is solved with an error of {error:.0e}, because the ksp_type "
                "'preonly' applies its preconditioner only once. The tolerance does not bound that "
                "error. Use 'cg' or 'gmres', unless you mean it.",
                stacklevel=2,
            )


class FactorSeries:
    """Factorises one matrix after another, as Newton's method needs, with MUMPS.

    Matrices that have one pattern share its analysis, which is most of the work for a problem of
    medium size. Each factorisation replaces the last.
    """

    def __init__(self) -> None:
        self._ksp: Any = None
        self._pattern: list[Any] = []

    def ksp_for(self, matrix: Any) -> Any:
        is_symmetric = looks_symmetric(matrix)
        pattern = [is_symmetric, *matrix.getValuesCSR()[:2]]
        is_alike = self._ksp is not None and all(map(np.array_equal, pattern, self._pattern))
        is_sound = is_alike and not self._ksp.getPC().getFailedReason()
        if anywhere(matrix.comm.tompi4py(), not is_sound):
            options = MUMPS | {"pc_type": "cholesky" if is_symmetric else "lu"}
            self._ksp = configured_ksp(matrix.copy(), options, ())
            self._pattern = pattern
        else:
            matrix.copy(self._ksp.getOperators()[1], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self._ksp


class Gauge(NamedTuple):
    """A constant that a problem leaves free, which is fixed by giving the solution zero mean."""

    constant: np.ndarray  # (owned,): the field that is 1.
    integral: np.ndarray  # (owned,): its product with a field is that field's integral.


class GaugedSolver(Solver):
    """Solves a system that is singular only because it leaves some constants free.

        A x + sum of lambda_k m_k = b,     m_k . x = 0

    Here m_k is the `integral` of gauge k, so the mean of b is removed and x has zero mean. Adding
    the rows m_k would make the matrix dense and indefinite. Instead, one diagonal entry is
    increased for each gauge, and the Woodbury formula corrects for that: the solution x of the
    changed `matrix` gains (`measures` @ x) @ `corrections`.
    """

    def __init__(self, matrix: Any, gauges: list[Gauge], *arguments: Any, **options: Any) -> None:
        comm = matrix.comm.tompi4py()
        raised = matrix.copy()
        pins = np.array([_unit_vector(comm, gauge.constant) for gauge in gauges])
        heights = np.array([norm(comm, column) for column in apply(matrix, pins)])
        heights[heights == 0] = 1.0
        diagonal = matrix.getDiagonal()
        diagonal.array_w[:] = heights @ pins
        raised.setDiagonal(diagonal, addv=PETSc.InsertMode.ADD_VALUES)
        self.corrections = None
        super().__init__(raised, *arguments, **options)

        integrals = np.array([gauge.integral for gauge in gauges])
        responses = np.array([self.solution_of(load) for load in (*integrals, *pins)])
        # x = x_b + c @ responses has no mean if c cancels these measures of x_b.
        self.measures = np.vstack([integrals, heights[:, None] * pins])
        coupling = summed(comm, self.measures @ responses.T)
        coupling -= np.diag(np.repeat([0.0, 1.0], len(gauges)))
        self.corrections = -np.linalg.solve(coupling.T, responses)

    def solve(self, right: Buffer, solution: Buffer) -> None:
        super().solve(right, solution)
        if self.corrections is not None:
            measured = summed(self._comm, self.measures @ solution.array)
            solution.array += measured @ self.corrections

    def require_regular(self) -> None:
        corrections = self.corrections
        self.corrections = None
        super().require_regular()
        self.corrections = corrections


def solver_for(matrix: Any, gauges: list[Gauge], *arguments: Any, **options: Any) -> Solver:
    """Return a `GaugedSolver` if there are gauges, and otherwise a `Solver`."""
    if gauges:
        return GaugedSolver(matrix, gauges, *arguments, **options)
    return Solver(matrix, *arguments, **options)


def _unit_vector(comm: Any, constant: np.ndarray) -> np.ndarray:
    """Return the distributed unit vector for one entry at which `constant` is largest."""
    unit = np.zeros(len(constant))
    if comm.rank == np.argmax(comm.allgather(np.abs(constant).max(initial=0.0))):
        unit[np.abs(constant).argmax()] = 1.0
    return unit
