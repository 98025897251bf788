"""Arithmetic formulas such as `sin(2 * t) / reynolds`, evaluated without running any code."""

import ast
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

from fem_lagrom.core.checks import InputError

TIME = "t"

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
}  # fmt: skip

_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}


class Call(NamedTuple):
    """One of the OPERATIONS, applied to trees."""

    operation: str
    operands: tuple["Tree", ...]


Tree = Call | str | float
"""A parsed formula: a call, a name or a number. Nothing else is in the grammar."""


@lru_cache(maxsize=4096)
def parse(formula: str) -> Tree:
    try:
        return _tree(ast.parse(formula, mode="eval").body, formula)
    except (SyntaxError, RecursionError, OverflowError):
        raise InputError(f"'{formula}' is not an arithmetic formula.") from None


def _tree(node: ast.expr, formula: str) -> Tree:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return float(number)
        case ast.Name(id=name):
            return name
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Call("*", (-1.0, _tree(operand, formula)))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _SIGNS:
            return Call(_SIGNS[type(sign)], (_tree(left, formula), _tree(right, formula)))
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]) if name in FUNCTIONS:
            if len(operands) == (3 if name == "where" else FUNCTIONS[name].nin):
                return Call(name, tuple(_tree(operand, formula) for operand in operands))
    raise InputError(f"The formula '{formula}' cannot use '{ast.unparse(node)}'.")


def subtrees(tree: Tree) -> Iterator[Tree]:
    yield tree
    if isinstance(tree, Call):
        for operand in tree.operands:
            yield from subtrees(operand)


@lru_cache(maxsize=4096)
def symbols(formula: str) -> frozenset[str]:
    """The parameters, and the time, that the formula uses."""
    return frozenset(part for part in subtrees(parse(formula)) if isinstance(part, str))


def is_unsteady(formula: str) -> bool:
    return TIME in symbols(formula)


def value_of(tree: Tree, values: Mapping[str, Any]) -> Any:
    if isinstance(tree, float):
        return tree
    if isinstance(tree, str):
        if tree not in values:
            raise InputError(f"A formula uses '{tree}', which is not a parameter.")
        return values[tree]
    operands = [value_of(operand, values) for operand in tree.operands]
    return OPERATIONS[tree.operation](*operands)


def evaluate(formula: str, values: Mapping[str, Any]) -> Any:
    """The formula's value; an array if any of the `values` is."""
    with np.errstate(all="ignore"):  # The branch that `where` drops may well be undefined.
        return value_of(parse(formula), values)
