"""The fields that an equation reports, such as a streamfunction, and their errors.

Closures, `choose_alpha` and studies use these to compare reduced states with full ones.
"""

from typing import Any

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.equation.observer import Observer, quantity_observers
from fem_lagrom.fem.algebra import apply, squared_norms
from fem_lagrom.fem.arrays import summed


def observers_of(equation: Equation) -> dict[str, Observer]:
    return discretise(equation).derived(quantity_observers)


def leading_observer(equation: Equation) -> Observer:
    """Return the observer of the equation's first quantity, by which models are ranked."""
    return next(iter(observers_of(equation).values()))


def squared_norm(mass: Any, values: np.ndarray) -> float:
    return float(squared_norms(mass, values[None])[0])


class QuantityError:
    """Squared L2 distances in one quantity between reduced states and given full states.

    All finite element work is done once here, so a distance costs O(r^2) and no communication.
    """

    def __init__(self, observer: Observer, basis: Basis, states: np.ndarray) -> None:
        fields = observer.of_modes(basis.span.offset, basis.span.modes)
        modes, targets = fields[1:], np.array([observer(state) for state in states]) - fields[0]
        comm, duals = basis.space.comm, apply(observer.mass, modes)
        self._gram = summed(comm, duals @ modes.T)
        self._overlaps = summed(comm, targets @ duals.T)
        self._squares = squared_norms(observer.mass, targets)

    def __call__(self, a: np.ndarray, target: int = 0) -> float:
        """Return the squared distance from the state with coefficients a (r,) to states[target]."""
        r = len(a)
        square = (
            a @ self._gram[:r, :r] @ a - 2 * a @ self._overlaps[target, :r] + self._squares[target]
        )
        return max(float(square), 0.0)
