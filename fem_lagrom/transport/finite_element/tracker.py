"""The `Tracker` of a Firedrake space: it turns the space's values into frames."""

import math

import numpy as np

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.fem.arrays import Mesh, Space, cell_nodes, degree_of, summed
from fem_lagrom.fem.meshes.geometry import cell_geometry, domain_of, lattice_of, shape_of
from fem_lagrom.particles.meshes.cells import CellMesh
from fem_lagrom.transport.finite_element.seeds import MeshSeeds
from fem_lagrom.transport.flows.tracker import Tracker
from fem_lagrom.transport.seeds import Placement

_HIGHEST_RESOLUTION = 12
_BYTES_PER_SEED = 300


class SpaceTracker(Tracker):
    """The cells of a discontinuous Lagrange space of velocities.

    Every rank holds all the cells and whole frames, and moves its own seeds. So particles cross
    partitions without messages, and the load stays even wherever they go. Large meshes get a
    `DistributedTracker` instead.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.mesh = space.mesh()
        self.may_round = space.comm.size == 1
        self._lattice = lattice_of(space)
        self._nodes = cell_nodes(space)
        self._seeds: dict[tuple[Mesh, int], MeshSeeds] = {}
        super().__init__(self._cell_mesh(), degree_of(space))

    def _cell_mesh(self) -> CellMesh:
        geometry, *arrays = cell_geometry(self.mesh)
        points, keys = (np.concatenate(self.mesh.comm.allgather(array)) for array in arrays)
        return CellMesh(geometry, points, keys, domain_of(self.mesh))

    def _own_frames(self, values: np.ndarray) -> np.ndarray:
        nodal = values.reshape(len(values), -1, self.axes).take(self._nodes, axis=1)
        return self._lattice.coefficients(nodal)

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Make frames from the values (count, entries) that this rank owns."""
        frames = self._own_frames(values)
        comm = self.mesh.comm
        return frames if comm.size == 1 else np.concatenate(comm.allgather(frames), axis=1)

    def seeds(self, placement: Placement) -> MeshSeeds:
        """Return the seeds. They are kept, so that the fields of all flows share one space."""
        if placement.region is not None:
            raise InputError("A region is for gridded files. On a mesh, pass a seed mesh instead.")
        if (placement.resolution or 0) > _HIGHEST_RESOLUTION:
            raise InputError(
                f"resolution must be at most {_HIGHEST_RESOLUTION}. For more seeds, pass a finer "
                "seed mesh."
            )
        key = (placement.mesh or self.mesh, placement.resolution or self.degree + 1)
        if key not in self._seeds:
            _require_room_for_seeds(*key)
            self._seeds[key] = MeshSeeds(self, *key)
        return self._seeds[key]


def _require_room_for_seeds(mesh: Mesh, resolution: int) -> None:
    shape = shape_of(mesh)
    cells = summed(mesh.comm, mesh.num_cells())
    seeds = cells * resolution**shape.dimension / math.factorial(shape.simplex)
    fix = "Lower `resolution`, or pass a coarser seed mesh."
    require_within_limit("seeds", seeds, fix)
    require_memory(_BYTES_PER_SEED * seeds / mesh.comm.size, "The seeds", fix)
