"""Diagnostics of finite element flows as plain arrays, for the full model and for studies.

Users call `FTLE.compute` instead, which returns Functions and warns of flagged values.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from fem_lagrom.transport.diagnostics import (
    FTLE,
    ILE,
    LAVD,
    Diagnostic,
    evaluate,
    fields_of,
    horizon_on,
    prepare,
    with_fixed_steps,
)
from fem_lagrom.transport.finite_element.flows import FiniteElementFlow, FrameSource, seeds_of
from fem_lagrom.transport.finite_element.tracker import Tracker
from fem_lagrom.transport.seeds import Placement
from fem_lagrom.transport.windows import Window

__all__ = ["FTLE", "ILE", "LAVD", "Diagnostic", "Windows"]


class _GivenFrames(FrameSource):
    """The frames at the times of one window that starts at 0."""

    def __init__(self, tracker: Tracker, window: Window, frames: np.ndarray) -> None:
        self.tracker = tracker
        self._times = window.times
        self._frames = frames

    def frames(self, times: np.ndarray) -> np.ndarray:
        return self._frames[np.abs(times[:, None] - self._times).argmin(axis=1)]

    def batches(self, times: np.ndarray) -> Iterator[np.ndarray]:
        yield self._frames


class Windows:
    """A diagnostic on the seeds of one tracker. Its flags are 1 where a particle left, else 0."""

    def __init__(self, diagnostic: Diagnostic, tracker: Tracker) -> None:
        # A run records the frames of each window before their velocity could choose the steps.
        self.diagnostic = with_fixed_steps(diagnostic)
        self.tracker = tracker
        self._horizon = horizon_on(FiniteElementFlow.clock, diagnostic)
        placement = Placement(diagnostic.resolution, diagnostic.mesh, diagnostic.region)
        self.seeds = seeds_of(tracker, placement)
        self.space = self.seeds.space

    def _window(self, start: float) -> Window:
        return Window(start, self._horizon, self.diagnostic.steps)

    def frame_times(self, start: float) -> np.ndarray:
        return self._window(start).times

    def evaluate(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the owned values and flags, from the frames at a window's `frame_times`."""
        return self.follow(frames)[:2]

    def follow(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what `evaluate` does, and also the particles' end points (owned, axes)."""
        window = self._window(0.0)
        flow = FiniteElementFlow(_GivenFrames(self.tracker, window, frames))
        field, particles = evaluate(self.diagnostic, flow, self.seeds, window)
        return field.values, 1.0 * (field.reasons != 0), particles.positions

    def series(
        self, source: FrameSource, starts: Iterable[float]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the owned values and flags of the window from each start."""
        if starts := list(starts):
            prepared = prepare(self.diagnostic, FiniteElementFlow(source), starts)
            for _, field in fields_of(self.diagnostic, *prepared):
                yield field.values, 1.0 * (field.reasons != 0)
