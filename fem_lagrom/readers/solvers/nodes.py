"""Keeps the nodes of a mesh while `tessellation` converts it, and finds those that coincide.

Each added node is a linear combination of the file's points. So one sparse matrix carries the
values of every frame to the converted mesh.
"""

import numpy as np
import scipy
from scipy.sparse import csr_array, eye_array, vstack

from fem_lagrom.particles.domain import point_tree


class Nodes:
    """The file's points, followed by the nodes that the conversion adds.

    Attributes:
        locations: The coordinates, with the shape (nodes, 3).
        weights: The sparse matrix from values at the file's points to values at the nodes.
        tolerance: Nodes that are closer than this coincide.
    """

    def __init__(self, points: np.ndarray, tolerance: float) -> None:
        self.locations = np.nan_to_num(points)
        self.tolerance = tolerance
        self.weights = eye_array(len(points), format="csr")
        self._vertices = np.empty(0, int)

    def add(self, combinations: csr_array, locations: np.ndarray | None = None) -> np.ndarray:
        """Add a node for each linear combination of the present nodes, and return their indices."""
        numbers = len(self.locations) + np.arange(combinations.shape[0])
        locations = combinations @ self.locations if locations is None else locations
        self.weights = vstack([self.weights, combinations @ self.weights], format="csr")
        self.locations = np.concatenate([self.locations, locations])
        return numbers

    def combinations(self, rows: np.ndarray, weights: np.ndarray) -> csr_array:
        """Apply the `weights` (m, k) to each row of nodes (n, k), giving a matrix with n m rows."""
        sums, columns = np.nonzero(np.abs(weights) > 1e-13)
        numbers = (len(weights) * np.arange(len(rows))[:, None] + sums).ravel()
        entries = np.tile(weights[sums, columns], len(rows)), (numbers, rows[:, columns].ravel())
        return csr_array(entries, shape=(len(rows) * len(weights), len(self.locations)))

    @property
    def vertices(self) -> np.ndarray:
        """For each node, return the index of the first node that coincides with it."""
        if len(self._vertices) != len(self.locations):
            self._vertices = first_coincident(self.locations, self.tolerance)
        return self._vertices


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
