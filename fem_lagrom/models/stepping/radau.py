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

from fem_lagrom.core.jit.compiling import compiled, helper, inlined
from fem_lagrom.core.jit.elimination import factorise, substitute
from fem_lagrom.models.stepping.slopes import jacobian, room_for_slopes, slope_into
from fem_lagrom.models.stepping.step_control import StepControl
from fem_lagrom.models.stepping.tableaux import RADAU_IIA

_NODES = np.array(RADAU_IIA.nodes)
_ERROR_WEIGHTS = RADAU_IIA.error_weights
# It maps Z to the coefficients of s, s^2 and s^3 within a step.
_TO_CUBIC = np.linalg.inv(_NODES[:, None] ** np.arange(1, 4))

_values, _vectors = np.linalg.eig(np.linalg.inv(RADAU_IIA.weights))
_real = np.abs(_values.imag).argmin()
_complex = _values.imag.argmax()
_REAL_VALUE = float(_values[_real].real)
_COMPLEX_VALUE = complex(_values[_complex])
_FROM_REAL = _vectors[:, _real].real.copy()
_FROM_COMPLEX = 2 * _vectors[:, _complex]
_TO_REAL = np.linalg.inv(_vectors)[_real].real.copy()
_TO_COMPLEX = np.linalg.inv(_vectors)[_complex].copy()

_MOST_ITERATIONS = 7
_SLOW_CONTRACTION = 0.03  # A Newton iteration that contracts less than this needs a new Jacobian.
_UNKNOWN_CONTRACTION = 0.5
_LONGEST_EXTRAPOLATION = 20  # A step this many times the last one gets no guess from it.
_SAME_STEP = 1e-6  # Steps that differ by this fraction share their factors.
_SAFETY = 0.85
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 8.0
_WORTH_SHRINKING = 0.95  # A smaller change of the step is not worth new factors.
_WORTH_GROWING = 1.3

_MEMORY = np.dtype(
    [
        ("factored_step", float),  # The step for which the factors hold, or 0.
        ("previous_step", float),  # It is infinite before the first step.
        ("contraction", float),  # The ratio of the last two changes in Newton's iteration.
        ("iterations", int),  # Those of the last attempt.
        ("needs_jacobian", bool),
        ("attempts", int),  # The total so far.
        ("evaluations", int),  # The total so far, of f.
    ],
    align=True,
)


class _Newton(NamedTuple):
    """The LU factors of value / h - J for both eigenvalues, and their right-hand sides."""

    real: np.ndarray
    real_pivots: np.ndarray
    real_side: np.ndarray
    complex: np.ndarray
    complex_pivots: np.ndarray
    complex_side: np.ndarray


class RadauWorkspace(NamedTuple):
    """The arrays of one run, and what it remembers from one step to the next."""

    control: StepControl
    state: np.ndarray  # (r,)
    newton: _Newton
    jacobian: np.ndarray  # (r, r)
    stages: np.ndarray  # (3, r): Z.
    previous: np.ndarray  # (3, r): Z of the last step.
    slopes: np.ndarray  # (3, r): f at the stages.
    slope: np.ndarray  # (r,): f at the start of the step.
    trial: np.ndarray  # (r,): a state at which f is wanted.
    weights: np.ndarray  # (r,): the inverse of each coefficient's allowed error.
    room: np.ndarray  # From `room_for_slopes`.
    memory: np.ndarray  # One record of the type `_MEMORY`.


def workspace_for(start: np.ndarray, control: StepControl) -> RadauWorkspace:
    """Return the workspace for a new run from the coefficients `start` (r,)."""
    r = len(start)
    if len(control.sizes) != r:
        raise ValueError("The sizes do not fit the state.")
    real = np.empty((r, r)), np.empty(r, np.int64), np.empty(r)
    complex_ = np.empty((r, r), complex), np.empty(r, np.int64), np.empty(r, complex)
    return RadauWorkspace(
        control=control,
        state=start.copy(),
        newton=_Newton(*real, *complex_),
        jacobian=np.empty((r, r)),
        stages=np.zeros((3, r)),
        previous=np.zeros((3, r)),
        slopes=np.empty((3, r)),
        slope=np.empty(r),
        trial=np.empty(r),
        weights=np.empty(r),
        room=room_for_slopes(r),
        memory=np.array([(0.0, np.inf, _UNKNOWN_CONTRACTION, 0, True, 0, 0)], _MEMORY),
    )


