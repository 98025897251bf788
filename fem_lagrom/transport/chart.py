"""Where the values of a result lie: its points, the cells between them, and their map."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.domain import Domain, from_degrees, to_degrees
from fem_lagrom.particles.grids.grid import grid_triangles
from fem_lagrom.readers.netcdf.coordinates import (
    CoordinatePair,
    around_the_globe,
    near_meridian,
    role_of,
)
from fem_lagrom.readers.netcdf.layouts.curvilinear import filled_points
from fem_lagrom.readers.units import metres, unit_of
from fem_lagrom.transport.curves.curves import Curves
from fem_lagrom.transport.curves.geojson import MapProjection
from fem_lagrom.transport.curves.surface import Surface
from fem_lagrom.transport.datasets import SIMPLEX_NAMES


class Chart:
    """The points of a result, on a grid or a mesh.

    Args:
        coordinates: Their shape is (nx, ny, 2) on a grid, and (nodes, axes) on a mesh. On a sphere
            they are Cartesian, or else degrees that cross the date line without a jump.
        simplices: The nodes of each cell of a mesh.
        labels: The name and the unit of each coordinate.
        domain: The sphere, or the periods.
        unit: The Cartesian length of one unit of each coordinate.
        goes_round: Whether the last column of a grid is next to the first.
    """

    projection: MapProjection | None = None

    def __init__(
        self,
        coordinates: np.ndarray,
        simplices: np.ndarray | None,
        labels: Sequence[str],
        domain: Domain,
        unit: float | np.ndarray = 1.0,
        goes_round: bool = False,
    ) -> None:
        self.shape = coordinates.shape[:-1]
        self.coordinates = coordinates.reshape(-1, coordinates.shape[-1])
        self.simplices = grid_triangles(self.shape) if simplices is None else simplices
        self.labels = labels
        self.domain = domain
        self.unit = unit
        self._goes_round = goes_round
        self._is_in_degrees = bool(domain.radius) and coordinates.shape[-1] == 2

    @property
    def is_grid(self) -> bool:
        return len(self.shape) == 2

    @property
    def is_map(self) -> bool:
        """Whether the points lie on a plane or a sphere, where curves can be traced."""
        is_flat = self.coordinates.shape[1] == 2
        return self.simplices.shape[1] == 3 and (is_flat or bool(self.domain.radius))

    @cached_property
    def surface(self) -> Surface:
        if not self.is_map:
            raise InputError("Curves are found in scalar fields on a plane or a sphere.")
        if self._is_in_degrees:
            longitudes, latitudes = self.coordinates.T
            points = from_degrees(longitudes, latitudes, self.domain.radius)
        else:
            points = self.coordinates * self.unit
        triangles = grid_triangles(self.shape, True) if self._goes_round else self.simplices
        return Surface(points, triangles, self.domain)

    @cached_property
    def middle_meridian(self) -> float:
        longitudes = self.coordinates[:, 0]
        return (longitudes.min() + longitudes.max()) / 2 if self._is_in_degrees else 0.0

    def place(self, points: np.ndarray) -> np.ndarray:
        """Convert Cartesian points (..., axes) to the map's degrees, or to its coordinates."""
        if self.domain.radius:
            places = to_degrees(points)
            places[..., 0] = near_meridian(places[..., 0], self.middle_meridian)
            return places
        if self.domain.is_periodic:
            return into_box(points, self.coordinates.min(axis=0), self.domain)
        return points / self.unit

    def curves(self, lines: list[np.ndarray], kind: str) -> Curves:
        """Convert lines on the surface to curves on the map."""
        if kind == "vortex":  # Round-off must not leave a gap in a closed line.
            lines = [np.concatenate([line[:-1], line[:1]]) for line in lines]
        domain = self.domain
        curves = Curves(list(map(self.place, lines)), kind, domain.periods[:2], bool(domain.radius))
        curves._projection = self.projection
        return curves

    def open_mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut a periodic mesh open, by repeating the nodes of its seams on the far side.

        Return the coordinates, the simplices, and the node that each of those points stands for.
        """
        nodes = np.arange(len(self.coordinates))
        if not self.domain.is_periodic:
            return self.coordinates, self.simplices, nodes
        corners = self.coordinates[self.simplices]
        offsets = corners - corners.max(axis=1, keepdims=True)
        shifts = self.domain.shortest(offsets) - offsets
        is_moved = shifts.any(axis=-1)
        simplices = self.simplices.copy()
        simplices[is_moved] = len(nodes) + np.arange(is_moved.sum())
        coordinates = np.concatenate([self.coordinates, (corners + shifts)[is_moved]])
        return coordinates, simplices, np.concatenate([nodes, self.simplices[is_moved]])


def into_box(points: np.ndarray, low: np.ndarray, domain: Domain) -> np.ndarray:
    """Move points by whole periods into the box above `low`. A point on a seam goes to `low`."""
    periods = np.array(domain.periods[: len(low)])
    turns = np.floor((points - low) / periods + 1e-9)
    return points - turns * np.where(np.isfinite(periods), periods, 0.0)


def chart_of(result: Any) -> tuple[Chart, Callable[[Any], np.ndarray]]:
    """Return the chart of a Dataset, and a function that puts a variable in its order.

    That function takes a variable with the dimension `time`, and returns (times, points).
    """
    axes = [result[result.attrs[f"{k}_axis"]] for k in "xyz" if f"{k}_axis" in result.attrs]
    dims = tuple(dict.fromkeys(dim for axis in axes for dim in axis.dims))
    tables = [result[name].values for name in SIMPLEX_NAMES.values() if name in result.variables]
    order: Any = (slice(None),)
    if len(dims) == 1 and axes[0].name in ("x", "y", "z") and not axes[0].attrs:
        # A solver's mesh has plain numbers as its coordinates.
        periods = tuple(result.attrs.get("periods", Domain().periods))
        domain = Domain(periods, float(result.attrs.get("sphere_radius", 0.0)))
        chart = Chart(np.column_stack(axes), tables[0], [axis.name for axis in axes], domain)
    else:
        pair = CoordinatePair(axes[0], axes[1], role_of(axes[0]) == "longitude")
        unit = 1.0 if pair.is_geographic else np.array([metres(axis) for axis in axes])
        if pair.x.ndim == 1 and len(dims) == 2:
            places, order, goes_round = _sorted_grid(pair)
        else:
            places = _scattered_places(pair, dims)
            goes_round = False
        simplices = tables[0] if len(dims) == 1 else None
        labels = list(map(_label, axes))
        chart = Chart(places / unit, simplices, labels, pair.domain, unit, goes_round)
        if result.attrs.get("crs_wkt") and not pair.is_geographic:
            chart.projection = MapProjection(result.attrs["crs_wkt"], np.asarray(unit))

    def in_order(variable: Any) -> np.ndarray:
        values = variable.transpose("time", *dims).values
        return values[:, *order].reshape(len(values), -1)

    return chart, in_order


def _sorted_grid(pair: CoordinatePair) -> tuple[np.ndarray, Any, bool]:
    """Sort two axes. Return the places (nx, ny, 2), their index, and whether they go round."""
    across = pair.values(pair.x)
    along = pair.values(pair.y)
    goes_round = False
    if pair.is_geographic:
        across, goes_round = around_the_globe(across)
    rows, columns = (np.unique(each, return_index=True)[1] for each in (across, along))
    places = np.stack(np.meshgrid(across[rows], along[columns], indexing="ij"), axis=-1)
    return places, np.ix_(rows, columns), goes_round


def _scattered_places(pair: CoordinatePair, dims: Sequence[str]) -> np.ndarray:
    """Return the places (*dims, 2) of a curved grid or a mesh, in degrees or metres."""
    points = filled_points(pair, dims) if len(dims) == 2 else pair.points(dims)
    # A node without coordinates is in no triangle, so it may be put on any other node.
    is_known = np.isfinite(points).all(axis=-1)
    points[~is_known] = points[is_known][0]
    if not pair.is_geographic:
        return points
    places = to_degrees(points)
    places[..., 0] = near_meridian(places[..., 0], _middle_meridian(points, pair.values(pair.x)))
    return places


def _label(axis: Any) -> str:
    """Return the label of an axis. Angles are drawn in degrees, even if the file has radians."""
    unit = "degrees" if unit_of(axis).startswith("rad") else unit_of(axis)
    return f"{axis.name} ({unit})" if unit else str(axis.name)


def _middle_meridian(points: np.ndarray, longitudes: np.ndarray) -> float:
    """Return the middle longitude of the Cartesian points, in the range of their `longitudes`."""
    # The points go all the way round.
    if len(np.unique(longitudes[np.isfinite(longitudes)] % 360 // 10)) >= 35:
        return 180.0 * round((np.nanmin(longitudes) + np.nanmax(longitudes)) / 360)
    middle = to_degrees(points.reshape(-1, 3).mean(axis=0))[0]
    return middle + 360 * np.round((np.nanmedian(longitudes) - middle) / 360)
