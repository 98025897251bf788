"""The velocity of a reduced run, as a `Flow` through which the diagnostics move particles.

A velocity that is linear in the state is packed once for each mode. Each frame is then a sum of
those packed modes, weighted by the run's coefficients at that time.
"""

from weakref import WeakKeyDictionary

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.fem.fields.series import require_space
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.pairing import require_pair
from fem_lagrom.transport.finite_element.flows import finite_frames, tracker_and_frames, velocity_of
from fem_lagrom.transport.finite_element.tracker import SpaceTracker
from fem_lagrom.transport.flows.mesh_flow import MeshFlow
from fem_lagrom.transport.flows.modal_frames import ModeFrames, ReducedFrames


class ReducedFlow(MeshFlow):
    """The velocity of a reduced run. The model is integrated further where a window needs that.

    If the run has `doubts`, or a window leaves the span for which the model's error holds, then the
    fields and paths list the reasons as their own `doubts`.

    Args:
        equation: It gives the velocity of a state. Pass None if the state is itself the velocity.
        basis: The one that the model was reduced on, or a larger one that starts with it.
        trajectory: The run.
    """

    def __init__(self, equation: Equation | None, basis: Basis, trajectory: Trajectory) -> None:
        if equation is not None:
            require_space(basis.space, equation.space, "basis", "the equation")
        require_pair(trajectory.model, basis)
        if equation is not None:
            _require_same_parameters(equation, trajectory)
        tracker, modes = _tracker_and_modes(equation, basis)
        super().__init__(tracker, ReducedFrames(modes, trajectory))


def _require_same_parameters(equation: Equation, trajectory: Trajectory) -> None:
    for name in velocity_of(discretise(equation))[0].parameters:
        if symbol_values(trajectory.model)[name] != symbol_values(equation)[name]:
            raise InputError(
                f"The velocity depends on {name}. Pass an equation with the trajectory's value."
            )


class _NonlinearFrames(ModeFrames):
    """A velocity that is unsteady or not linear in the state, and so is made from each state."""

    is_threadsafe = False

    def __init__(self, discrete: Discretisation, basis: Basis) -> None:
        self._velocity, self._tracker = velocity_of(discrete)
        self._span = basis.span

    def __call__(self, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
        velocities = map(self._velocity, map(self._span.state, coefficients), times)
        return finite_frames(self._tracker, np.array(list(velocities)))

    def rounded(self, r: int) -> ModeFrames:
        return self


def _packed_modes(discrete: Discretisation | None, basis: Basis) -> tuple[SpaceTracker, ModeFrames]:
    if discrete is None:
        if basis.space.value_shape != (basis.space.mesh().geometric_dimension,):
            raise InputError("The state is not a velocity, so ReducedFlow needs an equation.")
        tracker, rows = tracker_and_frames([basis.offset, *basis])
        return tracker, ModeFrames(rows)
    velocity, tracker = velocity_of(discrete)
    if not velocity.is_steady_linear:
        return tracker, _NonlinearFrames(discrete, basis)
    velocities = velocity.of_modes(basis.span.offset, basis.span.modes)
    return tracker, ModeFrames(finite_frames(tracker, velocities))


_PACKED: WeakKeyDictionary[Basis, tuple[Discretisation | None, tuple[SpaceTracker, ModeFrames]]]
_PACKED = WeakKeyDictionary()


def _tracker_and_modes(equation: Equation | None, basis: Basis) -> tuple[SpaceTracker, ModeFrames]:
    """Pack the modes of a basis. They are kept, since all its models and runs need them."""
    discrete = discretise(equation) if equation else None
    if basis not in _PACKED or _PACKED[basis][0] is not discrete:
        _PACKED[basis] = discrete, _packed_modes(discrete, basis)
    return _PACKED[basis][1]


def mode_frames(equation: Equation | None, basis: Basis) -> ModeFrames:
    """Return the map from the coefficients of a basis to frames of the velocity."""
    return _tracker_and_modes(equation, basis)[1]
