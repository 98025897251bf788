"""Tells what a file's coordinates are: longitude and latitude, or x and y, perhaps on a projection.

`search.py` uses these tests to find the coordinates of a component. The layouts then use a
`CoordinatePair` to turn them into points in metres.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.domain import Domain, from_degrees, to_degrees
from fem_lagrom.readers.netcdf.sources import import_xarray
from fem_lagrom.readers.units import is_angular, metres, size_in, unit_of

EARTH = Domain(radius=6_371_000.0)

# Each pattern matches one word of a name. Its groups are the letters that say where on a staggered
# grid the coordinate lies, as in ULONG, lonc, glamu and XG.
_WORDS = {
    "longitude": r"(?:geo|grid)?([xutvcer]?)(?:longitude|long?|glam)([uvtcfghqs]?)",
    "latitude": r"(?:geo|grid)?([xyutvcer]?)(?:latitude|lat|gphi)([uvtcfghqs]?)",
    "x": r"(?:x|easting)(rho|cc|p1|[uvtcfghq]?)",
    "y": r"(?:y|northing)(rho|cc|p1|[uvtcfghq]?)",
}
_ASSUMED_SPHERE = {"projected_crs_name": "a projection of an assumed sphere of 6,371 km"}
_SHAPES: dict[str | None, dict[str, Any]] = {
    "sphere": {"earth_radius": EARTH.radius},
    "WGS84": {"reference_ellipsoid_name": "WGS 84"},
    None: {"earth_radius": EARTH.radius, **_ASSUMED_SPHERE},
}
_ABOUT_OLD_VALUES = re.compile("bounds|edges|coordinates|valid_|actual_|_Chunk")
_CF_KEYS = {"longitude": "longitude", "latitude": "latitude", "x": "X", "y": "Y"}


def _words(name: Any) -> list[str]:
    """Split a name such as mesh2d_node_x or lonCell into words in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(name))
    return re.split(r"[^a-z0-9]+", spaced.lower())


@cache
def _role_by_name(name: Any) -> str:
    words = _words(name)
    matches = (role for role, p in _WORDS.items() if any(re.fullmatch(p, w) for w in words))
    return next(matches, "")


def _role_by_attributes(attributes: dict[str, Any], keys: Sequence[str]) -> str:
    """Return the role that one of these attributes states, by cf-xarray's table of CF names."""
    from cf_xarray.criteria import coordinate_criteria

    for key in keys:
        text = str(attributes.get(key, "")).lower().replace(" ", "_")
        for role, cf_key in _CF_KEYS.items() if text else ():
            if text in (value.lower() for value in coordinate_criteria[cf_key].get(key, ())):
                return role
    return ""


def stated_axis(variable: Any) -> str:
    """Return the role that the variable's attributes give to its axis: "x", "y" or nothing."""
    keys = ("axis", "cartesian_axis", "_CoordinateAxisType", "grads_dim")
    role = _role_by_attributes(variable.attrs, keys)
    return {"longitude": "x", "latitude": "y"}.get(role, role)


def role_of(variable: Any, name: str | None = None) -> str:
    """Return "longitude", "latitude", "x" or "y", or "" if the variable is not a coordinate.

    The `name` must be given for an xarray Variable, which does not know its own.
    """
    name = name or variable.name
    unit = unit_of(variable)
    standard = str(variable.attrs.get("standard_name", "")).lower()
    if variable.dtype.kind not in "fiu" or "index" in standard:
        return ""
    role = (
        _role_by_attributes({"units": unit, "standard_name": standard}, ("units", "standard_name"))
        or _role_by_name(name)
        or stated_axis(variable)
    )
    if not role and unit and variable.ndim == 1 and str(variable.dims[0]).lower() in ("x", "y"):
        role = str(variable.dims[0]).lower()
    if not role or not unit:
        return role
    if re.search(r"/|-\d|\bper\b", unit):  # It is a rate or a gradient along the axis.
        return ""
    if is_angular(variable):
        return {"x": "longitude", "y": "latitude"}.get(role, role)
    if size_in(unit, "m"):
        return {"longitude": "x", "latitude": "y"}.get(role, role)
    # With a unit that is not understood, only a true axis is kept, and its unit is refused later.
    return role if variable.dims == (name,) else ""


