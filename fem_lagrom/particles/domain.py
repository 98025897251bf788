"""The space in which points lie: flat, periodic, or a sphere."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree


class Domain(NamedTuple):
    periods: tuple[float, float, float] = (np.inf, np.inf, np.inf)
    radius: float = 0.0  # Of a sphere about the origin; 0 for anything else.

    @property
    def is_periodic(self) -> bool:
        return bool(np.isfinite(self.periods).any())

    def shortest(self, offsets: np.ndarray) -> np.ndarray:
        """Offsets (..., axes) between points, as those between their nearest periodic images."""
        if not self.is_periodic:
            return offsets
        offsets = offsets.copy()
        for axis, period in enumerate(self.periods[: offsets.shape[-1]]):
            if np.isfinite(period):
                offsets[..., axis] -= period * np.rint(offsets[..., axis] / period)
        return offsets

    def onto(self, points: np.ndarray) -> np.ndarray:
        """Points (..., axes), moved along their radii onto the sphere if there is one."""
        if not self.radius:
            return points
        return points * (self.radius / np.linalg.norm(points, axis=-1, keepdims=True))


def from_degrees(longitude: np.ndarray, latitude: np.ndarray, radius: float) -> np.ndarray:
    """Cartesian points (..., 3)."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    axes = np.broadcast_arrays(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
    return radius * np.stack(axes, axis=-1)


def to_degrees(points: np.ndarray) -> np.ndarray:
    """Longitude and latitude (..., 2) of Cartesian points."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def east_and_north(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 2, 3). At a pole they are the limits along the given meridian."""
    east = from_degrees(longitude + 90, 0 * latitude, 1.0)
    return np.stack([east, from_degrees(longitude, latitude + 90, 1.0)], axis=-2)


def point_tree(points: np.ndarray) -> KDTree:
    """For nearest neighbours. SciPy's balanced kind can crash on the points of a regular grid."""
    return KDTree(points, balanced_tree=False, compact_nodes=False)