@compiled("contract", allocates=False)
def advance(
    modal: Any,
    mesh: Any,
    work: RadauWorkspace,
    time: float,
    step: float,
    stops: np.ndarray,
    history: np.ndarray,
    budget: int,
) -> tuple[int, float, float, int, int]:
    """Integrate the state in `work`, landing on each of the `stops` and storing it in `history`.

    It returns early once it has spent its `budget` of evaluations of f. It gives the number of
    stops reached, the time, the next step (0 if there is none), the attempts and the evaluations.
    """
    r = len(work.state)
    if len(history) < len(stops) or history.shape[1] != r:
        raise ValueError("The history does not fit the stops and the state.")
    memory = work.memory[0]
    memory.attempts = memory.evaluations = reached = 0
    while reached < len(stops) and memory.evaluations < budget and step > 0:
        stop = stops[reached]
        if stop - time > 4e-15 * max(abs(time), abs(stop)) + 1e-200:
            time, step = _take_step(modal, mesh, work, time, step, stop)
        else:  # The rest of the way is round-off.
            for i in range(r):
                history[reached, i] = work.state[i]
            time = stop
            reached += 1
    return reached, time, step, memory.attempts, memory.evaluations


# Numba compiles the slope again for each function that calls it, so those functions are inlined.
@inlined
def _take_step(
    modal: Any, mesh: Any, work: RadauWorkspace, time: float, step: float, stop: float
) -> tuple[float, float]:
    """Attempt shorter and shorter steps towards `stop`, until one is accepted and moves the state.

    Return the new time and the next step, which is 0 if the run cannot go on.
    """
    memory = work.memory[0]
    slope_into(modal, mesh, work.room, time, work.state, work.slope)
    memory.evaluations += 1
    if modal is not None:  # The algebraic coefficients just found are the stages' first guess.
        is_algebraic = modal.algebra.is_algebraic
        for i in range(len(is_algebraic)):
            if is_algebraic[i]:
                work.state[i] = work.room[0, i]
    for i in range(len(work.state)):
        size = work.control.sizes[i] + abs(work.state[i])
        work.weights[i] = 1 / (work.control.tolerance * size)
    jacobian_is_fresh = False
    failures = 0

    while step > 4e-16 * abs(time) + 1e-200:
        memory.attempts += 1
        is_cautious = failures > 0 or memory.previous_step == np.inf
        parts = np.ceil((stop - time) / min(step, work.control.longest) * (1 - _SAME_STEP))
        h = (stop - time) / max(parts, 1.0)
        end = stop if parts <= 1 else time + h
        jacobian_is_fresh |= memory.needs_jacobian
        _update_factors(modal, mesh, work, time, h)

        if _solve_for_stages(modal, mesh, work, time, h, end):
            error = _step_error(modal, mesh, work, time, h, is_cautious)
            if error <= 1:
                is_bounded = _accept(work, h)
                return end, _next_step(step, h, error, is_cautious) if is_bounded else 0.0
            step = h * (_growth(error) if error > 1 else _LEAST_GROWTH)  # The error may be NaN.
        else:
            step = h / 2 if jacobian_is_fresh else h
            memory.needs_jacobian = not jacobian_is_fresh
            memory.contraction = _UNKNOWN_CONTRACTION
        failures += 1
    return time, 0.0


@inlined
def _update_factors(modal: Any, mesh: Any, work: RadauWorkspace, time: float, h: float) -> None:
    """Renew the Jacobian if that was asked for, and the factors if they do not suit the step h."""
    memory = work.memory[0]
    newton = work.newton
    if memory.needs_jacobian:
        jacobian(modal, mesh, work.room, time, work.state, work.control.sizes, work.jacobian)
        memory.evaluations += len(work.state) + 1
        memory.factored_step = 0.0
        memory.needs_jacobian = False
    if abs(h - memory.factored_step) > _SAME_STEP * h:
        factorise(_REAL_VALUE / h, work.jacobian, newton.real, newton.real_pivots)
        factorise(_COMPLEX_VALUE * (1 / h), work.jacobian, newton.complex, newton.complex_pivots)
        memory.factored_step = h


