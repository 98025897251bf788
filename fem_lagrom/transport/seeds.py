"""Seeds: the points at which a diagnostic is computed, and the result that is built on them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.particles.stencil import Stencil
from fem_lagrom.particles.swarm import BEACHED, Particles
from fem_lagrom.readers.clock import Clock
from fem_lagrom.transport.windows import Window


class Placement(NamedTuple):
    """Where the user wants the seeds. The arguments are those of `FTLE`."""

    resolution: int | None = None
    mesh: Any = None
    region: Sequence[float] | None = None


class Field(NamedTuple):
    """A diagnostic over one window."""

    values: np.ndarray  # (seeds,)
    reasons: np.ndarray  # (seeds,): 0, or the status bits that say why a value is flagged.
    ends: np.ndarray | None = None  # (seeds, axes): for the LAVD, where the particles end.


class Description(NamedTuple):
    """What was computed, for the labels of the result."""

    name: str
    long_name: str
    unit: str
    windows: Sequence[Window]
    is_series: bool
    clock: Clock
    reading: dict[str, Any]  # How the flow was read, as attributes for a file.
    doubts: tuple[str, ...] = ()  # Why the flow itself cannot be trusted.


class Seeds(ABC):
    """A particle on each seed, and the `stencil` that gives gradients between neighbouring seeds.

    Under MPI, each rank holds its own seeds, and its neighbours on other ranks are called ghosts.
    """

    def __init__(self, particles: Particles, stencil: Stencil) -> None:
        self._particles = particles
        self.stencil = stencil

    def release(self) -> Particles:
        """Return a new set of particles, one on each seed."""
        return self._particles.copy()

    def sample(self) -> Particles:
        """Return new particles on about 100 of the seeds, spread evenly through their list."""
        return self._particles[:: 1 + len(self._particles) // 100].copy()

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Return the values (seeds, components), followed by those of the ghosts."""
        return values

    def total(self, counts: np.ndarray) -> np.ndarray:
        """Return the sum of these counts over all the ranks."""
        return counts

    def flow_map_gradient(self, ends: np.ndarray) -> np.ndarray:
        """Return the gradient (seeds, axes, dimension), given the Cartesian end points."""
        return self.stencil.flow_map_gradient(self.with_ghosts(ends))

    def from_gradient(self, values: np.ndarray, particles: Particles) -> Field:
        """Flag values that come from a gradient, and so depend on each seed's neighbours too."""
        statuses = self.with_ghosts(particles.statuses[:, None])[:, 0].astype(np.uint8)
        reasons = self.stencil.spread(statuses)
        is_regular = self.stencil.is_regular
        # A seed in a narrow creek has too few neighbours for a gradient.
        return Field(np.where(is_regular, values, np.nan), np.where(is_regular, reasons, BEACHED))

    @abstractmethod
    def result(self, description: Description, fields: Iterable[tuple[int, Field]]) -> Any:
        """Build the result that the user receives.

        Each field comes with its window's number, in any order.
        """
