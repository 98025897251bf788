"""The one way in which models are integrated: any number of runs, each by the method that suits it.

A run's method depends on that run alone, so a member of an ensemble equals its own single run.
Explicit runs that agree in their model, step and times go LANES at a time, side by side in each
vector instruction. If their steps adapt they share them, and so agree only to their tolerance.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.jit.vectors import LANES
from fem_lagrom.core.precision import may_round
from fem_lagrom.models.interface import ModelSystem
from fem_lagrom.models.modal.automatic_step import AutomaticStep
from fem_lagrom.models.noise import Noise
from fem_lagrom.models.stepping.dynamics import Dynamics
from fem_lagrom.models.stepping.integrators import (
    ADAPTIVE_RK4,
    BLOW_UP_FACTOR,
    RADAU,
    RK4,
    Method,
    Plan,
    RunResult,
    explicit_runs,
    implicit_run,
)
from fem_lagrom.models.stepping.step_control import FADED, LEAST_STEPS, StepControl

_FEWEST_ON_A_MESH = 5  # On a coarse mesh, fewer members run faster one by one.
_RADAU_STEPS = 100  # A stiff run needs about this many factorisations.
_RADAU_SHARE = 0.1  # Of a coarse model's tolerance, since Radau's norm averages the fields.
# They apply to Radau's third-order estimate for modes. The true error is far less.
_RADAU_TOLERANCES = (1e-6, 1e-4)
_TRIAL_STEPS = 20


class RoundingTrial(NamedTuple):
    """A short run from a `state` at a `time`, which shows whether single precision does harm."""

    state: np.ndarray
    time: float
    accepted_error: float  # The relative error that is already accepted in each step.


@dataclass(frozen=True, eq=False)
class Runnable:
    """A model at given parameter values, as the driver sees it."""

    system: ModelSystem
    parameters: dict[str, float]
    dynamics: Dynamics
    step: float
    automatic: AutomaticStep | None  # It is there if a modal model chose its own step.
    tolerance: float | None  # It is there if a coarse model adapts its steps.
    stated_error: float  # The error on unseen runs, or 0. Steps need not be much more accurate.
    trial: RoundingTrial | None  # With None, the tensors stay in double precision.
    is_smooth: bool = False  # Whether a coarse model's runs must be smooth in the parameters.

    def checked_state(self, initial: ArrayLike) -> np.ndarray:
        state = np.asarray(initial, dtype=float)
        r = self.system.rank
        if state.shape != (r,) or not np.isfinite(state).all():
            raise InputError(
                f"The initial state must be {r} finite coefficients (its shape is {state.shape}). "
                f"Project it onto the first {r} modes."
            )
        return state

    def is_unfamiliar(self, state: np.ndarray) -> bool:
        """Tell whether the model chose its own step, and for states that are unlike this one."""
        automatic = self.automatic
        system = self.system
        return automatic is not None and automatic.is_unfamiliar(
            state, system.scale, ~system.algebraic
        )

    @cached_property
    def explicit_dynamics(self) -> Dynamics:
        """The dynamics for explicit steps, whose large tensors may be in single precision."""
        rounded = self.trial and np.isfinite(self.step) and self.dynamics.in_single_precision
        if not (rounded and self.trial):
            return self.dynamics
        verdicts = self.dynamics.harmless_roundings
        key = self.step, self.trial.state.tobytes(), self.trial.time, self.trial.accepted_error
        if key not in verdicts:
            verdicts[key] = _is_harmless(rounded, self.dynamics, self.step, self.trial)
        return rounded if verdicts[key] else self.dynamics


class RunRequest(NamedTuple):
    """One run, from the coefficients `state` (r,) at times[0]."""

    runnable: Runnable
    state: np.ndarray
    times: np.ndarray  # Runs can go side by side only if they share this very array.
    noise: Noise | None = None
    origin: np.ndarray | None = None  # The first state of the run that this one continues.

    @property
    def is_noisy(self) -> bool:
        return self.noise is not None and not self.noise.is_silent


def integrate(requests: Sequence[RunRequest], budget: float = np.inf) -> list[RunResult]:
    """Return the result of each request. A run ends early once it has spent its `budget`."""
    alike = defaultdict(list)
    for k, request in enumerate(requests):
        alike[*choose_method(request), request.runnable, id(request.times)].append(k)
    results: dict[int, RunResult] = {}
    for (method, step, *_), numbers in alike.items():
        found = _runs_by(method, step, [requests[k] for k in numbers], budget)
        results.update(zip(numbers, found, strict=True))
    return [results[k] for k in range(len(requests))]


def choose_method(request: RunRequest) -> tuple[Method, float]:
    """Return the method for a run, and its fixed or first step. Noise needs explicit steps."""
    runnable = request.runnable
    step = float(runnable.step)
    if runnable.tolerance:
        is_implicit = not request.is_noisy and _is_cheaper_implicitly(runnable, request.times)
        return RADAU if is_implicit else ADAPTIVE_RK4, step
    if runnable.automatic is None:
        return RK4, step

    origin = request.state if request.origin is None else request.origin
    system = runnable.system
    is_hard = runnable.automatic.is_stiff or needs_adaptive_steps(system)
    if not request.is_noisy and (is_hard or runnable.is_unfamiliar(origin)):
        return RADAU, step
    if request.is_noisy and runnable.is_unfamiliar(origin):
        step = runnable.automatic.step_for(
            runnable.dynamics, system.scale, request.times[0], origin
        )
    return RK4, step


def needs_adaptive_steps(system: ModelSystem) -> bool:
    """Tell whether the rates at the training states cannot show which step is safe."""
    return system.is_unsteady or bool(system.rules)


def common_times(runnable: Runnable, rows: np.ndarray) -> np.ndarray | None:
    """Return the first of the `rows` of times, if it can stand for all of them."""
    leads = rows - rows[:, :1]
    is_alike = not runnable.system.is_unsteady and np.allclose(leads, leads[0], rtol=1e-9, atol=0)
    return rows[0] if is_alike else None


def _is_cheaper_implicitly(runnable: Runnable, times: np.ndarray) -> bool:
    """Tell whether a coarse model is stiff, and so stiff that dense factors pay."""
    dynamics = runnable.dynamics
    if dynamics.mesh is None or not dynamics.mesh.is_stiff:
        return False
    explicit_work = (times[-1] - times[0]) / runnable.step * 2 * dynamics.work
    implicit_work = _RADAU_STEPS * dynamics.rank * (5 * dynamics.rank**2 + dynamics.work)
    return bool(implicit_work < explicit_work)


def _runs_by(
    method: Method, step: float, requests: list[RunRequest], budget: float
) -> Iterator[RunResult]:
    """Integrate requests that have one model and one array of times."""
    fewest = _FEWEST_ON_A_MESH if requests[0].runnable.dynamics.mesh else 2
    for first in range(0, len(requests), LANES):
        group = requests[first : first + LANES]
        if method is not RADAU and len(group) >= fewest:
            lanes = [group[k % len(group)] for k in range(LANES)]  # Repeats fill the last group.
            results = _run_together(method, step, lanes, budget)[: len(group)]
            # One member that stalls holds back all the others.
            if all(result.stall_time is None for result in results):
                yield from results
                continue
        for request in group:
            yield from _run_together(method, step, [request], budget)


def _run_together(
    method: Method, step: float, group: list[RunRequest], budget: float
) -> list[RunResult]:
    """Integrate one request, or LANES explicit ones."""
    runnable, _, times, *_ = group[0]
    starts = np.array([request.state for request in group])
    noises = [request.noise for request in group if request.noise]
    dynamics = runnable.dynamics if method is RADAU else runnable.explicit_dynamics
    span = float(times[-1] - times[0])
    if dynamics.mesh:
        control = _control_on_a_mesh(method, group, span)
    else:
        control = control_of_modes(method, runnable, starts, span)
    breakpoints = times[:0]
    if dynamics.mesh or runnable.automatic:  # A step that the user gave to modes is kept as it is.
        breakpoints = runnable.system.breakpoints(runnable.parameters, times[0], times[-1])
    is_damped = method is ADAPTIVE_RK4 and runnable.is_smooth
    plan = Plan(method, dynamics, control, step, times, breakpoints, budget, is_damped)
    if method is RADAU:
        results = [implicit_run(plan, starts[0])]
    else:
        results = explicit_runs(plan, starts, noises)
    starting = [request.origin is None or times[0] == 0 for request in group]
    return [_with_multipliers(each, plan, new) for each, new in zip(results, starting, strict=True)]


def _with_multipliers(result: RunResult, plan: Plan, is_start: bool) -> RunResult:
    """Fill in a run's multipliers. The run has stalled at a time where they cannot be found."""
    a = result.coefficients
    plan.dynamics.fill_multipliers(plan.times, a, plan.breakpoints, plan.step, is_start)
    if not len(plan.dynamics.algebra.entries):
        return result
    is_nan = np.isnan(a)
    unsolved = np.flatnonzero(is_nan.any(axis=1) & ~is_nan.all(axis=1))
    if not len(unsolved):
        return result
    a[unsolved[0] :] = np.nan
    return result._replace(blow_up_time=None, stall_time=float(plan.times[unsolved[0]]))


