"""Export a discretised equation as operations on one vector, which run without Firedrake.

This is the step from a `Discretisation` on one rank to a `MeshSystem`. It uses the same pieces as
the tuned path: vectors, matrices and batched quadrature. Any other term is evaluated at each of its
quadrature points. `dae.py` adds the solve for the time derivative.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix, diags, hstack, vstack

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.assembly.batched_quadrature import cell_integrals
from fem_lagrom.equation.assembly.quadrature_points import QuadraturePoints
from fem_lagrom.equation.assembly.tuned_form import sort_terms
from fem_lagrom.equation.dirichlet import DirichletData
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.export.pointwise import pointwise
from fem_lagrom.equation.terms.pieces import Piece, Summand, by_integral, derivative_forms
from fem_lagrom.equation.terms.polynomial import terminal
from fem_lagrom.fem.algebra import assemble_matrix, own_rows
from fem_lagrom.fem.arrays import Space
from fem_lagrom.fem.solvers.solver import GaugedSolver, Solver
from fem_lagrom.models.coarse.mesh_system import (
    AddCellIntegrals,
    AddPointIntegrals,
    AddProducts,
    AddVectors,
    Clear,
    Operation,
    Solve,
)

_MOST_GAUGES = 32


def require_exportable(discrete: Discretisation) -> None:
    """Refuse an equation whose terms or Dirichlet data cannot be evaluated without Firedrake."""
    if reason := discrete.irreducible:
        raise InputError(reason)
    for boundary in (discrete.boundary, *(tie.boundary for tie in discrete.ties)):
        if formula.TIME in boundary.embedded:
            raise InputError(
                "The Dirichlet data mix time and space, so they cannot be reduced. Write them as a "
                "sum of products f(t) g(x)."
            )


class Exporter:
    """Makes the operations for the parts of one equation.

    The vector z holds the state, each tied field, the rate of change, a load, and a few numbers
    for the gauges. The attributes `starts`, `rate` and `load` say where those begin.
    """

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete
        sizes = [function.function_space().dim() for function in discrete.functions]
        *self.starts, self.rate = np.cumsum([0, *sizes]).tolist()
        self.load = self.rate + sizes[0]
        self._gauges = self.load + max(sizes)
        self.size = self._gauges + _MOST_GAUGES

    def tied_fields(self) -> Iterator[Operation]:
        """Solve each tied problem in turn."""
        for tie, start in zip(self._discrete.ties, self.starts[1:], strict=True):
            matrix = own_rows(tie.matrix)
            size = tie.space.dim()
            yield from self.assembly(tie.pieces, tie.space)
            for formulas, values in self._boundary_values(tie.boundary, size):
                yield Clear(start, start + size)
                yield AddVectors(formulas, start, values)
                yield AddVectors(formulas, self.load, -(matrix @ values.T).T)
            assert isinstance(tie.solver, Solver)
            yield from self.solution(tie.solver, tie.boundary.rows, start)

    def assembly(self, pieces: list[Piece], space: Space) -> Iterator[Operation]:
        """Set the load to the sum of the `pieces`, whose test function is in `space`."""
        symbols = self._discrete.statement.symbols
        constant, linear, batched, general = sort_terms(pieces, space, symbols)
        batches: dict[Any, dict[str, list[Summand]]] = defaultdict(lambda: defaultdict(list))
        for degree, members in batched.items():
            for piece in members:
                in_time = piece.formula if piece.is_unsteady else None
                batches[degree, in_time][piece.formula] += piece.summands

        yield Clear(self.load, self.load + space.dim())
        if constant:
            vectors = np.array([piece.vector() for piece in constant])
            yield AddVectors(tuple(piece.formula for piece in constant), self.load, vectors)
        if linear:
            yield AddProducts(tuple(p.formula for p in linear), tuple(map(self._matrix, linear)))
        for groups in batches.values():
            integrals = cell_integrals(list(groups.values()), self._discrete.functions, space)
            tests = integrals.tests._replace(entries=self.load + integrals.tests.entries)
            yield AddCellIntegrals(tuple(groups), integrals._replace(tests=tests))
        for text, summands in by_integral(general):
            yield from self._point_integrals(text, summands)

    def solution(self, solver: Solver, fixed: np.ndarray, start: int) -> Iterator[Operation]:
        """Solve as the `solver` does for the entries from `start` on, except the `fixed` ones."""
        free = np.setdiff1d(np.arange(solver.matrix.size[0]), fixed)
        matrix = own_rows(solver.matrix)[free][:, free]
        yield Solve(matrix, self.load + free, start + free, solver.cholesky_of(free))
        if isinstance(solver, GaugedSolver) and solver.corrections is not None:
            yield Clear(self._gauges, self.size)
            yield self.product(solver.measures, self._gauges, start)
            yield self.product(solver.corrections.T, start, self._gauges)

    def boundary_values(self, start: int, entries: np.ndarray) -> Iterator[Operation]:
        """Add the state's Dirichlet data from `start` on, where `entries` (unknowns,) is true."""
        for formulas, values in self._boundary_values(self._discrete.boundary, len(entries)):
            yield AddVectors(formulas, start, values * entries)

    def product(self, matrix: Any, rows: int, columns: int) -> AddProducts:
        """Return the operation z[rows:] += matrix @ z[columns:]."""
        return AddProducts(("1",), (self._placed(matrix, rows, columns),))

    def _placed(self, matrix: Any, rows: int, columns: int) -> csr_matrix:
        block = coo_matrix(matrix)
        block.eliminate_zeros()
        places = (block.row + rows, block.col + columns)
        return csr_matrix((block.data, places), (self.size, self.size))

    def _boundary_values(self, boundary: DirichletData, size: int) -> Iterable[tuple]:
        """Return the formulas and the shapes (formulas, size) of the data, unless it is zero."""
        values = np.zeros((len(boundary.terms), size))
        values[:, boundary.rows] = list(boundary.terms.values())
        return [(tuple(boundary.terms), values)] if values.any() else []

    def _matrix(self, piece: Piece) -> csr_matrix:
        derivatives = derivative_forms(piece.form, self._discrete.functions).items()
        blocks = [
            self._placed(own_rows(assemble_matrix(form)), self.load, self.starts[k])
            for k, form in derivatives
        ]
        return sum(blocks, csr_matrix((self.size, self.size)))

    def _point_integrals(self, text: str, summands: list[Summand]) -> Iterator[Operation]:
        integrand = pointwise(summands, self._discrete.expander)
        fields = self._discrete.functions
        test_function = terminal(integrand.tests[0])
        points = QuadraturePoints(summands[0].integral, [*fields, test_function])
        if not (count := len(points.weights)):
            return
        by_variable: dict[Any, csr_matrix] = {}
        for field, start in zip(fields, self.starts, strict=True):
            if own := [variable for variable in integrand.variables if terminal(variable) is field]:
                matrix = self._widened(points.matrix(own, field), start)
                by_variable |= {
                    variable: matrix[k * count : (k + 1) * count] for k, variable in enumerate(own)
                }
        trial = vstack(
            [csr_matrix((0, self.size)), *map(by_variable.get, integrand.variables)], "csr"
        )
        weights = diags(np.tile(points.weights, len(integrand.tests)))
        test = self._widened(weights @ points.matrix(integrand.tests, test_function), self.load)
        formulas = text, tuple(integrand.steps), tuple(integrand.fluxes)
        data = points.values(integrand.data)
        yield AddPointIntegrals(*formulas, len(by_variable), trial, data, test.T.tocsr())

    def _widened(self, matrix: csr_matrix, start: int) -> csr_matrix:
        """Pad the matrix to the length of z, such that its own columns begin at `start`."""
        height, width = matrix.shape
        before = csr_matrix((height, start))
        after = csr_matrix((height, self.size - start - width))
        return hstack([before, matrix, after], "csr")
