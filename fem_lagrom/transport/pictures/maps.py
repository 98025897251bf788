"""Places the Dataset of a diagnostic on a map. `finding` and `cli` draw on that map."""

from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.domain import from_degrees, to_degrees
from fem_lagrom.particles.grids.grid import grid_triangles
from fem_lagrom.readers.netcdf.coordinates import (
    CoordinatePair,
    around_the_globe,
    near_meridian,
    role_of,
)
from fem_lagrom.readers.netcdf.layouts.curvilinear import filled_points
from fem_lagrom.readers.units import metres, unit_of
from fem_lagrom.transport.curves.surface import Surface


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


class ResultMap:
    """The points of a result on a map.

    `x` and `y` are in degrees or in the coordinates' own unit. Their shape is (nx, ny) on a grid,
    and (nodes,) on a mesh. Longitudes continue across the date line without a jump.
    """

    def __init__(self, result: Any) -> None:
        if not {"x_axis", "y_axis", "horizon"} <= set(getattr(result, "attrs", ())):
            raise InputError("Give the whole Dataset that the diagnostic returned, or a Function.")
        x = result[result.attrs["x_axis"]]
        y = result[result.attrs["y_axis"]]
        pair = CoordinatePair(x, y, role_of(x) == "longitude")
        self.domain = pair.domain
        self._is_periodic = False
        self.labels = [_label(axis) for axis in (x, y)]
        self._dims = tuple(dict.fromkeys((*x.dims, *y.dims)))
        self._order: Any = slice(None)
        self._unit = 1.0 if pair.is_geographic else np.array([metres(x), metres(y)])
        if x.ndim == 1 and len(self._dims) == 2:
            across = pair.values(x)
            along = pair.values(y)
            if pair.is_geographic:
                across, self._is_periodic = around_the_globe(across)
            rows, columns = (np.unique(each, return_index=True)[1] for each in (across, along))
            self._order = np.ix_(rows, columns)
            places = np.stack(np.meshgrid(across[rows], along[columns], indexing="ij"), axis=-1)
        else:
            places = filled_points(pair, self._dims) if x.ndim == 2 else pair.points(self._dims)
            # A node without coordinates is in no triangle, so it may be put on any other node.
            is_known = np.isfinite(places).all(axis=-1)
            places[~is_known] = places[is_known][0]
            if pair.is_geographic:
                middle = _middle_meridian(places, pair.values(x))
                places = to_degrees(places)
                places[..., 0] = near_meridian(places[..., 0], middle)
        self.x, self.y = np.moveaxis(places / self._unit, -1, 0)
        self.triangles = (
            result["triangles"].values if self.x.ndim == 1 else grid_triangles(self.x.shape)
        )

    def values_of(self, variable: Any) -> np.ndarray:
        """Return the values of one of the result's variables, in the shape and the order of `x`."""
        if "time" in variable.dims:
            raise InputError("This is a series. Pick one of its fields, as in result.isel(time=0).")
        return variable.transpose(*self._dims).values[self._order]

    def surface(self) -> Surface:
        x = self.x.ravel()
        y = self.y.ravel()
        radius = self.domain.radius
        points = from_degrees(x, y, radius) if radius else np.column_stack([x, y]) * self._unit
        triangles = grid_triangles(self.x.shape, True) if self._is_periodic else self.triangles
        return Surface(points, triangles, self.domain)

    def place(self, points: np.ndarray) -> np.ndarray:
        """Convert Cartesian points (n, axes) to coordinates (n, 2) on the map."""
        if not self.domain.radius:
            return points / self._unit
        places = to_degrees(points)
        middle = (self.x.min() + self.x.max()) / 2
        places[:, 0] = near_meridian(places[:, 0], middle)
        return places
