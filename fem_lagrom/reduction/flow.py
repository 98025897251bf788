"""The velocity of a reduced trajectory."""

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.series import require_space
from fem_lagrom.online.model import Trajectory
from fem_lagrom.transport.flows import Flow, velocity_of


class ReducedFlow(Flow):
    """Velocity is linear in the r coefficients, so a window's frames are one matrix product."""

    def __init__(self, equation: Equation, basis: Basis, trajectory: Trajectory) -> None:
        require_space(basis.space, equation.space, "basis", "the equation")
        self._basis, self._trajectory = basis[: trajectory.model.rank], trajectory
        self._velocity, self._tracker = velocity_of(equation)
        for name in self._velocity.parameters:
            if trajectory.model.parameters[name] != equation.parameters[name]:
                raise InputError(
                    f"The velocity depends on {name}. Pass an equation with the trajectory's value."
                )
        blow_up = trajectory.blow_up_time
        self.span = (trajectory.times[0], np.inf if blow_up is None else blow_up)
        self._threadsafe = not self._velocity.unsteady
        if self._threadsafe:
            self._modes = self._tracker.pack(
                self._velocity.of_modes(basis._offset, self._basis._modes)
            )

    def _frames(self, times: np.ndarray) -> np.ndarray:
        coefficients = self._trajectory.at(times)
        if not np.isfinite(coefficients).all():
            raise BlowUpError(f"The reduced model blows up before t = {times.max():g}.")
        if self._velocity.unsteady:
            states = map(self._basis._state, coefficients)
            return self._tracker.pack(np.array(list(map(self._velocity, states, times))))
        return np.tensordot(np.insert(coefficients, 0, 1.0, axis=1), self._modes, axes=1)


class BlowUpError(InputError):
    """A window reaches past the time at which its reduced model blows up."""
