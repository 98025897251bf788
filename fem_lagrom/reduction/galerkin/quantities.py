"""The fields that an equation reports, such as a streamfunction, and their errors.

Closures, `choose_alpha` and studies use these to compare reduced states with full ones.
"""

from typing import Any

import numpy as np

from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.equation.observer import Observer, quantity_observers
from fem_lagrom.fem.algebra import squared_norms
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.distances import Distances
from fem_lagrom.reduction.bases.norm import Norm
from fem_lagrom.reduction.bases.span import Span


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
        span = Span(observer.space, fields[0], fields[1:], observer.mass)
        targets = np.array([observer(state) for state in states])
        norm = Norm(observer.space, observer.mass)
        near = basis.span.coefficients(states)
        self._distances = Distances.between(span, targets, norm, coefficients=near)

    def __call__(self, a: np.ndarray, target: int = 0) -> float:
        """Return the squared distance from the state with coefficients a (r,) to states[target]."""
        return float(self._distances.of(slice(target, target + 1)).squares(a[None]).sum())
