"""The mesh that the readers of ocean models and of other solvers both end with.

Each reader cuts its file's cells into cells of one type. From there on, their sides and walls, the
frames on them and the fit from cells to nodes are the same.
"""

from functools import cached_property
from math import factorial

import numpy as np
import scipy
from scipy.sparse import csr_array

from fem_lagrom.particles.domain import Domain, point_tree
from fem_lagrom.particles.meshes.cells import CellMesh, Lattice, side_keys
from fem_lagrom.particles.meshes.recovery import nodal_fit


class LagrangeMesh:
    """Cells of one `element`, whose `nodes` (cells, nodes per cell) are among the `points`.

    Attributes:
        parents: For each cell, the index of the file's cell that it is a part of.
        vertices: For each point, the first that is the same place, also across a period.
    """

    is_curved = False

    def __init__(
        self,
        element: Lattice,
        points: np.ndarray,
        nodes: np.ndarray,
        parents: np.ndarray,
        domain: Domain,
    ) -> None:
        self.element = element
        self.points = points
        self.nodes = nodes
        self.parents = parents
        self.domain = domain
        self.vertices = np.arange(len(points))
        self._is_corner = np.isin(element.nodes, (0, 1)).all(axis=1)
        self._straight = Lattice(element.shape, 1, element.nodes[self._is_corner])

    @cached_property
    def _side_keys(self) -> np.ndarray:
        return side_keys(self._straight, self.vertices[self.nodes[:, self._is_corner]])

    @cached_property
    def cells(self) -> CellMesh:
        """The cells as the particles need them."""
        geometry = self.element if self.is_curved else self._straight
        nodes = self.nodes if self.is_curved else self.nodes[:, self._is_corner]
        return CellMesh(geometry, self.points[nodes], self._side_keys, self.domain)

    @cached_property
    def walls(self) -> np.ndarray:
        """The vertices (walls, corners) of each side that belongs to only one of the `cells`."""
        keys = self._side_keys[self.cells.wall_cells, self.cells.wall_sides]
        return keys[:, (self._side_keys >= 0).any(axis=(0, 1))]

    def incidence(self, parent_count: int) -> csr_array:
        """Return a matrix (points, parents) that is 1 where a vertex belongs to a file's cell."""
        vertices = self.vertices[self.nodes].ravel()
        entries = np.ones(len(vertices)), (vertices, np.repeat(self.parents, self.nodes.shape[1]))
        return csr_array(entries, shape=(len(self.points), parent_count)).sign()

    def fit(self, centres: np.ndarray) -> csr_array:
        """Return the linear least-squares fit from the file's cells' `centres` to the points."""
        incidence = self.incidence(len(centres))
        dimension = self.element.shape.dimension
        return nodal_fit(incidence, self.points, centres, dimension, self.domain)[self.vertices]

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Make a frame for `cells` from values (points, components)."""
        return self.element.coefficients(values[self.nodes])


def simplex_sizes(locations: np.ndarray) -> np.ndarray:
    """Return the lengths, areas or volumes of simplices (n, corners, axes)."""
    sides = locations[:, 1:] - locations[:, :1]
    sides = np.pad(sides, ((0, 0), (0, 0), (0, 3 - sides.shape[2])))
    spanned = sides[:, 0] if sides.shape[1] == 1 else np.cross(sides[:, 0], sides[:, 1])
    if sides.shape[1] == 3:
        spanned = np.sum(spanned * sides[:, 2], axis=1, keepdims=True)
    return np.linalg.norm(spanned, axis=1) / factorial(sides.shape[1])


def first_coincident(locations: np.ndarray, tolerance: float) -> np.ndarray:
    """For each point, return the lowest index among the points within `tolerance` of it."""
    first, second = point_tree(locations).query_pairs(tolerance, output_type="ndarray").T
    links = csr_array((np.ones(len(first)), (first, second)), shape=(len(locations),) * 2)
    groups = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups]


def row_groups(rows: np.ndarray) -> np.ndarray:
    """Label rows of integers, so that rows with the same entries in any order share a label."""
    keys = np.sort(rows, axis=1)
    order = np.lexsort(keys.T)
    is_new = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    numbers = np.zeros(len(rows), int)
    numbers[order[1:]] = np.cumsum(is_new)
    return numbers


def is_unshared(rows: np.ndarray) -> np.ndarray:
    """Mark the rows that occur only once. Among the sides of all cells, these form the boundary."""
    numbers = row_groups(rows)
    return np.bincount(numbers)[numbers] == 1


def edges_of(loops: np.ndarray) -> np.ndarray:
    """Return the edges (polygons, corners, 2) of polygons (polygons, corners)."""
    return np.stack([loops, np.roll(loops, -1, axis=1)], axis=-1)
