"""Empirical interpolation of a coefficient in which the parameters and the position are mixed.

A coefficient such as w(x; p) = exp(p_1 f_1(x) + ... + p_6 f_6(x)) is written as the sum over m of
w(x_m; p) xi_m(x), with a few points x_m and fixed shapes xi_m (Barrault, Maday, Nguyen and Patera,
2004). Each w(x_m; p) is a formula in the parameters alone, so it is a factor like any other. The
number of points depends on how much the coefficient varies, and not on the number of parameters.
`varying_pieces.py` projects the terms that hold such coefficients.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.repeats import evaluate_long
from fem_lagrom.equation.terms.ufl_to_formula import sum_of
from fem_lagrom.fem.arrays import anywhere
from fem_lagrom.models.validity import Ranges
from fem_lagrom.models.variation import MOST_DOUBT
from fem_lagrom.reduction.galerkin.interpolation import ParameterAxis

_BATCH = 32  # The parameter values that are tried at once.
_QUIET_BATCHES = 8  # It ends once so many new batches in a row need no further point.
_FEW_POINTS = 24  # So few points cost nothing, so they go on to the finest tolerance.
_FINEST = 1e-9
_MOST_POINTS = 500
_MOST_CONTRAST = 1e3  # A value that is this many times below the largest is not judged by itself.
_MARGINS = (2.0, 1.0, 0.5, 0.25, 0.1, 0.03)  # Beyond each end of the ranges, in half widths.
_DATUM = re.compile(r"\b_c(\d+)\b")


class Coefficient(NamedTuple):
    """A `formula` in the parameters and in the `_cK`, whose values are data[K] (points,)."""

    formula: str
    data: np.ndarray
    fixed: dict[str, float]  # The values of the parameters that have no range.
    multiplies_state: bool


class Interpolant(NamedTuple):
    """The coefficient at this rank's points is the sum of formulas[m] * shapes[m]."""

    formulas: tuple[str, ...]
    shapes: np.ndarray  # (m, points)
    doubt: str  # A formula that is 0 as far outside the ranges as it was found to hold, or else 1.


def interpolant_of(
    coefficient: Coefficient, ranges: Ranges, tolerance: float, comm: Any
) -> Interpolant | None:
    """Interpolate the coefficient to a relative `tolerance`, or return None if it is too rough.

    Random parameter values come in batches. Each batch first tests the interpolant, and then adds
    points wherever the error is too large. So the last test is on values that chose no point.
    """
    greedy = _Greedy(coefficient, ranges, comm)
    if greedy.has_moving_jump():
        return None
    quiet = 0
    while quiet < _QUIET_BATCHES:
        before = len(greedy.formulas)
        if not greedy.enrich(tolerance):
            return None
        quiet = quiet + 1 if len(greedy.formulas) == before else 0
    return Interpolant(tuple(greedy.formulas), greedy.cardinal_shapes(), greedy.doubt())


