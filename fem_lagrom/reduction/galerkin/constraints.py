"""Treat an equation's constraints and multipliers in its reduced model.

Write the state as evolving fields x and multipliers p, and the steady linear terms as

    M x' = A x + B p + ...,     0 = D x + C p + d + g(x, t).

If a constraint is linear and is the same for all snapshots, every linear combination of them meets
it, and nothing more is needed. Otherwise `projection_spaces.py` uses this module to change the
modes and the test functions.

A multiplier with C = 0, such as a pressure, does no work on states that meet its constraint. So the
modes are projected onto that constraint.

Any other multiplier is determined by the state, and each mode gets p = -inverse(C) D x. Each test
function w gets -inverse(C') B' w in the rows of the constraint. That removes p from the tested
equations exactly, even if g is nonlinear, as in the mixed Cahn-Hilliard equation. If p also appears
in a nonlinear term, the part of it that g causes gets modes of its own.
"""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.terms.pieces import Piece, Summand
from fem_lagrom.equation.terms.polynomial import terminal
from fem_lagrom.equation.terms.quadrature_degrees import with_fixed_quadrature
from fem_lagrom.fem.algebra import (
    add_matrices,
    apply,
    assemble_matrix,
    scaled_matrix,
    with_fixed_rows,
)
from fem_lagrom.fem.arrays import Expression, component_parts, part_slices
from fem_lagrom.fem.solvers.gauges import free_constants
from fem_lagrom.fem.solvers.solver import Solver, solver_for
from fem_lagrom.reduction.bases.span import Span


def mass_pieces(discrete: Discretisation) -> list[Piece]:
    """Return the pieces of the mass, written as a linear form in the state."""
    mass = discrete.statement.mass
    acting = ufl.replace(mass, {mass.arguments()[1]: discrete.functions[0]})
    return discrete.split(with_fixed_quadrature(acting))


class ConstraintTerms:
    """Classifies the terms of the constraints. Get it as `discrete.derived(ConstraintTerms)`."""

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete
        self.parts = set(discrete.multiplier_parts)
        self._owners = component_parts(discrete.space)
        pieces = discrete.pieces if self.parts else []
        self._terms = [(piece, summand) for piece in pieces for summand in piece.summands]
        self._constraints = [(p, s) for p, s in self._terms if self.row(s) in self.parts]
        self.is_nonlinear = not all(self.is_steady_linear(*term) for term in self._constraints)
        self.symbols = self._symbols_of(self._constraints)
        energy = discrete.derived(Energy).pieces if self.parts else []
        self.are_in_energy = any(self.multipliers_in(s) for p in energy for s in p.summands)

    def row(self, summand: Summand) -> int:
        """Return the part of the space in whose equation the summand appears."""
        (test,) = summand.monomial.test_variables
        (part,) = self._parts_in([test], terminal(test))
        return part

    def multipliers_in(self, summand: Summand) -> set[int]:
        expressions = [summand.weight, *summand.monomial.field_variables]
        return self._parts_in(expressions, self._discrete.functions[0]) & self.parts

    def is_steady_linear(self, piece: Piece, summand: Summand) -> bool:
        """Tell whether the summand is steady, at most linear, and free of tied fields."""
        has_ties = any(map(summand.depends_on, self._discrete.functions[1:]))
        return piece.degree <= 1 and not piece.is_unsteady and not has_ties

    def is_in_matrices(self, piece: Piece, summand: Summand) -> bool:
        """Tell whether the summand belongs to B, C, D or d."""
        is_involved = self.row(summand) in self.parts or bool(self.multipliers_in(summand))
        return is_involved and self.is_steady_linear(piece, summand)

    @property
    def has_nonlinear_multipliers(self) -> bool:
        """Tell whether a multiplier appears in a term that is not steady and linear."""
        return any(
            self.multipliers_in(s) for p, s in self._terms if not self.is_steady_linear(p, s)
        )

    @cached_property
    def needs_own_modes(self) -> bool:
        """Whether multipliers are nonlinear in the state, and also appear in nonlinear terms."""
        return self.is_nonlinear and self.has_nonlinear_multipliers

    def needs_quadrature(self, piece: Piece, summand: Summand) -> bool:
        """Tell whether the summand gives or uses coefficients of the multipliers' own modes."""
        if not self.needs_own_modes or self.is_steady_linear(piece, summand):
            return False
        return self.row(summand) in self.parts or bool(self.multipliers_in(summand))

    @property
    def operator_symbols(self) -> frozenset[str]:
        """The parameters in B and C."""
        simple = [(p, s) for p, s in self._terms if self.is_steady_linear(p, s)]
        return self._symbols_of((p, s) for p, s in simple if self.multipliers_in(s))

    def symbols_in_rows(self, parts: list[int]) -> frozenset[str]:
        """Return the parameters that appear in D, C and d, in the rows of these parts."""
        simple = [(p, s) for p, s in self._constraints if self.is_steady_linear(p, s)]
        return self._symbols_of((p, s) for p, s in simple if self.row(s) in parts)

    def require_reducible(self, determined: Iterable[int] | None = None) -> None:
        """Refuse constraints that a reduced model cannot meet.

        `determined` lists the multipliers that their constraints determine. Before any matrix is
        assembled, we assume that this holds for each constraint in which a multiplier appears.
        """
        if determined is None:
            determined = {self.row(s) for _, s in self._constraints if self.multipliers_in(s)}
        for piece, summand in self._constraints:
            if self.is_steady_linear(piece, summand):
                continue
            name = self._discrete.statement.names[self.row(summand)]
            if self.multipliers_in(summand) or self.row(summand) not in determined:
                raise InputError(
                    f"The constraint of '{name}' cannot be reduced. One that is unsteady or "
                    f"nonlinear must have the form L({name}) = g(other fields, t), where L is "
                    "linear, steady and invertible."
                )
        if self.is_nonlinear and self.are_in_energy:
            raise InputError(
                "A reduced model's energy cannot hold multipliers whose constraints are unsteady "
                "or nonlinear. Write energy(fields) in the fields that have a time derivative."
            )
        if self.is_nonlinear and self._are_in_mass:
            raise InputError(
                "A reduced model's mass cannot hold multipliers whose constraints are unsteady or "
                "nonlinear. Make the sum whose time derivative you take a field of its own, as the "
                "fluid content is in poroelasticity, and make all of its parts multipliers."
            )

    @cached_property
    def _are_in_mass(self) -> bool:
        """Whether a multiplier appears in the `mass`, and so under the time derivative."""
        pieces = self._discrete.derived(mass_pieces)
        return any(self.multipliers_in(summand) for piece in pieces for summand in piece.summands)

    def _symbols_of(self, terms: Iterable[tuple[Piece, Summand]]) -> frozenset[str]:
        found = [formula.symbols(piece.formula) | piece.embedded for piece, _ in terms]
        return frozenset().union(*found) - {formula.TIME}

    def _parts_in(self, expressions: list[Expression], function: Expression) -> set[int]:
        """Return the parts of a mixed function, or test function, that the expressions use."""
        return {
            int(self._owners[int(node.ufl_operands[1][0])])
            for expression in expressions
            for node in unique_pre_traversal(expression)
            if isinstance(node, classes.Indexed) and terminal(node) is function
        }


