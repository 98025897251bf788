"""The velocity of a reduced trajectory."""

from weakref import WeakKeyDictionary

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.bases.pairing import require_pair
from fem_lagrom.bases.span import Span
from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.fem.series import require_space
from fem_lagrom.online.model import Trajectory
from fem_lagrom.transport.flows import (
    FiniteElementFlow,
    FrameSource,
    SampledFlow,
    finite_frames,
    velocity_of,
)


class BlowUpError(InputError):
    """A window reaches past the time at which its reduced model blows up."""


class ReducedFlow(FiniteElementFlow):
    """The velocity of a reduced run.

    Args:
        equation: It gives the velocity of a state. Pass None if the state is itself the velocity.
        basis: The one that the model was reduced on, or a larger one that starts with it.
        trajectory: The run.
    """

    def __init__(self, equation: Equation | None, basis: Basis, trajectory: Trajectory) -> None:
        if equation is not None:
            require_space(basis.space, equation.space, "basis", "the equation")
        require_pair(trajectory.model, basis)
        super().__init__(_ReducedFrames(equation, basis, trajectory))


def _combined(coefficients: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Combine the `frames` of the offset and the modes, for coefficients (times, r)."""
    extended = np.insert(coefficients, 0, 1.0, axis=1)
    return np.tensordot(extended, frames[: extended.shape[1]], axes=1)


class ModeFrames:
    """Velocity frames from coefficients. If velocity is linear in them, that is one product."""

    def __init__(self, discrete: Discretisation, span: Span) -> None:
        self.discrete, self._span = discrete, span
        self.velocity, self.tracker = velocity_of(discrete)
        if self.velocity.is_plain:
            velocities = self.velocity.of_modes(span.offset, span.modes)
            self._modes = finite_frames(self.tracker, velocities)

    def __call__(self, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
        """For coefficients (times, r) of the leading modes."""
        if self.velocity.is_plain:
            return _combined(coefficients, self._modes)
        states = map(self._span.state, coefficients)
        return finite_frames(self.tracker, np.array(list(map(self.velocity, states, times))))


_MODE_FRAMES: WeakKeyDictionary[Basis, ModeFrames] = WeakKeyDictionary()


def mode_frames(equation: Equation, basis: Basis) -> ModeFrames:
    """They are kept with the basis, since all its models and all their runs need them."""
    discrete = discretise(equation)
    if basis not in _MODE_FRAMES or _MODE_FRAMES[basis].discrete is not discrete:
        _MODE_FRAMES[basis] = ModeFrames(discrete, basis.span)
    return _MODE_FRAMES[basis]


class _VelocityModeFrames:
    """As `ModeFrames`, for a basis whose modes are themselves velocities."""

    def __init__(self, basis: Basis) -> None:
        if basis.space.value_shape != (basis.space.mesh().geometric_dimension,):
            raise InputError("The state is not a velocity, so ReducedFlow needs an equation.")
        numbers = np.arange(len(basis) + 1.0)
        source = SampledFlow([basis.offset, *basis], numbers).source
        self.tracker, self._modes = source.tracker, source.frames(numbers)

    def __call__(self, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
        return _combined(coefficients, self._modes)


_VELOCITY_MODE_FRAMES: WeakKeyDictionary[Basis, _VelocityModeFrames] = WeakKeyDictionary()


class _ReducedFrames(FrameSource):
    def __init__(self, equation: Equation | None, basis: Basis, trajectory: Trajectory) -> None:
        self._frames: ModeFrames | _VelocityModeFrames
        if equation is None:
            if basis not in _VELOCITY_MODE_FRAMES:
                _VELOCITY_MODE_FRAMES[basis] = _VelocityModeFrames(basis)
            self._frames, self.threadsafe = _VELOCITY_MODE_FRAMES[basis], True
        else:
            self._frames = mode_frames(equation, basis)
            self.threadsafe = self._frames.velocity.is_plain
            for name in self._frames.velocity.parameters:
                if trajectory.model.parameters[name] != equation.parameters[name]:
                    raise InputError(
                        f"The velocity depends on {name}. Pass an equation with the trajectory's "
                        "value."
                    )
        self.tracker, self._trajectory = self._frames.tracker, trajectory
        blow_up = trajectory.blow_up_time
        self.span = (trajectory.times[0], np.inf if blow_up is None else blow_up)

    def frames(self, times: np.ndarray) -> np.ndarray:
        coefficients = self._trajectory.at(times)
        if not np.isfinite(coefficients).all():
            raise BlowUpError(f"The reduced model blows up before t = {times.max():g}.")
        return self._frames(coefficients, times)
