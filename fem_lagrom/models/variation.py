"""Arrays of a reduced model that depend on its parameters.

Each such array is a sum of fixed parts, each times a formula in the parameters. The formulas are
factors that the equation itself has, the values of a coefficient at a few points, or fitted
polynomials: see `reduction/galerkin/parametric.py`. `with_parameters` evaluates the sums, without
Firedrake.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.repeats import evaluate_long
from fem_lagrom.models.validity import Ranges, outside

# The last axes of these arrays run over the r modes. A 1 marks an axis that starts with the offset.
_MODE_AXES = {
    "mass": (0, 0), "energy": (1, 1), "b": (0,), "A": (0, 0), "B": (0, 0, 0), "trial": (1,),
    "test": (0,), "trace": (0,), "initial": (0,), "initial_load": (0,),
}  # fmt: skip
MOST_DOUBT = 1e-3  # The largest estimated error of arrays that are extrapolated.
NUMBER = re.compile(r"\((-?\d[\d.]*(?:e[+-]?\d+)?)\)")  # A number, as it is written in a formula.


class _Family(NamedTuple):
    """Formulas that differ only in their numbers, and so are evaluated together."""

    places: list[int]
    template: str  # It has a name `_nK` in place of each number.
    numbers: dict[str, np.ndarray]  # For each such name, its number in every formula.


@lru_cache(maxsize=256)
def _families(formulas: tuple[str, ...]) -> list[_Family]:
    alike = defaultdict(list)
    for place, text in enumerate(formulas):
        alike[NUMBER.sub("(_n{})", text)].append(place)
    families = []
    for pattern, places in alike.items():
        columns = np.array([NUMBER.findall(formulas[place]) for place in places], float).T
        distinct, uses = np.unique(columns, axis=0, return_inverse=True)
        template = pattern.format(*uses.ravel())
        numbers = {f"_n{k}": column for k, column in enumerate(distinct)}
        families.append(_Family(places, template, numbers))
    return families


def factors_of(formulas: tuple[str, ...], parameters: Mapping[str, Any]) -> np.ndarray:
    """Return the value of each formula. `parameters` of the shape (n, 1) give n rows of them."""
    rows = max((np.shape(value)[:-1] for value in parameters.values()), default=())
    factors = np.empty((*rows, len(formulas)))
    for places, template, numbers in _families(formulas):
        factors[..., places] = evaluate_long(template, {**parameters, **numbers})
    return factors


class ParametricArray(NamedTuple):
    """The sum over k of formulas[k](parameters) * parts[k]."""

    formulas: tuple[str, ...]
    parts: np.ndarray

    def at(self, parameters: Mapping[str, float]) -> np.ndarray:
        return np.tensordot(factors_of(self.formulas, parameters), self.parts, axes=1)

    @property
    def symbols(self) -> frozenset[str]:
        """The parameters on which the array depends."""
        names = (
            formula.symbols(f.template).difference(f.numbers) for f in _families(self.formulas)
        )
        return frozenset().union(*names)


@dataclass(frozen=True, eq=False)
class Variation:
    """Parametric arrays, under the paths that they have in a model's file, such as "terms/0/A".

    Attributes:
        arrays: Those that depend on the parameters.
        ranges: The ranges of the parameters that were interpolated.
        doubt: A formula that estimates the relative error of the polynomials outside the ranges.
    """

    arrays: dict[str, ParametricArray] = field(default_factory=dict)
    ranges: Ranges = field(default_factory=dict)
    doubt: str = "0"

    @cached_property
    def formulas(self) -> set[str]:
        return {text for array in self.arrays.values() for text in array.formulas}

    @cached_property
    def symbols(self) -> frozenset[str]:
        """The parameters on which some array depends."""
        return frozenset(self.ranges).union(*(array.symbols for array in self.arrays.values()))

    def at(self, parameters: Mapping[str, float]) -> dict[str, np.ndarray]:
        distinct = {array.formulas for array in self.arrays.values()}
        factors = {formulas: factors_of(formulas, parameters) for formulas in distinct}
        with np.errstate(all="ignore"):
            return {
                path: np.tensordot(factors[formulas], parts, axes=1)
                for path, (formulas, parts) in self.arrays.items()
            }

    def extrapolation_error(self, parameters: Mapping[str, float]) -> float:
        """Return an estimate of the arrays' relative error. It is zero inside the ranges."""
        if not outside(self.ranges, parameters):
            return 0.0
        return float(np.nan_to_num(formula.evaluate(self.doubt, parameters), nan=np.inf))

    def holds_at(self, parameters: Mapping[str, float]) -> bool:
        return self.extrapolation_error(parameters) <= MOST_DOUBT

    def holds_at_each(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Do as `holds_at` does, for arrays of parameter values."""
        is_inside = np.array(True)
        for name, (low, high) in self.ranges.items():
            is_inside = is_inside & (low <= values[name]) & (values[name] <= high)
        return is_inside | (formula.evaluate(self.doubt, values) <= MOST_DOUBT)

    def truncated(self, r: int) -> "Variation":
        arrays = {}
        for path, (formulas, parts) in self.arrays.items():
            kept = [slice(r + extra) for extra in _MODE_AXES.get(path.split("/")[-1], ())]
            whole = [slice(None)] * (parts.ndim - len(kept))
            arrays[path] = ParametricArray(formulas, parts[tuple(whole + kept)])
        return replace(self, arrays=arrays)
