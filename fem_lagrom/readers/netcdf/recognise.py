"""Recognises which family of grids a velocity lies on, and builds its `GridLayout`.

`reader.py` calls it after the components are chosen. It tries these in order: a single station, a
mesh, and the cases of a structured grid that `_structured` lists.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.netcdf import coordinates
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair
from fem_lagrom.readers.netcdf.layouts import staggering, topology
from fem_lagrom.readers.netcdf.layouts.curvilinear import CurvilinearLayout, filled_points
from fem_lagrom.readers.netcdf.layouts.layout import GridLayout
from fem_lagrom.readers.netcdf.layouts.orientation import OtherDirections, orient
from fem_lagrom.readers.netcdf.layouts.periods import period_of, periodic_axes
from fem_lagrom.readers.netcdf.layouts.rectilinear import RectilinearLayout
from fem_lagrom.readers.netcdf.layouts.staggering import (
    OFFSETS,
    StaggeredGrid,
    axis_offset,
    shifted_axis,
)
from fem_lagrom.readers.netcdf.layouts.station import StationLayout, is_station
from fem_lagrom.readers.netcdf.layouts.unstructured import UnstructuredLayout
from fem_lagrom.readers.netcdf.search import CoordinateSearch
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.units import is_angular, unit_of

# Two sets of coordinates that differ by less than this fraction of a cell agree.
_SAME_PLACE = 0.25
_TRIPOLAR = 66.0  # North of about this latitude, the nominal axes of a tripolar grid are wrong.


class RecognisedGrid(NamedTuple):
    """A layout, with what the later steps and the user need to know about how it was chosen."""

    layout: GridLayout
    facts: dict[str, str]
    stored: CoordinatePair  # The coordinates as the file holds them, before any projection.
    stagger: tuple[float, float] | None = None  # See `StaggeredGrid.stagger`. None on a mesh.
    other_directions: OtherDirections | None = None  # The orientation that was not chosen.
    centre_dims: Sequence[str] | None = None  # The x and y of a structured grid's centres.
    crs: Any = None  # The map projection, if the layout's own coordinates lie on one.
    mesh: topology.PolygonMesh | None = None


def recognise(searches: Sequence[CoordinateSearch], options: ReadOptions) -> RecognisedGrid:
    """Build the layout of the two components, from the searches for their coordinates."""
    if all(is_station(search.component) for search in searches):
        station = StationLayout(searches[0].component, options)
        facts = {"grid": "one station, which counts everywhere in a sum of flows"}
        return RecognisedGrid(station, facts, station.coordinates)
    named = searches[0].pair_named(options.coordinates) if options.coordinates else None
    if topology.is_mesh(searches[0], named, options):
        found = _mesh(searches, named, options)
    else:
        found = _structured(searches, named, options)
    layout = found.layout
    shapes = [
        [s.component.variable.sizes[d] for d in dims]
        for s, dims in zip(searches, layout.dims, strict=True)
    ]
    if options.staggering == "none" and shapes[0] != shapes[1]:
        raise InputError(
            f"The components have {shapes[0]} and {shapes[1]} points, so they cannot lie on the "
            "same ones. Leave out `staggering='none'`."
        )
    for k, search in enumerate(searches):
        search.component.require_only(layout.dims[k])
        if is_angular(search.component.variable):
            _scale_angular_rate(layout, k, search.component.variable)
    return found


def _scale_angular_rate(layout: GridLayout, k: int, variable: Any) -> None:
    """Make component k stand for radians of longitude or latitude per second."""
    if not layout.domain.radius:
        raise InputError(
            f"'{variable.name}' is in {unit_of(variable)}, but its grid has no longitudes and "
            "latitudes. If x and y are those, pass `length_unit='degrees'`."
        )
    # A radian of longitude is as long as the distance from the Earth's axis.
    radius = np.hypot(*layout.points.T[:2])[:, None] if k == 0 else layout.domain.radius
    layout.directions[:, k] *= radius


def _projection(search: CoordinateSearch, x: Any, options: ReadOptions) -> Any:
    mapping = coordinates.grid_mapping(search.datasets, search.component.variable, x)
    return coordinates.projection(mapping, x, options.ellipsoid)


def _mesh(
    searches: Sequence[CoordinateSearch], named: CoordinatePair | None, options: ReadOptions
) -> RecognisedGrid:
    if options.degree > 1:
        raise InputError("An unstructured mesh is interpolated linearly. Leave out 'cubic'.")
    if options.periodic or options.staggering not in (None, "none"):
        raise InputError(
            "`periodic` and `staggering` are for structured grids, and this is a mesh."
        )
    velocity = searches[0].component.variable
    if "GRIB_gridType" in velocity.attrs:  # A reduced grid has no table of cells, and no holes.
        options = replace(options, connectivity="delaunay")
    mesh = topology.find_mesh(searches, named, options)
    layout = UnstructuredLayout(mesh)
    crs = _map_of(searches[0], mesh.nodes, options)
    orientation = "east and north" if mesh.nodes.is_geographic else "along x and y"
    if crs and (options.components or coordinates.stated_directions(velocity)) == "east-north":
        layout.directions = _compass_on_map(crs, layout.points)
        orientation = "east and north"
    size = f"{len(layout.points):,} nodes and {len(mesh.faces):,} cells"
    facts = {
        "grid": f"a mesh of {size}, {mesh.origin}",
        "staggering": f"both components on the {'nodes' if mesh.on_nodes else 'cells'}",
        "orientation": orientation,
        "periodic": "no axis",
    }
    return RecognisedGrid(layout, facts, mesh.nodes, crs=crs, mesh=mesh)


def _compass_on_map(crs: Any, points: np.ndarray) -> np.ndarray:
    """Return unit vectors east and north (n, 2, 2) at points in metres on a conformal map."""
    steps = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    here, *beside = (coordinates.to_geographic(crs, *(points + step).T)[1] for step in steps)
    north = np.column_stack([latitude - here for latitude in beside])
    north /= np.maximum(np.linalg.norm(north, axis=1, keepdims=True), 1e-300)
    return np.stack([north[:, ::-1] * [1, -1], north], axis=1)


class _Clues(NamedTuple):
    """What a file offers for placing a structured grid. Each list has an entry for u and for v."""

    searches: Sequence[CoordinateSearch]
    options: ReadOptions
    named: CoordinatePair | None  # The coordinates that the user named.
    axes: list[CoordinatePair]  # It is empty unless both components have one-dimensional axes.
    own_2d: list[CoordinatePair | None]

    @property
    def velocity(self) -> Any:
        return self.searches[0].component.variable

    @property
    def points_east(self) -> bool:
        stated = self.options.components or coordinates.stated_directions(self.velocity)
        return stated == "east-north"

    @property
    def dims(self) -> list[Any]:
        if self.axes:
            return [pair.dims for pair in self.axes]
        return list(map(staggering.horizontal_dims, self.searches, self.own_2d))

    @property
    def centre_axes(self) -> CoordinatePair:
        return CoordinatePair(self.axes[1].x, self.axes[0].y, self.axes[0].is_geographic)

    def stored_2d(self) -> CoordinatePair | None:
        """Return any two-dimensional coordinates beside axes that the user did not name."""
        if self.named:
            return None
        shapes = [[pair.x.size, pair.y.size] for pair in self.axes]
        return self.own_2d[0] or staggering.find_centres(self.searches[0], self.dims, shapes)


def _structured(
    searches: Sequence[CoordinateSearch], named: CoordinatePair | None, options: ReadOptions
) -> RecognisedGrid:
    """Build the layout of a structured grid, by the first of these cases that applies."""
    has_named_axes = named is not None and named.x.ndim == 1
    own_2d = [None if has_named_axes else search.two_dimensional for search in searches]
    axes = [pair for search in searches if (pair := _axes(search, named))]
    clues = _Clues(searches, options, named, axes if len(axes) == 2 else [], own_2d)
    if has_named_axes and not clues.axes:
        raise InputError(
            "The variables that `coordinates` names do not lie along the dimensions of "
            f"'{clues.velocity.name}', which are {clues.velocity.dims}."
        )
    return (
        _on_2d_coordinates_alone(clues)
        or _on_a_projection(clues)
        or _on_2d_coordinates_beside_axes(clues)
        or _on_axes_alone(clues)
    )


def _on_2d_coordinates_alone(clues: _Clues) -> RecognisedGrid | None:
    """The file has no axes, or the user named two-dimensional coordinates."""
    if clues.axes and not (clues.named and clues.named.x.ndim == 2):
        return None
    return _curvilinear(clues, clues.own_2d, centres=clues.named)


def _on_a_projection(clues: _Clues) -> RecognisedGrid | None:
    """The axes lie on a map projection or about a rotated pole, which gives their true places."""
    axes = clues.centre_axes
    crs = _projection(clues.searches[0], axes.x, clues.options)
    if clues.options.periodic or not (projected := coordinates.geographic_pair(axes, crs)):
        return None
    stored = clues.stored_2d()
    if stored and stored.is_geographic and _differ(stored, clues.axes, crs):
        # The projection is incomplete or wrong, so the stored coordinates are used.
        return _curvilinear(clues, clues.own_2d, map_axes=axes)
    if coordinates.has_assumed_shape(crs) and not (stored and stored.is_geographic):
        raise InputError(
            f"The map projection of '{clues.velocity.name}' does not give the Earth's shape, which "
            "can move places by 10 km or more. Pass `ellipsoid='sphere'` or `ellipsoid='WGS84'`."
        )
    own = projected if clues.dims[0] == clues.dims[1] else None
    return _curvilinear(clues, [own, own], centres=projected, map_axes=axes)


def _on_2d_coordinates_beside_axes(clues: _Clues) -> RecognisedGrid | None:
    """The two-dimensional coordinates tell more than the axes do."""
    stored = clues.stored_2d()
    needs_places = clues.points_east or bool(_unfollowed_mapping(clues))
    if not stored or not _needs_2d_coordinates(stored, clues.axes, needs_places):
        return None
    axes = clues.centre_axes
    is_map = unit_of(axes.x) and not _follows_compass(axes)
    return _curvilinear(clues, clues.own_2d, map_axes=axes if is_map else None)


def _on_axes_alone(clues: _Clues) -> RecognisedGrid:
    """The axes are longitude and latitude, or x and y on a plane."""
    _require_sufficient_axes(clues)
    found = _rectilinear(clues.searches, clues.axes, "the coordinates", clues.options)
    return found._replace(crs=_map_of(clues.searches[0], clues.centre_axes, clues.options))


def _map_of(search: CoordinateSearch, pair: CoordinatePair, options: ReadOptions) -> Any:
    """Return the map projection on which plane coordinates lie, or None."""
    crs = None if pair.is_geographic else _projection(search, pair.x, options)
    return crs if crs is not None and crs.is_projected else None


def _unfollowed_mapping(clues: _Clues) -> str | None:
    """Return the name of a projection of the axes, when `_on_a_projection` has not followed it."""
    axes = clues.centre_axes
    mapping = coordinates.grid_mapping(clues.searches[0].datasets, clues.velocity, axes.x)
    name = str(mapping.get("grid_mapping_name", ""))
    is_plain = re.match("(?i)$|latitude_longitude|unknown", name) or _follows_compass(axes)
    return None if is_plain or clues.options.periodic else name


def _follows_compass(axes: CoordinatePair) -> bool:
    """Tell whether the axes are true longitude and latitude, and not angles of another kind."""
    standard_name = str(axes.x.attrs.get("standard_name"))
    return axes.is_geographic and not standard_name.startswith(("grid_", "projection_"))


def _needs_2d_coordinates(
    stored_2d: CoordinatePair, axes: Sequence[CoordinatePair], needs_places: bool
) -> bool:
    """Tell whether the two-dimensional coordinates tell more than the axes beside them do."""
    are_indices = not (unit_of(axes[0].x) or axes[0].is_geographic)
    if not stored_2d.is_geographic:
        return are_indices and bool(unit_of(stored_2d.x))
    if _follows_compass(axes[0]):  # They may still be mere labels, as on MOM's tripolar grid.
        return _differ(stored_2d, axes, None)
    return are_indices or needs_places or axes[0].is_geographic


def _require_sufficient_axes(clues: _Clues) -> None:
    """Refuse one-dimensional axes that do not say enough alone."""
    velocity = clues.velocity
    axes = clues.centre_axes
    if (name := _unfollowed_mapping(clues)) and not (clues.named or clues.options.components):
        raise InputError(
            f"The map projection '{name}' of '{velocity.name}' is not understood, or lacks an "
            "attribute. Name two-dimensional longitudes and latitudes with `coordinates`, or pass "
            "`components='grid'` to take the axes as they are."
        )
    is_on_map = axes.is_geographic or "grid_mapping" in velocity.attrs
    if clues.points_east and is_on_map and not _follows_compass(axes):
        raise InputError(
            f"'{velocity.name}' points east, but its map projection is not understood. Give "
            "two-dimensional longitudes and latitudes with `coordinates`, or pass "
            "`components='grid'` if it follows the axes."
        )
    is_nominal = "nominal" in str(axes.y.attrs.get("long_name", "")).lower()
    is_doubtful = is_nominal and axes.is_geographic and axes.y.max() > _TRIPOLAR
    if is_doubtful and not (clues.named or clues.stored_2d()):
        raise InputError(
            f"'{axes.y.name}' is only a nominal latitude, which is wrong near the pole of a "
            "tripolar grid. Give the model's grid file too, or confirm the axes with `coordinates`."
        )


def _axes(search: CoordinateSearch, named: CoordinatePair | None) -> CoordinatePair | None:
    """Return a component's one-dimensional coordinates. Those that the user named come first."""
    own = search.one_dimensional
    if named is None or named.x.ndim == 2:
        return own
    chosen = [
        each if search.fits(each) else own and own.both[k] for k, each in enumerate(named.both)
    ]
    if chosen[0] is None or chosen[1] is None or chosen[0].dims == chosen[1].dims:
        return None
    return CoordinatePair(chosen[0], chosen[1], named.is_geographic)


