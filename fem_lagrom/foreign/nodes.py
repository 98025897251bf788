"""The nodes of a mesh while it is being converted, and which of them lie in one place."""

import numpy as np
import scipy
from scipy.sparse import csr_array, eye_array, vstack

from fem_lagrom.particles.domain import point_tree


class Nodes:
    """The file's points, followed by those that the conversion adds.

    Attributes:
        places: (nodes, 3).
        weights: The sparse matrix from values at the file's points to values at the nodes.
        tolerance: Nodes that are closer than this are in the same place.
    """

    def __init__(self, points: np.ndarray, tolerance: float) -> None:
        self.places, self.tolerance = np.nan_to_num(points), tolerance
        self.weights = eye_array(len(points), format="csr")
        self._vertices = np.empty(0, int)

    def add(self, mixtures: csr_array, places: np.ndarray | None = None) -> np.ndarray:
        """Add a node for each row of weights on the present nodes, and return their numbers."""
        numbers = len(self.places) + np.arange(mixtures.shape[0])
        places = mixtures @ self.places if places is None else places
        self.weights = vstack([self.weights, mixtures @ self.weights], format="csr")
        self.places = np.concatenate([self.places, places])
        return numbers

    def mixtures(self, rows: np.ndarray, weights: np.ndarray) -> csr_array:
        """For each row of nodes (rows, k), the sums with these `weights` (sums, k)."""
        sums, columns = np.nonzero(np.abs(weights) > 1e-13)
        numbers = (len(weights) * np.arange(len(rows))[:, None] + sums).ravel()
        entries = np.tile(weights[sums, columns], len(rows)), (numbers, rows[:, columns].ravel())
        return csr_array(entries, shape=(len(rows) * len(weights), len(self.places)))

    @property
    def vertices(self) -> np.ndarray:
        """For each node, the first node that is in the same place."""
        if len(self._vertices) != len(self.places):
            self._vertices = first_in_place(self.places, self.tolerance)
        return self._vertices


def first_in_place(places: np.ndarray, tolerance: float) -> np.ndarray:
    """For each point, the lowest number among the points within `tolerance` of it."""
    first, second = point_tree(places).query_pairs(tolerance, output_type="ndarray").T
    links = csr_array((np.ones(len(first)), (first, second)), shape=(len(places),) * 2)
    groups = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups]


def equal_rows(rows: np.ndarray) -> np.ndarray:
    """A number for each row of integers, which rows with the same entries in any order share."""
    keys = np.sort(rows, axis=1)
    order = np.lexsort(keys.T)
    is_new = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    numbers = np.zeros(len(rows), int)
    numbers[order[1:]] = np.cumsum(is_new)
    return numbers


def is_lone(rows: np.ndarray) -> np.ndarray:
    """Which rows have no equal. Among the sides of all cells, those make the boundary."""
    numbers = equal_rows(rows)
    return np.bincount(numbers)[numbers] == 1


def edges_of(loops: np.ndarray) -> np.ndarray:
    """The edges (polygons, corners, 2) of polygons (polygons, corners)."""
    return np.stack([loops, np.roll(loops, -1, axis=1)], axis=-1)
