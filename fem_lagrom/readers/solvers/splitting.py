"""Splits polygons into triangles and polyhedra into tetrahedra, for `tessellation`.

Two cells always split the face between them in the same way, so the result is conforming. Each new
node is a weighted mean of old ones, so linear fields stay exact.
"""

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.readers.meshes import edges_of
from fem_lagrom.readers.solvers.mesh_data import (
    FACES,
    TETRAHEDRON,
    TRIANGLE,
    CellBlock,
    Nodes,
    corners_of,
    face_blocks,
    linear_block,
)

# A quadrilateral is cut along its second diagonal only if that makes the smaller triangle this many
# times as large. The number is not a simple ratio, so that round-off never decides.
_BETTER = 1.371


def as_polygons(block: CellBlock) -> list[CellBlock]:
    """Represent straight cells as polygons, or in three dimensions by their faces."""
    if block.shape is None or block.dimension == 2:
        return [CellBlock(block.dimension, corners_of(block), block.owners)]
    return face_blocks(corners_of(block), block.owners, FACES[block.shape])


def into_simplices(blocks: list[CellBlock], nodes: Nodes) -> CellBlock:
    """Split polygons or polyhedra, and return one block of triangles or tetrahedra.

    Each triangle on a polyhedron's surface is joined to a new node at its centre.
    """
    whole = [block for block in blocks if block.shape == TETRAHEDRON]
    polygons = [block for block in blocks if block.shape is None]
    vertices = nodes.vertices
    parts = [_triangles(block, nodes, vertices) for block in polygons]
    triangles, owners = map(np.concatenate, zip(*parts, strict=True))
    if blocks[0].dimension == 2:
        return linear_block(TRIANGLE, triangles, owners)
    corners = np.column_stack([triangles, _add_centres(triangles, owners, nodes)])
    return linear_block(
        TETRAHEDRON,
        np.concatenate([corners, *map(corners_of, whole)]),
        np.concatenate([owners, *(block.owners for block in whole)]),
    )


def _triangles(
    block: CellBlock, nodes: Nodes, vertices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split polygons into triangles (n, 3), and also return the cell that each belongs to."""
    loops = block.nodes
    size = block.nodes.shape[1]
    if size == 3:
        return loops, block.owners
    if size == 4:
        # Starting at the lowest vertex makes both cells at a face see the same two diagonals.
        starts = vertices[loops].argmin(axis=1)
        loops = np.take_along_axis(loops, (starts[:, None] + np.arange(4)) % 4, axis=1)
        areas = corner_areas(nodes.locations[vertices[loops]])
        is_second = areas[:, [0, 2]].min(axis=1) > _BETTER * areas[:, [1, 3]].min(axis=1)
        loops = np.where(is_second[:, None], np.roll(loops, -1, axis=1), loops)
        return loops[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), np.repeat(block.owners, 2)
    centres = nodes.add(nodes.combinations(loops, np.full((1, size), 1 / size)))
    fans = np.column_stack([edges_of(loops).reshape(-1, 2), np.repeat(centres, size)])
    return fans, np.repeat(block.owners, size)


def corner_areas(locations: np.ndarray) -> np.ndarray:
    """Return the relative area of the triangle at each corner of quadrilaterals (n, 4, 3).

    It is negative at a concave corner.
    """
    normals = np.cross(locations[:, 2] - locations[:, 0], locations[:, 3] - locations[:, 1])
    sides = np.roll(locations, -1, axis=1) - locations
    turns = np.cross(np.roll(sides, 1, axis=1), sides)
    squares = np.maximum(np.sum(normals**2, axis=1, keepdims=True), np.finfo(float).tiny)
    return np.einsum("nka,na->nk", turns, normals) / squares


def _add_centres(triangles: np.ndarray, owners: np.ndarray, nodes: Nodes) -> np.ndarray:
    """Add a node at the centre of each cell's surface, and return that node for each triangle."""
    cells = np.unique(owners, return_inverse=True)[1]
    a, b, c = nodes.locations[triangles.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) + np.finfo(float).tiny
    shares = areas / (3 * np.bincount(cells, areas)[cells])
    entries = np.repeat(shares, 3), (np.repeat(cells, 3), triangles.ravel())
    return nodes.add(csr_array(entries, shape=(cells.max() + 1, len(nodes.locations))))[cells]
