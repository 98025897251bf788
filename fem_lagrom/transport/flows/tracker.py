"""The cells of a `MeshFlow`: they place particles and seeds, and move them through frames.

A `Tracker` needs only arrays. `finite_element/tracker.py` makes one from a Firedrake space.
"""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.precision import SHARE_OF_ERROR
from fem_lagrom.core.shapes import width
from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.meshes.cells import NUDGE, CellMesh
from fem_lagrom.particles.meshes.vorticity import VorticityDeviation
from fem_lagrom.particles.stencil import Stencil
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.readers.solvers.seed_lattice import SeedLattice, seed_lattice
from fem_lagrom.readers.user_coordinates import Coordinates
from fem_lagrom.transport.datasets import FileSeeds, Places
from fem_lagrom.transport.seeds import Placement, Seeds

_FEWEST_SAMPLED = 50  # The particles that are needed to measure the error of a step.


class Tracker:
    """Cells in which the velocity is a polynomial of this `degree`.

    `is_closed` marks the walls that no particle crosses. Any other wall is open while the frames
    flow through it. The `coordinates` name the axes, which are x, y and z by default.
    """

    is_threadsafe = True
    may_round = True
    """Whether frames may be rounded. Several ranks would each decide for their own particles."""

    def __init__(
        self,
        cells: CellMesh,
        degree: int,
        is_closed: np.ndarray | None = None,
        coordinates: Coordinates | None = None,
    ) -> None:
        self.cells = cells
        self.degree = degree
        self.axes = cells.axes
        self.domain = cells.domain
        self.coordinates = coordinates or Coordinates.cartesian(cells.axes)
        self._may_open = True if is_closed is None else ~is_closed
        monomials = len(cells.shape.exponents(degree))
        self.frame_bytes = 8 * sum(self.gathered(len(cells.sizes))) * monomials * width(self.axes)

    def gathered(self, value: Any) -> list[Any]:
        """Return the value from each rank that holds a different part of the cells."""
        return [value]

    def summed(self, own: np.ndarray) -> np.ndarray:
        """Return the sum of an array over those ranks."""
        return np.sum(self.gathered(own), axis=0)

    def release(self, points: np.ndarray) -> Particles:
        """Make particles at points (n, axes). Those outside the mesh are marked LEFT.

        The velocity may jump at a side. So a point there gets the cell that a small nudge leads
        into, which depends on neither the numbering nor the partition.
        """
        size = min(self.gathered(self.cells.sizes.min(initial=np.inf)))
        nudge = size * NUDGE[: self.axes]
        cells = np.full(len(points), -1, np.int32)
        # On a wall, the first nudges may lead out of the mesh. On a surface, they all may.
        is_surface = self.axes > self.cells.shape.dimension
        directions = [1] if is_surface else product((1, -1), repeat=self.axes)
        for signs in [*directions, 0]:
            is_lost = cells < 0
            if not any(self.gathered(is_lost.any())):
                break
            cells[is_lost] = self._find(self.domain.onto(points[is_lost] + nudge * signs))
        return Particles.at(points, cells)

    def _find(self, points: np.ndarray) -> np.ndarray:
        """Return each point's cell, or -1."""
        return self.cells.find(points)

    def seeds(self, placement: Placement) -> Seeds:
        """Place seeds on the velocity's nodes, or `resolution` times as densely along each edge."""
        if placement.mesh is not None or placement.region is not None:
            raise InputError(
                "The seeds of this flow cover its whole mesh. Leave out the region and the seed "
                "mesh, and set the seeds with `resolution`."
            )
        nodes, particles = self._seeds_on(placement.resolution)
        stencil = Stencil(nodes.points, nodes.links, self.cells.shape.dimension, self.domain)
        domain = Domain(radius=self.domain.radius)  # A periodic seam has nodes on each side.
        places = Places.of_mesh(nodes.points, nodes.simplices, self.coordinates.names, domain)
        return FileSeeds(particles, stencil, places, lambda: nodes.simplices)

    def _seeds_on(self, resolution: int | None) -> tuple[SeedLattice, Particles]:
        """Return the lattice of the seeds, and a particle on each."""
        nodes = seed_lattice(self.cells, self.degree * (resolution or 1))
        return nodes, Particles.at(nodes.points, nodes.cells)

    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        """Return the frame's values at the particles: (n, axes)."""
        return self.cells.evaluate(frame, self.degree, particles)

    def advect(self, frames: np.ndarray, step: float, particles: Particles) -> None:
        """Move the particles by RK4 through frames that lie half a step apart."""
        is_open = self.cells.open_walls(frames, self.degree) & self._may_open
        self.cells.advect(frames, self.degree, step, particles, is_open)

    def displace(self, frames: np.ndarray, particles: Particles, offsets: np.ndarray) -> None:
        """Move the particles by offsets. Walls reflect them, unless the frames flow through."""
        is_open = self.cells.clearly_open_walls(frames, self.degree) & self._may_open
        self.cells.displace(particles, offsets, is_open)

    @cached_property
    def vorticity_deviation(self) -> VorticityDeviation:
        return VorticityDeviation(self.cells, self.degree, self.summed)

    def is_close_enough(
        self, exact: np.ndarray, rounded: np.ndarray, particles: Particles, step: float
    ) -> bool:
        """Tell whether a frame in single precision adds little to the error of an RK4 step."""
        if len(particles) < _FEWEST_SAMPLED or not np.isfinite(rounded).all():
            return False
        errors = self.cells.errors_of_a_step(exact, rounded, self.degree, step, particles)
        stepping, rounding = errors
        return rounding < SHARE_OF_ERROR * stepping
