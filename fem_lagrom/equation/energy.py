"""Evaluate an equation's energy, and its second derivatives.

Snapshots use its value. The energy inner product, the energy projection and reduced models use it
as a quadratic form.
"""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.terms.pieces import Piece
from fem_lagrom.equation.terms.quadrature_degrees import with_fixed_quadrature
from fem_lagrom.equation.validation import check_form
from fem_lagrom.fem.algebra import (
    add_matrices,
    apply,
    assemble,
    assemble_matrix,
    assemble_vector,
    looks_positive_definite,
    with_fixed_rows,
)
from fem_lagrom.fem.arrays import summed
from fem_lagrom.fem.internals import assembler_of
from fem_lagrom.fem.solvers.form_solver import FormSolver
from fem_lagrom.fem.solvers.solver import Solver


class Energy:
    """The equation's energy. Get it as `discrete.derived(Energy)`, so that it is built once."""

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete
        statement = discrete.statement
        self.form = statement.energy(statement.fields)
        check_form(self.form, "energy", 0, statement.mesh)
        self.symbols = discrete.expander.symbols_in(self.form)
        self.pieces = discrete.split(with_fixed_quadrature(self.form))
        self._assembler = assembler_of(self.form)

    def __call__(self, state: np.ndarray, time: float) -> float:
        self._discrete.set_functions(state, time)
        return float(self._assembler.assemble())

    def require_quadratic(self) -> None:
        if any(piece.degree > 2 or piece.is_unsteady for piece in self.pieces):
            raise InputError(
                "A reduced model's energy must be at most quadratic in the fields, and free of the "
                "time. Let energy(fields) return its quadratic part."
            )

    @cached_property
    def hessian_blocks(self) -> dict[tuple[int, int], Any]:
        """The nonzero blocks of the Hessian with respect to the state and the tied fields."""
        self.require_quadratic()
        terms: dict[tuple[int, int], list[tuple[float, Any]]] = {}
        for piece in self.pieces:
            factor = self._discrete.form_inputs.factor(piece.formula)
            for pair, matrix in self._hessian_blocks_of(piece).items():
                terms.setdefault(pair, []).append((factor, matrix))
        return {pair: add_matrices(scaled) for pair, scaled in terms.items()}

    def _hessian_blocks_of(self, piece: Piece) -> dict[tuple[int, int], Any]:
        """Return the blocks of the Hessian of one piece, without its factor."""
        matrices = {}
        functions = self._discrete.functions
        for i, field in enumerate(functions):
            if piece.degree < 2 or not piece.depends_on(field):
                continue
            slope = piece.jacobian(field)
            for j, other in enumerate(functions):
                if other in slope.coefficients():
                    matrices[i, j] = assemble_matrix(fd.derivative(slope, other))
        return matrices

    @cached_property
    def _adjoints(self) -> list[tuple[Solver | FormSolver, np.ndarray, dict[int, Any]]]:
        """The adjoint solver, fixed rows and transposed load derivatives of each tied field."""
        adjoints = []
        for tie in self._discrete.ties:
            matrix = with_fixed_rows(tie.matrix, tie.boundary.rows)
            solver = tie.solver
            if not looks_positive_definite(matrix):
                solver = tie.solver_of(matrix.transpose())
            slopes = {
                k: assemble_matrix(fd.derivative(tie.form, field)).transpose()
                for k, field in enumerate(self._discrete.functions)
                if field in tie.form.coefficients()
            }
            adjoints.append((solver, tie.boundary.rows, slopes))
        return adjoints

    def hessian(self, rows: np.ndarray) -> np.ndarray:
        """Multiply each of the `rows` by the Hessian of the energy with respect to the state.

        The tied fields depend on the state. The chain rule through each of them takes one adjoint
        solve.
        """
        fields = [each[1:] for each in self._discrete.extended_modes(0 * rows[0], rows)]
        slopes = [np.zeros_like(each) for each in fields]
        for (i, j), block in self.hessian_blocks.items():
            slopes[i] += apply(block, fields[j])
        for solver, fixed, sources in reversed(self._adjoints):
            loads = slopes.pop()
            loads[:, fixed] = 0.0
            adjoints = np.array(list(map(solver.solution_of, loads)))
            for k, matrix in sources.items():
                slopes[k] += apply(matrix, adjoints)
        return slopes[0]

    def matrix(self, piece: Piece, modes: list[np.ndarray]) -> np.ndarray:
        """Return the matrix E for which one piece, without its factor, equals [1, a] E [1, a].

        The `modes` are those of `Discretisation.extended_modes`.
        """
        discrete = self._discrete
        total = np.zeros((len(modes[0]),) * 2)
        for (i, j), block in self._hessian_blocks_of(piece).items():
            total += modes[i] @ apply(block, modes[j]).T / 2
        for field, rows in zip(discrete.functions, modes, strict=True):
            if piece.degree == 1 and piece.depends_on(field):
                total[0] += rows @ assemble_vector(piece.jacobian(field))
        total = summed(discrete.comm, (total + total.T) / 2)
        if piece.degree == 0:
            total[0, 0] += assemble(piece.form)
        return total
