"""A PDE stated once in UFL, and the fast operators derived from that statement."""

from fem_lagrom.equation.equation import Equation
from fem_lagrom.equation.table import Table

__all__ = ["Equation", "Table"]
