"""Collects what `fem-lagrom inspect` shows of gridded files: variables, land, gaps and arrows.

Nothing here changes how the files are read. It only describes the result of `read_velocity`.
"""

from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.particles.domain import to_degrees
from fem_lagrom.readers.netcdf.reader import GriddedVelocity
from fem_lagrom.readers.netcdf.sources import opened
from fem_lagrom.readers.units import metres, unit_of

_MOST_VALUES = 5e7  # In a larger series, only some frames are searched for land and gaps.


def list_variables(source: Any) -> list[tuple[str, str, str]]:
    """Return the name, the dimensions and the unit of each variable that is not a single value."""
    with opened(source) as datasets:
        found: dict[str, Any] = {}
        for dataset in datasets:
            found |= {n: each for n, each in dataset.variables.items() if n not in found}
        return [
            (str(name), ", ".join(f"{d}: {n}" for d, n in each.sizes.items()), unit_of(each))
            for name, each in sorted(found.items(), key=lambda pair: -pair[1].size)
            if each.ndim
        ]


class Coverage(NamedTuple):
    """Where the velocity is known, in the frames that were searched."""

    is_land: np.ndarray  # There is one entry for each node.
    has_gaps: np.ndarray  # Whether each node is missing in some frames but not in all.
    empty_frames: list[int]
    frames_searched: int


def coverage(data: GriddedVelocity) -> Coverage:
    layout = data.layout
    count = len(data.times)
    most = max(3, int(_MOST_VALUES / len(layout.points)))
    frames = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()
    always: list[Any] = [True, True]
    still: list[Any] = [True, True]
    ever: list[Any] = [False, False]
    empty = []
    for k in frames:
        arrays = layout.read(data.components, k)
        if any(np.isnan(array).all() for array in arrays):
            empty.append(k)
            continue
        for i, array in enumerate(arrays):
            always[i] = always[i] & np.isnan(array)
            ever[i] = ever[i] | np.isnan(array)
            still[i] = still[i] & ~(np.abs(array) > 0)
    if len(empty) == len(frames):
        everywhere = np.ones(len(layout.points), bool)
        return Coverage(everywhere, ~everywhere, empty, len(frames))
    is_land = layout.land(always, still)
    has_gaps = layout.nodes_affected_by([ever[i] & ~always[i] for i in (0, 1)]) & ~is_land
    return Coverage(is_land, has_gaps, empty, len(frames))


def arrows(data: GriddedVelocity, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the tails and the heads (n, 2) of very short arrows along the velocity of frame k.

    They start at the nodes where the fluid moves, and are in degrees or in the coordinates' unit.
    """
    layout = data.layout
    arrays = layout.read(data.components, k)
    velocity = layout.cartesian_velocity(arrays)
    speed = np.linalg.norm(velocity, axis=1, keepdims=True)
    is_shown = (speed[:, 0] > 0) & ~layout.nodes_affected_by([np.isnan(array) for array in arrays])
    tails = layout.points[is_shown]
    length = 1e-5 * np.nanmax(np.ptp(tails, axis=0)) if len(tails) else 0.0
    heads = tails + length * velocity[is_shown] / speed[is_shown]
    if layout.domain.radius:
        return to_degrees(tails), to_degrees(heads)
    unit = [metres(each) for each in layout.coordinates.both]
    return tails / unit, heads / unit
