"""Solve for the tied fields, which follow from the state by a linear problem.

A streamfunction is an example. `Discretisation` solves for them before each evaluation of the
right-hand side.
"""

from functools import partial
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, SlowPathWarning
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.equation.assembly.checked_form import CheckedForm, recorded_fault, require_fixed
from fem_lagrom.equation.assembly.tuned_form import FormInputs, action_of
from fem_lagrom.equation.dirichlet import DirichletData
from fem_lagrom.equation.statement import Statement, TiedProblem
from fem_lagrom.equation.terms.polynomial import Expander
from fem_lagrom.fem.algebra import apply, assemble_matrix, with_fixed_rows
from fem_lagrom.fem.arrays import Buffer, norm, summed
from fem_lagrom.fem.solvers.form_solver import FormSolver, needs_form
from fem_lagrom.fem.solvers.gauges import free_constants
from fem_lagrom.fem.solvers.solver import MUMPS, Solver, SolverParameters, solver_for


class TiedField:
    """Solves matrix @ field = load(state). If that leaves a constant free, the mean is zero."""

    def __init__(
        self, problem: TiedProblem, statement: Statement, expand: Expander, form_inputs: FormInputs
    ) -> None:
        self.name = problem.name
        self.space = problem.field.function_space()
        self._problem = problem
        self._statement = statement
        self._form_inputs = form_inputs
        self._refusal = (
            f"The left side of the problem for {self.name} may hold neither other fields nor "
            f"the time. Make {self.name} a state field and list it in `multipliers`."
        )
        if expand.has_fields(problem.lhs) or TIME in expand.symbols_in(problem.lhs):
            raise InputError(self._refusal)
        tools = statement, expand, form_inputs
        self.load = CheckedForm(problem.written_rhs, problem.rhs, self.space, *tools)
        self.form = self.load.form
        self.pieces = self.load.pieces
        self.boundary = DirichletData(problem.written_conditions, self.space, *tools)
        self.symbols = expand.symbols_in(problem.lhs, problem.rhs) | self.boundary.symbols
        self.matrix = assemble_matrix(problem.lhs)
        self.gauges = free_constants(self.matrix, self.space, self.boundary.rows)
        self._build_action = partial(
            action_of, problem.lhs, problem.field, self.boundary.rows, expand, form_inputs
        )
        self.parameters: SolverParameters = None
        self._default_parameters: SolverParameters = None
        self._solver: Solver | FormSolver | None = None
        self.solver.require_regular()
        self._lift = Buffer.on(self.space)
        self._lift_load = Buffer.on(self.space)
        self._set_boundary(float(form_inputs.time))

    def use(self, parameters: SolverParameters) -> None:
        """Use these solver options from now on."""
        if parameters != self.parameters:
            self.parameters = parameters
            self._solver = None

    @property
    def solver(self) -> Solver | FormSolver:
        self._solver = self._solver or self._new_solver()
        return self._solver

    def _new_solver(self) -> Solver | FormSolver:
        if needs_form(self.parameters):
            lhs = self._problem.lhs
            conditions = self._problem.conditions
            return FormSolver(lhs, conditions, self.gauges, self._what, self.parameters)
        return self.solver_of(with_fixed_rows(self.matrix, self.boundary.rows))

    def solver_of(self, matrix: Any) -> Solver:
        """Return a solver for a matrix that has no form, such as the transpose."""
        parameters = None if needs_form(self.parameters) else self.parameters
        parameters = parameters or self._default_parameters
        return solver_for(
            matrix,
            self.gauges,
            self._what,
            parameters,
            space=self.space,
            build_action=self._build_action,
        )

    @property
    def _what(self) -> str:
        return f"The problem for {self.name}"

    @property
    def is_linear(self) -> bool:
        """Whether the derivative with respect to the state is the same at all states and times."""
        return self.load.is_linear and not self.boundary.slow_reason

    @property
    def is_steady_linear(self) -> bool:
        """Whether the problem is linear in the fields, and does not depend on the time."""
        return self.is_linear and TIME not in self.symbols

    def _set_boundary(self, time: float) -> None:
        self._lift.array[self.boundary.rows] = self._boundary_values = self.boundary(time)
        self.matrix.mult(self._lift.vec, self._lift_load.vec)

    def solve(self, fields: list[Buffer], time: float, result: Buffer) -> None:
        if self.boundary.slow_reason:
            self._form_inputs.set(fields, time)
        if self.boundary.is_unsteady:
            self._set_boundary(time)
        load = self.load(fields, time)
        load.array -= self._lift_load.array
        load.array[self.boundary.rows] = self._boundary_values
        self.solver.solve(load, result)

    def check(self, fields: list[Buffer], time: float, result: Buffer) -> None:
        """Compare the operators with Firedrake's, and then check the solution, `result`."""
        self._form_inputs.set(fields, time)
        require_fixed(self._problem.written_lhs, self._statement, self._refusal)
        self.boundary.check(time)
        self.load.check(fields, time)
        self.solve(fields, time, result)
        if self.parameters or self._default_parameters:  # Such a solver decides its own accuracy.
            return
        if not self._is_solution(fields, time, result.array):
            reason = recorded_fault("tied_fields", f"the solution for {self.name}", self._statement)
            message = f"{reason} Until then MUMPS solves it, which is right but slower."
            self._statement.check_results.warn_once(message, SlowPathWarning)
            self._default_parameters = MUMPS
            self._solver = None
            self.solve(fields, time, result)

    def _is_solution(self, fields: list[Buffer], time: float, field: np.ndarray) -> bool:
        """Tell whether the residual is round-off. If the load is not finite, the test passes."""
        comm = self.space.comm
        rows = self.boundary.rows
        load = self.load(fields, time).array
        residual = load - apply(self.matrix, field[None])[0]
        for constant, integral in self.gauges:
            excess, volume = summed(comm, np.array([residual, integral]) @ constant)
            residual -= excess / volume * integral
        diagonal = self.matrix.getDiagonal().array_r.copy()
        residual[rows] = diagonal[rows] * (field[rows] - self.boundary(time))
        size = norm(comm, load) + norm(comm, diagonal * field)
        return not np.isfinite(norm(comm, load)) or norm(comm, residual) <= 1e-8 * size