def staggering_letters(name: Any) -> set[str]:
    """Return the letters, such as u, by which a coordinate's name places it on a staggered grid."""
    letters = set(_words(name))
    for word in _words(name):
        for pattern in _WORDS.values():
            if match := re.fullmatch(pattern, word):
                letters |= set(match.groups())
    return letters


class CoordinatePair(NamedTuple):
    """Longitude and latitude, or x and y, as xarray's DataArrays."""

    x: Any
    y: Any
    is_geographic: bool

    @property
    def both(self) -> tuple[Any, Any]:
        return self.x, self.y

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of a pair of one-dimensional axes."""
        return (*self.x.dims, *self.y.dims)

    @property
    def domain(self) -> Domain:
        return EARTH if self.is_geographic else Domain()

    def values(self, coordinate: Any) -> np.ndarray:
        """Return the values of x or y, in degrees or metres."""
        values = np.asarray(coordinate.values, dtype=float)
        if not self.is_geographic:
            return values * metres(coordinate)
        return np.degrees(values) if unit_of(coordinate).startswith("rad") else values

    def at_positions(self, x: np.ndarray, y: np.ndarray, dims: Any = None) -> "CoordinatePair":
        """Return the same coordinates at other points, whose x and y are in degrees or metres."""

        def in_own_unit(coordinate: Any, values: np.ndarray) -> Any:
            if not self.is_geographic:
                values = values / metres(coordinate)
            elif unit_of(coordinate).startswith("rad"):
                values = np.radians(values)
            return with_values(coordinate, values, dims)

        return self._replace(x=in_own_unit(self.x, x), y=in_own_unit(self.y, y))

    def points(self, dims: Sequence[str]) -> np.ndarray:
        """Return the Cartesian points (*dims, axes), in metres."""
        x, y = (self.values(coordinate.transpose(*dims)) for coordinate in self.both)
        if not self.is_geographic:
            return np.stack([x, y], axis=-1)
        is_real = np.abs(y) < 90.001  # Points off the map may hold -999, with no _FillValue.
        return from_degrees(
            np.where(is_real, x, np.nan), np.where(is_real, y, np.nan), EARTH.radius
        )

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Convert Cartesian points to degrees, or to the unit of x and y: (..., 2)."""
        return to_degrees(points) if self.is_geographic else points / list(map(metres, self.both))


def with_values(coordinate: Any, values: np.ndarray, dims: Any = None) -> Any:
    """Make a DataArray with a coordinate's name and attributes, but with other values."""
    kept = {k: v for k, v in coordinate.attrs.items() if not _ABOUT_OLD_VALUES.match(str(k))}
    return import_xarray().DataArray(values, None, dims or coordinate.dims, coordinate.name, kept)


def near_meridian(longitudes: np.ndarray, middle: float | np.ndarray) -> np.ndarray:
    """Shift longitudes by whole turns, so that they lie within 180 degrees of `middle`."""
    return middle + (longitudes - middle + 180) % 360 - 180


def pairs_among(variables: Iterable[Any], ndim: int) -> Iterator[CoordinatePair]:
    """Yield the pairs of coordinates with `ndim` dimensions, the geographic ones first."""
    found: dict[str, list[Any]] = {role: [] for role in _WORDS}
    for variable in variables:
        if variable.ndim == ndim and (role := role_of(variable)):
            found[role].append(variable)
    for across, along, is_geographic in (("longitude", "latitude", True), ("x", "y", False)):
        for x in found[across]:
            # If a grid has several pairs, similar names belong together, as ULONG and ULAT do.
            partners = [y for y in found[along] if ndim == 1 or dict(y.sizes) == dict(x.sizes)]
            likeness = [SequenceMatcher(None, str(x.name), str(y.name)).ratio() for y in partners]
            for k in np.argsort(np.negative(likeness), kind="stable")[: None if ndim == 1 else 1]:
                yield CoordinatePair(x, partners[k], is_geographic)


