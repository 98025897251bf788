"""Velocities that vary in time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.domain import extract_unique_domain

from fem_lagrom.core.checks import InputError, is_large
from fem_lagrom.core.times import (
    increasing_times,
    interpolation_matrix,
    require_inside,
    warn_if_sparse,
)
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.observer import Observer, broken_space, velocity_observer
from fem_lagrom.fem.arrays import (
    Expression,
    Mesh,
    Space,
    anywhere,
    values_of,
)
from fem_lagrom.transport.distributed import DistributedTracker
from fem_lagrom.transport.mixing import mixtures
from fem_lagrom.transport.tracker import Tracker

_BATCH_BYTES = 8_000_000


def tracker_for(space: Space) -> Tracker:
    if space.comm.size > 1 and is_large(space.dim() / space.block_size):
        return DistributedTracker(space)
    return Tracker(space)


def velocity_of(discrete: Discretisation) -> tuple[Observer, Tracker]:
    """The map from an equation's state to its velocity, and a tracker for that velocity."""
    return discrete.derived(_observer_and_tracker)


def _observer_and_tracker(discrete: Discretisation) -> tuple[Observer, Tracker]:
    observer = velocity_observer(discrete)
    return observer, tracker_for(observer.space)


def _velocity_space(velocity: Expression, mesh: Mesh | None = None) -> Space:
    mesh = mesh or extract_unique_domain(velocity)
    if mesh is None:
        raise InputError("The velocity names no mesh. Pass mesh=... as well.")
    if velocity.ufl_shape != (mesh.geometric_dimension,):
        raise InputError(f"The velocity must be a vector of length {mesh.geometric_dimension}.")
    return broken_space(mesh, velocity)


class FrameSource(ABC):
    """Velocity frames, in the layout of `tracker`, at any times in `span`."""

    tracker: Tracker
    span = (-np.inf, np.inf)
    threadsafe = False
    """Whether `frames` may be called from several threads, which rules out Firedrake and MPI."""

    def check(self, times: np.ndarray) -> None:
        """Refuse, or warn of, a window that the source does not cover well."""
        require_inside(self.span, times)

    @abstractmethod
    def frames(self, times: np.ndarray) -> np.ndarray:
        """One for each time."""

    def batches(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """The frames at RK4's `times`, a few steps at a time, so that they stay in the cache."""
        steps = max(1, _BATCH_BYTES // (16 * self.tracker.space.dim()))
        for first in range(0, len(times) - 1, 2 * steps):
            yield self.frames(times[first : first + 2 * steps + 1])


class Flow:
    """A velocity on a mesh. Diagnostics read its `source`."""

    source: FrameSource

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time at which the velocity is known."""
        return self.source.span

    def __repr__(self) -> str:
        return f"{type(self).__name__}(t in [{self.span[0]:g}, {self.span[1]:g}])"


def finite_frames(tracker: Tracker, values: np.ndarray) -> np.ndarray:
    """Frames from the owned values (count, entries) of velocities."""
    if anywhere(tracker.mesh.comm, not np.isfinite(values).all()):
        raise InputError(
            "The velocity holds NaN or infinity. Drop those frames, or smooth its singular points."
        )
    return tracker.pack(values)


class _Prescribed(FrameSource):
    def __init__(self, velocity: Expression, time: Any, space: Space) -> None:
        self.tracker, self._time = tracker_for(space), time
        self._velocity = fd.interpolate(velocity, space)

    def frames(self, times: np.ndarray) -> np.ndarray:
        if self._time is None:
            values = [values_of(fd.assemble(self._velocity))] * len(times)
        else:
            values, now = [], float(self._time)
            for time in times:
                self._time.assign(time)
                values.append(values_of(fd.assemble(self._velocity)))
            self._time.assign(now)
        return finite_frames(self.tracker, np.array(values))


class PrescribedFlow(Flow):
    """A velocity given by a formula.

    Args:
        velocity: A UFL vector, which may hold Functions.
        time: The Constant in it that stands for the time, if it is unsteady.
        mesh: Needed only if the velocity names none.
    """

    def __init__(self, velocity: Expression, time: Any = None, *, mesh: Mesh | None = None) -> None:
        self.source = _Prescribed(velocity, time, _velocity_space(velocity, mesh))


class _Sampled(FrameSource):
    threadsafe = True

    def __init__(self, tracker: Tracker, values: np.ndarray, times: np.ndarray) -> None:
        self.tracker, self._samples, self._times = tracker, finite_frames(tracker, values), times
        if len(times) > 1:
            self.span = (times[0], times[-1])

    def check(self, times: np.ndarray) -> None:
        super().check(times)
        warn_if_sparse(self._times, times)

    def frames(self, times: np.ndarray) -> np.ndarray:
        near, weights = interpolation_matrix(self._times, times)
        samples = self._samples[near]
        frames = mixtures(weights, samples.reshape(len(samples), -1))
        return frames.reshape(len(times), *samples.shape[1:])


class SampledFlow(Flow):
    """A velocity that is interpolated cubically in time.

    Args:
        velocities: Functions or expressions on one mesh. A single one is a steady flow.
        times: Increasing, one for each velocity.
    """

    def __init__(self, velocities: Sequence[Expression], times: ArrayLike) -> None:
        times = increasing_times(times)
        if len(velocities) != len(times):
            raise InputError(f"There are {len(velocities)} velocities for {len(times)} times.")
        space = _velocity_space(velocities[0])
        if any(extract_unique_domain(velocity) is not space.mesh() for velocity in velocities):
            raise InputError("The velocities are on different meshes. Load all against one mesh.")
        values = [values_of(fd.Function(space).interpolate(velocity)) for velocity in velocities]
        self.source = _Sampled(tracker_for(space), np.array(values), times)


def sampled_states(discrete: Discretisation, states: np.ndarray, times: np.ndarray) -> SampledFlow:
    """The flow of an equation's states (times, owned)."""
    velocity, tracker = velocity_of(discrete)
    flow = SampledFlow.__new__(SampledFlow)
    flow.source = _Sampled(tracker, np.array(list(map(velocity, states, times))), times)
    return flow
