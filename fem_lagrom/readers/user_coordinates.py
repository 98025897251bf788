"""The conversion between the user's coordinates and the Cartesian points that flows work with."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.particles.domain import from_degrees, to_degrees
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair
from fem_lagrom.readers.units import metres, unit_of

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


def _about_length(name: str, unit: str) -> dict[str, str]:
    """Return the CF attributes of x, y or z. CF takes an unnamed axis X for a longitude."""
    about = {"long_name": name, "axis": name.upper()}
    if unit:
        about |= {"standard_name": f"projection_{name}_coordinate", "units": unit}
    return about


class Coordinates(NamedTuple):
    """Longitude and latitude in degrees if there is a `radius`, and else lengths along the axes."""

    names: Sequence[str]
    attributes: Sequence[dict[str, Any]]  # The CF attributes of each coordinate.
    radius: float = 0.0
    scales: Any = 1.0  # The length of one unit of each coordinate.

    @classmethod
    def cartesian(cls, axes: int) -> "Coordinates":
        return cls("xyz"[:axes], [_about_length(name, "") for name in "xyz"[:axes]])

    @classmethod
    def of_grid(cls, pair: CoordinatePair) -> "Coordinates":
        if pair.is_geographic:
            return cls(("lon", "lat"), _DEGREES, pair.domain.radius)
        attributes = [_about_length("x", unit_of(pair.x)), _about_length("y", unit_of(pair.y))]
        return cls("xy", attributes, scales=np.array([metres(axis) for axis in pair.both]))

    @property
    def axes(self) -> int:
        """The number of Cartesian axes."""
        return 3 if self.radius else len(self.names)

    def to_points(self, positions: np.ndarray) -> np.ndarray:
        """Return Cartesian points (n, axes) from positions (n, coordinates)."""
        if self.radius:
            return from_degrees(positions[:, 0], positions[:, 1], self.radius)
        return positions * self.scales

    def from_points(self, points: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Return the inverse of `to_points`.

        Each longitude is within 180 degrees of that in `near`.
        """
        if not self.radius:
            return points / self.scales
        positions = to_degrees(points)
        positions[:, 0] += 360 * np.round((near[:, 0] - positions[:, 0]) / 360)
        return positions
