"""`Discretisation`: an equation's operators on arrays, which is all that later stages need of it.

The operators are derived from a `Statement`, and are compared with Firedrake's assembly before they
are used.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.breakpoints import breakpoints
from fem_lagrom.core.formulas.table import scaled
from fem_lagrom.equation.as_written import AsWritten
from fem_lagrom.equation.assembly.checked_form import CheckedForm, require_fixed
from fem_lagrom.equation.assembly.tuned_form import FormInputs, action_of, scaled_sum
from fem_lagrom.equation.dirichlet import DirichletData
from fem_lagrom.equation.statement import Fields, Statement
from fem_lagrom.equation.symbols import temporary_values
from fem_lagrom.equation.terms.pieces import Piece, derivative_forms, split
from fem_lagrom.equation.terms.polynomial import Expander
from fem_lagrom.equation.terms.quadrature_degrees import only_tested_by
from fem_lagrom.equation.tied_fields import TiedField
from fem_lagrom.equation.validation import STEADY
from fem_lagrom.fem.algebra import add_matrices, apply, assemble_matrix
from fem_lagrom.fem.arrays import (
    Buffer,
    Form,
    Space,
    anywhere,
    as_function,
    largest,
    local_size,
    norm,
    part_slices,
    values_of,
)
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.fem.solvers.multigrid import Action
from fem_lagrom.fem.solvers.solver import SolverParameters

_PENALTY = 1e-6
"""A multiplier's term in its constraint is only a penalty if it is this small beside the others."""

# The checks use these fractions of a run, which are unlikely to be special times of a forcing.
_PROBED_FRACTIONS = (0.382, 0.854)
_PROBED_FACTORS = (1.07, 0.91)  # The checks also multiply the parameters by these.
_TIME_IN_MASS = "The time is not allowed in mass. Move that term into rhs."

Derived = TypeVar("Derived")


