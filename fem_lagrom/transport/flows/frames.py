"""The sources of frames for a `MeshFlow`: what they all offer, and the stored ones.

A *frame* is the velocity at one time, as each cell's polynomial: (cells, monomials, width). It is
linear in the velocity. Modal frames are in `modal_frames.py`, and those of a formula in
`finite_element/flows.py`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from fem_lagrom.core.precision import CACHED_BYTES
from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.transport.flows.file_flow import CACHE_BYTES, Blend, span_of
from fem_lagrom.transport.flows.mixing import mixtures
from fem_lagrom.transport.windows import Window, extent_of

_MOST_COPIED = 2**30  # The bytes of stored frames above which no rounded copy is kept.


class Frames(ABC):
    """The velocity on a mesh at any times in `span`."""

    span = (-np.inf, np.inf)
    times = np.empty(0)
    """The times of the stored frames that are ready for use, if there are any."""
    is_on_disk = False
    """Whether frames are read as they are needed. A batch of steps then uses as few as it can."""
    is_threadsafe = False
    """Whether `at` may be called from several threads, which rules out Firedrake and MPI."""
    doubts: tuple[str, ...] = ()
    """The reasons why the velocity's accuracy is not known in the windows that it is ready for."""

    @abstractmethod
    def at(self, times: np.ndarray) -> np.ndarray:
        """Return one frame for each of the times."""

    def ready_for(self, windows: Sequence[Window]) -> "Frames":
        """Return the frames after any loading or other work that the windows can share."""
        return self

    def rounded(self) -> "Frames":
        """Return the frames in single precision, or themselves if that would gain nothing."""
        return self


class SampledFrames(Frames):
    """Cubic interpolation between the frames `samples`. A single one is a steady flow."""

    is_threadsafe = True

    def __init__(self, samples: np.ndarray, times: np.ndarray) -> None:
        self._samples = samples
        self.times = times
        self.span = span_of(times)

    def at(self, times: np.ndarray) -> np.ndarray:
        near, weights = interpolation_matrix(self.times, times)
        samples = np.ascontiguousarray(self._samples[near])
        frames = mixtures(weights.astype(samples.dtype), samples.reshape(len(samples), -1))
        return frames.reshape(len(times), *samples.shape[1:])

    @cached_property
    def _rounded(self) -> "SampledFrames":
        return SampledFrames(self._samples.astype(np.float32), self.times)

    def rounded(self) -> Frames:
        is_large = self._samples[0].nbytes > CACHED_BYTES
        return self._rounded if is_large and self._samples.nbytes <= _MOST_COPIED else self


class FileFrames(Frames):
    """Cubic interpolation between frames on disk, of which few are kept. `read` gives frame k."""

    is_on_disk = True

    def __init__(self, read: Callable[[int], np.ndarray], times: np.ndarray) -> None:
        self.read = lru_cache(max(5, CACHE_BYTES // read(0).nbytes))(read)
        self.numbers = range(len(times))
        """The numbers in the files of the frames at `times`."""
        self._all_times = times
        self.times = times
        self.span = span_of(times)

    def at(self, times: np.ndarray) -> np.ndarray:
        return Blend.cubic(range(len(self._all_times)), self._all_times, times).of(self.read)

    def ready_for(self, windows: Sequence[Window]) -> Self:
        needed = interpolation_matrix(self._all_times, extent_of(windows))[0]
        ready = copy.copy(self)
        ready.numbers = range(needed.start, needed.stop)
        ready.times = self._all_times[needed]
        return ready
