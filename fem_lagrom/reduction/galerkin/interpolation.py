"""Polynomial interpolation of arrays over ranges of parameters, to an accuracy that is checked.

This is how a reduced model follows a parameter that acts through a solve or through Python, so that
no formula shows it. `parametric.py` and `initial.py` give a function that projects the equation at
any parameter values, and the result is stored in the model as `ParametricArray`s.

The method is the adaptive sparse interpolation of Chkifa, Cohen and Schwab (2014). Each polynomial
is a product of Newton polynomials on nested Leja points, and costs one sample. Its coefficient is
the error that the earlier ones leave at that sample. The polynomials that follow the largest
coefficient are added next, so few samples go to a parameter that matters little.
"""

from collections.abc import Callable, Iterator
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.terms.ufl_to_formula import sum_of
from fem_lagrom.models.validity import Ranges
from fem_lagrom.models.variation import ParametricArray

Arrays = dict[str, np.ndarray]
Degrees = tuple[int, ...]

_TOLERANCES = (1e-7, 1e-6)  # The first is for one parameter, and the second for several.
_MOST_SAMPLES = (32, 150, 300)  # These are the limits for one parameter, for two, and for more.
_HIGHEST_DEGREE = 31
_WIDE = 3.5  # A range whose ends differ by a larger factor is interpolated in the logarithm.
_ROUND_OFF = 1e-13


class Interpolant(NamedTuple):
    """The result. It leaves out the arrays that do not vary."""

    arrays: dict[str, ParametricArray]
    error_formula: str  # The size of the last polynomials, which estimates the error.
    error: float  # The largest relative error at values that were not sampled.


@cache
def _leja_points() -> np.ndarray:
    """Return Leja points in [-1, 1]. Each maximises the product of its gaps to earlier ones."""
    candidates = np.cos(np.linspace(0, np.pi, 4001))
    points = [0.0, 1.0, -1.0]
    while len(points) <= _HIGHEST_DEGREE:
        distances = np.abs(candidates[:, None] - points).prod(axis=1)
        points.append(candidates[distances.argmax()])
    # UFL simplifies a form at values such as 0 and 1, so the samples stay just off round numbers.
    return (1 - 3e-6) * np.array(points) + 1e-6


class ParameterAxis:
    """The map between one parameter's range and [-1, 1]."""

    def __init__(self, name: str, low: float, high: float) -> None:
        self._is_logarithmic = low > 0 and high > _WIDE * low
        ends = np.log([low, high]) if self._is_logarithmic else np.array([low, high])
        self._middle = float(ends.mean())
        self._half = float(np.ptp(ends)) / 2
        self._scaled = f"{f'ln({name})' if self._is_logarithmic else name} * {1 / self._half!r}"

    def value(self, x: float) -> float:
        place = self._middle + self._half * x
        return float(np.exp(place) if self._is_logarithmic else place)

    def distance_from(self, x: float) -> str:
        """Return a formula for the parameter's position in [-1, 1], minus x."""
        return f"({self._scaled} - ({float(self._middle / self._half + x)!r}))"

    def newton_polynomial(self, degree: int) -> list[str]:
        """Return the factors of the polynomial that is 1 at point `degree` and 0 before it."""
        *earlier, own = _leja_points()[: degree + 1]
        normaliser = f"({float(1 / prod(own - point for point in earlier))!r})"
        return [normaliser, *map(self.distance_from, earlier)] if degree else []


def own_sizes(arrays: Arrays) -> dict[str, float]:
    """Return the largest absolute entry of each array."""
    return {name: float(np.abs(array).max(initial=0.0)) for name, array in arrays.items()}


def interpolate(
    sample: Callable[[dict[str, float]], Arrays],
    ranges: Ranges,
    sizes_of: Callable[[Arrays], dict[str, float]] = own_sizes,
) -> Interpolant:
    """Fit polynomials in the parameters of `ranges` to the arrays that `sample` gives.

    The error of each array is measured against its size, as `sizes_of` gives it.
    """
    grid = _SparseGrid(sample, ranges, sizes_of)
    tolerance = _TOLERANCES[min(len(ranges), 2) - 1]
    while len(grid.coefficients) < _MOST_SAMPLES[min(len(ranges), 3) - 1] and grid.frontier:
        roughest = max(grid.frontier, key=grid.magnitude)
        if not np.isfinite(grid.error):
            break
        if grid.magnitude(roughest) > tolerance or not any(roughest):
            grid.refine(roughest)
        elif grid.error > tolerance:  # The coefficients are small by chance, as under a symmetry.
            grid.refine(min(grid.frontier, key=sum))
        else:
            break
    return grid.result()


