"""Telling what a file's coordinates are, and which way its velocity components point."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.gridded.units import metres, size_in, unit_of
from fem_lagrom.particles.domain import Domain, from_degrees

EARTH = Domain(radius=6_371_000.0)

_PATTERNS = {
    "longitude": r"degrees?[_ ]?e(ast)?|(grid_)?longitude|(nav_|[xut]|geo|r)?long?(_\w+|c)?",
    "latitude": r"degrees?[_ ]?n(orth)?|(grid_)?latitude|(nav_|[xut]|geo|r)?lat(_\w+|c)?",
    "x": r"x|x_?(rho|[uvtcghq])|projection_x_coordinate|easting",
    "y": r"y|y_?(rho|[uvtcghq])|projection_y_coordinate|northing",
}


def role_of(variable: Any) -> str:
    """One of longitude, latitude, x and y; or empty."""
    attributes, unit = variable.attrs, unit_of(variable).lower()
    standard = str(attributes.get("standard_name", "")).lower()
    if variable.dtype.kind not in "fiu" or "index" in standard:
        return ""
    for clue in (
        unit,
        standard,
        str(variable.name).lower(),
        str(attributes.get("axis", "")).lower(),
    ):
        for role, pattern in _PATTERNS.items():
            if re.fullmatch(pattern, clue):
                if unit.startswith("deg"):
                    return {"x": "longitude", "y": "latitude"}.get(role, role)
                if unit and size_in(unit, "m"):
                    return {"longitude": "x", "latitude": "y"}.get(role, role)
                return role
    return ""


class Pair(NamedTuple):
    """Longitude and latitude, or x and y, as xarray's DataArrays."""

    x: Any
    y: Any
    is_geographic: bool

    @property
    def both(self) -> tuple[Any, Any]:
        return self.x, self.y

    @property
    def domain(self) -> Domain:
        return EARTH if self.is_geographic else Domain()

    def values(self, coordinate: Any) -> np.ndarray:
        """Of x or y, in degrees or metres."""
        values = np.asarray(coordinate.values, dtype=float)
        if not self.is_geographic:
            return values * metres(coordinate)
        return np.degrees(values) if unit_of(coordinate).startswith("rad") else values

    def points(self, dims: Sequence[str]) -> np.ndarray:
        """Cartesian, in metres: (*dims, axes)."""
        x, y = (self.values(coordinate.transpose(*dims)) for coordinate in self.both)
        return from_degrees(x, y, EARTH.radius) if self.is_geographic else np.stack([x, y], axis=-1)


def pairs_among(variables: Iterable[Any], ndim: int) -> list[Pair]:
    """Pairs of coordinates with so many dimensions, with the geographic ones first."""
    found: dict[str, list[Any]] = {role: [] for role in _PATTERNS}
    for variable in variables:
        if variable.ndim == ndim and (role := role_of(variable)):
            found[role].append(variable)
    pairs = []
    for across, along, is_geographic in (("longitude", "latitude", True), ("x", "y", False)):
        for x in found[across]:
            # Of several on one grid, ULONG goes with ULAT and not with TLAT.
            partners = [y for y in found[along] if ndim == 1 or set(y.dims) == set(x.dims)]
            partners.sort(key=lambda y, x=x: -len(set(str(x.name)) & set(str(y.name))))  # type: ignore[misc]
            pairs += [Pair(x, y, is_geographic) for y in partners[: None if ndim == 1 else 1]]
    return pairs


def has_extent(pair: Pair) -> bool:
    """Subsetting tools and Cartesian runs leave coordinates that are all zero."""
    values = [np.asarray(coordinate.values, dtype=float) for coordinate in pair.both]
    return all(np.isfinite(v).any() and np.nanmax(v) > np.nanmin(v) for v in values)


def stated_directions(velocity: Any) -> str:
    """What the first component's metadata say: "east-north", "grid", or nothing."""
    if velocity.attrs.get("GRIB_uvRelativeToGrid") == 1:
        return "grid"
    words = (velocity.attrs.get(key, "") for key in ("standard_name", "long_name", "description"))
    for text in (str(word).lower() for word in (*words, velocity.name)):
        if re.search(r"(\b|_)(x|xi|i)(\b|_)|grid|momentum", text):
            return "grid"
        if re.search("east|zonal", text):
            return "east-north"
    return ""


def unprojected(axes: Pair, dataset: Any, velocity: Any) -> Pair | None:
    """Longitude and latitude on the axes, if the velocity has a map projection that PROJ knows."""
    name = str(velocity.attrs.get("grid_mapping", velocity.encoding.get("grid_mapping", "")))
    name = name.split(":")[0]
    if name not in dataset.variables:
        return None
    attributes = dict(dataset[name].attrs)
    is_rotated = attributes.get("grid_mapping_name") == "rotated_latitude_longitude"
    if axes.is_geographic and not is_rotated:
        return None
    import pyproj

    if not {"crs_wkt", "earth_radius", "semi_major_axis", "spatial_ref"} & set(attributes):
        attributes["earth_radius"] = EARTH.radius
    try:
        crs = pyproj.CRS.from_cf(attributes)
        target = crs.source_crs if is_rotated else crs.geodetic_crs
        inverse = pyproj.Transformer.from_crs(crs, target, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, ValueError):
        return None
    unit = 1.0 if is_rotated else crs.axis_info[0].unit_conversion_factor
    x, y = np.meshgrid(axes.values(axes.x) / unit, axes.values(axes.y) / unit, indexing="ij")
    template = axes.x.reset_coords(drop=True).broadcast_like(axes.y).transpose(*axes.x.dims, ...)
    lon, lat = (template.copy(data=values) for values in inverse.transform(x, y))
    lon.attrs, lat.attrs = {"units": "degrees_east"}, {"units": "degrees_north"}
    return Pair(lon.rename("lon"), lat.rename("lat"), True)


def around_the_globe(longitudes: np.ndarray) -> tuple[np.ndarray, bool]:
    """The longitudes as one unbroken run, in their own order; and whether it is a whole turn."""
    unwrapped = np.unwrap(longitudes, period=360)
    distinct = np.unique(np.round(longitudes % 360, 4) % 360)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    widest = int(gaps.argmax())
    is_whole = bool(gaps[widest] < 1.5 * max(gaps[widest - 1], gaps[(widest + 1) % len(gaps)]))
    west = unwrapped.min() if is_whole else distinct[(widest + 1) % len(gaps)]
    run = longitudes - 360 * np.floor((longitudes - west + 1e-3) / 360)
    return run + 360 * np.round((longitudes - run)[run.argmin()] / 360), is_whole


def checked_region(region: Sequence[float], is_geographic: bool) -> tuple[float, ...]:
    """West, east, south and north. East is the larger also across the date line."""
    try:
        west, east, south, north = map(float, region)
    except (TypeError, ValueError):
        raise InputError(f"The region must be west, east, south, north, not {region!r}.") from None
    if is_geographic and east < west:
        east += 360
    if not (west < east and south < north):
        raise InputError(f"The region {region!r} is empty. Give west, east, south, north.")
    return west, east, south, north
