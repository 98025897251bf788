"""What `Equation.outputs` returns: sums of integrals and of values at points.

UFL has the integrals. This module adds `probe`, and validates the outputs for `Statement`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.equation.validation import check_form
from fem_lagrom.fem.arrays import Expression, Form, Mesh

Point = tuple[float, ...]

ARITHMETIC = (
    "Integrals and probes may be added, subtracted and multiplied from the left by numbers, "
    "parameters and inputs. Put any other operation inside the integral or the probe, or apply "
    "it to the arrays of run.outputs."
)


class PointValue(NamedTuple):
    """A scalar `expression` at a `point`. One that is the same everywhere needs no point."""

    expression: Expression
    point: Point | None


@dataclass(frozen=True, eq=False)
class Functional:
    """A number that depends on the fields: the sum of a `form` and of some `values` at points."""

    form: Form
    values: tuple[PointValue, ...] = ()

    __array_ufunc__ = None  # A NumPy number on the left then leaves the operation to this class.

    @classmethod
    def of(cls, term: Any) -> "Functional":
        """Convert a form, a number or an expression in the parameters, and refuse anything else."""
        if isinstance(term, Functional):
            return term
        if isinstance(term, ufl.Form):
            return cls(term)
        if _is_uniform_scalar(term):
            return cls(ufl.Form([]), (PointValue(ufl.as_ufl(term), None),))
        raise InputError(
            "An output must be one number: an integral such as fields.u * dx, a value such as "
            f"probe(fields.u, point), or a sum of them. A {type(term).__name__} is none of these."
        )

    def __add__(self, other: Any) -> "Functional":
        if isinstance(other, Real) and other == 0:  # Python's `sum` begins with it.
            return self
        term = Functional.of(other)
        return Functional(self.form + term.form, self.values + term.values)

    def __mul__(self, factor: Any) -> "Functional":
        if not _is_uniform_scalar(factor):
            raise InputError(ARITHMETIC)
        factor = ufl.as_ufl(factor)
        values = (PointValue(factor * expression, point) for expression, point in self.values)
        return Functional(factor * self.form, tuple(values))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Functional":
        return -1.0 * self

    def __sub__(self, other: Any) -> "Functional":
        return self + -Functional.of(other)

    def __rsub__(self, other: Any) -> "Functional":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Functional":
        return self * (1 / divisor)

    @property
    def points(self) -> list[Point]:
        return [point for _, point in self.values if point is not None]


def probe(expression: Expression, point: ArrayLike) -> Functional:
    """Return the value of a scalar `expression` at a `point`, as one of an equation's `outputs`.

    The expression may hold the fields, their derivatives, the parameters, the inputs and the time,
    in any way. Probes and integrals can be added, subtracted and scaled. Where the expression jumps
    between cells, the value is that of one of the cells.
    """
    if not isinstance(expression, ufl.core.expr.Expr):
        raise InputError(
            f"probe takes a UFL expression such as fields.u, not a {type(expression).__name__}."
        )
    if expression.ufl_shape or expression.ufl_free_indices:
        raise InputError(
            f"probe takes a scalar, not an expression of shape {expression.ufl_shape}. Make an "
            "output of each component, as in probe(fields.u[0], point)."
        )
    if any(map(_needs_an_integral, unique_pre_traversal(expression))):
        raise InputError(
            "A point has no facet and no test function, so a probe cannot hold a normal, a jump "
            "or a test function. Write the normal out, as in as_vector([1, 0])."
        )
    try:
        place = np.atleast_1d(np.asarray(point, dtype=float))
    except (TypeError, ValueError):
        place = np.array([np.nan])
    if place.ndim != 1 or not np.isfinite(place).all():
        raise InputError(f"probe takes one point, as a list of its coordinates, not {point!r}.")
    return Functional(ufl.Form([]), (PointValue(expression, tuple(place.tolist())),))


def checked_outputs(outputs: Any, fields: list[str], mesh: Mesh) -> dict[str, Functional]:
    """Validate what `Equation.outputs` returned. The names of the `fields` are taken."""
    if not isinstance(outputs, Mapping):
        raise InputError('outputs must return a dictionary, such as {"heat": fields.u * dx}.')
    checked = {}
    for name, value in outputs.items():
        if not isinstance(name, str) or not name or name in (TIME, *fields):
            raise InputError(
                f"An output's name must be text, other than {', '.join([TIME, *fields])}, so "
                f"{name!r} cannot be one."
            )
        try:
            checked[name] = Functional.of(value)
            _check_domain(checked[name], mesh)
        except InputError as error:
            raise InputError(f"The output '{name}' cannot be used. {error}") from None
    return checked


def _check_domain(functional: Functional, mesh: Mesh) -> None:
    check_form(functional.form, "outputs", 0, mesh)
    parts = [functional.form, *(expression for expression, _ in functional.values)]
    if any(domain is not mesh for part in parts for domain in _meshes_of(part)):
        raise InputError("It lies on another mesh than the equation. Use self.mesh.")
    for point in functional.points:
        if len(point) != mesh.geometric_dimension:
            raise InputError(
                f"The point {list(point)} needs {mesh.geometric_dimension} coordinates."
            )


def _meshes_of(part: Form | Expression) -> list[Mesh]:
    domains = part.ufl_domains() if isinstance(part, ufl.Form) else extract_domains(part)
    return [mesh for domain in domains for mesh in domain.meshes]


def _needs_an_integral(node: Expression) -> bool:
    kinds = ufl.classes.Argument | ufl.classes.Restricted | ufl.classes.GeometricFacetQuantity
    return isinstance(node, kinds)


def _is_uniform_scalar(value: Any) -> bool:
    """Tell whether the value is a number, or a scalar expression that does not vary in space."""
    if not isinstance(value, ufl.core.expr.Expr):
        return isinstance(value, Real)
    uniform = fd.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
    is_uniform = all(isinstance(leaf, uniform) for leaf in traverse_unique_terminals(value))
    return is_uniform and not value.ufl_shape
