"""The velocity of a reduced trajectory."""

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.fem.series import require_space
from fem_lagrom.online.model import Trajectory
from fem_lagrom.transport.flows import Flow, FrameSource, finite_frames, velocity_of


class BlowUpError(InputError):
    """A window reaches past the time at which its reduced model blows up."""


class ReducedFlow(Flow):
    """The velocity of a reduced run.

    Args:
        equation: It gives the velocity of a state.
        basis: The one that the model was reduced on, or a larger one that starts with it.
        trajectory: The run.
    """

    def __init__(self, equation: Equation, basis: Basis, trajectory: Trajectory) -> None:
        require_space(basis.space, equation.space, "basis", "the equation")
        self.source = _ReducedFrames(equation, basis[: trajectory.model.rank], trajectory)


class _ReducedFrames(FrameSource):
    """If velocity is linear in the r coefficients, a window's frames are one matrix product."""

    def __init__(self, equation: Equation, basis: Basis, trajectory: Trajectory) -> None:
        self._span, self._trajectory = basis.span, trajectory
        self._velocity, self.tracker = velocity_of(discretise(equation))
        for name in self._velocity.parameters:
            if trajectory.model.parameters[name] != equation.parameters[name]:
                raise InputError(
                    f"The velocity depends on {name}. Pass an equation with the trajectory's value."
                )
        blow_up = trajectory.blow_up_time
        self.span = (trajectory.times[0], np.inf if blow_up is None else blow_up)
        self.threadsafe = self._velocity.is_plain
        if self._velocity.is_plain:
            velocities = self._velocity.of_modes(self._span.offset, self._span.modes)
            self._modes = finite_frames(self.tracker, velocities)

    def frames(self, times: np.ndarray) -> np.ndarray:
        coefficients = self._trajectory.at(times)
        if not np.isfinite(coefficients).all():
            raise BlowUpError(f"The reduced model blows up before t = {times.max():g}.")
        if self._velocity.is_plain:
            return np.tensordot(np.insert(coefficients, 0, 1.0, axis=1), self._modes, axes=1)
        states = map(self._span.state, coefficients)
        return finite_frames(self.tracker, np.array(list(map(self._velocity, states, times))))
