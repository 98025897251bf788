"""Translate scalar UFL operators to the formulas of `core/formulas`, for `polynomial.py`."""

from ufl import classes

from fem_lagrom.core.formulas import formula
from fem_lagrom.fem.arrays import Expression

_PATTERNS = {
    classes.Sum: "({} + {})",
    classes.Product: "({} * {})",
    classes.Division: "({} / {})",
    classes.Power: "({} ** {})",
    classes.Abs: "abs({})",
    classes.MinValue: "min({}, {})",
    classes.MaxValue: "max({}, {})",
    classes.Atan2: "atan2({}, {})",
    classes.Conditional: "where({}, {}, {})",
    classes.AndCondition: "both({}, {})",
    classes.OrCondition: "either({}, {})",
    classes.NotCondition: "eq({}, 0)",
    **{getattr(classes, name.upper()): name + "({}, {})" for name in formula.COMPARISONS},
}
for _name in formula.FUNCTIONS:
    if issubclass(_kind := getattr(classes, _name.title(), object), classes.MathFunction):
        _PATTERNS[_kind] = _name + "({})"


def pattern_of(node: Expression) -> str | None:
    """Return the operator's text with a {} for each operand, or None if formulas lack it."""
    return _PATTERNS.get(type(node))


def sum_of(texts: list[str]) -> str:
    """Return a formula for the sum of these formulas. A balanced tree keeps its nesting shallow."""
    if len(texts) < 2:
        return texts[0] if texts else "0"
    middle = len(texts) // 2
    return f"({sum_of(texts[:middle])} + {sum_of(texts[middle:])})"
