"""Collects snapshots, and the velocity frames of their windows, as the stepper passes them."""

from collections.abc import Callable

import numpy as np

from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.arrays import local_size
from fem_lagrom.fem.series import FieldSeries
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.transport.diagnostics import Diagnostic
from fem_lagrom.transport.flows import velocity_of


class _Window:
    def __init__(self, times: np.ndarray, size: int) -> None:
        self.times = np.sort(times)
        self.values = np.empty((len(times), size))
        self.filled = 0


class Recorder:
    """Holds the frames of the open windows only, so memory does not grow with the steps."""

    def __init__(
        self, equation: Equation, times: np.ndarray, diagnostic: Diagnostic | None
    ) -> None:
        self._equation, self.times, self._diagnostic = equation, times, diagnostic
        horizon = diagnostic.horizon if diagnostic else 0.0
        self.opening, self.end = times + min(horizon, 0), times[-1] + max(horizon, 0)
        states = np.zeros((len(times), local_size(equation.space)))
        self.series = {"state": FieldSeries(equation.space, states, "state")}
        self._windows: dict[int, _Window] = {}
        self.finished = 0
        if diagnostic:
            self._velocity, self._tracker = velocity_of(equation)
            self._seeds = diagnostic._seeds(self._tracker)
            values = np.zeros((len(times), len(self._seeds.points)))
            self.series["ftle"] = FieldSeries(self._seeds.space, values, "ftle")
            self.escapes = FieldSeries(self._seeds.space, np.zeros((1, values.shape[1])), "escaped")

    def record(
        self, time: float, state: np.ndarray, state_at: Callable[[float], np.ndarray]
    ) -> None:
        """Take what falls in the step that ended at `time`."""
        reached = int(np.searchsorted(self.times, time, side="right"))
        if reached > self.finished and self.times[reached - 1] == time:
            self.series["state"]._values[reached - 1] = state
        if self._diagnostic is None:
            self.finished = max(self.finished, reached)
            return
        for k in range(self.finished, np.searchsorted(self.opening, time, side="right")):
            if k not in self._windows:
                frame_times = self._diagnostic._frame_times(self.times[k])
                self._windows[k] = _Window(frame_times, self._velocity.size)
            window = self._windows[k]
            while window.filled < len(window.times) and window.times[window.filled] <= time:
                when = window.times[window.filled]
                frame_state = state if when == time else state_at(when)
                window.values[window.filled] = self._velocity(frame_state, when)
                window.filled += 1
            if window.filled == len(window.times):
                self._finish(self._diagnostic, self._windows.pop(k).values)

    def _finish(self, diagnostic: Diagnostic, values: np.ndarray) -> None:
        frames = self._tracker.pack(values[::-1] if diagnostic.horizon < 0 else values)
        particles = self._seeds.release()
        field = diagnostic._evaluate(self._tracker, frames, particles)
        self.series["ftle"]._values[self.finished] = field
        self.escapes._values[0] += self._seeds.flags(particles)
        self.finished += 1

    def snapshots(self, seconds: float) -> Snapshots:
        escaped = None
        if self._diagnostic:
            escaped = self.escapes[0]
            escaped /= len(self.times)
        return Snapshots._of(
            self.series["state"],
            self.times,
            self.series.get("ftle"),
            self._equation,
            escaped,
            seconds,
        )
