"""Telling from a file's metadata which family of grids its velocity lies on."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, TransportWarning
from fem_lagrom.gridded import coordinates
from fem_lagrom.gridded.component import Component
from fem_lagrom.gridded.coordinates import Pair, has_extent, pairs_among
from fem_lagrom.gridded.curvilinear import Curvilinear, index_offset, whole_points
from fem_lagrom.gridded.layout import Layout
from fem_lagrom.gridded.rectilinear import Rectilinear
from fem_lagrom.gridded.units import is_angular, unit_of
from fem_lagrom.gridded.unstructured import Unstructured
from fem_lagrom.particles.domain import to_degrees

_ACROSS = r"x|i|n[ix]|xi(_\w+)?|x_\w+|west_east\w*|n?lon\w*|rlon"  # Names of a grid's first axis.
_ALIGNED = 1.0  # Degrees between a grid's lines and the compass that make no difference.


def layout_of(
    components: Sequence[Component], datasets: Sequence[Any], degree: int, directions: str | None
) -> Layout:
    """`directions` is "grid" or "east-north", or None to go by the metadata."""
    directions = directions or coordinates.stated_directions(components[0].variable)
    mesh = _unstructured(components, datasets, degree)
    layout = mesh or _structured(components, datasets, degree, directions)
    for component, dims in zip(components, layout.dims, strict=True):
        component.require_only(dims)
    for k, component in enumerate(components):
        if is_angular(component.variable):
            if not layout.domain.radius:
                raise InputError(
                    f"'{component.name}' is in {unit_of(component.variable)}, but its grid has no "
                    "longitudes and latitudes. Give its axes the units degrees_east and _north."
                )
            shrink = np.cos(np.radians(to_degrees(layout.points)[:, 1:])) if k == 0 else 1.0
            layout.directions[:, k] *= layout.domain.radius * shrink
    return layout


def _candidates(component: Component, dataset: Any) -> list[Any]:
    """A dataset's variables, without their time, and with those first that the component names."""
    variable = component.variable
    named = str(variable.encoding.get("coordinates", variable.attrs.get("coordinates", ""))).split()
    names = sorted(
        dataset.variables, key=lambda name: (name not in named, name not in dataset.dims)
    )
    found = [dataset[name] for name in names if coordinates.role_of(dataset[name])]
    return [each.isel({component.time_dim: 0}, missing_dims="ignore") for each in found]


def _own_pairs(component: Component, ndim: int) -> list[Pair]:
    dims = set(component.dims)
    own = [each for each in _candidates(component, component.dataset) if set(each.dims) <= dims]
    pairs = [pair for pair in pairs_among(own, ndim) if has_extent(pair)]
    return [pair for pair in pairs if ndim == 2 or pair.x.dims != pair.y.dims]


def _horizontal(component: Component, pair: Pair | None) -> tuple[str, ...]:
    """The dimensions along x and y. As a rule, files end with y and x."""
    own = [dim for dim in component.dims if component.variable.sizes[dim] > 1]
    last = [dim for dim in own if pair is None or dim in pair.x.dims][-2:]
    if len(last) < 2:
        raise _no_coordinates(component)
    is_reversed = re.fullmatch(_ACROSS, last[0].lower()) and not re.fullmatch(
        _ACROSS, last[1].lower()
    )
    return tuple(last if is_reversed else last[::-1])


def _no_coordinates(component: Component) -> InputError:
    return InputError(
        f"'{component.name}' has the dimensions {component.variable.dims}, but no x and y, or "
        "longitude and latitude, were found for them. If the model keeps its grid in a file of its "
        "own, give that file too; or mark the coordinates with units or axis attributes."
    )


def _structured(
    components: Sequence[Component], datasets: Sequence[Any], degree: int, directions: str
) -> Layout:
    u = components[0]
    axes, planes = ([next(iter(_own_pairs(c, ndim)), None) for c in components] for ndim in (1, 2))
    if axes[0] and axes[1]:
        projected = [
            coordinates.unprojected(pair, c.dataset, c.variable)  # type: ignore[arg-type]
            for pair, c in zip(axes, components, strict=True)
        ]
        is_rotated = "grid_" in str(axes[0].x.attrs.get("standard_name"))
        is_on_compass = axes[0].is_geographic and not is_rotated
        # Axes with no unit beside true coordinates are mere indices.
        is_indexed = not (unit_of(axes[0].x) or is_on_compass)
        has_true_ones = bool(planes[0] and planes[0].is_geographic)
        needs_compass = directions == "east-north" and not is_on_compass
        if projected[0]:
            planes = projected
        elif not (has_true_ones and (is_indexed or needs_compass)):
            if needs_compass and (is_rotated or "grid_mapping" in u.variable.attrs):
                raise InputError(
                    f"'{u.name}' points east, but its map projection is not understood. Add "
                    "two-dimensional longitudes and latitudes, or complete its grid_mapping."
                )
            return Rectilinear(axes, degree)  # type: ignore[arg-type]
        dims = [(*pair.x.dims, *pair.y.dims) for pair in axes]  # type: ignore[union-attr]
    else:
        dims = list(map(_horizontal, components, planes))
    layout = _curvilinear(components, datasets, dims, planes, degree)
    if directions == "east-north" or is_angular(u.variable):
        layout.point_east_and_north()
    elif not (directions or layout.is_staggered) and (angle := layout.largest_angle()) > _ALIGNED:
        warnings.warn(
            f"The file does not say which way '{u.name}' points, and its grid is turned by up to "
            f"{angle:.0f} degrees. It is taken to follow the grid; if it points east, pass "
            "--components east-north.",
            TransportWarning,
            stacklevel=2,
        )
    return layout


