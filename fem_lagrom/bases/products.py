"""Inner products of snapshots, each defined by a UFL form."""

from abc import ABC, abstractmethod
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError, positive
from fem_lagrom.core.threads import thread_map
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.fem.algebra import apply, assemble_matrix
from fem_lagrom.fem.arrays import Expression, Form, Space, mesh_of, summed, values_of
from fem_lagrom.full.snapshots import Snapshots, required_equation, required_ftle

_MASSES: WeakKeyDictionary[Snapshots, Any] = WeakKeyDictionary()
_ROWS = 64  # Snapshots at a time, so that M Y is never held whole.


def evolving_arguments(space: Space, equation: Equation | None) -> tuple[Expression, Expression]:
    """Trial and test functions, without the components that are multipliers."""
    arguments = fd.TrialFunction(space), fd.TestFunction(space)
    if equation is None or not equation.multipliers:
        return arguments
    kept = np.flatnonzero(discretise(equation).evolving_components).tolist()
    u, v = (fd.as_vector([whole[k] for k in kept]) for whole in arguments)
    return u, v


def l2_matrix(space: Space, equation: Equation | None = None) -> Any:
    return assemble_matrix(fd.inner(*evolving_arguments(space, equation)) * fd.dx)


def mass_of(snapshots: Snapshots) -> Any:
    """Their `l2_matrix`, which every basis fitted to them needs, assembled once."""
    if snapshots not in _MASSES:
        _MASSES[snapshots] = l2_matrix(snapshots.space, snapshots.equation)
    return _MASSES[snapshots]


def gram(matrix: Any, values: np.ndarray, centring: np.ndarray | None) -> np.ndarray:
    """Y M Y' for rows Y (n, owned), less their mean under the weights `centring` if given."""
    if centring is not None:
        values = values - centring @ values
    result = np.zeros((len(values), len(values)))

    def weighted(first: int) -> tuple[int, np.ndarray]:
        return first, apply(matrix, values[first : first + _ROWS])

    def multiply(block: tuple[int, np.ndarray]) -> None:
        first, rows = block
        last = first + len(rows)
        result[first:last, :last] = rows @ values[:last].T

    list(thread_map(multiply, map(weighted, reversed(range(0, len(values), _ROWS)))))
    return summed(matrix.comm.tompi4py(), np.tril(result) + np.tril(result, -1).T)


class InnerProduct(ABC):
    """Subclasses give `form`. Its assembled matrix M enters the snapshot eigenproblem as Y' M Y."""

    @abstractmethod
    def form(self, u: Expression, v: Expression, snapshots: Snapshots) -> Form:
        """A symmetric, positive bilinear form in `u` and `v`, which hold no multipliers.

        It may depend on the training `snapshots`.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _gram(self, snapshots: Snapshots, centring: np.ndarray | None) -> np.ndarray:
        return gram(self._matrix(snapshots), snapshots.states.values, centring)

    def _matrix(self, snapshots: Snapshots) -> Any:
        u, v = evolving_arguments(snapshots.space, snapshots.equation)
        form = self.form(u, v, snapshots)
        return mass_of(snapshots) if form.equals(fd.inner(u, v) * fd.dx) else assemble_matrix(form)


def gram_matrix(product: InnerProduct, snapshots: Snapshots, centred: bool) -> np.ndarray:
    """The products of all pairs of snapshots, less their mean if `centred`."""
    return product._gram(snapshots, snapshots.weights if centred else None)


class L2Product(InnerProduct):
    """The integral of u v. It gives the E-ROM."""

    def form(self, u: Expression, v: Expression, snapshots: Snapshots) -> Form:
        return fd.inner(u, v) * fd.dx


class H1Product(InnerProduct):
    """The integral of u v + grad u . grad v."""

    def form(self, u: Expression, v: Expression, snapshots: Snapshots) -> Form:
        return (fd.inner(u, v) + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx


class LambdaProduct(InnerProduct):
    """The integral of u v, weighted by the snapshots' time-mean FTLE. It gives the lambda-ROM."""

    def form(self, u: Expression, v: Expression, snapshots: Snapshots) -> Form:
        weight = snapshots.mean_ftle()
        if weight.function_space().mesh() is not mesh_of(snapshots.space):
            raise InputError(
                "The FTLE and the snapshots are on different meshes, so one cannot weight the "
                "other. Compute the FTLE without a seed mesh of its own."
            )
        lowest = min(snapshots.space.comm.allgather(values_of(weight).min(initial=np.inf)))
        if lowest <= 0:
            raise InputError(
                f"The lambda product needs a positive weight, but the time-mean FTLE falls to "
                f"{lowest:.3g}. Use the alpha product, or a positive Lagrangian field."
            )
        return weight * fd.inner(u, v) * fd.dx


class AlphaProduct(L2Product):
    """The L2 product of the states plus `alpha` times that of their FTLE fields: the alpha-ROM."""

    def __init__(self, alpha: float) -> None:
        self.alpha = positive("alpha", alpha, or_zero=True)

    def __repr__(self) -> str:
        return f"AlphaProduct({self.alpha:g})"

    def _gram(self, snapshots: Snapshots, centring: np.ndarray | None) -> np.ndarray:
        ftle = required_ftle(snapshots)
        form = self.form(*evolving_arguments(ftle.space, None), snapshots)
        lagrangian = gram(assemble_matrix(form), ftle.values, centring)
        return super()._gram(snapshots, centring) + self.alpha * lagrangian


class EnergyProduct(InnerProduct):
    """The quadratic part of the equation's `energy`, with its tied fields."""

    def form(self, u: Expression, v: Expression, snapshots: Snapshots) -> Form:
        raise InputError("The energy product's form is the equation's own `energy`.")

    def _gram(self, snapshots: Snapshots, centring: np.ndarray | None) -> np.ndarray:
        discrete, states = discretise(required_equation(snapshots)), snapshots.states.values
        offset = np.zeros(states.shape[1]) if centring is None else centring @ states
        modes = discrete.extended_modes(offset, (state - offset for state in states))
        return discrete.derived(Energy).matrix(modes)[1:, 1:]
