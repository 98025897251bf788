"""Implicit-explicit time schemes, for equations whose stiff terms and constraints are linear."""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.solvers.solver import SolverParameters
from fem_lagrom.models.stepping.tableaux import ARK_43, ARS_443, ImexTableau
from fem_lagrom.simulation.schemes.linearisation import linear_terms
from fem_lagrom.simulation.schemes.scheme import Scheme, rounded_step
from fem_lagrom.simulation.schemes.stage_solver import StageSolver


class ImplicitExplicit(Scheme):
    """An IMEX Runge-Kutta method for fixed steps, by default that of Ascher, Ruuth and Spiteri.

    The steady linear terms L u are implicit, and the rest, f(u) - L u, is explicit. For the
    increments z_k from the state u, the implicit weights a and the explicit weights e, a stage is

        (M - h a_kk L) z_k = h sum over j < k of (e_kj f(u + z_j) + (a_kj - e_kj) L z_j).

    Every stage meets the constraints, and one factorisation serves all steps of one size. The last
    stage is the new state, and has no error estimate.
    """

    tableau: ImexTableau = ARS_443

    def __init__(
        self, discrete: Discretisation, parameters: SolverParameters, is_adaptive: bool = True
    ) -> None:
        super().__init__(discrete, parameters, is_adaptive)
        self._solvers.linearise(linear_terms(discrete, has_own_solver=bool(parameters)))
        nodes, implicit, explicit, *_ = self.tableau
        shape = 3, len(nodes), len(discrete.evolving)
        self._increments, self._loads, self._linears = np.zeros(shape)
        self._difference = implicit - explicit
        # This combination of the inner stages is of second order in the middle of the step.
        inverse = np.linalg.pinv(np.array([nodes, implicit @ nodes, explicit @ nodes])[:, 1:-1])
        self._at_middle = inverse @ [1 / 2, 1 / 8, 1 / 8]

    def euler_solver(self, h: float, state: np.ndarray, time: float) -> StageSolver:
        return self._solvers(h)

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._take_stages(start, end, state)
        return state + self._increments[-1], np.full_like(state, np.nan)

    def _take_stages(self, start: float, end: float, state: np.ndarray) -> None:
        self._before = state
        self._start = start
        self._h = h = rounded_step(end - start)
        increments = self._increments
        weight = h * self.tableau.implicit[-1, -1]
        self._solver = solver = self._solvers(weight)
        times = self._stage_times(start, end)
        for k in range(1, len(times)):
            self._loads[k - 1] = self.discrete.load(state + increments[k - 1], times[k - 1]).array
            explicit = self.tableau.explicit[k, :k] @ self._loads[:k]
            load = h * (explicit + self._difference[k, :k] @ self._linears[:k])
            increments[k] = solver.solve(load, self._boundary_change(state, times[k]))
            # The stage's own equation gives L z, also where L acts through tied fields.
            self._linears[k] = (self._mass_times(increments[k]) - load) / weight

    def dense(self, fraction: float) -> np.ndarray:
        middle = self._at_middle @ self._increments[1:-1]
        end = self._increments[-1]
        return self._before + fraction * (4 * (1 - fraction) * middle + (2 * fraction - 1) * end)


class AdaptiveImplicitExplicit(ImplicitExplicit):
    """Kennedy and Carpenter's fourth-order method, whose steps cost twice as much but are longer.

    Its last stage has the right weights only for L. The explicit terms N_j = f(u + z_j) - L z_j
    still lack a small load, d = h sum over j of (a_sj - e_sj) N_j, whose increment is M^-1 d.
    """

    tableau = ARK_43
    cost = 6.0
    least_growth = 2.0

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._take_stages(start, end, state)
        last = self._increments[-1]
        self._loads[-1] = self.discrete.load(state + last, end).array
        # With S the inverse of a stage's matrix, 2 S - S M S equals M^-1 to second order in h.
        # Unlike M^-1, it keeps the constraints, damps stiff modes and needs no other factors.
        missing = self._explicit_load(self._difference[-1])
        first_guess = self._solver.solve(missing)
        last += self._solver.solve(2 * missing - self._mass_times(first_guess))
        weights = self._h * self.tableau.error_weights * self._caution
        return state + last, self._solver.solve(weights @ self._loads).copy()

    def _explicit_load(self, weights: np.ndarray) -> np.ndarray:
        return self._h * (weights @ self._loads - weights @ self._linears)

    def dense(self, fraction: float) -> np.ndarray:
        """Combine the stages to third order, after giving their explicit terms the weights a."""
        s = fraction
        nodes = np.array(self.tableau.nodes)
        implicit = self.tableau.implicit
        # The second stage is only of first order, so neither it nor its slope may count.
        conditions = [nodes, nodes**2, 3 * implicit @ nodes**2, implicit[:, 1], nodes == nodes[1]]
        weights = np.linalg.pinv(conditions) @ [s, s**2, s**3, 0, 0]
        state = self._before + weights @ self._increments
        missing = self._explicit_load(weights[:-1] @ self._difference[:-1])
        moved = self._boundary_change(state, self._start + s * self._h)
        return state + self._solver.solve(missing, moved)
