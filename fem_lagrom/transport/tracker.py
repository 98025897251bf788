"""Moving particles through velocity fields of one discontinuous Lagrange space."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_lagrom.core.particles import rk4_step
from fem_lagrom.fem.arrays import Space, as_function
from fem_lagrom.fem.sampling import PointSampler


@dataclass
class Particles:
    positions: np.ndarray  # (axes, n)
    cells: np.ndarray  # (n,): where the search for each one starts.
    escaped: np.ndarray  # (n,)

    def copy(self) -> "Particles":
        return Particles(self.positions.copy(), self.cells.copy(), self.escaped.copy())


class Tracker(ABC):
    """Works on *frames*: velocity fields in its own layout, linear in the field's values."""

    threadsafe = False

    def __init__(self, space: Space) -> None:
        self.space, self.mesh = space, space.mesh()
        self.dimension = self.mesh.geometric_dimension
        self.seeds: dict[Any, Any] = {}

    @abstractmethod
    def pack(self, values: np.ndarray) -> np.ndarray:
        """Frames from owned values (count, entries)."""

    @abstractmethod
    def unpack(self, frame: np.ndarray) -> np.ndarray:
        """The owned values of one frame."""

    @abstractmethod
    def release(self, points: np.ndarray) -> Particles | None:
        """Particles at points (n, dimension), or None if any lies outside the mesh."""

    @abstractmethod
    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        """The velocity at the particles: (dimension, n)."""

    @abstractmethod
    def advect(self, frames: np.ndarray, step: float, particles: Particles) -> None:
        """Move the particles by RK4 through frames that lie half a step apart."""


class EvaluatorTracker(Tracker):
    """For any cell type, through Firedrake's point evaluation.

    It knows nothing of walls: a particle whose step leaves the mesh stops, and is flagged.
    """

    def pack(self, values: np.ndarray) -> np.ndarray:
        return values

    def unpack(self, frame: np.ndarray) -> np.ndarray:
        return frame

    def release(self, points: np.ndarray) -> Particles | None:
        if not PointSampler(self.mesh, points).inside.all():
            return None
        return Particles(points.T.copy(), np.zeros(len(points)), np.zeros(len(points), bool))

    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        return self._sample(frame, particles.positions)

    def _sample(self, frame: np.ndarray, positions: np.ndarray) -> np.ndarray:
        values = PointSampler(self.mesh, positions.T)(as_function(self.space, frame))
        return values.reshape(-1, self.dimension).T

    def advect(self, frames: np.ndarray, step: float, particles: Particles) -> None:
        for first in range(0, len(frames) - 1, 2):
            self._step(frames[first : first + 3], step, particles)

    def _step(self, frames: np.ndarray, step: float, particles: Particles) -> None:
        def velocity(half: int, positions: np.ndarray) -> np.ndarray:
            values = self._sample(frames[half], positions)
            particles.escaped |= np.isnan(values).any(axis=0)
            return np.nan_to_num(values)

        ends = rk4_step(velocity, particles.positions, step)
        particles.escaped |= ~PointSampler(self.mesh, ends.T).inside
        particles.positions = np.where(particles.escaped, particles.positions, ends)
