"""Windows of time, and the checks of the options from which the user's windows are made.

A diagnostic makes one `Window` for each start, and hands it to the flow that moves the particles.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core import checks
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.readers.clock import Clock


class Window(NamedTuple):
    """The time from `start` to `start + duration`, which is crossed in this many RK4 `steps`."""

    start: float
    duration: float
    steps: int = 0

    @property
    def step(self) -> float:
        return self.duration / self.steps

    @property
    def ends(self) -> np.ndarray:
        return self.start + np.array([0.0, self.duration])

    @property
    def times(self) -> np.ndarray:
        """The times at which RK4 needs the velocity. They are half a step apart."""
        return self.start + np.linspace(0, self.duration, 2 * self.steps + 1)


def extent_of(windows: Sequence[Window]) -> np.ndarray:
    """Return the earliest and the latest time in any of the windows."""
    ends = np.array([window.ends for window in windows])
    return np.array([ends.min(), ends.max()])


def overlaps(spans: np.ndarray, starts: Any, ends: Any) -> np.ndarray:
    """Tell which intervals, from `starts` to `ends` in either order, enter the `spans` (n, 2)."""
    earliest = np.minimum(starts, ends)
    latest = np.maximum(starts, ends)
    does_overlap = np.zeros(earliest.shape, bool)
    for low, high in spans:
        slack = 1e-6 * (high - low)
        does_overlap |= (latest > low + slack) & (earliest < high - slack)
    return does_overlap


def checked_steps(steps: object) -> int:
    number = checks.count("steps", steps)
    require_within_limit("steps of a particle", number, "A few hundred are usual.")
    return number


def whole_steps(needed: float, least: int) -> int:
    """Round up the number of steps that a flow needs, and refuse it if it is past the limit."""
    fix = "Check the units and the horizon, which needs so many, or give `steps`."
    require_within_limit("steps of a particle", needed, fix)
    return max(int(np.ceil(needed - 1e-9)), least)


def unwrapped(value: Any) -> Any:
    """Return the NumPy scalar or object in a one-entry array, such as xarray's `data.time[3]`."""
    if hasattr(value, "shape") and np.size(value) == 1:
        return np.asarray(value).reshape(())[()]
    return value


def series_starts(
    span: tuple[float, float], clock: Clock, duration: float, first: float, every: Any, last: Any
) -> np.ndarray:
    """Return the starts of windows of this duration, `every` apart, from `first` until `last`.

    If `last` is None, the series goes as far as the `span` of the flow allows.
    """
    gap = checks.positive("every", clock.duration(unwrapped(every), "interval"))
    if last is not None:
        final = clock.instant(unwrapped(last))
    else:
        final = max(first, span[1] - max(duration, 0)) if np.isfinite(span[1]) else first
    if final < first:
        raise InputError(f"The last start must not be before the first, {clock.date(first)}.")
    require_within_limit("output times", (final - first) / gap, "Raise `every`.")
    checks.require_memory(200 * (final - first) / gap, "The series", "Raise `every`.")
    return first + gap * np.arange(int((final - first) / gap + 1e-9) + 1)
