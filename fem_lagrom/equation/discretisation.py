"""What the later stages need of an equation: its operators, on arrays."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fem_lagrom.core import formula
from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.action import action_of
from fem_lagrom.equation.boundary import BoundaryData
from fem_lagrom.equation.fast import FastForm, Unknowns
from fem_lagrom.equation.pieces import Piece, split
from fem_lagrom.equation.polynomial import Expander
from fem_lagrom.equation.rules import only_tested_by, with_fixed_quadrature
from fem_lagrom.equation.statement import Fields, Statement
from fem_lagrom.equation.ties import Tie
from fem_lagrom.fem.algebra import assemble_matrix
from fem_lagrom.fem.arrays import (
    Buffer,
    Form,
    Space,
    anywhere,
    as_function,
    assign,
    local_size,
    parts_of,
    values_of,
)
from fem_lagrom.fem.multigrid import Action
from fem_lagrom.fem.solver import SolverParameters

Derived = TypeVar("Derived")


class Discretisation:
    """mass @ state' = rhs(complete(state, t), t), with state[boundary.rows] = boundary(t).

    A state is the array of the entries that this rank owns. `functions` are the state and the
    tied fields that the forms are written in, and `pieces` add up to the right-hand side.
    `evolving` marks the entries that have a time derivative; the other rows are constraints.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.space = statement, statement.space
        self.functions, self.comm = statement.functions, statement.space.comm
        self.parameters = {n: float(c) for n, c in statement.symbols.items() if n != formula.TIME}
        self.unknowns = Unknowns(self.functions, self.parameters, statement.symbols[formula.TIME])
        self.expander = Expander(self.functions, statement.symbols)
        self._check_mass()
        self.boundary = BoundaryData(statement.conditions, self.space, self.expander, self.unknowns)
        self.ties = [Tie(problem, self.expander, self.unknowns) for problem in statement.ties]
        self.rhs_form = with_fixed_quadrature(statement.rhs)
        self.pieces = self.split(self.rhs_form)
        self.multiplier_parts = [statement.names.index(name) for name in statement.multipliers]
        self.evolving = np.ones(local_size(self.space), bool)
        for k in self.multiplier_parts:
            self.evolving[parts_of(self.space)[k][1]] = False
        self._buffers = [Buffer.on(function.function_space()) for function in self.functions]
        self._derived: dict[Any, Any] = {}

    def _check_mass(self) -> None:
        mass = self.statement.mass
        if formula.TIME in self.expander.symbols_in(mass) or self.expander.has_fields(mass):
            raise InputError("The time is not allowed in mass. Move that term into rhs.")
        if any(part.ufl_element().family() == "Real" for part in self.space.subspaces):
            raise InputError(
                "A state cannot have a part in the Real space. A constant that a multiplier or a "
                "tied field leaves free needs none: its mean is set to zero."
            )

    def solve_ties_with(self, parameters: SolverParameters) -> None:
        """From now on, also in the later stages."""
        for tie in self.ties:
            tie.use(parameters)

    def split(self, form: Form) -> list[Piece]:
        return split(form, self.expander)

    def fast(self, pieces: list[Piece], space: Space | None = None) -> FastForm:
        """The sum of pieces whose test function is in `space`, by default the state's."""
        return FastForm(pieces, self.space if space is None else space, self.unknowns)

    def derived(self, build: Callable[["Discretisation"], Derived]) -> Derived:
        """build(self), made once, and kept for as long as the equation's data stay the same."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]

    @cached_property
    def mass(self) -> Any:
        """The matrix of the time derivative, with no boundary conditions."""
        return assemble_matrix(self.statement.mass)

    def mass_action(self) -> Action | None:
        """With the identity in the Dirichlet rows. See `action_of`."""
        mass, state = self.statement.mass, self.functions[0]
        return action_of(mass, state, self.boundary.rows, self.expander, self.unknowns)

    @cached_property
    def rhs(self) -> FastForm:
        return self.fast(self.pieces)

    @cached_property
    def constraints(self) -> list[Piece]:
        """The pieces of the multipliers' rows."""
        if not self.multiplier_parts or self.rhs_form.empty():
            return []
        return self.split(only_tested_by(self.rhs_form, self.multiplier_parts))

    @property
    def has_plain_constraints(self) -> bool:
        """Whether they are steady, and linear in the state."""
        for piece in self.constraints:
            tied = any(map(piece.depends_on, self.functions[1:]))
            if piece.degree > 1 or piece.is_unsteady or tied:
                return False
        return True

    @cached_property
    def time_formulas(self) -> set[str]:
        """Every formula through which the equation varies in time; "t" alone may be one."""
        loads = [tie.form for tie in self.ties]
        boundaries = [self.boundary, *(tie.boundary for tie in self.ties)]
        found = self.expander.time_formulas(self.rhs_form, *loads)
        return found.union(*(boundary.time_formulas for boundary in boundaries))

    @property
    def needs_lifting(self) -> bool:
        """Whether zero breaks the boundary conditions or the constraints."""
        has_source = any(piece.degree == 0 for piece in self.constraints)
        has_data = self.boundary.is_unsteady or self.boundary(0.0).any()
        return anywhere(self.comm, has_data) or has_source

    @property
    def evolving_components(self) -> list[bool]:
        """For each scalar component of the state, whether it has a time derivative."""
        components = []
        for k, part in enumerate(self.space.subspaces):
            components += [k not in self.multiplier_parts] * part.value_size
        return components

    def complete(self, state: np.ndarray, time: float) -> list[Buffer]:
        """The state and its tied fields, in buffers that the next call overwrites."""
        self._buffers[0].array[:] = state
        for tie, buffer in zip(self.ties, self._buffers[1:], strict=True):
            tie.solve(self._buffers, time, buffer)
        return self._buffers

    def load(self, state: np.ndarray, time: float) -> Buffer:
        """The right-hand side, in a buffer that the next call overwrites."""
        return self.rhs(self.complete(state, time), time)

    def set_functions(self, state: np.ndarray, time: float) -> None:
        """Make the forms, as Firedrake assembles them, stand for this state."""
        for function, buffer in zip(self.functions, self.complete(state, time), strict=True):
            assign(function, buffer.array)
        self.unknowns.time.assign(time)

    def named_functions(self, state: np.ndarray, time: float) -> Fields:
        """The state's parts and its tied fields, as new Functions."""
        self.set_functions(state, time)
        parts, copies = [*self.functions[0].subfunctions, *self.functions[1:]], {}
        for name, part in zip(vars(self.statement.fields), parts, strict=True):
            copies[name] = as_function(part.function_space().collapse(), values_of(part), name)
        return Fields(**copies)

    def extended_modes(self, offset: np.ndarray, modes: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Each field's rows (r + 1, owned), whose mixture (1, a) is it at offset + a @ modes."""
        for tie in self.ties:
            if not tie.is_plain:
                raise InputError(
                    f"The problem for {tie.name} is unsteady or nonlinear in the state, so it "
                    "cannot be reduced. Move those terms into rhs."
                )

        def fields(state: np.ndarray) -> list[np.ndarray]:
            return [buffer.array.copy() for buffer in self.complete(state, 0.0)]

        origin = fields(np.zeros_like(offset))
        rows = [fields(offset)]
        for mode in modes:
            rows.append(list(map(np.subtract, fields(mode), origin)))
        return [np.array(field) for field in zip(*rows, strict=True)]
