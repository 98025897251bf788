"""The `Flow` protocol for velocities on a Firedrake mesh.

A `FrameSource` gives the packed velocity at any time: from a formula, from snapshots or from a
reduced model. `FiniteElementFlow` moves particles through those frames with a `Tracker`.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self, cast

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.domain import extract_unique_domain

from fem_lagrom.core.checks import InputError, is_large, require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.precision import CACHED_BYTES, SHARE_OF_ERROR
from fem_lagrom.core.times import increasing_times, interpolation_matrix, require_inside
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.observer import Observer, broken_space, velocity_observer
from fem_lagrom.fem.arrays import (
    Expression,
    Mesh,
    Space,
    anywhere,
    summed,
    values_of,
)
from fem_lagrom.fem.fields.recovery import is_constant_in_cells, recovered
from fem_lagrom.fem.meshes.geometry import shape_of
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.readers.user_coordinates import Coordinates
from fem_lagrom.transport.diagnostics import USUAL_STEPS
from fem_lagrom.transport.finite_element.distributed import DistributedTracker
from fem_lagrom.transport.finite_element.mixing import mixtures
from fem_lagrom.transport.finite_element.seeds import MeshSeeds
from fem_lagrom.transport.finite_element.tracker import Tracker
from fem_lagrom.transport.finite_element.vorticity import VorticityDeviation
from fem_lagrom.transport.flows.flow import Batch, Flow
from fem_lagrom.transport.seeds import Placement
from fem_lagrom.transport.windows import Window, extent_of, whole_steps

_BATCH_BYTES = 8_000_000
_HIGHEST_RESOLUTION = 12
_BYTES_PER_SEED = 300
_TURN_OF_A_STEP = 0.5  # A default step times the velocity's gradient is at most this.
_MOST_COPIED = 2**30  # The bytes of stored frames above which no rounded copy is kept.
_FEWEST_SAMPLED = 50  # The particles that are needed to measure the error of a step.


def tracker_for(space: Space) -> Tracker:
    if space.comm.size > 1 and is_large(space.dim() / space.block_size):
        return DistributedTracker(space)
    return Tracker(space)


def velocity_of(discrete: Discretisation) -> tuple[Observer, Tracker]:
    """Return the map from an equation's state to its velocity, and a tracker for that velocity."""
    return discrete.derived(_observer_and_tracker)


def _observer_and_tracker(discrete: Discretisation) -> tuple[Observer, Tracker]:
    observer = velocity_observer(discrete)
    return observer, tracker_for(observer.space)


def velocity_space(velocity: Expression, mesh: Mesh | None = None) -> Space:
    mesh = mesh or extract_unique_domain(velocity)
    if mesh is None:
        raise InputError("The velocity names no mesh. Pass mesh=... as well.")
    if velocity.ufl_shape != (mesh.geometric_dimension,):
        raise InputError(f"The velocity must be a vector of length {mesh.geometric_dimension}.")
    return broken_space(mesh, velocity)


def with_gradients(velocities: Sequence[Expression]) -> Sequence[Expression]:
    """Fit velocities that are constant in each cell to the vertices, so that they have strain."""
    return recovered(velocities) if all(map(is_constant_in_cells, velocities)) else velocities


