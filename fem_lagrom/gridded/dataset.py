"""Finding the velocity and its axes in a NetCDF dataset."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.files import PathLike, existing_file
from fem_lagrom.core.times import increasing_times
from fem_lagrom.gridded import units

EARTH_RADIUS = 6_371_000.0

_USUAL_NAMES = (
    "u v", "uo vo", "ugos vgos", "water_u water_v", "uvel vvel", "ucur vcur", "u10 v10", "ua va",
    "uwnd vwnd", "utotal vtotal", "vozocrtx vomecrty", "u_eastward v_northward", "ux uy", "vx vy",
)  # fmt: skip
_STANDARD_NAMES = (
    r"eastward.*(velocity|wind)|x_(velocity|wind)",
    r"northward.*(velocity|wind)|y_(velocity|wind)",
)
_AXIS_CLUES = {
    "X": r"x|lon|longitude|degrees?_?e(ast)?|projection_x_coordinate",
    "Y": r"y|lat|latitude|degrees?_?n(orth)?|projection_y_coordinate",
    "T": r"t|time|\w+ since .*",
}


def import_xarray() -> Any:
    try:
        import xarray
    except ImportError:
        raise InputError("NetCDF needs an extra: pip install xarray h5netcdf cftime") from None
    return xarray


def open_dataset(path: PathLike) -> Any:
    """Unpacked and masked, but with times left as numbers, which suits every calendar."""
    existing_file(path, "velocity file")
    xarray = import_xarray()
    try:
        return xarray.open_dataset(path, decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, TypeError, IndexError):
        raise InputError(
            f"'{path}' is truncated, or is neither NetCDF nor a Firedrake CheckpointFile."
        ) from None


def _velocity_names(dataset: Any, given: Sequence[str] | None) -> Sequence[str]:
    present = {str(name).lower(): name for name in dataset.data_vars}
    if given:
        for name in set(given) - set(dataset.data_vars):
            raise unknown("variable", name, dataset.data_vars)
        if len(given) == 2:
            return given
    else:
        for pair in map(str.split, _USUAL_NAMES):
            if set(pair) <= set(present):
                return [present[name] for name in pair]
        standard = {name: v.attrs.get("standard_name", "") for name, v in dataset.data_vars.items()}
        found = [[n for n, s in standard.items() if re.search(p, s)] for p in _STANDARD_NAMES]
        if all(len(names) == 1 for names in found):
            return [names[0] for names in found]
    raise InputError(
        f"Name the two velocity components, as in --velocity u,v. The file has: "
        f"{', '.join(present.values()) or 'no variables'}."
    )


def _clues(axis: Any) -> list[str]:
    attributes = (axis.attrs.get(key, "") for key in ("axis", "standard_name", "units"))
    return [str(clue).lower() for clue in (axis.name, *attributes)]


def _axes(velocity: Any) -> dict[str, Any]:
    """The one-dimensional coordinates that play X, Y and, if there is one, T."""
    axes: dict[str, Any] = {}
    for axis in velocity.coords.values():
        for role, pattern in _AXIS_CLUES.items():
            if axis.ndim == 1 and any(re.fullmatch(pattern, clue) for clue in _clues(axis)):
                axes.setdefault(role, axis)
    if not {"X", "Y"} <= set(axes) or axes["X"].dims == axes["Y"].dims:
        raise InputError(
            f"'{velocity.name}' has the dimensions {velocity.dims} but no one-dimensional x and y "
            "(or longitude and latitude) coordinates. Regrid it, or mark them with axis attributes."
        )
    return axes


class GriddedVelocity:
    """Two components on increasing axes `x` and `y`, read a frame at a time.

    Frames are in axis units (degrees, on a sphere) per unit of the file's time, and NaN on land.
    """

    def __init__(self, dataset: Any, names: Sequence[str] | None) -> None:
        self.components = [dataset[name] for name in _velocity_names(dataset, names)]
        u, v = self.components
        if set(u.dims) != set(v.dims):
            raise InputError(
                f"'{u.name}' and '{v.name}' lie on different grids. Regrid them to one."
            )
        self.axes = _axes(u)
        self.dims = {role: axis.dims[0] for role, axis in self.axes.items()}
        for dim in set(u.dims) - set(self.dims.values()):
            if u.sizes[dim] > 1:
                raise InputError(
                    f"'{u.name}' has {u.sizes[dim]} entries along '{dim}', which is not "
                    "x, y or time. Select one of them first."
                )
        self.spherical = any(re.match("lon|degree", clue) for clue in _clues(self.axes["X"]))
        self.clock = units.Clock(self.axes.get("T"))
        values = {role: np.asarray(axis, dtype=float) for role, axis in self.axes.items()}
        if self.spherical:
            values["X"] = np.unwrap(values["X"], period=360)
        self.order = {role: np.argsort(axis) for role, axis in values.items()}
        self.x, self.y = (values[role][self.order[role]] for role in "XY")
        for role, axis in (("X", self.x), ("Y", self.y)):
            if len(axis) < 3 or not (np.diff(axis) > 0).all():
                raise InputError(
                    f"The axis '{self.axes[role].name}' needs 3 or more distinct values."
                )
        times = values.get("T", np.zeros(1))
        self._reversed = len(times) > 1 and (np.diff(times) < 0).all()
        self.times = increasing_times(times[::-1] if self._reversed else times)
        self.period = None
        if self.spherical and self.x[0] + 360 - self.x[-1] < 1.01 * np.diff(self.x).max():
            self.period = 360.0
        self._scales = [self._scale(c, role) for c, role in zip(self.components, "XY", strict=True)]
        self.frame = lru_cache(maxsize=6)(self._read)

    def _scale(self, component: Any, role: str) -> Any:
        speed = units.metres_per_second(component) * self.clock.seconds
        if not self.spherical:
            return speed / units.metres(self.axes[role])
        shrink = np.maximum(np.cos(np.radians(self.y)), 1e-6) if role == "X" else 1.0
        return np.degrees(speed / EARTH_RADIUS) / shrink

    def _read(self, k: int) -> np.ndarray:
        """Frame k, as (x, y, component)."""
        at = {self.dims["T"]: -1 - k if self._reversed else k} if "T" in self.dims else {}
        planes = [
            c.isel(at).squeeze().transpose(self.dims["X"], self.dims["Y"]) for c in self.components
        ]
        ordered = [
            np.asarray(p, dtype=float)[np.ix_(self.order["X"], self.order["Y"])] for p in planes
        ]
        # Missing values that the file does not declare, such as NetCDF's default of 1e37.
        masked = [np.where(np.abs(plane) < 1e18, plane, np.nan) for plane in ordered]
        return np.stack(list(map(np.multiply, masked, self._scales)), axis=-1)

    def embed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Cartesian positions in metres: (2 or 3, ...)."""
        if not self.spherical:
            return np.array([x * units.metres(self.axes["X"]), y * units.metres(self.axes["Y"])])
        lon, lat = np.radians([x, y])
        return EARTH_RADIUS * np.array(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
