"""A PDE stated once in UFL, and the fast operators derived from that statement."""

from fem_lagrom.equation.equation import Equation

__all__ = ["Equation"]
