"""Collect an equation's forms and conditions from the user's methods, and validate them.

This is the first step from an `Equation` to its operators. `Discretisation` is the second.
"""

import warnings
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formula import TIME
from fem_lagrom.core.ranks import together
from fem_lagrom.equation.as_written import (
    AsWritten,
    content_of,
    dirichlet_data,
    leaves_of,
    terms_of,
)
from fem_lagrom.equation.integral_form import integral_form, with_indicators
from fem_lagrom.equation.symbols import TableValue, temporary_values
from fem_lagrom.equation.validation import (
    STEADY,
    check_boundary,
    check_form,
    check_linear_mass,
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
)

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
    _warned: set[str] = field(default_factory=set)

    def forgotten(self) -> "CheckResults":
        """Return empty results for forms that have changed. Earlier warnings are not repeated."""
        return CheckResults(_warned=self._warned)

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
        self._equation, self.symbols, self.check_results = equation, symbols, check_results
        self.names, self.multipliers = equation.state, equation.multipliers
        self.signed, self.space = equation.signed, equation.space
        self.mesh: Mesh = mesh_of(self.space)
        check_space(self.space)
        if set(self.multipliers) == set(self.names):
            raise InputError(STEADY)
        self.state = fd.Function(self.space, name="_".join(self.names))
        self._time = float(symbols[TIME])
        self._inputs: dict[int, tuple[Any, Any]] = {}
        _fill_generically(self.state)
        self.fields = named_parts(self.names, self.state)
        self.ties = self._tied_problems()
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
        self.watch(self.mesh.coordinates, *symbols.values())
        for written in self.everything_written:
            self._watch_written(written)

    @property
    def functions(self) -> list[Function]:
        return [self.state, *(tie.field for tie in self.ties)]

    @property
    def everything_written(self) -> list[AsWritten]:
        parts = [self.written_mass, self.written_rhs, self.written_conditions]
        for tie in self.ties:
            parts += [tie.written_lhs, tie.written_rhs, tie.written_conditions]
        return parts

    def written(self, method: str, *arguments: Any) -> AsWritten:
        """Call one of the equation's methods, and note which symbols it reads as numbers."""

        def write() -> Any:
            with together(self.space.comm):
                return getattr(self._equation, method)(*arguments)

        written = AsWritten.by(method, write)
        self.check_results.read_as_numbers.update(written.log.reads)
        return written

    def energy(self, fields: Fields) -> Form:
        written = self.written("energy", fields)
        if line := written.log.reads.get(TIME):
            raise InputError(
                f"energy turns the time into a number at {line}, which would freeze it. "
                "Write that term in UFL, with self.t itself."
            )
        return written.value

    def _tied_problems(self) -> list[TiedProblem]:
        written, ties = self.written("tied_fields", Fields(**vars(self.fields))), []
        for name, (problem, _) in written.value.items():
            if not isinstance(problem, ufl.equation.Equation) or len(problem.lhs.arguments()) != 2:
                raise InputError(
                    f"The problem for {name} must be a == L, with a trial function in a."
                )
            ties.append(self._tied_problem(name, written))
            setattr(self.fields, name, ties[-1].field)
        return ties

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
            field=_fill_generically(fd.Function(space, name=name)),
            written_lhs=lhs,
            written_rhs=rhs,
            written_conditions=conditions,
        )

    def _bilinear(self, form: Any, name: str) -> Form:
        check_form(form, name, 2, self.mesh)
        return with_indicators(form)

    def _linear(self, written: Any, name: str) -> Form:
        form = integral_form(written) if isinstance(written, ufl.BaseForm) else written
        check_form(form, name, 1, self.mesh)
        return form

    def _watch_written(self, written: AsWritten) -> None:
        if TIME in written.log.reads:  # Its data change at every stage, and are read at each.
            return
        if isinstance(written.value, list):
            self.watch(*map(dirichlet_data, written.value))
            return
        for weight, term in terms_of(written.value):
            if isinstance(term, ufl.Form | fd.Cofunction):
                self.watch(ufl.as_ufl(weight), term)

    def watch(self, *parts: Form | Expression) -> None:
        """Record the values of the Constants and Functions that these forms use as data."""
        varying = {id(self.symbols[TIME]), *map(id, self.functions)}
        for part in parts:
            for leaf in [part] if isinstance(part, fd.Cofunction) else leaves_of(part):
                is_data = isinstance(leaf, fd.Constant | fd.Function | fd.Cofunction)
                if is_data and id(leaf) not in varying and not isinstance(leaf, TableValue):
                    self._inputs.setdefault(id(leaf), (leaf, content_of(leaf)))

    def is_current(self) -> bool:
        """Tell whether all the watched Constants and Functions still have their recorded values."""
        same = all(
            np.array_equal(content_of(leaf), old, equal_nan=True)
            for leaf, old in self._inputs.values()
        )
        return self.everywhere(same)

    def is_outdated(self) -> bool:
        """Tell whether the methods now give other forms, as they do after an attribute has changed.

        A method that draws random numbers gives another form at every call. Its first form is kept.
        """
        for function in self.functions:
            _fill_generically(function)
        with temporary_values(self.symbols, {TIME: self._time}):
            for written in self.everything_written:
                fresh = written.rebuilt()
                if not self.everywhere(fresh.is_same_as(written)) and self.is_repeatable(fresh):
                    return True
        return False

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


def _fill_generically(function: Function) -> Function:
    """Fill a field with positive random values, because the user's code may divide by its mean."""
    size = local_size(function.function_space())
    return assign(function, np.random.default_rng(0).uniform(0.4, 0.6, size))
