"""Expand a UFL integrand as a polynomial in the fields and their derivatives.

This lets `pieces.py` sort a form's terms by their degree, and separate the parameters and the time
from them. A part that is not a polynomial, such as exp(u), stays in the weight of a monomial.
"""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import strip_variables
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.expand_indices import expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.as_written import expressions_of, leaves_of
from fem_lagrom.equation.symbols import InputValue, TableValue
from fem_lagrom.equation.terms.fronts import Front
from fem_lagrom.equation.terms.ufl_to_formula import pattern_of, sum_of
from fem_lagrom.fem.arrays import Expression, Form, Function, Mesh, bounding_box
from fem_lagrom.fem.fields.elements import distinct_cell_values

_VARIABLE_WRAPPERS = (classes.Indexed, classes.Grad, classes.Restricted)
_HIGHEST_DEGREE = 4  # Multiplying out beyond this gives many terms, and few that are quadratic.
_MOST_NESTING = 60  # A formula with more levels of brackets than this is left to Firedrake.
_SHARP = (
    classes.Condition, classes.MinValue, classes.MaxValue,
    classes.Exp, classes.Tanh, classes.Cosh, classes.Erf,
)  # fmt: skip
_MOST_POINTS = 50  # A front with more distinct cells than this is followed in all at once.
# These points lie on the bounding box's diagonal.
_FRACTIONS_OF_DOMAIN = (0.0, 0.23, 0.52, 0.79, 1.0)
_ONE = ufl.as_ufl(1.0)


class Monomial(NamedTuple):
    """A product of variables, and of `factors` that are formulas in the parameters and the time.

    A *variable* is one component of a field or of the test function, or a derivative of one, such
    as du/dx. Firedrake's form compiler calls it a modified terminal.
    """

    factors: tuple[str, ...] = ()
    variables: tuple[Expression, ...] = ()
    general: bool = False  # Whether its weight holds fields.

    @property
    def formula(self) -> str:
        return " * ".join(self.factors) or "1"

    @property
    def field_variables(self) -> list[Expression]:
        return [
            variable
            for variable in self.variables
            if not isinstance(terminal(variable), classes.Argument)
        ]

    @property
    def test_variables(self) -> list[Expression]:
        return [
            variable
            for variable in self.variables
            if isinstance(terminal(variable), classes.Argument)
        ]

    def times(self, other: "Monomial") -> "Monomial":
        factors = tuple(sorted(self.factors + other.factors))
        return Monomial(factors, self.variables + other.variables, self.general or other.general)


Expansion = dict[Monomial, Expression]
"""A polynomial, given by the weight of each monomial. A weight may vary in space."""


def terminal(variable: Expression) -> Expression:
    """Return the field or the test function to which a variable belongs."""
    while isinstance(variable, _VARIABLE_WRAPPERS):
        variable = variable.ufl_operands[0]
    return variable


def scalar_operations(expression: Expression) -> Expression:
    """Remove tensor algebra from a scalar expression, and move derivatives onto terminals."""
    lowered = apply_derivatives(apply_algebra_lowering(expression))
    return expand_indices(strip_variables(remove_complex_nodes(lowered)))


def _add(*polynomials: Expansion) -> Expansion:
    total: Expansion = {}
    for polynomial in polynomials:
        for monomial, weight in polynomial.items():
            total[monomial] = total.get(monomial, 0) + weight
    return {m: weight for m, weight in total.items() if not isinstance(weight, classes.Zero)}


def _multiply(left: Expansion, right: Expansion) -> Expansion:
    return _add(*({a.times(b): left[a] * right[b]} for a, b in product(left, right)))


def _degree(polynomial: Expansion) -> int:
    return max((len(monomial.field_variables) for monomial in polynomial), default=0)


def _terms(node: Expression) -> list[Expression]:
    """Return the terms of a sum, which UFL holds as a chain of sums of two terms."""
    terms = []
    pending = [node]
    while pending:
        part = pending.pop()
        if isinstance(part, classes.Sum):
            pending += reversed(part.ufl_operands)
        else:
            terms.append(part)
    return terms


def _varies_in_space(node: Expression) -> bool:
    """Tell whether the node is a scalar Function, or one component of a Function or other data."""
    if isinstance(node, classes.Indexed) and not node.ufl_free_indices:
        return isinstance(node.ufl_operands[0], fd.Function | fd.Constant | ufl.SpatialCoordinate)
    return isinstance(node, fd.Function) and not node.ufl_shape


