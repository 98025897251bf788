"""An equation's forms, exactly as the user wrote them, and the checks that they make sense."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formula import TIME
from fem_lagrom.fem.arrays import Expression, Form, Function, Mesh, Space, anywhere, mesh_of
from fem_lagrom.fem.boundaries import boundary_tags

Fields = SimpleNamespace


class TiedProblem(NamedTuple):
    """lhs(field, q) = rhs(earlier fields, q) for all q, under Dirichlet conditions."""

    name: str
    lhs: Form
    rhs: Form
    conditions: list[Any]
    field: Function


@dataclass
class Statement:
    """The forms are written in `state` and in the ties' fields, which `fields` holds by name."""

    names: tuple[str, ...]
    multipliers: tuple[str, ...]
    signed: tuple[str, ...]
    symbols: dict[str, Any]  # The Constants of the time and of the parameters.
    state: Function
    fields: Fields
    conditions: list[Any]
    ties: list[TiedProblem]
    mass: Form
    rhs: Form
    # These are asked for only when they are needed.
    energy: Callable[[Fields], Form]
    velocity: Callable[[Fields], Expression]
    quantities: Callable[[Fields], dict[str, Expression]]
    _inputs: dict[int, tuple[Any, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_form(self.mass, "mass", 2, self.mesh)
        check_form(self.rhs, "rhs", 1, self.mesh)
        conditions = list(self.conditions)
        for tie in self.ties:
            check_form(tie.lhs, f"a for {tie.name}", 2, self.mesh)
            check_form(tie.rhs, f"L for {tie.name}", 1, self.mesh)
            self.watch(tie.lhs, tie.rhs)
            conditions += tie.conditions
        for condition in conditions:
            _check_tags(condition.sub_domain, self.mesh)
        self.watch(self.mass, self.rhs, self.mesh.coordinates, *map(dirichlet_data, conditions))
        self.watch(*self.symbols.values())

    @property
    def space(self) -> Space:
        return self.state.function_space()

    @property
    def mesh(self) -> Mesh:
        return mesh_of(self.space)

    @property
    def functions(self) -> list[Function]:
        return [self.state, *(tie.field for tie in self.ties)]

    def watch(self, *parts: Form | Expression) -> None:
        """Note the values of the Constants and Functions that these forms take as given."""
        varying = {id(self.symbols[TIME]), *map(id, self.functions)}
        for leaf in leaves_of(*parts):
            if isinstance(leaf, fd.Constant | fd.Function) and id(leaf) not in varying:
                self._inputs.setdefault(id(leaf), (leaf, _content(leaf)))

    def is_current(self) -> bool:
        """Whether none of those has been assigned another value since."""
        same = all(np.array_equal(_content(leaf), old) for leaf, old in self._inputs.values())
        return not anywhere(self.space.comm, not same)


def _content(leaf: Any) -> np.ndarray:
    return np.concatenate([np.ravel(dat.data_ro) for dat in leaf.dat])


def expressions_of(*parts: Form | Expression) -> Iterable[Expression]:
    """Expressions as they are, and the integrands of forms."""
    for part in parts:
        if isinstance(part, ufl.Form):
            yield from (integral.integrand() for integral in part.integrals())
        else:
            yield part


def leaves_of(*parts: Form | Expression) -> Iterable[Expression]:
    for expression in expressions_of(*parts):
        yield from traverse_unique_terminals(expression)


def named_parts(names: tuple[str, ...], function: Expression) -> Fields:
    parts = ufl.split(function) if len(names) > 1 else [function]
    return Fields(**dict(zip(names, parts, strict=True)))


def as_expression(value: Any) -> Expression:
    """UFL from a number, or from nested tuples, lists or arrays."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return ufl.as_tensor(value) if isinstance(value, tuple | list) else ufl.as_ufl(value)


def dirichlet_data(condition: Any) -> Expression:
    """The value as it was given. Firedrake's public `function_arg` has lost the expression."""
    return as_expression(condition._original_arg)


def listed_conditions(conditions: Any) -> list[Any]:
    """From one DirichletBC, several, or None."""
    listed = [conditions] if isinstance(conditions, fd.DirichletBC) else list(conditions or [])
    if not all(isinstance(condition, fd.DirichletBC) for condition in listed):
        raise InputError("Boundary conditions must be DirichletBCs. Impose others in the form.")
    return listed


def check_form(form: Form, name: str, arguments: int, mesh: Mesh) -> None:
    needs = ["no test function", "a test function in every term", "a trial and a test function"]
    if not isinstance(form, ufl.Form) or (len(form.arguments()) != arguments and not form.empty()):
        raise InputError(
            f"{name} must return a UFL form, such as (...) * dx, with {needs[arguments]}."
        )
    for integral in form.integrals():
        if integral.integral_type() in ("exterior_facet", "exterior_facet_vert"):
            _check_tags(integral.subdomain_id(), mesh)


def _check_tags(where: Any, mesh: Mesh) -> None:
    if isinstance(where, tuple | list):
        for part in where:
            _check_tags(part, mesh)
    elif not isinstance(where, str):
        boundary_tags(mesh, [where])
    elif where not in ("on_boundary", "everywhere", "top", "bottom"):
        raise InputError(f"Firedrake takes tags, not names: write self.boundary('{where}').")
