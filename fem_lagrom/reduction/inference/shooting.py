"""Fits the operators of one `InferredEquation` to short segments of the data.

The first guess is operator inference (Peherstorfer and Willcox, 2016): a linear regression of the
data's rates of change. Those rates are inaccurate if the data are noisy or far apart in time. So
the guess is improved by multiple shooting, which needs no rates. It minimises

    mean of |forecast - data|^2 along the segments + penalty |operators|^2

by the Levenberg-Marquardt method. `training.py` supplies the segments, with times and states that
are scaled to be of order one.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError, block_diag, cho_factor, cho_solve

from fem_lagrom.reduction.inference.equations import InferredEquation, Monomials
from fem_lagrom.reduction.inference.runs import Segments

_STEPS_PER_UNIT = 4  # The number of RK4 steps in one unit of time.
_PENALTY_BY_DEGREE = np.array([1e-4, 1.0, 1.0])  # A constant or a mode's own decay is nearly free.
_MOST_ITERATIONS = 6
_CONVERGED = 0.97  # The iteration ends when a step leaves more than this fraction of the cost.


def forecasts(equation: InferredEquation, segments: Segments, thetas: np.ndarray) -> np.ndarray:
    """Forecast the moved modes (segments, length, moved) from the start of each segment."""
    intervals = np.diff(segments.times)
    starts = segments.values[:, 0, : equation.monomials.form.moved]
    return equation.paths(starts, thetas[segments.runs], intervals, _substeps(intervals))


def _substeps(intervals: np.ndarray) -> int:
    return max(int(np.ceil(_STEPS_PER_UNIT * intervals.max() - 0.5)), 1)


class ShootingProblem:
    """The least squares problem for the operators of one `ModelForm`.

    Args:
        monomials: The terms that the form allows.
        segments: The scaled data.
        thetas: (runs, factors): the factors at the parameter values of each run.
        samples, rates: The first snapshots of these segments are states d, and estimates of d'.
    """

    def __init__(
        self,
        monomials: Monomials,
        segments: Segments,
        thetas: np.ndarray,
        samples: Segments,
        rates: Segments,
    ) -> None:
        moved = monomials.form.moved
        self._monomials = monomials
        self._segments = segments
        self._thetas = thetas
        self._values = segments.values[:, :, :moved]
        self._samples = samples
        self._rates = rates.values[:, 0, :moved]
        self._weights = np.sqrt(segments.is_known / segments.is_known.sum())[:, :, None]

    def fit(self, penalty: float, guess: InferredEquation | None = None) -> InferredEquation:
        """Minimise the cost, starting from the better of the regression and the `guess`."""
        penalties = penalty * _PENALTY_BY_DEGREE[self._monomials.degrees]
        guesses = [self._regression(penalties), *([guess] if guess else [])]
        costs = [self._cost(each, penalties) for each in guesses]
        equation = guesses[np.argmin(costs)]
        cost = min(costs)
        damping = 1e-3 * min(costs)
        for _ in range(_MOST_ITERATIONS):
            matrix, load = self._normal_equations(equation)
            load -= penalties * equation.unknowns
            for _ in range(5):
                change = _solved(matrix, penalties + damping, load)
                trial = replace(equation, unknowns=equation.unknowns + change)
                if (trial_cost := self._cost(trial, penalties)) < cost:
                    break
                damping *= 20
            else:
                break
            is_converged = trial_cost > _CONVERGED * cost
            equation = trial
            cost = trial_cost
            damping = damping / 10
            if is_converged:
                break
        return equation

    def _cost(self, equation: InferredEquation, penalties: np.ndarray) -> float:
        errors = forecasts(equation, self._segments, self._thetas) - self._values[:, 1:]
        return float(np.sum((self._weights * errors) ** 2) + penalties @ equation.unknowns**2)

    def _regression(self, penalties: np.ndarray) -> InferredEquation:
        """Operator inference: minimise the mean of |f(d) - d'|^2 plus the penalties."""
        monomials = self._monomials
        d = self._samples.values[:, 0, : self._rates.shape[1]]
        features = monomials(d, self._thetas[self._samples.runs])
        gram = features.T @ features / len(d)
        loads = self._rates.T @ features / len(d)
        matrix = block_diag(*(gram[np.ix_(columns, columns)] for columns in monomials.columns))
        load = np.concatenate([loads[i, columns] for i, columns in enumerate(monomials.columns)])
        matrix, load = self._constrained(matrix, load)
        return InferredEquation(monomials, _solved(matrix, penalties, load))

    def _constrained(self, matrix: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn normal equations for the operator's entries into those for the unknowns."""
        null_basis = self._monomials.null_basis
        return null_basis.T @ (null_basis.T @ matrix).T, null_basis.T @ load

    def _normal_equations(self, equation: InferredEquation) -> tuple[np.ndarray, np.ndarray]:
        """Return J^T J and J^T e, where J is the forecasts' Jacobian and e is their error."""
        intervals = np.diff(self._segments.times)
        d = self._values[:, 0]
        thetas = self._thetas[self._segments.runs]
        entries = self._monomials.null_basis.shape[0]
        matrix = np.zeros((entries, entries))
        load = np.zeros(entries)
        sensitivity = None
        with np.errstate(all="ignore"):
            for k, interval in enumerate(intervals.T):
                d, propagator, direct = _linearised(
                    equation, d, thetas, interval, _substeps(intervals)
                )
                sensitivity = direct if sensitivity is None else propagator @ sensitivity + direct
                rows = (self._weights[:, k, None] * sensitivity).reshape(-1, entries)
                matrix += rows.T @ rows
                load += (self._weights[:, k] * (self._values[:, k + 1] - d)).ravel() @ rows
        return self._constrained(matrix, load)


def _linearised(
    equation: InferredEquation,
    d: np.ndarray,
    thetas: np.ndarray,
    intervals: np.ndarray,
    substeps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Advance the states d (n, m) over the intervals, and differentiate the result.

    It returns the new states and two derivatives. That with respect to d is the propagator P(end,
    start) of the tangent equation. That with respect to the operator's entries, of shape (n, m,
    entries), is the integral of P(end, t) times the monomials at t, by the midpoint rule.
    """
    h = intervals[:, None] / substeps
    identity = np.eye(d.shape[1])
    half_steps = []
    values = []
    for _ in range(substeps):
        middle, d = equation.step(d, thetas, h)
        exponent = equation.jacobian(middle, thetas) * h[:, :, None] / 2
        half_steps.append(identity + exponent + exponent @ exponent / 2)
        values.append(h * equation.monomials(middle, thetas))
    propagator = identity
    from_middles = []
    for half_step in reversed(half_steps):
        from_middles.append(propagator @ half_step)
        propagator = from_middles[-1] @ half_step
    carried = np.stack(from_middles[::-1], axis=-1)
    monomials = np.stack(values, axis=1)
    by_row = enumerate(equation.monomials.columns)
    direct = [carried[:, :, i] @ monomials[:, :, columns] for i, columns in by_row]
    return d, propagator, np.concatenate(direct, axis=2)


def _solved(matrix: np.ndarray, diagonal: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Return the solution of (matrix + diagonal) x = load, or zero if the matrix has overflowed."""
    round_off = 1e-14 * matrix.diagonal().max()
    try:
        return cho_solve(cho_factor(matrix + np.diag(diagonal + round_off)), load)
    except (LinAlgError, ValueError):
        return np.zeros_like(load)