def has_extent(pair: CoordinatePair) -> bool:
    """Tell whether both coordinates vary. Subsets and Cartesian runs leave some all zero."""
    values = [np.asarray(coordinate.values, dtype=float) for coordinate in pair.both]
    return all(np.isfinite(v).any() and np.nanmax(v) > np.nanmin(v) for v in values)


def stated_directions(velocity: Any) -> str:
    """Return "east-north", "grid" or "x" if the first component's metadata say so, or else "".

    A component along "x" follows the grid, unless the grid curves through a plane with its own x.
    """
    if velocity.attrs.get("GRIB_uvRelativeToGrid") in (0, 1):
        return "grid" if velocity.attrs["GRIB_uvRelativeToGrid"] else "east-north"
    words = (velocity.attrs.get(key, "") for key in ("standard_name", "long_name", "description"))
    for text in (str(word).lower() for word in words):
        if re.search(r"(\b|_)(xi|i)(\b|_)|grid|momentum", text):
            return "grid"
        if re.search(r"(\b|_)x(\b|_)", text):
            return "x"
        if re.search("east|zonal", text):
            return "east-north"
    # A name such as v_x does not say whose x it means.
    return "east-north" if re.search("(?i)east|zonal", str(velocity.name)) else ""


def grid_mapping(datasets: Sequence[Any], velocity: Any, x: Any) -> dict[str, Any]:
    """Return the attributes of the CF grid mapping of the coordinate x, if it has one.

    The velocity may name several, each with its coordinates, as in "utm: x y wgs84: lon lat".
    """
    for variable in (velocity, x):
        text = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", "")))
        only, *entries = re.split(r"(\S+):", text)
        listed = zip(entries[::2], entries[1::2], strict=True)
        names = [only.strip(), *(name for name, axes in listed if x.name in axes.split())]
        for name, dataset in product(names, datasets):
            if name in dataset.variables:
                return dict(dataset.variables[name].attrs)
    return {}


def _as_proj_expects(mapping: dict[str, Any], x: Any) -> dict[str, Any]:
    """Restate the attributes that pyproj would misread or ignore."""
    mapping = dict(mapping)
    for key in {"false_easting", "false_northing"} & set(mapping):  # They have the unit of x.
        mapping[key] = float(mapping[key]) * (size_in(unit_of(x), "m") or 1.0)
    parallels = mapping.get("standard_parallel", "")
    is_cone = mapping.get("grid_mapping_name") == "lambert_conformal_conic"
    if is_cone and not isinstance(parallels, str):  # With one parallel, pyproj drops the origin.
        mapping["standard_parallel"] = np.resize(parallels, 2).astype(float).tolist()
        if np.size(parallels) == 1:
            mapping.setdefault("latitude_of_projection_origin", float(np.ravel(parallels)[0]))
    is_sphere = not (mapping.get("inverse_flattening") or mapping.get("semi_minor_axis"))
    if is_sphere and "semi_major_axis" in mapping:
        mapping.pop("inverse_flattening", None)
        mapping["earth_radius"] = mapping.pop("semi_major_axis")
    if 6_300 < float(mapping.get("earth_radius", 0)) < 6_400:  # THREDDS has written kilometres.
        mapping["earth_radius"] = 1e3 * float(mapping["earth_radius"])
    return mapping


def _require_the_earth(mapping: dict[str, Any]) -> None:
    radius = float(mapping.get("earth_radius", mapping.get("semi_major_axis", EARTH.radius)))
    if abs(radius / EARTH.radius - 1) > 0.01:
        raise InputError(
            f"The grid mapping gives a radius of {radius:g} m, but longitudes and latitudes are "
            "taken on the Earth. Correct it, or give x and y in metres without a grid_mapping."
        )


