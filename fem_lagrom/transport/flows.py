"""Velocities that vary in time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.domain import extract_unique_domain

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.times import (
    increasing_times,
    interpolation_weights,
    require_inside,
    warn_if_sparse,
)
from fem_lagrom.equation.equation import Equation
from fem_lagrom.equation.observer import Observer, broken_space, velocity_observer
from fem_lagrom.fem.arrays import Expression, Mesh, Space, is_affine, is_periodic, values_of
from fem_lagrom.transport.tracker import EvaluatorTracker, Tracker
from fem_lagrom.transport.walking import WalkingTracker


def tracker_for(space: Space) -> Tracker:
    mesh = space.mesh()
    if is_periodic(mesh):
        raise InputError(
            "Particles cannot be tracked on a periodic mesh. Use a mesh with boundaries, or run "
            "without a Lagrangian field."
        )
    if mesh.topological_dimension != mesh.geometric_dimension:
        raise InputError("Particles cannot be tracked on a curved surface. Use a flat mesh.")
    compiled = is_affine(mesh) and mesh.geometric_dimension <= 2
    return WalkingTracker(space) if compiled else EvaluatorTracker(space)


@lru_cache(maxsize=4)
def velocity_of(equation: Equation) -> tuple[Observer, Tracker]:
    """The map from the equation's state to its velocity, and a tracker for that velocity."""
    observer = velocity_observer(equation)
    return observer, tracker_for(observer.space)


def _velocity_space(velocity: Expression, mesh: Mesh | None = None) -> Space:
    mesh = mesh or extract_unique_domain(velocity)
    if mesh is None:
        raise InputError("The velocity names no mesh. Pass mesh=... as well.")
    if velocity.ufl_shape != (mesh.geometric_dimension,):
        raise InputError(f"The velocity must be a vector of length {mesh.geometric_dimension}.")
    return broken_space(mesh, velocity)


class Flow(ABC):
    """A velocity on a mesh, for the times in `span`."""

    span = (-np.inf, np.inf)
    _threadsafe = False
    _tracker: Tracker

    def __repr__(self) -> str:
        return f"{type(self).__name__}(t in [{self.span[0]:g}, {self.span[1]:g}])"

    def _check(self, times: np.ndarray) -> None:
        require_inside(self.span, times)

    @abstractmethod
    def _frames(self, times: np.ndarray) -> np.ndarray:
        """The tracker's frames at these times."""


class PrescribedFlow(Flow):
    """A UFL velocity, which may hold Functions, and may vary with the Constant `time`."""

    def __init__(self, velocity: Expression, time: Any = None, *, mesh: Mesh | None = None) -> None:
        self._tracker = tracker_for(_velocity_space(velocity, mesh))
        self._velocity, self._time = fd.interpolate(velocity, self._tracker.space), time

    def _frames(self, times: np.ndarray) -> np.ndarray:
        if self._time is None:
            values = [values_of(fd.assemble(self._velocity))] * len(times)
        else:
            values, now = [], float(self._time)
            for time in times:
                self._time.assign(time)
                values.append(values_of(fd.assemble(self._velocity)))
            self._time.assign(now)
        return self._tracker.pack(np.array(values))


class SampledFlow(Flow):
    """Velocity Functions (or expressions) at increasing times, interpolated cubically in time."""

    _threadsafe = True

    def __init__(self, velocities: Sequence[Expression], times: ArrayLike) -> None:
        self._times = increasing_times(times)
        if len(velocities) != len(self._times):
            raise InputError(
                f"There are {len(velocities)} velocities for {len(self._times)} times."
            )
        space = _velocity_space(velocities[0])
        if any(extract_unique_domain(velocity) is not space.mesh() for velocity in velocities):
            raise InputError("The velocities are on different meshes. Load all against one mesh.")
        values = [values_of(fd.Function(space).interpolate(velocity)) for velocity in velocities]
        self._keep(tracker_for(space), np.array(values))

    @classmethod
    def _of_states(cls, equation: Equation, states: np.ndarray, times: np.ndarray) -> "SampledFlow":
        flow, (velocity, tracker) = cls.__new__(cls), velocity_of(equation)
        flow._times = times
        flow._keep(tracker, np.array(list(map(velocity, states, times))))
        return flow

    def _keep(self, tracker: Tracker, values: np.ndarray) -> None:
        if any(tracker.mesh.comm.allgather(not np.isfinite(values).all())):
            raise InputError("The velocity holds NaN or infinity. Mend or drop those frames.")
        self._tracker, self._samples = tracker, tracker.pack(values)
        if len(self._times) > 1:
            self.span = (self._times[0], self._times[-1])

    def _check(self, times: np.ndarray) -> None:
        super()._check(times)
        warn_if_sparse(self._times, times)

    def _frames(self, times: np.ndarray) -> np.ndarray:
        frames = np.empty((len(times), *self._samples.shape[1:]))
        samples = self._samples.reshape(len(self._samples), -1)
        for time, frame in zip(times, frames, strict=True):
            near, weights = interpolation_weights(self._times, time)
            np.dot(weights, samples[near], out=frame.reshape(-1))
        return frames
