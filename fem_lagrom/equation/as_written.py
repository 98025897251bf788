"""Keep what one of the user's methods returned, together with a way to call that method again.

The check against Firedrake and the plain path both start from here, so that they never depend on
our own rewriting of a form.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.symbols import Log, TableValue, logging_into
from fem_lagrom.fem.arrays import Expression, Form
from fem_lagrom.fem.internals import original_data


@dataclass(frozen=True, eq=False)
class AsWritten:
    """A form, an expression or a list of DirichletBCs, exactly as the user wrote it."""

    name: str  # The name of the method, for messages.
    value: Any
    log: Log
    write: Callable[[], Any]

    @classmethod
    def by(cls, name: str, write: Callable[[], Any]) -> "AsWritten":
        """Call `write`, and log which of the time and the parameters it reads as numbers."""
        log = Log()
        try:
            with logging_into(log):
                return cls(name, write(), log, write)
        except InputError:
            raise
        except Exception:
            if not log.tables:
                raise
        # The code may treat the result of np.interp as a number, so let it have one.
        log = Log(keeps_tables=False, tables=log.tables)
        with logging_into(log):
            return cls(name, write(), log, write)

    def rebuilt(self) -> "AsWritten":
        """Call the method again, at the present time, parameters and fields."""
        return AsWritten.by(self.name, self.write)

    def part(self, pick: Callable[[Any], Any]) -> "AsWritten":
        """Derive something from the value, such as the load of one tied problem."""
        return replace(self, value=pick(self.value), write=lambda: pick(self.write()))

    def is_same_as(self, other: "AsWritten") -> bool:
        """Tell whether both have the same structure, and the same data on this rank."""
        return _is_same(self.value, other.value)


def terms_of(form: Any) -> list[tuple[Any, Any]]:
    """Return the weights and the terms of a sum of forms, Cofunctions and similar objects."""
    if isinstance(form, ufl.FormSum):
        return list(zip(form.weights(), form.components(), strict=True))
    is_zero = isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty())
    return [] if is_zero else [(1.0, form)]


def as_expression(value: Any) -> Expression:
    """Convert a number, or nested tuples, lists or arrays, to UFL."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return ufl.as_tensor(value) if isinstance(value, tuple | list) else ufl.as_ufl(value)


def dirichlet_data(condition: Any) -> Expression:
    return as_expression(original_data(condition))


def expressions_of(*parts: Form | Expression) -> Iterable[Expression]:
    """Yield each expression itself, and the integrands of each form."""
    for part in parts:
        if isinstance(part, ufl.Form):
            yield from (integral.integrand() for integral in part.integrals())
        else:
            yield part


def leaves_of(*parts: Form | Expression) -> Iterable[Expression]:
    """Yield the UFL terminals, including those in the arguments of tables."""
    for expression in expressions_of(*parts):
        for leaf in traverse_unique_terminals(expression):
            yield leaf
            if isinstance(leaf, TableValue):
                yield from leaves_of(leaf.argument)


def content_of(data: Any) -> np.ndarray:
    """Return the numbers that a Constant, a Function or a Cofunction holds on this rank."""
    if isinstance(data, TableValue):
        return np.concatenate([data.knots.points, data.knots.values, [data.number]])
    return np.concatenate([np.ravel(dat.data_ro) for dat in data.dat])


def _is_same(one: Any, other: Any) -> bool:
    """Compare two results of a method by their UFL signatures and the values of their data."""
    if one is other:
        return True
    match one, other:
        case list() | tuple(), list() | tuple():
            return len(one) == len(other) and all(map(_is_same, one, other))
        case fd.DirichletBC(), fd.DirichletBC():
            same_nodes = one.sub_domain == other.sub_domain
            return same_nodes and _is_same(_data_as_form(one), _data_as_form(other))
        case ufl.FormSum(), ufl.FormSum():
            return _is_same(terms_of(one), terms_of(other))
        case ufl.Form(), ufl.Form():
            return one.signature() == other.signature() and _is_same(_data(one), _data(other))
        case fd.Constant() | fd.Function() | fd.Cofunction(), _ if type(one) is type(other):
            return np.array_equal(content_of(one), content_of(other), equal_nan=True)
        # An example is an interpolation that is not assembled yet.
        case ufl.BaseForm(), ufl.BaseForm():
            return type(one) is type(other)
        case (ufl.BaseForm(), _) | (_, ufl.BaseForm()):
            return False
    return float(one) == float(other)  # These are the weights of terms.


def _data(form: Form) -> list[Any]:
    """Return the Constants and the Functions, in the order in which a signature numbers them."""
    found = {id(leaf): leaf for leaf in leaves_of(form)}.values()
    data = [leaf for leaf in found if isinstance(leaf, fd.Constant | fd.Function)]
    return sorted(data, key=lambda leaf: (isinstance(leaf, fd.Function), leaf.count()))


def _data_as_form(condition: Any) -> Form:
    """Wrap the Dirichlet data in a form, because only forms have signatures to compare."""
    data = dirichlet_data(condition)
    total = sum(data[index] for index in np.ndindex(data.ufl_shape)) if data.ufl_shape else data
    mesh = condition.function_space().mesh()
    return (total + ufl.CellVolume(mesh)) * fd.dx(domain=mesh)