def _are_coordinates(data: list[Expression]) -> bool:
    return all(isinstance(terminal(part), ufl.SpatialCoordinate) for part in data)


def _representative_rows(data: list[Expression], mesh: Mesh) -> np.ndarray:
    """Return the data (points, data) in every cell, or coordinates at a few points."""
    if _are_coordinates(data):
        low, high = bounding_box(mesh)
        return low + np.outer(_FRACTIONS_OF_DOMAIN, high - low)
    return distinct_cell_values(data, mesh)


def _nesting(text: str) -> int:
    letters = np.frombuffer(text.encode(), np.uint8)
    return int(np.max(np.cumsum(letters == ord("(")) - np.cumsum(letters == ord(")"))))


class Expander:
    """Expands integrands in the `fields`. The Constants in `symbols` stay symbolic."""

    def __init__(self, fields: list[Function], symbols: Mapping[str, Any]) -> None:
        self._fields = {id(field) for field in fields}
        self._names = {id(constant): name for name, constant in symbols.items()}
        self.fronts: dict[tuple[str, bytes], Front] = {}
        self._done: dict[Expression, Expansion] = {}
        self._formulas: dict[Expression, str | None] = {}

    def __call__(self, integrand: Expression) -> Expansion:
        return self._expand(scalar_operations(integrand))

    def symbols_in(self, *parts: Form | Expression) -> frozenset[str]:
        found = map(id, leaves_of(*parts))
        return frozenset(self._names[key] for key in found if key in self._names)

    def has_fields(self, *parts: Form | Expression) -> bool:
        return any(id(leaf) in self._fields for leaf in leaves_of(*parts))

    def formula(self, node: Expression) -> str | None:
        """Return the node as a formula, or None if it depends on more than the symbols."""
        if node not in self._formulas:
            self._formulas[node] = self._as_formula(node)
        return self._formulas[node]

    def time_formulas(self, *parts: Form | Expression) -> set[str]:
        """Return the largest subexpressions that are formulas and depend on the time."""
        found = set()
        seen = set()
        pending = list(expressions_of(*parts))
        while pending:
            node = pending.pop()
            if id(node) in seen:
                continue
            seen.add(id(node))
            text = self.formula(node)
            if text is None:
                pending += [node.argument] if isinstance(node, TableValue) else node.ufl_operands
            elif formula.is_unsteady(text):
                found.add(text)
        return found

    def moving_formulas(self, weights: Iterable[Expression], mesh: Mesh) -> set[str]:
        """Return formulas in the time for the fronts and pulses in `weights` that vary in space.

        Each formula is the value at one fixed point, so it shows when the front passes there. A
        front with very many such points gives only some formulas, and is kept whole in `fronts`.
        """
        found: set[str] = set()
        for text, data in self.front_formulas(weights, mesh):
            front = Front(text, _representative_rows(data, mesh))
            if len(front.rows) > _MOST_POINTS:
                self.fronts[front.formula, front.rows.tobytes()] = front
            found.update(front.formulas(every=1 + (len(front.rows) - 1) // _MOST_POINTS))
        return found

    def front_formulas(
        self, weights: Iterable[Expression], mesh: Mesh
    ) -> Iterator[tuple[str, list[Expression]]]:
        """Yield the formula of each front, and the scalar data for which its `_dK` stand."""
        # A dictionary keeps one order on all ranks.
        nodes = dict.fromkeys(node for weight in weights for node in unique_pre_traversal(weight))
        for node in filter(self._is_front, nodes):
            data = list(filter(_varies_in_space, unique_pre_traversal(node)))
            if _are_coordinates(data):
                data = list(ufl.SpatialCoordinate(mesh))
            at_point = copy(self)
            at_point._formulas = {part: f"_d{k}" for k, part in enumerate(data)}
            if (text := at_point.formula(node)) is not None:
                yield text, data

    def _is_front(self, node: Expression) -> bool:
        if isinstance(node, classes.Division):
            node = node.ufl_operands[1]
        elif not isinstance(node, _SHARP):
            return False
        return formula.TIME in self.symbols_in(node) and not self.has_fields(node)

    def readable(self, expression: Expression) -> str:
        """Write the expression as text, with its fields and parameters under their own names."""
        text = str(expression)
        for leaf in sorted(leaves_of(expression), key=lambda leaf: -len(str(leaf))):
            if id(leaf) in self._fields or id(leaf) in self._names:
                text = text.replace(str(leaf), self._names.get(id(leaf)) or leaf.name())
        return text

    def _as_formula(self, node: Expression) -> str | None:
        if isinstance(node, InputValue) and id(node) in self._names:
            return f"{formula.INTERPOLATION}({formula.TIME}, {node.name})"
        if id(node) in self._names:
            return self._names[id(node)]
        if isinstance(node, TableValue):
            argument = self.formula(node.argument)
            return argument and f"{formula.INTERPOLATION}({argument}, '{node.knots.text}')"
        if isinstance(node, classes.ScalarValue | classes.Zero | fd.Constant):
            return None if node.ufl_shape or node.ufl_free_indices else f"({float(node)!r})"
        if isinstance(node, classes.Restricted):
            return self.formula(node.ufl_operands[0])
        if (pattern := pattern_of(node)) is None:
            return None
        is_sum = isinstance(node, classes.Sum)
        operands = [self.formula(part) for part in (_terms(node) if is_sum else node.ufl_operands)]
        texts = [text for text in operands if text is not None]
        if len(texts) < len(operands) or max(map(_nesting, texts)) >= _MOST_NESTING:
            return None
        return sum_of(texts) if is_sum else pattern.format(*texts)

    def _expand(self, node: Expression) -> Expansion:
        if node not in self._done:
            self._done[node] = self._expand_once(node)
        return self._done[node]

    def _expand_once(self, node: Expression) -> Expansion:
        """Expand the node from the expansions of its operands."""
        operands = node.ufl_operands
        text = self.formula(node)
        is_tested = any(isinstance(leaf, classes.Argument) for leaf in leaves_of(node))
        if not (is_tested or self.has_fields(node) or self.symbols_in(node)):
            number = ufl.as_ufl(float(formula.evaluate(text, {}))) if text else node
            return _add({Monomial(): number})
        if id(terminal(node)) in self._fields or isinstance(terminal(node), classes.Argument):
            return {Monomial(variables=(node,)): _ONE}
        match node:
            case classes.Product():
                left, right = map(self._expand, operands)
                if is_tested or _degree(left) + _degree(right) <= _HIGHEST_DEGREE:
                    return _multiply(left, right)
            case classes.Division():
                return _multiply(self._expand(operands[0]), self._reciprocal(operands[1]))
            case _ if text:
                return {Monomial(factors=(text,)): _ONE}
            case classes.Sum():
                return _add(*map(self._expand, _terms(node)))
            case classes.Power() if self.formula(operands[1]) in ("(1.0)", "(2.0)", "(3.0)"):
                copies = [self._expand(operands[0])] * int(float(operands[1]))
                if sum(map(_degree, copies)) <= _HIGHEST_DEGREE:
                    return reduce(_multiply, copies)
            case classes.Conditional() if is_tested or not self.has_fields(operands[0]):
                condition, if_true, if_false = operands
                return _add(
                    self._switched(condition, if_true), self._switched(ufl.Not(condition), if_false)
                )
            case classes.Restricted():
                return self._restricted(operands[0], node.side())
        return self._whole(node)

    def _whole(self, node: Expression) -> Expansion:
        """Keep the node unexpanded, as the weight of a monomial that has no variables."""
        return {Monomial(general=self.has_fields(node)): node}

    def _reciprocal(self, node: Expression) -> Expansion:
        divisor = self._expand(node)
        if len(divisor) != 1 or self.has_fields(node):
            return self._whole(1 / node)
        ((monomial, weight),) = divisor.items()
        return {Monomial(tuple(f"(1 / {factor})" for factor in monomial.factors)): 1.0 / weight}

    def _switched(self, condition: Expression, branch: Expression) -> Expansion:
        """Expand a conditional that is `branch` where the condition holds, and else exactly 0."""
        switch = self.formula(condition)
        terms = []
        for monomial, weight in self._expand(branch).items():
            if switch:
                monomial = monomial._replace(factors=(f"where({switch}, {monomial.formula}, 0)",))
            if not switch or monomial.general or self.symbols_in(weight):
                weight = ufl.conditional(condition, weight, 0.0)
                monomial = monomial._replace(general=self.has_fields(weight))
            terms.append({monomial: weight})
        return _add(*terms)

    def _restricted(self, node: Expression, side: str) -> Expansion:
        restricted = {}
        for monomial, weight in self._expand(node).items():
            variables = tuple(variable(side) for variable in monomial.variables)
            restricted[monomial._replace(variables=variables)] = weight(side)
        return restricted
