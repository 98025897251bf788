"""The implicit-explicit scheme. It is our own so that all steps of one size share their factors."""

from collections import defaultdict
from functools import lru_cache

import numpy as np
from ufl import classes
from ufl.corealg.traversal import pre_traversal

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.pieces import Piece, Summand
from fem_lagrom.fem.algebra import add_matrices, assemble_matrix
from fem_lagrom.fem.arrays import Expression
from fem_lagrom.fem.solver import SolverParameters
from fem_lagrom.full.scheme import Scheme
from fem_lagrom.full.stages import (
    Linearisation,
    StageSolver,
    assembled,
    derivative_forms,
    multiplier_gauges,
)


class ImplicitExplicit(Scheme):
    """The third-order IMEX scheme (4,4,3) of Ascher, Ruuth and Spiteri (1997).

    Steady linear terms are implicit, those in tied fields too, and all others explicit. Every
    stage meets the constraints, and one factorisation serves all stages and all steps of one size.
    """

    error_order = 3
    least_growth = 1.4
    _IMPLICIT = np.array(
        [[0, 0, 0, 0, 0], [0, 3, 0, 0, 0], [0, 1, 3, 0, 0], [0, -3, 3, 3, 0], [0, 9, -9, 3, 3]]
    ) / 6  # fmt: skip
    _EXPLICIT = np.array(
        [[0, 0, 0, 0, 0], [18, 0, 0, 0, 0], [22, 2, 0, 0, 0], [30, -30, 18, 0, 0],
         [9, 63, 27, -63, 0]]
    ) / 36  # fmt: skip
    _TIMES = _IMPLICIT.sum(axis=1)
    # Mixtures of the three inner stages that meet the second-order conditions at a share s.
    _MIXTURE = np.linalg.inv(np.array([_TIMES, _IMPLICIT @ _TIMES, _EXPLICIT @ _TIMES])[:, 1:4])
    _AT_END, _AT_MIDDLE = _MIXTURE @ [1, 1 / 2, 1 / 2], _MIXTURE @ [1 / 2, 1 / 8, 1 / 8]
    # A function at the step's end, less the parabola through it at the explicit stages' times.
    _UNSEEN = {0.0: -0.5, 1 / 2: 4.0, 2 / 3: -4.5, 1.0: 1.0}

    def __init__(self, discrete: Discretisation, parameters: SolverParameters) -> None:
        super().__init__(discrete, parameters)
        implicit, explicit = _partition(discrete, has_own_solver=bool(parameters))
        self._linear, self._rest = discrete.fast(implicit), discrete.fast(explicit)
        linearisation = _linearisation(discrete, implicit)
        self._gauges = multiplier_gauges(discrete, linearisation)

        @lru_cache(maxsize=3)
        def solver(h: float) -> StageSolver:
            return StageSolver(discrete, linearisation, h, self._gauges, parameters)

        self._solver, self._is_checked = solver, False
        self._increments, self._linears, self._rests = np.zeros((3, 5, len(discrete.evolving)))

    def euler_solver(self, h: float, state: np.ndarray, time: float) -> StageSolver:
        solver = self._solver(h)
        if not self._is_checked:
            solver.solver.require_regular()
            self._is_checked = True
        return solver

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = float(f"{end - start:.8g}")  # Steps that differ by round-off share their factors.
        solver, increments = self.euler_solver(h / 2, state, start), self._increments
        times = np.where(self._TIMES == 1, end, start + (end - start) * self._TIMES)
        for k in range(1, 5):
            fields = self.discrete.complete(state + increments[k - 1], times[k - 1])
            self._linears[k - 1] = self._linear(fields, times[k - 1]).array
            self._rests[k - 1] = self._rest(fields, times[k - 1]).array
            linear = self._IMPLICIT[k, :k] @ self._linears[:k] + self._linears[0] / 2
            load = h * (linear + self._EXPLICIT[k, :k] @ self._rests[:k])
            increments[k] = solver.solve(load, self._moved(state, times[k]))
        estimate = increments[4] - self._AT_END @ increments[1:4]
        if self.discrete.time_formulas:
            estimate += solver.solve(h / 3 * self._unseen_forcing(start, end, state))
        self._before = state
        return state + increments[4], estimate

    def _unseen_forcing(self, start: float, end: float, state: np.ndarray) -> np.ndarray:
        """The explicit stages stop at two thirds of the step, and would miss what comes later."""
        total = np.zeros_like(state)
        for share, weight in self._UNSEEN.items():
            time = end if share == 1 else start + share * (end - start)
            total += weight * self._rest(self.discrete.complete(state, time), time).array
        return total

    def dense(self, share: float) -> np.ndarray:
        middle, end = self._AT_MIDDLE @ self._increments[1:4], self._increments[4]
        return self._before + share * (4 * (1 - share) * middle + (2 * share - 1) * end)


def _partition(discrete: Discretisation, has_own_solver: bool) -> tuple[list[Piece], list[Piece]]:
    """The implicit and the explicit pieces."""
    plain_ties = all(tie.is_plain for tie in discrete.ties)

    def is_implicit(summand: Summand) -> bool:
        if summand.depends_on(discrete.functions[0]):
            return True
        # The user's solver was chosen for the state alone, so a harmless term is kept out of it.
        return plain_ties and (not has_own_solver or _order(summand, discrete) > 0)

    implicit, explicit = [], []
    for piece in discrete.pieces:
        if piece.degree == 1 and not piece.is_unsteady:
            own, piece = piece.separated(is_implicit)
            implicit += [own] if own.summands else []
        explicit += [piece] if piece.summands else []
    return implicit, explicit


def _order(summand: Summand, discrete: Discretisation) -> int:
    """How many derivatives a linear term takes of the state, through any tied fields."""

    def derivatives(*jets: Expression) -> int:
        return sum(isinstance(node, classes.Grad) for jet in jets for node in pre_traversal(jet))

    order = derivatives(*summand.monomial.jets)
    for tie, problem in zip(discrete.ties, discrete.statement.ties, strict=True):
        if summand.depends_on(problem.field):
            loads = [s for piece in tie.pieces if piece.degree == 1 for s in piece.summands]
            smoothing = [s for piece in discrete.split(problem.lhs) for s in piece.summands]
            order += max((_order(load, discrete) for load in loads), default=0)
            order -= max(derivatives(*term.monomial.jets) for term in smoothing)
    return order


def _linearisation(discrete: Discretisation, implicit: list[Piece]) -> Linearisation:
    terms = defaultdict(list)
    for piece in implicit:
        for k, form in derivative_forms(piece.form, discrete).items():
            terms[k].append((discrete.unknowns.factor(piece.formula), assemble_matrix(form)))
    rhs = {k: add_matrices(scaled) for k, scaled in terms.items()}
    ties = discrete.ties if set(rhs) - {0} else []
    return Linearisation(rhs, [assembled(derivative_forms(tie.form, discrete)) for tie in ties])
