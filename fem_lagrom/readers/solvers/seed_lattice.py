"""Places seeds evenly throughout the cells of a mesh, and links each to its neighbours."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.core.checks import require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.particles.meshes.cells import CellMesh
from fem_lagrom.readers.meshes import first_coincident
from fem_lagrom.readers.solvers.mesh_data import lattice
from fem_lagrom.readers.solvers.periodic import first_images
from fem_lagrom.readers.solvers.tessellation import simplices_of

_BYTES_PER_SEED = 700


class SeedLattice(NamedTuple):
    """Points throughout a mesh at which particles start."""

    points: np.ndarray  # (n, axes)
    cells: np.ndarray  # (n,): a cell that contains each point.
    links: csr_array  # They join neighbouring seeds, for a `Stencil`.
    simplices: np.ndarray  # (m, dimension + 1): they fill the mesh, for pictures.


def seed_lattice(cells: CellMesh, divisions: int) -> SeedLattice:
    """Place seeds that divide each edge of each cell into this many parts."""
    count = len(cells.sizes) * (divisions + 1.0) ** cells.axes
    require_within_limit("seeds", count / 2**cells.axes, "Lower `resolution`.")
    require_memory(_BYTES_PER_SEED * count / 4, "The seeds", "Lower `resolution`.")
    fine = lattice(cells.shape, divisions)
    locations = cells.points_at(fine.nodes).reshape(-1, cells.axes)
    round_off = 1e-9 * cells.sizes.min() + 1e-13 * np.abs(locations).max()
    firsts, numbers = np.unique(first_coincident(locations, round_off), return_inverse=True)
    points = locations[firsts]
    numbers = numbers.reshape(len(cells.sizes), -1)
    first, second = (numbers[:, each].ravel() for each in fine.neighbours())
    links = csr_array((np.ones(len(first)), (first, second)), shape=(len(points),) * 2)
    if cells.domain.is_periodic:  # A seed on a side also has the neighbours of its images.
        shortest = np.linalg.norm(points[first] - points[second], axis=1)[first != second].min()
        images = first_images(points, np.array(cells.domain.periods[: cells.axes]), shortest / 100)
        links = csr_array((links.data, [images[each] for each in links.nonzero()]), links.shape)
        links = links[images]
    parts = fine.sub_cells()
    simplices = simplices_of(cells.shape, numbers[:, parts].reshape(-1, parts.shape[1]))
    return SeedLattice(points, (firsts // len(fine.nodes)).astype(np.int32), links, simplices)