def projection(mapping: dict[str, Any], x: Any, ellipsoid: str | None) -> Any:
    """Return the pyproj CRS of the axis x's grid mapping, or None if PROJ knows no such one.

    The `ellipsoid` is the user's, and serves if the mapping does not give the Earth's shape.
    """
    if not mapping:
        return None
    mapping = _as_proj_expects(mapping, x)
    _require_the_earth(mapping)
    if mapping.get("grid_mapping_name") == "latitude_longitude":
        if float(mapping.get("longitude_of_prime_meridian", 0)):
            raise InputError(
                "The grid mapping has a longitude_of_prime_meridian. Add that to the longitudes, "
                "so that they count from Greenwich, and remove it."
            )
        return None
    import pyproj

    is_complete = {"crs_wkt", "earth_radius", "semi_major_axis", "spatial_ref"} & set(mapping)
    is_complete |= {"reference_ellipsoid_name", "horizontal_datum_name"} & set(mapping)
    unreadable = pyproj.exceptions.ProjError, KeyError, ValueError
    if is_complete:
        with suppress(*unreadable):
            return pyproj.CRS.from_cf(mapping)
    for key, value in mapping.items():  # Delft3D and others give only a code or a PROJ string.
        if re.match("epsg|proj4|wkt", key.lower()):
            with suppress(*unreadable):
                crs = pyproj.CRS(value if isinstance(value, str) else int(value))
                if crs.is_projected:
                    return crs
    with suppress(*unreadable):
        return pyproj.CRS.from_cf(mapping | _SHAPES[ellipsoid])
    return None


def has_assumed_shape(crs: Any) -> bool:
    """Tell whether the file did not say on which sphere or ellipsoid this projection is drawn."""
    return crs.is_projected and crs.name == _ASSUMED_SPHERE["projected_crs_name"]


def to_geographic(crs: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert metres on a projection, or degrees about a rotated pole, to true degrees."""
    import pyproj

    target = crs.geodetic_crs if crs.is_projected else crs.source_crs or crs
    unit = crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1.0
    lon, lat = pyproj.Transformer.from_crs(crs, target, always_xy=True).transform(
        x / unit, y / unit
    )
    # Some national systems count in grads, or from the meridian of their own capital.
    degrees = np.round(np.degrees(target.axis_info[0].unit_conversion_factor), 12)
    meridian = target.prime_meridian
    shift = np.degrees(meridian.longitude * meridian.unit_conversion_factor)
    return degrees * lon + shift, degrees * lat


def geographic_pair(axes: CoordinatePair, crs: Any) -> CoordinatePair | None:
    """Compute 2D longitudes and latitudes from a projection's axes, or None for other axes."""
    if crs is None or crs.is_projected == axes.is_geographic:
        return None
    if not (crs.is_projected or crs.is_derived):
        return None
    x, y = np.meshgrid(axes.values(axes.x), axes.values(axes.y), indexing="ij")
    template = axes.x.reset_coords(drop=True).broadcast_like(axes.y).transpose(*axes.x.dims, ...)
    lon, lat = (template.copy(data=values) for values in to_geographic(crs, x, y))
    lon.attrs = {"units": "degrees_east"}
    lat.attrs = {"units": "degrees_north"}
    return CoordinatePair(lon.rename("lon"), lat.rename("lat"), True)


def around_the_globe(longitudes: np.ndarray) -> tuple[np.ndarray, bool]:
    """Shift longitudes by whole turns, so that they cover one unbroken interval.

    It also returns whether they go all the way round the globe.
    """
    unwrapped = np.unwrap(longitudes, period=360)
    distinct = np.unique(np.round(longitudes % 360, 4) % 360)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    widest = int(gaps.argmax())
    is_whole = bool(gaps[widest] < 1.5 * max(gaps[widest - 1], gaps[(widest + 1) % len(gaps)]))
    west = unwrapped.min() if is_whole else distinct[(widest + 1) % len(gaps)]
    run = longitudes - 360 * np.floor((longitudes - west + 1e-3) / 360)
    return run + 360 * np.round((longitudes - run)[run.argmin()] / 360), is_whole


def checked_region(region: Sequence[float], is_geographic: bool) -> tuple[float, ...]:
    """Check a region of west, east, south and north. Across the date line, east gains 360."""
    try:
        west, east, south, north = map(float, region)
    except (TypeError, ValueError):
        raise InputError(f"The region must be west, east, south, north, not {region!r}.") from None
    if is_geographic and east < west:
        east += 360
    if not (west < east and south < north):
        raise InputError(f"The region {region!r} is empty. Give west, east, south, north.")
    return west, east, south, north
