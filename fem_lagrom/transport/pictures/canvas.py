"""Lays out a result in a flat picture: as a map, a polar view, a slice of a volume, or a line.

`drawing` then draws fields and curves on the `Canvas`.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.particles.domain import from_degrees, point_tree
from fem_lagrom.readers.netcdf.coordinates import near_meridian
from fem_lagrom.transport.chart import Chart

_FEW_TRIANGLES = 4000
# The corners of a triangle's four quarters are midway between these pairs of its own corners.
_PAIRS = [
    [(0, 0), (0, 1), (0, 2)],
    [(0, 1), (1, 1), (1, 2)],
    [(0, 2), (1, 2), (2, 2)],
    [(0, 1), (1, 2), (0, 2)],
]
_QUARTERS = np.eye(3)[np.array(_PAIRS)].mean(axis=2)
_RASTER = (1080, 540)
_POLAR_VIEW = 30.0  # Data around a pole are seen from above if they stay beyond this latitude.


class Canvas(NamedTuple):
    """The geometry of a picture, which all the pictures of a series share."""

    x: np.ndarray  # (nx, ny) on a grid; (n, 3) for the corners of triangles; (n,) on a line.
    y: np.ndarray | None
    sample: Callable[[np.ndarray], np.ndarray]  # From a chart's values to those of x and y.
    labels: Sequence[str]  # The labels of the x and y axes.
    has_triangles: bool = False
    is_geographic: bool = False
    aspect: float = 1.0
    # It maps the user's coordinates to x and y.
    place: Callable[[np.ndarray], np.ndarray] = np.asarray
    period: float = np.inf  # The width of the picture, if its two sides are the same place.
    note: str = ""  # It is added to the title.
    is_on_grid: Any = True  # Which points of a raster the data cover.

    @property
    def shape(self) -> float:
        """The height of the picture over its width."""
        return 0.6 if self.y is None else self.aspect * np.ptp(self.y) / np.ptp(self.x)


@lru_cache(1)  # The pictures of a series share one.
def canvas_of(chart: Chart) -> Canvas:
    if chart.domain.radius:
        return _globe(chart)
    if chart.is_grid:
        return _plane(chart, chart.coordinates)
    points, simplices, nodes = chart.open_mesh()
    canvas = canvas_of_simplices(points, simplices, chart.labels)
    return canvas._replace(sample=lambda values: canvas.sample(values[nodes]))


def canvas_of_simplices(points: np.ndarray, simplices: np.ndarray, names: Sequence[str]) -> Canvas:
    """Make the canvas for values at the points (n, axes) of a mesh, whose axes have these names."""
    if simplices.shape[1] == 2:
        order = np.argsort(points[:, 0])
        return Canvas(points[order, 0], None, itemgetter(order), [names[0], ""])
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
    x, y = (at_corners(points[:, axis]) for axis in shown)
    canvas = _triangles(x, y, at_corners, [names[axis] for axis in shown])
    return canvas._replace(place=lambda positions: positions[..., shown], note=note)


def _triangles(
    x: np.ndarray, y: np.ndarray, at_corners: Callable[[Any], np.ndarray], labels: Sequence[str]
) -> Canvas:
    """Make a canvas of triangles (n, 3). Each has one colour, so large ones are cut up."""
    weights = np.eye(3)[None]  # (parts, corners of a part, corners of the whole)
    while len(weights) < 64 and len(weights) * len(x) < _FEW_TRIANGLES:
        weights = (_QUARTERS[:, None] @ weights).reshape(-1, 3, 3)

    def in_parts(corners: np.ndarray) -> np.ndarray:
        return (corners @ weights.reshape(-1, 3).T).reshape(-1, 3)

    def sample(values: np.ndarray) -> np.ndarray:
        return in_parts(at_corners(values)).mean(axis=1)

    return Canvas(in_parts(x), in_parts(y), sample, labels, has_triangles=True)


def _plane(chart: Chart, places: np.ndarray) -> Canvas:
    """Draw the chart's points at these places (n, 2)."""
    if not chart.is_grid:
        return canvas_of_simplices(places, chart.simplices, chart.labels)
    x, y = places.T.reshape(2, *chart.shape)
    return Canvas(x, y, lambda values: values.reshape(chart.shape), chart.labels)


