"""The particle engine, applied to the velocity fields of one discontinuous Lagrange space.

It turns Firedrake's values into frames, which `FiniteElementFlow` passes to `particles.CellMesh`.
"""

from itertools import product

import numpy as np

from fem_lagrom.fem.arrays import Space, anywhere, cell_nodes, degree_of
from fem_lagrom.fem.meshes.geometry import cell_geometry, domain_of, lattice_of
from fem_lagrom.particles.meshes.cells import NUDGE, CellMesh
from fem_lagrom.particles.swarm import Particles


class Tracker:
    """Works on *frames*: each cell's velocity as a polynomial, linear in the field's values.

    Every rank holds all the cells and whole frames, and moves its own seeds. So particles cross
    partitions without messages, and the load stays even wherever they go. Large meshes get a
    `DistributedTracker` instead.
    """

    threadsafe = True

    def __init__(self, space: Space) -> None:
        self.space = space
        self.mesh = space.mesh()
        self.degree = degree_of(space)
        self.axes = self.mesh.geometric_dimension
        self.domain = domain_of(self.mesh)
        self.seeds: dict[object, object] = {}
        """The seeds that have been made for this tracker, which later fields use again."""
        self._lattice = lattice_of(space)
        self._nodes = cell_nodes(space)
        self.cells = self._cell_mesh()

    def _cell_mesh(self) -> CellMesh:
        geometry, *arrays = cell_geometry(self.mesh)
        self._first_cell = self.mesh.comm.exscan(len(arrays[0])) or 0
        points, keys = (np.concatenate(self.mesh.comm.allgather(array)) for array in arrays)
        return CellMesh(geometry, points, keys, self.domain)

    def _own_frames(self, values: np.ndarray) -> np.ndarray:
        nodal = values.reshape(len(values), -1, self.axes).take(self._nodes, axis=1)
        return self._lattice.coefficients(nodal)

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Make frames from the values (count, entries) that this rank owns."""
        frames = self._own_frames(values)
        comm = self.mesh.comm
        return frames if comm.size == 1 else np.concatenate(comm.allgather(frames), axis=1)

    def unpack(self, frame: np.ndarray) -> np.ndarray:
        """Return the owned values of one frame."""
        own = frame[self._first_cell : self._first_cell + len(self._nodes), :, : self.axes]
        values = np.empty((self._nodes.size, self.axes))
        values[self._nodes] = self._lattice.shape.monomials(self.degree, self._lattice.nodes) @ own
        return values.ravel()

    def release(self, points: np.ndarray) -> Particles:
        """Make particles at points (n, axes). Those outside the mesh are marked LEFT.

        The velocity may jump at a side. So a point there gets the cell that a small nudge leads
        into, which depends on neither the numbering nor the partition.
        """
        size = min(self.mesh.comm.allgather(self.cells.sizes.min(initial=np.inf)))
        nudge = size * NUDGE[: self.axes]
        cells = np.full(len(points), -1, np.int32)
        # On a wall, the first nudges may lead out of the mesh. On a surface, they all may.
        is_surface = self.axes > self.cells.shape.dimension
        directions = [1] if is_surface else product((1, -1), repeat=self.axes)
        for signs in [*directions, 0]:
            is_lost = cells < 0
            if not anywhere(self.mesh.comm, is_lost.any()):
                break
            cells[is_lost] = self._find(self.domain.onto(points[is_lost] + nudge * signs))
        return Particles.at(points, cells)

    def _find(self, points: np.ndarray) -> np.ndarray:
        """Return each point's cell, or -1."""
        return self.cells.find(points)

    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        """Return the frame's values at the particles: (n, axes)."""
        return self.cells.evaluate(frame, self.degree, particles)

    def advect(self, frames: np.ndarray, step: float, particles: Particles) -> None:
        """Move the particles by RK4 through frames that lie half a step apart."""
        self.cells.advect(frames, self.degree, step, particles)

    def displace(self, frames: np.ndarray, particles: Particles, offsets: np.ndarray) -> None:
        """Move the particles by offsets. Walls reflect them, unless the frames flow through."""
        self.cells.displace(particles, offsets, self.cells.clearly_open_walls(frames, self.degree))