def _curvilinear(
    components: Sequence[Component],
    datasets: Sequence[Any],
    dims: Sequence[tuple[str, ...]],
    own: Sequence[Pair | None],
    degree: int,
) -> Curvilinear:
    shapes = [[c.variable.sizes[dim] for dim in d] for c, d in zip(components, dims, strict=True)]
    if np.abs(np.subtract(shapes[0], shapes[1])).max() > 1:
        raise InputError(
            f"'{components[0].name}' and '{components[1].name}' lie on different grids, of "
            f"{shapes[0]} and {shapes[1]} points. Give components of one run."
        )
    if own[0] and own[1] and dims[0] == dims[1]:  # Together, or staggered as in NEMO.
        offset = index_offset(*(whole_points(pair, dims[0]) for pair in own))  # type: ignore[arg-type]
        if np.abs(offset).max() > 0.5:
            raise InputError("The two components cover different regions. Give those of one run.")
        return Curvilinear(own[0], dims[0], dims, shapes, [np.zeros(2), offset], degree)

    centres, centre_dims = _centres(components, datasets, dims, (shapes[1][0], shapes[0][1]))
    offsets = []
    for k, (pair, shape) in enumerate(zip(own, shapes, strict=True)):
        if pair:
            points = whole_points(centres, centre_dims), whole_points(pair, dims[k])
            offsets.append(index_offset(*points))
        elif dims[k][k] == centre_dims[k]:
            offsets.append(np.zeros(2))
        else:  # WRF has a face before each centre and one more; ROMS only those after a centre.
            has_more = shape[k] > centres.x.sizes[centre_dims[k]]
            offsets.append((-0.5 if has_more else 0.5) * np.eye(2)[k])
    return Curvilinear(centres, centre_dims, dims, shapes, offsets, degree)


def _centres(
    components: Sequence[Component],
    datasets: Sequence[Any],
    dims: Sequence[tuple[str, ...]],
    shape: tuple[int, int],
) -> tuple[Pair, tuple[str, ...]]:
    """The coordinates of the cells' centres, which have v's size along x and u's along y."""
    found: list[tuple[bool, int, Pair, tuple[str, ...]]] = []
    for dataset in datasets:
        for pair in pairs_among(_candidates(components[0], dataset), 2):
            first, second = map(str, pair.x.dims)
            is_reversed = re.fullmatch(_ACROSS, first.lower()) or first == dims[1][0]
            own = (first, second) if is_reversed else (second, first)
            if tuple(pair.x.sizes[dim] for dim in own) == shape and has_extent(pair):
                is_centred = own == (dims[1][0], dims[0][1]) or "rho" in str(pair.x.name)
                found.append((not is_centred, len(found), pair, own))
    if not found:
        raise _no_coordinates(components[0])
    return min(found)[2:]


def _unstructured(
    components: Sequence[Component], datasets: Sequence[Any], degree: int
) -> Unstructured | None:
    u = components[0]
    variables = {name: dataset[name] for dataset in datasets[::-1] for name in dataset.variables}
    mesh = variables.get(u.variable.attrs.get("mesh"))
    about = {} if mesh is None else mesh.attrs
    tables = [
        each
        for name, each in variables.items()
        if each.ndim == 2
        and (name == "nv" or each.attrs.get("cf_role") == "face_node_connectivity")
    ]
    table = variables.get(about.get("face_node_connectivity"), tables[0] if tables else None)
    if table is None or _own_pairs(u, 1) or _own_pairs(u, 2):
        return None
    face_dim = about.get("face_dimension") or max(table.dims, key=table.sizes.get)
    faces = np.nan_to_num(table.transpose(face_dim, ...).values, nan=-1).astype(np.int64)
    first = int(table.attrs.get("start_index", faces[faces >= 0].min() > 0))
    faces = np.where(faces >= first, faces - first, -1)

    listed = [
        variables[name] for name in about.get("node_coordinates", "").split() if name in variables
    ]
    pairs = [Pair(*listed[:2], coordinates.role_of(listed[0]) == "longitude")] if listed[1:] else []  # type: ignore[call-arg]
    pairs += [p for p in pairs_among(variables.values(), 1) if p.x.dims == p.y.dims != (face_dim,)]
    nodes = next((p for p in pairs if p.x.size > faces.max() and has_extent(p)), None)
    if nodes is None:
        raise InputError(f"No coordinates were found for the nodes that '{table.name}' lists.")
    dim = next((dim for dim in (face_dim, *nodes.x.dims) if dim in u.dims), None)
    if dim is None or dim not in components[1].dims:
        raise InputError(
            f"'{u.name}' lies neither on the mesh's nodes nor on its faces. Name components that "
            "do, with --velocity."
        )
    if degree > 1:
        raise InputError("An unstructured mesh is interpolated linearly. Leave out 'cubic'.")
    return Unstructured(nodes, faces, dim)