def _differ(stored_2d: CoordinatePair, axes: Sequence[CoordinatePair], crs: Any) -> bool:
    """Tell whether two-dimensional coordinates put the points elsewhere than the axes do."""
    x = next((pair.x for pair in axes if pair.x.dims[0] in stored_2d.x.dims), None)
    y = next((pair.y for pair in axes if pair.y.dims[0] in stored_2d.x.dims), None)
    if x is None or y is None:
        return False
    pair = CoordinatePair(x, y, axes[0].is_geographic)
    lattice = coordinates.geographic_pair(pair, crs) or CoordinatePair(
        x.broadcast_like(y), y.broadcast_like(x), True
    )
    expected = lattice.points(pair.dims)
    cell = max(np.linalg.norm(np.diff(expected, axis=k), axis=-1).mean() for k in (0, 1))
    distances = np.linalg.norm(filled_points(stored_2d, pair.dims) - expected, axis=-1)
    return bool(np.quantile(distances, 0.99) > _SAME_PLACE * cell)


def _staggering_fact(stagger: tuple[float, float], evidence: str) -> str:
    if not any(stagger):
        return "none: both components lie on the same points"
    if stagger[0] == stagger[1] and abs(stagger[0]) == 0.5:
        side = "before" if stagger[0] < 0 else "after"
        return f"a C-grid, with each component on the face {side} its cell's centre, by {evidence}"
    return f"u lies {stagger[0]:+g} cells from v along x, and v {stagger[1]:+g} from u along y"


