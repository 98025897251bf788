"""The flow of Firedrake CheckpointFiles. Only the frames that the windows need are loaded."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np

from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.fem.fields.checkpoint import CheckpointSeries
from fem_lagrom.readers.timeline import checked_gaps
from fem_lagrom.transport.finite_element.flows import tracker_and_frames
from fem_lagrom.transport.flows.file_flow import span_of
from fem_lagrom.transport.flows.frames import SampledFrames
from fem_lagrom.transport.flows.mesh_flow import MeshFlow
from fem_lagrom.transport.windows import Window, extent_of

_FEWEST_STEPS = 100


class CheckpointFlow(MeshFlow):
    """The flow of one stored function. `gaps` says what to do where frames are missing."""

    def __init__(self, series: CheckpointSeries, gaps: str | None) -> None:
        self._series = series
        self._missing_spans = checked_gaps(series.times, gaps)
        tracker, first = tracker_and_frames(list(series.load(slice(1))))
        super().__init__(tracker, SampledFrames(first, series.times[:1]))

        @lru_cache(1)
        def loaded_frames(needed: range) -> SampledFrames:
            part = slice(needed.start, needed.stop)
            samples = tracker_and_frames(list(series.load(part)), tracker)[1]
            return SampledFrames(samples, series.times[part])

        self._loaded_frames = loaded_frames

    @property
    def span(self) -> tuple[float, float]:
        return span_of(self._series.times)

    def prepared_for(self, windows: Sequence[Window]) -> Self:
        needed = interpolation_matrix(self._series.times, extent_of(windows))[0]
        self.frames = self._loaded_frames(range(needed.start, needed.stop))
        return super().prepared_for(windows)

    def default_start(self, is_backward: bool) -> float:
        return float(self._series.times[-1 if is_backward else 0])

    def default_steps(self, duration: float) -> int:
        return max(_FEWEST_STEPS, 2 * len(self.frame_times), super().default_steps(duration))

    def missing_spans(self) -> np.ndarray:
        return self._missing_spans

    def attributes(self) -> dict[str, Any]:
        return {"input_velocity": self._series.name}
