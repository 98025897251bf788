"""Explicit Runge-Kutta steps in compiled code, for reduced, coarse and full models alike.

The method is a table from `tableaux.py`. The step is fixed, or is chosen by `step_control.py`.
`integrators.py` and `simulation/compiled.py` call `advance`, and `slopes.py` gives the right-hand
side.
"""

from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.formulas.breakpoints import is_instant
from fem_lagrom.core.jit.compiling import compiled, helper, unsigned
from fem_lagrom.core.jit.vectors import LANES, add_product, aligned, load, store, zeros
from fem_lagrom.models.stepping.slopes import evaluate_slope, require_shape, room_for
from fem_lagrom.models.stepping.step_control import (
    FAILED,
    ROUND_OFF,
    StepControl,
    allowed_error,
    component_size,
    least_error,
    shortest_step,
    starts_from_zero,
    step_after_failure,
    step_after_success,
)
from fem_lagrom.models.stepping.tableaux import THREE_EIGHTHS, Tableau

_STATE, _BEFORE, _STAGE, _ESTIMATE = range(4)


class StepClock(NamedTuple):
    """Where a run stands."""

    time: float
    step: float  # The length of the next step.
    error: float = 1.0  # The error of the last step, relative to its allowed error.
    previous: float = np.nan  # The last step's start, or NaN if its last slope cannot be reused.


class ExplicitWorkspace(NamedTuple):
    """The arrays of a run. Entry i of member m stands at i * members + m of each row."""

    # (4, padded length): the state, the previous state, a stage and an error estimate.
    states: np.ndarray
    slopes: np.ndarray  # (stages, padded length): the slopes of the last attempt.
    peaks: np.ndarray  # (fields, members): the largest norm that each field has had.
    norms: np.ndarray  # (3, fields): workspace for the norms of one member.
    stop_times: np.ndarray  # (members,): the time at which each could not go on, or NaN.
    length: int

    @property
    def state(self) -> np.ndarray:
        return self.states[_STATE, : self.length]

    @property
    def before(self) -> np.ndarray:
        return self.states[_BEFORE, : self.length]


def workspace_for(
    starts: np.ndarray, fields: int = 0, tableau: Tableau = THREE_EIGHTHS
) -> ExplicitWorkspace:
    """Return the workspace of a run from the states `starts` (members, r)."""
    members = len(starts)
    room = room_for(starts.size, members)
    states = aligned(np.zeros((4, room)))
    states[_STATE, : starts.size] = starts.T.ravel()
    return ExplicitWorkspace(
        states=states,
        slopes=aligned(np.zeros((len(tableau.nodes), room))),
        peaks=np.zeros((fields, members)),
        norms=np.zeros((3, fields)),
        stop_times=np.full(members, np.nan),
        length=starts.size,
    )


@compiled("contract", allocates=False)
def advance(
    modal: Any,
    mesh: Any,
    tableau: Tableau,
    control: StepControl,
    work: ExplicitWorkspace,
    clock: StepClock,
    stops: np.ndarray,
    history: np.ndarray,
    pause: float,
    budget: int,
) -> tuple[int, int, tuple[float, float, float, float]]:
    """Step the state in `work`, landing on the `stops` and storing it in `history` (stops, m, r).

    It returns early after `budget` attempts, after a step that reaches the time `pause`, and when
    no member can go on. It gives the number of stops reached, the attempts, and the clock.
    """
    _require_shapes(modal, mesh, tableau, control, work, stops, history)
    time, step, last_error, previous = clock
    stages = len(tableau.nodes)
    reached = attempts = 0
    proposed = step
    first_stage = -1
    while reached < len(stops):
        stop = stops[reached]
        if is_instant(time, stop, control.span):
            _record(work, history[reached])
            previous = previous if time == stop else np.nan  # The forcing may have switched.
            time = stop
            reached += 1
            continue
        if first_stage < 0:  # A new step begins, and not another attempt at the same one.
            if attempts >= budget or time >= pause:
                break
            first_stage = 0 if np.isnan(previous) else 1
            proposed = step
            _copy(work.slopes[stages - 1], work.slopes[0])

        proposed = min(proposed, control.longest)
        pieces = np.ceil((stop - time) / proposed * (1 - 1e-7))
        end = stop if pieces <= 1 else time + (stop - time) / pieces
        for s in range(first_stage, stages):
            _combine(work, tableau.weights[s], s, end - time, _STAGE)
            moment = end if tableau.nodes[s] == 1 else time + tableau.nodes[s] * (end - time)
            evaluate_slope(modal, mesh, moment, work.states[_STAGE], work.slopes[s])
        attempts += 1
        first_stage = 1

        if control.tolerance:
            error, worst = _error(work, tableau, control, time, end - time)
            if not error <= 1:
                proposed = step_after_failure(end - time, error, tableau.error_order)
                if error < np.inf and proposed >= shortest_step(control, time):
                    continue
                previous = np.nan
                first_stage = -1
                if control.hands_back or _retire(work, worst, time):
                    break
                continue
            step = step_after_success(proposed, end - time, error, last_error, tableau.error_order)
            last_error = max(error, 1e-4)

        is_bounded = _is_bounded(work.states[_STAGE], control.limit)
        if control.hands_back and not is_bounded:
            previous = np.nan
            break
        _copy(work.states[_STATE], work.states[_BEFORE])
        _copy(work.states[_STAGE], work.states[_STATE])
        previous = time if is_bounded else np.nan
        time = end
        first_stage = -1
        if not is_bounded and _retire_unbounded(work, control.limit, time):
            break
    # Numba would run Python to return a named tuple, and crash if a waiting signal raised there.
    return reached, attempts, (time, step, last_error, previous)


