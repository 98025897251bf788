"""What every family of grids offers: nodes with velocities, a way to move, and seeds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.gridded.coordinates import Pair
from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.swarm import Particles

BYTES_A_SEED = 700


class Seeding(NamedTuple):
    """Seeds in water, and where their values go in the result."""

    particles: Particles
    links: csr_array
    numbers: np.ndarray  # Along `dims`: each point's seed, or -1 on land.
    dims: tuple[str, ...]
    place: Pair  # The coordinates that maps are drawn on.
    variables: dict[str, Any]  # Other coordinates.
    triangles: Callable[[], np.ndarray]  # It gives (n, 3) seeds, which together cover the water.


def numbered(is_used: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... where a point is used, and -1 elsewhere."""
    return np.where(is_used, np.cumsum(is_used).reshape(is_used.shape) - 1, -1)


def dual_basis(vectors: np.ndarray) -> np.ndarray:
    """For pairs of vectors (n, 2, axes), those (2, n, axes) that give components along them.

    They are zero where a pair is degenerate, as at the pole of a grid.
    """
    first, second = vectors[:, 0], vectors[:, 1]
    pairs = (first, first), (first, second), (second, second)
    a, b, d = (np.einsum("na,na->n", *pair)[:, None] for pair in pairs)
    determinant = np.where(a * d > b * b, a * d - b * b, np.inf)
    return np.array([d * first - b * second, a * second - b * first]) / determinant


class Layout(ABC):
    """Subclass it to read another family of grids, and choose it in `recognise.py`.

    *Planes* are the two components as the file holds them, along `dims`. *Nodes* are where both
    are known. Particles' *positions* are in whichever coordinates suit the layout.
    """

    dims: Sequence[Sequence[str]]
    coordinates: Pair
    domain: Domain
    points: np.ndarray
    """Of the nodes, in metres: (nodes, axes)."""
    directions: np.ndarray
    """The velocity (nodes, 2, axes) that a unit of each component stands for."""
    is_staggered = False
    zeros_are_land: bool | None = None
    """Whether a patch where the velocity is always zero is land. By default it is, on a globe."""

    @property
    def has_zeros_on_land(self) -> bool:
        return bool(self.domain.radius) if self.zeros_are_land is None else self.zeros_are_land

    @abstractmethod
    def to_nodes(self, planes: Sequence[np.ndarray]) -> np.ndarray:
        """(nodes, 2) from planes in which NaN is missing. The result is finite."""

    @abstractmethod
    def land(self, is_missing: Sequence[np.ndarray], is_still: Sequence[np.ndarray]) -> np.ndarray:
        """Which nodes are land, from where the planes are always missing, or that or zero."""

    @abstractmethod
    def touched(self, is_marked: Sequence[np.ndarray]) -> np.ndarray:
        """The nodes whose values depend on the marked entries of the planes."""

    @abstractmethod
    def rates(self, components: np.ndarray) -> np.ndarray:
        """How fast positions change, from components (nodes, 2)."""

    @abstractmethod
    def crossings(self, rates: np.ndarray) -> np.ndarray:
        """The cells that are crossed in a unit of time, at each node."""

    @abstractmethod
    def pack(self, values: np.ndarray) -> np.ndarray:
        """A frame, which is linear in the values (nodes, components)."""

    @abstractmethod
    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        """The frame's values at the particles: (n, components)."""

    @abstractmethod
    def hazards(self, bits: np.ndarray) -> Any:
        """What `advect` needs to know of each node's BEACHED or GAP."""

    @abstractmethod
    def advect(self, frames: np.ndarray, step: float, particles: Particles, hazards: Any) -> None:
        """RK4 through frames of rates that lie half a step apart."""

    @abstractmethod
    def embed(self, positions: np.ndarray) -> np.ndarray:
        """Cartesian points in metres: (n, axes)."""

    @abstractmethod
    def locate(self, points: np.ndarray) -> Particles:
        """Particles at Cartesian points (n, axes). Those off the grid are marked LEFT."""

    def weight_of(self, is_marked: np.ndarray, particles: Particles) -> np.ndarray:
        """The weight that the marked nodes have in the value at each particle."""
        return np.abs(self.evaluate(self.pack(1.0 * is_marked[:, None]), particles)[:, 0])

    def components(self, velocity: np.ndarray) -> np.ndarray:
        """The components (nodes, 2) that stand for a Cartesian velocity (nodes, axes)."""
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
        """Between neighbours among the used nodes."""

    @abstractmethod
    def areas(self) -> np.ndarray:
        """That each node stands for."""

    @abstractmethod
    def seeding(self, is_land: np.ndarray, refine: int, region: Sequence[float] | None) -> Seeding:
        """`refine` seeds to a cell's edge, in a region west, east, south, north, or everywhere."""
