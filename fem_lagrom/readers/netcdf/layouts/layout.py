"""The interface that every family of grids implements.

`recognise.py` chooses a layout for a file. `lagrangian.GridFlow` then uses it to turn the file's
arrays into frames, to move particles through those, and to place the seeds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.particles.domain import Domain, compass_at
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.readers.netcdf.component import Component
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair

BYTES_PER_SEED = 700


class Seeding(NamedTuple):
    """The seeds in water, and where their values go in the result."""

    particles: Particles
    links: csr_array
    numbers: np.ndarray  # For each point along `dims`, the number of its seed, or -1 on land.
    dims: tuple[str, ...]
    place: CoordinatePair  # The coordinates that maps are drawn on.
    variables: dict[str, Any]  # The result's other coordinates.
    # It returns triangles (n, 3) of seeds that cover the water.
    triangles: Callable[[], np.ndarray]


def numbers_of_used(is_used: np.ndarray) -> np.ndarray:
    """Number the used points from 0, and give -1 to the others."""
    return np.where(is_used, np.cumsum(is_used).reshape(is_used.shape) - 1, -1)


def compass_directions(points: np.ndarray, domain: Domain) -> np.ndarray:
    """Return unit vectors (n, 2, axes) east and north on a sphere, or along x and y on a plane."""
    return compass_at(points) if domain.radius else np.tile(np.eye(2), (len(points), 1, 1))


def dual_basis(vectors: np.ndarray) -> np.ndarray:
    """Return the dual vectors (2, n, axes) of pairs of vectors (n, 2, axes).

    The product of a vector with them gives its components along the pair. They are zero where a
    pair is degenerate, as at the pole of a grid.
    """
    first, second = np.ascontiguousarray(vectors.transpose(1, 2, 0))
    pairs = (first, first), (first, second), (second, second)
    a, b, d = (np.einsum("an,an->n", *pair) for pair in pairs)
    determinant = np.where(a * d > b * b, a * d - b * b, np.inf)
    duals = np.array([d * first - b * second, a * second - b * first]) / determinant
    return duals.transpose(0, 2, 1)


class GridLayout(ABC):
    """The geometry of a grid or a mesh. To read another family of grids, subclass it.

    The *arrays* of a frame are its two components as the file holds them, along `dims`. The *nodes*
    are where both components are known. The *positions* of particles are in whichever coordinates
    suit the layout, such as degrees or indices, and *rates* are their derivatives in time.
    """

    dims: Sequence[Sequence[str]]
    coordinates: CoordinatePair
    domain: Domain
    points: np.ndarray
    """The Cartesian points (nodes, axes) of the nodes, in metres."""
    directions: np.ndarray
    """The velocity (nodes, 2, axes) that a unit of each component stands for."""
    is_staggered = False
    zeros_are_land: bool | None = None
    """Whether a patch where the velocity is always zero is land. By default it is, on a globe."""

    @property
    def has_zeros_on_land(self) -> bool:
        return bool(self.domain.radius) if self.zeros_are_land is None else self.zeros_are_land

    def read(self, components: Sequence[Component], k: int) -> list[np.ndarray]:
        """Read the two arrays of frame k."""
        return [each.array_at(k, dims) for each, dims in zip(components, self.dims, strict=True)]

    def cartesian_velocity(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return the velocity (nodes, axes) that a frame's arrays stand for."""
        return np.einsum("nc,nca->na", self.to_nodes(arrays), self.directions)

    @abstractmethod
    def to_nodes(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Interpolate arrays to the nodes (nodes, 2), and replace their missing values."""

    @abstractmethod
    def land(
        self, is_missing: Sequence[np.ndarray], always_zero: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Mark the nodes that are land, given where each array is always missing or always zero."""

    @abstractmethod
    def nodes_affected_by(self, is_marked: Sequence[np.ndarray]) -> np.ndarray:
        """Mark the nodes whose values depend on the marked entries of the arrays."""

    @abstractmethod
    def rates(self, components: np.ndarray) -> np.ndarray:
        """Convert components (nodes, 2) to the rates at which positions change."""

    @abstractmethod
    def crossings(self, rates: np.ndarray) -> np.ndarray:
        """Return the number of cells that are crossed in a unit of time, at each node."""

    @abstractmethod
    def pack(self, values: np.ndarray) -> np.ndarray:
        """Make a frame from values (nodes, components). The frame is linear in the values."""

    @abstractmethod
    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        """Return the frame's values at the particles: (n, components)."""

    @abstractmethod
    def hazards(self, bits: np.ndarray) -> Any:
        """Make the table of land and gaps that `advect` needs, from each node's status bits."""

    @abstractmethod
    def advect(self, frames: np.ndarray, step: float, particles: Particles, hazards: Any) -> None:
        """Move the particles by RK4 through frames of rates that lie half a step apart."""

    @abstractmethod
    def embed(self, positions: np.ndarray) -> np.ndarray:
        """Return the Cartesian points (n, axes), in metres, of the particles' positions."""

    @abstractmethod
    def locate(self, points: np.ndarray) -> Particles:
        """Make particles at Cartesian points (n, axes). Those off the grid are marked LEFT."""

    def weight_of(self, is_marked: np.ndarray, particles: Particles) -> np.ndarray:
        """Return the weight that the marked nodes have in the value at each particle."""
        return np.abs(self.evaluate(self.pack(1.0 * is_marked[:, None]), particles)[:, 0])

    def components(self, velocity: np.ndarray) -> np.ndarray:
        """Return the components (nodes, 2) that stand for a Cartesian velocity (nodes, axes)."""
        return np.einsum("cna,na->nc", self._dual_directions, velocity)

    @cached_property
    def _dual_directions(self) -> np.ndarray:
        return dual_basis(self.directions)

    @cached_property
    def spacing(self) -> float:
        """The usual width of a cell, in metres."""
        areas = self.areas()
        return float(np.sqrt(np.median(areas[areas > 0]))) * (1 + self.is_staggered)

    @abstractmethod
    def links(self, is_used: np.ndarray) -> csr_array:
        """Return the links between neighbouring nodes, among those that are used."""

    @abstractmethod
    def areas(self) -> np.ndarray:
        """Return the area that each node stands for."""

    @abstractmethod
    def seeding(self, is_land: np.ndarray, refine: int, region: Sequence[float] | None) -> Seeding:
        """Place `refine` seeds along each cell's edge, everywhere or in a region.

        The region is given as west, east, south, north.
        """
