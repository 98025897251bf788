"""Arithmetic formulas such as `sin(2 * t) / reynolds`, which are evaluated without running code.

The factors of an equation's terms become such formulas in `equation/terms/polynomial.py`. They are
stored as text in a reduced model, whose parameters can then change without Firedrake.
"""

import ast
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.knots import Knots

TIME = "t"
INTERPOLATION = "interp"
"""`interp(x, 'TEXT')` interpolates linearly in the table that TEXT encodes. See `Knots`.

In `interp(t, flux)`, the table is the value of the input `flux`. Numbers there are its values.
"""

COMPARISONS: dict[str, Any] = {
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip
FUNCTIONS: dict[str, Any] = {
    "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "ln": np.log, "erf": erf,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "min": np.minimum, "max": np.maximum, "where": np.where,
    "both": np.logical_and, "either": np.logical_or, **COMPARISONS,
}  # fmt: skip
OPERATIONS: dict[str, Callable[..., Any]] = FUNCTIONS | {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power,
    INTERPOLATION: lambda x, table: table.at(x) if isinstance(table, Knots) else table + 0 * x,
}  # fmt: skip

DEEPEST = 250
"""The limit on the nesting of a formula, which keeps every recursion over its tree safe."""

_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}


class Call(NamedTuple):
    """One of the OPERATIONS, applied to trees."""

    operation: str
    operands: tuple["Tree", ...]


Tree = Call | str | float | Knots
"""A parsed formula: a call, a name, a number, or the table of an INTERPOLATION."""


@lru_cache(maxsize=4096)
def parse(formula: str) -> Tree:
    """Return the tree of a formula, or raise an InputError if it uses more than arithmetic."""
    try:
        return _tree(ast.parse(formula, mode="eval").body, formula, DEEPEST)
    except (SyntaxError, RecursionError, OverflowError, MemoryError):
        raise InputError(
            f"'{shortened(formula)}' is not an arithmetic formula of at most {DEEPEST} levels."
        ) from None


def shortened(text: str, length: int = 120) -> str:
    """Return the beginning of a text that may be too long for a message."""
    return text if len(text) <= length else text[:length] + "..."


def _tree(node: ast.expr, formula: str, levels: int) -> Tree:
    """Convert Python's syntax tree, which may be nested this many more `levels`."""
    if levels == 0:
        raise RecursionError

    def converted(*nodes: ast.expr) -> tuple[Tree, ...]:
        return tuple(_tree(each, formula, levels - 1) for each in nodes)

    match node:
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.Name(id=name):
            return name
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Call("*", (-1.0, *converted(operand)))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _SIGNS:
            return Call(_SIGNS[type(sign)], converted(left, right))
        case ast.Call(func=ast.Name(id="interp"), args=[operand, ast.Constant(value=str(text))]):
            return Call(INTERPOLATION, (*converted(operand), Knots.from_text(text)))
        case ast.Call(func=ast.Name(id="interp"), args=[operand, ast.Name(id=name)]):
            return Call(INTERPOLATION, (*converted(operand), name))
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]) if name in FUNCTIONS:
            if len(operands) == (3 if name == "where" else FUNCTIONS[name].nin):
                return Call(name, converted(*operands))
    raise InputError(
        f"The formula '{shortened(formula)}' cannot use '{shortened(ast.unparse(node))}'."
    )


def subtrees(tree: Tree) -> Iterator[Tree]:
    """Yield the tree and all its parts."""
    yield tree
    if isinstance(tree, Call):
        for operand in tree.operands:
            yield from subtrees(operand)


@lru_cache(maxsize=4096)
def symbols(formula: str) -> frozenset[str]:
    """Return the parameters, the inputs and the time that the formula uses."""
    return frozenset(part for part in subtrees(parse(formula)) if isinstance(part, str))


def is_unsteady(formula: str) -> bool:
    """Tell whether the formula depends on the time."""
    return TIME in symbols(formula)


def value_of(tree: Tree, values: Mapping[str, Any]) -> Any:
    """Evaluate a parsed formula, given the `values` of its symbols."""
    if isinstance(tree, float | Knots):
        return tree
    if isinstance(tree, str):
        if tree not in values:
            raise InputError(f"A formula uses '{tree}', which is not a parameter.")
        return values[tree]
    operands = [value_of(operand, values) for operand in tree.operands]
    return OPERATIONS[tree.operation](*operands)


def evaluate(formula: str, values: Mapping[str, Any]) -> Any:
    """Return the formula's value; an array if any of the `values` is."""
    with np.errstate(all="ignore"):  # The branch that `where` drops may well be undefined.
        return value_of(parse(formula), values)


def function_of_time(formula: str, parameters: Mapping[str, float]) -> Callable[[float], float]:
    """Return the formula at these parameters, for a caller that evaluates it at very many times."""
    function = _function_of_time(parse(formula), parameters)

    @lru_cache(maxsize=1)  # The iterations of one stage share their time.
    def value(time: float) -> float:
        with np.errstate(all="ignore"):
            return float(function(time))

    return value


def _function_of_time(tree: Tree, parameters: Mapping[str, float]) -> Callable[[float], Any]:
    if tree == TIME:
        return lambda time: time
    if not isinstance(tree, Call) or TIME not in subtrees(tree):
        with np.errstate(all="ignore"):
            constant = value_of(tree, parameters)
        return lambda time: constant
    operation = OPERATIONS[tree.operation]
    operands = [_function_of_time(operand, parameters) for operand in tree.operands]
    return lambda time: operation(*[operand(time) for operand in operands])
