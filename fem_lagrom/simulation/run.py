"""One run of the full model: its set-up, and the main loop that fills a `Recorder`."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter, thread_time
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.parallel.ranks import deferred_interrupts, together
from fem_lagrom.core.precision import allows_single
from fem_lagrom.core.times import Progress, no_progress, shifts_clear_of_jumps
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.arrays import part_slices
from fem_lagrom.models.stepping.step_control import StepControl
from fem_lagrom.simulation.compiled import CompiledStepper, checked_program
from fem_lagrom.simulation.exponential import exponential_solution, may_be_exponential
from fem_lagrom.simulation.recorder import Recorder
from fem_lagrom.simulation.restart import Journal
from fem_lagrom.simulation.schemes.choice import (
    SchemeBuilder,
    default_scheme,
    earlier_default_scheme,
    rival_scheme,
)
from fem_lagrom.simulation.schemes.explicit import ExplicitRungeKutta
from fem_lagrom.simulation.schemes.scheme import Scheme
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.simulation.stalls import StallGuard
from fem_lagrom.simulation.stepper import NEGLIGIBLE, Position, Stepper
from fem_lagrom.simulation.tolerances import adaptive_control, forcing_breakpoints

_BLOCK = 16  # So many states of a closed form are worked out at once.


@dataclass(frozen=True)
class Simulator:
    """An equation's operators and the settings of its `FullOrderModel`, as they are at one call."""

    discrete: Discretisation
    builder: SchemeBuilder
    chosen_scheme: str | None
    stiff: bool
    tolerance: float
    absolute_tolerance: float | None
    step: float | None
    precision: str

    @property
    def _is_free(self) -> bool:
        """Whether the user has chosen neither the scheme, nor its step, nor a solver."""
        return not (self.chosen_scheme or self.step or self.builder.has_own_solvers)

    @property
    def scheme_name(self) -> str:
        return self.chosen_scheme or default_scheme(self.discrete, self.stiff, self._is_free)

    def scheme(self, name: str | None = None) -> Scheme:
        return self.builder.scheme(self.discrete, name or self.scheme_name, not self.step)

    def record(
        self,
        recorder: Recorder,
        initial: np.ndarray,
        start: float,
        progress: Progress = no_progress,
        journal: Journal | None = None,
        is_checked: bool = False,
    ) -> Snapshots:
        """Run until the recorder is full, resuming from the `journal` if there is one.

        The operators are first compared with Firedrake's, unless an earlier run `is_checked`.
        """
        self._require_possible(recorder, start)
        if not is_checked:
            self.discrete.check(initial, start, recorder.end)
        name = self.scheme_name
        if journal and not self.chosen_scheme and journal.is_from_earlier_release():
            name = earlier_default_scheme(self.discrete, name)
        span = (recorder.end - start) or 1.0
        state = self.scheme(name).consistent(initial, start, NEGLIGIBLE * span)
        restored = journal and journal.restore(recorder)
        if not restored and (snapshots := self._without_steps(name, recorder, state, start)):
            progress(1.0)
            return snapshots
        guard = self._guard(name, state, start, recorder.end, is_checked)
        if restored:
            position, seconds = restored
        else:
            position = Position(start, state, self.step or guard.stepper.first_step(state, start))
            seconds = 0.0
            recorder.record(start, state, lambda _: state)
        seconds = _step_until_full(guard, position, seconds, recorder, journal, start, progress)
        self._correct_pressures(name, recorder, start, NEGLIGIBLE * span)
        return recorder.snapshots(seconds)

    def _correct_pressures(self, name: str, recorder: Recorder, start: float, h: float) -> None:
        """Give each snapshot the pressure of its own velocity.

        The steps leave such a multiplier at a lower order, and no tolerance bounds its error. An
        Euler step of the negligible length h finds it, with the Dirichlet data's earlier rate.
        """
        discrete = self.discrete
        if not discrete.multiplier_parts or not discrete.has_steady_linear_constraints:
            return
        is_pressure = ~discrete.evolving
        determined = discrete.derived(Discretisation.determined_multipliers)
        if len(determined) == len(discrete.multiplier_parts):
            return
        for part in determined:
            is_pressure[part_slices(discrete.space)[part]] = False
        states = recorder.series["state"].values
        boundary = discrete.boundary
        solver = self.scheme(name).euler_solver(h, states[-1], recorder.times[-1])
        for state, time in zip(states, recorder.times, strict=True):
            if time > start:
                change = _boundary_step(discrete, time, h) if boundary.is_unsteady else None
                load = h * discrete.load(state, time).array * discrete.evolving
                state += solver.solve(load, change) * is_pressure

    def _without_steps(
        self, name: str, recorder: Recorder, state: np.ndarray, start: float
    ) -> Snapshots | None:
        """Return the run of a linear diffusion problem from its closed form, or else None."""
        times = recorder.times - start
        is_plain = self._is_free and name == "implicit" and "ftle" not in recorder.series
        if not (is_plain and times[-1] > 0 and may_be_exponential(self.discrete)):
            return None
        clock = _clock(self.discrete.comm)
        began = clock()
        scheme = self.scheme(name)
        tolerances = self.tolerance, self.absolute_tolerance
        control = adaptive_control(scheme, *tolerances, state, start, times[-1], times[:0])
        solution = exponential_solution(scheme, control, state, start, times[times > 0])
        if solution is None:
            return None
        for first in range(0, len(times), _BLOCK):
            rows = slice(first, first + _BLOCK)
            recorder.series["state"].values[rows] = solution.at(times[rows])
        return recorder.snapshots(clock() - began)

    def _require_possible(self, recorder: Recorder, start: float) -> None:
        if recorder.opening[0] < start:
            raise InputError(
                f"The first snapshot needs the flow from t = {recorder.opening[0]:g}, before the "
                f"run starts at t = {start:g}. Take later snapshots or a shorter backward horizon."
            )
        if self.step:
            fix = f"Lengthen the fixed step ({self.step:g}), or leave it adaptive."
            require_within_limit("steps", (recorder.end - start) / self.step, fix)

    def _guard(
        self, name: str, state: np.ndarray, start: float, end: float, is_checked: bool
    ) -> StallGuard:
        """Return the stepper for the scheme of this `name`, with a guard against stalls."""
        discrete = self.discrete
        span = float(end - start) or 1.0
        stops = np.empty(0) if self.step else forcing_breakpoints(discrete, state, start, end)

        def stepper_of(name: str) -> Stepper:
            scheme = self.scheme(name)
            control = StepControl(span)
            if not self.step:
                tolerances = self.tolerance, self.absolute_tolerance
                control = adaptive_control(scheme, *tolerances, state, start, span, stops)
            if isinstance(scheme, ExplicitRungeKutta) and not self.builder.has_own_solvers:
                error = control.tolerance if allows_single(self.precision) else 0.0
                if program := checked_program(scheme, error, state, start, end, is_checked):
                    return CompiledStepper(program, scheme, control, stops)
            return Stepper(scheme, control, stops)

        def make_rival() -> Stepper | None:
            has_rival = discrete.has_steady_linear_constraints
            return stepper_of(rival_scheme(discrete, name)) if has_rival else None

        stepper = stepper_of(name)
        return StallGuard(stepper, make_rival if self._is_free else None, end, discrete.may_jump)