class _SparseGrid:
    """The interpolant so far. The polynomials on the `frontier` have no successors yet."""

    def __init__(
        self,
        sample: Callable[[dict[str, float]], Arrays],
        ranges: Ranges,
        sizes_of: Callable[[Arrays], dict[str, float]],
    ) -> None:
        self._sample = sample
        self._axes = {name: ParameterAxis(name, *ends) for name, ends in ranges.items()}
        # One check in each of several slices of every range, in a fixed random order.
        count = 2 + len(ranges)
        generator = np.random.default_rng(0)
        fractions = [
            (generator.permutation(count) + generator.random(count)) / count for _ in ranges
        ]
        self._checks = [self._values(place) for place in 2 * np.transpose(fractions) - 1]
        self._misses = [dict(sample(values)) for values in self._checks]
        sizes = list(map(sizes_of, self._misses))
        self._sizes = {name: max(each[name] for each in sizes) or 1.0 for name in sizes[0]}
        self.coefficients: dict[Degrees, Arrays] = {}
        self.frontier: list[Degrees] = []
        self._formulas: dict[Degrees, str] = {}
        self._magnitudes: dict[Degrees, float] = {}
        self._add((0,) * len(ranges))

    @property
    def error(self) -> float:
        return max(map(self._relative, self._misses))

    def magnitude(self, degrees: Degrees) -> float:
        return self._magnitudes[degrees]

    def refine(self, degrees: Degrees) -> None:
        """Add each successor of this polynomial whose other predecessors have been refined too."""
        self.frontier.remove(degrees)
        for higher in _neighbours(degrees, 1):
            lower = [each for each in _neighbours(higher, -1) if min(each) >= 0]
            is_ready = all(e in self.coefficients and e not in self.frontier for e in lower)
            if is_ready and max(higher) <= _HIGHEST_DEGREE:
                self._add(higher)

    def result(self) -> Interpolant:
        arrays = {}
        for name, size in self._sizes.items():
            kept = [
                degrees
                for degrees, parts in self.coefficients.items()
                if not any(degrees) or np.abs(parts[name]).max(initial=0.0) > _ROUND_OFF * size
            ]
            if len(kept) > 1:
                parts = np.array([self.coefficients[degrees][name] for degrees in kept])
                arrays[name] = ParametricArray(tuple(self._formulas[each] for each in kept), parts)
        last = self.frontier or list(self.coefficients)[-1:]
        terms = [f"abs({self.magnitude(each)!r} * {self._formulas[each]})" for each in last]
        return Interpolant(arrays, sum_of(terms), self.error)

    def _values(self, place: np.ndarray) -> dict[str, float]:
        pairs = zip(self._axes.items(), place, strict=True)
        return {name: axis.value(x) for (name, axis), x in pairs}

    def _relative(self, arrays: Arrays) -> float:
        fractions = [size / self._sizes[name] for name, size in own_sizes(arrays).items()]
        return float(np.max(fractions)) if np.isfinite(fractions).all() else np.inf

    def _add(self, degrees: Degrees) -> None:
        """Take one more sample, and add the polynomial of these `degrees` that matches it."""
        values = self._values(_leja_points()[list(degrees)])
        coefficient = dict(self._sample(values))
        for earlier, parts in self.coefficients.items():
            if np.all(np.less_equal(earlier, degrees)):  # The others are zero at this point.
                _subtract(coefficient, formula.evaluate(self._formulas[earlier], values), parts)
        pairs = zip(self._axes.values(), degrees, strict=True)
        factors = [factor for axis, degree in pairs for factor in axis.newton_polynomial(degree)]
        text = self._formulas[degrees] = " * ".join(factors) or "1"
        self.coefficients[degrees] = coefficient
        self._magnitudes[degrees] = self._relative(coefficient)
        self.frontier.append(degrees)
        for check, miss in zip(self._checks, self._misses, strict=True):
            _subtract(miss, formula.evaluate(text, check), coefficient)


def _neighbours(degrees: Degrees, change: int) -> Iterator[Degrees]:
    for k in range(len(degrees)):
        yield (*degrees[:k], degrees[k] + change, *degrees[k + 1 :])


def _subtract(total: Arrays, factor: float, arrays: Arrays) -> None:
    with np.errstate(invalid="ignore"):
        for name, array in arrays.items():
            total[name] = total[name] - factor * array


def through_points(points: list[dict[str, float]], values: np.ndarray) -> ParametricArray:
    """Return a smooth function that takes the `values` (points, r) at scattered, distinct `points`.

    It is a cubic radial basis function with a linear part. For one parameter, that is the natural
    cubic spline.
    """
    ends = {name: [point[name] for point in points] for name in points[0]}
    axes = {n: ParameterAxis(n, min(x), max(x)) for n, x in ends.items() if np.ptp(x)}
    linear = ["1", *(axis.distance_from(0.0) for axis in axes.values())]
    places = np.array([[formula.evaluate(text, point) for text in linear] for point in points])
    radial = []
    for place in places[:, 1:] if axes else ():
        pairs = zip(axes.values(), place, strict=True)
        squares = sum_of([f"{axis.distance_from(x)} ** 2" for axis, x in pairs])
        radial.append(f"({squares}) ** 1.5")
    if not radial:
        return ParametricArray(("1",), values[:1])
    kernel = np.linalg.norm(places[:, None] - places, axis=2) ** 3
    system = np.block([[kernel, places], [places.T, np.zeros((len(linear),) * 2)]])
    sides = np.vstack([values, np.zeros((len(linear), values.shape[1]))])
    return ParametricArray((*radial, *linear), np.linalg.lstsq(system, sides, rcond=None)[0])
