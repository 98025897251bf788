"""The quadrature points of an integral, and values at them, for any element and kind of integral.

Firedrake does the evaluating. An integrand is switched off but at one reference point, and tested
with each cell's indicator function; that gives its weighted value at that point of every cell.
"""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from firedrake.assemble import get_assembler
from tsfc.kernel_interface.common import lower_integral_type, set_quad_rule
from ufl.geometry import CellCoordinate

from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import Expression, Function, values_of
from fem_lagrom.fem.elements import broken_element


class QuadraturePoints:
    """Those of `integral` that belong to this rank's cells, with their `weights`."""

    def __init__(self, integral: Any, functions: list[Function]) -> None:
        """`functions` are those in the integrand; one of a macro element changes the rule."""
        self._integral, self._mesh = integral, integral.ufl_domain()
        rule, self._references = _reference_points(integral, functions)
        self._metadata = integral.metadata()
        parts = [part for function in functions for part in function.function_space().subspaces]
        if any(part.finat_element.complex.is_macrocell() for part in parts):
            self._metadata = {"quadrature_rule": rule}  # Our own integrands may lack that element.
        self._reference = fd.Constant(self._references[0])
        self._kept: list[Any] = [slice(None)] * len(self._references)
        weights = [part[0] for part in self._weighted_values([ufl.as_ufl(1.0)])]
        self._kept = [np.flatnonzero(part) for part in weights]
        self.weights = np.concatenate([part[part != 0] for part in weights])

    def values(self, expressions: list[Expression]) -> np.ndarray:
        """Scalar expressions at the points: (expressions, points)."""
        if not expressions:
            return np.empty((0, len(self.weights)))
        return np.concatenate(list(self._weighted_values(expressions)), axis=1) / self.weights

    def of_rows(self, jets: list[Expression], field: Any, rows: np.ndarray) -> np.ndarray:
        """The jets of `field`, a Function or a test function, when its values are each of `rows`.

        From rows (count, owned entries) it gives (jets, points, count).
        """
        trial = fd.TrialFunction(field.function_space())
        form = self._form([ufl.replace(jet, {field: trial}) for jet in jets])
        assembler, matrix = get_assembler(form, mat_type="aij"), None
        result, first = np.empty((len(jets), len(self.weights), len(rows))), 0
        for kept in self._each_reference_point():
            matrix = assembler.assemble(tensor=matrix)
            by_cell = apply(matrix.petscmat, rows).reshape(len(rows), -1, len(jets))
            result[:, first : first + len(kept)] = by_cell[:, kept].T
            first += len(kept)
        result /= self.weights[:, None]
        return result

    def _each_reference_point(self) -> Iterator[Any]:
        """Switch each on in turn, and give the cells in which the integral has that point."""
        for point, kept in zip(self._references, self._kept, strict=True):
            self._reference.assign(point)
            yield kept

    def _weighted_values(self, expressions: list[Expression]) -> Iterator[np.ndarray]:
        assembler = get_assembler(self._form(expressions))
        for kept in self._each_reference_point():
            yield values_of(assembler.assemble()).reshape(-1, len(expressions))[kept].T

    def _form(self, expressions: list[Expression]) -> Any:
        mesh = self._mesh
        cells = fd.VectorFunctionSpace(mesh, broken_element(mesh, 0), dim=len(expressions))
        indicator, place = fd.TestFunction(cells), CellCoordinate(mesh)
        if self._integral.integral_type().startswith("interior"):
            indicator, place = indicator("+"), place("+")
        offset = place - self._reference
        is_on = ufl.lt(ufl.dot(offset, offset), 1e-20)
        switched = [ufl.conditional(is_on, expression, 0.0) for expression in expressions]
        integrand = sum(value * indicator[k] for k, value in enumerate(switched))
        return ufl.Form([self._integral.reconstruct(integrand=integrand, metadata=self._metadata)])


def _reference_points(integral: Any, functions: list[Function]) -> tuple[Any, np.ndarray]:
    """Firedrake's rule, and its points in the reference cell, or on each of its facets."""
    cell, kind = integral.ufl_domain().ufl_cell(), integral.integral_type()
    settings = dict(integral.metadata())
    set_quad_rule(settings, cell, kind, functions)
    rule, reference = settings["quadrature_rule"], as_fiat_cell(cell)
    dimension, entities = lower_integral_type(reference, kind)
    points = []
    for entity in entities:
        placed = reference.get_entity_transform(dimension, entity)
        points += [placed(point) for point in rule.point_set.points]
    return rule, np.array(points, dtype=float)
