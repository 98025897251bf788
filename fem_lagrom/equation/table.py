"""`Table`, with which a user puts measured data into an equation."""

from typing import Any

import firedrake as fd
import ufl
from numpy.typing import ArrayLike
from ufl.corealg.traversal import traverse_unique_terminals

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.knots import Knots
from fem_lagrom.equation.symbols import TableValue
from fem_lagrom.fem.arrays import Expression


class Table:
    """A function given by samples. It is linear between them, and constant beyond their ends.

    `table(self.t)` can appear anywhere in a form or in Dirichlet data, and so can
    `table(self.t - self.delay)`. The table may have any length. Time steps stop at its corners,
    and a saved reduced model keeps it.

    The argument may also be a field or a coordinate, as for a measured conductivity. The table is
    then compiled into the form, so keep it to about a hundred rows.

    Args:
        points: Increasing numbers, such as times. A point that is given twice marks a jump.
        values: One number for each point.
    """

    def __init__(self, points: ArrayLike, values: ArrayLike) -> None:
        self._knots = Knots(points, values)

    def __repr__(self) -> str:
        points = self._knots.points
        return f"Table({len(points):,} rows on [{points[0]:g}, {points[-1]:g}])"

    def __call__(self, x: Any) -> Any:
        """Return the value at `x`. A scalar UFL expression gives UFL, and numbers give numbers."""
        if not isinstance(x, ufl.core.expr.Expr):
            return self._knots.at(x)
        if x.ufl_shape:
            raise InputError(f"A table takes a scalar, not an expression of shape {x.ufl_shape}.")
        uniform = fd.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
        if all(isinstance(leaf, uniform) for leaf in traverse_unique_terminals(x)):
            return TableValue(self._knots, x)
        points = self._knots.points
        inside = ufl.min_value(ufl.max_value(x, float(points[0])), float(points[-1]))
        return self._between(inside, 0, len(points) - 1)

    def _between(self, x: Expression, first: int, last: int) -> Expression:
        """Write the table between two of its rows as a binary search by UFL conditionals."""
        points, values = self._knots.points, self._knots.values
        if last == first:
            return ufl.as_ufl(float(values[first]))
        if last == first + 1:
            slope = (values[last] - values[first]) / (points[last] - points[first])
            return float(values[first]) + float(slope) * (x - float(points[first]))
        middle = (first + last) // 2
        below, above = self._between(x, first, middle), self._between(x, middle, last)
        return ufl.conditional(x < float(points[middle]), below, above)
