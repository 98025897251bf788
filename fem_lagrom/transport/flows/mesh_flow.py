"""The one flow on a mesh. Runs, formulas, models and solvers' files differ only in its frames."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from fem_lagrom.core.times import require_inside
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.readers.user_coordinates import Coordinates
from fem_lagrom.transport.diagnostics import USUAL_STEPS
from fem_lagrom.transport.flows.file_flow import batch_times
from fem_lagrom.transport.flows.flow import Batch, Flow
from fem_lagrom.transport.flows.frames import Frames
from fem_lagrom.transport.flows.tracker import Tracker
from fem_lagrom.transport.seeds import Placement, Seeds
from fem_lagrom.transport.windows import Window, extent_of, whole_steps

_TURN_OF_A_STEP = 0.5  # A default step times the velocity's gradient is at most this.
_SAMPLED_WINDOWS = 8  # The default steps of a series suit this many of its windows.
_SAMPLED_SHARES = np.array([0.0, 0.382, 1.0])  # No period fits both of these parts of a window.


class MeshFlow(Flow):
    """The velocity that the `frames` give in the `cells`. It needs no Firedrake unless they do."""

    def __init__(self, cells: Tracker, frames: Frames) -> None:
        self.tracker = cells
        self.frames = frames
        self._moving = frames  # The frames that move the particles, which may be rounded.
        self._starts = [0.0]  # Those of the windows that the flow is ready for.
        self.is_threadsafe = frames.is_threadsafe and cells.is_threadsafe

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time at which the velocity is known."""
        return self.frames.span

    @property
    def coordinates(self) -> Coordinates:
        return self.tracker.coordinates

    @property
    def frame_times(self) -> np.ndarray:
        return self.frames.times

    @property
    def cell_width(self) -> float:
        return min(self.tracker.gathered(self.tracker.cells.width))

    def attributes(self) -> dict[str, Any]:
        return {"doubts": " ".join(self.doubts)} if self.doubts else {}

    def during(self, windows: Sequence[Window]) -> Self:
        require_inside(self.span, extent_of(windows), self.clock.date)
        return self.prepared_for(windows)

    def prepared_for(self, windows: Sequence[Window]) -> Self:
        ready = copy.copy(self)
        ready.frames = self.frames.ready_for(windows)
        ready.doubts = ready.frames.doubts
        ready._moving = ready.frames
        ready._starts = [window.start for window in windows]
        return ready

    def in_single_precision(self, particles: Particles, window: Window) -> Self:
        if not self.tracker.may_round or (rounded := self.frames.rounded()) is self.frames:
            return self
        start = np.array([window.start])
        with np.errstate(over="ignore", invalid="ignore"):
            exact, single = (frames.at(start)[0] for frames in (self.frames, rounded))
        if not self.tracker.is_close_enough(exact, single, particles, window.step):
            return self
        faster = copy.copy(self)
        faster._moving = rounded
        return faster

    def default_start(self, is_backward: bool) -> float:
        return 0.0

    def needed_steps(self, duration: float) -> float:
        """Return enough steps to follow the flow's turning, and to pass over no stored frame."""
        needed = 0.0
        stride = 1 + (len(self._starts) - 1) // _SAMPLED_WINDOWS
        for start in sorted({*self._starts[::stride], self._starts[-1]}):
            times = start + duration * _SAMPLED_SHARES
            is_passed = (self.frame_times > times.min()) & (self.frame_times < times.max())
            rate = self.tracker.cells.steep_gradient(self.frames.at(times), self.tracker.degree)
            turning = abs(duration) * max(self.tracker.gathered(rate)) / _TURN_OF_A_STEP
            needed = max(needed, turning, np.count_nonzero(is_passed) / 2)
        return needed

    def default_steps(self, duration: float) -> int:
        return whole_steps(self.needed_steps(duration), USUAL_STEPS)

    def seeds(self, placement: Placement) -> Seeds:
        return self.tracker.seeds(placement)

    def release(self, points: np.ndarray) -> Particles:
        return self.tracker.release(self.tracker.domain.onto(points))

    def batches(self, window: Window) -> Iterator[Batch]:
        breaks = self.frame_times if self.frames.is_on_disk else np.empty(0)
        for times in batch_times(window, breaks, self.tracker.frame_bytes):
            yield Batch(self._moving.at(times), self.tracker.advect)

    def displace(self, particles: Particles, offsets: np.ndarray, time: float) -> None:
        self.tracker.displace(self.frames.at(np.array([time])), particles, offsets)

    def velocity(self, particles: Particles, time: float) -> np.ndarray:
        return self.tracker.evaluate(self.frames.at(np.array([time]))[0], particles)

    def vorticity_deviation(self, particles: Particles, time: float) -> np.ndarray:
        frame = self.tracker.vorticity_deviation(self.frames.at(np.array([time]))[0])
        return np.linalg.norm(self.tracker.evaluate(frame, particles), axis=1)