class _Greedy:
    """The points so far. Shape m is 1 at point m, and 0 at the earlier points."""

    def __init__(self, coefficient: Coefficient, ranges: Ranges, comm: Any) -> None:
        self._coefficient = coefficient
        self._axes = {name: ParameterAxis(name, *ends) for name, ends in ranges.items()}
        self._comm = comm
        self._generator = np.random.default_rng(0)
        self.formulas: list[str] = []
        self._data = np.empty((len(coefficient.data), 0))  # At the chosen points of all ranks.
        self._store = np.empty((_FEW_POINTS, coefficient.data.shape[1]))  # It doubles when full.
        self._triangle = np.empty((0, 0))  # Entry (i, m) is shape m at point i.

    @property
    def _shapes(self) -> np.ndarray:
        return self._store[: len(self.formulas)]

    def has_moving_jump(self) -> bool:
        """Tell whether the parameters change the outcome of a comparison at some point.

        Random values could miss a point that such a jump passes.
        """
        values = self._random_values(0.0)
        for comparison in _comparisons(self._coefficient.formula):
            with np.errstate(all="ignore"):
                outcomes = formula.value_of(comparison, values | _named(self._coefficient.data))
            outcomes = np.atleast_2d(outcomes)
            if outcomes.shape[1] != 1 and anywhere(self._comm, (outcomes != outcomes[0]).any()):
                return True
        return False

    def enrich(self, tolerance: float) -> bool:
        """Add points until a new batch meets the `tolerance`, and tell whether that succeeded."""
        misses, sizes = self._misses(0.0)
        while True:
            errors = np.abs(misses) / sizes
            error, owner = self._worst(errors)
            if error <= (_FINEST if len(self.formulas) < _FEW_POINTS else tolerance):
                return True
            if not np.isfinite(error) or len(self.formulas) == _MOST_POINTS:
                return False
            place = divmod(errors.argmax(), errors.shape[1]) if owner == self._comm.rank else None
            self._add_point(misses, owner, place)

    def cardinal_shapes(self) -> np.ndarray:
        """Return the shapes (m, points) that are 1 at their own point, and 0 at all the others."""
        return solve_triangular(self._triangle, self._shapes, trans="T", lower=True)

    def doubt(self) -> str:
        """Measure how far outside the ranges the interpolant holds, and return that as a test."""

        def holds(margin: float) -> bool:
            misses, sizes = self._misses(margin)
            return self._worst(np.abs(misses) / sizes)[0] <= MOST_DOUBT / 2

        reach = 1 + 1e-9 + next(filter(holds, _MARGINS), 0.0)
        inside = (f"le(abs({axis.distance_from(0.0)}), {reach!r})" for axis in self._axes.values())
        return sum_of([f"where({test}, 0, 1)" for test in inside])

    def _random_values(self, margin: float) -> dict[str, Any]:
        """Draw a column (batch, 1) for each parameter. Many are at an end, where errors peak."""
        values: dict[str, Any] = dict(self._coefficient.fixed)
        for name, axis in self._axes.items():
            places = np.clip(self._generator.uniform(-1.4, 1.4, _BATCH), -1, 1) * (1 + margin)
            values[name] = np.array([[axis.value(place)] for place in places])
        return values

    def _misses(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors (batch, points) at new values, and the sizes to compare them with."""
        values = self._random_values(margin)
        exact, chosen = (
            np.broadcast_to(
                evaluate_long(self._coefficient.formula, values | _named(data)),
                (_BATCH, data.shape[1]),
            )
            for data in (self._coefficient.data, self._data)
        )
        amounts = solve_triangular(self._triangle, chosen.T, lower=True, check_finite=False)
        with np.errstate(all="ignore"):
            return exact - amounts.T @ self._shapes, self._sizes(exact)

    def _sizes(self, exact: np.ndarray) -> np.ndarray:
        """Return each sample's largest value. One of a single sign is its own size, as a rule.

        A conductivity is then right even where it is small, and so stays positive.
        """
        own = [exact.max(axis=1, initial=0.0), -exact.min(axis=1, initial=0.0)]
        above, below = np.max(self._comm.allgather(own), axis=0)[..., None]
        largest = np.maximum(above, below) + np.finfo(float).tiny
        if not self._coefficient.multiplies_state:
            return largest
        floor = np.where(above * below > 0, largest, largest / _MOST_CONTRAST)
        return np.maximum(np.abs(exact), floor)

    def _worst(self, errors: np.ndarray) -> tuple[float, int]:
        """Return the largest of all ranks' `errors`, and the rank that has it."""
        worst = self._comm.allgather(errors.max(initial=0.0))
        return float(np.max(worst)), int(np.argmax(worst))

    def _add_point(self, misses: np.ndarray, owner: int, place: Any) -> None:
        """Add the sample and the point at that rank's `place`, and update the `misses`."""
        facts = None
        if place is not None:
            sample, point = place
            columns = (misses, self._shapes, self._coefficient.data)
            facts = (sample, *(array[:, point].copy() for array in columns))
        sample, at_point, earlier_shapes, data = self._comm.bcast(facts, owner)
        shape = misses[sample] / at_point[sample]
        misses -= np.outer(at_point, shape)
        if len(self.formulas) == len(self._store):
            self._store = np.pad(self._store, ((0, len(self._store)), (0, 0)))
        self._store[len(self.formulas)] = shape
        self._triangle = np.pad(self._triangle, (0, 1))
        self._triangle[-1] = [*earlier_shapes, 1.0]
        self._data = np.column_stack([self._data, data])
        numbers = [f"({number!r})" for number in np.nan_to_num(data).tolist()]
        self.formulas.append(_DATUM.sub(lambda k: numbers[int(k[1])], self._coefficient.formula))


def _named(data: np.ndarray) -> dict[str, np.ndarray]:
    return {f"_c{k}": values for k, values in enumerate(data)}


def _comparisons(text: str) -> Iterator[formula.Call]:
    for part in formula.subtrees(formula.parse(text)):
        if isinstance(part, formula.Call) and part.operation in formula.COMPARISONS:
            yield part
