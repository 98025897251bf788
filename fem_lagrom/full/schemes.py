"""One-step methods with an error estimate and dense output.

They are our own because a step must reuse assembled operators and factors, and must restart bit
for bit from a time, a step size and a state. Irksome reassembles; PETSc's TS keeps hidden history.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from fem_lagrom.core import formula
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.fast import is_unsteady
from fem_lagrom.fem.algebra import Solver, add_matrices, assemble_matrix
from fem_lagrom.fem.arrays import Buffer

SolverParameters = Mapping[str, Any] | None


class Scheme(ABC):
    error_order: int
    """The error estimate of one step falls as this power of the step."""
    least_growth = 1.0
    """The step grows only if it can by this factor."""

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete
        self._mass = assemble_matrix(discrete.mass_form, discrete.conditions)
        self._solution = Buffer.on(discrete.space)

    def _solve(self, solver: Solver, load: Buffer) -> np.ndarray:
        """An increment, which is zero where Dirichlet conditions hold."""
        load.array[self._discrete.fixed_rows] = 0.0
        solver.solve(load, self._solution)
        return self._solution.array

    def consistent(self, state: np.ndarray, time: float) -> np.ndarray:
        """The nearest state that meets the boundary conditions and the constraints."""
        state[self._discrete.fixed_rows] = self._discrete.boundary_values
        return state

    @abstractmethod
    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state at `end`, and an estimate of its error."""

    @abstractmethod
    def dense(self, share: float) -> np.ndarray:
        """The state a share, from 0 to 1, of the way through the last attempt."""


class ExplicitRungeKutta(Scheme):
    """Kutta's fourth-order 3/8 rule with a third-order estimate, at four evaluations a step.

    The estimate and the cubic dense output use the slope at the end, which starts the next step.
    Coefficients: Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.4.
    """

    error_order = 4
    _ROWS = ([1 / 3], [-1 / 3, 1.0], [1.0, -1.0, 1.0], [1 / 8, 3 / 8, 3 / 8, 1 / 8])
    _ERROR = np.array([1 / 8 - 1 / 12, 3 / 8 - 1 / 2, 3 / 8 - 1 / 4, 1 / 8, -1 / 6])

    def __init__(self, discrete: Discretisation, parameters: SolverParameters) -> None:
        super().__init__(discrete)
        self._solver = Solver(self._mass, parameters)
        self._slopes = np.empty((5, len(self._solution.array)))
        self._before = self._after = np.empty(0)

    def _slope(self, time: float, state: np.ndarray) -> np.ndarray:
        load = self._discrete.fast_rhs(self._discrete.complete(state, time), time)
        return self._solve(self._solver, load)

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h, slopes = end - start, self._slopes
        if state is self._after:
            slopes[0] = slopes[4]
        elif state is not self._before:
            slopes[0] = self._slope(start, state)
        times = (start + h / 3, start + 2 * h / 3, end, end)
        for k, (row, time) in enumerate(zip(self._ROWS, times, strict=True), start=1):
            stage = np.multiply(h, row) @ slopes[:k]
            stage += state
            slopes[k] = self._slope(time, stage)
        self._before, self._after, self._h = state, stage, h
        return stage, (h * self._ERROR) @ slopes

    def dense(self, share: float) -> np.ndarray:
        s, rest = share, 1 - share
        blend = s * s * (3 - 2 * s)
        bend = self._h * s * rest * (rest * self._slopes[0] - s * self._slopes[4])
        return (1 - blend) * self._before + blend * self._after + bend


class ImplicitExplicit(Scheme):
    """The third-order IMEX scheme (4,4,3) of Ascher, Ruuth and Spiteri (1997).

    Steady terms that are linear in the state are implicit, and all others explicit. Every stage
    meets the constraints, and one factorisation serves all stages and all steps of one size.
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

    def __init__(self, discrete: Discretisation, parameters: SolverParameters) -> None:
        super().__init__(discrete)
        state, values = discrete.functions[0], discrete.equation.parameters
        implicit, explicit = [], []
        for piece in discrete.pieces:
            own, others = piece.separated(lambda summand: summand.depends_on(state))
            if piece.degree == 1 and not is_unsteady(piece) and own.summands:
                implicit.append((formula.evaluate(own.formula, values), own))
                piece = others
            if piece.summands:
                explicit.append(piece)
        self._linear = discrete.fast([piece for _, piece in implicit], discrete.space)
        self._rest = discrete.fast(explicit, discrete.space)
        stiff = [
            (s, assemble_matrix(p.jacobian(state), discrete.conditions, 0.0)) for s, p in implicit
        ]

        @lru_cache(maxsize=3)
        def solver(h: float) -> Solver:
            matrix = add_matrices([(1.0, self._mass), *((-h * s, m) for s, m in stiff)])
            return Solver(matrix, parameters)

        self._solver, self._load = solver, Buffer.on(discrete.space)
        self._increments, self._linears, self._rests = np.zeros((3, 5, len(self._load.array)))

    def _evaluate(self, k: int, time: float, state: np.ndarray) -> None:
        fields = self._discrete.complete(state, time)
        self._linears[k] = self._linear(fields, time).array
        self._rests[k] = self._rest(fields, time).array

    def consistent(self, state: np.ndarray, time: float) -> np.ndarray:
        state = super().consistent(state, time)
        # An implicit Euler step of next to no length projects onto the constraints. A second one
        # removes what a penalty on the multipliers lets through.
        evolving, h = self._discrete.evolving, 1e-7
        for _ in range(2 if self._discrete.equation.multipliers else 0):
            self._evaluate(0, time, state)
            self._load.array[:] = h * (self._linears[0] + self._rests[0]) * ~evolving
            state += self._solve(self._solver(h), self._load) * evolving
        return state

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = float(f"{end - start:.8g}")  # Steps that differ by round-off share their factors.
        solver, increments = self._solver(h / 2), self._increments
        for k in range(1, 5):
            self._evaluate(k - 1, start + h * self._TIMES[k - 1], state + increments[k - 1])
            linear = self._IMPLICIT[k, :k] @ self._linears[:k] + self._linears[0] / 2
            self._load.array[:] = h * (linear + self._EXPLICIT[k, :k] @ self._rests[:k])
            increments[k] = self._solve(solver, self._load)
        self._before = state
        return state + increments[4], increments[4] - self._AT_END @ increments[1:4]

    def dense(self, share: float) -> np.ndarray:
        middle, end = self._AT_MIDDLE @ self._increments[1:4], self._increments[4]
        return self._before + share * (4 * (1 - share) * middle + (2 * share - 1) * end)
