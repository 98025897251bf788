"""Adaptive, implicit steps of a reduced model, in compiled code.

The method is the three-stage Radau IIA of order 5 (Hairer and Wanner, Solving Ordinary Differential
Equations II, section IV.8). With Z_i the change of the state up to stage i, a step solves

    Z = h A f(t + c h, a + Z)

by a simplified Newton iteration. In the eigenvectors of A, that needs one real and one complex
system of size r. The Jacobian and the factors are kept for as long as the iteration converges fast.
`integrators.py` calls `advance`, and `slopes.py` gives f.
"""

from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.compiling import compiled, unsigned
from fem_lagrom.online.slopes import jacobian, slope_into

_ROOT = np.sqrt(6.0)
_NODES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0])
_POWERS = _NODES[:, None] ** np.arange(1, 4)
_BUTCHER = _POWERS / np.arange(1, 4) @ np.linalg.inv(_POWERS / _NODES[:, None])
_TO_CUBIC = np.linalg.inv(_POWERS)  # It maps Z to the coefficients of s, s^2 and s^3 within a step.
_ERROR_WEIGHTS = np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1.0]) / 3

_values, _vectors = np.linalg.eig(np.linalg.inv(_BUTCHER))
_real, _complex = np.abs(_values.imag).argmin(), _values.imag.argmax()
_REAL_VALUE, _COMPLEX_VALUE = float(_values[_real].real), complex(_values[_complex])
_FROM_REAL, _FROM_COMPLEX = _vectors[:, _real].real.copy(), 2 * _vectors[:, _complex]
_TO_REAL = np.linalg.inv(_vectors)[_real].real.copy()
_TO_COMPLEX = np.linalg.inv(_vectors)[_complex].copy()

_MOST_ITERATIONS = 7
_SLOW_CONTRACTION = 0.03  # A Newton iteration that contracts less than this needs a new Jacobian.


class Control(NamedTuple):
    """A step may change a_i wrongly by tolerance * (floors[i] + |a_i|)."""

    tolerance: float
    floors: np.ndarray  # (r,)
    longest: float  # No step is longer.
    limit: float  # A run has blown up once a coefficient passes this.


class _Newton(NamedTuple):
    """The LU factors of value / h - J for both eigenvalues, and their right-hand sides."""

    real: np.ndarray
    real_pivots: np.ndarray
    real_side: np.ndarray
    complex: np.ndarray
    complex_pivots: np.ndarray
    complex_side: np.ndarray


@compiled("contract")
def _factorise(shift: complex, matrix: np.ndarray, lu: np.ndarray, pivots: np.ndarray) -> None:
    """Factorise shift I - matrix by Gaussian elimination with partial pivoting."""
    r = len(matrix)
    for i in range(r):
        for j in range(r):
            lu[i, j] = -matrix[i, j]
        lu[i, i] += shift
    for k in range(r):
        pivots[k], largest = k, 0.0
        for i in range(k, r):
            size = abs(lu[i, k].real) + abs(lu[i, k].imag)
            if size > largest:
                pivots[k], largest = i, size
        for j in range(r):
            lu[k, j], lu[pivots[k], j] = lu[pivots[k], j], lu[k, j]
        lu[k, k] = 1 / lu[k, k] if largest > 0 else np.nan  # The diagonal holds reciprocals.
        for i in range(k + 1, r):
            factor = lu[i, k] = lu[i, k] * lu[k, k]
            for j in range(unsigned(k + 1), unsigned(r)):
                lu[i, j] -= factor * lu[k, j]


