"""Finds the nodes and the cells of an unstructured mesh. As in UGRID, a cell is called a *face*.

The faces come from the first of these that the files have: a UGRID topology, any table of node
numbers whose rows tile a surface, or the CF bounds of the cells' centres. The user may instead ask
for a triangulation of the velocity's points. `recognise.py` builds a layout on the result.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from fem_lagrom.core.checks import InputError, unknown, warn
from fem_lagrom.particles.domain import point_tree
from fem_lagrom.readers.meshes import first_coincident, is_unshared, row_groups
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair, with_values
from fem_lagrom.readers.netcdf.search import CoordinateSearch
from fem_lagrom.readers.options import ReadOptions

POLE = 90 - 1e-5  # Beyond this latitude lies a pole, even if it is stored in single precision.
_DELAUNAY = "delaunay"  # The value of `connectivity` that asks for a triangulation.
_MOST_CORNERS = 16
# A Delaunay triangle is dropped if a side is this many times the spacing of the points at its ends.
_LONGEST_SIDE = 3.0


class PolygonMesh(NamedTuple):
    nodes: CoordinatePair
    faces: np.ndarray  # (faces, most corners), numbered from 0 and padded with -1.
    dim: str  # The velocity's dimension, along the nodes or the faces.
    origin: str  # Where the faces came from, in words.
    centres: np.ndarray | None = None  # The points (faces, 3) of a velocity on a sphere's faces.

    @property
    def points(self) -> np.ndarray:
        return self.nodes.points(self.nodes.x.dims)

    @property
    def on_nodes(self) -> bool:
        return self.dim in self.nodes.x.dims


def _topology(search: CoordinateSearch) -> dict[str, Any]:
    """Return the attributes of the velocity's UGRID mesh, or of the first two-dimensional one."""
    name = str(search.component.variable.attrs.get("mesh"))
    variables = [pair for dataset in search.datasets for pair in dataset.variables.items()]
    meshes = [(n != name, v.attrs) for n, v in variables if "face_node_connectivity" in v.attrs]
    return min(meshes, key=lambda pair: pair[0], default=(None, {}))[1]


def is_mesh(search: CoordinateSearch, named: CoordinatePair | None, options: ReadOptions) -> bool:
    """Tell whether the velocity lies along one dimension of points, and not along two of a grid."""
    if options.connectivity:
        return True
    if named:
        return named.x.ndim == 1 and named.x.dims == named.y.dims
    if search.one_dimensional or search.two_dimensional:
        return False
    points = (pair for pair in search.pairs(1, must_fit=False) if pair.x.dims == pair.y.dims)
    if next(points, None) is None and not _topology(search):
        return False
    # A staggered grid may have no coordinates but those of its centres, beside a list of stations.
    is_declared = "mesh" in search.component.variable.attrs or any(search.pairs(1))
    return is_declared or next(_tables(search), None) is not None


def _tables(search: CoordinateSearch) -> Iterator[str]:
    """Yield the names of the variables that could list the nodes of each face."""
    for dataset in search.datasets:
        for name, each in dataset.variables.items():
            is_whole = np.dtype(each.encoding.get("dtype", each.dtype)).kind in "iu"
            is_whole &= "scale_factor" not in each.encoding
            # Joining files with xarray gives the table a time dimension too.
            shape = [n for dim, n in each.sizes.items() if dim != search.component.time_dim]
            is_table = len(shape) == 2 and any(3 <= size <= _MOST_CORNERS for size in shape)
            is_named = name == "nv" or each.attrs.get("cf_role") == "face_node_connectivity"
            if is_table and (is_whole or is_named):
                yield str(name)


