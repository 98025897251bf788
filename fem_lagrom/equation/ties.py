"""Fields that follow from the state by a linear problem."""

from functools import cached_property
from typing import Any

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formula import TIME
from fem_lagrom.equation.action import action_of
from fem_lagrom.equation.boundary import BoundaryData
from fem_lagrom.equation.fast import FastForm, Unknowns
from fem_lagrom.equation.pieces import split
from fem_lagrom.equation.polynomial import Expander
from fem_lagrom.equation.rules import with_fixed_quadrature
from fem_lagrom.equation.statement import TiedProblem
from fem_lagrom.fem.algebra import apply, assemble_matrix, with_fixed_rows
from fem_lagrom.fem.arrays import Buffer
from fem_lagrom.fem.gauges import free_constants
from fem_lagrom.fem.solver import Solver, SolverParameters, solver_for


class Tie:
    """Solves matrix @ field = load(earlier fields). If a constant is free, the mean is zero."""

    def __init__(self, problem: TiedProblem, expand: Expander, unknowns: Unknowns) -> None:
        self.name, self.space = problem.name, problem.field.function_space()
        if expand.has_fields(problem.lhs) or TIME in expand.symbols_in(problem.lhs):
            raise InputError(
                f"The left side of the problem for {self.name} may hold neither other fields nor "
                f"the time. Make {self.name} a state field and list it in `multipliers`."
            )
        self.form = with_fixed_quadrature(problem.rhs)
        self.pieces = split(self.form, expand)
        self.boundary = BoundaryData(problem.conditions, self.space, expand, unknowns)
        self.symbols = expand.symbols_in(problem.lhs, problem.rhs) | self.boundary.symbols
        self.matrix = assemble_matrix(problem.lhs)
        self.gauges = free_constants(self.matrix, self.space, self.boundary.rows)
        self._action = action_of(problem.lhs, problem.field, self.boundary.rows, expand, unknowns)
        self.parameters: SolverParameters = None
        self.solver.require_regular()
        self._load = FastForm(self.pieces, self.space, unknowns)
        self._lift = Buffer.on(self.space).array
        self._set_boundary(0.0)

    def use(self, parameters: SolverParameters) -> None:
        if parameters != self.parameters:
            self.parameters = parameters
            vars(self).pop("solver", None)

    @cached_property
    def solver(self) -> Solver:
        return self.solver_of(with_fixed_rows(self.matrix, self.boundary.rows))

    def solver_of(self, matrix: Any) -> Solver:
        what = f"The problem for {self.name}"
        return solver_for(
            matrix, self.gauges, what, self.parameters, space=self.space, action=self._action
        )

    @property
    def is_plain(self) -> bool:
        """Whether it is steady, and linear in the fields."""
        return TIME not in self.symbols and all(piece.degree <= 1 for piece in self.pieces)

    def _set_boundary(self, time: float) -> None:
        self._lift[self.boundary.rows] = self._boundary_values = self.boundary(time)
        self._lift_load = apply(self.matrix, self._lift[None])[0]

    def solve(self, fields: list[Buffer], time: float, result: Buffer) -> None:
        if self.boundary.is_unsteady:
            self._set_boundary(time)
        load = self._load(fields, time)
        load.array -= self._lift_load
        load.array[self.boundary.rows] = self._boundary_values
        self.solver.solve(load, result)
