"""Evaluate the Dirichlet data of the state, or of a tied field, as an array at any time.

The time schemes and the tied problems impose these values, and `galerkin` reduces their terms.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.as_written import AsWritten, dirichlet_data
from fem_lagrom.equation.assembly.checked_form import (
    agree,
    fields_as_numbers,
    rebuilt_if_changed,
    recorded_fault,
    time_as_number,
    warn_of_plain_path,
)
from fem_lagrom.equation.assembly.tuned_form import FormInputs
from fem_lagrom.equation.statement import Statement
from fem_lagrom.equation.terms.placeholders import Placeholders
from fem_lagrom.equation.terms.polynomial import Expander
from fem_lagrom.fem.arrays import Expression, Space, boundary_rows, part_slices, values_of


class DirichletData:
    """The values in `rows`, which are the owned entries that the Dirichlet conditions fix.

    They are a sum of `terms`. Each term is a formula in the parameters and the time, multiplied by
    a shape in space. The symbols that cannot be factored out of the shapes are called `embedded`.
    If there is a `slow_reason`, the terms are not used, and Firedrake applies the conditions at
    every call.
    """

    def __init__(
        self,
        written: AsWritten,
        space: Space,
        statement: Statement,
        expand: Expander,
        form_inputs: FormInputs,
    ) -> None:
        self._written = written
        self._conditions = written.value
        self._space = space
        self._statement = statement
        self._expand = expand
        self._form_inputs = form_inputs
        self.rows = boundary_rows(space, self._conditions)
        data = list(map(dirichlet_data, self._conditions))
        self.symbols = expand.symbols_in(*data)
        self.time_formulas = expand.time_formulas(*data)
        self._shapes = [_separated(value, expand) for value in data]
        shapes = [shape for terms in self._shapes for shape in terms.values()]
        self.embedded = expand.symbols_in(*shapes)
        self.time_formulas |= expand.moving_formulas(shapes, statement.mesh)
        self.slow_reason: str | None = None
        self.rebuilds = False
        self._placeholders = Placeholders(form_inputs.fields)
        if formula.TIME in written.log.reads:
            self._use_plain_path(time_as_number(written), rebuilds=True)
        elif expand.has_fields(*data):
            self._use_plain_path(
                f"The Dirichlet data in {written.name} depend on the state. To be fast, impose "
                "them in the form, as Nitsche's method does."
            )

    @property
    def is_unsteady(self) -> bool:
        return formula.TIME in self.symbols

    @cached_property
    def terms(self) -> dict[str, np.ndarray]:
        """The shape (len(rows),) that belongs to each formula."""
        if not self.symbols:
            return {"1": self._applied(self._conditions)}
        terms = {}
        for text in dict.fromkeys(text for shapes in self._shapes for text in shapes):
            # Later conditions override earlier ones, also where they lack this term.
            pairs = zip(self._conditions, self._shapes, strict=True)
            terms[text] = self._applied([c.reconstruct(g=s.get(text, 0)) for c, s in pairs])
        return terms

    def __call__(self, time: float) -> np.ndarray:
        if formula.TIME not in self.embedded:
            return self._sum_of_terms(time)
        self._form_inputs.time.assign(time)
        if self.rebuilds:
            return self._applied_again(self._written.rebuilt())
        return self._applied(self._conditions)

    def present_values(self) -> np.ndarray:
        """Return a steady equation's data, at the values that its parameters have now."""
        return self(0.0) if self.rebuilds else self._applied(self._conditions)

    def check(self, time: float) -> None:
        """Rebuild the conditions at this time, and compare our values with those of Firedrake."""
        self._form_inputs.time.assign(time)
        fresh = rebuilt_if_changed(self._written, self._statement)
        if self.rebuilds:
            return
        expected = self._applied_again(fresh)
        if self._agree(self(time), expected):
            return
        if self._agree(self._applied(self._conditions), expected):
            self._use_plain_path(recorded_fault(fresh.name, "the Dirichlet data", self._statement))
        else:
            self._use_plain_path(fields_as_numbers(fresh), rebuilds=True)

    def follows_parameters(self, form_inputs: FormInputs) -> bool:
        """Tell whether the terms are also right at the parameter values in `form_inputs`."""
        if self.embedded:
            return True
        ours = np.zeros(len(self.rows))
        for text, shape in self.terms.items():
            ours += form_inputs.factor(text, float(form_inputs.time)) * shape
        return self._agree(ours, self._applied(self._conditions))

    @cached_property
    def _factors(self) -> list[Callable[[float], float]]:
        return [formula.function_of_time(text, self._form_inputs.parameters) for text in self.terms]

    def _sum_of_terms(self, time: float) -> np.ndarray:
        values = np.zeros(len(self.rows))
        for factor, shape in zip(self._factors, self.terms.values(), strict=True):
            values += factor(time) * shape
        return values

    def _applied(self, conditions: list[Any]) -> np.ndarray:
        for condition in conditions:
            condition.apply(self._target)
        return values_of(self._target)[self.rows]

    @cached_property
    def _target(self) -> Any:
        return fd.Function(self._space)

    def _applied_again(self, fresh: AsWritten) -> np.ndarray:
        if fresh is not self._written:
            same_rows = np.array_equal(boundary_rows(self._space, fresh.value), self.rows)
            if not self._statement.everywhere(same_rows):
                raise InputError(
                    f"The Dirichlet conditions of {fresh.name} must fix the same boundaries at all "
                    "times. Switch a condition with a penalty term in the form, or make one run "
                    "for each phase."
                )
            return self._applied(self._placeholders.filled_conditions(fresh.value))
        return self._applied(fresh.value)

    def _agree(self, ours: np.ndarray, expected: np.ndarray) -> bool:
        ends = np.searchsorted(self.rows, [part.stop for part in part_slices(self._space)])
        parts = [slice(first, end) for first, end in pairwise([0, *ends])]
        return agree(ours, expected, parts, self._space.comm)

    def _use_plain_path(self, reason: str, rebuilds: bool = False) -> None:
        self.slow_reason = reason
        self.rebuilds = rebuilds
        self.symbols |= {formula.TIME}
        self.embedded |= {formula.TIME}
        self.time_formulas |= {formula.TIME} | self._expand.time_formulas(*self._written.log.tables)
        warn_of_plain_path(reason, rebuilds, self._statement)


def _separated(value: Expression, expand: Expander) -> dict[str, Expression]:
    """Write the value as a sum of formula * shape, and return the shape of each formula."""
    if not expand.symbols_in(value):
        return {"1": value}
    shapes: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(value.ufl_shape, dtype=object))
    for index in np.ndindex(value.ufl_shape):
        for monomial, weight in expand(value[index] if index else value).items():
            shapes[monomial.formula][index] += weight
    as_ufl = ufl.as_tensor if value.ufl_shape else ufl.as_ufl
    return {text: as_ufl(shape.tolist()) for text, shape in shapes.items()}
