"""The compiled tracker, for straight triangles and intervals.

Every rank holds the whole mesh's geometry and whole frames, and moves its own seeds. So particles
cross partitions without messages, and the load stays even wherever they go. An interval is
treated as a triangle in which eta is always zero.
"""

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from fem_lagrom.core.threads import free_threads, thread_map
from fem_lagrom.fem.arrays import Space, cell_values, global_numbers, reference_nodes
from fem_lagrom.transport import kernels
from fem_lagrom.transport.tracker import Particles, Tracker

_OPEN_FLOW = 1e-3  # A wall is open if its normal velocity exceeds this share of the top speed.
_NUDGE = 1e-5 * np.array([[0.8191], [0.5736]])  # Picks one cell for a seed on an edge.


def _neighbours(vertex_numbers: np.ndarray) -> np.ndarray:
    """The cell across from each vertex (cells, corners), or -1 at the boundary."""
    corners = vertex_numbers.shape[1]
    others = [np.delete(np.arange(corners), k) for k in range(corners)]
    facets = np.sort(vertex_numbers[:, others], axis=-1).reshape(-1, corners - 1)
    order = np.lexsort(facets.T)
    shared = (facets[order[1:]] == facets[order[:-1]]).all(axis=1)
    left, right = order[:-1][shared], order[1:][shared]
    across = np.full(len(facets), -1, np.int32)
    across[left], across[right] = right // corners, left // corners
    return across.reshape(-1, corners)


class WalkingTracker(Tracker):
    threadsafe = True

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        comm, d = self.mesh.comm, self.dimension
        own = cell_values(self.mesh.coordinates)
        numbers = cell_values(global_numbers(fd.FunctionSpace(self.mesh, "Lagrange", 1)))[..., 0]
        first = comm.exscan(len(own)) or 0
        self._own_cells = slice(first, first + len(own))
        self._build_cells(*(np.concatenate(comm.allgather(a)) for a in (own, numbers)))

        degree = space.ufl_element().degree()
        self._order = (0,) * (degree + 1)
        xi, eta = np.pad(reference_nodes(space), ((0, 0), (0, 2 - d))).T
        vandermonde = np.array([xi**i * eta**j for i, j in kernels.exponents(degree)])
        # (component, monomial) by (node, component).
        self._to_nodes = np.einsum("ab,mn->amnb", np.eye(2, d), vandermonde).reshape(
            -1, len(xi) * d
        )
        self._to_monomials = np.linalg.pinv(self._to_nodes)
        self._entries = (space.cell_node_map().values[..., None] * d + np.arange(d)).ravel()

    def _build_cells(self, vertices: np.ndarray, numbers: np.ndarray) -> None:
        d, count = self.dimension, len(vertices)
        edges, inverses = np.zeros((2, count, 2, 2))
        edges[:, :d, :d] = vertices[:, 1:] - vertices[:, :1]
        inverses[:, :d, :d] = np.linalg.inv(edges[:, :d, :d]).transpose(0, 2, 1)
        origins = np.pad(vertices[:, 0], ((0, 0), (0, 2 - d)))
        neighbours = _neighbours(numbers)
        self._wall_cells, sides = np.nonzero(neighbours < 0)
        neighbours[self._wall_cells, sides] = -1 - np.arange(len(sides))
        self._cells = kernels.Cells(
            np.column_stack([origins, inverses.reshape(count, 4)]),
            edges,
            np.pad(neighbours, ((0, 0), (0, 2 - d)), constant_values=-1),
        )
        self._tree = KDTree(vertices.mean(axis=1))
        corners = np.eye(3, 2, k=-1)[: d + 1]
        self._wall_midpoints = ((corners.sum(axis=0) - corners[sides]) / d).T.copy()
        slopes = np.array([[-1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])[sides]
        normals = np.einsum("wk,wka->aw", slopes, inverses[self._wall_cells])
        self._wall_normals = normals / np.linalg.norm(normals, axis=0)

    def pack(self, values: np.ndarray) -> np.ndarray:
        nodal = values.take(self._entries, axis=1).reshape(-1, len(self._to_monomials))
        frames = (nodal @ self._to_monomials).reshape(len(values), -1, 2, len(self._to_nodes) // 2)
        comm = self.mesh.comm
        return frames if comm.size == 1 else np.concatenate(comm.allgather(frames), axis=1)

    def unpack(self, frame: np.ndarray) -> np.ndarray:
        values = np.empty(len(self._entries))
        own = frame[self._own_cells].reshape(-1, len(self._to_nodes))
        values[self._entries] = (own @ self._to_nodes).ravel()
        return values

    def release(self, points: np.ndarray) -> Particles | None:
        positions = np.pad(points.T, ((0, 2 - self.dimension), (0, 0))).copy()
        size = np.abs(self._cells.edges).max(axis=(1, 2))
        nudged = positions + _NUDGE * size.min()
        cells = self._tree.query(nudged[: self.dimension].T)[1].astype(np.int32)
        kernels.locate(self._cells, nudged, cells)
        found = positions.copy()
        kernels.locate(self._cells, found, cells)
        # The nearest centre can lie across an island or a headland: search all cells for those.
        maps = self._cells.to_reference
        for p in np.flatnonzero(np.abs(found - positions).max(axis=0) > 1e-7 * size[cells]):
            ref = np.einsum(
                "cka,ca->kc", maps[:, 2:].reshape(-1, 2, 2), positions[:, p] - maps[:, :2]
            )
            depth = np.minimum(ref.min(axis=0), 1 - ref.sum(axis=0))
            if depth.max() < -1e-6:
                return None
            cells[p] = depth.argmax()
        return Particles(positions, cells, np.zeros(len(points), bool))

    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        ref = kernels.locate(self._cells, particles.positions, particles.cells)
        return kernels.evaluate(frame, self._order, particles.cells, ref)[: self.dimension]

    def _open_walls(self, frames: np.ndarray) -> np.ndarray:
        sampled = frames[:: max(1, len(frames) // 6)]
        cells, midpoints = self._wall_cells.astype(np.int32), self._wall_midpoints
        at_walls = np.array([kernels.evaluate(f, self._order, cells, midpoints) for f in sampled])
        through = np.abs(np.sum(at_walls * self._wall_normals, axis=1)).max(axis=0)
        # The constant monomial is the velocity at vertex 0.
        return through > _OPEN_FLOW * max(np.abs(sampled[..., -1]).max(), np.abs(at_walls).max())

    def advect(self, frames: np.ndarray, step: float, particles: Particles) -> None:
        is_open = self._open_walls(frames)

        def move(share: slice) -> None:
            positions = particles.positions[:, share].copy()
            cells, escaped = particles.cells[share], particles.escaped[share]
            kernels.advect(
                self._cells, frames, self._order, step, is_open, positions, cells, escaped
            )
            particles.positions[:, share] = positions

        count = len(particles.cells)
        size = max(kernels.BLOCK, -(-count // free_threads()))
        list(thread_map(move, [slice(first, first + size) for first in range(0, count, size)]))