def _sides(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends (sides, 2) of every side of every face, and the face of each side."""
    following = np.roll(faces, -1, axis=1)
    following = np.where(following < 0, faces[:, :1], following)
    is_side = (faces >= 0) & (faces != following)
    return np.column_stack([faces[is_side], following[is_side]]), np.nonzero(is_side)[0]


def _is_tiling(faces: np.ndarray) -> bool:
    """Tell whether the faces join along their sides, as those of a mesh do, unlike other tables."""
    sides = _sides(faces)[0]
    if not len(sides):
        return False
    groups = row_groups(sides)
    counts = np.bincount(groups)[groups]
    return bool(np.mean(counts == 2) > 0.3 and np.mean(counts > 2) < 0.01)


def _side_lengths(faces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sides, owners = _sides(faces)
    return np.linalg.norm(points[sides[:, 0]] - points[sides[:, 1]], axis=1), owners


def _faces_from_zero(entries: np.ndarray, first: int, count: int) -> np.ndarray | None:
    """Renumber the entries from 0, or return None if they cannot be `count` nodes from `first`."""
    faces = entries - first
    if faces[:, :3].max() >= count or (faces >= 0).sum() < 3:
        return None
    faces = np.where((faces >= 0) & (faces < count), faces, -1)
    # Padding may also repeat a corner. A row with fewer than three corners is no face.
    for k in range(1, faces.shape[1]):
        faces[(faces[:, k : k + 1] == faces[:, :k]).any(axis=1) | (faces[:, k - 1] < 0), k] = -1
    faces[faces[:, 2] < 0] = -1
    return faces if faces.max() >= 0 else None


def _faces(table: Any, face_dim: str, nodes: CoordinatePair) -> np.ndarray | None:
    """Read a table as faces on these nodes, or return None if it does not fit them.

    If the table does not say whether it counts from 0 or 1, we take the choice that gives shorter
    sides.
    """
    values = np.nan_to_num(table.transpose(face_dim, ...).values, nan=-1)
    entries = values.clip(-1, 2**40).astype(np.int64)
    count = nodes.x.size
    firsts = [int(table.attrs["start_index"])] if "start_index" in table.attrs else [0, 1]
    # This overrides a wrong start_index.
    if entries[:, :3].min() == 0 and entries.max() == count - 1:
        firsts = [0]
    options = [f for first in firsts if (f := _faces_from_zero(entries, first, count)) is not None]
    if len(options) < 2:
        return next(iter(options), None)
    points = nodes.points(nodes.x.dims)
    return min(options, key=lambda faces: np.nanmean(_side_lengths(faces, points)[0]))


def _velocity_dim(
    search: CoordinateSearch, nodes: CoordinatePair, face_dim: str, face_count: int
) -> str | None:
    """Find the velocity's dimension along the faces or the nodes, by its name or its size."""
    sizes = {dim: search.component.variable.sizes[dim] for dim in search.component.dims}
    wanted = {face_dim: face_count, nodes.x.dims[0]: nodes.x.size}
    by_name = [dim for dim, size in wanted.items() if sizes.get(dim) == size]
    by_size = [dim for dim, size in sizes.items() if size in wanted.values()]
    return next(iter(by_name + by_size[::-1]), None)


def _mesh_of_table(
    search: CoordinateSearch, name: str, pairs: Sequence[CoordinatePair], is_declared: bool
) -> tuple[PolygonMesh, bool] | None:
    """Read the table of this name as a mesh on one of the `pairs`, or return None.

    It also returns whether the file or the user has marked the table as a mesh's faces.
    """
    table = next(d[name] for d in search.datasets if name in d.variables)
    table = table.isel({search.component.time_dim: 0}, missing_dims="ignore")
    dims = [dim for dim in table.dims if dim == _topology(search).get("face_dimension")]
    dims += sorted(table.dims, key=lambda dim: (table.sizes[dim] in (3, 4), -table.sizes[dim]))
    face_dim = dims[0]
    face_count = table.sizes[dims[0]]
    is_marked = is_declared or table.attrs.get("cf_role") == "face_node_connectivity"
    # The nodes are the smallest set of points that the table's numbers can refer to.
    for nodes in sorted(pairs, key=lambda pair: pair.x.size):
        dim = _velocity_dim(search, nodes, face_dim, face_count)
        if dim is None or nodes.x.dims[0] in table.dims or table.size < 3 * face_count:
            continue
        faces = _faces(table, face_dim, nodes)
        if faces is not None and (is_marked or len(faces) == 1 or _is_tiling(faces)):
            if dim != face_dim and search.component.variable.sizes[dim] == nodes.x.size:
                nodes = _along(nodes, dim)
            return PolygonMesh(nodes, faces, dim, f"listed in '{name}'"), is_marked
    return None


def _from_tables(
    search: CoordinateSearch, named: CoordinatePair | None, options: ReadOptions
) -> PolygonMesh | None:
    """Read the declared table of faces, or else the best of all the tables that form a mesh."""
    about = _topology(search)
    declared = options.connectivity or about.get("face_node_connectivity")
    if options.connectivity and getattr(search.variable(options.connectivity), "ndim", 0) != 2:
        raise unknown("table of nodes", declared, _tables(search))
    is_declared = declared is not None and search.variable(declared) is not None
    listed = str(about.get("node_coordinates", "")).split()[:2]
    if named:
        pairs = [named]
    elif is_declared and len(listed) == 2 and all(search.variable(n) is not None for n in listed):
        pairs = [search.pair_named(listed)]
    else:
        pairs = [pair for pair in search.pairs(1, must_fit=False) if pair.x.dims == pair.y.dims]

    names = [str(declared)] if is_declared else list(dict.fromkeys(_tables(search)))
    found = [each for name in names if (each := _mesh_of_table(search, name, pairs, is_declared))]
    if is_declared and not found:
        raise InputError(
            f"'{search.component.name}' lies neither on the nodes nor on the faces that "
            f"'{declared}' lists, or no coordinates were found for those nodes. Components normal "
            "to the edges cannot be used. Name others with `velocity`, or the nodes' coordinates "
            "with `coordinates`."
        )
    # Triangles with the velocity on their nodes need no fitting, so MPAS's dual mesh comes first.
    found.sort(key=lambda pair: (not pair[1], pair[0].faces.shape[1], not pair[0].on_nodes))
    return found[0][0] if found else None


def _along(pair: CoordinatePair, dim: str) -> CoordinatePair:
    """Return the same coordinates, along a dimension of this name."""
    if pair.x.dims == (dim,):
        return pair
    x, y = (with_values(each, each.values, dim) for each in pair.both)
    return pair._replace(x=x, y=y)


def _from_bounds(search: CoordinateSearch, centres: CoordinatePair) -> PolygonMesh | None:
    """Make faces whose corners are the CF bounds of their centres, as in ICON and CMIP files."""
    names = [each.attrs.get("bounds", each.encoding.get("bounds")) for each in centres.both]
    bounds = [search.variable(str(name)) for name in names]
    if any(each is None or each.ndim != 2 for each in bounds):
        return None
    dim = str(centres.x.dims[0])
    corners = [each.transpose(dim, ...).values for each in bounds]
    x, y = (with_values(centres.both[k], corners[k].ravel(), "node") for k in (0, 1))
    points = centres._replace(x=x, y=y).points(["node"])
    is_corner = np.isfinite(points).all(axis=1)
    loose = np.where(is_corner, np.arange(len(points)), -1).reshape(corners[0].shape)
    lengths = _side_lengths(loose, points)[0]
    if loose.shape[1] < 3 or not (lengths > 0).any():
        return None

    # Each cell stores its own copy of a corner, and the copies may differ by rounding.
    near = 1e-2 * np.quantile(lengths[lengths > 0], 0.05)
    kept = np.flatnonzero(is_corner)
    firsts, labels = np.unique(kept[first_coincident(points[kept], near)], return_inverse=True)
    numbers = np.full(len(points), -1)
    numbers[kept] = labels
    faces = _faces_from_zero(numbers.reshape(loose.shape), 0, len(firsts))
    if faces is None or not _is_tiling(faces) or _has_hanging_nodes(faces, points[firsts], near):
        return None
    nodes = centres._replace(x=x[firsts], y=y[firsts])
    if dim == "node":
        nodes = _along(nodes, "vertex")
    return PolygonMesh(nodes, faces, dim, f"from the bounds '{names[0]}' and '{names[1]}'")


def _has_hanging_nodes(faces: np.ndarray, points: np.ndarray, near: float) -> bool:
    """Tell whether a node lies in the middle of a side, as at the cracks of a quadtree."""
    sides = _sides(faces)[0]
    middles = points[sides[is_unshared(sides)]].mean(axis=1)
    return bool(len(middles) and point_tree(points).query(middles)[0].min() < near)


def _delaunay_mesh(search: CoordinateSearch, nodes: CoordinatePair) -> PolygonMesh:
    """Join scattered points by Delaunay triangles. Long ones span land, so they are dropped."""
    points = nodes.points(nodes.x.dims)
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    kept = known[np.unique(points[known], axis=0, return_index=True)[1]]
    try:
        if nodes.is_geographic:  # The triangles on a sphere are the faces of the convex hull.
            with_centre = np.vstack([points[kept], np.zeros(3)])
            faces = scipy.spatial.ConvexHull(with_centre, qhull_options="Qt Qbb").simplices
        else:
            faces = scipy.spatial.Delaunay(points[kept] - points[kept].mean(axis=0)).simplices
    except (scipy.spatial.QhullError, ValueError):
        raise search.not_found() from None
    triangles = kept[faces[(faces < len(kept)).all(axis=1)]]
    spacing = np.zeros(len(points))
    spacing[kept] = point_tree(points[kept]).query(points[kept], min(5, len(kept)))[0][:, -1]
    sides = np.diff(points[triangles[:, [0, 1, 2, 0]]], axis=1)
    lengths = np.linalg.norm(sides, axis=2)
    limits = _LONGEST_SIDE * np.minimum(spacing[triangles], np.roll(spacing[triangles], -1, axis=1))
    is_flat = lengths.sum(axis=1) < 2.001 * lengths.max(axis=1)
    triangles = triangles[(lengths < limits).all(axis=1) & ~is_flat]
    if not len(triangles):
        raise search.not_found()
    return PolygonMesh(nodes, triangles, str(nodes.x.dims[0]), "by Delaunay triangulation")


def _without_seam(mesh: PolygonMesh) -> PolygonMesh:
    """Drop the faces that join the two ends of a periodic channel, which would cover all others."""
    points = mesh.points
    sides, owners = _sides(mesh.faces)
    spans = np.abs(points[sides[:, 0]] - points[sides[:, 1]])
    extent = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    usual = np.nanmedian(np.linalg.norm(spans, axis=1))
    is_long = ((spans > 0.75 * extent) & (spans > 4 * usual)).any(axis=1)
    if not is_long.any():
        return mesh
    faces = mesh.faces.copy()
    faces[owners[is_long]] = -1
    warn(
        f"{len(set(owners[is_long]))} cells reach across the whole mesh, as at the seam of a "
        "periodic one. They are left out, so particles that reach the seam are flagged."
    )
    return mesh._replace(faces=faces)


def _with_single_poles(mesh: PolygonMesh) -> PolygonMesh:
    """Let the faces share one node at each pole. Some meshes have one there for each meridian."""
    latitudes = mesh.nodes.values(mesh.nodes.y)
    faces = mesh.faces
    for is_pole in (latitudes > POLE, latitudes < -POLE):
        faces = np.where(np.append(is_pole, False)[faces], is_pole.argmax(), faces)
    return mesh._replace(faces=faces)


def _centres(search: CoordinateSearch, mesh: PolygonMesh) -> np.ndarray | None:
    """Return the points at which the files place a velocity that lies on faces, if they do."""
    for pair in search.pairs(1):
        if pair.is_geographic and pair.x.dims == pair.y.dims == (mesh.dim,):
            return pair.points(pair.x.dims)
    return None


def _from_points(
    search: CoordinateSearch, named: CoordinatePair | None, may_triangulate: bool
) -> PolygonMesh:
    """Make the mesh of a velocity that no table of faces fits."""
    name = search.component.name
    points = named or next((p for p in search.pairs(1) if p.x.dims == p.y.dims), None)
    if points is None and next(_tables(search), None) and any(search.pairs(1, must_fit=False)):
        raise InputError(
            f"'{name}' has the sizes {dict(search.component.variable.sizes)}, which match neither "
            "the nodes nor the cells of the mesh. If it holds all its layers along one dimension, "
            "cut one layer out first; or check `connectivity`."
        )
    if points is None or not search.fits(points.x):
        raise search.not_found()
    if may_triangulate:
        return _delaunay_mesh(search, points)
    if mesh := _from_bounds(search, points):
        return mesh
    raise InputError(
        f"The files hold no cells that join the {points.x.size:,} points of '{name}' side to side, "
        "so the coast is unknown. Give the mesh's file too, or name its table with `connectivity`. "
        f"Or pass `connectivity='{_DELAUNAY}'`, which joins near points by triangles."
    )


def find_mesh(
    searches: Sequence[CoordinateSearch], named: CoordinatePair | None, options: ReadOptions
) -> PolygonMesh:
    """Find the mesh of both components. `named` holds the coordinates that the user gave."""
    search = searches[0]
    other = searches[1].component
    may_triangulate = options.connectivity == _DELAUNAY
    mesh = None if may_triangulate else _from_tables(search, named, options)
    mesh = mesh or _from_points(search, named, may_triangulate)
    if other.variable.sizes.get(mesh.dim) != search.component.variable.sizes[mesh.dim]:
        raise InputError(
            f"'{other.name}' does not lie along '{mesh.dim}', as '{search.component.name}' does. "
            "Name two components on the same points with `velocity`."
        )
    if mesh.nodes.is_geographic:
        mesh = _with_single_poles(mesh)
        mesh = mesh if mesh.on_nodes else mesh._replace(centres=_centres(search, mesh))
    is_lost = np.append(~np.isfinite(mesh.points).all(axis=1), False)
    faces = np.where(is_lost[mesh.faces].any(axis=1, keepdims=True), -1, mesh.faces)
    return _without_seam(mesh._replace(faces=faces))
