"""A linear form that uses the tuned path, unless a comparison with Firedrake shows it to be wrong.

`Discretisation` holds one for the right-hand side and one for the load of each tied problem. Each
`Observer` holds one too.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from fem_lagrom.core.checks import InputError, SlowPathWarning
from fem_lagrom.core.formulas.formula import TIME, shortened
from fem_lagrom.equation.as_written import AsWritten, expressions_of
from fem_lagrom.equation.assembly.plain_form import PlainAssembly, PlainForm
from fem_lagrom.equation.assembly.quadrature_points import QuadraturePoints
from fem_lagrom.equation.assembly.tuned_form import FormInputs, TunedForm
from fem_lagrom.equation.statement import Statement
from fem_lagrom.equation.terms.fronts import Front
from fem_lagrom.equation.terms.integral_form import has_integral_form, with_indicators
from fem_lagrom.equation.terms.pieces import Piece, derivative_forms, split
from fem_lagrom.equation.terms.polynomial import Expander
from fem_lagrom.equation.terms.quadrature_degrees import with_fixed_quadrature
from fem_lagrom.fem.algebra import add_matrices, assemble_matrix
from fem_lagrom.fem.arrays import Buffer, Form, Space, compare, part_slices

AGREEMENT = 1e-8
"""The largest relative difference from Firedrake's assembly that counts as round-off."""


class CheckedForm:
    """Evaluates `form`, whose test function is in `space`, at any fields and time.

    The `pieces` add up to the form, unless there is a `slow_reason` for using the plain path.
    """

    def __init__(
        self,
        written: AsWritten,
        form: Form,
        space: Space,
        statement: Statement,
        expander: Expander,
        form_inputs: FormInputs,
    ) -> None:
        self._written = written
        self._space = space
        self._statement = statement
        self._expander = expander
        self._form_inputs = form_inputs
        self._derivatives: dict[int, tuple[Form, dict[int, Form]]] = {}
        self._plain: PlainForm | None = None
        self._assembly = PlainAssembly(space)
        self.rebuilds = False
        self.form = form
        self.pieces: list[Piece] = []
        self.slow_reason: str | None = None
        try:
            self.form = with_fixed_quadrature(form)
            self.pieces = split(self.form, expander)
        except Exception as error:  # Whatever Firedrake can assemble must run.
            self._use_plain_path(f"{written.name} cannot be split into terms ({_brief(error)}).")
        if TIME in written.log.reads:
            self._use_plain_path(time_as_number(written), rebuilds=True)
        elif not has_integral_form(written.value):
            self._use_plain_path(
                f"{written.name} has a term that is not an integral. If that term is constant, as "
                "a point source is, assemble it first and add the Cofunction."
            )

    @cached_property
    def tuned(self) -> TunedForm:
        return TunedForm(self.pieces, self._space, self._form_inputs)

    def __call__(self, fields: list[Buffer], time: float) -> Buffer:
        """Return the assembled vector, in a buffer that the next call overwrites."""
        return (self._plain or self.tuned)(fields, time)

    @property
    def is_linear(self) -> bool:
        """Whether the derivative with respect to the fields is known to be constant."""
        variable = (p for p in self.pieces if p.degree > 1 or (p.degree == 1 and p.is_unsteady))
        return not self.slow_reason and not any(variable)

    @property
    def may_jump(self) -> bool:
        """Whether the form may be discontinuous at times that cannot be found from a formula."""
        if self.slow_reason:
            return True
        weights = [summand.weight for piece in self.pieces for summand in piece.summands]
        nodes = (node for weight in weights for node in unique_pre_traversal(weight))
        conditions = [node for node in nodes if isinstance(node, ufl.classes.Condition)]
        return self._expander.has_fields(*conditions) or TIME in self._expander.symbols_in(
            *conditions
        )

    @cached_property
    def fronts_within_cells(self) -> list[Front]:
        """The fronts whose time varies inside a cell, with their data at every quadrature point."""
        mesh = self._statement.mesh
        summands = [s for p in self.pieces if TIME in p.embedded for s in p.summands]
        fronts = {}
        for summand in summands:
            integral = summand.integral
            if integral.ufl_domain() != mesh or integral.integral_type().startswith("interior"):
                continue
            for text, data in self._expander.front_formulas([summand.weight], mesh):
                if not all(map(is_cellwise_constant, data)):
                    own = QuadraturePoints(integral, self._statement.functions).values(data).T
                    rows = np.unique(np.concatenate(mesh.comm.allgather(own)), axis=0)
                    fronts[text, rows.tobytes()] = Front(text, rows)
        return [front for front in fronts.values() if len(front.rows)]

    @property
    def time_formulas(self) -> set[str]:
        """The formulas through which the form depends on the time. One of them may be just "t"."""
        if not self.slow_reason:
            mixed = [s.weight for p in self.pieces if TIME in p.embedded for s in p.summands]
            moving = self._expander.moving_formulas(mixed, self._statement.mesh)
            return self._expander.time_formulas(self.form) | moving
        try:
            moving = self._expander.moving_formulas(expressions_of(self.form), self._statement.mesh)
            tables = self._written.log.tables
            return {TIME} | moving | self._expander.time_formulas(self.form, *tables)
        except RecursionError:
            return {TIME}

    def derivatives(self, fields: list[Buffer], time: float) -> dict[int, Form]:
        """Return the derivative with respect to each field, as a form at these `fields`."""
        if self.rebuilds:
            self(fields, time)
        self._form_inputs.set(fields, time)
        form = self._plain.form if self._plain else self.form
        if id(form) not in self._derivatives:
            self._derivatives[id(form)] = form, derivative_forms(form, self._form_inputs.fields)
        return self._derivatives[id(form)][1]

    def check(self, fields: list[Buffer], time: float) -> None:
        """Rebuild the form at these fields and this time, and compare with Firedrake's assembly.

        If the vectors differ, use the plain path from now on.
        """
        self._form_inputs.set(fields, time)
        fresh = rebuilt_if_changed(self._written, self._statement)
        if self.rebuilds or (self._plain and fresh is self._written):
            return
        expected = self._expected(fresh)
        if self._agrees(lambda: self(fields, time).array, expected):
            return
        if not self._agrees(lambda: self._expected(self._written), expected):
            self._use_plain_path(fields_as_numbers(fresh), rebuilds=True)
            return
        terms = self._wrong_terms(fields, time)
        self._use_plain_path(recorded_fault(self._written.name, terms, self._statement))

    def follows_parameters(self, fields: list[Buffer], form_inputs: FormInputs) -> bool:
        """Tell whether the pieces are also right at the parameter values in `form_inputs`."""
        if self.slow_reason:
            return True
        time = float(form_inputs.time)
        form_inputs.set(fields, time)
        return self._agrees(
            lambda: TunedForm(self.pieces, self._space, form_inputs)(fields, time).array,
            self._expected(self._written),
        )

    def _expected(self, written: AsWritten) -> np.ndarray:
        try:
            return self._assembly(written.value, keeps=written is self._written)
        except RecursionError:
            raise InputError(
                f"{written.name} is nested too deeply for Firedrake to compile. If it spells out "
                "a table, write fem_lagrom.Table(times, values)(self.t) in its place."
            ) from None

    def _agrees(self, evaluate: Callable[[], np.ndarray], expected: np.ndarray) -> bool:
        try:
            with np.errstate(all="ignore"):
                ours = evaluate()
        except Exception:  # Firedrake has just assembled the form, so the failure is ours.
            return False
        return agree(ours, expected, part_slices(self._space), self._space.comm)

    def _wrong_terms(self, fields: list[Buffer], time: float) -> str:
        """Evaluate one integral at a time, and name those that the tuned path gets wrong."""
        wrong = []
        for integral in self.form.integrals():
            form = ufl.Form([integral])

            def tuned(form: Form = form) -> np.ndarray:
                pieces = split(form, self._expander)
                return TunedForm(pieces, self._space, self._form_inputs)(fields, time).array

            self._form_inputs.set(fields, time)
            if not self._agrees(tuned, self._assembly(form)):
                text = shortened(self._expander.readable(integral.integrand()))
                wrong.append(f"the {integral.integral_type().replace('_', ' ')} integral of {text}")
        return " and ".join(wrong) or "the sum of its integrals"

    def _use_plain_path(self, reason: str, rebuilds: bool = False) -> None:
        self.slow_reason = reason
        self.rebuilds = rebuilds
        self._plain = PlainForm(self._written, self.form, self._space, self._form_inputs, rebuilds)
        warn_of_plain_path(reason, rebuilds, self._statement)


