"""Explicit Runge-Kutta steps in compiled code, for reduced, coarse and full models alike.

A step has four stages. A fifth evaluation at its end gives a third-order error estimate, and is
the first stage of the next step (Hairer, Norsett and Wanner, Solving Ordinary Differential
Equations I, section II.4). The step is fixed, or is chosen by Gustafsson's PI control.
`integrators.py` and `full/compiled.py` call `advance`, and `slopes.py` gives the right-hand side.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from fem_lagrom.core.breakpoints import is_instant
from fem_lagrom.core.compiling import compiled, helper, unsigned
from fem_lagrom.core.llvm.vectors import LANES, add_product, aligned, load, store, zeros
from fem_lagrom.online.slopes import evaluate_slope, room_for

VERY_SHORT = 1e-6
"""If a field starts from zero, a step of this fraction of a run is judged by the largest field."""
COMPONENT_SLACK = 10.0
"""A component's error is relative to its vector, or to this many times its own norm if less."""
ROUND_OFF = 1e-12
"""An error of this fraction of the whole state may be nothing but round-off."""
TIME_SHIFT = 1e-11
"""An error is accepted if a shift of the time by this fraction of itself would cause as much.
Without that, a source that switches on over a field of zero could never meet a relative tolerance.
"""
FADED = 1e-6
"""A field that has fallen to this fraction of its peak is no longer held to its own size."""
LARGEST_NORM = 1e60
LEAST_STEPS = 100
"""An unsteady equation takes this many steps, since its forcing may be dormant for a while."""
FAILED = 1e8
"""The error of an attempt that gave no finite state."""

_STATE, _BEFORE, _STAGE, _ESTIMATE = range(4)


class Method(NamedTuple):
    """A Butcher tableau. Row s of `weights` gives stage s, and the last stage is the new state."""

    nodes: np.ndarray  # (5,)
    weights: np.ndarray  # (5, 4)
    error_weights: np.ndarray  # (5,)


def _method(rows: list[list[float]], error_weights: list[float]) -> Method:
    weights = np.array([row + [0.0] * (4 - len(row)) for row in [[], *rows]])
    return Method(weights.sum(axis=1).round(15), weights, np.array(error_weights))


CLASSICAL = _method(
    [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]], [0, 0, 0, 1 / 6, -1 / 6]
)
THREE_EIGHTHS = _method(
    [[1 / 3], [-1 / 3, 1], [1, -1, 1], [1 / 8, 3 / 8, 3 / 8, 1 / 8]],
    [1 / 24, -1 / 8, 1 / 8, 1 / 8, -1 / 6],
)


class Control(NamedTuple):
    """A step's error in a field may be tolerance * its norm + max(floor, faded * its peak)."""

    span: float  # The length of the whole run.
    limit: float  # A member has blown up once an entry passes this.
    tolerance: float = 0.0  # With 0 the step is fixed.
    longest: float = np.inf
    fields: np.ndarray = np.empty((0, 4), np.int64)  # As in `MeshSystem`.
    floors: np.ndarray = np.empty(0)  # (fields,)
    faded: float = 0.0
    hands_back: bool = False
    """Whether to return before a step that fails or meets round-off, and leave it to the caller."""


class Clock(NamedTuple):
    """Where a run stands."""

    time: float
    step: float  # The length of the next step.
    error: float = 1.0  # The error of the last step, relative to its allowed error.
    previous: float = np.nan  # The last step's start, or NaN if its last slope cannot be reused.


class Workspace(NamedTuple):
    """The arrays of a run. Entry i of member m stands at i * members + m of each row."""

    # (4, padded length): the state, the previous state, a stage and an error estimate.
    states: np.ndarray
    slopes: np.ndarray  # (5, padded length): the slopes of the last attempt.
    peaks: np.ndarray  # (fields, members): the largest norm that each field has had.
    norms: np.ndarray  # (3, fields): workspace for the norms of one member.
    blow_up: np.ndarray  # (members,): the time at which each blew up, or NaN.
    length: int

    @property
    def state(self) -> np.ndarray:
        return self.states[_STATE, : self.length]

    @property
    def before(self) -> np.ndarray:
        return self.states[_BEFORE, : self.length]