@inlined
def _solve_for_stages(
    modal: Any, mesh: Any, work: RadauWorkspace, time: float, h: float, end: float
) -> bool:
    """Find the stages by Newton's iteration, and tell whether it converged."""
    memory = work.memory[0]
    tolerance = min(0.03, np.sqrt(work.control.tolerance))
    can_extrapolate = h < _LONGEST_EXTRAPOLATION * memory.previous_step
    _extrapolate(work.previous, h / memory.previous_step if can_extrapolate else 0.0, work.stages)
    # The first pass is judged by how fast the last step's iteration contracted.
    memory.contraction = max(memory.contraction, 1e-12) ** 0.8
    last_change = np.inf
    for iteration in range(_MOST_ITERATIONS):
        for s in range(3):
            for i in range(len(work.state)):
                work.trial[i] = work.state[i] + work.stages[s, i]
            moment = end if s == 2 else time + _NODES[s] * h
            slope_into(modal, mesh, work.room, moment, work.trial, work.slopes[s])
        memory.evaluations += 3
        memory.iterations = iteration + 1
        change = _newton_update(work.newton, h, work.slopes, work.weights, work.stages)
        if iteration:
            memory.contraction = change / last_change
        last_change = change
        if change < 1e-3 * tolerance:
            return True
        if not (memory.contraction < 1 and change < np.inf):
            return False
        # A geometric series bounds the sum of all later changes.
        if memory.contraction * change < (1 - memory.contraction) * tolerance:
            return True
    return False


@inlined
def _step_error(
    modal: Any, mesh: Any, work: RadauWorkspace, time: float, h: float, is_cautious: bool
) -> float:
    """Return the step's estimated error over the allowed one."""
    error = _error(work.newton, h, work.slope, work.weights, work.stages)
    if error > 1 and is_cautious:  # A second pass damps what very stiff modes add to it.
        for i in range(len(work.state)):
            work.trial[i] = work.state[i] + work.newton.real_side[i]
        slope_into(modal, mesh, work.room, time, work.trial, work.slopes[0])
        work.memory[0].evaluations += 1
        error = _error(work.newton, h, work.slopes[0], work.weights, work.stages)
    return error


@helper
def _accept(work: RadauWorkspace, h: float) -> bool:
    """Move the state to the end of the step, and tell whether it is still within the limit."""
    memory = work.memory[0]
    memory.previous_step = h
    memory.needs_jacobian = memory.iterations > 2 and memory.contraction > _SLOW_CONTRACTION
    is_bounded = True
    for i in range(len(work.state)):
        work.state[i] += work.stages[2, i]
        is_bounded &= abs(work.state[i]) < work.control.limit
        for s in range(3):
            work.previous[s, i] = work.stages[s, i]
    return is_bounded


@helper
def _growth(error: float) -> float:
    """Return the factor on the step that would bring this `error` just within the allowed one."""
    return min(_MOST_GROWTH, max(_LEAST_GROWTH, _SAFETY * max(error, 1e-12) ** -0.25))


@helper
def _next_step(step: float, taken: float, error: float, is_cautious: bool) -> float:
    growth = _growth(error)
    if growth < _WORTH_SHRINKING:
        return taken * growth
    if growth > _WORTH_GROWING and not is_cautious:
        return max(step, taken * growth)
    return step


@compiled("contract", allocates=False)
def _newton_update(
    newton: _Newton, h: float, slopes: np.ndarray, weights: np.ndarray, stages: np.ndarray
) -> float:
    """Improve the `stages` Z (3, r) from their `slopes`. Return the weighted size of the change."""
    r = len(weights)
    real = newton.real_side
    complex_ = newton.complex_side
    real_rate = _REAL_VALUE / h
    complex_rate = _COMPLEX_VALUE * (1 / h)
    for i in range(r):
        real[i] = 0.0
        complex_[i] = 0.0
        for s in range(3):
            real[i] += _TO_REAL[s] * (slopes[s, i] - real_rate * stages[s, i])
            complex_[i] += _TO_COMPLEX[s] * (slopes[s, i] - complex_rate * stages[s, i])
    substitute(newton.real, newton.real_pivots, real)
    substitute(newton.complex, newton.complex_pivots, complex_)
    squares = 0.0
    for s in range(3):
        for i in range(r):
            change = _FROM_REAL[s] * real[i] + (_FROM_COMPLEX[s] * complex_[i]).real
            stages[s, i] += change
            squares += (change * weights[i]) ** 2
    return np.sqrt(squares / (3 * r))


@compiled("contract", allocates=False)
def _error(
    newton: _Newton, h: float, slope: np.ndarray, weights: np.ndarray, stages: np.ndarray
) -> float:
    """Return the weighted size of the embedded error estimate. `newton.real_side` keeps it."""
    estimate = newton.real_side
    squares = 0.0
    for i in range(len(weights)):
        estimate[i] = slope[i]
        for s in range(3):
            estimate[i] += _ERROR_WEIGHTS[s] * stages[s, i] / h
    substitute(newton.real, newton.real_pivots, estimate)
    for i in range(len(weights)):
        squares += (estimate[i] * weights[i]) ** 2
    return np.sqrt(squares / len(weights))


@compiled("contract", allocates=False)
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
