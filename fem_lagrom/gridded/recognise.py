"""Recognises which family of grids a velocity lies on, and builds its `GridLayout`.

`reader.py` calls it after the components are chosen. It tries these in order: a mesh that the file
declares, one-dimensional axes, two-dimensional coordinates, and a mesh that must be worked out from
points.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.notices import warn
from fem_lagrom.gridded import coordinates, staggering, topology
from fem_lagrom.gridded.coordinates import CoordinatePair
from fem_lagrom.gridded.curvilinear import CurvilinearLayout, filled_points
from fem_lagrom.gridded.layout import GridLayout
from fem_lagrom.gridded.options import ReadOptions
from fem_lagrom.gridded.orientation import OtherDirections, orient
from fem_lagrom.gridded.rectilinear import RectilinearLayout
from fem_lagrom.gridded.search import CoordinateSearch
from fem_lagrom.gridded.staggering import OFFSETS, StaggeredGrid, axis_offset, shifted_axis
from fem_lagrom.gridded.units import is_angular, unit_of
from fem_lagrom.gridded.unstructured import UnstructuredLayout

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


def recognise(searches: Sequence[CoordinateSearch], options: ReadOptions) -> RecognisedGrid:
    """Build the layout of the two components, from the searches for their coordinates."""
    named = searches[0].named(options.coordinates) if options.coordinates else None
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
            "same ones. Leave out --staggering none."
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
            "latitudes. If x and y are those, pass --length-unit degrees."
        )
    # A radian of longitude is as long as the distance from the Earth's axis.
    radius = np.hypot(*layout.points.T[:2])[:, None] if k == 0 else layout.domain.radius
    layout.directions[:, k] *= radius


def _degree(options: ReadOptions) -> int:
    return 3 if options.interpolation == "cubic" else 1


def _projection(search: CoordinateSearch, *variables: Any) -> Any:
    mapping = coordinates.grid_mapping(search.datasets, search.component.variable, *variables)
    return coordinates.projection(mapping)


def _mesh(
    searches: Sequence[CoordinateSearch], named: CoordinatePair | None, options: ReadOptions
) -> RecognisedGrid:
    if _degree(options) > 1:
        raise InputError("An unstructured mesh is interpolated linearly. Leave out 'cubic'.")
    if options.periodic or options.staggering not in (None, "none"):
        raise InputError(
            "--periodic and --staggering are for structured grids, and this is a mesh."
        )
    mesh = topology.find_mesh(searches, named, options)
    layout = UnstructuredLayout(mesh.nodes, mesh.faces, mesh.dim)
    velocity = searches[0].component.variable
    crs = None if mesh.nodes.is_geographic else _projection(searches[0], mesh.nodes.x)
    crs = _if_projected(crs)
    orientation = "east and north" if mesh.nodes.is_geographic else "along x and y"
    if crs and (options.components or coordinates.stated_directions(velocity)) == "east-north":
        layout.directions, orientation = _compass_on_map(crs, layout.points), "east and north"
    size = f"{len(layout.points):,} nodes and {len(mesh.faces):,} cells"
    facts = {
        "grid": f"a mesh of {size}, {mesh.origin}",
        "staggering": f"both components on the {'nodes' if mesh.on_nodes else 'cells'}",
        "orientation": orientation,
        "periodic": "no axis",
    }
    return RecognisedGrid(layout, facts, mesh.nodes, crs=crs)


def _compass_on_map(crs: Any, points: np.ndarray) -> np.ndarray:
    """Return unit vectors east and north (n, 2, 2) at points in metres on a conformal map."""
    steps = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    here, *beside = (coordinates.to_geographic(crs, *(points + step).T)[1] for step in steps)
    north = np.column_stack([latitude - here for latitude in beside])
    north /= np.maximum(np.linalg.norm(north, axis=1, keepdims=True), 1e-300)
    return np.stack([north[:, ::-1] * [1, -1], north], axis=1)


def _structured(
    searches: Sequence[CoordinateSearch], named: CoordinatePair | None, options: ReadOptions
) -> RecognisedGrid:
    """Build the layout of a structured grid.

    One-dimensional axes give a rectilinear layout. It is curvilinear if there are only
    two-dimensional coordinates, if the axes lie on a map projection, or if the two-dimensional ones
    tell more.
    """
    velocity = searches[0].component.variable
    has_named_axes = named is not None and named.x.ndim == 1
    pairs_2d = [None if has_named_axes else search.two_dimensional for search in searches]
    axes = [pair for search in searches if (pair := _axes(search, named))]
    if len(axes) < 2 and has_named_axes:
        raise InputError(
            f"The variables that --coordinates names do not lie along the dimensions of "
            f"'{velocity.name}', which are {velocity.dims}."
        )
    if len(axes) < 2:
        axes, dims = [], list(map(staggering.horizontal_dims, searches, pairs_2d))
    else:
        dims = [(*pair.x.dims, *pair.y.dims) for pair in axes]

    def curvilinear(
        own: Sequence[CoordinatePair | None], centres: CoordinatePair | None, map_axes: Any
    ) -> RecognisedGrid:
        placed = staggering.place(searches, dims, own, centres, axes, options.staggering)
        return _curvilinear(searches, placed, map_axes, options)

    if not axes or (named and not has_named_axes):
        return curvilinear(pairs_2d, named, None)

    shapes = [[pair.x.size, pair.y.size] for pair in axes]
    stored_2d = None if named else pairs_2d[0] or staggering.find_centres(searches[0], dims, shapes)
    centre_axes = CoordinatePair(axes[1].x, axes[0].y, axes[0].is_geographic)
    crs = _projection(searches[0], centre_axes.x)
    if not options.periodic and (projected := coordinates.unprojected(centre_axes, crs)):
        if stored_2d and stored_2d.is_geographic and _differ(stored_2d, axes, crs):
            # The projection is incomplete or wrong, so the stored coordinates are used.
            return curvilinear(pairs_2d, None, centre_axes)
        if not stored_2d:
            _warn_if_shape_is_assumed(crs, velocity)
        own = [projected] * 2 if dims[0] == dims[1] else [None, None]
        return curvilinear(own, projected, centre_axes)
    points_east = (options.components or coordinates.stated_directions(velocity)) == "east-north"
    if stored_2d and _needs_2d_coordinates(stored_2d, axes, points_east):
        is_map = unit_of(centre_axes.x) and not _follows_compass(centre_axes)
        return curvilinear(pairs_2d, None, centre_axes if is_map else None)
    _check_axes(velocity, centre_axes, points_east, is_confirmed=bool(named or stored_2d))
    return _rectilinear(searches, axes, "the coordinates", options)._replace(
        crs=None if centre_axes.is_geographic else _if_projected(crs)
    )


def _warn_if_shape_is_assumed(crs: Any, velocity: Any) -> None:
    if coordinates.has_assumed_shape(crs):
        warn(
            f"The map projection of '{velocity.name}' does not give the Earth's shape, so a sphere "
            "of 6,371 km is used. If it is an ellipsoid, places may be off by 10 km or more. Add "
            "earth_radius, or semi_major_axis and inverse_flattening, to its grid_mapping."
        )


def _if_projected(crs: Any) -> Any:
    return crs if crs is not None and crs.is_projected else None


def _follows_compass(axes: CoordinatePair) -> bool:
    """Tell whether the axes are true longitude and latitude, and not those about a rotated pole."""
    return axes.is_geographic and "grid_" not in str(axes.x.attrs.get("standard_name"))


def _needs_2d_coordinates(
    stored_2d: CoordinatePair, axes: Sequence[CoordinatePair], points_east: bool
) -> bool:
    """Tell whether the two-dimensional coordinates tell more than the axes beside them do."""
    are_indices = not (unit_of(axes[0].x) or axes[0].is_geographic)
    if not stored_2d.is_geographic:
        return are_indices and bool(unit_of(stored_2d.x))
    if _follows_compass(axes[0]):  # They may still be mere labels, as on MOM's tripolar grid.
        return _differ(stored_2d, axes, None)
    return are_indices or points_east or axes[0].is_geographic


def _check_axes(velocity: Any, axes: CoordinatePair, points_east: bool, is_confirmed: bool) -> None:
    """Refuse or warn where one-dimensional axes alone do not say enough."""
    is_on_map = axes.is_geographic or "grid_mapping" in velocity.attrs
    if points_east and is_on_map and not _follows_compass(axes):
        raise InputError(
            f"'{velocity.name}' points east, but its map projection is not understood. Give "
            "two-dimensional longitudes and latitudes with --coordinates, or pass --components "
            "grid if it follows the axes."
        )
    is_nominal = "nominal" in str(axes.y.attrs.get("long_name", "")).lower()
    if is_nominal and axes.is_geographic and not is_confirmed and axes.y.max() > _TRIPOLAR:
        warn(
            f"'{axes.y.name}' is only a nominal latitude, which is wrong near the pole of a "
            "tripolar grid. Give the model's grid file too, or confirm the axes with --coordinates."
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
    pair, dims = CoordinatePair(x, y, axes[0].is_geographic), (*x.dims, *y.dims)
    lattice = coordinates.unprojected(pair, crs) or CoordinatePair(
        x.broadcast_like(y), y.broadcast_like(x), True
    )
    expected = lattice.points(dims)
    cell = max(np.linalg.norm(np.diff(expected, axis=k), axis=-1).mean() for k in (0, 1))
    distances = np.linalg.norm(filled_points(stored_2d, dims) - expected, axis=-1)
    return bool(np.quantile(distances, 0.99) > _SAME_PLACE * cell)


def _staggering_fact(stagger: tuple[float, float], evidence: str) -> str:
    if not any(stagger):
        return "none: both components lie on the same points"
    if stagger[0] == stagger[1] and abs(stagger[0]) == 0.5:
        side = "before" if stagger[0] < 0 else "after"
        return f"a C-grid, with each component on the face {side} its cell's centre, by {evidence}"
    return f"u lies {stagger[0]:+g} cells from v along x, and v {stagger[1]:+g} from u along y"


def _periodic_axes(
    pair: CoordinatePair, dims: Sequence[Sequence[str]], options: ReadOptions
) -> list[bool]:
    """Tell whether the user named x, and whether y, as periodic."""
    names = [{"xy"[k], str(pair.both[k].name), *(each[k] for each in dims)} for k in (0, 1)]
    for name in options.periodic or ():
        if name not in names[0] | names[1]:
            raise unknown("periodic axis", name, ["x", "y", "none"])
    return [bool(each & set(options.periodic or ())) for each in names]


def _period(search: CoordinateSearch, pair: CoordinatePair, k: int) -> float:
    """Find the length after which axis k repeats. Some files repeat its first points at the end."""
    values, component = pair.values(pair.both[k]), search.component
    dims = (*pair.x.dims, *pair.y.dims)
    array = np.moveaxis(np.nan_to_num(component.array_at(len(component.times) // 2, dims)), k, 0)
    slack = 1e-3 * np.abs(np.diff(array, axis=0)).mean()
    for repeats in range(1, min(4, len(values) - 2)):
        if np.abs(array[-repeats:] - array[:repeats]).mean() < slack:
            return float(abs(values[-repeats] - values[0]))
    return float(abs(values[-1] - values[0]) + np.abs(np.diff(values)[[0, -1]]).mean())


def _require_wrapping(is_periodic: Sequence[bool], wraps: bool) -> None:
    if is_periodic[1] or (is_periodic[0] and not wraps):
        raise InputError(
            "--periodic needs straight axes on a plane, or longitudes that go all the way round. "
            "If the file also has x and y in metres, name them with --coordinates."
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
        evidence, offset = "--staggering", OFFSETS[options.staggering]
        x, y = axes[0].x, axes[1].y
        axes = [
            centres._replace(x=shifted_axis(centres.x, offset, x.dims[0], x.size, is_geographic)),
            centres._replace(y=shifted_axis(centres.y, offset, y.dims[0], y.size, False)),
        ]
    is_periodic = _periodic_axes(centres, [(*p.x.dims, *p.y.dims) for p in axes], options)
    # The component that lies on the centres along an axis measures that axis's period.
    periods = [
        _period(searches[1 - k], axes[1 - k], k) if is_periodic[k] and not is_geographic else 0.0
        for k in (0, 1)
    ]
    layout = RectilinearLayout(axes, _degree(options), periods, may_wrap=options.periodic != ())
    wraps = is_geographic and bool(layout.grid.x.period)
    if is_geographic:
        _require_wrapping(is_periodic, wraps)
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
    dims = (*centres.x.dims, *centres.y.dims)
    return RecognisedGrid(layout, facts, centres, stagger, centre_dims=dims)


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
    searches: Sequence[CoordinateSearch],
    placed: StaggeredGrid,
    map_axes: CoordinatePair | None,
    options: ReadOptions,
) -> RecognisedGrid:
    """Build a curvilinear layout. Its lines may run along the `map_axes` of a projection."""
    if options.periodic and (axes := _straight_axes(placed)):
        return _rectilinear(searches, axes, placed.evidence, options)
    layout = CurvilinearLayout(*placed[:5], _degree(options), may_wrap=options.periodic != ())
    wraps = bool(layout.grid.x.period)
    _require_wrapping(_periodic_axes(placed.centres, placed.dims, options), wraps)
    u = searches[0].component.variable
    orientation, other = orient(layout, u, any(placed.stagger), map_axes, options.components)
    counts = [placed.centres.x.sizes[dim] for dim in placed.centre_dims]
    facts = {
        "grid": "curvilinear, {} by {} points along {} and {}".format(*counts, *placed.centre_dims),
        "staggering": _staggering_fact(placed.stagger, placed.evidence),
        "orientation": orientation,
        "periodic": f"'{placed.centre_dims[0]}' closes on itself" if wraps else "no axis",
    }
    crs = None if placed.centres.is_geographic else _projection(searches[0], placed.centres.x)
    crs = _if_projected(crs)
    is_computed = searches[0].variable(str(placed.centres.x.name)) is None
    stored = map_axes if map_axes and is_computed else placed.centres
    return RecognisedGrid(layout, facts, stored, placed.stagger, other, placed.centre_dims, crs)
