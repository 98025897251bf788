"""Keep what one of the user's methods returned, together with a way to call that method again.

The check against Firedrake and the plain path both start from here, so that they never depend on
our own rewriting of a form.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.signature import compute_expression_signature
from ufl.corealg.traversal import traverse_unique_terminals

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.functionals import Functional
from fem_lagrom.equation.symbols import InputValue, Log, Symbol, TableValue, logging_into
from fem_lagrom.fem.arrays import Expression, Form
from fem_lagrom.fem.internals import original_data, place_of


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

    def traits(self) -> list[Any]:
        """Return a list that is equal for two results with the same structure and the same data."""
        return list(_traits_of(self.value))

    def is_same_as(self, other: "AsWritten") -> bool:
        return self.traits() == other.traits()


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


def _traits_of(value: Any) -> Iterator[Any]:
    """Yield the signatures and the data, on this rank, of anything that a method may return."""
    match value:
        case dict():
            yield from _traits_of(list(value.items()))
        case list() | tuple():
            yield len(value)
            for item in value:
                yield from _traits_of(item)
        case Functional():
            yield from _traits_of([value.form, value.values])
        case fd.DirichletBC():
            yield place_of(value)
            yield from _traits_of(dirichlet_data(value))
        case ufl.equation.Equation():
            yield from _traits_of([value.lhs, value.rhs])
        case ufl.FormSum():
            yield from _traits_of(terms_of(value))
        case ufl.Form():
            yield value.signature()
            subsets = (integral.subdomain_data() for integral in value.integrals())
            yield [subset.indices.tobytes() for subset in subsets if subset is not None]
            yield from _data_of(*expressions_of(value))
        case ufl.core.expr.Expr():
            yield compute_expression_signature(value, defaultdict(count().__next__))
            yield from _data_of(value)
        case fd.Cofunction():
            yield content_of(value)
        case ufl.BaseForm():  # An example is the action of a matrix.
            yield from _traits_of([type(value), *value.ufl_operands])
        case _:
            yield repr(value)


def _data_of(*expressions: Expression) -> Iterator[Any]:
    """Yield what a signature leaves out: the values of the Constants, Functions and tables."""
    for expression in expressions:
        for leaf in traverse_unique_terminals(expression):
            if isinstance(leaf, TableValue) and not isinstance(leaf, InputValue):
                yield leaf.knots.points.tobytes(), leaf.knots.values.tobytes()
                yield from _traits_of(leaf.argument)
            elif isinstance(leaf, Symbol):
                yield leaf.name
            elif isinstance(leaf, fd.Constant | fd.Function):
                yield content_of(leaf)


def content_of(data: Any) -> bytes:
    """Return a digest of the numbers that a Constant, Function or Cofunction holds on this rank."""
    digest = hashlib.sha256()
    for dat in data.dat:
        digest.update(np.ascontiguousarray(dat.data_ro))
    return digest.digest()
