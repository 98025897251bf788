"""Names for the boundary of a mesh that came from data, so that an equation can refer to them.

The sides of the bounding box get the tags of Firedrake's own rectangles and boxes. Patches that
the file names, such as OpenFOAM's or Exodus's side sets, get theirs as well.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.foreign.mesh_data import FACES
from fem_lagrom.foreign.nodes import edges_of, is_unshared
from fem_lagrom.foreign.tessellation import Tessellation
from fem_lagrom.particles.domain import point_tree

_SIDES = {
    1: ("left", "right"),
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}
_OTHER, _FIRST_PATCH = 7, 11


class TaggedBoundary(NamedTuple):
    tag: int
    facets: np.ndarray  # (facets, corners): vertices of the tessellation.


def outer_facets(mesh: Tessellation) -> np.ndarray:
    """The sides (facets, corners) that belong to only one cell."""
    corners = mesh.vertices[mesh.corners]
    if mesh.shape.dimension == 3:
        facets = corners[:, FACES[mesh.shape]]
    else:
        facets = edges_of(corners) if mesh.shape.dimension == 2 else corners[..., None]
    facets = facets.reshape(-1, facets.shape[-1])
    return facets[is_unshared(facets)]


def named_boundaries(mesh: Tessellation) -> dict[str, TaggedBoundary]:
    """Each facet is on one side of the box or else in "other", and it may be in patches too."""
    facets, points = outer_facets(mesh), mesh.points
    box = np.column_stack([points.min(axis=0), points.max(axis=0)])
    marks, is_left = {}, np.ones(len(facets), bool)
    for k, name in enumerate(_SIDES[len(box)]):
        distances = np.abs(points[facets, k // 2] - box.flat[k]).max(axis=1)
        is_on = is_left & (distances <= mesh.tolerance)
        marks[name], is_left = (k + 1, is_on), is_left & ~is_on
    marks["other"] = _OTHER, is_left
    for k, (name, faces) in enumerate(mesh.geometry.patches.items()):
        is_on = _is_in_patch(mesh, facets, faces)
        if is_on.any():
            marks[name] = _FIRST_PATCH + k, is_on
    return {
        name: TaggedBoundary(tag, facets[is_on])
        for name, (tag, is_on) in marks.items()
        if is_on.any()
    }


def _is_in_patch(mesh: Tessellation, facets: np.ndarray, patch: list[np.ndarray]) -> np.ndarray:
    """Which facets have all their corners on one face of the patch, or at its centre."""
    vertices, corners = np.unique(facets, return_inverse=True)
    tree, is_in = point_tree(mesh.points[vertices]), np.zeros(len(facets), bool)
    numbers = np.repeat(np.arange(len(facets)), facets.shape[1])
    of_facets = csr_array((np.ones(facets.size), (numbers, corners.ravel())))
    normal = np.setdiff1d(range(3), mesh.axes)
    for locations in patch:
        if mesh.geometry.blocks[0].dimension > mesh.shape.dimension:
            # The front and the back of a layer of cells are no boundary of its plane.
            locations = locations[
                np.ptp(locations[..., normal], axis=1).max(axis=1) > mesh.tolerance
            ]
        locations = np.concatenate([locations, locations.mean(axis=1, keepdims=True)], axis=1)
        distances, nearest = tree.query(locations[..., mesh.axes])
        faces, nodes = np.nonzero(distances <= mesh.tolerance)
        shape = len(vertices), len(locations)
        of_faces = csr_array((np.ones(len(faces)), (nearest[faces, nodes], faces)), shape).sign()
        shared = (of_facets @ of_faces).tocoo()
        is_in[shared.row[shared.data == facets.shape[1]]] = True
    return is_in
