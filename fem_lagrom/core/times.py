"""Lists of times: their validation, and the weights for integrating and interpolating over them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError

Progress = Callable[[float], None]
"""A function that is called from time to time with the fraction of the work that is done."""

_JUMP = 10.0  # A change of this many times those just before and after it is a jump.
_LEAST_SPACING = 0.8  # It is a fraction of the interval in which a value is interpolated.


def no_progress(share: float) -> None:
    """Ignore the progress. This is the default `Progress`."""


def shifts_clear_of_jumps(
    values_at: Callable[[np.ndarray], np.ndarray], times: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """Return the `shifts` for one-sided differences, each reversed if it would cross a jump.

    `values_at` gives a row for each time. At a jump, the rate is thus that of the side to which
    the value belongs.
    """
    with np.errstate(all="ignore"):
        opposite, here, near, far = (values_at(times + k * shifts) for k in (-1, 0, 1, 2))
        behind, across, beyond = np.linalg.norm([here - opposite, near - here, far - near], axis=2)
    return np.where(across > _JUMP * np.maximum(behind, beyond), -shifts, shifts)


def increasing_times(values: ArrayLike) -> np.ndarray:
    """Return the times as an array, and refuse them unless they are finite and increase."""
    times = np.array(values, dtype=float)
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise InputError("Times must be a non-empty list of finite numbers.")
    if (wrong := np.flatnonzero(np.diff(times) <= 0)).size:
        k = wrong[0]
        raise InputError(
            f"Times must increase, but {times[k]:g} is followed by {times[k + 1]:g} "
            f"(entries {k} and {k + 1}). Sort them and drop the repeats."
        )
    return times


def time_weights(times: np.ndarray) -> np.ndarray:
    """Return midpoint-rule weights that sum to 1: each sample stands for the time around it.

    Evenly spaced samples, the first and last too, get equal weights.
    """
    widths = np.gradient(times) if len(times) > 1 else np.ones(1)
    return widths / widths.sum()


def mean_and_deviation(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean and standard deviation along the first axis."""
    mean = weights @ values
    return np.array([mean, np.sqrt(weights @ (values - mean) ** 2)])


def _stencil(samples: np.ndarray, k: int) -> list[int]:
    """Return the up to four samples that give the values between samples k and k + 1.

    They lie about as far apart as those two. A polynomial through closer ones would overshoot, as
    where hourly frames follow daily ones.
    """
    reach = _LEAST_SPACING * (samples[k + 1] - samples[k])
    chosen = [k, k + 1]
    for _ in range(2):
        before = int(samples.searchsorted(samples[min(chosen)] - reach, "right")) - 1
        after = int(samples.searchsorted(samples[max(chosen)] + reach))
        chosen += [each for each in (before, after) if 0 <= each < len(samples)]
    return chosen[:4]


def interpolation_matrix(samples: np.ndarray, times: np.ndarray) -> tuple[slice, np.ndarray]:
    """Return the samples that the range of the `times` needs, and their weights (times, n).

    The weights are those of the cubic through four samples, or of a lower degree for fewer.
    """
    if len(samples) == 1:
        return slice(0, 1), np.ones((len(times), 1))
    times = np.asarray(times)
    intervals = samples[1:-1].searchsorted(times)
    stencils = {k: _stencil(samples, k) for k in range(intervals.min(), intervals.max() + 1)}
    first = min(map(min, stencils.values()))
    end = max(map(max, stencils.values())) + 1
    matrix = np.zeros((len(times), end - first))
    for k in set(intervals.tolist()):
        rows = np.flatnonzero(intervals == k)
        matrix[rows[:, None], np.subtract(stencils[k], first)] = _lagrange_weights(
            samples[stencils[k]], times[rows]
        )
    return slice(first, end), matrix


def _lagrange_weights(nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the weights (times, nodes) in the polynomial through values at the nodes."""
    is_own = np.eye(len(nodes), dtype=bool)
    factors = (times[:, None, None] - nodes) / np.where(is_own, 1.0, nodes[:, None] - nodes)
    return np.where(is_own, 1.0, factors).prod(axis=2)


def require_inside(
    span: tuple[float, float], times: np.ndarray, spell: Callable[[float], str] = "{:.10g}".format
) -> None:
    """Refuse a window of `times` that the data's `span` does not cover. `spell` formats a time."""
    low = times.min()
    high = times.max()
    slack = 1e-7 * (high - low) + 1e-13 * max(abs(low), abs(high))
    if low < span[0] - slack or high > span[1] + slack:
        raise InputError(
            f"The horizon runs past the data: it needs times {spell(low)} to {spell(high)}, but "
            f"the data cover {spell(span[0])} to {spell(span[1])}. Move the start or shorten the "
            "horizon."
        )
