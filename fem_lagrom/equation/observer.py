"""Expressions that are linear in an equation's fields, as discontinuous Lagrange fields."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formula import TIME
from fem_lagrom.equation.equation import Equation
from fem_lagrom.equation.fast import is_unsteady
from fem_lagrom.fem.algebra import assemble_matrix
from fem_lagrom.fem.arrays import Buffer, Expression, Mesh, Space

_HIGHEST_SMOOTH_DEGREE = 5


def broken_space(mesh: Mesh, expression: Expression) -> Space:
    """A discontinuous space that holds the expression: exactly, if it is a polynomial."""
    lowered = expand_derivatives(expression)
    fields = ufl.algorithms.extract_coefficients(lowered)
    highest = max([_HIGHEST_SMOOTH_DEGREE, *(f.ufl_element().embedded_superdegree for f in fields)])
    degree = int(np.clip(np.max(estimate_total_polynomial_degree(lowered)), 1, highest))
    element = fd.FiniteElement(
        "DG" if mesh.ufl_cell().is_simplex else "DQ", mesh.ufl_cell(), degree, variant="equispaced"
    )
    if not expression.ufl_shape:
        return fd.FunctionSpace(mesh, element)
    return fd.VectorFunctionSpace(mesh, element, dim=expression.ufl_shape[0])


class Observer:
    """Maps a state to the cellwise L2 projection of `expression`, a field in `space`."""

    def __init__(self, equation: Equation, expression: Expression, name: str) -> None:
        self._discrete = equation._discrete
        if len(getattr(expression, "ufl_shape", "no")) > 1:
            raise InputError(f"{name} must be a scalar or vector UFL expression.")
        self.space = broken_space(equation.mesh, expression)
        test = fd.TestFunction(self.space)
        mass = fd.inner(fd.TrialFunction(self.space), test)
        dx = fd.dx(degree=2 * self.space.ufl_element().degree() + 1)
        pieces = self._discrete.split(fd.inner(expression, test) * dx(domain=equation.mesh))
        if any(piece.degree > 1 for piece in pieces):
            raise InputError(f"{name} must be at most linear in the fields.")
        self.unsteady = any(map(is_unsteady, pieces))
        self.mass = assemble_matrix(mass * dx)
        self._inverse = assemble_matrix(fd.Tensor(mass * dx).inv)
        self._load = self._discrete.fast(pieces, self.space)
        self._result = Buffer.on(self.space)
        self.size = len(self._result.array)
        self.parameters = self._discrete.expander.symbols_in(expression) - {TIME}

    def __call__(self, state: np.ndarray, time: float = 0.0) -> np.ndarray:
        load = self._load(self._discrete.complete(state, time), time)
        self._inverse.mult(load.vec, self._result.vec)
        return self._result.array.copy()

    def of_modes(self, offset: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Rows (r + 1, owned) whose mixture (1, a) is the field of the state offset + a @ modes."""
        origin = self(np.zeros_like(offset))
        return np.array([self(offset), *(self(mode) - origin for mode in modes)])


def velocity_observer(equation: Equation) -> Observer:
    velocity = equation.velocity(equation._discrete.fields)
    if getattr(velocity, "ufl_shape", None) != (equation.mesh.geometric_dimension,):
        raise InputError(
            f"velocity must be a vector of length {equation.mesh.geometric_dimension}: "
            "wrap its components in as_vector([...])."
        )
    return Observer(equation, velocity, "velocity")