def _globe(chart: Chart) -> Canvas:
    """Make a map in longitude and latitude, or view a region around a pole from above."""
    is_cartesian = chart.coordinates.shape[1] == 3
    degrees = chart.place(chart.coordinates) if is_cartesian else chart.coordinates
    x, y = degrees.T
    if np.ptp(x) > 300 and (y.min() > _POLAR_VIEW or y.max() < -_POLAR_VIEW):
        return _polar_view(chart, degrees)

    def place(positions: np.ndarray) -> np.ndarray:
        longitudes = near_meridian(positions[..., 0], chart.middle_meridian)
        return np.stack([longitudes, positions[..., 1]], axis=-1)

    if np.ptp(x[chart.simplices], axis=1).max() <= 180:
        canvas = _plane(chart, degrees)
    else:
        canvas = _raster(chart) if chart.is_grid else _cut_mesh(chart, degrees)
    return canvas._replace(
        labels=["longitude", "latitude"] if is_cartesian else chart.labels,
        is_geographic=True,
        aspect=1 / max(np.cos(np.radians(y.min() + y.max()) / 2), 0.2),
        place=place,
        period=360.0,
    )


def _polar_view(chart: Chart, degrees: np.ndarray) -> Canvas:
    side = np.sign(degrees[:, 1].mean())

    def place(positions: np.ndarray) -> np.ndarray:
        angles = np.radians(positions[..., 0])
        distances = 90 - side * positions[..., 1]
        return distances[..., None] * np.stack([np.sin(angles), -side * np.cos(angles)], axis=-1)

    pole, up = ("North", 180) if side > 0 else ("South", 0)
    labels = [f"degrees from the {pole} Pole, toward {meridian} E" for meridian in (90, up)]
    return _plane(chart, place(degrees))._replace(labels=labels, is_geographic=True, place=place)


def _cut_mesh(chart: Chart, degrees: np.ndarray) -> Canvas:
    """Draw each triangle that crosses the edge of the map twice, once on each side."""
    middle = chart.middle_meridian
    x, y = degrees.T[:, chart.simplices]
    x = near_meridian(x, x[:, :1])
    is_drawn = np.ptp(x, axis=1) < 180  # The others hold a pole.
    east = x.max(axis=1) > middle + 180
    west = x.min(axis=1) < middle - 180
    copies = [
        (np.flatnonzero(is_drawn & mask), turn) for mask, turn in ((True, 0), (east, -1), (west, 1))
    ]
    numbers = np.concatenate([chosen for chosen, _ in copies])
    x = np.concatenate([x[chosen] + 360 * turn for chosen, turn in copies])
    canvas = _triangles(x, y[numbers], itemgetter(chart.simplices[numbers]), chart.labels)
    return canvas._replace(x=canvas.x.clip(middle - 180, middle + 180))


def _raster(chart: Chart) -> Canvas:
    """Draw a curved grid that crosses the edge of the map, by the nearest value to each pixel."""
    longitudes, latitudes = chart.coordinates.T
    points = from_degrees(longitudes, latitudes, 1.0)
    widths = np.linalg.norm(np.gradient(points.reshape(*chart.shape, 3), axis=(0, 1)), axis=(0, -1))
    columns = chart.middle_meridian + np.linspace(-180, 180, _RASTER[0])
    rows = np.linspace(latitudes.min(), latitudes.max(), _RASTER[1])
    x, y = np.meshgrid(columns, rows, indexing="ij")
    distances, nearest = point_tree(points).query(from_degrees(x, y, 1.0))
    is_on_grid = distances < widths.ravel()[nearest]

    def sample(values: np.ndarray) -> np.ndarray:
        return np.where(is_on_grid, values[nearest], np.nan)

    return Canvas(x, y, sample, chart.labels, is_on_grid=is_on_grid)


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
