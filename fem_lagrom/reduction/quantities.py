"""An equation's reported quantities, and errors in them."""

from functools import lru_cache
from typing import Any

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import Equation
from fem_lagrom.equation.observer import Observer
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import summed


@lru_cache(maxsize=4)
def observers_of(equation: Equation) -> dict[str, Observer]:
    quantities = equation.quantities(equation._discrete.fields)
    observers = {name: Observer(equation, value, name) for name, value in quantities.items()}
    for name, observer in observers.items():
        if (
            observer.unsteady
            or not name.isidentifier()
            or name in ("ftle", "x", "y", "t", "energy", "header")
        ):
            raise InputError(
                f"The quantity '{name}' must not vary with t, and needs a plain name other than "
                "ftle, x, y, t, energy and header."
            )
    if not observers:
        raise InputError("quantities must name at least one field to report.")
    return observers


def leading_observer(equation: Equation) -> Observer:
    return next(iter(observers_of(equation).values()))


def squared_norm(mass: Any, values: np.ndarray) -> float:
    return float(summed(mass.comm.tompi4py(), apply(mass, values[None])[0] @ values))


class QuantityError:
    """Squared L2 distances in one quantity between reduced states and given full states.

    All finite element work is done once here, so a distance costs O(r^2) and no communication.
    """

    def __init__(self, observer: Observer, basis: Basis, states: np.ndarray) -> None:
        fields = observer.of_modes(basis._offset, basis._modes)
        modes, targets = fields[1:], np.array([observer(state) for state in states]) - fields[0]
        comm, duals = basis.space.comm, apply(observer.mass, modes)
        self._gram = summed(comm, duals @ modes.T)
        self._overlaps = summed(comm, targets @ duals.T)
        self._squares = [squared_norm(observer.mass, target) for target in targets]

    def __call__(self, a: np.ndarray, target: int = 0) -> float:
        """Between the state with coefficients a (r,) and states[target]."""
        r = len(a)
        square = (
            a @ self._gram[:r, :r] @ a - 2 * a @ self._overlaps[target, :r] + self._squares[target]
        )
        return max(float(square), 0.0)
