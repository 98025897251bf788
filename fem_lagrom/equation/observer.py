"""Evaluate an expression in an equation's fields, such as its velocity, at any state.

The result is a discontinuous Lagrange field. Particles, pictures and error measures all use it.
"""

from collections.abc import Iterator
from functools import cached_property
from operator import itemgetter
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.sparse import csr_matrix
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.equation.as_written import AsWritten
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.terms.pieces import derivative_forms
from fem_lagrom.fem.algebra import apply, assemble_matrix, own_rows
from fem_lagrom.fem.arrays import Buffer, Expression, Mesh, Space, degree_of
from fem_lagrom.fem.fields.elements import broken_element, shaped_space

_HIGHEST_SMOOTH_DEGREE = 5
_RESERVED = ("ftle", "x", "y", "t", "energy", "header")


def broken_space(mesh: Mesh, expression: Expression) -> Space:
    """Return a discontinuous space for the expression, which is exact for a polynomial."""
    lowered = expand_derivatives(expression)
    highest = _HIGHEST_SMOOTH_DEGREE
    for field in ufl.algorithms.extract_coefficients(lowered):
        highest = max(highest, np.max(field.ufl_element().embedded_superdegree))
    degree = int(np.clip(np.max(estimate_total_polynomial_degree(lowered)), 1, highest))
    return shaped_space(mesh, broken_element(mesh, degree), expression.ufl_shape)


def _flattened(expression: Expression) -> Expression:
    """Convert a tensor to the vector of its components."""
    if len(expression.ufl_shape) < 2:
        return expression
    return ufl.as_vector([expression[index] for index in np.ndindex(expression.ufl_shape)])


class Observer:
    """Maps a state to the L2 projection of an expression onto the discontinuous `space`.

    If it `is_steady_linear`, the map is linear in the state apart from a constant, and does not
    depend on the time. `embedded` names the symbols in it that are not plain factors.
    """

    def __init__(self, discrete: Discretisation, written: AsWritten) -> None:
        self._discrete = discrete
        mesh = discrete.statement.mesh
        written = written.part(_flattened)
        expression = written.value
        self.space = broken_space(mesh, expression)
        test = fd.TestFunction(self.space)
        bending = 0 if mesh.ufl_cell().is_simplex else 2  # The Jacobian varies in such a cell.
        dx = fd.dx(degree=2 * degree_of(self.space) + 1 + bending, domain=mesh)
        self._mass_form = fd.inner(fd.TrialFunction(self.space), test) * dx
        load = written.part(lambda value: fd.inner(value, test) * dx)
        self._load = discrete.checked_form(load, load.value, self.space)
        discrete.check_form(self._load)
        varies = any(piece.is_unsteady or piece.degree > 1 for piece in self._load.pieces)
        self.is_steady_linear = not (varies or self._load.slow_reason)
        self._inverse = assemble_matrix(fd.Tensor(self._mass_form).inv)
        self._result = Buffer.on(self.space)
        self.size = len(self._result.array)
        self.parameters = discrete.expander.symbols_in(expression) - {TIME}
        self.embedded = frozenset(written.log.reads).union(*(p.embedded for p in self._load.pieces))

    @cached_property
    def mass(self) -> Any:
        """The L2 matrix of `space`."""
        return assemble_matrix(self._mass_form)

    def __call__(self, state: np.ndarray, time: float = 0.0) -> np.ndarray:
        load = self._load(self._discrete.complete(state, time), time)
        self._inverse.mult(load.vec, self._result.vec)
        return self._result.array.copy()

    def of_modes(self, offset: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Return rows (r + 1, owned) such that offset + a @ modes has the field [1, a] @ rows."""
        origin = self(np.zeros_like(offset))
        return np.array([self(offset), *(self(mode) - origin for mode in modes)])

    def affine_terms(self) -> Iterator[tuple[str, int | None, csr_matrix]]:
        """Write the map as a sum of formula * matrix @ function, and yield each term.

        A term gives its function's number among the state and the tied fields, and the owned rows
        of its matrix. A term that is free of the fields gives None, and has one column.
        """
        if self._load.slow_reason:
            raise InputError(self._load.slow_reason)
        if TIME in self.embedded:
            raise InputError("It is not a sum of fields in space times functions of the time.")
        if any(piece.degree > 1 for piece in self._load.pieces):
            raise InputError("It is not linear in the fields.")
        for piece in self._load.pieces:
            if piece.degree == 0:
                yield piece.formula, None, csr_matrix(apply(self._inverse, piece.vector()[None]).T)
                continue
            for k, form in derivative_forms(piece.form, self._discrete.functions).items():
                yield piece.formula, k, own_rows(self._inverse.matMult(assemble_matrix(form)))


def velocity_observer(discrete: Discretisation) -> Observer:
    """Return the observer of the equation's velocity."""
    statement = discrete.statement
    velocity = statement.written("velocity", statement.fields)
    length = statement.mesh.geometric_dimension
    if getattr(velocity.value, "ufl_shape", None) != (length,):
        raise InputError(
            f"velocity must be a vector of length {length}: "
            "wrap its components in as_vector([...])."
        )
    return Observer(discrete, velocity)


def quantity_observers(discrete: Discretisation) -> dict[str, Observer]:
    """Return an observer for each of the equation's `quantities`, in their order."""
    observers = {}
    statement = discrete.statement
    quantities = statement.written("quantities", statement.fields)
    for name in quantities.value:
        observers[name] = Observer(discrete, quantities.part(itemgetter(name)))
        if not observers[name].is_steady_linear:
            raise InputError(f"The quantity '{name}' must be linear in the fields, and free of t.")
        if not name.isidentifier() or name in _RESERVED:
            raise InputError(
                f"The quantity '{name}' needs a plain name other than {', '.join(_RESERVED)}."
            )
    if not observers:
        raise InputError("quantities must name at least one field to report.")
    return observers
