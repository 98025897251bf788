"""The explicit time scheme, for equations that are neither stiff nor constrained."""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.solvers.form_solver import FormSolver
from fem_lagrom.fem.solvers.solver import Solver, SolverParameters
from fem_lagrom.models.stepping.step_control import VERY_SHORT, StepControl
from fem_lagrom.models.stepping.tableaux import THREE_EIGHTHS, Tableau
from fem_lagrom.simulation.schemes.linearisation import NO_TERMS
from fem_lagrom.simulation.schemes.scheme import Scheme
from fem_lagrom.simulation.schemes.stage_solver import StageSolver


class ExplicitRungeKutta(Scheme):
    """An explicit Runge-Kutta method, by default Kutta's fourth-order 3/8 rule.

        M k_i = f(u + h sum over j < i of a_ij k_j, t + c_i h)

    The error estimate and the cubic dense output use a last slope at the end of the step, which the
    next step reuses.

    The scheme integrates mass @ state, so moving Dirichlet data need no time derivative.
    """

    tableau: Tableau = THREE_EIGHTHS

    def __init__(
        self, discrete: Discretisation, parameters: SolverParameters, is_adaptive: bool = True
    ) -> None:
        super().__init__(discrete, parameters, is_adaptive)
        self._solvers.reused = True
        self._solvers.linearise(NO_TERMS)
        self._mass_solver = self._solvers(0.0)
        self._slopes = np.empty((len(self.tableau.nodes), len(discrete.evolving)))
        self._before = self._after = np.empty(0)
        self._start = self._h = np.nan

    @property
    def mass_solver(self) -> Solver | FormSolver:
        return self._mass_solver.solver

    def euler_solver(self, h: float, state: np.ndarray, time: float) -> StageSolver:
        return self._mass_solver

    def slope(self, time: float, state: np.ndarray) -> np.ndarray:
        return self._mass_solver.solve(self.discrete.load(state, time).array)

    def first_step(self, state: np.ndarray, time: float, control: StepControl) -> float:
        """Guess the step from the time in which the fastest field changes by its own norm."""
        with np.errstate(all="ignore"):
            norms, rates = self.norms(state, self.slope(time, state))
            lifetime = np.nan_to_num(norms / rates).min()  # It is 0 if a field starts from zero.
        fraction = control.tolerance ** (1 / self.tableau.error_order) / 2
        return float(np.clip(fraction * lifetime, VERY_SHORT * control.span, control.span))

    def _add_boundary_motion(self, values: np.ndarray, state: np.ndarray, time: float) -> None:
        if (moved := self._boundary_change(state, time)) is not None:
            values += self._mass_solver.solve(0.0, moved)

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = end - start
        slopes = self._slopes
        if state is self._after:
            slopes[0] = slopes[-1]
        elif state is not self._before:
            slopes[0] = self.slope(start, state)
        for k, time in enumerate(self._stage_times(start, end)[1:], start=1):
            stage = (h * self.tableau.weights[k, :k]) @ slopes[:k]
            stage += state
            self._add_boundary_motion(stage, state, time)
            slopes[k] = self.slope(time, stage)
        self._before = state
        self._after = stage
        self._start = start
        self._h = h
        return stage, (h * self.tableau.error_weights) @ slopes

    def adopt(self, start: float, end: float, before: np.ndarray, slopes: np.ndarray) -> None:
        """Record a step of the compiled loop, so that `dense` can interpolate in it."""
        self._slopes[:] = slopes
        self._start = start
        self._h = end - start
        self._before = before.copy()
        self._after = np.empty(0)

    def dense(self, fraction: float) -> np.ndarray:
        s = fraction
        rest = 1 - fraction
        weights = s * s * (3 - 2 * s) * self.tableau.weights[-1]
        weights[[0, -1]] += s * rest * rest, -s * s * rest
        state = self._before + (self._h * weights) @ self._slopes
        self._add_boundary_motion(state, self._before, self._start + s * self._h)
        return state
