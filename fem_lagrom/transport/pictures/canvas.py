"""Lays out a result in a flat picture: as a map, a polar view, a slice of a volume, or a line.

`pictures` then draws fields and curves on the `Canvas`.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.particles.domain import from_degrees, point_tree
from fem_lagrom.readers.netcdf.coordinates import near_meridian
from fem_lagrom.transport.pictures.maps import ResultMap

_RASTER = (1080, 540)
_POLAR_VIEW = 30.0  # Data around a pole are seen from above if they stay beyond this latitude.


class Canvas(NamedTuple):
    """The geometry of a picture, which all the pictures of a series share."""

    x: np.ndarray  # (nx, ny) on a grid; (n, 3) for the corners of triangles; (n,) on a line.
    y: np.ndarray | None
    sample: Callable[[Any], np.ndarray]  # It maps a field to a value for each point or triangle.
    labels: Sequence[str]  # The labels of the x and y axes.
    has_triangles: bool = False
    is_geographic: bool = False
    aspect: float = 1.0
    # It maps the user's coordinates to x and y.
    place: Callable[[np.ndarray], np.ndarray] = np.asarray
    period: float = np.inf  # The width of the picture, if its two sides are the same place.
    note: str = ""  # It is added to the title.
    is_on_grid: Any = True  # Which points of a raster the data cover.


def cells_of(result: Any) -> np.ndarray | None:
    """Return the simplices between the nodes of a result on a mesh."""
    names = [name for name in ("segments", "triangles", "tetrahedra") if name in result.variables]
    return result[names[0]].values if names else None


def points_of(result: Any) -> np.ndarray:
    """Return the nodes (n, axes) of a result on a mesh."""
    names = [result.attrs[f"{k}_axis"] for k in "xyz" if f"{k}_axis" in result.attrs]
    return np.column_stack([result[name].values for name in names])


def canvas_of(result: Any) -> Canvas:
    """Make the canvas for the Dataset of one window."""
    simplices = cells_of(result)
    if simplices is not None and ("segments" in result.variables or "z_axis" in result.attrs):
        names = [result.attrs[f"{k}_axis"] for k in "xyz" if f"{k}_axis" in result.attrs]
        return canvas_of_simplices(points_of(result), simplices, names)
    result_map = ResultMap(result)
    if result_map.domain.radius:
        return _globe(result_map)
    return _plane(result_map, result_map.x, result_map.y)


def canvas_of_simplices(points: np.ndarray, simplices: np.ndarray, names: Sequence[str]) -> Canvas:
    """Make the canvas for values at the points (n, axes) of a mesh, whose axes have these names."""
    if simplices.shape[1] == 2:
        order = np.argsort(points[:, 0])
        return Canvas(points[order, 0], None, lambda f: np.asarray(f)[order], [names[0], ""])
    shown = [0, 1]
    across = None
    if points.shape[1] == 3:  # We look along the narrowest axis. In a cube, that is z.
        across = 2 - int(np.argmin(np.ptp(points, axis=0)[::-1].round(9)))
        shown = [axis for axis in range(3) if axis != across]
    note = ""
    if simplices.shape[1] == 4:
        level = (points[:, across].min() + points[:, across].max()) / 2
        at_corners = _slice(simplices, points[:, across] - level)
        note = f", at {names[across or 0]} = {level:.4g}"
    else:
        if across is not None:  # Nearer triangles are drawn last, and hide those behind them.
            simplices = simplices[np.argsort(points[simplices, across].mean(axis=1))]
        at_corners = itemgetter(simplices)
    return Canvas(
        at_corners(points[:, shown[0]]),
        at_corners(points[:, shown[1]]),
        lambda field: at_corners(np.asarray(field)).mean(axis=1),
        [names[axis] for axis in shown],
        has_triangles=True,
        place=lambda positions: positions[..., shown],
        note=note,
    )


def _plane(result_map: ResultMap, x: np.ndarray, y: np.ndarray) -> Canvas:
    if x.ndim == 2:
        return Canvas(x, y, result_map.values_of, result_map.labels)
    return _triangles(
        result_map, x[result_map.triangles], y[result_map.triangles], result_map.triangles
    )


def _triangles(
    result_map: ResultMap, x: np.ndarray, y: np.ndarray, triangles: np.ndarray
) -> Canvas:
    def sample(field: Any) -> np.ndarray:
        return result_map.values_of(field)[triangles].mean(axis=1)

    return Canvas(x, y, sample, result_map.labels, has_triangles=True)


def _globe(result_map: ResultMap) -> Canvas:
    """Make a map in longitude and latitude, or view a region around a pole from above."""
    x = result_map.x
    y = result_map.y
    middle = (x.min() + x.max()) / 2
    is_whole = np.ptp(x) > 300
    if is_whole and (y.min() > _POLAR_VIEW or y.max() < -_POLAR_VIEW):
        return _polar_view(result_map)

    def place(positions: np.ndarray) -> np.ndarray:
        return np.stack([near_meridian(positions[..., 0], middle), positions[..., 1]], axis=-1)

    is_cut = np.ptp(x.ravel()[result_map.triangles], axis=1).max() > 180
    if not is_cut:
        canvas = _plane(result_map, x, y)
    else:
        canvas = _cut_mesh(result_map, middle) if x.ndim == 1 else _raster(result_map, middle)
    aspect = 1 / max(np.cos(np.radians(y.min() + y.max()) / 2), 0.2)
    return canvas._replace(is_geographic=True, aspect=aspect, place=place, period=360.0)


def _polar_view(result_map: ResultMap) -> Canvas:
    side = np.sign(result_map.y.mean())

    def place(positions: np.ndarray) -> np.ndarray:
        angles = np.radians(positions[..., 0])
        distances = 90 - side * positions[..., 1]
        return distances[..., None] * np.stack([np.sin(angles), -side * np.cos(angles)], axis=-1)

    x, y = np.moveaxis(place(np.stack([result_map.x, result_map.y], axis=-1)), -1, 0)
    pole, up = ("North", 180) if side > 0 else ("South", 0)
    labels = [f"degrees from the {pole} Pole, toward {meridian} E" for meridian in (90, up)]
    return _plane(result_map, x, y)._replace(labels=labels, is_geographic=True, place=place)


def _cut_mesh(result_map: ResultMap, middle: float) -> Canvas:
    """Draw each triangle that crosses the edge of the map twice, once on each side."""
    x = result_map.x[result_map.triangles]
    y = result_map.y[result_map.triangles]
    x = near_meridian(x, x[:, :1])
    is_drawn = np.ptp(x, axis=1) < 180  # The others hold a pole.
    east = x.max(axis=1) > middle + 180
    west = x.min(axis=1) < middle - 180
    copies = [
        (np.flatnonzero(is_drawn & mask), turn) for mask, turn in ((True, 0), (east, -1), (west, 1))
    ]
    numbers = np.concatenate([chosen for chosen, _ in copies])
    x = np.concatenate([x[chosen] + 360 * turn for chosen, turn in copies])
    return _triangles(
        result_map, x.clip(middle - 180, middle + 180), y[numbers], result_map.triangles[numbers]
    )


def _raster(result_map: ResultMap, middle: float) -> Canvas:
    """Draw a curved grid that crosses the edge of the map, by the nearest value to each pixel."""
    points = from_degrees(result_map.x, result_map.y, 1.0)
    widths = np.linalg.norm(np.gradient(points, axis=(0, 1)), axis=(0, -1))
    columns = np.linspace(middle - 180, middle + 180, _RASTER[0])
    x, y = np.meshgrid(
        columns, np.linspace(result_map.y.min(), result_map.y.max(), _RASTER[1]), indexing="ij"
    )
    distances, nearest = point_tree(points.reshape(-1, 3)).query(from_degrees(x, y, 1.0))
    is_on_grid = distances < widths.ravel()[nearest]

    def sample(field: Any) -> np.ndarray:
        return np.where(is_on_grid, result_map.values_of(field).ravel()[nearest], np.nan)

    return Canvas(x, y, sample, result_map.labels, is_on_grid=is_on_grid)


def _slice(tetrahedra: np.ndarray, heights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Cut tetrahedra into the triangles in which their points' `heights` are zero.

    The returned function interpolates values at the points to those triangles' corners (n, 3).
    """
    corners = np.take_along_axis(tetrahedra, np.argsort(heights[tetrahedra], axis=1), axis=1)
    below = (heights[corners] < 0).sum(axis=1)
    # For each number of corners below the plane, the three edges that hold a triangle's corners.
    cuts = [
        (1, [(0, 1), (0, 2), (0, 3)]),
        (2, [(0, 2), (0, 3), (1, 3)]),
        (2, [(0, 2), (1, 3), (1, 2)]),
        (3, [(0, 3), (1, 3), (2, 3)]),
    ]
    edges = np.concatenate([corners[below == count][:, pairs] for count, pairs in cuts])
    low = edges[..., 0]
    high = edges[..., 1]
    fractions = heights[low] / (heights[low] - heights[high])
    return lambda values: (1 - fractions) * values[low] + fractions * values[high]
