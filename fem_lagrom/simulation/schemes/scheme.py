"""The interface and the common parts of the three time schemes. A `Stepper` drives them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.norms import FieldNorms
from fem_lagrom.fem.arrays import Buffer, norm, summed
from fem_lagrom.fem.solvers.solver import Gauge, SolverParameters
from fem_lagrom.models.stepping.step_control import StepControl
from fem_lagrom.models.stepping.tableaux import ImexTableau, Tableau
from fem_lagrom.simulation.schemes.stage_solver import StageSolver, StageSolvers

_MOST_ROUNDS = 20
_JUMP_FACTOR = 50.0  # The embedded formula sees only a hundredth of the error that a jump causes.


class JacobianPoint(NamedTuple):
    """The time and the state at which a Jacobian is assembled."""

    time: float
    state: np.ndarray


def rounded_step(step: float) -> float:
    """Round a step, so that steps which differ only by round-off share one factorisation."""
    return float(f"{step:.9g}")


class Scheme(ABC):
    """A one-step method.

    A step depends only on its times, its state, and the `jacobian_point` and `control` that the
    stepper sets. So a run restarts bit for bit.
    """

    tableau: Tableau | ImexTableau
    """The method's coefficients. A subclass may replace them by others of the same kind."""
    least_growth = 1.0
    """The step grows only if it can by this factor."""
    cost = 1.0
    """The rough cost of an attempted step, relative to that of the explicit scheme."""
    advice = "If the problem is stiff, use scheme = 'implicit'."
    """What else to try when a run diverges."""

    def __init__(
        self, discrete: Discretisation, parameters: SolverParameters, is_adaptive: bool = True
    ) -> None:
        self.discrete = discrete
        self.norms = FieldNorms(discrete)
        self.jacobian_point: JacobianPoint | None = None
        self.control = StepControl(1.0)
        self.failure: InputError | None = None  # Why the last attempt failed, if no step can work.
        self._is_adaptive = is_adaptive
        self._solvers = StageSolvers(discrete, parameters, reused=not is_adaptive)
        self._mass = discrete.mass
        self._factor = Buffer.on(discrete.space)
        self._product = Buffer.on(discrete.space)

    @abstractmethod
    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Try one step. Return the state at `end` and its estimated error, or NaN on failure."""

    @abstractmethod
    def dense(self, fraction: float) -> np.ndarray:
        """Interpolate the state at a `fraction`, from 0 to 1, of the last attempted step."""

    @abstractmethod
    def euler_solver(self, h: float, state: np.ndarray, time: float) -> StageSolver:
        """Return the solver for an Euler step from `state`, with this scheme's implicit terms."""

    def first_step(self, state: np.ndarray, time: float, control: StepControl) -> float:
        """Return the first step to try. It is fairly long, since each size needs new factors."""
        return 1e-3 * control.span

    def next_jacobian_point(self) -> JacobianPoint | None:
        """Return where the next step takes its Jacobian. None means at that step's own start."""
        return None

    @cached_property
    def _caution(self) -> float:
        """The factor on the error estimate of Kennedy and Carpenter's methods."""
        return _JUMP_FACTOR if self.discrete.may_jump else 1.0

    def _stage_times(self, start: float, end: float) -> list[float]:
        return [end if node == 1 else start + node * (end - start) for node in self.tableau.nodes]

    def _mass_times(self, vector: np.ndarray) -> np.ndarray:
        """Return mass @ vector, in an array that the next call overwrites."""
        self._factor.array[:] = vector
        self._mass.mult(self._factor.vec, self._product.vec)
        return self._product.array

    def _boundary_change(self, state: np.ndarray, time: float) -> np.ndarray | None:
        """Return the Dirichlet data at `time` minus the state's, or None if they are steady."""
        boundary = self.discrete.boundary
        return boundary(time) - state[boundary.rows] if boundary.is_unsteady else None

    def across_switch(self, state: np.ndarray, time: float, h: float) -> np.ndarray:
        """Return the state just after the forcing switches at `time`, for a negligible step h."""
        if (jump := self._boundary_change(state, time)) is not None:
            state = (
                state + self.euler_solver(h, state, time).solve(0.0, jump) * self.discrete.evolving
            )
        return self.consistent(state, time, h)

    def consistent(self, state: np.ndarray, time: float, h: float) -> np.ndarray:
        """Project the state onto its conditions and constraints, and compute its multipliers.

        An implicit Euler step of a negligible length h gives the multipliers. A second step, whose
        load is only the residual of the constraints, projects onto them. A penalty or a nonlinear
        constraint makes each of the two disturb the other, so they alternate until they converge.
        """
        discrete = self.discrete
        state = state.copy()
        state[discrete.boundary.rows] = discrete.boundary(time)
        evolving = discrete.evolving
        for turn in range(_MOST_ROUNDS if discrete.multiplier_parts else 0):
            solver = self.euler_solver(h, state, time)
            load = h * discrete.load(state, time + h).array
            state += solver.solve(load, self._boundary_change(state, time + h)) * ~evolving
            change = solver.solve(h * discrete.load(state, time).array * ~evolving) * evolving
            state += change
            if turn and norm(discrete.comm, change) <= 1e-12 * norm(discrete.comm, state[evolving]):
                break
        if discrete.multiplier_parts:
            # Those multipliers belong to time + h. Extrapolate back, with a step twice as long.
            load = 2 * h * discrete.load(state, time + 2 * h).array
            solver = self.euler_solver(2 * h, state, time)
            state -= solver.solve(load, self._boundary_change(state, time + 2 * h)) * ~evolving
        gauges = self._solvers.gauges
        require_no_net_flux(discrete, gauges, state, lambda x: discrete.load(x, time).array, time)
        return state


def require_no_net_flux(
    discrete: Discretisation,
    gauges: list[Gauge],
    state: np.ndarray,
    load: Callable[[np.ndarray], np.ndarray],
    time: float | None = None,
) -> None:
    """Refuse data with a net flux into a closed domain, for which no solution exists."""
    on_boundary = np.zeros_like(state)
    on_boundary[discrete.boundary.rows] = state[discrete.boundary.rows]
    for gauge in gauges:
        rows = load(on_boundary) * gauge.constant
        net, gross = summed(discrete.comm, np.array([rows.sum(), np.abs(rows).sum()]))
        # Data along a wall give only round-off in every row. Rough data of their size do not.
        rough = load(on_boundary * np.random.default_rng(0).uniform(size=len(state)))
        round_off = 1e-10 * norm(discrete.comm, rough * gauge.constant)
        if abs(net) > 0.05 * gross + round_off:
            when = "" if time is None else f" at t = {time:g}"
            raise InputError(
                f"The constraints cannot be met{when}: the boundary data and sources add up to a "
                f"net flux of {net:.3g} into a closed domain. Balance them, or leave an outlet "
                "without a Dirichlet condition."
            )
