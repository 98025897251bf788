"""Telling the coast of an unstructured mesh from its open boundary.

Files rarely mark the open boundary, and the interpolated velocity crosses the coast a little too.
A particle that meets the coast has beached, and one that meets the open boundary has left.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fem_lagrom.particles.cells import CellMesh

_CORNERS_OF_SIDE = np.array([[0, 2], [0, 1], [-1, -1], [1, 2]])  # See `shapes.SIDES`.
_SMOOTHING_PASSES = 8
_THROUGH_SHARE = 0.25


class Boundary:
    """The walls of a mesh of `triangles` (n, 3) between `points`, in the order of its `cells`."""

    def __init__(self, cells: CellMesh, triangles: np.ndarray, points: np.ndarray) -> None:
        self._cells = cells
        ends = triangles[cells.wall_cells[:, None], _CORNERS_OF_SIDE[cells.wall_sides]]
        self._ends, walls = ends, np.repeat(np.arange(len(ends)), 2)
        self._lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        incidence = csr_array((np.ones(len(walls)), (walls, ends.ravel())))
        self._neighbours = incidence @ incidence.T
        # The loop with the widest extent surrounds the mesh. All other loops surround islands.
        count, loops = connected_components(self._neighbours)
        extents = [np.ptp(points[ends[loops == k, 0]], axis=0).max() for k in range(count)]
        self._is_outer = loops == np.argmax(extents)

    def open_nodes(self, frame: np.ndarray) -> np.ndarray:
        """The nodes of the outer loop where the flow of this frame clearly passes through it.

        The errors along a coast point in and out, so they cancel over a stretch of several walls.
        """
        velocities, normals = self._cells.at_walls(frame[None], 1)
        through = self._lengths * np.sum(velocities[0] * normals, axis=1)
        speeds = self._lengths * np.linalg.norm(velocities[0], axis=1)
        for _ in range(_SMOOTHING_PASSES):
            through, speeds = self._neighbours @ through, self._neighbours @ speeds
        return self._ends[self._is_outer & (np.abs(through) > _THROUGH_SHARE * speeds)].ravel()
