"""Inner products of snapshots, each defined by a UFL form.

The inner product decides which errors a POD basis makes small. `correlation.py` applies it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError, positive
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.equation.validation import check_form
from fem_lagrom.fem.algebra import apply, assemble_matrix, looks_symmetric
from fem_lagrom.fem.arrays import Expression, Form, Space, component_parts, mesh_of, values_of
from fem_lagrom.simulation.snapshots.snapshots import Snapshots, required_equation, required_ftle

_MASSES: WeakKeyDictionary[Snapshots, Any] = WeakKeyDictionary()


def evolving_arguments(space: Space, equation: Equation | None) -> tuple[Expression, Expression]:
    """Return the trial and test functions, without the components that are multipliers."""
    arguments = fd.TrialFunction(space), fd.TestFunction(space)
    if equation is None or not equation.multipliers:
        return arguments
    is_multiplier = np.isin(equation.state, equation.multipliers)
    kept = np.flatnonzero(~is_multiplier[component_parts(space)]).tolist()
    u, v = (fd.as_vector([whole[k] for k in kept]) for whole in arguments)
    return u, v


def l2_matrix(space: Space, equation: Equation | None = None) -> Any:
    """Assemble the matrix of the L2 product. With an `equation`, it leaves out the multipliers."""
    return assemble_matrix(fd.inner(*evolving_arguments(space, equation)) * fd.dx)


def mass_of(snapshots: Snapshots) -> Any:
    """Return the `l2_matrix` of the snapshots. It is cached, because every basis needs it."""
    if snapshots not in _MASSES:
        _MASSES[snapshots] = l2_matrix(snapshots.space, snapshots.equation)
    return _MASSES[snapshots]


CorrelationTerm = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]
"""A term Y M Y' of the correlation matrix, as rows Y (n, owned) and a function that applies M."""


class InnerProduct(ABC):
    """An inner product for the POD. A subclass needs to define only `form`.

    The matrix M of that form gives the correlation matrix Y M Y' of the snapshots, which are the
    rows of Y.
    """

    @abstractmethod
    def form(self, u: Expression, v: Expression, snapshots: Snapshots) -> Form:
        """Return a symmetric, positive bilinear form in `u` and `v`, which hold no multipliers.

        It may depend on the training `snapshots`. Their mesh is `snapshots.space.mesh()`.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _correlation_terms(self, snapshots: Snapshots) -> list[CorrelationTerm]:
        return [(snapshots.states.values, partial(apply, self._matrix(snapshots)))]

    def _matrix(self, snapshots: Snapshots) -> Any:
        u, v = evolving_arguments(snapshots.space, snapshots.equation)
        form = self.form(u, v, snapshots)
        name = f"{type(self).__name__}.form"
        check_form(form, name, 2, mesh_of(snapshots.space))
        if form.equals(fd.inner(u, v) * fd.dx):
            return mass_of(snapshots)
        matrix = assemble_matrix(form)
        if not looks_symmetric(matrix) or not matrix.getDiagonal().sum() > 0:
            raise InputError(
                f"{name} is not an inner product. It must be finite, symmetric in u and v, and "
                "not negative when u equals v."
            )
        return matrix


class L2Product(InnerProduct):
    """The integral of u v. It gives the standard POD, which Xie et al. call the E-ROM."""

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

    def _correlation_terms(self, snapshots: Snapshots) -> list[CorrelationTerm]:
        ftle = required_ftle(snapshots)
        matrix = assemble_matrix(self.form(*evolving_arguments(ftle.space, None), snapshots))
        matrix.scale(self.alpha)
        return [*super()._correlation_terms(snapshots), (ftle.values, partial(apply, matrix))]


class EnergyProduct(InnerProduct):
    """The quadratic part of the equation's `energy`, with its tied fields."""

    def form(self, u: Expression, v: Expression, snapshots: Snapshots) -> Form:
        raise InputError("The energy product's form is the equation's own `energy`.")

    def _correlation_terms(self, snapshots: Snapshots) -> list[CorrelationTerm]:
        energy = discretise(required_equation(snapshots)).derived(Energy)
        return [(snapshots.states.values, lambda rows: energy.hessian(rows) / 2)]


def is_blind_to_units(product: InnerProduct) -> bool:
    """Tell whether the product just adds up the fields. Any other says itself how they compare."""
    return type(product) in (L2Product, H1Product, LambdaProduct, AlphaProduct)
