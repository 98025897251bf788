"""Evaluate a long formula whose parts repeat, as the determinant of a mapping does.

Each repeated part is worked out once. The formulas of interpolated coefficients are of this kind.
"""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from fem_lagrom.core.formulas.formula import Call, Tree, parse, value_of


def evaluate_long(text: str, values: Mapping[str, Any]) -> Any:
    """Return the same as `formula.evaluate`."""
    steps, whole = _steps(text)
    known = dict(values)
    with np.errstate(all="ignore"):
        for name, tree in steps:
            known[name] = value_of(tree, known)
        return value_of(whole, known)


@lru_cache(maxsize=256)
def _steps(text: str) -> tuple[list[tuple[str, Tree]], Tree]:
    """Return a name and a tree for each repeated part, and the whole formula in those names."""
    uses = Counter[Call]()
    steps: dict[Call, tuple[str, Tree]] = {}

    def count(tree: Tree) -> None:
        if isinstance(tree, Call):
            uses[tree] += 1
            for operand in tree.operands if uses[tree] == 1 else ():
                count(operand)

    def shortened(tree: Tree) -> Tree:
        if not isinstance(tree, Call):
            return tree
        if tree not in steps:
            short = Call(tree.operation, tuple(map(shortened, tree.operands)))
            if uses[tree] == 1:
                return short
            steps[tree] = f"_s{len(steps)}", short
        return steps[tree][0]

    count(parse(text))
    whole = shortened(parse(text))
    return list(steps.values()), whole
