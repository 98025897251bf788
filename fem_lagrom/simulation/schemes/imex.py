"""The implicit-explicit time scheme, for equations whose stiff terms and constraints are linear."""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.solvers.solver import SolverParameters
from fem_lagrom.simulation.schemes.linearisation import linear_terms
from fem_lagrom.simulation.schemes.scheme import Scheme, rounded
from fem_lagrom.simulation.schemes.stage_solver import StageSolver


class ImplicitExplicit(Scheme):
    """The third-order IMEX scheme (4,4,3) of Ascher, Ruuth and Spiteri (1997).

    The steady linear terms L u are implicit, and the rest, f(u) - L u, is explicit. For the
    increments z_k from the state u, the implicit weights a and the explicit weights e, a stage is

        (M - h a_kk L) z_k = h sum over j < k of (e_kj f(u + z_j) + (a_kj - e_kj) L z_j).

    Every stage meets the constraints, and one factorisation serves all steps of one size.
    """

    error_order = 3
    cost = 3.0
    least_growth = 1.4
    _IMPLICIT = np.array(
        [[0, 0, 0, 0, 0], [0, 3, 0, 0, 0], [0, 1, 3, 0, 0], [0, -3, 3, 3, 0], [0, 9, -9, 3, 3]]
    ) / 6  # fmt: skip
    _EXPLICIT = np.array(
        [[0, 0, 0, 0, 0], [18, 0, 0, 0, 0], [22, 2, 0, 0, 0], [30, -30, 18, 0, 0],
         [9, 63, 27, -63, 0]]
    ) / 36  # fmt: skip
    _TIMES = _IMPLICIT.sum(axis=1)
    _DIFFERENCE = _IMPLICIT - _EXPLICIT
    # Combinations of the three inner stages that are of second order at a fraction of the step.
    _COMBINATIONS = np.linalg.inv(
        np.array([_TIMES, _IMPLICIT @ _TIMES, _EXPLICIT @ _TIMES])[:, 1:4]
    )
    _AT_END = _COMBINATIONS @ [1, 1 / 2, 1 / 2]
    _AT_MIDDLE = _COMBINATIONS @ [1 / 2, 1 / 8, 1 / 8]
    # These weights give a function's final value, minus its extrapolation from the explicit stages.
    _EXTRAPOLATION_ERROR = np.array([-0.5, 0.0, -4.5, 4.0, 1.0])

    def __init__(
        self, discrete: Discretisation, parameters: SolverParameters, is_adaptive: bool = True
    ) -> None:
        super().__init__(discrete, parameters, reused=not is_adaptive)
        self._solvers.linearise(linear_terms(discrete, has_own_solver=bool(parameters)))
        self._may_switch = bool(discrete.time_formulas) or discrete.may_jump
        self._increments, self._loads, self._linears = np.zeros((3, 5, len(discrete.evolving)))

    def euler_solver(self, h: float, state: np.ndarray, time: float) -> StageSolver:
        return self._solvers(h)

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take the four stages. The estimate compares the last with a second-order combination."""
        h = rounded(end - start)
        increments = self._increments
        solver = self._solvers(h / 2)
        times = np.where(self._TIMES == 1, end, start + (end - start) * self._TIMES)
        for k in range(1, 5):
            self._loads[k - 1] = self.discrete.load(state + increments[k - 1], times[k - 1]).array
            explicit = self._EXPLICIT[k, :k] @ self._loads[:k]
            load = h * (explicit + self._DIFFERENCE[k, :k] @ self._linears[:k])
            increments[k] = solver.solve(load, self._boundary_change(state, times[k]))
            # The stage's own equation gives L z, also where L acts through tied fields.
            self._linears[k] = (self._mass_times(increments[k]) - load) / (h / 2)
        estimate = increments[4] - self._AT_END @ increments[1:4]
        after = state + increments[4]
        if self._may_switch:
            # The explicit stages stop at two thirds of the step, and would miss what comes later.
            self._loads[4] = self.discrete.load(after, end).array
            estimate += solver.solve(
                h / 3 * self._EXTRAPOLATION_ERROR @ (self._loads - self._linears)
            )
        self._before = state
        return after, estimate

    def dense(self, fraction: float) -> np.ndarray:
        middle = self._AT_MIDDLE @ self._increments[1:4]
        end = self._increments[4]
        return self._before + fraction * (4 * (1 - fraction) * middle + (2 * fraction - 1) * end)
