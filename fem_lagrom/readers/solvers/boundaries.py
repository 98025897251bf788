"""Names the boundaries of a tessellation, so that an equation can set conditions on them.

The sides of the bounding box get the same tags as in Firedrake's rectangles and boxes. Patches that
the file names, such as OpenFOAM's patches and Exodus's side sets, get further tags.
`fem/meshes/from_cells.py` marks them on the Firedrake mesh.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.particles.domain import point_tree
from fem_lagrom.readers.meshes import edges_of, is_unshared
from fem_lagrom.readers.solvers.mesh_data import FACES
from fem_lagrom.readers.solvers.tessellation import Tessellation

_SIDES = {
    1: ("left", "right"),
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}
_OTHER_TAG, _FIRST_PATCH_TAG = 7, 11


class TaggedBoundary(NamedTuple):
    tag: int
    facets: np.ndarray  # (facets, corners): vertices of the tessellation.


def outer_facets(mesh: Tessellation) -> np.ndarray:
    """Return the facets (facets, corners) that belong to only one cell."""
    corners = mesh.vertices[mesh.corners]
    if mesh.shape.dimension == 3:
        facets = corners[:, FACES[mesh.shape]]
    else:
        facets = edges_of(corners) if mesh.shape.dimension == 2 else corners[..., None]
    facets = facets.reshape(-1, facets.shape[-1])
    return facets[is_unshared(facets)]


def named_boundaries(mesh: Tessellation) -> dict[str, TaggedBoundary]:
    """Tag each outer facet as a side of the box or as "other". It may also belong to patches."""
    facets = outer_facets(mesh)
    points = mesh.points
    box = np.column_stack([points.min(axis=0), points.max(axis=0)])
    marks = {}
    is_untagged = np.ones(len(facets), bool)
    for k, name in enumerate(_SIDES[len(box)]):
        distances = np.abs(points[facets, k // 2] - box.flat[k]).max(axis=1)
        is_on = is_untagged & (distances <= mesh.tolerance)
        marks[name] = (k + 1, is_on)
        is_untagged = is_untagged & ~is_on
    marks["other"] = _OTHER_TAG, is_untagged
    for k, (name, faces) in enumerate(mesh.geometry.patches.items()):
        is_on = is_in_patch(mesh, facets, faces)
        if is_on.any():
            marks[name] = _FIRST_PATCH_TAG + k, is_on
    return {
        name: TaggedBoundary(tag, facets[is_on])
        for name, (tag, is_on) in marks.items()
        if is_on.any()
    }


def is_in_patch(mesh: Tessellation, facets: np.ndarray, patch: Sequence[np.ndarray]) -> np.ndarray:
    """Find the facets that lie within a face of the patch.

    A face may have been split into several facets. So a facet lies within it if each corner of the
    facet is either a corner of the face or its centre.
    """
    vertices, corners = np.unique(facets, return_inverse=True)
    tree = point_tree(mesh.points[vertices])
    is_in = np.zeros(len(facets), bool)
    numbers = np.repeat(np.arange(len(facets)), facets.shape[1])
    of_facets = csr_array((np.ones(facets.size), (numbers, corners.ravel())))
    normal = np.setdiff1d(range(3), mesh.axes)
    for locations in patch:
        if mesh.geometry.blocks[0].dimension > mesh.shape.dimension:
            # A layer of cells was read as a plane, so its front and back are not boundaries.
            locations = locations[
                np.ptp(locations[..., normal], axis=1).max(axis=1) > mesh.tolerance
            ]
        if not len(locations):
            continue
        locations = np.concatenate([locations, locations.mean(axis=1, keepdims=True)], axis=1)
        distances, nearest = tree.query(locations[..., mesh.axes])
        faces, nodes = np.nonzero(distances <= mesh.tolerance)
        shape = len(vertices), len(locations)
        of_faces = csr_array((np.ones(len(faces)), (nearest[faces, nodes], faces)), shape).sign()
        shared = (of_facets @ of_faces).tocoo()
        is_in[shared.row[shared.data == facets.shape[1]]] = True
    return is_in
