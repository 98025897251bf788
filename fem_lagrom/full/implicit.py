"""The fully implicit scheme, which is PETSc's."""

from typing import Any

import numpy as np
import petsctools
from petsc4py import PETSc

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.arrays import Buffer, norm
from fem_lagrom.fem.solver import SingularError, SolverParameters
from fem_lagrom.full.scheme import Scheme
from fem_lagrom.full.stages import (
    Linearisation,
    StageSolver,
    assembled,
    derivative_forms,
    multiplier_gauges,
)

_ORDER = 5
_MOST_ITERATIONS = 30
_ITERATIONS_A_JACOBIAN = 5
_OPTIONS = {
    "ts_type": "dirk",
    "ts_dirk_type": "s7511sal",
    "ts_adapt_type": "none",
    "ts_max_time": 1e300,
    "ts_exact_final_time": "stepover",
    "ts_max_snes_failures": 1,
    "ts_error_if_step_fails": False,
    "snes_linesearch_type": "basic",
    "snes_max_it": _MOST_ITERATIONS,
    "ksp_type": "preonly",
    "pc_type": "python",
}


class FullyImplicit(Scheme):
    """An L-stable, stiffly accurate, fifth-order diagonally implicit method of PETSc's TS.

    TS takes the steps and runs Newton's method, on our residual and our stage solver. The error is
    estimated by taking each step again in two halves, which needs no history.
    """

    error_order = _ORDER + 1
    has_dense_output = False

    def __init__(
        self, discrete: Discretisation, parameters: SolverParameters, tolerance: float | None
    ) -> None:
        """With no `tolerance`, the step is fixed and there is no estimate."""
        super().__init__(discrete, parameters)
        self._is_adaptive = tolerance is not None
        self._rhs_forms = derivative_forms(discrete.rhs_form, discrete)
        ties = discrete.ties if set(self._rhs_forms) - {0} else []
        self._tie_forms = [derivative_forms(tie.form, discrete) for tie in ties]
        self._linearisation: Linearisation | None = None
        self._is_checked = False
        self._state, self._residual = Buffer.on(discrete.space), Buffer.on(discrete.space)
        self._newton = _NewtonSolve(discrete, max(1e-2 * (tolerance or 1e-9), 1e-13))
        self._ts = PETSc.TS().create(discrete.comm)
        self._ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        self._ts.setIFunction(self._implicit_function, self._residual.vec)
        # The matrix only gives PETSc its sizes: `_NewtonSolve` does all the solving.
        self._ts.setIJacobian(self._prepare_newton, discrete.mass.copy())
        petsctools.set_from_options(self._ts, _OPTIONS)
        self._ts.getSNES().setConvergenceTest(self._newton.verdict)
        self._ts.getSNES().getKSP().getPC().setPythonContext(self._newton)

    def _linearised(self, state: np.ndarray, time: float) -> Linearisation:
        self.discrete.set_functions(state, time)
        return Linearisation(assembled(self._rhs_forms), list(map(assembled, self._tie_forms)))

    def _solver(self, linearisation: Linearisation, h: float) -> StageSolver:
        if not self._is_checked:
            self._gauges = multiplier_gauges(self.discrete, linearisation)
        solver = StageSolver(self.discrete, linearisation, h, self._gauges, self._parameters, False)
        if not self._is_checked:
            solver.solver.require_regular()
            self._is_checked = True
        return solver

    def euler_solver(self, h: float, state: np.ndarray, time: float) -> StageSolver:
        return self._solver(self._linearised(state, time), h)

    def _implicit_function(self, ts: Any, time: float, state: Any, rate: Any, result: Any) -> None:
        """mass @ rate - rhs, but in the Dirichlet rows the distance from their data."""
        discrete, rows = self.discrete, self.discrete.boundary.rows
        discrete.mass.mult(rate, result)
        with result as values:
            values -= discrete.load(state.array_r, time).array
            values[rows] = state.array_r[rows] - discrete.boundary(time)

    def _prepare_newton(
        self, ts: Any, time: float, state: Any, rate: Any, shift: float, *matrices: Any
    ) -> None:
        """The Jacobian is kept from the step's start for as long as it converges quickly."""
        iteration = ts.getSNES().getIterationNumber()
        is_stale = iteration and iteration % _ITERATIONS_A_JACOBIAN == 0
        if self._linearisation is None or is_stale:
            self._linearisation, self._newton.h = self._linearised(state.array_r, time), np.nan
        if not abs(self._newton.h * shift - 1) < 1e-9:
            self._newton.h = 1 / shift
            self._newton.stage = self._solver(self._linearisation, 1 / shift)

    def _step(self, start: float, end: float, state: np.ndarray) -> np.ndarray:
        """NaN if Newton's method fails."""
        ts = self._ts
        with self._state.vec as values:
            values[:] = state
        ts.setSolution(self._state.vec)
        ts.setTime(start)
        ts.setTimeStep(end - start)
        ts.restartStep()
        ts.step()
        return self._state.array * (np.nan if ts.getConvergedReason() < 0 else 1.0)

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._linearisation = None
        whole = self._step(start, end, state)
        if not self._is_adaptive or self._ts.getConvergedReason() < 0:
            return whole, 0 * whole
        middle = (start + end) / 2
        halves = self._step(start, middle, state)
        if self._ts.getConvergedReason() >= 0:
            halves = self._step(middle, end, halves)
        # Not divided by 2^order - 1, since a stiff problem can lower the order to one.
        return halves, halves - whole


class _NewtonSolve:
    """A PETSc preconditioner that inverts mass / h - J, with the identity in the Dirichlet rows."""

    def __init__(self, discrete: Discretisation, accuracy: float) -> None:
        self._rows, self.h = discrete.boundary.rows, np.nan
        self._comm, self._evolving, self._accuracy = discrete.comm, discrete.evolving, accuracy
        self._last_change = np.inf
        self.stage: StageSolver

    def apply(self, pc: Any, right: Any, solution: Any) -> None:
        residual = right.array_r
        try:
            solution.array_w[:] = self.stage.solve(self.h * residual, residual[self._rows])
        except SingularError:  # At this iterate only, which a shorter step will avoid.
            solution.set(np.nan)

    def verdict(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        """Whether Newton's method has converged, by the size of its last change.

        The multipliers' round-off grows as 1 / h, so for them it is enough to stop improving.
        """
        reasons, (size, _, residual) = PETSc.SNES.ConvergedReason, norms
        if not np.isfinite(residual):
            return reasons.DIVERGED_DTOL
        if iteration == 0:
            self._last_change = np.inf
            return reasons.ITERATING if residual else reasons.CONVERGED_FNORM_ABS
        update, state = snes.getSolutionUpdate().array_r, snes.getSolution().array_r
        allowed = self._accuracy * norm(self._comm, state[self._evolving]) + 1e-15 * size
        change, before = norm(self._comm, update[~self._evolving]), self._last_change
        self._last_change = change
        is_settled = change <= self._accuracy * size or change > 0.9 * before
        if is_settled and norm(self._comm, update[self._evolving]) <= allowed:
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.ITERATING if iteration < _MOST_ITERATIONS else reasons.DIVERGED_MAX_IT
