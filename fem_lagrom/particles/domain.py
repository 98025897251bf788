"""The space in which points lie: flat, periodic, or a sphere.

Grids, meshes and stencils all measure distances and directions through this module.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy


class Domain(NamedTuple):
    periods: tuple[float, float, float] = (np.inf, np.inf, np.inf)
    radius: float = 0.0  # The radius of a sphere about the origin, or 0 for any other domain.

    @property
    def is_periodic(self) -> bool:
        return bool(np.isfinite(self.periods).any())

    def shortest(self, offsets: np.ndarray) -> np.ndarray:
        """Replace offsets (..., axes) by those between the nearest periodic images."""
        if not self.is_periodic:
            return offsets
        offsets = offsets.copy()
        for axis, period in enumerate(self.periods[: offsets.shape[-1]]):
            if np.isfinite(period):
                offsets[..., axis] -= period * np.rint(offsets[..., axis] / period)
        return offsets

    def onto(self, points: np.ndarray) -> np.ndarray:
        """Return points (..., axes), moved along their radii onto the sphere if there is one."""
        if not self.radius:
            return points
        return points * (self.radius / np.linalg.norm(points, axis=-1, keepdims=True))


def from_degrees(longitude: np.ndarray, latitude: np.ndarray, radius: float) -> np.ndarray:
    """Return the Cartesian points (..., 3) with these longitudes and latitudes."""
    lon = np.radians(longitude)
    lat = np.radians(latitude)
    across = radius * np.cos(lat)
    axes = np.broadcast_arrays(across * np.cos(lon), across * np.sin(lon), radius * np.sin(lat))
    return np.stack(axes, axis=-1)


def to_degrees(points: np.ndarray) -> np.ndarray:
    """Return longitude and latitude (..., 2) of Cartesian points."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def east_and_north(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Return unit vectors east and north (..., 2, 3).

    At a pole they are the limits along the given meridian.
    """
    lon = np.radians(longitude)
    lat = np.radians(latitude)
    return _compass(np.cos(lon), np.sin(lon), np.cos(lat), np.sin(lat))


def compass_at(points: np.ndarray) -> np.ndarray:
    """Return unit vectors east and north (n, 2, 3) at Cartesian points.

    A pole takes the meridian 0.
    """
    x, y, z = points.T
    x = np.where((x == 0) & (y == 0), 1e-100, x)
    across = np.sqrt(x * x + y * y)
    radius = np.sqrt(across * across + z * z)
    return _compass(x / across, y / across, across / radius, z / radius)


def _compass(cos_lon: Any, sin_lon: Any, cos_lat: Any, sin_lat: Any) -> np.ndarray:
    north = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
    entries = np.stack(np.broadcast_arrays(-sin_lon, cos_lon, 0.0, *north), axis=-1)
    return entries.reshape(*entries.shape[:-1], 2, 3)


def point_tree(points: np.ndarray) -> "scipy.spatial.KDTree":
    """Return a tree for nearest neighbours. SciPy's balanced kind can crash on a regular grid."""
    return scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