def rebuilt_if_changed(written: AsWritten, statement: Statement) -> AsWritten:
    """Call the user's method again, and return the new result if it differs from the old one.

    A method that draws random numbers differs at every call, so its first result is kept.
    """
    fresh = written.rebuilt()
    if statement.everywhere(fresh.is_same_as(written)) or not statement.is_repeatable(fresh):
        return written
    return fresh


def require_fixed(written: AsWritten, statement: Statement, refusal: str) -> None:
    """Refuse a bilinear form that changes when it is rebuilt, since we assemble it only once."""
    fresh = rebuilt_if_changed(written, statement)
    if fresh is not written:
        first, now = (assemble_matrix(with_indicators(form.value)) for form in (written, fresh))
        if not add_matrices([(1.0, now), (-1.0, first)]).norm() <= 1e-12 * first.norm():
            raise InputError(refusal)


def agree(ours: np.ndarray, expected: np.ndarray, parts: list[slice], comm: Any) -> bool:
    """Tell whether two vectors agree to round-off in each of the `parts`."""
    return bool(compare(ours, expected, comm, parts).max() <= AGREEMENT)


def recorded_fault(method: str, place: str, statement: Statement) -> str:
    """Record that the tuned path is wrong, and return the explanation for the user."""
    fault = f"The tuned path for {method} differs from direct assembly in {place}."
    statement.check_results.faults.append(fault)
    return f"{fault} Please report this fault, and try another way of writing that term."


def time_as_number(written: AsWritten) -> str:
    """Explain that a method turns the time into a number, and how to avoid that."""
    return (
        f"{written.name} turns the time into a number at {written.log.reads[TIME]}. To be fast, "
        "keep self.t in UFL: write firedrake.sin(self.t), or for measured data "
        "fem_lagrom.Table(times, values)(self.t), with no Constant or Function around it."
    )


def fields_as_numbers(written: AsWritten) -> str:
    """Explain that a method computes numbers from the fields, and how to avoid that."""
    if TIME in written.log.reads:
        return time_as_number(written)
    return (
        f"{written.name} computes numbers from the fields or the time, as assemble, interpolate "
        "and project do. To be fast, write that term in UFL, or make it a tied field."
    )


def warn_of_plain_path(reason: str, rebuilds: bool, statement: Statement) -> None:
    """Tell the user, once, that a plain path is in use."""
    consequence = "Until then Firedrake assembles it as written, which is right but slower."
    if rebuilds:
        consequence = (
            "Until then it is rebuilt at every stage, which is right but slow. A pulse that "
            "lasts less than a thousandth of the run may then be missed, unless you fix the step."
        )
    statement.check_results.warn_once(f"{reason} {consequence}", SlowPathWarning)


def _brief(error: Exception) -> str:
    return shortened(f"{type(error).__name__}: {error}")