def _boundary_step(discrete: Discretisation, time: float, h: float) -> np.ndarray:
    """Return h times the Dirichlet data's rate just before the `time`, or after it at a jump."""
    boundary = discrete.boundary

    def data_at(times: np.ndarray) -> np.ndarray:
        return np.concatenate(discrete.comm.allgather(boundary(times[0])))[None]

    (shift,) = shifts_clear_of_jumps(data_at, np.array([time]), np.array([-h]))
    return (boundary(time + shift).copy() - boundary(time)) * np.sign(shift)


def _clock(comm: Any) -> Callable[[], float]:
    return thread_time if comm.size == 1 else perf_counter  # CPU time does not grow under load.


def _step_until_full(
    guard: StallGuard,
    position: Position,
    seconds: float,
    recorder: Recorder,
    journal: Journal | None,
    start: float,
    progress: Progress,
) -> float:
    """Take all the steps. Return `seconds` plus the time spent stepping between the snapshots."""
    times = recorder.times
    span = (recorder.end - start) or 1.0
    targets = np.append(times, recorder.end)
    comm = recorder.series["state"].space.comm
    clock = _clock(comm)
    with deferred_interrupts(comm) as raise_if_interrupted:
        while recorder.finished < len(times):
            before = position.time
            began = clock()
            target = targets[targets.searchsorted(before, "right")]
            position = guard.advance(position, target, recorder.next_needed(before))
            if times[0] <= before < times[-1]:
                seconds += clock() - began
            recorder.record(position.time, position.state, guard.stepper.state_at)
            if journal:
                journal.note(position, seconds, recorder)
            with together(comm):
                raise_if_interrupted()
                progress((position.time - start) / span)
            if comm.size > 1:  # PETSc frees parallel objects only when all ranks ask it to.
                PETSc.garbage_cleanup(comm)
    return seconds
