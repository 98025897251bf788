"""Runs of the two compiled loops: explicit Runge-Kutta steps, and implicit Radau IIA.

The functions here call a loop for a few hundredths of a second at a time. Between those calls,
Python handles a signal such as Ctrl-C, and sees whether the run will ever end. `driver.py` chooses
the method and its settings.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.models.noise import Noise, forcing_of
from fem_lagrom.models.stepping import radau, runge_kutta
from fem_lagrom.models.stepping.dynamics import Dynamics
from fem_lagrom.models.stepping.step_control import StepControl
from fem_lagrom.models.stepping.tableaux import CLASSICAL, RADAU_IIA, THREE_EIGHTHS, Tableau

BLOW_UP_FACTOR = 1e6
"""A run has blown up once it is this many times as large as its start and its training states."""

_WORK_PER_CALL = 1e8  # It is counted in multiplications, as in `Dynamics.work`.
_WORK_PER_CHECK = 3e9  # The pace of adaptive steps is judged over about a second.
_ATTEMPTS_PER_CHECK = 2000
_CRAWL = 1e-3  # Steps of this fraction of the model's own may have stalled.
_PATIENCE = 100  # They have, if the rest of the run would take this many checks,
_HOPELESS_STEPS = 1e7  # and this many steps.
_SURGE = 10.0  # A run whose steps vanish has blown up if it has just grown by this factor.
# RK4 is stable up to a step of 2.8 over the fastest rate. At that limit the fastest mode hovers at
# the size of the tolerance, with an amplitude that is erratic in the parameters. Here it dies out.
_DAMPED_STEP = 2.0
_ATTEMPTS_PER_RATE = 200  # After these, the fastest rate is measured again.


@dataclass(frozen=True, eq=False)
class Method:
    """A way to integrate. Its `name` is what a `Trajectory` reports."""

    name: str
    tableau: Tableau


RK4 = Method("RK4", CLASSICAL)
ADAPTIVE_RK4 = Method("adaptive RK4", THREE_EIGHTHS)
RADAU = Method("Radau IIA", RADAU_IIA)


class Plan(NamedTuple):
    """Everything about a run but its states and their noise."""

    method: Method
    dynamics: Dynamics
    control: StepControl
    step: float  # The fixed step, or the first of the adaptive ones.
    times: np.ndarray
    breakpoints: np.ndarray  # The steps also land on these.
    budget: float = np.inf  # The run ends early once it has done this much work.
    is_damped: bool = False  # Whether adaptive explicit steps keep clear of their stability limit.


class RunResult(NamedTuple):
    """The result of one run. Coefficients that were not reached are NaN."""

    coefficients: np.ndarray  # (times, r)
    method: Method
    work: float  # The approximate number of multiplications.
    blow_up_time: float | None = None
    stall_time: float | None = None

    @property
    def has_failed(self) -> bool:
        return self.blow_up_time is not None or self.stall_time is not None


class _Pace:
    """Watches adaptive steps, whose number is not known beforehand."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._begin_at(float(plan.times[0]))

    def _begin_at(self, time: float) -> None:
        self._since = time
        self._attempts = self._stops = 0
        self._work = 0.0

    def has_stalled(self, time: float, attempts: int, stops: int, work: float) -> bool:
        """Count one more call of a loop, which ended at `time`. Refuse a run that is too long."""
        self._attempts += attempts
        self._stops += stops
        self._work += work
        if self._work < _WORK_PER_CHECK or self._attempts < _ATTEMPTS_PER_CHECK:
            return False
        progress = max(time - self._since, 1e-100)
        checks_left = (self._plan.times[-1] - time) / progress
        is_crawling = progress < _CRAWL * self._plan.step * self._attempts
        is_held_by_stops = self._attempts < 10 * self._stops
        steps_left = checks_left * self._attempts
        is_hopeless = checks_left > _PATIENCE and steps_left > _HOPELESS_STEPS
        if is_crawling and is_hopeless and not is_held_by_stops:
            return True
        _require_few_steps(self._plan, steps_left)
        self._begin_at(time)
        return False


def _require_few_steps(plan: Plan, steps: float) -> None:
    if plan.budget == np.inf:
        require_within_limit("steps", steps, "End the run sooner.")


def _stops_of(plan: Plan) -> np.ndarray:
    return np.union1d(plan.times, plan.breakpoints) if len(plan.breakpoints) else plan.times


def _rows_at_times(plan: Plan, stops: np.ndarray, history: np.ndarray) -> np.ndarray:
    return history[np.searchsorted(stops, plan.times)] if len(plan.breakpoints) else history


