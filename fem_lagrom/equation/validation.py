"""Refuse the forms, spaces and conditions that the full model cannot solve.

`Statement` calls these checks as it collects an equation, before any long work.
"""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.fem.arrays import Expression, Form, Mesh, Space
from fem_lagrom.fem.internals import cell_tags, facet_tags
from fem_lagrom.fem.meshes.boundaries import boundary_tags

STEADY = (
    "Steady problems are written with `steady = True`. Leave `mass` out, and list in "
    "`multipliers` only the fields that enforce a constraint, as a pressure does."
)


def listed_conditions(conditions: Any) -> list[Any]:
    """Return a list of DirichletBCs, given one, several or None."""
    listed = [conditions] if isinstance(conditions, fd.DirichletBC) else list(conditions or [])
    if not all(isinstance(condition, fd.DirichletBC) for condition in listed):
        raise InputError("Boundary conditions must be DirichletBCs. Impose others in the form.")
    return listed


def check_space(space: Space) -> None:
    if any(part.ufl_element().family() == "Real" for part in space.subspaces):
        raise InputError(
            "A state cannot have a part in the Real space. A constant that a multiplier, a tied "
            "field or a linear steady problem leaves free needs none: its mean is set to zero."
        )
    if any(part.boundary_set for part in space.subspaces):
        raise InputError(
            "A RestrictedFunctionSpace is not supported. Use the space that it restricts: "
            "DirichletBCs on that space give the same solution."
        )


def check_form(form: Form, name: str, arguments: int, mesh: Mesh) -> None:
    """Require a form that has this many `arguments`, and only tags that the mesh has."""
    needs = ["no test function", "a test function in every term", "a trial and a test function"]
    if not isinstance(form, ufl.Form) or (len(form.arguments()) != arguments and not form.empty()):
        raise InputError(
            f"{name} must return a UFL form, such as (...) * dx, with {needs[arguments]}."
        )
    for integral in form.integrals():
        _check_operators(integral.integrand(), name)
        kind = integral.integral_type()
        where = integral.subdomain_id()
        if kind in ("exterior_facet", "exterior_facet_vert"):
            check_boundary(where, mesh)
        elif kind in ("cell", "interior_facet", "interior_facet_vert") and where != "everywhere":
            present = cell_tags(mesh) if kind == "cell" else facet_tags(mesh)
            for tag in set(where if isinstance(where, tuple) else [where]).difference(present):
                raise unknown(f"{kind.partition('_vert')[0].replace('_', ' ')} tag", tag, present)


def _check_operators(integrand: Expression, name: str) -> None:
    """Refuse Irksome's `Dt`, and nesting that is too deep. A long sum or product is one level."""
    levels: dict[Expression, int] = {}
    for node in unique_post_traversal(integrand):
        if type(node).__name__ == "TimeDerivative":
            raise InputError(
                f"{name} holds Dt, but an Equation states mass(d state / dt, v) = rhs. Return "
                "that term from mass(self, fields, tests), without Dt, or leave it out if it is "
                "inner(Dt(u), v) * dx. Move the other terms to the right-hand side."
            )
        is_chain = isinstance(node, ufl.classes.Sum | ufl.classes.Product)
        below = [
            levels[part] + (not is_chain or type(part) is not type(node))
            for part in node.ufl_operands
        ]
        levels[node] = max(below, default=0)
    fix = f"Simplify {name}. If it spells out a table, write fem_lagrom.Table(points, values)(x)."
    require_within_limit("levels of nesting", levels[integrand], fix)


def check_quantities(quantities: Any) -> None:
    if not isinstance(quantities, Mapping):
        raise InputError('quantities must return a dictionary, such as {"u": fields.u}.')
    for name, value in quantities.items():
        if not isinstance(value, ufl.core.expr.Expr):
            raise InputError(
                f"The quantity '{name}' must be a field, written as a UFL expression. For a "
                "number, such as u * dx or a probe, return it from outputs(self, fields) instead."
            )


def check_boundary(where: Any, mesh: Mesh) -> None:
    if isinstance(where, tuple | list):
        for part in where:
            check_boundary(part, mesh)
    elif not isinstance(where, str):
        boundary_tags(mesh, [where])
    elif where not in ("on_boundary", "everywhere", "top", "bottom"):
        raise InputError(f"Firedrake takes tags, not names: write self.boundary('{where}').")


def check_linear_mass(mass: Form) -> None:
    if mass.empty():
        raise InputError(STEADY)
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(mass)), mass.arguments())
    except ArityMismatch:
        raise InputError(
            "A nonlinear mass is not supported: mass must be linear in the fields and in the "
            "tests. To solve d m(u) / dt = ..., make m a state field, and list u in `multipliers` "
            "with the constraint m = m(u)."
        ) from None
