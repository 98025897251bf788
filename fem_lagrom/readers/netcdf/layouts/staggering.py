"""Finds where the two components of a structured grid lie, relative to the centres of its cells.

An *offset* is counted in indices. For example, u[i] at the offset -0.5 lies on the face before
centre i. The evidence is taken in this order: the user's option, each component's own coordinates,
the SGRID and xgcm attributes, and the sizes of the dimensions. `recognise.py` builds a layout from
the result.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.netcdf.coordinates import (
    CoordinatePair,
    staggering_letters,
    stated_axis,
    with_values,
)
from fem_lagrom.readers.netcdf.layouts.curvilinear import filled_points, index_offset
from fem_lagrom.readers.netcdf.search import CoordinateSearch
from fem_lagrom.readers.units import unit_of

OFFSETS = {"before": -0.5, "none": 0.0, "after": 0.5}

_AXIS_NAMES = {
    "x": r"(x|i|xi)(p1|dim|[cfghqtu]|_\w+)?|\w+_[ix]|n[ix]|west_east\w*|[nr]?lon\w*|col\w*",
    "y": r"(y|j|eta)(p1|dim|[cfghqtu]|_\w+)?|\w+_[jy]|n[jy]|south_north\w*|[nr]?lat\w*|rows?",
}
# SGRID pads the centres relative to the nodes, on which the faces lie.
_PADDINGS = {"none": -0.5, "high": -0.5, "low": 0.5, "both": 0.5}
# The offsets that the names of dimensions imply in ROMS, and in MITgcm and WRF.
_FACE_SUFFIXES = {r"^(xi|eta)_[uv]$": 0.5, r"(_g|p1|_stag)$": -0.5}

Dims = tuple[str, ...]


class StaggeredGrid(NamedTuple):
    """The centres of a grid, and the two components on it. Dimensions are in the order x, y."""

    centres: CoordinatePair
    centre_dims: Dims
    dims: list[Dims]
    shapes: list[list[int]]
    offsets: list[np.ndarray]
    evidence: str

    @property
    def stagger(self) -> tuple[float, float]:
        """The offset of u from v along x, and that of v from u along y."""
        apart = self.offsets[0] - self.offsets[1]
        return float(apart[0]), float(-apart[1])


def _sgrid(search: CoordinateSearch) -> dict[str, Any]:
    """Return the attributes of the SGRID topology variable, if there is one."""
    variables = (each for dataset in search.datasets for each in dataset.variables.values())
    return next((v.attrs for v in variables if v.attrs.get("cf_role") == "grid_topology"), {})


def _sgrid_axes(search: CoordinateSearch) -> list[tuple[str, ...]]:
    """For x and for y, give the centres' dimension, the nodes' dimension and the padding."""
    text = str(_sgrid(search).get("face_dimensions", ""))
    return re.findall(r"(\w+)\s*:\s*(\w+)\s*\(\s*padding\s*:\s*(\w+)\s*\)", text)[:2]


def _axis_of(dim: str, search: CoordinateSearch) -> str:
    """Return "x" or "y" if the dimension is known to run along that axis, and otherwise ""."""
    for axis, (centres, nodes, _) in zip("xy", _sgrid_axes(search), strict=False):
        if dim in (centres, nodes):
            return axis
    variable = search.component.dataset.variables.get(dim)
    stated = "" if variable is None else stated_axis(variable)
    named = (axis for axis, names in _AXIS_NAMES.items() if re.fullmatch(names, dim.lower()))
    return stated or next(named, "")


def _x_then_y(dims: Sequence[str], search: CoordinateSearch) -> Dims:
    """Order two dimensions as x and y. Without other evidence, the file's last one is x."""
    first, second = (_axis_of(dim, search) for dim in dims)
    is_x_first = first != second and (first == "x" or second == "y")
    return tuple(dims) if is_x_first else tuple(dims)[::-1]


