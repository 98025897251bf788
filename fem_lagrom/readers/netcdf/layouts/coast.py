"""Distinguishes the coast of an unstructured mesh from its open boundary, for `unstructured`.

A particle that meets the coast has beached, and one that meets the open boundary has left. Files
rarely mark the open boundary, so it is found from the velocity. That needs a threshold, because the
interpolated velocity also crosses the coast a little.
"""

import numpy as np
import scipy
from scipy.sparse import csr_array

from fem_lagrom.particles.grids.grid import triangle_links
from fem_lagrom.readers.meshes import LagrangeMesh, simplex_sizes

_SMOOTHING_PASSES = 8
_THROUGH_SHARE = 0.25


class MeshBoundary:
    """The walls of a mesh of triangles."""

    def __init__(self, mesh: LagrangeMesh) -> None:
        self._cells = mesh.cells
        self._ends = ends = mesh.walls
        walls = np.repeat(np.arange(len(ends)), 2)
        self._lengths = simplex_sizes(mesh.points[ends])
        shape = len(ends), len(mesh.points)
        incidence = csr_array((np.ones(len(walls)), (walls, ends.ravel())), shape)
        self._neighbours = incidence @ incidence.T
        self._is_outer = self._outer_walls(mesh.nodes, mesh.points)

    def _outer_walls(self, triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Find the walls of the widest loop of each body of water. Other loops are islands."""
        is_outer = np.zeros(len(self._ends), bool)
        radius = self._cells.domain.radius
        if radius and simplex_sizes(points[triangles]).sum() > 2 * np.pi * radius**2:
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

    def walls_between(self, nodes: np.ndarray) -> np.ndarray:
        """Mark the walls whose two ends are among these nodes."""
        return np.isin(self._ends, nodes).all(axis=1)

    def open_nodes(self, frame: np.ndarray) -> np.ndarray:
        """Find the nodes of the outer loop at which this frame's flow clearly crosses it.

        The normal velocity is first averaged over several walls. Along a coast it is only an error
        of either sign, so it cancels.
        """
        velocities, normals = self._cells.at_walls(frame[None], 1)
        through = np.sum(velocities[0] * normals, axis=1)
        speeds = np.linalg.norm(velocities[0], axis=1)
        sums = self._lengths[:, None] * np.column_stack([through, speeds, np.ones(len(speeds))])
        for _ in range(_SMOOTHING_PASSES):
            sums = self._neighbours @ sums
        through, speeds = sums[:, :2].T / sums[:, 2]
        # In the still water of a creek, the direction of the flow means little.
        usual = np.average(np.linalg.norm(frame[:, 0], axis=1), weights=self._cells.sizes**2)
        is_open = np.abs(through) > _THROUGH_SHARE * np.maximum(speeds, usual)
        return self._ends[self._is_outer & is_open].ravel()
