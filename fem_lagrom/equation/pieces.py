"""A form, split into constant, linear, quadratic and general pieces, each with a scalar factor.

The full model evaluates each kind of piece in its own way, and `galerkin` gives each exact tensors
or a quadrature rule.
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

from fem_lagrom.core import formula
from fem_lagrom.equation.polynomial import Expander, Monomial
from fem_lagrom.equation.written import leaves_of
from fem_lagrom.fem.arrays import Expression, Form, Function, values_of

GENERAL = 3
"""The degree of a piece that is more than quadratic in the fields, or is no polynomial."""


class Summand(NamedTuple):
    """weight * monomial, under the measure of `integral`."""

    integral: Any
    monomial: Monomial
    weight: Expression

    def depends_on(self, field: Function) -> bool:
        return any(leaf is field for leaf in leaves_of(self.weight, *self.monomial.jets))


@dataclass(frozen=True, eq=False)
class Piece:
    """formula * form, where the form is homogeneous of `degree` in the fields, or GENERAL.

    `embedded` names the parameters, or the time, that could not be factored out of the form.
    """

    formula: str
    degree: int
    embedded: frozenset[str]
    summands: tuple[Summand, ...]

    @cached_property
    def form(self) -> Form:
        integrals = []
        for integral, monomial, weight in self.summands:
            integrals.append(integral.reconstruct(integrand=prod(monomial.jets, start=weight)))
        return ufl.Form(integrals)

    @property
    def is_unsteady(self) -> bool:
        return formula.is_unsteady(self.formula) or formula.TIME in self.embedded

    def depends_on(self, field: Function) -> bool:
        return any(summand.depends_on(field) for summand in self.summands)

    def separated(self, test: Callable[[Summand], bool]) -> tuple["Piece", "Piece"]:
        """The parts whose summands pass and fail the test."""
        own = tuple(filter(test, self.summands))
        others = tuple(filterfalse(test, self.summands))
        return replace(self, summands=own), replace(self, summands=others)

    def vector(self) -> np.ndarray:
        """The form, assembled at the fields' present values."""
        return values_of(fd.assemble(self.form))

    def jacobian(self, field: Function) -> Form:
        return expand_derivatives(fd.derivative(self.form, field))


def split(form: Form, expand: Expander) -> list[Piece]:
    """Group the form's terms by their factor, their degree, and the symbols built into them."""
    groups = defaultdict(list)
    for integral in form.integrals():
        for monomial, weight in expand(integral.integrand()).items():
            degree = GENERAL if monomial.general else min(len(monomial.field_jets), GENERAL)
            key = (monomial.formula, degree, expand.symbols_in(weight))
            groups[key].append(Summand(integral, monomial, weight))
    return [Piece(*key, tuple(summands)) for key, summands in groups.items()]


def by_integral(pieces: list[Piece]) -> list[tuple[str, list[Summand]]]:
    """The summands that share a factor and a measure, which one rule can integrate.

    Each factor gets rules of its own, which stay accurate however a parameter rescales them.
    """
    groups = defaultdict(list)
    for piece in pieces:
        for summand in piece.summands:
            integral = summand.integral
            measure = (integral.integral_type(), integral.subdomain_id(), str(integral.metadata()))
            groups[piece.formula, measure].append(summand)
    return [(text, summands) for (text, _), summands in groups.items()]


def derivative_forms(form: Form, fields: list[Function]) -> dict[int, Form]:
    """The derivatives that are not zero, by the number of the field."""
    forms = {}
    for k, field in enumerate(fields):
        if field in form.coefficients():
            forms[k] = expand_derivatives(fd.derivative(form, field))
    return {k: derivative for k, derivative in forms.items() if not derivative.empty()}
