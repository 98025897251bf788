"""Finds the length after which an axis of a periodic box repeats.

A file may hold each point of the box once, or repeat its first points at the end, as an end point
or a halo. The velocity tells which. Where it cannot, the user must give the period.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.readers.netcdf.component import Component
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair
from fem_lagrom.readers.options import unclear_period
from fem_lagrom.readers.units import metres

_SAME = 1e-3  # Slices that differ by less than this share of the usual difference are equal.
_JUMP = 4.0  # A seam may differ by this many times as much as any other two neighbours do.


def periodic_axes(
    pair: CoordinatePair, dims: Sequence[Sequence[str]], given: Mapping[str, float | None] | None
) -> dict[int, float | None]:
    """Map each axis that the user named, 0 or 1, to its period in metres, if that was given."""
    axes = {n: k for k in (0, 1) for n in (*(own[k] for own in dims), str(pair.both[k].name))}
    axes |= {name: k for k, name in enumerate("xy") if name not in axes}
    periods = {}
    for name, length in (given or {}).items():
        if name not in axes:
            raise unknown("periodic axis", name, ["x", "y", "none"])
        periods[axes[name]] = length and _checked_period(pair, axes[name], length)
    return periods


def _checked_period(pair: CoordinatePair, k: int, length: float) -> float:
    if pair.is_geographic:
        raise InputError("Longitudes repeat after 360 degrees. Give `periodic` no period.")
    period = length * metres(pair.both[k])
    values = np.sort(pair.values(pair.both[k]))
    steps = np.diff(values)
    if not 2.5 * steps.min() < period < values[-1] - values[0] + 2.01 * steps.max():
        raise InputError(
            f"The period {length:g} does not fit '{pair.both[k].name}'. Give the length of the "
            "box, in that axis's unit."
        )
    return period


def _slices(components: Sequence[Component], axes: Sequence[CoordinatePair], k: int) -> np.ndarray:
    """Return the velocity of two frames, with one row for each of the cells' centres along k."""
    rows = []
    for component, pair in zip(components, axes, strict=True):
        if pair.both[k].size == axes[1 - k].both[k].size:
            dims = (*pair.both[k].dims, *pair.both[1 - k].dims)
            last = len(component.times) - 1
            rows += [component.array_at(frame, dims) for frame in {last // 2, last}]
    return np.nan_to_num(np.hstack(rows))


def _repeated_points(slices: np.ndarray) -> int | None:
    """Count the points at the end that repeat the first ones. It is None if that is in doubt."""
    differences = np.abs(np.diff(slices, axis=0)).mean(axis=1)
    slack = _SAME * differences.mean() + 1e-12 * np.abs(slices).mean()

    def are_equal(first: np.ndarray, second: np.ndarray) -> bool:
        return bool(np.abs(first - second).mean() <= slack)

    counts = [
        count
        for count in range(1, len(slices) // 2)
        if are_equal(slices[-count], slices[0])
        and are_equal(slices[-count:], slices[:count])
        # A pattern that recurs all through the box matches at its ends too, without any halo.
        and not are_equal(slices[count:], slices[:-count])
    ]
    if not counts:
        is_smooth = np.abs(slices[-1] - slices[0]).mean() <= _JUMP * differences.max() + slack
        return 0 if is_smooth else None
    is_calm_at_ends = counts[0] + 1 in counts
    # A mirror image about the seam has equal ends, whether those are one point or two.
    is_mirrored = counts[0] == 1 and are_equal(slices[-2], slices[1])
    return None if is_calm_at_ends or is_mirrored else counts[0]


def period_of(components: Sequence[Component], axes: Sequence[CoordinatePair], k: int) -> float:
    """Return the period of axis k in metres, given each component's own `axes`."""
    centres = axes[1 - k].both[k]  # The other component lies on the centres along this axis.
    values = axes[1 - k].values(centres)
    repeats = _repeated_points(_slices(components, axes, k))
    if repeats:
        return float(abs(values[-repeats] - values[0]))
    faces = axes[k].values(axes[k].both[k])
    if len(faces) == len(values) + 1:
        return float(abs(faces[-1] - faces[0]))
    end_steps = np.abs(np.diff(values)[[0, -1]])
    length = abs(values[-1] - values[0])
    if repeats == 0 and np.ptp(end_steps) < 0.01 * end_steps.mean():
        return float(length + end_steps.mean())
    scale = metres(centres)
    raise unclear_period(f"'{centres.name}'", k, length / scale, end_steps.mean() / scale)
