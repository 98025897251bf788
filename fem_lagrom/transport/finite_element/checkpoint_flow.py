"""The flow of Firedrake CheckpointFiles. Only the frames that the windows need are loaded."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import firedrake as fd
import numpy as np

from fem_lagrom.core.storage.files import PathLike
from fem_lagrom.core.times import interpolation_matrix, require_inside
from fem_lagrom.fem.arrays import Function, values_of
from fem_lagrom.fem.fields.checkpoint import open_checkpoint
from fem_lagrom.transport.finite_element.flows import (
    FiniteElementFlow,
    SampledFrames,
    tracker_for,
    velocity_space,
    with_gradients,
)
from fem_lagrom.transport.flows.file_flow import skipped_spans
from fem_lagrom.transport.windows import Window, extent_of


class CheckpointFlow(FiniteElementFlow):
    """The flow of one stored function.

    `load` gives the velocities at a slice of the `times`. `name` is that of the function.
    """

    def __init__(
        self, load: Callable[[slice], Iterable[Function]], times: np.ndarray, name: str
    ) -> None:
        self._load = load
        self._times = times
        self._name = name
        (first,) = with_gradients(list(load(slice(1))))
        self._tracker = tracker_for(velocity_space(first))
        self._hold(slice(1))

    @classmethod
    def of_file(cls, path: PathLike, name: str | None, times: Any) -> "CheckpointFlow":
        """Open the function `name`, or else the only vector.

        `times` may be the step between frames.
        """
        with open_checkpoint(path) as file:
            chosen = name or file.only_vector()
            if times is not None and np.ndim(times) == 0:
                times = times * np.arange(len(file.indices(chosen)))
            indices, times = file.history(chosen, times)
            meshes = file.meshes

        def load(frames: slice) -> Iterator[Function]:
            with open_checkpoint(path, meshes) as file:
                yield from (file.load(chosen, index) for index in indices[frames])

        return cls(load, times, chosen)

    def _hold(self, frames: slice) -> None:
        target = fd.Function(self._tracker.space)
        velocities = with_gradients(list(self._load(frames)))
        values = np.array([values_of(target.interpolate(each)) for each in velocities])
        super().__init__(SampledFrames(self._tracker, values, self._times[frames]))
        self._held = frames

    @property
    def span(self) -> tuple[float, float]:
        return (self._times[0], self._times[-1]) if len(self._times) > 1 else (-np.inf, np.inf)

    def during(self, windows: Sequence[Window]) -> Self:
        require_inside(self.span, extent := extent_of(windows))
        if (needed := interpolation_matrix(self._times, extent)[0]) != self._held:
            self._hold(needed)
        return super().during(windows)

    def default_start(self, is_backward: bool) -> float:
        return float(self._times[-1 if is_backward else 0])

    def default_steps(self, duration: float) -> int:
        return max(100, 2 * len(self._times[self._held]), super().default_steps(duration))

    def missing_spans(self) -> np.ndarray:
        return skipped_spans(self._times)

    def attributes(self) -> dict[str, Any]:
        return {"input_velocity": self._name}
