"""The explicit scheme, for equations that are neither stiff nor constrained."""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.solver import SolverParameters
from fem_lagrom.full.linearisation import NO_TERMS
from fem_lagrom.full.scheme import Scheme
from fem_lagrom.full.stages import StageSolver


class ExplicitRungeKutta(Scheme):
    """Kutta's fourth-order 3/8 rule with a third-order estimate, at four evaluations a step.

    The estimate and the cubic dense output use the slope at the end, which starts the next step.
    Coefficients: Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.4.
    What is integrated is mass @ state, so moving Dirichlet data need no time derivative.
    """

    error_order = 4
    _ROWS = ([1 / 3], [-1 / 3, 1.0], [1.0, -1.0, 1.0], [1 / 8, 3 / 8, 3 / 8, 1 / 8])
    _ERROR = np.array([1 / 8 - 1 / 12, 3 / 8 - 1 / 2, 3 / 8 - 1 / 4, 1 / 8, -1 / 6])

    def __init__(
        self, discrete: Discretisation, parameters: SolverParameters, is_adaptive: bool = True
    ) -> None:
        super().__init__(discrete, parameters, reused=True)
        self._solvers.linearise(NO_TERMS)
        self._mass_solver = self._solvers(0.0)
        self._slopes = np.empty((5, len(discrete.evolving)))
        self._before = self._after = np.empty(0)

    def euler_solver(self, h: float, state: np.ndarray, time: float) -> StageSolver:
        return self._mass_solver

    def _slope(self, time: float, state: np.ndarray) -> np.ndarray:
        return self._mass_solver.solve(self.discrete.load(state, time).array)

    def _add_boundary_motion(self, values: np.ndarray, state: np.ndarray, time: float) -> None:
        if (moved := self._moved(state, time)) is not None:
            values += self._mass_solver.solve(0.0, moved)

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
            self._add_boundary_motion(stage, state, time)
            slopes[k] = self._slope(time, stage)
        self._before, self._after, self._start, self._h = state, stage, start, h
        return stage, (h * self._ERROR) @ slopes

    def dense(self, share: float) -> np.ndarray:
        s, rest = share, 1 - share
        weights = s * s * (3 - 2 * s) * np.array([*self._ROWS[-1], 0.0])
        weights[[0, 4]] += s * rest * rest, -s * s * rest
        state = self._before + (self._h * weights) @ self._slopes
        self._add_boundary_motion(state, self._before, self._start + s * self._h)
        return state
