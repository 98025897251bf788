"""`ConstraintTerms`: how an equation's multipliers enter it, as far as its forms show that.

Write the state as evolving fields x and multipliers p, and the steady linear terms as

    M x' = A x + B p + ...,     0 = D x + C p + d + ...

The reduction reads from this which modes and which test functions the multipliers need.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.terms.pieces import Piece, Summand
from fem_lagrom.equation.terms.polynomial import scalar_operations, terminal
from fem_lagrom.equation.terms.quadrature_degrees import with_fixed_quadrature
from fem_lagrom.fem.arrays import Expression, anywhere, component_parts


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

    @property
    def parts_in_outputs(self) -> set[int]:
        """The multipliers that the equation's outputs read."""
        expressions: list[Expression] = []
        for output in self._discrete.statement.outputs.values():
            expressions += [integral.integrand() for integral in output.form.integrals()]
            expressions += [value.expression for value in output.values]
        scalars = list(map(scalar_operations, expressions)) if self.parts else []
        return self._parts_in(scalars, self._discrete.functions[0]) & self.parts

    def is_steady_linear(self, piece: Piece, summand: Summand) -> bool:
        """Tell whether the summand is steady, at most linear, and free of tied fields."""
        has_ties = any(map(summand.depends_on, self._discrete.functions[1:]))
        return piece.degree <= 1 and not piece.is_unsteady and not has_ties

    def is_in_matrices(self, piece: Piece, summand: Summand) -> bool:
        """Tell whether the summand belongs to B, C, D or d."""
        is_involved = self.row(summand) in self.parts or bool(self.multipliers_in(summand))
        return is_involved and self.is_steady_linear(piece, summand)

    @cached_property
    def nonlinear_parts(self) -> set[int]:
        """The multipliers that appear in a term which is not steady and linear."""
        others = (s for p, s in self._terms if not self.is_steady_linear(p, s))
        return set().union(*map(self.multipliers_in, others))

    @cached_property
    def implicit_parts(self) -> set[int]:
        """The multipliers whose constraints hold a multiplier in such a term, so that C varies."""
        others = (s for p, s in self._constraints if not self.is_steady_linear(p, s))
        return {self.row(summand) for summand in others if self.multipliers_in(summand)}

    @cached_property
    def saddle_parts(self) -> set[int]:
        """The multipliers that do not appear in their own constraints, as a pressure does not."""
        rows = {self.row(s) for _, s in self._constraints if self.row(s) in self.multipliers_in(s)}
        return self.parts - rows

    @property
    def needs_own_modes(self) -> bool:
        """Whether no reduced model can do without the coefficients of the multipliers."""
        return self.is_nonlinear and bool(self.nonlinear_parts)

    @cached_property
    def has_moving_data(self) -> bool:
        """Whether a multiplier has Dirichlet data that follow the time or a parameter."""
        discrete = self._discrete
        boundary = discrete.boundary
        own = ~discrete.evolving[boundary.rows]
        shapes = [shape for text, shape in boundary.terms.items() if formula.symbols(text)]
        moves = own.any() if boundary.embedded else any(shape[own].any() for shape in shapes)
        return anywhere(discrete.comm, bool(moves))

    @property
    def allows_own_modes(self) -> bool:
        """Whether the multipliers' modes can be separate. Their rates would be needed otherwise."""
        if not self.parts:
            return False
        return not (self.has_moving_data and (self.are_in_energy or self._are_in_mass))

    def determined_parts(self, typical: np.ndarray) -> list[int]:
        """Return the multipliers that the constraints determine, for a state of `typical` sizes."""
        return sorted(self.implicit_parts.union(self._discrete.determined_multipliers(typical)))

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
            part = self.row(summand)
            name = self._discrete.statement.names[part]
            is_simple = self.is_steady_linear(piece, summand)
            if not is_simple and part not in determined:
                raise InputError(
                    f"The constraint of '{name}' cannot be reduced. One that is unsteady or "
                    f"nonlinear must determine its multiplier, so it must contain {name}."
                )
            is_inner_saddle = part in self.saddle_parts and part in determined
            if self.implicit_parts and is_inner_saddle and not self._is_plain_constraint(part):
                raise InputError(
                    f"The constraint of '{name}' cannot be reduced. Beside a constraint that is "
                    "nonlinear in a multiplier, one that lacks its own multiplier must be steady "
                    "and linear in one field, with no parameter."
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

    def _is_plain_constraint(self, part: int) -> bool:
        """Tell whether any combination of one field's snapshots meets this part's constraint."""
        own = [(p, s) for p, s in self._constraints if self.row(s) == part]
        variables = [variable for _, s in own for variable in s.monomial.field_variables]
        fields = self._parts_in(variables, self._discrete.functions[0])
        is_simple = all(self.is_steady_linear(*term) for term in own)
        return is_simple and len(fields) == 1 and not self._symbols_of(own)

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