def workspace_for(starts: np.ndarray, fields: int = 0) -> Workspace:
    """Return the workspace of a run from the states `starts` (members, r)."""
    members, room = len(starts), room_for(starts.size, len(starts))
    states, slopes = aligned(np.zeros((4, room))), aligned(np.zeros((5, room)))
    states[_STATE, : starts.size] = starts.T.ravel()
    peaks, norms = np.zeros((fields, members)), np.zeros((3, fields))
    return Workspace(states, slopes, peaks, norms, np.full(members, np.nan), starts.size)


@register_jitable
def step_after_success(
    step: float, taken: float, error: float, last_error: float, order: int = 4
) -> float:
    """Choose the next step by Gustafsson's PI control, which is steady at the stability limit."""
    growth = min(0.92 * error ** (-0.7 / order) * last_error ** (0.3 / order), 4.0)
    return taken * growth if growth < 1 else max(step, taken * growth)


@compiled("contract", allocates=False)
def advance(
    modal: Any,
    mesh: Any,
    method: Method,
    control: Control,
    work: Workspace,
    clock: Clock,
    stops: np.ndarray,
    history: np.ndarray,
    pause: float,
    budget: int,
) -> tuple[int, int, tuple[float, float, float, float]]:
    """Step the state in `work`, landing on the `stops` and storing it in `history` (stops, m, r).

    It returns early after `budget` attempts, after a step that reaches the time `pause`, and when
    all members have blown up. It gives the number of stops reached, the attempts, and the clock.
    """
    time, step, last_error, previous = clock
    reached, attempts, proposed, first_stage = 0, 0, step, -1
    while reached < len(stops):
        stop = stops[reached]
        if is_instant(time, stop, control.span):
            _record(work, history[reached])
            previous = previous if time == stop else np.nan  # The forcing may have switched.
            time, reached = stop, reached + 1
            continue
        if first_stage < 0:  # A new step begins, and not another attempt at the same one.
            if attempts >= budget or time >= pause:
                break
            first_stage, proposed = 0 if np.isnan(previous) else 1, step
            _copy(work.slopes[4], work.slopes[0])

        proposed = min(proposed, control.longest)
        pieces = np.ceil((stop - time) / proposed * (1 - 1e-7))
        end = stop if pieces <= 1 else time + (stop - time) / pieces
        for s in range(first_stage, 5):
            _combine(work, method.weights[s], s, end - time, _STAGE)
            moment = end if method.nodes[s] == 1 else time + method.nodes[s] * (end - time)
            evaluate_slope(modal, mesh, moment, work.states[_STAGE], work.slopes[s])
        attempts, first_stage = attempts + 1, 1

        if control.tolerance:
            error, worst = _error(work, method, control, time, end - time)
            if not error <= 1:
                proposed = (end - time) * max(0.85 * error ** (-1 / 4), 0.1)
                if error < np.inf and proposed >= max(1e-13 * abs(time), 1e-19 * control.span):
                    continue
                previous, first_stage = np.nan, -1
                if control.hands_back or _retire(work, worst, time):
                    break
                continue
            step = step_after_success(proposed, end - time, error, last_error)
            last_error = max(error, 1e-4)

        is_bounded = _is_bounded(work.states[_STAGE], control.limit)
        if control.hands_back and not is_bounded:
            previous = np.nan
            break
        _copy(work.states[_STATE], work.states[_BEFORE])
        _copy(work.states[_STAGE], work.states[_STATE])
        time, previous, first_stage = end, time if is_bounded else np.nan, -1
        if not is_bounded and _retire_unbounded(work, control.limit, time):
            break
    # Numba would run Python to return a named tuple, and crash if a waiting signal raised there.
    return reached, attempts, (time, step, last_error, previous)


@helper
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(0, len(source), LANES):
        store(target, i, load(source, i, LANES))


@helper
def _combine(work: Workspace, weights: np.ndarray, count: int, h: float, row: int) -> None:
    """Set a row of the states to h times a sum of the first slopes. A stage adds the state."""
    room = work.slopes.shape[1]
    for i in range(0, room, LANES):
        total = load(work.states, _STATE * room + i, LANES) if row == _STAGE else zeros(LANES)
        for s in range(count):
            total = add_product(total, h * weights[s], load(work.slopes, s * room + i, LANES))
        store(work.states, row * room + i, total)


@helper
def _is_bounded(state: np.ndarray, limit: float) -> bool:
    is_bounded = True
    for i in range(len(state)):
        is_bounded &= abs(state[i]) < limit
    return is_bounded


