"""Evaluate expressions at the quadrature points of an integral, for any element and measure.

Empirical quadrature and compiled steps need these values, and Firedrake computes them. We set an
integrand to zero except at one reference point, and test it with the indicator function of each
cell. That gives its value, times the quadrature weight, at that point of every cell.
"""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.sparse import csr_matrix, diags, vstack
from ufl.geometry import CellCoordinate

from fem_lagrom.fem.algebra import apply, own_rows
from fem_lagrom.fem.arrays import Expression, Function, values_of
from fem_lagrom.fem.fields.elements import broken_element
from fem_lagrom.fem.internals import assembler_of, integral_quadrature, is_macro_element


class QuadraturePoints:
    """The quadrature points of `integral` in this rank's cells, with their `weights`."""

    def __init__(self, integral: Any, functions: list[Function]) -> None:
        """The `functions` are those in the integrand, where a macro element changes the rule."""
        self._integral = integral
        self._mesh = integral.ufl_domain()
        rule, self._references = integral_quadrature(integral, functions)
        self._metadata = integral.metadata()
        if any(is_macro_element(function.function_space()) for function in functions):
            self._metadata = {"quadrature_rule": rule}  # Our own integrands may lack that element.
        self._reference = fd.Constant(self._references[0])
        self._kept: list[Any] = [slice(None)] * len(self._references)
        weights = [part[0] for part in self._weighted_values([ufl.as_ufl(1.0)])]
        self._kept = [np.flatnonzero(part) for part in weights]
        self.weights = np.concatenate([part[part != 0] for part in weights])

    def values(self, expressions: list[Expression]) -> np.ndarray:
        """Evaluate scalar expressions at the points, giving (expressions, points)."""
        if not expressions:
            return np.empty((0, len(self.weights)))
        return np.concatenate(list(self._weighted_values(expressions)), axis=1) / self.weights

    def of_rows(self, variables: list[Expression], field: Any, rows: np.ndarray) -> np.ndarray:
        """Evaluate variables of `field`, which is a Function or a test function, at the points.

        The field takes each of the `rows` (count, owned) in turn. The result has the shape
        (variables, points, count).
        """
        result = np.empty((len(variables), len(self.weights), len(rows)))
        first = 0
        for kept, matrix in self._weighted_matrices(variables, field):
            by_cell = apply(matrix, rows).reshape(len(rows), -1, len(variables))
            result[:, first : first + len(kept)] = by_cell[:, kept].T
            first += len(kept)
        result /= self.weights[:, None]
        return result

    def matrix(self, variables: list[Expression], field: Any) -> csr_matrix:
        """Return the sparse matrix (variables * points, entries) that does so, on a single rank."""
        blocks = []
        for kept, matrix in self._weighted_matrices(variables, field):
            rows = own_rows(matrix)
            blocks.append([rows[kept * len(variables) + k] for k in range(len(variables))])
        weighted = vstack(
            [block for by_variable in zip(*blocks, strict=True) for block in by_variable]
        )
        result = csr_matrix(diags(np.tile(1 / self.weights, len(variables))) @ weighted)
        result.eliminate_zeros()
        return result

    def _weighted_matrices(
        self, variables: list[Expression], field: Any
    ) -> Iterator[tuple[Any, Any]]:
        """For each reference point, yield its cells and the matrix of the weighted values."""
        trial = fd.TrialFunction(field.function_space())
        form = self._form([ufl.replace(variable, {field: trial}) for variable in variables])
        assembler = assembler_of(form, mat_type="aij")
        matrix = None
        for kept in self._each_reference_point():
            matrix = assembler.assemble(tensor=matrix)
            yield kept, matrix.petscmat

    def _each_reference_point(self) -> Iterator[Any]:
        """Select each reference point in turn, and yield the cells in which the integral has it."""
        for point, kept in zip(self._references, self._kept, strict=True):
            self._reference.assign(point)
            yield kept

    def _weighted_values(self, expressions: list[Expression]) -> Iterator[np.ndarray]:
        assembler = assembler_of(self._form(expressions))
        for kept in self._each_reference_point():
            yield values_of(assembler.assemble()).reshape(-1, len(expressions))[kept].T

    def _form(self, expressions: list[Expression]) -> Any:
        mesh = self._mesh
        cells = fd.VectorFunctionSpace(mesh, broken_element(mesh, 0), dim=len(expressions))
        indicator = fd.TestFunction(cells)
        place = CellCoordinate(mesh)
        if self._integral.integral_type().startswith("interior"):
            indicator = indicator("+")
            place = place("+")
        offset = place - self._reference
        is_on = ufl.lt(ufl.dot(offset, offset), 1e-20)
        switched = [ufl.conditional(is_on, expression, 0.0) for expression in expressions]
        integrand = sum(value * indicator[k] for k, value in enumerate(switched))
        return ufl.Form([self._integral.reconstruct(integrand=integrand, metadata=self._metadata)])
