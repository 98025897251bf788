"""The parts that the flows of all files share: stored frames, and the steps between them.

`GridFlow` and `SolverFlow` build on the classes here.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.windows import Window, whole_steps

# The limit for each kind of stored frame. The frames of one instant always fit.
CACHE_BYTES = 2**26
_BATCH_BYTES = 2**22
_FEWEST_STEPS = 20


class Blend(NamedTuple):
    """The stored frames that some instants depend on, and their weights in each instant."""

    keys: list[Any]
    weights: np.ndarray  # (instants, keys)

    @classmethod
    def cubic(cls, keys: Sequence[Hashable], stored: np.ndarray, times: np.ndarray) -> "Blend":
        """Make the cubic weights at the `times`, for frames with these keys at `stored` times."""
        near, weights = interpolation_matrix(stored, times)
        used = np.flatnonzero(np.abs(weights).max(axis=0) > 1e-14)
        return cls([keys[near.start + k] for k in used], weights[:, used])

    def of(self, frame: Callable[[Any], np.ndarray], dtype: type = np.float64) -> np.ndarray:
        """Return the frames at the instants, from a function that gives the stored ones."""
        return self.of_stack(np.array([frame(key) for key in self.keys], dtype))

    def of_stack(self, stored: np.ndarray) -> np.ndarray:
        """Return the frames at the instants, from the stored ones in the order of the keys."""
        blended = self.weights.astype(stored.dtype) @ stored.reshape(len(stored), -1)
        return blended.reshape(len(blended), *stored.shape[1:])


class FileFlow(Flow):
    """A velocity that is stored at `times`, and interpolated cubically between them.

    A single frame is a steady flow. Frames are read as they are needed, and few are kept.
    """

    times: np.ndarray

    @property
    def span(self) -> tuple[float, float]:
        return span_of(self.times)

    def default_start(self, is_backward: bool) -> float:
        return float(self.times[-1 if is_backward else 0])

    def __repr__(self) -> str:
        first, last = (self.clock.date(time) for time in self.times[[0, -1]])
        frames = "steady" if len(self.times) == 1 else f"{len(self.times)} times, {first} to {last}"
        return f"Flow({frames})"


def batch_times(window: Window, stored: np.ndarray, frame_bytes: int) -> Iterator[np.ndarray]:
    """Yield the window's times, in runs of steps that lie between the same two `stored` times."""
    times = window.times
    most = max(1, _BATCH_BYTES // frame_bytes)
    intervals = np.searchsorted(stored, times[1::2])
    for _, group in groupby(range(window.steps), intervals.__getitem__):
        run = list(group)
        for first in range(run[0], run[-1] + 1, most):
            yield times[2 * first : 2 * min(first + most, run[-1] + 1) + 1]


def enough_steps(duration: float, crossing_rate: float, stored: np.ndarray) -> int:
    """Return two steps for each cell that a particle crosses, and two for each stored frame."""
    gaps = np.diff(stored)
    frequency = max(2 * crossing_rate, 2 / np.median(gaps) if len(gaps) else 0.0)
    return whole_steps(frequency * abs(duration), _FEWEST_STEPS)


def span_of(times: np.ndarray) -> tuple[float, float]:
    """Return the time that frames at these times cover. A single frame is a steady flow."""
    return (float(times[0]), float(times[-1])) if len(times) > 1 else (-np.inf, np.inf)