class FrameSource(ABC):
    """Velocity frames, in the layout of `tracker`, at any times in `span`."""

    tracker: Tracker
    span = (-np.inf, np.inf)
    times = np.empty(0)
    """The times of the stored frames, if there are any."""
    threadsafe = False
    """Whether `frames` may be called from several threads, which rules out Firedrake and MPI."""

    @abstractmethod
    def frames(self, times: np.ndarray) -> np.ndarray:
        """Return one frame for each of the times."""

    def prepared_for(self, windows: Sequence[Window]) -> "FrameSource":
        """See `Flow.prepared_for`."""
        return self

    def in_single_precision(self, particles: Particles, window: Window) -> "FrameSource":
        """See `Flow.in_single_precision`. Only frames that are stored gain from it."""
        return self

    def batches(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the frames at RK4's `times`, a few steps at a time, to stay in the cache."""
        steps = max(1, _BATCH_BYTES // (16 * self.tracker.space.dim()))
        for first in range(0, len(times) - 1, 2 * steps):
            yield self.frames(times[first : first + 2 * steps + 1])


class FiniteElementFlow(Flow):
    """The flow of the frames that a `source` gives."""

    _first_start = 0.0
    """The start of the first window that the flow is ready for."""

    def __init__(self, source: FrameSource) -> None:
        self.source = source
        self._tracker = source.tracker
        self._moving = source  # The frames that move the particles, which may be rounded.
        self._deviation: list[VorticityDeviation] = []  # Copies share it, once it is made.
        self.is_threadsafe = source.threadsafe and source.tracker.threadsafe

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time at which the velocity is known."""
        return self.source.span

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates.cartesian(self._tracker.axes)

    @property
    def frame_times(self) -> np.ndarray:
        return self.source.times

    @property
    def cell_width(self) -> float:
        return min(self._tracker.mesh.comm.allgather(self._tracker.cells.width))

    def during(self, windows: Sequence[Window]) -> Self:
        require_inside(self.span, extent_of(windows))
        ready = copy.copy(self)
        ready._first_start = windows[0].start
        return ready

    def default_start(self, is_backward: bool) -> float:
        return 0.0

    def default_steps(self, duration: float) -> int:
        """Take enough steps to follow the flow's turning, and to pass over no stored frame."""
        times = self._first_start + duration * np.array([0.0, 0.382, 1.0])  # No period fits both.
        tracker = self._tracker
        rate = tracker.cells.steep_gradient(self.source.frames(times), tracker.degree)
        turning = abs(duration) * max(tracker.mesh.comm.allgather(rate)) / _TURN_OF_A_STEP
        is_passed = (self.frame_times > times.min()) & (self.frame_times < times.max())
        return whole_steps(max(turning, np.count_nonzero(is_passed) / 2), USUAL_STEPS)

    def seeds(self, placement: Placement) -> MeshSeeds:
        return seeds_of(self._tracker, placement)

    def release(self, points: np.ndarray) -> Particles:
        return self._tracker.release(self._tracker.domain.onto(points))

    def in_single_precision(self, particles: Particles, window: Window) -> Self:
        return self._moved_by(self._moving.in_single_precision(particles, window))

    def prepared_for(self, windows: Sequence[Window]) -> Self:
        return self._moved_by(self._moving.prepared_for(windows))

    def _moved_by(self, source: FrameSource) -> Self:
        if source is self._moving:
            return self
        other = copy.copy(self)
        other._moving = source
        return other

    def batches(self, window: Window) -> Iterator[Batch]:
        for frames in self._moving.batches(window.times):
            yield Batch(frames, self._tracker.advect)

    def displace(self, particles: Particles, offsets: np.ndarray, time: float) -> None:
        self._tracker.displace(self.source.frames(np.array([time])), particles, offsets)

    def velocity(self, particles: Particles, time: float) -> np.ndarray:
        return self._tracker.evaluate(self.source.frames(np.array([time]))[0], particles)

    def vorticity_deviation(self, particles: Particles, time: float) -> np.ndarray:
        if not self._deviation:
            self._deviation.append(VorticityDeviation(self._tracker))
        frame = self._deviation[0](self.source.frames(np.array([time]))[0])
        return np.linalg.norm(self._tracker.evaluate(frame, particles), axis=1)


def seeds_of(tracker: Tracker, placement: Placement) -> MeshSeeds:
    """Return the seeds. They are kept with the tracker, so that all its fields share one space."""
    if placement.region is not None:
        raise InputError("A region is for gridded files. On a mesh, pass a seed mesh instead.")
    if (placement.resolution or 0) > _HIGHEST_RESOLUTION:
        raise InputError(
            f"resolution must be at most {_HIGHEST_RESOLUTION}. For more seeds, pass a finer "
            "seed mesh."
        )
    key = (placement.mesh or tracker.mesh, placement.resolution or tracker.degree + 1)
    if key not in tracker.seeds:
        _require_room_for_seeds(*key)
        tracker.seeds[key] = MeshSeeds(tracker, *key)
    return cast(MeshSeeds, tracker.seeds[key])


def _require_room_for_seeds(mesh: Mesh, resolution: int) -> None:
    shape = shape_of(mesh)
    cells = summed(mesh.comm, mesh.num_cells())
    seeds = cells * resolution**shape.dimension / math.factorial(shape.simplex)
    fix = "Lower `resolution`, or pass a coarser seed mesh."
    require_within_limit("seeds", seeds, fix)
    require_memory(_BYTES_PER_SEED * seeds / mesh.comm.size, "The seeds", fix)


def finite_frames(tracker: Tracker, values: np.ndarray) -> np.ndarray:
    """Return frames from the owned values (count, entries) of velocities."""
    if anywhere(tracker.mesh.comm, not np.isfinite(values).all()):
        raise InputError(
            "The velocity holds NaN or infinity. Drop those frames, or smooth its singular points."
        )
    return tracker.pack(values)


def is_close_enough(
    tracker: Tracker, exact: np.ndarray, rounded: np.ndarray, particles: Particles, step: float
) -> bool:
    """Tell whether a frame in single precision adds little to the error of an RK4 step.

    Several ranks keep double precision, since each would decide for its own particles.
    """
    if tracker.mesh.comm.size > 1 or len(particles) < _FEWEST_SAMPLED:
        return False
    if not np.isfinite(rounded).all():
        return False
    cells = tracker.cells
    stepping, rounding = cells.errors_of_a_step(exact, rounded, tracker.degree, step, particles)
    return rounding < SHARE_OF_ERROR * stepping


class _Prescribed(FrameSource):
    def __init__(self, velocity: Expression, time: Any, space: Space) -> None:
        self.tracker = tracker_for(space)
        self._time = time
        self._velocity = fd.interpolate(velocity, space)

    def frames(self, times: np.ndarray) -> np.ndarray:
        if self._time is None:
            values = [values_of(fd.assemble(self._velocity))] * len(times)
        else:
            values = []
            now = float(self._time)
            for time in times:
                self._time.assign(time)
                values.append(values_of(fd.assemble(self._velocity)))
            self._time.assign(now)
        return finite_frames(self.tracker, np.array(values))


class PrescribedFlow(FiniteElementFlow):
    """A velocity given by a formula.

    Args:
        velocity: A UFL vector, which may hold Functions.
        time: The Constant in it that stands for the time, if it is unsteady.
        mesh: Needed only if the velocity names none.
    """

    def __init__(self, velocity: Expression, time: Any = None, *, mesh: Mesh | None = None) -> None:
        if time is None:
            (velocity,) = with_gradients([velocity])
        super().__init__(_Prescribed(velocity, time, velocity_space(velocity, mesh)))


class SampledFrames(FrameSource):
    """Cubic interpolation between the owned `values` (times, entries) of velocities."""

    threadsafe = True

    def __init__(self, tracker: Tracker, values: np.ndarray, times: np.ndarray) -> None:
        self.tracker = tracker
        self._samples = finite_frames(tracker, values)
        self.times = times
        if len(times) > 1:
            self.span = (times[0], times[-1])

    def frames(self, times: np.ndarray) -> np.ndarray:
        near, weights = interpolation_matrix(self.times, times)
        samples = self._samples[near]
        frames = mixtures(weights.astype(samples.dtype), samples.reshape(len(samples), -1))
        return frames.reshape(len(times), *samples.shape[1:])

    @cached_property
    def _rounded(self) -> "SampledFrames":
        rounded = copy.copy(self)
        rounded._samples = self._samples.astype(np.float32)
        return rounded

    def in_single_precision(self, particles: Particles, window: Window) -> FrameSource:
        frame = self._samples[np.abs(self.times - window.start).argmin()]
        if frame.nbytes <= CACHED_BYTES or self._samples.nbytes > _MOST_COPIED:
            return self
        rounded = frame.astype(np.float32)
        is_close = is_close_enough(self.tracker, frame, rounded, particles, window.step)
        return self._rounded if is_close else self


class SampledFlow(FiniteElementFlow):
    """A velocity that is interpolated cubically in time.

    Args:
        velocities: Functions or expressions on one mesh. A single one is a steady flow.
            Functions that are constant in each cell are first fitted linearly to the vertices.
        times: Increasing, one for each velocity.
    """

    def __init__(self, velocities: Sequence[Expression], times: ArrayLike) -> None:
        times = increasing_times(times)
        if len(velocities) != len(times):
            raise InputError(f"There are {len(velocities)} velocities for {len(times)} times.")
        mesh = velocity_space(velocities[0]).mesh()
        if any(extract_unique_domain(velocity) is not mesh for velocity in velocities):
            raise InputError("The velocities are on different meshes. Load all against one mesh.")
        space = velocity_space((velocities := with_gradients(velocities))[0])
        values = [values_of(fd.Function(space).interpolate(velocity)) for velocity in velocities]
        super().__init__(SampledFrames(tracker_for(space), np.array(values), times))


def sampled_states(discrete: Discretisation, states: np.ndarray, times: np.ndarray) -> SampledFlow:
    """Return the flow of an equation's states (times, owned)."""
    velocity, tracker = velocity_of(discrete)
    flow = SampledFlow.__new__(SampledFlow)
    values = np.array(list(map(velocity, states, times)))
    FiniteElementFlow.__init__(flow, SampledFrames(tracker, values, times))
    return flow
