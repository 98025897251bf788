"""Makes a `MeshFlow` from Firedrake's objects: a formula, a list of functions, or an equation."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.domain import extract_unique_domain

from fem_lagrom.core.checks import InputError, is_large
from fem_lagrom.core.times import increasing_times
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.observer import Observer, broken_space, velocity_observer
from fem_lagrom.fem.arrays import Expression, Mesh, Space, anywhere, values_of
from fem_lagrom.fem.fields.recovery import continuous_velocities, is_constant_in_cells
from fem_lagrom.transport.finite_element.distributed import DistributedTracker
from fem_lagrom.transport.finite_element.tracker import SpaceTracker
from fem_lagrom.transport.flows.frames import Frames, SampledFrames
from fem_lagrom.transport.flows.mesh_flow import MeshFlow


def tracker_for(space: Space) -> SpaceTracker:
    if space.comm.size > 1 and is_large(space.dim() / space.block_size):
        return DistributedTracker(space)
    return SpaceTracker(space)


def velocity_of(discrete: Discretisation) -> tuple[Observer, SpaceTracker]:
    """Return the map from an equation's state to its velocity, and a tracker for that velocity."""
    return discrete.derived(_observer_and_tracker)


def _observer_and_tracker(discrete: Discretisation) -> tuple[Observer, SpaceTracker]:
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
    return (
        continuous_velocities(velocities)
        if all(map(is_constant_in_cells, velocities))
        else velocities
    )


def finite_frames(tracker: SpaceTracker, values: np.ndarray) -> np.ndarray:
    """Return frames from the owned values (count, entries) of velocities."""
    if anywhere(tracker.mesh.comm, not np.isfinite(values).all()):
        raise InputError(
            "The velocity holds NaN or infinity. Drop those frames, or smooth its singular points."
        )
    return tracker.pack(values)


def tracker_and_frames(
    velocities: Sequence[Expression], tracker: SpaceTracker | None = None
) -> tuple[SpaceTracker, np.ndarray]:
    """Return a tracker for these velocities, unless one is given, and a frame for each."""
    velocities = with_gradients(velocities)
    tracker = tracker or tracker_for(velocity_space(velocities[0]))
    values = [values_of(fd.Function(tracker.space).interpolate(each)) for each in velocities]
    return tracker, finite_frames(tracker, np.array(values))


class PrescribedFrames(Frames):
    """The frames of a formula, which Firedrake interpolates anew at each time."""

    def __init__(self, tracker: SpaceTracker, velocity: Expression, time: Any) -> None:
        self._tracker = tracker
        self._time = time
        self._velocity = fd.interpolate(velocity, tracker.space)

    def at(self, times: np.ndarray) -> np.ndarray:
        if self._time is None:
            values = [values_of(fd.assemble(self._velocity))] * len(times)
        else:
            values = []
            now = float(self._time)
            for time in times:
                self._time.assign(time)
                values.append(values_of(fd.assemble(self._velocity)))
            self._time.assign(now)
        return finite_frames(self._tracker, np.array(values))


class PrescribedFlow(MeshFlow):
    """A velocity given by a formula.

    Args:
        velocity: A UFL vector, which may hold Functions.
        time: The Constant in it that stands for the time, if it is unsteady.
        mesh: Needed only if the velocity names none.
    """

    def __init__(self, velocity: Expression, time: Any = None, *, mesh: Mesh | None = None) -> None:
        if time is None:
            (velocity,) = with_gradients([velocity])
        tracker = tracker_for(velocity_space(velocity, mesh))
        super().__init__(tracker, PrescribedFrames(tracker, velocity, time))


class SampledFlow(MeshFlow):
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
        tracker, samples = tracker_and_frames(velocities)
        super().__init__(tracker, SampledFrames(samples, times))


def flow_of_states(discrete: Discretisation, states: np.ndarray, times: np.ndarray) -> MeshFlow:
    """Return the flow of an equation's states (times, owned)."""
    velocity, tracker = velocity_of(discrete)
    samples = finite_frames(tracker, np.array(list(map(velocity, states, times))))
    return MeshFlow(tracker, SampledFrames(samples, times))
