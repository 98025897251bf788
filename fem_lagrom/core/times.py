"""Lists of times: their validation, and the weights for integrating and interpolating over them."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, TransportWarning

Progress = Callable[[float], None]
"""A function that is called from time to time with the fraction of the work that is done."""

_FRAMES_PER_HORIZON = 10


def no_progress(share: float) -> None:
    """Ignore the progress. This is the default `Progress`."""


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


def interpolation_weights(samples: np.ndarray, time: float) -> tuple[slice, np.ndarray]:
    """Return up to four samples around `time`, and their weights in the cubic through them."""
    first = max(0, min(int(np.searchsorted(samples, time)) - 2, len(samples) - 4))
    nodes = samples[first : first + 4].tolist()
    weights = np.ones(len(nodes))
    for i, node in enumerate(nodes):
        for other in nodes[:i] + nodes[i + 1 :]:
            weights[i] *= (time - other) / (node - other)
    return slice(first, first + len(nodes)), weights


def interpolation_matrix(samples: np.ndarray, times: np.ndarray) -> tuple[slice, np.ndarray]:
    """Return the samples that the `times` need, and their `interpolation_weights` (times, n)."""
    rows = [interpolation_weights(samples, time) for time in times]
    first, end = min(near.start for near, _ in rows), max(near.stop for near, _ in rows)
    matrix = np.zeros((len(times), end - first))
    for row, (near, weights) in zip(matrix, rows, strict=True):
        row[near.start - first : near.stop - first] = weights
    return slice(first, end), matrix


def require_inside(
    span: tuple[float, float], times: np.ndarray, spell: Callable[[float], str] = "{:.10g}".format
) -> None:
    """Refuse a window of `times` that the data's `span` does not cover. `spell` formats a time."""
    low, high = times.min(), times.max()
    slack = 1e-7 * (high - low) + 1e-13 * max(abs(low), abs(high))
    if low < span[0] - slack or high > span[1] + slack:
        raise InputError(
            f"The horizon runs past the data: it needs times {spell(low)} to {spell(high)}, but "
            f"the data cover {spell(span[0])} to {spell(span[1])}. Move the start or shorten the "
            "horizon."
        )


def warn_if_sparse(
    samples: np.ndarray, times: np.ndarray, spell: Callable[[float], str] = "{:g}".format
) -> None:
    """Warn if the frames at `samples` are too far apart for the window of `times`."""
    low, high = times.min(), times.max()
    gaps = np.diff(samples)[(samples[1:] > low) & (samples[:-1] < high)]
    if high > low and gaps.size and gaps.max() * _FRAMES_PER_HORIZON > 1.001 * (high - low):
        warnings.warn(
            f"Frames are up to {spell(gaps.max())} apart, too far for a horizon of "
            f"{spell(high - low)} unless the flow changes slowly. Aim for {_FRAMES_PER_HORIZON} "
            "frames per horizon.",
            TransportWarning,
            stacklevel=4,
        )
