"""A UFL integrand multiplied out, as a polynomial in the fields and their derivatives."""

from collections.abc import Mapping
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.expand_indices import expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals

from fem_lagrom.core import formula
from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Expression, Function

_JET_WRAPPERS = (classes.Indexed, classes.Grad, classes.Restricted)
_FORMULAS = {
    classes.Sum: "({} + {})",
    classes.Product: "({} * {})",
    classes.Division: "({} / {})",
    classes.Power: "({} ** {})",
    classes.Abs: "abs({})",
    classes.MinValue: "min({}, {})",
    classes.MaxValue: "max({}, {})",
    classes.Conditional: "where({}, {}, {})",
    classes.LT: "lt({}, {})",
    classes.LE: "le({}, {})",
    classes.GT: "gt({}, {})",
    classes.GE: "ge({}, {})",
    classes.AndCondition: "both({}, {})",
    classes.OrCondition: "either({}, {})",
}


class Monomial(NamedTuple):
    """Formulas in the parameters and time, times jets.

    A jet is one component of a field or the test function, or one of its derivatives.
    """

    factors: tuple[str, ...] = ()
    jets: tuple[Expression, ...] = ()

    @property
    def formula(self) -> str:
        return " * ".join(self.factors) or "1"

    @property
    def field_jets(self) -> list[Expression]:
        return [jet for jet in self.jets if not isinstance(terminal(jet), classes.Argument)]

    @property
    def test_jets(self) -> list[Expression]:
        return [jet for jet in self.jets if isinstance(terminal(jet), classes.Argument)]


Polynomial = dict[Monomial, Expression]
"""Each monomial's weight, which holds no field but may vary in space."""


def terminal(jet: Expression) -> Expression:
    while isinstance(jet, _JET_WRAPPERS):
        jet = jet.ufl_operands[0]
    return jet


def _add(*polynomials: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for polynomial in polynomials:
        for monomial, weight in polynomial.items():
            total[monomial] = total.get(monomial, 0) + weight
    return {m: weight for m, weight in total.items() if not isinstance(weight, classes.Zero)}


def _multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    def times(a: Monomial, b: Monomial) -> Monomial:
        return Monomial(tuple(sorted(a.factors + b.factors)), a.jets + b.jets)

    return _add(*({times(a, b): left[a] * right[b]} for a, b in product(left, right)))


class Expander:
    """Multiplies integrands out. `symbols` names the Constants that stay symbolic."""

    def __init__(self, fields: list[Function], symbols: Mapping[str, Any]) -> None:
        self._fields = {id(field) for field in fields}
        self._names = {id(constant): name for name, constant in symbols.items()}
        self._done: dict[Expression, Polynomial] = {}

    def __call__(self, integrand: Expression) -> Polynomial:
        lowered = remove_complex_nodes(apply_derivatives(apply_algebra_lowering(integrand)))
        return self._expand(expand_indices(lowered))

    def symbols_in(self, expression: Expression) -> frozenset[str]:
        found = map(id, traverse_unique_terminals(expression))
        return frozenset(self._names[key] for key in found if key in self._names)

    def readable(self, expression: Expression) -> str:
        """The expression as text, with its fields and parameters under their own names."""
        text = str(expression)
        for leaf in sorted(traverse_unique_terminals(expression), key=lambda t: -len(str(t))):
            if id(leaf) in self._fields or id(leaf) in self._names:
                text = text.replace(str(leaf), self._names.get(id(leaf)) or leaf.name())
        return text

    def _is_unknown(self, leaf: Expression) -> bool:
        return id(leaf) in self._fields or isinstance(leaf, classes.Argument)

    def _has_unknowns(self, node: Expression) -> bool:
        return any(map(self._is_unknown, traverse_unique_terminals(node)))

    def _formula(self, node: Expression) -> str | None:
        """The node as a formula, if it varies with nothing but the parameters and time."""
        if id(node) in self._names:
            return self._names[id(node)]
        if isinstance(node, classes.ScalarValue | classes.Zero | fd.Constant):
            return None if node.ufl_shape else f"({float(node)!r})"
        pattern = _FORMULAS.get(node._ufl_class_)
        if isinstance(node, classes.MathFunction) and node._name in formula.FUNCTIONS:
            pattern = node._name + "({})"
        if pattern is None:
            return None
        operands = [self._formula(operand) for operand in node.ufl_operands]
        return None if None in operands else pattern.format(*operands)

    def _expand(self, node: Expression) -> Polynomial:
        if node not in self._done:
            self._done[node] = self._expand_once(node)
        return self._done[node]

    def _expand_once(self, node: Expression) -> Polynomial:
        one, operands = ufl.as_ufl(1.0), node.ufl_operands
        unknowns, text = self._has_unknowns(node), self._formula(node)
        if not unknowns and not self.symbols_in(node):
            return _add(
                {Monomial(): ufl.as_ufl(float(formula.evaluate(text, {}))) if text else node}
            )
        if self._is_unknown(terminal(node)):
            return {Monomial(jets=(node,)): one}
        match node:
            case classes.Product():
                return self._checked(node, _multiply(*map(self._expand, operands)))
            case classes.Division() if not self._has_unknowns(operands[1]):
                return _multiply(self._expand(operands[0]), self._reciprocal(operands[1]))
            case _ if text:
                return {Monomial(factors=(text,)): one}
            case classes.Sum():
                return _add(*map(self._expand, operands))
            case classes.Power() if self._formula(operands[1]) in ("(1.0)", "(2.0)", "(3.0)"):
                copies = [self._expand(operands[0])] * int(float(operands[1]))
                return self._checked(node, reduce(_multiply, copies))
            case classes.Conditional() if not self._has_unknowns(operands[0]):
                switches = (ufl.conditional(operands[0], on, 1 - on) for on in (1.0, 0.0))
                pairs = zip(switches, operands[1:], strict=True)
                return (
                    _add(*(_multiply(self._expand(s), self._expand(v)) for s, v in pairs))
                    if unknowns
                    else {Monomial(): node}
                )
            case classes.Restricted() if unknowns:
                side = node.side()
                return {
                    Monomial(m.factors, tuple(jet(side) for jet in m.jets)): weight(side)
                    for m, weight in self._expand(operands[0]).items()
                }
            case _ if not unknowns:
                return {Monomial(): node}
        raise self._refusal(node, "is not a polynomial in the fields")

    def _reciprocal(self, node: Expression) -> Polynomial:
        divisor = self._expand(node)
        if len(divisor) != 1:
            return {Monomial(): 1 / node}
        ((monomial, weight),) = divisor.items()
        return {Monomial(tuple(f"(1 / {factor})" for factor in monomial.factors)): 1.0 / weight}

    def _checked(self, node: Expression, polynomial: Polynomial) -> Polynomial:
        if (degree := max((len(m.field_jets) for m in polynomial), default=0)) > 2:
            raise self._refusal(node, f"has degree {degree} in the fields")
        return polynomial

    def _refusal(self, node: Expression, fault: str) -> InputError:
        return InputError(
            f"The term {self.readable(node)} {fault}, but an equation may be at most quadratic. "
            "Rewrite it with an extra state field for the product or function."
        )