def _require_wrapping(periodic: Collection[int], wraps: bool) -> None:
    if 1 in periodic or (0 in periodic and not wraps):
        raise InputError(
            "`periodic` needs straight axes on a plane, or longitudes that go all the way round. "
            "If the file also has x and y in metres, name them with `coordinates`."
        )


def _rectilinear(
    searches: Sequence[CoordinateSearch],
    axes: list[CoordinatePair],
    evidence: str,
    options: ReadOptions,
) -> RecognisedGrid:
    is_geographic = axes[0].is_geographic
    centres = CoordinatePair(axes[1].x, axes[0].y, is_geographic)
    if options.staggering:
        evidence = "`staggering`"
        offset = OFFSETS[options.staggering]
        x = axes[0].x
        y = axes[1].y
        axes = [
            centres._replace(x=shifted_axis(centres.x, offset, x.dims[0], x.size, is_geographic)),
            centres._replace(y=shifted_axis(centres.y, offset, y.dims[0], y.size, False)),
        ]
    periodic = periodic_axes(centres, [pair.dims for pair in axes], options.periodic)
    periods = [0.0, 0.0]
    for k in [] if is_geographic else periodic:
        periods[k] = periodic[k] or period_of([search.component for search in searches], axes, k)
    layout = RectilinearLayout(axes, options.degree, periods, may_wrap=options.periodic != {})
    wraps = is_geographic and bool(layout.grid.x.period)
    if is_geographic:
        _require_wrapping(periodic, wraps)
    stagger = (
        axis_offset(centres.x, axes[0].x, is_geographic),
        axis_offset(centres.y, axes[1].y, False),
    )
    lengths = [f"{'xy'[k]} repeats after {p:g} m" for k, p in enumerate(periods) if p]
    facts = {
        "grid": f"rectilinear, {centres.x.size} by {centres.y.size} points",
        "staggering": _staggering_fact(stagger, evidence),
        "orientation": "east and north" if is_geographic else "along x and y",
        "periodic": "the longitude" if wraps else ", ".join(lengths) or "no axis",
    }
    return RecognisedGrid(layout, facts, centres, stagger, centre_dims=centres.dims)


