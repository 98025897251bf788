"""The vorticity of a finite element velocity minus its mean, which the LAVD integrates."""

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Expression, Function, assign, summed, values_of
from fem_lagrom.transport.finite_element.tracker import Tracker


class VorticityDeviation:
    """Maps a frame of the tracker's velocity to a frame of its vorticity deviation."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._comm = tracker.mesh.comm
        self._velocity = fd.Function(tracker.space)
        self._vorticity = fd.Function(tracker.space)
        self._interpolation = fd.interpolate(_vorticity(self._velocity, tracker), tracker.space)
        volumes = values_of(fd.assemble(fd.TestFunction(tracker.space)[0] * fd.dx))
        self._weights = volumes[:: tracker.axes] / summed(self._comm, volumes.sum())

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        assign(self._velocity, self._tracker.unpack(frame))
        fd.assemble(self._interpolation, tensor=self._vorticity)
        nodal = values_of(self._vorticity).reshape(-1, self._tracker.axes)
        deviation = nodal - summed(self._comm, self._weights @ nodal)
        return self._tracker.pack(deviation.reshape(1, -1))[0]


def _vorticity(velocity: Function, tracker: Tracker) -> Expression:
    """Return the vorticity as a vector of the velocity's length. In 2D only entry 0 is used."""
    dimension = tracker.mesh.topological_dimension
    if tracker.domain.radius:
        up = fd.unit_vector(0, 3) * fd.dot(fd.curl(velocity), fd.SpatialCoordinate(tracker.mesh))
        return up / tracker.domain.radius
    if dimension == 1:
        raise InputError("A flow in one dimension has no vorticity. Use the FTLE or the ILE.")
    if dimension < tracker.axes:
        raise InputError("The LAVD needs a flat mesh or a sphere. Use the FTLE on other surfaces.")
    return fd.curl(velocity) if dimension == 3 else fd.as_vector([fd.curl(velocity), 0])