def horizontal_dims(search: CoordinateSearch, pair_2d: CoordinatePair | None) -> Dims:
    """Return the component's dimensions along x and y."""
    variable = search.component.variable
    own = [dim for dim in search.component.dims if variable.sizes[dim] > 1]
    known = [dim for dim in own if (dim in pair_2d.x.dims if pair_2d else _axis_of(dim, search))]
    last = (known if len(known) >= 2 else own)[-2:]
    if len(last) < 2:
        raise search.not_found()
    return _x_then_y(last, search)


def _centre_dims(pair: CoordinatePair, dims: Sequence[Dims], search: CoordinateSearch) -> Dims:
    """Order the pair's dimensions as x and y, by those that it shares with the components."""
    own = tuple(map(str, pair.x.dims))
    for order in (own, own[::-1]):
        if any(order[k] == each[k] for each in dims for k in (0, 1)):
            return order
    return _x_then_y(own, search)


def find_centres(
    search: CoordinateSearch, dims: Sequence[Dims], shapes: Sequence[Any]
) -> CoordinatePair | None:
    """Find 2D coordinates that have the size of v along x and of u along y, as centres do."""
    found = []
    for pair in search.pairs(2, must_fit=False):
        own = _centre_dims(pair, dims, search)
        if [pair.x.sizes[dim] for dim in own] == [shapes[1][0], shapes[0][1]]:
            is_marked = bool({"rho", "t", "centre", "center"} & staggering_letters(pair.x.name))
            rank = not pair.is_geographic, own != (dims[1][0], dims[0][1]), not is_marked
            found.append((rank, pair))
    return min(found, key=lambda each: each[0], default=(None, None))[1]


def axis_offset(centres: Any, faces: Any, is_geographic: bool) -> float:
    """Return the offset of the first face from the first centre, to the nearest half index."""
    first, second = np.asarray(centres.values[:2], dtype=float)
    distances = np.array([float(faces.values[0]) - first, second - first])
    if is_geographic and not unit_of(centres).startswith("rad"):
        distances = (distances + 180) % 360 - 180
    return float(np.round(2 * distances[0] / distances[1]) / 2) if distances[1] else 0.0


def _stated_offset(search: CoordinateSearch, dim: str, centre_dim: str) -> tuple[float, str] | None:
    """Return the offset of a dimension of faces, if the file's attributes give it."""
    for centres, nodes, padding in _sgrid_axes(search):
        if (dim == nodes or centre_dim == centres) and padding in _PADDINGS:
            is_alike = search.component.variable.sizes[dim] == _size(search, nodes)
            if dim == nodes or is_alike:
                return _PADDINGS[padding], "the SGRID padding"
    variable = search.component.dataset.variables.get(dim)
    if variable is not None and "c_grid_axis_shift" in variable.attrs:
        return float(variable.attrs["c_grid_axis_shift"]), "c_grid_axis_shift"
    return None


def _size(search: CoordinateSearch, dim: str) -> int | None:
    return next((d.sizes[dim] for d in search.datasets if dim in d.sizes), None)


def _face_offset(
    search: CoordinateSearch, dim: str, centre_dim: str, count: int
) -> tuple[float, str]:
    """Find the offset of a component that has no coordinates of its own, and the evidence."""
    if dim == centre_dim:
        return 0.0, "the dimensions"
    extra = search.component.variable.sizes[dim] - count
    if extra > 0:  # WRF has a face before each centre, and one more at the end.
        return -0.5, "the sizes"
    if stated := _stated_offset(search, dim, centre_dim):
        return stated
    if extra < 0:  # ROMS has only the faces between two centres.
        return 0.5, "the sizes"
    for suffix, offset in _FACE_SUFFIXES.items():  # A subset has as many faces as centres.
        if re.search(suffix, dim):
            return offset, "the names of the dimensions"
    raise InputError(
        f"The file does not say on which face of a cell '{search.component.name}' lies. Pass "
        "`staggering='after'` if it follows the centre with the same index, as in NEMO and ROMS, "
        "or `staggering='before'`, as in MITgcm."
    )