def control_of_modes(
    method: Method, runnable: Runnable, starts: np.ndarray, span: float
) -> StepControl:
    """Return the settings for a modal model, whose errors are judged by its training states."""
    scale = runnable.system.scale
    limit = BLOW_UP_FACTOR * (float(max(scale, np.abs(starts).max())) or 1.0)
    if method is RK4:
        return StepControl(span, limit)
    assert runnable.automatic is not None
    return StepControl(
        span,
        limit,
        tolerance=float(np.clip(3e-3 * runnable.stated_error, *_RADAU_TOLERANCES)),
        longest=float(4 * runnable.automatic.longest if runnable.system.is_unsteady else np.inf),
        sizes=0.03 * runnable.automatic.mode_sizes(scale),
    )


def _control_on_a_mesh(method: Method, group: list[RunRequest], span: float) -> StepControl:
    """Return the settings for a coarse model, which controls its steps as the full model does."""
    runnable = group[0].runnable
    if method is RK4:
        return StepControl(span)
    assert runnable.tolerance and runnable.dynamics.mesh
    memories = [each.noise.memory for each in group if each.noise and each.is_noisy]
    longest = span / LEAST_STEPS if runnable.system.is_unsteady and span else np.inf
    control = StepControl(span, longest=float(min([longest, *memories])))
    if method is RADAU:
        tolerance = _RADAU_SHARE * runnable.tolerance
        return control._replace(tolerance=tolerance, sizes=_sizes_on_a_mesh(group[0]))
    fields = runnable.dynamics.mesh.fields
    return control._replace(
        tolerance=runnable.tolerance,
        fields=fields,
        floors=np.zeros(len(fields)),
        faded=FADED * runnable.tolerance,
    )