@helper
def _require_shapes(
    modal: Any,
    mesh: Any,
    tableau: Tableau,
    control: StepControl,
    work: ExplicitWorkspace,
    stops: np.ndarray,
    history: np.ndarray,
) -> None:
    """Refuse arrays that do not belong together, since the loops check no index."""
    rows, members, r = history.shape
    require_shape(modal, mesh, members, r)
    if rows < len(stops) or members != len(work.stop_times) or members * r != work.length:
        raise ValueError("The history does not fit the stops and the workspace.")
    fields = len(control.fields)
    if len(work.slopes) != len(tableau.nodes) or min(len(work.peaks), len(control.floors)) < fields:
        raise ValueError("The workspace does not fit the method and the fields.")


@helper
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(0, len(source), LANES):
        store(target, i, load(source, i, LANES))


@helper
def _combine(work: ExplicitWorkspace, weights: np.ndarray, count: int, h: float, row: int) -> None:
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
def _record(work: ExplicitWorkspace, rows: np.ndarray) -> None:
    members, r = rows.shape
    for member in range(members):
        if np.isnan(work.stop_times[member]):
            for i in range(r):
                rows[member, i] = work.states[_STATE, unsigned(i * members + member)]


@compiled(allocates=False)
def _retire(work: ExplicitWorkspace, member: int, time: float) -> bool:
    """Put a member that cannot go on to rest, and tell whether no member is left."""
    for i in range(member, work.states.shape[1], len(work.stop_times)):
        work.states[_STATE, i] = 0.0
    if np.isnan(work.stop_times[member]):
        work.stop_times[member] = time
    for stop_time in work.stop_times:  # noqa: SIM110 (Numba cannot compile a generator.)
        if np.isnan(stop_time):
            return False
    return True


@compiled(allocates=False)
def _retire_unbounded(work: ExplicitWorkspace, limit: float, time: float) -> bool:
    members = len(work.stop_times)
    for i in range(work.states.shape[1]):
        if not abs(work.states[_STATE, i]) < limit and _retire(work, i % members, time):
            return True
    return False


@compiled("contract", allocates=False)
def _error(
    work: ExplicitWorkspace, tableau: Tableau, control: StepControl, time: float, h: float
) -> tuple[float, int]:
    """Return the last attempt's largest error over its allowance, and the member that has it."""
    _combine(work, tableau.error_weights, len(tableau.nodes), h, _ESTIMATE)
    largest = 1e-8
    worst = 0
    for member in range(len(work.stop_times)):
        if np.isnan(work.stop_times[member]):
            _measure_fields(work, control.fields, member)
            error = _error_of_member(work, control, member, time, h)
            if error > largest:
                largest = error
                worst = member
    return largest, worst


@helper
def _measure_fields(work: ExplicitWorkspace, fields: np.ndarray, member: int) -> None:
    """Set the norms of each field before the step, after it, and in the error estimate."""
    members = len(work.stop_times)
    states = work.states
    for f in range(len(fields)):
        before = after = gap = 0.0
        start = fields[f, 0]
        stop = fields[f, 1]
        stride = fields[f, 2]
        for i in range(start * members + member, stop * members, stride * members):
            at = unsigned(i)
            before += states[_STATE, at] ** 2
            after += states[_STAGE, at] ** 2
            gap += states[_ESTIMATE, at] ** 2
        work.norms[0, f] = np.sqrt(before)
        work.norms[1, f] = np.sqrt(after)
        work.norms[2, f] = np.sqrt(gap)
        work.peaks[f, member] = max(work.peaks[f, member], work.norms[0, f])


@helper
def _error_of_member(
    work: ExplicitWorkspace, control: StepControl, member: int, time: float, h: float
) -> float:
    """Return the relative error of the worst field. Infinity leaves the step to the caller."""
    before = work.norms[0]
    after = work.norms[1]
    gaps = work.norms[2]
    whole = largest_size = 0.0
    for f in range(len(gaps)):
        if not after[f] + gaps[f] < control.limit:
            return FAILED
        whole += after[f] ** 2
        largest_size = max(largest_size, _size(control.fields, before, after, f))
    error = error_above_round_off = 0.0
    for f in range(len(gaps)):
        is_new = starts_from_zero(control, before[f], after[f], h)
        size = largest_size if is_new else _size(control.fields, before, after, f)
        least = least_error(control, control.floors[f], work.peaks[f, member])
        own = gaps[f] / allowed_error(control, size, least, after[f] - before[f], time, h)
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
    return component_size(np.sqrt(squares), max(before[f], after[f]))
