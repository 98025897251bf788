"""The frames of a reduced run: sums of packed modes, weighted by its coefficients."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.precision import CACHED_BYTES
from fem_lagrom.models.trajectory import (
    Trajectory,
    coefficients_at,
    coefficients_in_windows,
    doubts_until,
)
from fem_lagrom.transport.flows.frames import Frames
from fem_lagrom.transport.windows import Window, extent_of


class BlowUpError(InputError):
    """A window reaches past the time at which its reduced model blows up or stalls."""


class ModeFrames:
    """A velocity that is linear in a model's coefficients.

    The `rows` (1 + r, cells, monomials, width) are the frames of the offset and of each mode.
    """

    is_threadsafe = True

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows

    def __call__(self, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return a frame for each row of the `coefficients` (times, r) of the leading modes."""
        count, r = coefficients.shape
        weights = np.ones((count, 1 + r), self._rows.dtype)
        weights[:, 1:] = coefficients
        frames = weights @ self._rows[: 1 + r].reshape(1 + r, -1)
        return frames.reshape(count, *self._rows.shape[1:])

    @cached_property
    def _rounded(self) -> "ModeFrames":
        return ModeFrames(self._rows.astype(np.float32))

    def rounded(self, r: int) -> "ModeFrames":
        """Return the modes in single precision, or themselves if r of them fit in the cache."""
        return self._rounded if self._rows[:r].nbytes > CACHED_BYTES else self


class ReducedFrames(Frames):
    """The `modes`, weighted by the coefficients of a `run`, which is continued where it must be."""

    def __init__(self, modes: ModeFrames, run: Trajectory) -> None:
        self._modes = modes
        self._run = run
        self._known: dict[bytes, np.ndarray] = {}  # Coefficients, by the times that they are for.
        if not run.model.steady:
            self.span = (run.times[0], np.inf if run.stop_time is None else run.stop_time)
        self.is_threadsafe = modes.is_threadsafe

    def at(self, times: np.ndarray) -> np.ndarray:
        known = self._known.get(times.tobytes())
        coefficients = coefficients_at(self._run, times) if known is None else known
        if not np.isfinite(coefficients).all():
            raise BlowUpError(f"The reduced model blows up or stalls before t = {times.max():g}.")
        return self._modes(coefficients, times)

    def ready_for(self, windows: Sequence[Window]) -> Self:
        """Compare the windows with the model's span. Integrate them together, if that is faster."""
        ready = copy.copy(self)
        ready.doubts = doubts_until(self._run, extent_of(windows)[1])
        if windows[0].steps:
            times = np.array([window.times for window in windows])
            if (together := coefficients_in_windows(self._run, times)) is not None:
                ready._known = {row.tobytes(): a for row, a in zip(times, together, strict=True)}
        return ready

    def rounded(self) -> Frames:
        single = copy.copy(self)
        single._modes = self._modes.rounded(self._run.model.rank)
        return self if single._modes is self._modes else single