class Discretisation:
    """The equation after discretisation in space.

        mass @ state' = load(state, t),     state[boundary.rows] = boundary(t)

    A state is the array of the entries that this rank owns. The forms are written in the
    `functions`, which are the state and its tied fields, and the `pieces` add up to the right-hand
    side. The mask `evolving` marks the entries that have a time derivative. The other rows are
    constraints. The `parameters` include the signals of the inputs.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.space = statement.space
        self.functions = statement.functions
        self.comm = statement.space.comm
        self.parameters = {n: c.setting for n, c in statement.symbols.items() if n != formula.TIME}
        self.form_inputs = FormInputs(
            self.functions, self.parameters, statement.symbols[formula.TIME]
        )
        self.expander = Expander(self.functions, statement.symbols)
        self.mass_symbols = self.expander.symbols_in(statement.mass)
        if formula.TIME in self.mass_symbols.union(statement.written_mass.log.reads):
            raise InputError(_TIME_IN_MASS)
        tools = statement, self.expander, self.form_inputs
        self.boundary = DirichletData(statement.written_conditions, self.space, *tools)
        self.ties = [TiedField(problem, *tools) for problem in statement.ties]
        self.rhs = self.checked_form(statement.written_rhs, statement.rhs, self.space)
        self.rhs_form = self.rhs.form
        self.pieces = self.rhs.pieces
        self.multiplier_parts = [statement.names.index(name) for name in statement.multipliers]
        self.evolving = np.ones(local_size(self.space), bool)
        for k in self.multiplier_parts:
            self.evolving[part_slices(self.space)[k]] = False
        self._buffers = [Buffer.on(function.function_space()) for function in self.functions]
        self._time_formulas: set[str] | None = None
        self._derived: dict[Any, Any] = {}
        self._check_at_creation()

    def _check_at_creation(self) -> None:
        """Check the operators before any run is known.

        A form that reads the time as a number may fail at other times, so it is checked only at the
        present one.
        """
        state = values_of(self.functions[0])
        now = float(self.form_inputs.time)
        span = 0.0 if formula.TIME in self.read_as_numbers else 1.0
        self.check(state, now, now + span)
        check_results = self.statement.check_results
        if self.parameters and not check_results.are_parameters_checked:
            for factor in _PROBED_FACTORS:
                self._check_other_parameters(factor)
            check_results.are_parameters_checked = True
            for written in self.statement.everything_written if self.read_as_numbers else ():
                written.rebuilt()  # A method may have filled a Function at the probed values.

    def check(self, state: np.ndarray, start: float, end: float) -> None:
        """Rebuild the forms, and compare every operator with Firedrake's assembly of them.

        This is done near `state`, at two times between `start` and `end`. An operator that differs
        uses the plain path from then on.
        """
        before = self.slow_reasons
        for time, probe in self.probes(state, start, end):
            self._buffers[0].array[:] = probe
            self.form_inputs.set(self._buffers, time)
            require_fixed(self.statement.written_mass, self.statement, _TIME_IN_MASS)
            self.boundary.check(time)
            for tie, buffer in zip(self.ties, self._buffers[1:], strict=True):
                tie.check(self._buffers, time, buffer)
            self.rhs.check(self._buffers, time)
        if self.slow_reasons != before:
            self._time_formulas = None

    def probes(self, state: np.ndarray, start: float, end: float) -> list[tuple[float, np.ndarray]]:
        """Return the times and the states at which a run from `state` is checked."""
        generator = np.random.default_rng(1)
        return [
            (start + s * (end - start), self._near(state, generator)) for s in _PROBED_FRACTIONS
        ]

    def check_form(self, form: CheckedForm) -> None:
        """Check one more form in the fields, such as the velocity, at generic values."""
        generator = np.random.default_rng(2)
        now = float(self.form_inputs.time)
        with temporary_values(self.statement.symbols, {formula.TIME: now}):
            for fraction in _PROBED_FRACTIONS:
                for buffer in self._buffers:
                    buffer.array[:] = generator.uniform(0.4, 0.6, len(buffer.array))
                form.check(self._buffers, now + fraction)

    def _near(self, state: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Add noise to the state, so that no term vanishes. Positive entries stay positive."""
        probe = state * generator.uniform(0.95, 1.05, len(state))
        for entries in part_slices(self.space):
            size = largest(self.comm, state[entries]) or 1.0
            probe[entries] += 0.02 * size * generator.uniform(size=len(probe[entries]))
        return probe

    def _check_other_parameters(self, factor: float) -> None:
        """Check that the pieces stay right when the parameters change, as a reduced model needs."""
        statement = self.statement
        check_results = self.statement.check_results
        symbolic = [name for name in self.parameters if name not in self.read_as_numbers]
        others = {name: scaled(self.parameters[name], factor) for name in symbolic}
        if self._changes_the_forms(others):
            check_results.read_as_numbers.update(
                n for n in others if self._changes_the_forms({n: others[n]})
            )
        form_inputs = self.form_inputs._replace(parameters=self.parameters | others)
        with temporary_values(statement.symbols, others):
            forms = [self.rhs, *(tie.load for tie in self.ties)]
            follow = [form.follows_parameters(self._buffers, form_inputs) for form in forms]
            follow += [boundary.follows_parameters(form_inputs) for boundary in self._boundaries]
        if not all(follow):
            check_results.faults.append(
                "The tuned right-hand side differs from direct assembly at other parameter values."
            )

    def _changes_the_forms(self, values: dict[str, float]) -> bool:
        """Tell whether these parameter values change the forms in more than their own Constants."""
        statement = self.statement
        for written in statement.everything_written:
            before = written.rebuilt()
            with temporary_values(statement.symbols, values):
                is_same = statement.everywhere(written.rebuilt().is_same_as(before))
            if not is_same and statement.is_repeatable(before):
                return True
        return False

    @property
    def _boundaries(self) -> list[DirichletData]:
        return [self.boundary, *(tie.boundary for tie in self.ties)]

    @property
    def _operators(self) -> list[CheckedForm | DirichletData]:
        return [self.rhs, *(tie.load for tie in self.ties), *self._boundaries]

    @property
    def read_as_numbers(self) -> frozenset[str]:
        """The parameters, and perhaps the time, that the user's methods convert to numbers.

        The forms do not show where such a symbol appears, so any term may depend on it.
        """
        return frozenset(self.statement.check_results.read_as_numbers)

    @property
    def slow_reasons(self) -> list[str]:
        """The reason for each plain path that is in use."""
        return [part.slow_reason for part in self._operators if part.slow_reason]

    @property
    def irreducible(self) -> str | None:
        """The reason why the pieces do not describe the equation, or None if they do."""
        reasons = self.slow_reasons + self.statement.check_results.faults
        return (
            f"This equation cannot be reduced as it is written. {reasons[0]}" if reasons else None
        )

    @property
    def is_linear(self) -> bool:
        """Whether the Jacobian is the same at every state and time."""
        return self.rhs.is_linear and all(tie.is_linear for tie in self.ties)

    @property
    def may_jump(self) -> bool:
        """Whether the equation may be discontinuous at times that no formula gives."""
        forms = [self.rhs, *(tie.load for tie in self.ties)]
        return bool(self.slow_reasons) or any(form.may_jump for form in forms)

    def checked_form(self, written: AsWritten, form: Form, space: Space) -> CheckedForm:
        return CheckedForm(written, form, space, self.statement, self.expander, self.form_inputs)

    def solve_ties_with(self, parameters: SolverParameters) -> None:
        """Use these solver options for the tied fields from now on, also in the later stages."""
        for tie in self.ties:
            tie.use(parameters)

    def split(self, form: Form) -> list[Piece]:
        return split(form, self.expander)

    def derived(self, build: Callable[["Discretisation"], Derived]) -> Derived:
        """Return build(self), which is computed once and kept as long as this discretisation is."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]

    @cached_property
    def mass(self) -> Any:
        """The matrix of the time derivative, with no boundary conditions."""
        matrix = assemble_matrix(self.statement.mass)
        if matrix.norm() == 0:
            raise InputError(STEADY)
        return matrix

    def mass_action(self) -> Action | None:
        """Return the matrix-free action of the mass, with the identity in the Dirichlet rows."""
        mass = self.statement.mass
        state = self.functions[0]
        return action_of(mass, state, self.boundary.rows, self.expander, self.form_inputs)

    @cached_property
    def constraints(self) -> list[Piece]:
        """The pieces of the right-hand side that lie in the rows of the multipliers."""
        if not self.multiplier_parts or not self.pieces:
            return []
        return self.split(only_tested_by(self.rhs_form, self.multiplier_parts))

    @property
    def has_steady_linear_constraints(self) -> bool:
        """Whether the constraints do not depend on the time, and are linear in the state."""
        if self.multiplier_parts and self.rhs.slow_reason:
            return False
        for piece in self.constraints:
            tied = any(map(piece.depends_on, self.functions[1:]))
            if piece.degree > 1 or piece.is_unsteady or tied:
                return False
        return True

    @property
    def steady_linear_form(self) -> Form:
        """The terms of the right-hand side that are steady, and linear in the fields."""
        pieces = [piece for piece in self.pieces if piece.degree == 1 and not piece.is_unsteady]
        return scaled_sum(pieces, self.form_inputs.factor)

    def steady_linear_matrix(self) -> Any:
        """Assemble the derivative of those terms with respect to the state."""
        forms = derivative_forms(self.steady_linear_form, self.functions[:1])
        return assemble_matrix(forms[0]) if forms else add_matrices([(0.0, self.mass)])

    def determined_multipliers(self, typical: np.ndarray | None = None) -> list[int]:
        """Return the parts of the state that are multipliers which their constraints determine.

        For evolving fields x and multipliers p, the linear terms of the constraints are D x + C p.
        A constraint determines its multiplier unless C p is negligible beside D x, as it is for
        a pressure. The two are compared for smooth fields, so the mesh size has little effect.
        A `typical` state gives the size of each field. By default all sizes are 1.
        """
        if not self.multiplier_parts:
            return []
        parts = part_slices(self.space)
        probe = smooth_noise(self.space, np.random.default_rng(0))
        if typical is not None:
            for entries in parts:
                probe[entries] *= largest(self.comm, typical[entries]) or 1.0
        terms = apply(self.steady_linear_matrix(), probe * [~self.evolving, self.evolving])
        terms[:, self.boundary.rows] = 0.0
        return [
            k
            for k in self.multiplier_parts
            if norm(self.comm, terms[0, parts[k]]) > _PENALTY * norm(self.comm, terms[1, parts[k]])
        ]

    @property
    def time_formulas(self) -> set[str]:
        """The formulas through which the equation depends on the time. One may be just "t"."""
        if self._time_formulas is None:
            self._time_formulas = {text for part in self._operators for text in part.time_formulas}
        return self._time_formulas

    def switch_formulas(self, most_cells: float = np.inf) -> tuple[str, ...]:
        """Return the `time_formulas` for a saved model, with those of each cell of a front."""
        formulas = set(self.time_formulas)
        for front in self.expander.fronts.values():
            if len(front.rows) <= most_cells:
                formulas.update(front.formulas())
        return tuple(sorted(formulas))

    def breakpoints(self, start: float, end: float) -> np.ndarray:
        """Return the times between `start` and `end` at which a formula switches or peaks."""
        if not self.time_formulas:
            return np.empty(0)
        found = [breakpoints(self.time_formulas, self.parameters, start, end)]
        for front in self.expander.fronts.values():
            found.append(front.breakpoints(self.parameters, start, end))
        # A brief pulse reaches each quadrature point at its own time, unseen at all the others.
        forms = [part for part in self._operators if isinstance(part, CheckedForm)]
        for front in (front for form in forms for front in form.fronts_within_cells):
            if end > start and front.is_brief(self.parameters, start, end):
                found.append(front.breakpoints(self.parameters, start, end))
        return np.unique(np.concatenate(found))

    @property
    def hides_switches(self) -> bool:
        """Whether the forcing may switch or peak at times that the `time_formulas` do not show."""
        is_rebuilt = any(part.rebuilds for part in self._operators)
        reads_time = formula.TIME in self.read_as_numbers
        return is_rebuilt and reads_time

    @property
    def needs_lifting(self) -> bool:
        """Whether the zero state violates the Dirichlet conditions or the constraints.

        A basis then needs an offset that meets them.
        """
        has_source = any(piece.degree == 0 for piece in self.constraints)
        has_data = self.boundary.is_unsteady or self.boundary(0.0).any()
        return anywhere(self.comm, has_data) or has_source

    def complete(self, state: np.ndarray, time: float) -> list[Buffer]:
        """Solve for the tied fields. Return the state and those fields in reused buffers."""
        self._buffers[0].array[:] = state
        for tie, buffer in zip(self.ties, self._buffers[1:], strict=True):
            tie.solve(self._buffers, time, buffer)
        return self._buffers

    def load(self, state: np.ndarray, time: float) -> Buffer:
        """Return the assembled right-hand side, in a buffer that the next call overwrites."""
        return self.rhs(self.complete(state, time), time)

    def set_functions(self, state: np.ndarray, time: float) -> None:
        """Assign this state, its tied fields and the time to the coefficients of the forms."""
        self.form_inputs.set(self.complete(state, time), time)

    def with_guessed_multipliers(self, state: np.ndarray, guess: Any = 0.0) -> np.ndarray:
        """Return the state with a `guess` where a multiplier is NaN, as a reduced state's are."""
        return np.where(np.isnan(state) & ~self.evolving, guess, state)

    def named_functions(self, state: np.ndarray, time: float) -> Fields:
        """Return the parts of the state, and its tied fields, as new Functions.

        A multiplier may be NaN. A tied field is then NaN only if it depends on that multiplier.
        """
        fields = self.complete(self.with_guessed_multipliers(state), time)
        rows = [state[entries] for entries in part_slices(self.space)]
        rows += [field.array.copy() for field in fields[1:]]
        loads = [tie.load(fields, time).array.copy() for tie in self.ties]
        guess = np.random.default_rng(0).uniform(size=len(state))
        fields[0].array[:] = self.with_guessed_multipliers(state, guess)
        for tie, load, row in zip(self.ties, loads, rows[len(self.space.subspaces) :], strict=True):
            if anywhere(self.comm, (tie.load(fields, time).array != load).any()):
                row[:] = np.nan
        self.form_inputs.time.assign(time)
        parts = [*self.functions[0].subfunctions, *self.functions[1:]]
        copies = {}
        for name, part, row in zip(vars(self.statement.fields), parts, rows, strict=True):
            copies[name] = as_function(part.function_space().collapse(), row, name)
        return Fields(**copies)

    def extended_modes(self, offset: np.ndarray, modes: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Return an array (r + 1, owned) for the state, and one for each tied field.

        At the state offset + a @ modes, each field equals [1, a] @ its array.
        """
        for tie in self.ties:
            if not tie.is_steady_linear:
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
