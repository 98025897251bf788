"""The velocity of a reduced run, as a `Flow` through which the diagnostics move particles.

A velocity that is linear in the state is packed once for each mode. Each frame is then a sum of
those packed modes, weighted by the run's coefficients at that time.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.precision import CACHED_BYTES
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.fem.fields.series import require_space
from fem_lagrom.models.trajectory import Trajectory, coefficients_in_windows
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.pairing import require_pair
from fem_lagrom.transport.finite_element.flows import (
    FiniteElementFlow,
    FrameSource,
    SampledFlow,
    finite_frames,
    is_close_enough,
    velocity_of,
)
from fem_lagrom.transport.windows import Window


class BlowUpError(InputError):
    """A window reaches past the time at which its reduced model blows up or stalls."""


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


class ModeFrames:
    """Makes velocity frames from the coefficients of a basis.

    Attributes:
        is_linear: Whether the velocity is steady and linear in the state, but for a constant.
        parameters: The names of those on which the velocity depends.
    """

    def __init__(self, equation: Equation | None, basis: Basis) -> None:
        self.discrete = discretise(equation) if equation else None
        self._span = basis.span
        if self.discrete is None:
            if basis.space.value_shape != (basis.space.mesh().geometric_dimension,):
                raise InputError("The state is not a velocity, so ReducedFlow needs an equation.")
            numbers = np.arange(len(basis) + 1.0)
            source = SampledFlow([basis.offset, *basis], numbers).source
            self.tracker = source.tracker
            self._modes = source.frames(numbers)
            self.is_linear = True
            self.parameters = frozenset[str]()
            return
        self._velocity, self.tracker = velocity_of(self.discrete)
        self.is_linear = self._velocity.is_steady_linear
        self.parameters = self._velocity.parameters
        if self.is_linear:
            velocities = self._velocity.of_modes(self._span.offset, self._span.modes)
            self._modes = finite_frames(self.tracker, velocities)

    def __call__(self, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return a frame for each row of the `coefficients` (times, r) of the leading modes."""
        if not self.is_linear:
            velocities = map(self._velocity, map(self._span.state, coefficients), times)
            return finite_frames(self.tracker, np.array(list(velocities)))
        count, r = coefficients.shape
        weights = np.ones((count, 1 + r), self._modes.dtype)
        weights[:, 1:] = coefficients
        frames = weights @ self._modes[: 1 + r].reshape(1 + r, -1)
        return frames.reshape(count, *self._modes.shape[1:])

    @cached_property
    def _rounded(self) -> "ModeFrames":
        rounded = copy.copy(self)
        rounded._modes = self._modes.astype(np.float32)
        return rounded

    def in_single_precision(self, a: np.ndarray, particles: Particles, step: float) -> "ModeFrames":
        """Return a rounded copy if that pays, and does no harm at the coefficients `a` (r,)."""
        if not self.is_linear or self._modes[: len(a)].nbytes <= CACHED_BYTES:
            return self
        with np.errstate(over="ignore", invalid="ignore"):
            exact, rounded = (frames(a[None], np.zeros(1))[0] for frames in (self, self._rounded))
        is_close = is_close_enough(self.tracker, exact, rounded, particles, step)
        return self._rounded if is_close else self


_MODE_FRAMES: WeakKeyDictionary[Basis, ModeFrames] = WeakKeyDictionary()


def mode_frames(equation: Equation | None, basis: Basis) -> ModeFrames:
    """Return the frames of a basis. They are kept, since all its models and runs need them."""
    discrete = discretise(equation) if equation else None
    if basis not in _MODE_FRAMES or _MODE_FRAMES[basis].discrete is not discrete:
        _MODE_FRAMES[basis] = ModeFrames(equation, basis)
    return _MODE_FRAMES[basis]


class _ReducedFrames(FrameSource):
    def __init__(self, equation: Equation | None, basis: Basis, trajectory: Trajectory) -> None:
        self._frames = mode_frames(equation, basis)
        self._trajectory = trajectory
        for name in self._frames.parameters:
            if equation and trajectory.model.parameters[name] != equation.parameters[name]:
                raise InputError(
                    f"The velocity depends on {name}. Pass an equation with the trajectory's value."
                )
        self.tracker = self._frames.tracker
        self.threadsafe = self._frames.is_linear
        end = trajectory.stop_time
        self.span = (trajectory.times[0], np.inf if end is None else end)
        self._known: dict[bytes, np.ndarray] = {}  # Coefficients, by the times that they are for.

    def prepared_for(self, windows: Sequence[Window]) -> FrameSource:
        """Integrate the model over all the windows together, if that is faster than one by one."""
        times = np.array([window.times for window in windows])
        if (coefficients := coefficients_in_windows(self._trajectory, times)) is None:
            return self
        ready = copy.copy(self)
        ready._known = {row.tobytes(): a for row, a in zip(times, coefficients, strict=True)}
        return ready

    def in_single_precision(self, particles: Particles, window: Window) -> FrameSource:
        a = self._coefficients(np.array([window.start]))[0]
        if (frames := self._frames.in_single_precision(a, particles, window.step)) is self._frames:
            return self
        single = copy.copy(self)
        single._frames = frames
        return single

    def _coefficients(self, times: np.ndarray) -> np.ndarray:
        known = self._known.get(times.tobytes())
        coefficients = self._trajectory.at(times) if known is None else known
        if not np.isfinite(coefficients).all():
            raise BlowUpError(f"The reduced model blows up or stalls before t = {times.max():g}.")
        return coefficients

    def frames(self, times: np.ndarray) -> np.ndarray:
        return self._frames(self._coefficients(times), times)
