"""A look through the files for `fem-lagrom inspect`: their variables, their land and one frame.

Nothing here changes how the files are read. It shows the result of `read_velocity`.
"""

from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.gridded.physics import moving_frame
from fem_lagrom.gridded.reader import GriddedVelocity
from fem_lagrom.gridded.sources import opened
from fem_lagrom.gridded.structured import Structured
from fem_lagrom.gridded.units import metres, unit_of
from fem_lagrom.particles.domain import east_and_north, to_degrees
from fem_lagrom.particles.grid import grid_triangles

_MOST_VALUES = 5e7  # Of a larger series, only some frames are searched for land and gaps.
_MOST_NODES_DRAWN = 500  # Along each axis of a grid.


def list_variables(source: Any) -> list[tuple[str, str, str]]:
    """The name, the dimensions and the unit of each variable that is not a single value."""
    with opened(source) as datasets:
        found = {name: each for d in datasets[::-1] for name, each in d.variables.items()}
        return [
            (str(name), ", ".join(f"{d}: {n}" for d, n in each.sizes.items()), unit_of(each))
            for name, each in sorted(found.items(), key=lambda pair: -pair[1].size)
            if each.ndim
        ]


class Coverage(NamedTuple):
    """Where the velocity is known, in the frames that were searched."""

    is_land: np.ndarray  # At each node.
    has_gaps: np.ndarray  # At each node: whether it is missing in some frames but not in all.
    empty_frames: list[int]
    frames_searched: int


def coverage(data: GriddedVelocity) -> Coverage:
    layout, count = data.layout, len(data.times)
    most = max(3, int(_MOST_VALUES / len(layout.points)))
    frames = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()
    always: list[Any] = [True, True]
    still: list[Any] = [True, True]
    ever: list[Any] = [False, False]
    empty = []
    for k in frames:
        planes = [c.plane(k, dims) for c, dims in zip(data.components, layout.dims, strict=True)]
        if any(np.isnan(plane).all() for plane in planes):
            empty.append(k)
            continue
        for i, plane in enumerate(planes):
            always[i] = always[i] & np.isnan(plane)
            ever[i] = ever[i] | np.isnan(plane)
            still[i] = still[i] & ~(np.abs(plane) > 0)
    if len(empty) == len(frames):
        everywhere = np.ones(len(layout.points), bool)
        return Coverage(everywhere, ~everywhere, empty, len(frames))
    is_land = layout.land(always, still)
    has_gaps = layout.touched([ever[i] & ~always[i] for i in (0, 1)]) & ~is_land
    return Coverage(is_land, has_gaps, empty, len(frames))


class Picture(NamedTuple):
    """One frame, as triangles on a map."""

    places: np.ndarray  # (nodes, 2), in degrees or in the coordinates' own unit.
    triangles: np.ndarray
    velocity: np.ndarray  # (nodes, 2), along the map's axes. It is in SI units if those are known.
    time: float


def picture_of(data: GriddedVelocity, time: float | None) -> Picture:
    """The frame nearest to `time`, or by default the first in which the fluid moves."""
    layout = data.layout
    if time is None:
        k, planes = moving_frame(data.components, layout)
    else:
        k = int(np.abs(data.times - time).argmin())
        planes = [c.plane(k, dims) for c, dims in zip(data.components, layout.dims, strict=True)]
    velocity = np.einsum("nc,nca->na", layout.to_nodes(planes), layout.directions)
    if layout.domain.radius:
        places = to_degrees(layout.points)
        velocity = np.einsum("na,nda->nd", velocity, east_and_north(*places.T))
        places[:, 0] = _unbroken(places[:, 0])
    else:
        places = layout.points / [metres(each) for each in layout.coordinates.both]

    triangles = data.triangles
    if isinstance(layout, Structured):
        shape = layout.grid.shape
        kept = [
            np.unique(np.linspace(0, n - 1, _MOST_NODES_DRAWN).round().astype(int)) for n in shape
        ]
        nodes = np.arange(len(places)).reshape(shape)[np.ix_(*kept)]
        triangles = nodes.ravel()[grid_triangles(nodes.shape)]
    assert triangles is not None
    if layout.domain.radius:  # A triangle across the map's seam would be painted all along it.
        triangles = triangles[np.ptp(places[triangles, 0], axis=1) < 180]
    return Picture(places, triangles, velocity, float(data.times[k]))


def _unbroken(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes from -180 to 180, or from 0 to 360 for a region that crosses the date line."""
    eastward = longitudes % 360
    return eastward if np.ptp(eastward) < np.ptp(longitudes) - 20 else longitudes
