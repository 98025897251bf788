"""Collect an equation's forms and conditions from the user's methods, and validate them.

This is the first step from an `Equation` to its operators. `Discretisation` is the second.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from types import SimpleNamespace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from ufl.algorithms import expand_derivatives

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.core.formulas.table import Table
from fem_lagrom.core.parallel.ranks import together
from fem_lagrom.equation.as_written import AsWritten, content_of
from fem_lagrom.equation.functionals import ARITHMETIC, Functional, checked_outputs
from fem_lagrom.equation.symbols import temporary_values
from fem_lagrom.equation.terms.integral_form import integral_form, with_indicators
from fem_lagrom.equation.terms.quadrature_degrees import with_global_quadrature
from fem_lagrom.equation.validation import (
    STEADY,
    check_boundary,
    check_form,
    check_linear_mass,
    check_quantities,
    check_space,
    listed_conditions,
)
from fem_lagrom.fem.arrays import (
    Expression,
    Form,
    Function,
    Mesh,
    anywhere,
    assign,
    local_size,
    mesh_of,
    values_of,
)
from fem_lagrom.fem.fields.probe_points import ProbePoints

Fields = SimpleNamespace


class TiedProblem(NamedTuple):
    """The problem lhs(field, q) = rhs(state, q) for all q, under Dirichlet conditions."""

    name: str
    lhs: Form
    rhs: Form
    conditions: list[Any]
    field: Function
    written_lhs: AsWritten
    written_rhs: AsWritten
    written_conditions: AsWritten


@dataclass
class CheckResults:
    """What the checks have found for one equation. It is kept when the parameters change."""

    # The names of parameters, and perhaps of the time.
    read_as_numbers: set[str] = field(default_factory=set)
    faults: list[str] = field(default_factory=list)  # Where a tuned path differed from Firedrake.
    are_parameters_checked: bool = False
    # For a method and a symbol that it read only once: the symbol's value, and the line of code.
    cached: dict[tuple[str, str], tuple[float, str]] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)
    probe_points: ProbePoints | None = None  # Those of the outputs, which are slow to locate.

    def forgotten(self) -> "CheckResults":
        """Return empty results for forms that have changed. Earlier warnings are not repeated."""
        frozen = {name for _, name in self.cached}
        return CheckResults(frozen, cached=self.cached, _warned=self._warned)

    def warn_once(self, message: str, category: type[Warning] = UserWarning) -> None:
        if message not in self._warned:
            warnings.warn(message, category, stacklevel=2)
            self._warned.add(message)


class Statement:
    """The forms of an equation, which are written in `state` and in the tied fields.

    `fields` holds those by name, and `symbols` holds the Constants of the time and the parameters.
    `mass` and `rhs` are sums of plain integrals. The attributes that begin with `written_` keep
    exactly what the user's methods returned.
    """

    def __init__(self, equation: Any, symbols: dict[str, Any], check_results: CheckResults) -> None:
        self._equation = equation
        self.symbols = symbols
        self.check_results = check_results
        self.names = equation.state
        self.multipliers = equation.multipliers
        self.signed = equation.signed
        self.steady = equation.steady
        self.space = equation.space
        self.mesh: Mesh = mesh_of(self.space)
        check_space(self.space)
        if set(self.multipliers) == set(self.names):
            raise InputError(STEADY)
        self.state = fd.Function(self.space, name="_".join(self.names))
        self._values = {name: symbol.setting for name, symbol in symbols.items()}
        self._calls: dict[str, tuple[AsWritten, list[Any]]] = {}
        self._first_settings = self._settings()
        _fill_generically(self.state, 0)
        self.fields = named_parts(self.names, self.state)
        self.ties: list[TiedProblem] = []
        self._add_tied_problems()
        trials = named_parts(self.names, fd.TrialFunction(self.space))
        tests = named_parts(self.names, fd.TestFunction(self.space))
        self.written_conditions = self.written("boundary_conditions").part(listed_conditions)
        self.written_mass = self.written("mass", trials, tests)
        self.written_rhs = self.written("rhs", self.fields, tests)
        self.conditions = self.written_conditions.value
        self.mass = self._bilinear(self.written_mass.value, "mass")
        self.rhs = self._linear(self.written_rhs.value, "rhs")
        check_linear_mass(self.mass)
        for condition in (*self.conditions, *(c for tie in self.ties for c in tie.conditions)):
            check_boundary(condition.sub_domain, self.mesh)
        self._check_quantities()
        self.outputs = self._outputs()
        self.probe_points = self._probe_points()
        self._first_attributes = self._plain_attributes()

    @property
    def functions(self) -> list[Function]:
        return [self.state, *(tie.field for tie in self.ties)]

    @property
    def everything_written(self) -> list[AsWritten]:
        parts = [self.written_mass, self.written_rhs, self.written_conditions]
        for tie in self.ties:
            parts += [tie.written_lhs, tie.written_rhs, tie.written_conditions]
        return parts

    def unlisted_multipliers(self) -> list[str]:
        """Return the fields that their own equation does not hold, as that of a pressure."""
        if len(self.names) == 1 or self.multipliers or self.ties:
            return []
        jacobian = expand_derivatives(fd.derivative(self.rhs, self.state))
        blocks = [] if jacobian.empty() else split_form(jacobian)
        own = {row for (row, column), form in blocks if row == column and not form.empty()}
        return [name for k, name in enumerate(self.names) if own and k not in own]

    def written(self, method: str, *arguments: Any) -> AsWritten:
        """Call one of the equation's methods, and note which symbols it reads as numbers."""
        written = self._called(method, *arguments)
        self.check_results.read_as_numbers.update(written.log.reads)
        return written

    def _called(self, method: str, *arguments: Any) -> AsWritten:
        """Call the method, and keep its result for `is_current`."""

        def write() -> Any:
            with together(self.space.comm):
                return getattr(self._equation, method)(*arguments)

        with self._generic_inputs():
            written = AsWritten.by(method, write)
            self._calls.setdefault(method, (written, written.traits()))
            self._refuse_stale_numbers(written)
        return written

    def _refuse_stale_numbers(self, written: AsWritten) -> None:
        """Refuse a number that a method has cached, once the symbol that it came from changes."""
        cached = self.check_results.cached
        reads = written.log.reads
        for name in set(reads).difference(written.rebuilt().log.reads if reads else ()):
            cached[written.name, name] = self._values[name], reads[name]
        for (method, name), (value, line) in cached.items():
            if method == written.name and (name == TIME or value != self._values[name]):
                raise InputError(
                    f"{method} reads {name} as a number once, at {line}, and keeps the result, "
                    f"which cannot follow {name}. Compute it at every call."
                )

    def _check_quantities(self) -> None:
        try:
            quantities = self._called("quantities", self.fields).value
        except Exception:  # Only what reports the quantities needs them, and it will raise.
            return
        check_quantities(quantities)

    def _outputs(self) -> dict[str, Functional]:
        try:
            written = self._called("outputs", self.fields)
        except TypeError as error:
            if "'Form'" not in str(error) and "Functional" not in str(error):
                raise
            raise InputError(f"outputs fails with: {error}. {ARITHMETIC}") from error
        for name, line in written.log.reads.items():
            raise InputError(
                f"outputs turns {name} into a number at {line}, which would freeze it. Write "
                f"that term in UFL, with self.{name} itself. A probe's point must be fixed."
            )
        return checked_outputs(written.value, list(vars(self.fields)), self.mesh)

    def _probe_points(self) -> ProbePoints | None:
        points = list(dict.fromkeys(p for output in self.outputs.values() for p in output.points))
        known = self.check_results.probe_points
        if points and not (known and known.points == points):
            self.check_results.probe_points = ProbePoints(self.mesh, points)
        return self.check_results.probe_points if points else None

    def energy(self, fields: Fields) -> Form:
        written = self.written("energy", fields)
        if line := written.log.reads.get(TIME):
            raise InputError(
                f"energy turns the time into a number at {line}, which would freeze it. "
                "Write that term in UFL, with self.t itself."
            )
        return written.value

    def _add_tied_problems(self) -> None:
        written = self.written("tied_fields", Fields(**vars(self.fields)))
        for name, (problem, _) in written.value.items():
            if not isinstance(problem, ufl.equation.Equation) or len(problem.lhs.arguments()) != 2:
                raise InputError(
                    f"The problem for {name} must be a == L, with a trial function in a."
                )
            self.ties.append(self._tied_problem(name, written))
            setattr(self.fields, name, self.ties[-1].field)

    def _tied_problem(self, name: str, written: AsWritten) -> TiedProblem:
        lhs = written.part(lambda problems: problems[name][0].lhs)
        rhs = written.part(lambda problems: problems[name][0].rhs)
        conditions = written.part(lambda problems: listed_conditions(problems[name][1]))
        space = lhs.value.arguments()[1].function_space()
        check_space(space)
        return TiedProblem(
            name=name,
            lhs=self._bilinear(lhs.value, f"a for {name}"),
            rhs=self._linear(rhs.value, f"L for {name}"),
            conditions=conditions.value,
            field=_fill_generically(fd.Function(space, name=name), len(self.functions)),
            written_lhs=lhs,
            written_rhs=rhs,
            written_conditions=conditions,
        )

    def _bilinear(self, form: Any, name: str) -> Form:
        check_form(form, name, 2, self.mesh)
        return with_global_quadrature(with_indicators(form))

    def _linear(self, written: Any, name: str) -> Form:
        form = integral_form(written) if isinstance(written, ufl.BaseForm) else written
        check_form(form, name, 1, self.mesh)
        return with_global_quadrature(form)

    def is_current(self) -> bool:
        """Tell whether the equation, at this statement's parameter values, still says the same.

        This decides whether anything that was derived from an equation may be used again. A
        method can read any attribute or global, so each one that has been used is called again.
        """
        if not self.everywhere(self._settings() == self._first_settings):
            return False
        with self._generic_inputs():
            try:
                return all(self._is_unchanged(*call) for call in self._calls.values())
            except Exception:  # The method will raise again, if it is still needed.
                return False

    def is_repeated_here(self) -> bool:
        """Tell whether it `is_current`, and the methods say the same at the present inputs too.

        This calls each method only once. It is false for one that draws random numbers.
        """
        calls = self._calls.values()
        try:
            if not all(self.is_repeatable(written) for written, _ in calls):
                return False
        except Exception:
            return False
        with self._generic_inputs():
            has_same_data = all(written.traits() == first for written, first in calls)
        return self.everywhere(has_same_data and self._settings() == self._first_settings)

    def _is_unchanged(self, written: AsWritten, first: list[Any]) -> bool:
        fresh = written.rebuilt().traits()
        if not self.everywhere(written.traits() == first):  # Its Functions were written to.
            return False
        if self.everywhere(fresh == first):
            return True
        again = written.rebuilt().traits()
        if self.everywhere(again == fresh):
            return False
        # The method draws random numbers. Its first draw is kept while nothing else changes.
        is_same = all(a == b or b != c for a, b, c in zip(first, fresh, again, strict=False))
        return self.everywhere(is_same and self._plain_attributes() == self._first_attributes)

    def _settings(self) -> list[Any]:
        """Return what decides the operators, apart from the methods."""
        equation = self._equation
        compiler = repr(fd.parameters["form_compiler"])
        names = equation.state, equation.multipliers, equation.signed, equation.steady
        return [repr(names), id(equation.space), content_of(self.mesh.coordinates), compiler]

    def _plain_attributes(self) -> dict[str, Any]:
        attributes = inspect.getmembers_static(self._equation)
        return {n: v for n, v in attributes if isinstance(v, Real | str | Table)}

    @contextmanager
    def _generic_inputs(self) -> Iterator[None]:
        """Let the methods see the same fields, time and parameters in every such `with` block."""
        before = [(function, values_of(function)) for function in self.functions]
        try:
            for seed, function in enumerate(self.functions):
                _fill_generically(function, seed)
            with temporary_values(self.symbols, self._values):
                yield
        finally:
            for function, values in before:
                assign(function, values)

    def is_repeatable(self, fresh: AsWritten) -> bool:
        """Tell whether another call of the method gives the same result."""
        return self.everywhere(fresh.is_same_as(fresh.rebuilt()))

    def everywhere(self, condition: bool) -> bool:
        """Tell whether the condition holds on every rank."""
        return not anywhere(self.space.comm, not condition)


def named_parts(names: tuple[str, ...], function: Expression) -> Fields:
    """Return the parts of a function, trial function or test function under the state's names."""
    parts = ufl.split(function) if len(names) > 1 else [function]
    return Fields(**dict(zip(names, parts, strict=True)))


def _fill_generically(function: Function, seed: int) -> Function:
    """Fill a field with positive random values, because the user's code may divide by its mean."""
    size = local_size(function.function_space())
    return assign(function, np.random.default_rng(seed).uniform(0.4, 0.6, size))
