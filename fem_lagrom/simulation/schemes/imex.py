"""The implicit-explicit time scheme, for equations whose stiff terms and constraints are linear."""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.solvers.solver import SolverParameters
from fem_lagrom.models.stepping.tableaux import ARS_443, ImexTableau
from fem_lagrom.simulation.schemes.linearisation import linear_terms
from fem_lagrom.simulation.schemes.scheme import Scheme, rounded_step
from fem_lagrom.simulation.schemes.stage_solver import StageSolver


class ImplicitExplicit(Scheme):
    """An IMEX Runge-Kutta method, by default the third-order one of Ascher, Ruuth and Spiteri.

    The steady linear terms L u are implicit, and the rest, f(u) - L u, is explicit. For the
    increments z_k from the state u, the implicit weights a and the explicit weights e, a stage is

        (M - h a_kk L) z_k = h sum over j < k of (e_kj f(u + z_j) + (a_kj - e_kj) L z_j).

    Every stage meets the constraints, and one factorisation serves all steps of one size.
    """

    tableau: ImexTableau = ARS_443
    cost = 3.0
    least_growth = 1.4

    def __init__(
        self, discrete: Discretisation, parameters: SolverParameters, is_adaptive: bool = True
    ) -> None:
        super().__init__(discrete, parameters, is_adaptive)
        self._solvers.linearise(linear_terms(discrete, has_own_solver=bool(parameters)))
        self._may_switch = bool(discrete.time_formulas) or discrete.may_jump
        nodes, implicit, explicit, *_ = self.tableau
        shape = 3, len(nodes), len(discrete.evolving)
        self._increments, self._loads, self._linears = np.zeros(shape)
        self._difference = implicit - explicit
        # These combinations of the inner stages are of second order at two places in the step.
        inverse = np.linalg.pinv(np.array([nodes, implicit @ nodes, explicit @ nodes])[:, 1:-1])
        self._at_end = inverse @ [1, 1 / 2, 1 / 2]
        self._at_middle = inverse @ [1 / 2, 1 / 8, 1 / 8]

    def euler_solver(self, h: float, state: np.ndarray, time: float) -> StageSolver:
        return self._solvers(h)

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take the stages. The estimate compares the last with a second-order combination."""
        h = rounded_step(end - start)
        increments = self._increments
        weight = h * self.tableau.implicit[-1, -1]
        solver = self._solvers(weight)
        times = self._stage_times(start, end)
        for k in range(1, len(times)):
            self._loads[k - 1] = self.discrete.load(state + increments[k - 1], times[k - 1]).array
            explicit = self.tableau.explicit[k, :k] @ self._loads[:k]
            load = h * (explicit + self._difference[k, :k] @ self._linears[:k])
            increments[k] = solver.solve(load, self._boundary_change(state, times[k]))
            # The stage's own equation gives L z, also where L acts through tied fields.
            self._linears[k] = (self._mass_times(increments[k]) - load) / weight
        estimate = increments[-1] - self._at_end @ increments[1:-1]
        after = state + increments[-1]
        if self._may_switch:
            # The explicit stages stop before the end of the step, and would miss what comes later.
            self._loads[-1] = self.discrete.load(after, end).array
            missed = h * self.tableau.late_error_weights @ (self._loads - self._linears)
            estimate += solver.solve(missed)
        self._before = state
        return after, estimate

    def dense(self, fraction: float) -> np.ndarray:
        middle = self._at_middle @ self._increments[1:-1]
        end = self._increments[-1]
        return self._before + fraction * (4 * (1 - fraction) * middle + (2 * fraction - 1) * end)
