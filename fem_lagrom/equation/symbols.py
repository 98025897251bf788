"""The Constants that stand for the time and the parameters in a user's forms.

A form is built once and then evaluated at many times. That is right while the form holds `self.t`
itself. It is wrong if the user's code turns `self.t` into a number, as `math.sin(self.t)` and
`Function.interpolate` do. So these Constants notice when their value is read while a form is built.
"""

import inspect
import linecache
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from traceback import walk_stack
from typing import Any
from weakref import WeakSet

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.formula import shortened
from fem_lagrom.core.formulas.knots import Knots
from fem_lagrom.core.formulas.table import Table, as_signal
from fem_lagrom.fem.arrays import Expression

_LIBRARIES = {
    "firedrake",
    "petsc4py",
    "pyadjoint",
    "pyop2",
    "tsfc",
    "ufl",
    *sys.stdlib_module_names,
}


@dataclass
class Log:
    """A record of what the user's code did with the symbols while it built a form."""

    keeps_tables: bool = True  # Whether np.interp(symbol, ...) gives UFL and not a number.
    reads: dict[str, str] = field(default_factory=dict)  # The line that read each symbol.
    tables: list["TableValue"] = field(default_factory=list)


_log: ContextVar[Log | None] = ContextVar("log", default=None)


@contextmanager
def logging_into(log: Log | None) -> Iterator[None]:
    token = _log.set(log)
    try:
        yield
    finally:
        _log.reset(token)


class Symbol(fd.Constant):
    """A named scalar Constant that notes in the current `Log` when its value is read."""

    def __init__(self, value: float, name: str) -> None:
        self._followers: WeakSet[TableValue] = WeakSet()
        super().__init__(value, name=name)

    @property
    def dat(self) -> Any:
        """Firedrake keeps the value here, so every way of reading it passes through."""
        if (log := _log.get()) is not None:
            unread = self.origins.difference(log.reads)
            if unread and (line := _line_of_user_code()):
                log.reads.update(dict.fromkeys(unread, line))
        return self._storage

    @dat.setter
    def dat(self, storage: Any) -> None:
        self._storage = storage

    @property
    def origins(self) -> set[str]:
        """The names of the parameters, or the time, that decide its value."""
        return {self.name}

    @property
    def number(self) -> float:
        """The value. Reading it in this way is not logged."""
        return float(self._storage.data_ro[0])

    @property
    def setting(self) -> Any:
        """What `assign` needs to restore it: the number, or the signal of an input."""
        return self.number

    def assign(self, value: Any) -> "Symbol":
        super().assign(value)
        for follower in self._followers:
            follower.update()
        return self

    def __float__(self) -> float:
        """Read the value, as UFL's far slower evaluation of an expression would."""
        return float(self.dat.data_ro[0])

    def __repr__(self) -> str:
        # UFL orders the factors of a product by this text, so the name must precede the value.
        return f"Constant(name={self.name!r}, count={self.count()}, value={self.number!r})"

    def __str__(self) -> str:
        return str(self._storage.data_ro)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        """NumPy calls this for `np.interp(self.t, times, values)`, which then stays symbolic."""
        log = _log.get()
        is_table = function is np.interp and len(arguments) == 3 and "period" not in options
        if not (is_table and arguments[0] is self and log and log.keeps_tables):
            return function.__wrapped__(*arguments, **options)
        knots = Knots(*arguments[1:])
        value = TableValue(knots, self)
        if (left := options.get("left")) is not None:
            value = fd.conditional(self < knots.points[0], left, value)
        if (right := options.get("right")) is not None:
            value = fd.conditional(self > knots.points[-1], right, value)
        return value


class TableValue(Symbol):
    """The value of a table at an `argument` that does not vary in space, such as t - delay.

    It changes whenever a symbol in the argument is assigned, so Firedrake sees a plain Constant.
    """

    def __init__(self, knots: Knots, argument: Expression, name: str = "table") -> None:
        self.knots = knots
        self.argument = argument
        leaves = traverse_unique_terminals(argument)
        self._sources = [leaf for leaf in leaves if isinstance(leaf, Symbol)]
        with logging_into(None):
            super().__init__(0.0, name)
        for source in self._sources:
            source._followers.add(self)
        if log := _log.get():
            log.tables.append(self)
        self.update()

    @property
    def origins(self) -> set[str]:
        return {name for source in self._sources for name in source.origins}

    def update(self) -> None:
        with logging_into(None):
            is_symbol = isinstance(self.argument, Symbol)
            place = self.argument.number if is_symbol else float(self.argument)
            Symbol.assign(self, self.knots.at(place))


class InputValue(TableValue):
    """The value of one of an equation's inputs at the time. Assigning to it replaces the signal."""

    @property
    def setting(self) -> Knots:
        return self.knots

    def assign(self, value: Any) -> "InputValue":
        if value is not self:
            self.knots = as_signal(self.name, value)
            self.update()
        return self


@contextmanager
def temporary_values(symbols: Mapping[str, Any], values: Mapping[str, Any]) -> Iterator[None]:
    """Give some of the symbols other values inside a `with` block."""
    before = {name: symbols[name].setting for name in values}
    try:
        for name, value in values.items():
            symbols[name].assign(value)
        yield
    finally:
        for name, value in before.items():
            symbols[name].assign(value)


def _line_of_user_code() -> str | None:
    """Describe the innermost running line that belongs to no library, for a message.

    The result is None inside a DirichletBC, which evaluates its data but also keeps their
    expression.
    """
    stack = list(walk_stack(inspect.currentframe()))
    if any(isinstance(frame.f_locals.get("self"), fd.DirichletBC) for frame, _ in stack):
        return None
    for frame, number in stack:
        path = Path(frame.f_code.co_filename)
        module = frame.f_globals.get("__name__", "")
        is_ours = module.startswith("fem_lagrom.") and not module.startswith("fem_lagrom.forms")
        is_installed = {"site-packages", "dist-packages"}.intersection(path.parts)
        is_wrapper = path.name.startswith("<decorator")
        if not (is_ours or is_installed or is_wrapper or module.partition(".")[0] in _LIBRARIES):
            code = shortened(linecache.getline(str(path), number).strip())
            return f"line {number} of {path.name}" + (f" ({code})" if code else "")
    return "a line of an installed package"


def table_expression(table: Table, x: Expression) -> Expression:
    """Return the table's value at the scalar `x`, as UFL."""
    if x.ufl_shape:
        raise InputError(f"A table takes a scalar, not an expression of shape {x.ufl_shape}.")
    uniform = fd.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
    if all(isinstance(leaf, uniform) for leaf in traverse_unique_terminals(x)):
        return TableValue(table, x)
    inside = ufl.min_value(ufl.max_value(x, float(table.points[0])), float(table.points[-1]))
    return _between(table, inside, 0, len(table.points) - 1)


def _between(table: Table, x: Expression, first: int, last: int) -> Expression:
    """Write the table between two of its rows as a binary search by UFL conditionals."""
    points = table.points
    values = table.values
    if last == first:
        return ufl.as_ufl(float(values[first]))
    if last == first + 1:
        slope = (values[last] - values[first]) / (points[last] - points[first])
        return float(values[first]) + float(slope) * (x - float(points[first]))
    middle = (first + last) // 2
    below = _between(table, x, first, middle)
    above = _between(table, x, middle, last)
    return ufl.conditional(x < float(points[middle]), below, above)
