"""Scalar fields that describe transport over a window of time."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import cast

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError, TransportWarning, count, finite, nonzero_horizon
from fem_lagrom.core.threads import thread_map
from fem_lagrom.fem.arrays import Expression, Function, Mesh, as_function, assign, summed, values_of
from fem_lagrom.particles.stencil import lyapunov_exponent, strain_rates
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.transport.flows import Flow, FrameSource
from fem_lagrom.transport.seeds import Seeds
from fem_lagrom.transport.tracker import Tracker

HIGHEST_RESOLUTION = 12


class Diagnostic(ABC):
    """A scalar at each seed, from the flow over [start, start + horizon]. See `FTLE`."""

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
        """The field of the `flow` for the window from `start`. It warns if particles left."""
        return field_and_flags(self, flow, start)[0]

    def escaped(self, flow: Flow, start: float = 0.0) -> Function:
        """As `compute`, but 1 where the value rests on a particle that left the domain, else 0."""
        ((_, flags),) = self._series(flow.source, [finite("start", start)])
        return as_function(self._seeds(flow.source.tracker).space, flags, "escaped")

    def _seeds(self, tracker: Tracker) -> Seeds:
        resolution = self.resolution or tracker.degree + 1
        key = (self.mesh or tracker.mesh, resolution)
        if key not in tracker.seeds:
            tracker.seeds[key] = Seeds(tracker, *key)
        return cast(Seeds, tracker.seeds[key])

    def _frame_times(self, start: float) -> np.ndarray:
        return start + np.linspace(0, self.horizon, 2 * self.steps + 1)

    def _series(
        self, source: FrameSource, starts: Iterable[float]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The owned values and flags for each start."""
        seeds = self._seeds(source.tracker)
        for start in starts:
            source.check(times := self._frame_times(start))
            particles = seeds.release()
            values = self._evaluate(source.tracker, source.frames(times), particles)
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
    """The finite-time Lyapunov exponent: log(largest singular value of grad(flow map)) / |T|.

    Args:
        horizon: T. A negative one looks backward.
        steps: The RK4 steps of each particle.
        resolution: The seeds divide each cell edge into this many parts. By default it is the
            velocity's degree + 1.
        mesh: That of the seeds, if it is not the flow's. It must lie inside the flow's.
    """

    def _evaluate(self, tracker: Tracker, frames: np.ndarray, particles: Particles) -> np.ndarray:
        tracker.advect(frames, self.horizon / self.steps, particles)
        return self._exponent(self._seeds(tracker), particles)

    def _exponent(self, seeds: Seeds, particles: Particles) -> np.ndarray:
        return lyapunov_exponent(seeds.flow_map_gradient(particles), self.horizon)

    def _series(
        self, source: FrameSource, starts: Iterable[float]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As the base class, but with few frames at a time, and if it can a window a thread."""
        tracker, starts = source.tracker, list(starts)
        seeds = self._seeds(tracker)

        def track(start: float) -> Particles:
            source.check(times := self._frame_times(start))
            particles = seeds.release()
            for frames in source.batches(times):
                tracker.advect(frames, self.horizon / self.steps, particles)
            return particles

        is_threaded = len(starts) > 1 and source.threadsafe and tracker.threadsafe
        for particles in (thread_map if is_threaded else map)(track, starts):
            yield self._exponent(seeds, particles), seeds.flags(particles)


class ILE(Diagnostic):
    """The instantaneous Lyapunov exponent of Nolan, Serra and Ross: the FTLE as T goes to 0.

    Args:
        backward: Forward it is the rate of strain's largest eigenvalue; backward, minus its least.
        resolution, mesh: Those of the seeds, as for `FTLE`.
    """

    def __init__(
        self, *, backward: bool = False, resolution: int | None = None, mesh: Mesh | None = None
    ) -> None:
        super().__init__(1.0, resolution=resolution, mesh=mesh)
        self.horizon, self.steps, self.backward = 0.0, 0, backward

    def __repr__(self) -> str:
        return f"ILE(backward={self.backward}, resolution={self.resolution})"

    def _evaluate(self, tracker: Tracker, frames: np.ndarray, particles: Particles) -> np.ndarray:
        seeds = self._seeds(tracker)
        rates = strain_rates(
            seeds.stencil, seeds.with_ghosts(tracker.evaluate(frames[0], particles))
        )
        return -rates[:, 0] if self.backward else rates[:, -1]


class LAVD(Diagnostic):
    """Lagrangian-averaged vorticity deviation (Haller, Hadjighasem, Farazmand and Huhn).

    The integral over the window of |vorticity - its mean over the domain| along each path. It
    takes the `horizon`, `steps`, `resolution` and `mesh` of an `FTLE`.
    """

    def _evaluate(self, tracker: Tracker, frames: np.ndarray, particles: Particles) -> np.ndarray:
        comm = tracker.mesh.comm
        velocity, vorticity = fd.Function(tracker.space), fd.Function(tracker.space)
        interpolation = fd.interpolate(_vorticity(velocity, tracker), tracker.space)
        volumes = values_of(fd.assemble(fd.TestFunction(tracker.space)[0] * fd.dx))
        volumes = volumes[:: tracker.axes] / summed(comm, volumes.sum())
        total = np.zeros(len(particles))
        for frame, weight in self._path(tracker, frames, particles):
            assign(velocity, tracker.unpack(frame))
            nodal = values_of(fd.assemble(interpolation, tensor=vorticity)).reshape(
                -1, tracker.axes
            )
            deviation = nodal - summed(comm, volumes @ nodal)
            along = tracker.evaluate(tracker.pack(deviation.reshape(1, -1))[0], particles)
            total += weight * np.linalg.norm(along, axis=1) * (particles.fates == 0)
        return abs(self.horizon) * total


def _vorticity(velocity: Function, tracker: Tracker) -> Expression:
    """As a vector of the velocity's length. In two dimensions only its first entry is used."""
    dimension = tracker.mesh.topological_dimension
    if tracker.domain.radius:
        up = fd.unit_vector(0, 3) * fd.dot(fd.curl(velocity), fd.SpatialCoordinate(tracker.mesh))
        return up / tracker.domain.radius
    if dimension == 1:
        raise InputError("A flow in one dimension has no vorticity. Use the FTLE or the ILE.")
    if dimension < tracker.axes:
        raise InputError("The LAVD needs a flat mesh or a sphere. Use the FTLE on other surfaces.")
    return fd.curl(velocity) if dimension == 3 else fd.as_vector([fd.curl(velocity), 0])


def field_and_flags(diagnostic: Diagnostic, flow: Flow, start: float) -> tuple[Function, Function]:
    """What `compute` and `escaped` give, from one run of the particles."""
    ((values, flags),) = diagnostic._series(flow.source, [finite("start", start)])
    space = diagnostic._seeds(flow.source.tracker).space
    if flagged := int(summed(space.comm, flags.sum())):
        warnings.warn(
            f"At {flagged} of {space.dim()} seeds, particles left the domain and were stopped "
            "at its boundary. The method `escaped` marks those seeds.",
            TransportWarning,
            stacklevel=3,
        )
    name = type(diagnostic).__name__.lower()
    return as_function(space, values, name), as_function(space, flags, "escaped")


class Windows:
    """A diagnostic on the seeds of one tracker, as the later stages use it."""

    def __init__(self, diagnostic: Diagnostic, tracker: Tracker) -> None:
        self.diagnostic, self.tracker = diagnostic, tracker
        self._seeds = diagnostic._seeds(tracker)
        self.space = self._seeds.space

    def frame_times(self, start: float) -> np.ndarray:
        return self.diagnostic._frame_times(start)

    def evaluate(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The owned values and flags, from the frames at a window's `frame_times`."""
        return self.follow(frames)[:2]

    def follow(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `evaluate`, and where the particles end: (owned, axes)."""
        particles = self._seeds.release()
        values = self.diagnostic._evaluate(self.tracker, frames, particles)
        return values, self._seeds.flags(particles), particles.positions

    def series(
        self, source: FrameSource, starts: Iterable[float]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self.diagnostic._series(source, starts)
