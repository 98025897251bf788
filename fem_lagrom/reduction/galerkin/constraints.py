"""The steady linear terms of an equation's constraints, and the solves with them.

    M x' = A x + B p + ...,     0 = D x + C p + d + g(x, t).

If a constraint is linear and is the same for all snapshots, every linear combination of them meets
it. Otherwise `projection_spaces.py` uses this module to change the modes and the test functions.

A multiplier with C = 0, such as a pressure, does no work on states that meet its constraint. So the
modes are projected onto that constraint.

Any other multiplier is determined by the state. If g is zero, each mode gets p = -inverse(C) D x.
If not, each test function w gets -inverse(C') B' w in the rows of the constraint. That removes B p
from the tested equations exactly, as in the mixed Cahn-Hilliard equation.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from fem_lagrom.equation.constraint_terms import ConstraintTerms
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.algebra import add_matrices, apply, assemble_matrix, scaled_matrix
from fem_lagrom.fem.solvers.solver import Solver
from fem_lagrom.reduction.bases.span import Span
from fem_lagrom.reduction.bases.supremizers import block_solver, free_entries


class Constraints:
    """The matrices B, C and D at the present parameter values, and the solves with them.

    `determined` lists the multipliers that have a block C, and `undetermined` lists the others. A
    `typical` state gives the size of each field.
    """

    def __init__(self, discrete: Discretisation, typical: np.ndarray) -> None:
        self._discrete = discrete
        terms = discrete.derived(ConstraintTerms)
        matrices = [(0.0, discrete.mass)]
        self._source = np.zeros_like(typical)
        for whole in discrete.pieces:
            piece, _ = whole.separated(partial(terms.is_in_matrices, whole))
            if piece.summands and piece.degree == 0:
                self._source += discrete.form_inputs.factor(piece.formula) * piece.vector()
            elif piece.summands:
                matrix = assemble_matrix(piece.jacobian(discrete.functions[0]))
                matrices.append((discrete.form_inputs.factor(piece.formula), matrix))
        self._matrix = add_matrices(matrices)
        self.determined = terms.determined_parts(typical)
        self.undetermined = [k for k in discrete.multiplier_parts if k not in self.determined]
        terms.require_reducible(self.determined)
        self._rows = free_entries(discrete, self.determined)

    @cached_property
    def _block(self) -> Solver:
        block = scaled_matrix(self._matrix, self._rows, self._rows)
        solver = block_solver(self._discrete, block, self._rows, self.determined)
        solver.require_regular()
        return solver

    @cached_property
    def _transposed_block(self) -> Solver:
        block = scaled_matrix(self._matrix, self._rows, self._rows).transpose()
        return block_solver(self._discrete, block, self._rows, self.determined)

    def response(self, loads: np.ndarray) -> np.ndarray:
        """Return the multipliers -inverse(C) g for each row g of `loads`."""
        return -np.array([self._block.solution_of(self._rows * load) for load in loads])

    def transposed_response(self, loads: np.ndarray) -> np.ndarray:
        """Return -inverse(C') g for each row g of `loads`."""
        return -np.array([self._transposed_block.solution_of(self._rows * load) for load in loads])

    def _residuals(self, rows: np.ndarray) -> np.ndarray:
        """Return D x + C p for each of the `rows`. The first is an offset, so it also gets d."""
        residuals = apply(self._matrix, rows)
        residuals[0] += self._source
        return residuals

    def span_with_multipliers(self, span: Span) -> Span:
        """Return the span with the multipliers that the constraints' linear terms determine."""
        rows = np.vstack([span.offset, span.modes])
        rows += self.response(self._residuals(rows))
        return span._replace(offset=rows[0], modes=rows[1:])

    def nearest_span(self, span: Span) -> Span:
        """Return the nearest span that meets the constraints of the undetermined multipliers.

        Its modes are recombined so that the coefficients of a state are still those of its
        projection onto the basis. So `Basis.reconstruct` gives the best approximation of that
        state.
        """
        discrete = self._discrete
        parts = self.undetermined
        constrained = free_entries(discrete, parts)
        moving = (
            free_entries(discrete, list(range(len(discrete.statement.names)))) * discrete.evolving
        )
        block = scaled_matrix(self._matrix, constrained, moving)
        mass = scaled_matrix(span.mass, moving, moving)
        saddle = add_matrices([(1.0, mass), (1.0, block), (1.0, block.copy().transpose())])
        solver = block_solver(self._discrete, saddle, moving + constrained, parts)
        rows = np.vstack([span.offset, span.modes])
        rows -= moving * np.array(
            [solver.solution_of(constrained * r) for r in self._residuals(rows)]
        )
        coefficients = span.coefficients(np.vstack([rows[0], span.offset + rows[1:]]))
        modes = np.linalg.solve(coefficients[1:], rows[1:])
        return span._replace(offset=rows[0] - coefficients[0] @ modes, modes=modes)

    def eliminating_tests(self, tests: np.ndarray) -> np.ndarray:
        """Add to the test functions the constraint rows that cancel the multipliers' terms."""
        tests = tests * (1 - self._rows)
        return tests + self.transposed_response(apply(self._transposed, tests))

    def total_slopes(self, slopes: np.ndarray) -> np.ndarray:
        """Turn derivatives in x and p into derivatives in x, by the chain rule for p = p(x)."""
        return slopes + apply(self._transposed, self.transposed_response(slopes))

    @cached_property
    def _transposed(self) -> Any:
        return self._matrix.copy().transpose()
