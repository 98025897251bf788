"""Telling the coast of an unstructured mesh from its open boundary.

Files rarely mark the open boundary, and the interpolated velocity crosses the coast a little too.
A particle that meets the coast has beached, and one that meets the open boundary has left.
"""

import numpy as np
import scipy
from scipy.sparse import csr_array

from fem_lagrom.particles.cells import CellMesh
from fem_lagrom.particles.grid import triangle_links

_CORNERS_OF_SIDE = np.array([[0, 2], [0, 1], [-1, -1], [1, 2]])  # See `shapes.SIDES`.
_SMOOTHING_PASSES = 8
_THROUGH_SHARE = 0.25


class MeshBoundary:
    """The walls of a mesh of `triangles` (n, 3) between `points`, in the order of its `cells`."""

    def __init__(self, cells: CellMesh, triangles: np.ndarray, points: np.ndarray) -> None:
        self._cells = cells
        ends = triangles[cells.wall_cells[:, None], _CORNERS_OF_SIDE[cells.wall_sides]]
        self._ends, walls = ends, np.repeat(np.arange(len(ends)), 2)
        self._lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        incidence = csr_array((np.ones(len(walls)), (walls, ends.ravel())))
        self._neighbours = incidence @ incidence.T
        self._is_outer = self._outer_walls(triangles, points)

    def _outer_walls(self, triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The widest loop of each body of water surrounds it. Other loops surround islands."""
        is_outer = np.zeros(len(self._ends), bool)
        if radius := self._cells.domain.radius:
            normals = np.cross(*np.diff(points[triangles], axis=1).swapaxes(0, 1))
            if np.linalg.norm(normals, axis=1).sum() / 2 > 2 * np.pi * radius**2:
                return is_outer  # A mesh of more than half the globe has only coasts.
        loops = scipy.sparse.csgraph.connected_components(self._neighbours)[1]
        links = triangle_links(triangles, len(points))
        bodies = scipy.sparse.csgraph.connected_components(links)[1][self._ends[:, 0]]
        widths = np.zeros(len(loops))
        for loop in np.unique(loops):
            widths[loops == loop] = np.ptp(points[self._ends[loops == loop, 0]], axis=0).max()
        for body in np.unique(bodies):
            is_outer |= (bodies == body) & (widths == widths[bodies == body].max())
        return is_outer

    def open_nodes(self, frame: np.ndarray) -> np.ndarray:
        """The nodes of the outer loop where the flow of this frame clearly passes through it.

        The errors along a coast point in and out, so they cancel over a stretch of several walls.
        """
        velocities, normals = self._cells.at_walls(frame[None], 1)
        through, speeds = (
            np.sum(velocities[0] * normals, axis=1),
            np.linalg.norm(velocities[0], axis=1),
        )
        sums = self._lengths[:, None] * np.column_stack([through, speeds, np.ones(len(speeds))])
        for _ in range(_SMOOTHING_PASSES):
            sums = self._neighbours @ sums
        through, speeds = sums[:, :2].T / sums[:, 2]
        # In the still water of a creek, the direction of the flow means little.
        usual = np.average(np.linalg.norm(frame[:, 0], axis=1), weights=self._cells.sizes**2)
        is_open = np.abs(through) > _THROUGH_SHARE * np.maximum(speeds, usual)
        return self._ends[self._is_outer & is_open].ravel()
