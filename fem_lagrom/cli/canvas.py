"""How a result lies in a flat picture: as a map, a polar view, a slice of a volume, or a line."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.gridded.maps import ResultMap
from fem_lagrom.particles.domain import from_degrees, point_tree

_RASTER = (1080, 540)
_POLAR_VIEW = 30.0  # Data around a pole are seen from above if they stay beyond this latitude.


class Canvas(NamedTuple):
    """What all the pictures of a series share."""

    x: np.ndarray  # (nx, ny) on a grid; (n, 3) for the corners of triangles; (n,) on a line.
    y: np.ndarray | None
    sample: Callable[[Any], np.ndarray]  # From a field to a value for each point or triangle.
    labels: Sequence[str]  # Of x and y.
    has_triangles: bool = False
    is_geographic: bool = False
    aspect: float = 1.0
    place: Callable[[np.ndarray], np.ndarray] = np.asarray  # From the user's coordinates to x, y.
    period: float = np.inf  # The width of the picture, if its two sides are the same place.
    note: str = ""  # For the title.
    is_on_grid: Any = True  # Which points of a raster the data cover.


def cells_of(result: Any) -> np.ndarray | None:
    """The simplices between the nodes of a result on a mesh."""
    names = [name for name in ("segments", "triangles", "tetrahedra") if name in result.variables]
    return result[names[0]].values if names else None


def points_of(result: Any) -> np.ndarray:
    """The nodes (n, axes) of a result on a mesh."""
    names = [result.attrs[f"{k}_axis"] for k in "xyz" if f"{k}_axis" in result.attrs]
    return np.column_stack([result[name].values for name in names])


def canvas_of(result: Any) -> Canvas:
    """For the Dataset of one window."""
    if "segments" in result.variables:
        x = points_of(result)[:, 0]
        order = np.argsort(x)
        return Canvas(x[order], None, lambda field: field.values[order], ["x", ""])
    if "tetrahedra" in result.variables:
        return _middle_slice(points_of(result), result["tetrahedra"].values)
    if "z_axis" in result.attrs:
        return _surface_view(points_of(result), result["triangles"].values)
    chart = ResultMap(result)
    return _globe(chart) if chart.domain.radius else _plane(chart, chart.x, chart.y)


def _plane(chart: ResultMap, x: np.ndarray, y: np.ndarray) -> Canvas:
    if x.ndim == 2:
        return Canvas(x, y, chart.values_of, chart.labels)
    return _triangles(chart, x[chart.triangles], y[chart.triangles], chart.triangles)


def _triangles(chart: ResultMap, x: np.ndarray, y: np.ndarray, triangles: np.ndarray) -> Canvas:
    def sample(field: Any) -> np.ndarray:
        return chart.values_of(field)[triangles].mean(axis=1)

    return Canvas(x, y, sample, chart.labels, has_triangles=True)


def _globe(chart: ResultMap) -> Canvas:
    """A map in longitude and latitude, or for a region around a pole the view from above."""
    x, y = chart.x, chart.y
    middle, is_whole = (x.min() + x.max()) / 2, np.ptp(x) > 300
    if is_whole and (y.min() > _POLAR_VIEW or y.max() < -_POLAR_VIEW):
        return _polar_view(chart)

    def place(positions: np.ndarray) -> np.ndarray:
        longitudes = middle + (positions[..., 0] - middle + 180) % 360 - 180
        return np.stack([longitudes, positions[..., 1]], axis=-1)

    is_cut = np.ptp(x.ravel()[chart.triangles], axis=1).max() > 180
    if not is_cut:
        canvas = _plane(chart, x, y)
    else:
        canvas = _cut_mesh(chart, middle) if x.ndim == 1 else _raster(chart, middle)
    aspect = 1 / max(np.cos(np.radians(y.min() + y.max()) / 2), 0.2)
    return canvas._replace(is_geographic=True, aspect=aspect, place=place, period=360.0)


def _polar_view(chart: ResultMap) -> Canvas:
    side = np.sign(chart.y.mean())

    def place(positions: np.ndarray) -> np.ndarray:
        angles, distances = np.radians(positions[..., 0]), 90 - side * positions[..., 1]
        return distances[..., None] * np.stack([np.sin(angles), -side * np.cos(angles)], axis=-1)

    x, y = np.moveaxis(place(np.stack([chart.x, chart.y], axis=-1)), -1, 0)
    pole, up = ("North", 180) if side > 0 else ("South", 0)
    labels = [f"degrees from the {pole} Pole, toward {meridian} E" for meridian in (90, up)]
    return _plane(chart, x, y)._replace(labels=labels, is_geographic=True, place=place)


def _cut_mesh(chart: ResultMap, middle: float) -> Canvas:
    """Triangles that cross the edge of the map are drawn whole, once on each side."""
    x, y = chart.x[chart.triangles], chart.y[chart.triangles]
    x = x[:, :1] + (x - x[:, :1] + 180) % 360 - 180
    is_drawn = np.ptp(x, axis=1) < 180  # The others hold a pole.
    east, west = x.max(axis=1) > middle + 180, x.min(axis=1) < middle - 180
    copies = [
        (np.flatnonzero(is_drawn & mask), turn) for mask, turn in ((True, 0), (east, -1), (west, 1))
    ]
    numbers = np.concatenate([chosen for chosen, _ in copies])
    x = np.concatenate([x[chosen] + 360 * turn for chosen, turn in copies])
    return _triangles(
        chart, x.clip(middle - 180, middle + 180), y[numbers], chart.triangles[numbers]
    )


def _raster(chart: ResultMap, middle: float) -> Canvas:
    """A bent grid that crosses the edge of the map, as the nearest value to each pixel."""
    points = from_degrees(chart.x, chart.y, 1.0)
    widths = np.linalg.norm(np.gradient(points, axis=(0, 1)), axis=(0, -1))
    columns = np.linspace(middle - 180, middle + 180, _RASTER[0])
    x, y = np.meshgrid(
        columns, np.linspace(chart.y.min(), chart.y.max(), _RASTER[1]), indexing="ij"
    )
    distances, nearest = point_tree(points.reshape(-1, 3)).query(from_degrees(x, y, 1.0))
    is_on_grid = distances < widths.ravel()[nearest]

    def sample(field: Any) -> np.ndarray:
        return np.where(is_on_grid, chart.values_of(field).ravel()[nearest], np.nan)

    return Canvas(x, y, sample, chart.labels, is_on_grid=is_on_grid)


def _widest_axes(points: np.ndarray) -> tuple[list[int], int]:
    """The two axes along which the points spread most, and the third. In a cube that is z."""
    across = 2 - int(np.argmin(np.ptp(points, axis=0)[::-1].round(9)))
    return [axis for axis in range(3) if axis != across], across


def _surface_view(points: np.ndarray, triangles: np.ndarray) -> Canvas:
    """A curved surface, seen along its narrowest axis. Nearer triangles hide those behind."""
    shown, across = _widest_axes(points)
    triangles = triangles[np.argsort(points[triangles, across].mean(axis=1))]
    x, y = (points[triangles, axis] for axis in shown)
    return Canvas(
        x,
        y,
        lambda field: field.values[triangles].mean(axis=1),
        ["xyz"[axis] for axis in shown],
        has_triangles=True,
        place=lambda positions: positions[..., shown],
    )


def _middle_slice(points: np.ndarray, tetrahedra: np.ndarray) -> Canvas:
    """The triangles in which the middle plane across the narrowest axis cuts the tetrahedra."""
    shown, across = _widest_axes(points)
    level = (points[:, across].min() + points[:, across].max()) / 2
    heights = points[:, across] - level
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
    low, high = edges[..., 0], edges[..., 1]
    shares = heights[low] / (heights[low] - heights[high])

    def on_plane(values: np.ndarray) -> np.ndarray:
        return (1 - shares) * values[low] + shares * values[high]

    return Canvas(
        on_plane(points[:, shown[0]]),
        on_plane(points[:, shown[1]]),
        lambda field: on_plane(field.values).mean(axis=1),
        ["xyz"[axis] for axis in shown],
        has_triangles=True,
        place=lambda positions: positions[..., shown],
        note=f", at {'xyz'[across]} = {level:.4g}",
    )