def _centres(
    search: CoordinateSearch,
    dims: list[Dims],
    shapes: list[list[int]],
    of_u: CoordinatePair | None,
    given: CoordinatePair | None,
) -> tuple[CoordinatePair, Dims]:
    """Choose the coordinates of the cells' centres, and order their dimensions as x and y."""
    centres = given
    if centres is None and dims[0] == dims[1]:  # They are not staggered, or are as in NEMO.
        centres = of_u
    centres = centres or find_centres(search, dims, shapes) or of_u
    if centres is None:
        raise search.not_found()
    centre_dims = _centre_dims(centres, dims, search)
    counts = [centres.x.sizes[dim] for dim in centre_dims]
    if np.abs(np.subtract(shapes, counts)).max() > 1:
        raise InputError(
            f"'{centres.x.name}' has {counts} points, but '{search.component.name}' has "
            f"{shapes[0]}. Name the coordinates of its own grid with `coordinates`."
        )
    return centres, centre_dims


def _measured_offset(
    centres: np.ndarray, points: np.ndarray, largest: float, are_centres_named: bool
) -> np.ndarray | None:
    """Return the offset of a component's points.

    If it is too large, only named centres are trusted.
    """
    offset = index_offset(centres, points)
    if np.abs(offset).max() <= largest:
        return offset
    if are_centres_named:
        return None
    raise InputError(
        "The two components cover different regions. Give those of one run, or name the "
        "coordinates of the cells' centres with `coordinates`."
    )


def place(
    searches: Sequence[CoordinateSearch],
    dims: list[Dims],
    own: Sequence[CoordinatePair | None],
    centres: CoordinatePair | None,
    axes: Sequence[CoordinatePair],
    staggering: str | None,
) -> StaggeredGrid:
    """Place components with these `dims` on a grid with two-dimensional coordinates.

    `own` and `axes` are each component's two- and one-dimensional coordinates, where it has them.
    `centres` are found unless they are given.
    """
    u, v = (search.component for search in searches)
    shapes = [[c.variable.sizes[dim] for dim in d] for c, d in zip((u, v), dims, strict=True)]
    if np.abs(np.subtract(shapes[0], shapes[1])).max() > 1:
        raise InputError(
            f"'{u.name}' and '{v.name}' lie on different grids, of {shapes[0]} and {shapes[1]} "
            "points. Give components of one run."
        )
    is_named = centres is not None
    centres, centre_dims = _centres(searches[0], dims, shapes, own[0], centres)
    if staggering:
        offsets = list(OFFSETS[staggering] * np.eye(2))
        return StaggeredGrid(centres, centre_dims, dims, shapes, offsets, "`staggering`")

    offsets = []
    evidence = "the coordinates"
    points = (
        filled_points(centres, centre_dims) if any(p and p is not centres for p in own) else None
    )
    for k, pair in enumerate(own):
        offset = np.zeros(2) if pair is centres else None
        if offset is None and pair and pair.is_geographic == centres.is_geographic:
            assert points is not None
            largest = 0.5 if dims[0] == dims[1] else 1.0
            offset = _measured_offset(points, filled_points(pair, dims[k]), largest, is_named)
        if offset is None and axes and dims[k][k] != centre_dims[k]:
            faces = axes[k].both[k]
            middles = axes[1 - k].both[k]
            along = axis_offset(middles, faces, axes[0].is_geographic)
            offset = along * np.eye(2)[k] if abs(along) == 0.5 else None
        if offset is None:
            count = centres.x.sizes[centre_dims[k]]
            along, evidence = _face_offset(searches[k], dims[k][k], centre_dims[k], count)
            offset = along * np.eye(2)[k]
        offsets.append(offset)
    return StaggeredGrid(centres, centre_dims, dims, shapes, offsets, evidence)


def shifted_axis(axis: Any, offset: float, dim: str, size: int, is_geographic: bool) -> Any:
    """Make a coordinate of this `size` along `dim`, which lies `offset` indices from the axis."""
    values = np.asarray(axis.values, dtype=float)
    if is_geographic and not unit_of(axis).startswith("rad"):
        values = np.unwrap(values, period=360)
    line = scipy.interpolate.make_interp_spline(np.arange(len(values)), values, k=1)
    return with_values(axis, line(np.arange(size) + offset), dim)
