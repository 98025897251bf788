"""Dirichlet data as arrays, at any time."""

from collections import defaultdict
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fem_lagrom.core import formula
from fem_lagrom.equation.fast import Unknowns
from fem_lagrom.equation.polynomial import Expander
from fem_lagrom.equation.statement import dirichlet_data
from fem_lagrom.fem.arrays import Expression, Space, boundary_rows, values_of


class BoundaryData:
    """The values in `rows`, the owned entries that Dirichlet conditions fix.

    They are a sum of `terms`, each a formula in the parameters and time times a shape. The
    symbols that cannot be factored out of the shapes are `embedded`.
    """

    def __init__(
        self, conditions: list[Any], space: Space, expand: Expander, unknowns: Unknowns
    ) -> None:
        self._conditions, self._space, self._unknowns = conditions, space, unknowns
        self.rows = boundary_rows(space, conditions)
        data = list(map(dirichlet_data, conditions))
        self.symbols = expand.symbols_in(*data)
        self.time_formulas = expand.time_formulas(*data)
        self._shapes = [_separated(value, expand) for value in data]
        shapes = [shape for terms in self._shapes for shape in terms.values()]
        self.embedded = expand.symbols_in(*shapes)

    @property
    def is_unsteady(self) -> bool:
        return formula.TIME in self.symbols

    @cached_property
    def terms(self) -> dict[str, np.ndarray]:
        if not self.symbols:
            return {"1": self._applied(self._conditions)}
        terms = {}
        for text in dict.fromkeys(text for shapes in self._shapes for text in shapes):
            # Later conditions override earlier ones, also where they lack this term.
            pairs = zip(self._conditions, self._shapes, strict=True)
            terms[text] = self._applied([c.reconstruct(g=s.get(text, 0)) for c, s in pairs])
        return terms

    def __call__(self, time: float) -> np.ndarray:
        if formula.TIME in self.embedded:
            self._unknowns.time.assign(time)
            return self._applied(self._conditions)
        values = np.zeros(len(self.rows))
        for text, shape in self.terms.items():
            values += self._unknowns.factor(text, time) * shape
        return values

    def _applied(self, conditions: list[Any]) -> np.ndarray:
        function = fd.Function(self._space)
        for condition in conditions:
            condition.apply(function)
        return values_of(function)[self.rows]


def _separated(value: Expression, expand: Expander) -> dict[str, Expression]:
    """Shapes by formula, such that the value is the sum of their products."""
    if not expand.symbols_in(value):
        return {"1": value}
    shapes: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(value.ufl_shape, dtype=object))
    for index in np.ndindex(value.ufl_shape):
        for monomial, weight in expand(value[index] if index else value).items():
            shapes[monomial.formula][index] += weight
    as_ufl = ufl.as_tensor if value.ufl_shape else ufl.as_ufl
    return {text: as_ufl(shape.tolist()) for text, shape in shapes.items()}
