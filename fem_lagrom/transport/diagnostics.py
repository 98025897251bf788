"""Scalar fields that describe transport over a window of time."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError, TransportWarning, count, finite, nonzero_horizon
from fem_lagrom.core.particles import lyapunov_exponent
from fem_lagrom.core.threads import thread_map
from fem_lagrom.fem.arrays import Function, Mesh, as_function, assign, summed, values_of
from fem_lagrom.transport.flows import Flow
from fem_lagrom.transport.seeds import Seeds
from fem_lagrom.transport.tracker import Particles, Tracker

HIGHEST_RESOLUTION = 12


class Diagnostic(ABC):
    """A scalar at each seed, from the flow over [start, start + horizon].

    A negative horizon looks backward. Particles take `steps` RK4 steps. The seeds divide each cell
    edge into `resolution` parts (default: the velocity's degree + 1), on the flow's mesh or on
    another `mesh` inside it.
    """

    def __init__(
        self,
        horizon: float,
        *,
        steps: int = 40,
        resolution: int | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        self.horizon, self.steps = nonzero_horizon(horizon), count("steps", steps)
        if resolution is not None and count("resolution", resolution) > HIGHEST_RESOLUTION:
            raise InputError(
                f"resolution must be at most {HIGHEST_RESOLUTION}. For more seeds, pass a finer "
                "seed mesh."
            )
        self.resolution, self.mesh = resolution, mesh

    def __repr__(self) -> str:
        settings = f"horizon={self.horizon:g}, steps={self.steps}, resolution={self.resolution}"
        return f"{type(self).__name__}({settings})"

    def compute(self, flow: Flow, start: float = 0.0) -> Function:
        """The field. It warns if particles left through an open boundary."""
        ((values, flags),) = self._series(flow, [finite("start", start)])
        space = self._seeds(flow._tracker).space
        if flagged := int(summed(space.comm, flags.sum())):
            warnings.warn(
                f"At {flagged} of {space.dim()} seeds, particles left the domain and were stopped "
                "at its boundary. The method `escaped` marks those seeds.",
                TransportWarning,
                stacklevel=2,
            )
        return as_function(space, values, type(self).__name__.lower())

    def escaped(self, flow: Flow, start: float = 0.0) -> Function:
        """1 at the seeds whose value rests on a particle that left the domain, else 0."""
        ((_, flags),) = self._series(flow, [finite("start", start)])
        return as_function(self._seeds(flow._tracker).space, flags, "escaped")

    def _seeds(self, tracker: Tracker) -> Seeds:
        resolution = self.resolution or tracker.space.ufl_element().degree() + 1
        key = (self.mesh or tracker.mesh, resolution)
        if key not in tracker.seeds:
            tracker.seeds[key] = Seeds(tracker, *key)
        return tracker.seeds[key]

    def _frame_times(self, start: float) -> np.ndarray:
        return start + np.linspace(0, self.horizon, 2 * self.steps + 1)

    def _series(
        self, flow: Flow, starts: Iterable[float]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The owned values and flags for each start."""
        seeds = self._seeds(flow._tracker)
        for start in starts:
            flow._check(times := self._frame_times(start))
            particles = seeds.release()
            values = self._evaluate(flow._tracker, flow._frames(times), particles)
            yield values, seeds.flags(particles)

    def _path(
        self, tracker: Tracker, frames: np.ndarray, particles: Particles
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Move the particles a step at a time; give each stop's frame and trapezoid weight."""
        yield frames[0], 0.5 / self.steps
        for k in range(1, self.steps + 1):
            tracker.advect(frames[2 * k - 2 : 2 * k + 1], self.horizon / self.steps, particles)
            yield frames[2 * k], (0.5 if k == self.steps else 1.0) / self.steps

    @abstractmethod
    def _evaluate(self, tracker: Tracker, frames: np.ndarray, particles: Particles) -> np.ndarray:
        """The values, from the frames at `_frame_times` and particles that start on the seeds."""


class FTLE(Diagnostic):
    """The finite-time Lyapunov exponent: log(largest singular value of grad(flow map)) / |T|."""

    def _evaluate(self, tracker: Tracker, frames: np.ndarray, particles: Particles) -> np.ndarray:
        tracker.advect(frames, self.horizon / self.steps, particles)
        return self._exponent(self._seeds(tracker), particles)

    def _exponent(self, seeds: Seeds, particles: Particles) -> np.ndarray:
        return lyapunov_exponent(seeds.flow_map_gradient(particles), self.horizon)

    def _series(
        self, flow: Flow, starts: Iterable[float]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As the base class, but with a window a thread, so that making frames is threaded too."""
        tracker, starts = flow._tracker, list(starts)
        if len(starts) == 1 or not (flow._threadsafe and tracker.threadsafe):
            yield from super()._series(flow, starts)
            return
        seeds = self._seeds(tracker)

        def track(start: float) -> Particles:
            flow._check(times := self._frame_times(start))
            particles = seeds.release()
            tracker.advect(flow._frames(times), self.horizon / self.steps, particles)
            return particles

        for particles in thread_map(track, starts):
            yield self._exponent(seeds, particles), seeds.flags(particles)


class ILE(Diagnostic):
    """The instantaneous Lyapunov exponent of Nolan, Serra and Ross: the FTLE as T goes to 0.

    Forward it is the rate of strain's largest eigenvalue; backward, minus its smallest.
    """

    def __init__(
        self, *, backward: bool = False, resolution: int | None = None, mesh: Mesh | None = None
    ) -> None:
        super().__init__(1.0, resolution=resolution, mesh=mesh)
        self.horizon, self.steps, self.backward = 0.0, 0, backward

    def __repr__(self) -> str:
        return f"ILE(backward={self.backward}, resolution={self.resolution})"

    def _evaluate(self, tracker: Tracker, frames: np.ndarray, particles: Particles) -> np.ndarray:
        gradient = self._seeds(tracker).gradient(tracker.evaluate(frames[0], particles))
        rates = np.linalg.eigvalsh((gradient + gradient.transpose(1, 0, 2)).transpose(2, 0, 1) / 2)
        return -rates[:, 0] if self.backward else rates[:, -1]


class LAVD(Diagnostic):
    """Lagrangian-averaged vorticity deviation (Haller, Hadjighasem, Farazmand and Huhn).

    The integral over the window of |vorticity - its mean over the domain| along each path.
    """

    def _evaluate(self, tracker: Tracker, frames: np.ndarray, particles: Particles) -> np.ndarray:
        if tracker.dimension == 1:
            raise InputError("A flow in one dimension has no vorticity. Use the FTLE or the ILE.")
        velocity, vorticity = fd.Function(tracker.space), fd.Function(tracker.space)
        curl = fd.curl(velocity) if tracker.dimension == 3 else fd.as_vector([fd.curl(velocity), 0])
        interpolation = fd.interpolate(curl, tracker.space)
        volumes = values_of(fd.assemble(fd.TestFunction(tracker.space)[0] * fd.dx))
        volumes = volumes[:: tracker.dimension] / summed(tracker.mesh.comm, volumes.sum())
        total = np.zeros(len(particles.cells))
        for frame, weight in self._path(tracker, frames, particles):
            assign(velocity, tracker.unpack(frame))
            nodal = values_of(fd.assemble(interpolation, tensor=vorticity)).reshape(
                len(volumes), -1
            )
            deviation = nodal - summed(tracker.mesh.comm, volumes @ nodal)
            along = tracker.evaluate(tracker.pack(deviation.reshape(1, -1))[0], particles)
            total += weight * np.linalg.norm(along, axis=0) * ~particles.escaped
        return abs(self.horizon) * total
