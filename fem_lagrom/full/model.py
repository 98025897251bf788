"""The full-order finite element model."""

from collections.abc import Callable
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, count, finite, positive, require_memory, unknown
from fem_lagrom.core.times import Progress, increasing_times, no_progress
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.arrays import Function, local_size, values_of
from fem_lagrom.fem.noise import smooth_noise
from fem_lagrom.fem.series import require_space
from fem_lagrom.full.journal import Journal
from fem_lagrom.full.recorder import Recorder
from fem_lagrom.full.schemes import ExplicitRungeKutta, ImplicitExplicit, SolverParameters
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.full.stepper import Position, Stepper
from fem_lagrom.transport.diagnostics import Diagnostic

_SCHEMES = {"explicit": ExplicitRungeKutta, "imex": ImplicitExplicit}


class FullOrderModel:
    """Integrates an equation in time.

    `scheme` is "explicit" or "imex"; the default is "imex" for stiff or constrained equations.
    Each step's relative error is held to `tolerance`, unless a fixed `step` is given.
    `solver_parameters` go to PETSc for the solve in each stage. `perturbation` is the size of
    smooth noise, drawn from `seed`, that is added to the initial state to break symmetries.
    """

    def __init__(
        self,
        equation: Equation,
        *,
        scheme: str | None = None,
        tolerance: float = 1e-5,
        step: float | None = None,
        solver_parameters: SolverParameters = None,
        perturbation: float = 0.0,
        seed: int = 0,
    ) -> None:
        self.equation = equation
        self.scheme = scheme or ("imex" if equation.stiff or equation.multipliers else "explicit")
        if self.scheme not in _SCHEMES:
            raise unknown("scheme", scheme, _SCHEMES)
        if self.scheme == "explicit" and equation.multipliers:
            raise InputError("An equation with constraints needs scheme = 'imex'.")
        self.tolerance = positive("tolerance", tolerance)
        self.step = None if step is None else positive("step", step)
        self._perturbation = positive("perturbation", perturbation, or_zero=True)
        self._seed = count("seed", seed, least=0)
        self._scheme = _SCHEMES[self.scheme](equation._discrete, solver_parameters)

    def __repr__(self) -> str:
        control = f"tolerance={self.tolerance:g}" if self.step is None else f"step={self.step:g}"
        return f"FullOrderModel({self.equation!r}, scheme={self.scheme}, {control})"

    def run(
        self,
        times: ArrayLike,
        *,
        ftle: Diagnostic | None = None,
        initial: Function | None = None,
        start: float = 0.0,
        progress: Progress = no_progress,
    ) -> Snapshots:
        """Snapshots at `times`, from `initial` (default: the equation's) at the time `start`.

        With `ftle`, an FTLE or another scalar diagnostic, each snapshot also gets that field for
        the window that starts at its time.
        """
        return self._run(increasing_times(times), ftle, initial, finite("start", start), progress)

    def _run(
        self,
        times: np.ndarray,
        ftle: Diagnostic | None,
        initial: Function | None,
        start: float,
        progress: Progress,
        journal: Journal | None = None,
    ) -> Snapshots:
        space = self.equation.space
        size = 8.0 * len(times) * local_size(space)
        require_memory(size, "The snapshots", "Take fewer, or use more machines.")
        recorder = Recorder(self.equation, times, ftle)
        if recorder.opening[0] < start:
            raise InputError(
                f"The first snapshot needs the flow from t = {recorder.opening[0]:g}, before the "
                f"run starts at t = {start:g}. Take later snapshots or a shorter backward horizon."
            )
        restored = journal and journal.restore(recorder)
        if restored:
            position, seconds = restored
        else:
            step = self.step or 1e-6 * ((recorder.end - start) or 1.0)
            position, seconds = Position(start, self._initial(initial, start), step), 0.0
            recorder.record(start, position.state, lambda _: position.state)
        tolerance = self.tolerance if self.step is None else None
        stepper = Stepper(self._scheme, tolerance, self.equation._discrete.evolving, space.comm)
        targets = np.append(times, recorder.end)
        while recorder.finished < len(times):
            before, clock = position.time, perf_counter()
            position = stepper.step(position, targets[np.searchsorted(targets, before, "right")])
            if times[0] <= before < times[-1]:
                seconds += perf_counter() - clock
            recorder.record(position.time, position.state, self._dense(before, position.time))
            if journal:
                journal.note(position, seconds, recorder)
            progress((position.time - start) / (recorder.end - start))
        return recorder.snapshots(seconds)

    def _dense(self, before: float, after: float) -> Callable[[float], np.ndarray]:
        return lambda time: self._scheme.dense((time - before) / (after - before))

    def _initial(self, initial: Function | None, start: float) -> np.ndarray:
        discrete = self.equation._discrete
        if initial is None:
            state = discrete.initial_state()
        else:
            require_space(initial.function_space(), discrete.space, "initial state", "the equation")
            state = values_of(initial)
        if any(discrete.space.comm.allgather(not np.isfinite(state).all())):
            raise InputError("The initial state holds NaN or infinity. Check its expression.")
        if self._perturbation:
            noise = smooth_noise(discrete.space, np.random.default_rng(self._seed))
            state += self._perturbation * noise * discrete.evolving
        return self._scheme.consistent(state, start)