def _straight_axes(placed: StaggeredGrid) -> list[CoordinatePair] | None:
    """Reduce 2D coordinates to each component's axes, or return None if the grid is curved."""
    x, y = (each.transpose(*placed.centre_dims) for each in placed.centres.both)
    crooked = max(np.ptp(x.values, axis=1).max(), np.ptp(y.values, axis=0).max())
    if placed.centres.is_geographic or not crooked <= 1e-5 * np.ptp(x.values):
        return None
    lines = x[:, 0], y[0]
    return [
        CoordinatePair(
            *(shifted_axis(lines[k], offset[k], dims[k], shape[k], False) for k in (0, 1)), False
        )  # type: ignore[call-arg]
        for dims, shape, offset in zip(placed.dims, placed.shapes, placed.offsets, strict=True)
    ]


def _curvilinear(
    clues: _Clues,
    own: Sequence[CoordinatePair | None],
    centres: CoordinatePair | None = None,
    map_axes: CoordinatePair | None = None,
) -> RecognisedGrid:
    """Build a curvilinear layout on each component's `own` coordinates, where it has them.

    The `centres` are found unless they are given. The grid's lines may run along the `map_axes`
    of a projection.
    """
    searches = clues.searches
    options = clues.options
    placed = staggering.place(searches, clues.dims, own, centres, clues.axes, options.staggering)
    if options.periodic and (axes := _straight_axes(placed)):
        return _rectilinear(searches, axes, placed.evidence, options)
    layout = CurvilinearLayout(*placed[:5], options.degree, may_wrap=options.periodic != {})
    wraps = bool(layout.grid.x.period)
    _require_wrapping(periodic_axes(placed.centres, placed.dims, options.periodic), wraps)
    u = searches[0].component.variable
    orientation, other = orient(layout, u, any(placed.stagger), map_axes, options.components)
    counts = [placed.centres.x.sizes[dim] for dim in placed.centre_dims]
    facts = {
        "grid": "curvilinear, {} by {} points along {} and {}".format(*counts, *placed.centre_dims),
        "staggering": _staggering_fact(placed.stagger, placed.evidence),
        "orientation": orientation,
        "periodic": f"'{placed.centre_dims[0]}' closes on itself" if wraps else "no axis",
    }
    if layout.is_near_own_pole.any():
        facts["grid"] += "; particles near the pole where its lines meet are flagged"
    crs = _map_of(searches[0], placed.centres, options)
    is_computed = searches[0].variable(str(placed.centres.x.name)) is None
    stored = map_axes if map_axes and is_computed else placed.centres
    return RecognisedGrid(layout, facts, stored, placed.stagger, other, placed.centre_dims, crs)