def _sizes_on_a_mesh(request: RunRequest) -> np.ndarray:
    """Return for each of the r entries the size below which its error is not relative."""
    runnable, state, times, *_ = request
    assert runnable.dynamics.mesh is not None
    (slope,) = runnable.dynamics.slopes(times[0], state[None])
    reach = np.abs(state) + runnable.step * np.abs(slope)
    sizes = np.full(len(state), reach.max())
    for first, stop, stride, _ in runnable.dynamics.mesh.fields:
        sizes[first:stop:stride] = np.sqrt(np.mean(reach[first:stop:stride] ** 2))
    return np.where(sizes > 0, sizes, FADED * (reach.max() or 1.0))


def _is_harmless(rounded: Dynamics, exact: Dynamics, step: float, trial: RoundingTrial) -> bool:
    """Tell whether rounding adds only a small share to RK4's error, or to the accepted one."""
    times = trial.time + np.array([0, _TRIAL_STEPS * step])
    control = StepControl(float(np.ptp(times)), np.inf)

    def final_state(dynamics: Dynamics, h: float) -> np.ndarray:
        plan = Plan(RK4, dynamics, control, h, times, times[:0])
        return explicit_runs(plan, trial.state[None], [])[0].coefficients[-1]

    reference = final_state(exact, step)
    step_error = np.linalg.norm(final_state(exact, step / 2) - reference)
    accepted_error = _TRIAL_STEPS * trial.accepted_error * np.linalg.norm(reference)
    return may_round(
        reference, final_state(rounded, step), max(step_error, accepted_error), order=2
    )