@compiled("reassoc", "contract")
def _solve(lu: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """Replace the right-hand side x by the solution."""
    r = len(x)
    for i in range(r):
        x[i], x[pivots[i]] = x[pivots[i]], x[i]
        total = x[i]
        for j in range(unsigned(i)):
            total -= lu[i, j] * x[j]
        x[i] = total
    for i in range(r - 1, -1, -1):
        total = x[i]
        for j in range(unsigned(i + 1), unsigned(r)):
            total -= lu[i, j] * x[j]
        x[i] = total * lu[i, i]


@compiled("contract")
def _newton_update(
    newton: _Newton, h: float, slopes: np.ndarray, weights: np.ndarray, stages: np.ndarray
) -> float:
    """Improve the `stages` Z (3, r) from their `slopes`. Return the weighted size of the change."""
    r, real, complex_ = len(weights), newton.real_side, newton.complex_side
    real_rate, complex_rate = _REAL_VALUE / h, _COMPLEX_VALUE * (1 / h)
    for i in range(r):
        real[i], complex_[i] = 0.0, 0.0
        for s in range(3):
            real[i] += _TO_REAL[s] * (slopes[s, i] - real_rate * stages[s, i])
            complex_[i] += _TO_COMPLEX[s] * (slopes[s, i] - complex_rate * stages[s, i])
    _solve(newton.real, newton.real_pivots, real)
    _solve(newton.complex, newton.complex_pivots, complex_)
    squares = 0.0
    for s in range(3):
        for i in range(r):
            change = _FROM_REAL[s] * real[i] + (_FROM_COMPLEX[s] * complex_[i]).real
            stages[s, i] += change
            squares += (change * weights[i]) ** 2
    return np.sqrt(squares / (3 * r))


@compiled("contract")
def _error(
    newton: _Newton, h: float, slope: np.ndarray, weights: np.ndarray, stages: np.ndarray
) -> float:
    """Return the weighted size of the embedded error estimate. `newton.real_side` keeps it."""
    estimate, squares = newton.real_side, 0.0
    for i in range(len(weights)):
        estimate[i] = slope[i]
        for s in range(3):
            estimate[i] += _ERROR_WEIGHTS[s] * stages[s, i] / h
    _solve(newton.real, newton.real_pivots, estimate)
    for i in range(len(weights)):
        squares += (estimate[i] * weights[i]) ** 2
    return np.sqrt(squares / len(weights))


@compiled("contract")
def _extrapolate(previous: np.ndarray, ratio: float, stages: np.ndarray) -> None:
    """Guess the stages from the cubic of the `previous` step, when this one is `ratio` as long."""
    for s in range(3):
        x = 1 + ratio * _NODES[s]
        for i in range(stages.shape[1]):
            stages[s, i] = -previous[2, i]
        for k in range(3):
            weight = x * (_TO_CUBIC[0, k] + x * (_TO_CUBIC[1, k] + x * _TO_CUBIC[2, k]))
            for i in range(stages.shape[1]):
                stages[s, i] += weight * previous[k, i]


@compiled("contract")
def advance(
    modal: Any,
    mesh: Any,
    room: np.ndarray,
    control: Control,
    state: np.ndarray,
    time: float,
    step: float,
    stops: np.ndarray,
    history: np.ndarray,
    budget: int,
) -> tuple[int, float, float, int]:
    """Integrate `state` (r,) in place, landing on each of the `stops` and storing it in `history`.

    It returns early once it has spent its `budget` of evaluations of f. It gives the number of
    stops that were reached, the time, the next step (0 after a blow-up), and the evaluations.
    """
    r = len(state)
    newton = _Newton(
        np.empty((r, r)), np.empty(r, np.int64), np.empty(r),
        np.empty((r, r), np.complex128), np.empty(r, np.int64), np.empty(r, np.complex128),
    )  # fmt: skip
    stages, previous, slopes = np.zeros((3, r)), np.zeros((3, r)), np.empty((3, r))
    slope, trial, weights, matrix = np.empty(r), np.empty(r), np.empty(r), np.empty((r, r))
    newton_tolerance = min(0.03, np.sqrt(control.tolerance))
    reached, spent, factored_step, previous_step, contraction = 0, 0, 0.0, np.inf, 0.5
    has_moved, needs_jacobian, jacobian_is_fresh, was_rejected = True, True, False, True

    while reached < len(stops) and (spent < budget or not has_moved):
        stop = stops[reached]
        instant = 4e-15 * max(abs(time), abs(stop))
        if stop - time <= instant + 1e-200:
            for i in range(r):
                history[reached, i] = state[i]
            time, reached, has_moved = stop, reached + 1, True
            continue
        if not step > 4e-16 * abs(time) + 1e-200:
            return reached, time, 0.0, spent
        parts = np.ceil((stop - time) / min(step, control.longest) * (1 - 1e-6))
        h = (stop - time) / max(parts, 1.0)
        end = stop if parts <= 1 else time + h

        if has_moved:
            slope_into(modal, mesh, room, time, state, slope)
            for i in range(r):
                weights[i] = 1 / (control.tolerance * (control.floors[i] + abs(state[i])))
            spent, has_moved = spent + 1, False
        if needs_jacobian:
            jacobian(modal, mesh, room, time, state, control.floors, matrix)
            spent, factored_step = spent + r + 1, 0.0
            needs_jacobian, jacobian_is_fresh = False, True
        if abs(h - factored_step) > 1e-6 * h:
            _factorise(_REAL_VALUE / h, matrix, newton.real, newton.real_pivots)
            _factorise(_COMPLEX_VALUE * (1 / h), matrix, newton.complex, newton.complex_pivots)
            factored_step = h

        # Newton's iteration. Its first pass is judged by how fast the last step's contracted.
        _extrapolate(previous, h / previous_step if h < 20 * previous_step else 0.0, stages)
        contraction, before, has_converged = max(contraction, 1e-12) ** 0.8, np.inf, False
        iterations = 0
        while iterations < _MOST_ITERATIONS and not has_converged:
            for s in range(3):
                for i in range(r):
                    trial[i] = state[i] + stages[s, i]
                moment = end if s == 2 else time + _NODES[s] * h
                slope_into(modal, mesh, room, moment, trial, slopes[s])
            size = _newton_update(newton, h, slopes, weights, stages)
            if iterations:
                contraction = size / before
            spent, iterations, before = spent + 3, iterations + 1, size
            has_converged = size < 1e-3 * newton_tolerance
            if not contraction < 1 or not size < np.inf:
                break
            has_converged |= contraction * size < (1 - contraction) * newton_tolerance
        if not has_converged:
            step = h / 2 if jacobian_is_fresh else h
            needs_jacobian, was_rejected, contraction = not jacobian_is_fresh, True, 0.5
            continue

        error = _error(newton, h, slope, weights, stages)
        if error > 1 and was_rejected:  # A second pass damps what very stiff modes add to it.
            for i in range(r):
                trial[i] = state[i] + newton.real_side[i]
            slope_into(modal, mesh, room, time, trial, slopes[0])
            error, spent = _error(newton, h, slopes[0], weights, stages), spent + 1
        growth = min(8.0, max(0.2, 0.85 * max(error, 1e-12) ** -0.25))
        if not error <= 1:
            step, was_rejected = h * (growth if error > 1 else 0.2), True
            continue

        for i in range(r):
            state[i] += stages[2, i]
            if not abs(state[i]) < control.limit:
                return reached, end, 0.0, spent
        stages, previous, previous_step = previous, stages, h
        if growth < 0.95:
            step = h * growth
        elif growth > 1.3 and not was_rejected:  # A smaller gain is not worth new factors.
            step = max(step, h * growth)
        needs_jacobian = iterations > 2 and contraction > _SLOW_CONTRACTION
        time, has_moved, jacobian_is_fresh, was_rejected = end, True, False, False
    return reached, time, step, spent