@helper
def _record(work: Workspace, rows: np.ndarray) -> None:
    members, r = rows.shape
    for member in range(members):
        if np.isnan(work.blow_up[member]):
            for i in range(r):
                rows[member, i] = work.states[_STATE, unsigned(i * members + member)]


@compiled(allocates=False)
def _retire(work: Workspace, member: int, time: float) -> bool:
    """Put a member that blew up to rest, and tell whether no member is left."""
    for i in range(member, work.states.shape[1], len(work.blow_up)):
        work.states[_STATE, i] = 0.0
    if np.isnan(work.blow_up[member]):
        work.blow_up[member] = time
    for blow_up in work.blow_up:  # noqa: SIM110 (Numba cannot compile a generator.)
        if np.isnan(blow_up):
            return False
    return True


@compiled(allocates=False)
def _retire_unbounded(work: Workspace, limit: float, time: float) -> bool:
    for i in range(work.states.shape[1]):
        if not abs(work.states[_STATE, i]) < limit and _retire(work, i % len(work.blow_up), time):
            return True
    return False


@compiled("contract", allocates=False)
def _error(
    work: Workspace, method: Method, control: Control, time: float, h: float
) -> tuple[float, int]:
    """Return the last attempt's largest error over its allowance, and the member that has it."""
    _combine(work, method.error_weights, 5, h, _ESTIMATE)
    largest, worst = 1e-8, 0
    for member in range(len(work.blow_up)):
        if np.isnan(work.blow_up[member]):
            _measure_fields(work, control.fields, member)
            error = _error_of_member(work, control, member, time, h)
            if error > largest:
                largest, worst = error, member
    return largest, worst


@helper
def _measure_fields(work: Workspace, fields: np.ndarray, member: int) -> None:
    """Set the norms of each field before the step, after it, and in the error estimate."""
    members, states = len(work.blow_up), work.states
    for f in range(len(fields)):
        before = after = gap = 0.0
        start, stop, stride = fields[f, 0], fields[f, 1], fields[f, 2]
        for i in range(start * members + member, stop * members, stride * members):
            at = unsigned(i)
            before += states[_STATE, at] ** 2
            after += states[_STAGE, at] ** 2
            gap += states[_ESTIMATE, at] ** 2
        work.norms[0, f], work.norms[1, f] = np.sqrt(before), np.sqrt(after)
        work.norms[2, f] = np.sqrt(gap)
        work.peaks[f, member] = max(work.peaks[f, member], work.norms[0, f])


@helper
def _error_of_member(
    work: Workspace, control: Control, member: int, time: float, h: float
) -> float:
    """Return the relative error by the rules of `full/stepper.py`.

    Infinity asks the caller to take this step.
    """
    before, after, gaps = work.norms[0], work.norms[1], work.norms[2]
    whole = largest_size = 0.0
    for f in range(len(gaps)):
        if not after[f] + gaps[f] < control.limit:
            return FAILED
        whole += after[f] ** 2
        largest_size = max(largest_size, _size(control.fields, before, after, f))
    error = error_above_round_off = 0.0
    for f in range(len(gaps)):
        starts_from_zero = h <= 1.01 * VERY_SHORT * control.span and before[f] <= 1e-3 * after[f]
        size = largest_size if starts_from_zero else _size(control.fields, before, after, f)
        floor = max(control.floors[f], control.faded * work.peaks[f, member])
        floor += TIME_SHIFT * min(abs(time), control.span) * abs(after[f] - before[f]) / h
        own = gaps[f] / (control.tolerance * size + floor + 1e-300)
        error = max(error, own)
        if gaps[f] > ROUND_OFF * np.sqrt(whole):
            error_above_round_off = max(error_above_round_off, own)
    if error > 1 >= error_above_round_off:
        return np.inf if control.hands_back else error_above_round_off
    return min(error, 1e300)


@helper
def _size(fields: np.ndarray, before: np.ndarray, after: np.ndarray, f: int) -> float:
    """Return the size with which the error of field f is compared."""
    squares = 0.0
    for g in range(len(fields)):
        if fields[g, 3] == fields[f, 3]:
            squares += max(before[g], after[g]) ** 2
    return min(np.sqrt(squares), COMPONENT_SLACK * max(before[f], after[f]))