class Constraints:
    """The matrices B, C and D at the present parameter values, and the solves with them.

    `determined` lists the multipliers that have a block C, and `undetermined` lists the others.
    """

    def __init__(self, discrete: Discretisation, span: Span) -> None:
        self._discrete = discrete
        self._span = span
        terms = discrete.derived(ConstraintTerms)
        matrices = [(0.0, discrete.mass)]
        self._source = np.zeros_like(span.offset)
        for whole in discrete.pieces:
            piece, _ = whole.separated(partial(terms.is_in_matrices, whole))
            if piece.summands and piece.degree == 0:
                self._source += discrete.form_inputs.factor(piece.formula) * piece.vector()
            elif piece.summands:
                matrix = assemble_matrix(piece.jacobian(discrete.functions[0]))
                matrices.append((discrete.form_inputs.factor(piece.formula), matrix))
        self._matrix = add_matrices(matrices)
        self.determined = discrete.determined_multipliers(span.modes[0])
        self.undetermined = [k for k in discrete.multiplier_parts if k not in self.determined]
        terms.require_reducible(self.determined)
        self._rows = self._free_entries(self.determined)

    def _free_entries(self, parts: list[int]) -> np.ndarray:
        """Return a mask of the entries of these parts that no Dirichlet condition fixes."""
        marks = np.zeros_like(self._source)
        for k in parts:
            marks[part_slices(self._discrete.space)[k]] = 1.0
        marks[self._discrete.boundary.rows] = 0.0
        return marks

    def _solver(self, matrix: Any, free: np.ndarray, parts: list[int]) -> Solver:
        fixed = np.flatnonzero(free == 0)
        gauges = free_constants(matrix, self._discrete.space, fixed, parts)
        return solver_for(with_fixed_rows(matrix, fixed), gauges, "The constraints' problem")

    @cached_property
    def _block(self) -> Solver:
        block = scaled_matrix(self._matrix, self._rows, self._rows)
        solver = self._solver(block, self._rows, self.determined)
        solver.require_regular()
        return solver

    @cached_property
    def _transposed_block(self) -> Solver:
        block = scaled_matrix(self._matrix, self._rows, self._rows).transpose()
        return self._solver(block, self._rows, self.determined)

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
        constrained = self._free_entries(parts)
        moving = self._free_entries(list(range(len(discrete.statement.names)))) * discrete.evolving
        block = scaled_matrix(self._matrix, constrained, moving)
        saddle = add_matrices([(1.0, span.mass), (1.0, block), (1.0, block.copy().transpose())])
        solver = self._solver(saddle, moving + constrained, parts)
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