def _ended_early(result: RunResult, time: float, last_norm: float, scale: float) -> RunResult:
    """Mark a run whose adaptive steps ended at `time` as blown up if it had grown, or stalled."""
    norms = np.fmax(np.linalg.norm(result.coefficients, axis=1), scale)
    if last_norm <= min(_SURGE * norms.max(), BLOW_UP_FACTOR * norms[0]):
        return result._replace(stall_time=time)
    return result._replace(blow_up_time=time)


def explicit_runs(plan: Plan, starts: np.ndarray, noises: list[Noise]) -> list[RunResult]:
    """Integrate from `starts` (1 or LANES, r), which all take the same steps.

    `noises` has one for each start, or is empty.
    """
    method, dynamics, control, step, times, _, budget, is_damped = plan
    longest = control.longest if control.tolerance else step
    _require_few_steps(plan, control.span / longest)
    stops = _stops_of(plan)
    history = np.full((len(stops), *starts.shape), np.nan)
    history[0] = dynamics.on_boundary(np.full(len(starts), times[0]), starts)
    modal, mesh = dynamics.kernels(len(starts))
    workspace = runge_kutta.workspace_for(history[0], len(control.fields), method.tableau)
    clock = runge_kutta.StepClock(float(times[0]), step)
    step_work = (len(method.tableau.nodes) - 1) * dynamics.work * len(starts) ** 0.5
    pace = _Pace(plan)
    done = 1
    work = 0.0
    pause = np.inf
    while done < len(stops) and work < budget and np.isnan(workspace.stop_times).any():
        attempts = max(int(min(_WORK_PER_CALL, budget - work) / step_work), 1)
        if is_damped:
            attempts = min(attempts, _ATTEMPTS_PER_RATE)
            first_member = workspace.state[:: len(starts)]
            rate = dynamics.fastest_rate(clock.time, first_member) if work else 1 / step
            control = control._replace(longest=min(longest, _DAMPED_STEP / max(rate, 1e-300)))
        if modal and noises:  # The noise is drawn only as far as this call can go.
            pause = clock.time + attempts * longest
            forcing = forcing_of(noises, clock.time, min(pause + longest, times[-1]))
            modal = modal._replace(forcing=forcing)
        reached, attempts, moment = runge_kutta.advance(
            modal, mesh, method.tableau, control, workspace, clock, stops[done:], history[done:],
            pause, attempts,
        )  # fmt: skip
        clock = runge_kutta.StepClock(*moment)
        done += reached
        work += attempts * step_work
        if control.tolerance and pace.has_stalled(
            clock.time, attempts, reached, attempts * step_work
        ):
            workspace.stop_times[np.isnan(workspace.stop_times)] = clock.time

    history = _rows_at_times(plan, stops, history)
    results = []
    for member, time in enumerate(workspace.stop_times.tolist()):
        result = RunResult(history[:, member], method, work)
        if np.isnan(time):
            results.append(result)
        elif control.tolerance:
            peak = workspace.peaks[:, member].max()
            results.append(_ended_early(result, time, peak, dynamics.scale))
        else:
            results.append(result._replace(blow_up_time=time))
    return results


def least_first_step(times: np.ndarray) -> float:
    """Return a step that is long enough to move any of the `times`."""
    return 1e-9 * max(abs(times[0]), abs(times[-1]))


def implicit_run(plan: Plan, start: np.ndarray) -> RunResult:
    """Integrate from `start` (r,) by adaptive Radau IIA steps."""
    method, dynamics, control, step, times, _, budget, _ = plan
    _require_few_steps(plan, control.span / control.longest)
    stops = _stops_of(plan)
    history = np.full((len(stops), len(start)), np.nan)
    (first,) = dynamics.on_boundary(times[:1], start[None])
    kernels = dynamics.kernels()
    workspace = radau.workspace_for(first, control)
    per_call = int(_WORK_PER_CALL / dynamics.work) + 1
    pace = _Pace(plan)
    time = float(times[0])
    step = float(max(step, least_first_step(times)))
    done = 0
    work = 0.0
    while done < len(stops) and work < budget and step > 0:
        reached, time, step, attempts, evaluations = radau.advance(
            *kernels, workspace, time, step, stops[done:], history[done:], per_call
        )
        done += reached
        work += evaluations * dynamics.work
        if pace.has_stalled(time, attempts, reached, evaluations * dynamics.work):
            step = 0.0

    coefficients = dynamics.on_boundary(times, _rows_at_times(plan, stops, history))
    coefficients[0] = first
    result = RunResult(coefficients, method, work)
    if step > 0:
        return result
    if not np.abs(workspace.state).max() < control.limit:
        return result._replace(blow_up_time=time)
    return _ended_early(result, time, float(np.linalg.norm(workspace.state)), dynamics.scale)
