"""Write an integrand as formulas in the values that the fields and the data take at one point.

Empirical quadrature and compiled steps evaluate these formulas without Firedrake.
"""

import re
from typing import NamedTuple

import ufl
from ufl import classes

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.terms.pieces import Summand
from fem_lagrom.equation.terms.polynomial import Expander, scalar_operations, terminal
from fem_lagrom.equation.terms.ufl_to_formula import pattern_of
from fem_lagrom.fem.arrays import Expression

_STEP = re.compile(r"\b_v\d+\b")
_LONGEST = 50_000  # The letters of a formula in which every step is written out.


class Pointwise(NamedTuple):
    """An integrand, written as the sum of fluxes[f] * tests[f].

    In the formulas, `_jK` is variables[K], `_cK` is data[K], and `_vK` is the result of steps[K].
    """

    variables: list[Expression]  # Components of the fields, or of their derivatives.
    data: list[Expression]  # They hold neither fields nor parameters.
    steps: list[str]
    fluxes: list[str]
    tests: list[Expression]


def pointwise(summands: list[Summand], expander: Expander) -> Pointwise:
    """Write the sum of the summands, which share one measure, as formulas."""
    writer = _Writer(expander)
    fluxes: dict[Expression, str] = {}
    for _, monomial, weight in summands:
        text = writer.name(weight)
        for variable in monomial.field_variables:
            text = writer.step(f"{text} * {writer.name(variable)}")
        (test,) = monomial.test_variables
        fluxes[test] = writer.step(f"{fluxes[test]} + {text}") if test in fluxes else text
    return Pointwise(
        list(writer.variables),
        list(writer.data),
        list(writer.steps),
        [*fluxes.values()],
        list(fluxes),
    )


def pointwise_value(expression: Expression, expander: Expander) -> Pointwise:
    """Write a scalar expression that has no test function. Its value is the only flux."""
    writer = _Writer(expander)
    value = writer.name(scalar_operations(expression))
    return Pointwise(list(writer.variables), list(writer.data), list(writer.steps), [value], [])


def weight_formulas(
    weights: list[Expression], expander: Expander
) -> tuple[list[str], list[Expression]]:
    """Write each of the `weights`, which hold no field, as one formula. Also return the `_cK`."""
    writer = _Writer(expander)
    names = [writer.name(weight) for weight in weights]
    texts: dict[str, str] = {}
    for step, name in writer.steps.items():
        texts[name] = _STEP.sub(lambda earlier: texts[earlier.group()], step)
        if len(texts[name]) > _LONGEST:
            raise InputError("A coefficient is too long to be written as one formula.")
    formulas = [texts.get(name, name) for name in names]
    for text in formulas:
        formula.parse(text)  # This refuses one that is nested too deeply.
    return formulas, list(writer.data)


class _Writer:
    """Gives each distinct subexpression a name, so that it is computed only once."""

    def __init__(self, expander: Expander) -> None:
        self._expander = expander
        self.variables: dict[Expression, str] = {}
        self.data: dict[Expression, str] = {}
        self.steps: dict[str, str] = {}
        self._names: dict[tuple[Expression, str], str] = {}

    def step(self, text: str) -> str:
        return self.steps.setdefault(text, f"_v{len(self.steps)}")

    def name(self, node: Expression, side: str = "") -> str:
        """Return the name of the node, restricted to this `side` of an interior facet."""
        if (node, side) not in self._names:
            self._names[node, side] = self._new_name(node, side)
        return self._names[node, side]

    def _new_name(self, node: Expression, side: str) -> str:
        """Classify the node as a formula, as data, as a variable, or as a step made from those."""
        expander = self._expander
        if text := expander.formula(node):
            return self.step(text) if node.ufl_operands else text
        if isinstance(node, classes.Restricted):
            return self.name(node.ufl_operands[0], node.side())
        if not expander.has_fields(node) and not expander.symbols_in(node):
            value = ufl.conditional(node, 1, 0) if isinstance(node, classes.Condition) else node
            return self.data.setdefault(value(side) if side else value, f"_c{len(self.data)}")
        if isinstance(terminal(node), classes.Coefficient):
            return self.variables.setdefault(
                node(side) if side else node, f"_j{len(self.variables)}"
            )
        if (pattern := pattern_of(node)) is None:
            raise InputError(
                f"The term {expander.readable(node)} cannot be reduced, because a reduced model "
                f"has no {type(node).__name__}. Write it with elementary functions."
            )
        return self.step(pattern.format(*(self.name(part, side) for part in node.ufl_operands)))
