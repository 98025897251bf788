"""Split a form into constant, linear, quadratic and general pieces, each with a scalar factor.

The full model evaluates each kind of piece in its own way, and `galerkin` gives each piece either
exact tensors or a quadrature rule.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse
from math import prod
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.as_written import leaves_of
from fem_lagrom.equation.terms.polynomial import Expander, Monomial
from fem_lagrom.fem.algebra import assemble_vector
from fem_lagrom.fem.arrays import Expression, Form, Function

GENERAL = 3
"""The degree of a piece that is more than quadratic in the fields, or is no polynomial."""


class Summand(NamedTuple):
    """The integral of weight * monomial, with the measure of `integral`."""

    integral: Any
    monomial: Monomial
    weight: Expression

    def depends_on(self, field: Function) -> bool:
        return any(leaf is field for leaf in leaves_of(self.weight, *self.monomial.variables))


@dataclass(frozen=True, eq=False)
class Piece:
    """The product formula * form, where the formula holds only the parameters and the time.

    The form is homogeneous of this `degree` in the fields, unless the degree is GENERAL. `embedded`
    names the parameters, or the time, that could not be factored out of the form.
    """

    formula: str
    degree: int
    embedded: frozenset[str]
    summands: tuple[Summand, ...]

    @cached_property
    def form(self) -> Form:
        integrals = []
        for integral, monomial, weight in self.summands:
            integrals.append(integral.reconstruct(integrand=prod(monomial.variables, start=weight)))
        return ufl.Form(integrals)

    @property
    def is_unsteady(self) -> bool:
        return formula.is_unsteady(self.formula) or formula.TIME in self.embedded

    def depends_on(self, field: Function) -> bool:
        return any(summand.depends_on(field) for summand in self.summands)

    def separated(self, test: Callable[[Summand], bool]) -> tuple["Piece", "Piece"]:
        """Split the piece in two: the summands that pass the test, and those that fail it."""
        own = tuple(filter(test, self.summands))
        others = tuple(filterfalse(test, self.summands))
        return replace(self, summands=own), replace(self, summands=others)

    def vector(self) -> np.ndarray:
        """Assemble the form at the present values of the fields."""
        return assemble_vector(self.form)

    def jacobian(self, field: Function) -> Form:
        return expand_derivatives(fd.derivative(self.form, field))


def split(form: Form, expand: Expander) -> list[Piece]:
    """Group the form's terms by their factor, their degree and their embedded symbols."""
    groups = defaultdict(list)
    for integral in form.integrals():
        for monomial, weight in expand(integral.integrand()).items():
            degree = GENERAL if monomial.general else min(len(monomial.field_variables), GENERAL)
            key = (monomial.formula, degree, expand.symbols_in(weight))
            groups[key].append(Summand(integral, monomial, weight))
    return [Piece(*key, tuple(summands)) for key, summands in groups.items()]


def by_integral(pieces: list[Piece]) -> list[tuple[str, list[Summand]]]:
    """Group the summands by their factor and measure. One quadrature rule can integrate a group.

    Each factor gets its own rule, which then stays accurate however a parameter rescales it.
    """
    groups = defaultdict(list)
    for piece in pieces:
        for summand in piece.summands:
            integral = summand.integral
            measure = (integral.integral_type(), integral.subdomain_id(), str(integral.metadata()))
            groups[piece.formula, measure].append(summand)
    return [(text, summands) for (text, _), summands in groups.items()]


def derivative_forms(form: Form, fields: list[Function]) -> dict[int, Form]:
    """Return the nonzero derivatives of the form, by the index of the field."""
    forms = {}
    for k, field in enumerate(fields):
        if field in form.coefficients():
            forms[k] = expand_derivatives(fd.derivative(form, field))
    return {k: derivative for k, derivative in forms.items() if not derivative.empty()}
