"""Collect the snapshots of a full run, and the velocities that their FTLE fields need.

The FTLE of a snapshot needs the velocity at many times in a *window* that starts or ends at the
snapshot. The recorder takes those from the dense output of the time scheme.
"""

from collections.abc import Callable

import numpy as np

from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.fem.arrays import local_size
from fem_lagrom.fem.fields.series import FieldSeries, allocate
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.transport.diagnostics import Diagnostic
from fem_lagrom.transport.finite_element.diagnostics import Windows
from fem_lagrom.transport.finite_element.flows import velocity_of


class _OpenWindow:
    def __init__(self, times: np.ndarray, size: int) -> None:
        self.times = np.sort(times)
        self.values = np.empty((len(times), size))
        self.filled = 0


class Recorder:
    """Takes what it needs from each step. It holds velocities only for the unfinished windows.

    The first `finished` rows of the `series` are complete. Snapshot k needs the flow from the time
    `opening[k]` on, and the last snapshot needs it until `end`.
    """

    def __init__(
        self, equation: Equation, times: np.ndarray, diagnostic: Diagnostic | None
    ) -> None:
        require_within_limit("snapshots", len(times), "Ask for fewer times.")
        self._equation = equation
        self.times = times
        horizon = diagnostic.horizon if diagnostic else 0.0
        self.opening = times + min(horizon, 0)
        self.end = times[-1] + max(horizon, 0)
        states = allocate(len(times), equation.space)
        self.series = {"state": FieldSeries(equation.space, states, "state")}
        self.finished = 0
        self._open: dict[int, _OpenWindow] = {}
        self._windows: Windows | None = None
        if diagnostic:
            self._velocity, tracker = velocity_of(discretise(equation))
            self._windows = Windows(diagnostic, tracker)
            space = self._windows.space
            size = local_size(self._windows.space)
            self.series["ftle"] = FieldSeries(space, allocate(len(times), space), "ftle")
            self.escapes = FieldSeries(space, np.zeros((1, size)), "escaped")

    def next_needed(self, time: float) -> float:
        """Return the first time after `time` at which a window needs the flow."""
        if self._windows is None:
            return np.inf
        unopened = self.opening[self.opening.searchsorted(time, "right") :][:1]
        frames = [w.times[w.filled] for w in self._open.values() if w.filled < len(w.times)]
        return float(min([*unopened, *frames], default=np.inf))

    def record(
        self, time: float, state: np.ndarray, state_at: Callable[[float], np.ndarray]
    ) -> None:
        """Store the snapshots and the velocities that lie in the step which ended at `time`."""
        reached = int(np.searchsorted(self.times, time, side="right"))
        if reached > self.finished and self.times[reached - 1] == time:
            self.series["state"].values[reached - 1] = state
        if self._windows is None:
            self.finished = max(self.finished, reached)
            return
        for k in range(self.finished, np.searchsorted(self.opening, time, side="right")):
            if k not in self._open:
                frame_times = self._windows.frame_times(self.times[k])
                self._open[k] = _OpenWindow(frame_times, self._velocity.size)
            window = self._open[k]
            while window.filled < len(window.times) and window.times[window.filled] <= time:
                when = window.times[window.filled]
                frame_state = state if when == time else state_at(when)
                window.values[window.filled] = self._velocity(frame_state, when)
                window.filled += 1
            if window.filled == len(window.times):
                self._finish(self._windows, self._open.pop(k).values)

    def _finish(self, windows: Windows, velocities: np.ndarray) -> None:
        in_order = velocities[::-1] if windows.diagnostic.horizon < 0 else velocities
        values, flags = windows.evaluate(windows.tracker.pack(in_order))
        self.series["ftle"].values[self.finished] = values
        self.escapes.values[0] += flags
        self.finished += 1

    def snapshots(self, seconds: float) -> Snapshots:
        ftle = self.series.get("ftle")
        snapshots = Snapshots(self.series["state"], self.times, ftle=ftle, equation=self._equation)
        snapshots.seconds = seconds
        if self._windows:
            snapshots.escaped = self.escapes[0]
            snapshots.escaped /= len(self.times)
        return snapshots
