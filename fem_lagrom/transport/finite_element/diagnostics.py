"""Diagnostics of finite element flows as plain arrays, for the full model and for studies.

Users call `FTLE.compute` instead, which returns Functions and warns of flagged values.
"""

import copy
from collections.abc import Iterable, Iterator

import numpy as np

from fem_lagrom.core.precision import allows_single
from fem_lagrom.transport.diagnostics import (
    Diagnostic,
    evaluate,
    fields_of,
    horizon_on,
    prepare,
    with_fixed_steps,
)
from fem_lagrom.transport.finite_element.tracker import SpaceTracker
from fem_lagrom.transport.flows.flow import Batch
from fem_lagrom.transport.flows.frames import SampledFrames
from fem_lagrom.transport.flows.mesh_flow import MeshFlow
from fem_lagrom.transport.flows.modal_frames import ModeFrames
from fem_lagrom.transport.seeds import Placement
from fem_lagrom.transport.windows import Window, extent_of, whole_steps

_MOST_STEPS = 4000  # A model that is about to blow up would need any number.
_SAMPLED_CELLS = 300
_ROUGHEST = 0.5  # With fourth differences of this relative size, cubics in time are 1% off.


class _RecordedFlow(MeshFlow):
    """The flow of the frames at the times of one window."""

    def __init__(self, tracker: SpaceTracker, window: Window, frames: np.ndarray) -> None:
        in_order = slice(None, None, -1 if window.duration < 0 else 1)
        super().__init__(tracker, SampledFrames(frames[in_order], window.times[in_order]))
        self._window = window
        self._recorded = frames

    def batches(self, window: Window) -> Iterator[Batch]:
        if window == self._window:
            return iter([Batch(self._recorded, self.tracker.advect)])
        return super().batches(window)

    def changes_too_fast(self) -> bool:
        """Tell whether the frames lie too far apart to give the velocity between them."""
        at_centres = self._recorded[:, :: 1 + self._recorded.shape[1] // _SAMPLED_CELLS, 0]
        squares = np.array([np.sum(np.diff(at_centres, 4, axis=0) ** 2), np.sum(at_centres**2)])
        roughness, size = self.tracker.summed(squares)
        return bool(roughness > _ROUGHEST**2 * size)


class Windows:
    """A diagnostic on the seeds of one tracker. Its flags are 1 where it cannot be trusted, else 0.

    A run records each window's frames before their velocity is known, so at the diagnostic's own
    `steps`. Unless the user gave those, particles take more where the flow turns too fast for them.
    """

    def __init__(self, diagnostic: Diagnostic, tracker: SpaceTracker) -> None:
        self.diagnostic = diagnostic
        self.tracker = tracker
        self._horizon = horizon_on(MeshFlow.clock, diagnostic)
        self._chooses_steps = bool(self._horizon) and diagnostic._lets_flow_choose_steps
        placement = Placement(diagnostic.resolution, diagnostic.mesh, diagnostic.region)
        self.seeds = tracker.seeds(placement)
        self.space = self.seeds.space

    def _window(self, start: float) -> Window:
        return Window(start, self._horizon, self.diagnostic.steps)

    def frame_times(self, start: float) -> np.ndarray:
        return self._window(start).times

    def _flow_and_steps(self, flow: MeshFlow, starts: list[float]) -> tuple[MeshFlow, int]:
        """Return the flow, flagged if no steps will do in these windows, and their steps."""
        if not self._chooses_steps:
            return flow, self.diagnostic.steps
        windows = [Window(start, self._horizon) for start in starts]
        needed = flow.during(windows).needed_steps(self._horizon)
        if needed > _MOST_STEPS or (isinstance(flow, _RecordedFlow) and flow.changes_too_fast()):
            flow = copy.copy(flow)
            flow.untrusted_spans = extent_of(windows)[None]
        return flow, whole_steps(min(needed, _MOST_STEPS), self.diagnostic.steps)

    def evaluate(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the owned values and flags, from the frames at a window's `frame_times`."""
        return self.follow(frames)[:2]

    def follow(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what `evaluate` does, and also the particles' end points (owned, axes)."""
        recorded = _RecordedFlow(self.tracker, self._window(0.0), frames)
        flow, steps = self._flow_and_steps(recorded, [0.0])
        window = Window(0.0, self._horizon, steps)
        field, particles = evaluate(self.diagnostic, flow, self.seeds, window)
        return field.values, 1.0 * (field.reasons != 0), particles.positions

    def series(
        self, flow: MeshFlow, starts: Iterable[float]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the owned values and flags of the window from each start."""
        if starts := list(starts):
            fixed = with_fixed_steps(self.diagnostic)
            flow, fixed.steps = self._flow_and_steps(flow, starts)
            for _, field in fields_of(fixed, *prepare(fixed, flow, starts)):
                yield field.values, 1.0 * (field.reasons != 0)

    def cheapest(self, modes: ModeFrames, a: np.ndarray) -> ModeFrames:
        """Return the modes, in single precision if that does no harm at coefficients `a` (r,)."""
        may_round = self.tracker.may_round and allows_single(self.diagnostic.precision)
        if not may_round or (rounded := modes.rounded(len(a))) is modes:
            return modes
        with np.errstate(over="ignore", invalid="ignore"):
            exact, single = (each(a[None], np.zeros(1))[0] for each in (modes, rounded))
        step = self._window(0.0).step
        is_close = self.tracker.is_close_enough(exact, single, self.seeds.sample(), step)
        return rounded if is_close else modes
