"""`Table`: a function given by samples, which is also the value of an equation's input.

In a formula, the input `flux` appears as `interp(t, flux)`. So wherever formulas are evaluated, an
input is one more parameter, whose value is a table. `symbol_values` collects both kinds.
"""

from collections.abc import Mapping
from importlib import import_module
from numbers import Real
from typing import Any, Protocol

import numpy as np

from fem_lagrom.core.checks import InputError, finite, unknown
from fem_lagrom.core.formulas.knots import Knots

SymbolValues = dict[str, Any]
"""A number for each parameter, and a `Table` for each input."""


class Table(Knots):
    """A function given by samples. It is linear between them, and constant beyond their ends.

    A table in the time is the signal of one of an equation's `inputs`. Also, `table(self.t)` can
    appear anywhere in a form or in Dirichlet data, and so can `table(self.t - self.delay)`. The
    table may have any length. Time steps stop at its corners, and a saved reduced model keeps it.

    The argument may also be a field or a coordinate, as for a measured conductivity. The table is
    then compiled into the form, so keep it to about a hundred rows.

    Args:
        points: Increasing numbers, such as times. A point that is given twice marks a jump.
        values: One number for each point.
    """

    def __repr__(self) -> str:
        return f"Table({len(self.points):,} rows on [{self.points[0]:g}, {self.points[-1]:g}])"

    def __format__(self, specification: str) -> str:
        """Let a message show a table wherever it would show a parameter's number."""
        return repr(self)

    def __call__(self, x: Any) -> Any:
        """Return the value at `x`. A scalar UFL expression gives UFL, and numbers give numbers."""
        if not hasattr(x, "ufl_shape"):
            return self.at(x)
        # Only a caller who has Firedrake gets here.
        return import_module("fem_lagrom.equation.symbols").table_expression(self, x)


def as_signal(name: str, value: Any) -> Table:
    """Return the signal that a user gave for an input. A number means a constant signal."""
    if isinstance(value, Table):
        return value
    if isinstance(value, Real):
        return Table([0.0], [finite(f"The input {name}", value)])
    raise InputError(
        f"The input '{name}' takes a number or a Table, not a {type(value).__name__}. Sample the "
        "signal, and give fem_lagrom.Table(times, values)."
    )


def changed_inputs(signals: Mapping[str, Table], changes: Mapping[str, Any]) -> dict[str, Table]:
    """Return the `signals` with the `changes`, which are tables or numbers."""
    for name in changes.keys() - signals.keys():
        raise unknown("input", name, signals)
    return {**signals, **{name: as_signal(name, value) for name, value in changes.items()}}


class _HasSymbols(Protocol):
    """An equation, its snapshots or a model."""

    @property
    def parameters(self) -> Mapping[str, float]: ...
    @property
    def inputs(self) -> Mapping[str, Any]: ...


def symbol_values(owner: _HasSymbols) -> SymbolValues:
    """Return what an equation, a run or a model gives to formulas, apart from the time."""
    return {**owner.parameters, **owner.inputs}


def parameters_and_inputs(values: Mapping[str, Any]) -> tuple[dict[str, float], dict[str, Table]]:
    """Separate what `symbol_values` has joined."""
    inputs = {name: value for name, value in values.items() if isinstance(value, Table)}
    return {name: value for name, value in values.items() if name not in inputs}, inputs


def scaled(value: Any, factor: float) -> Any:
    """Return a parameter's value or an input's signal times a factor. A zero is moved too."""
    if isinstance(value, Table):
        return Table(value.points, np.where(value.values, value.values * factor, factor - 1))
    return value * factor or factor - 1
