"""Project the pieces whose weights mix the parameters with the position, once for all values.

`empirical_interpolation.py` writes each such weight as a sum of formulas times fixed shapes. Each
shape gives exact tensors, which are sums over the quadrature points. So the piece becomes a
`ParametricArray`, and a model with such pieces runs as fast as one whose parameters are factors.
"""

from collections import defaultdict
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.assembly.quadrature_points import QuadraturePoints
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.export.pointwise import weight_formulas
from fem_lagrom.equation.terms.pieces import Piece, Summand, by_integral
from fem_lagrom.equation.terms.polynomial import terminal
from fem_lagrom.equation.terms.ufl_to_formula import sum_of
from fem_lagrom.fem.arrays import Expression, summed
from fem_lagrom.models.validity import Ranges
from fem_lagrom.models.variation import ParametricArray
from fem_lagrom.reduction.galerkin.empirical_interpolation import (
    Coefficient,
    Interpolant,
    interpolant_of,
)

_BLOCK = 2**20  # The products at the points are formed in blocks of about this many numbers.
_LEAST_POINTS = 256


class _Integral(NamedTuple):
    """The weights of one measure, each with the products of variables that it multiplies."""

    points: QuadraturePoints
    groups: list[tuple[Interpolant, list[tuple[Expression, ...]]]]


class TooRough(Exception):
    """A weight changes too quickly with the parameters to be interpolated, as a jump does."""


class VaryingPiece:
    """A piece of at most second degree, with its weights interpolated over the `ranges`.

    A summand's own factor joins its weight, unless it is the piece's `formula`.
    It raises `TooRough`, or an InputError if a weight cannot be written as a formula.
    """

    def __init__(
        self, piece: Piece, discrete: Discretisation, ranges: Ranges, tolerance: float
    ) -> None:
        self._piece = piece
        self.formula = piece.formula
        self._discrete = discrete
        self._tolerance = tolerance
        self.ranges = {name: ends for name, ends in ranges.items() if name in piece.embedded}
        self._integrals = [self._integral(summands) for _, summands in by_integral([piece])]

    @property
    def doubts(self) -> set[str]:
        """Formulas that are 1 at the values where the interpolation does not hold."""
        return {each.doubt for integral in self._integrals for each, _ in integral.groups}

    def term_arrays(self, modes: list[np.ndarray], tests: np.ndarray) -> dict[str, ParametricArray]:
        """Return those of the tensors "b", "A" and "B" that are not zero, without the factor.

        The `modes` are those of `extended_modes`, and the `tests` have the shape (r, owned).
        """
        formulas, parts = self._tensor(modes, tests)
        if self._piece.degree == 0:
            found = {"b": parts}
        elif self._piece.degree == 1:
            found = {"b": parts[..., 0], "A": parts[..., 1:]}
        else:
            parts = (parts + parts.swapaxes(-1, -2)) / 2
            found = {"b": parts[..., 0, 0], "A": 2 * parts[..., 1:, 0], "B": parts[..., 1:, 1:]}
        return {name: ParametricArray(formulas, part.copy()) for name, part in found.items()}

    def energy_matrix(self, modes: list[np.ndarray]) -> ParametricArray:
        """Return E, for which a piece of the energy is its factor times [1, a] E [1, a]."""
        formulas, parts = self._tensor(modes, modes[0][:0])
        one = np.eye(len(modes[0]))[0]
        while parts.ndim < 3:
            parts = parts[..., None] * one
        return ParametricArray(formulas, (parts + parts.swapaxes(1, 2)) / 2)

    def _integral(self, summands: list[Summand]) -> _Integral:
        discrete = self._discrete
        tested = map(terminal, summands[0].monomial.test_variables)
        points = QuadraturePoints(summands[0].integral, [*discrete.functions, *tested])
        texts, functions = weight_formulas([each.weight for each in summands], discrete.expander)
        terms = defaultdict(list)
        for (_, monomial, _), text in zip(summands, texts, strict=True):
            is_outside = monomial.formula == self.formula
            variables = (*monomial.test_variables, *monomial.field_variables)
            terms[variables].append(text if is_outside else f"({monomial.formula} * {text})")
        by_weight = defaultdict(list)
        for variables, own in terms.items():
            by_weight[sum_of(own)].append(variables)
        data = points.values(functions)
        groups = []
        for text, products in by_weight.items():
            coefficient = Coefficient(text, data, discrete.parameters, self._piece.degree > 0)
            interpolant = interpolant_of(coefficient, self.ranges, self._tolerance, discrete.comm)
            if interpolant is None:
                raise TooRough
            groups.append((interpolant, products))
        return _Integral(points, groups)

    def _tensor(self, modes: list[np.ndarray], tests: np.ndarray) -> ParametricArray:
        """Return the piece with an axis for the test functions, and one of r + 1 for each field."""
        formulas: tuple[str, ...] = ()
        parts = []
        for integral in self._integrals:
            jets = self._jets(integral, modes, tests)
            for interpolant, products in integral.groups:
                factors = [[jets[variable] for variable in product] for product in products]
                formulas += interpolant.formulas
                parts.append(_integrals(interpolant.shapes * integral.points.weights, factors))
        return ParametricArray(formulas, summed(self._discrete.comm, np.concatenate(parts)))

    def _jets(
        self, integral: _Integral, modes: list[np.ndarray], tests: np.ndarray
    ) -> dict[Expression, np.ndarray]:
        """Return the values (points, rows) of each variable, for the modes or for the tests."""
        by_field: dict[Any, dict[Expression, None]] = defaultdict(dict)
        for _, products in integral.groups:
            for variable in chain(*products):
                by_field[terminal(variable)][variable] = None
        rows = dict(zip(self._discrete.functions, modes, strict=True))
        jets: dict[Expression, np.ndarray] = {}
        for field, variables in by_field.items():
            values = integral.points.of_rows(list(variables), field, rows.get(field, tests))
            jets.update(zip(variables, values, strict=True))
        return jets


def _integrals(shapes: np.ndarray, products: list[list[np.ndarray]]) -> np.ndarray:
    """Sum over the points each of the `shapes` (m, points), times the sum of outer `products`.

    Each product is a list of factors (points, rows). The result has the shape (m, rows, ...).
    """
    sizes = [factor.shape[1] for factor in products[0]]
    total = np.zeros((len(shapes), *sizes))
    length = max(_BLOCK // int(np.prod(sizes[-2:])), _LEAST_POINTS)
    for first in range(0, shapes.shape[1], length):
        block = slice(first, first + length)
        weights = shapes[:, block].T
        parts = [[factor[block] for factor in factors] for factors in products]
        if len(sizes) < 3:
            integrand = sum(_outer(factors, len(weights)) for factors in parts)
            total += (weights.T @ integrand).reshape(total.shape)
            continue
        for test, *trials in parts:  # The product of all three factors would be slow to form.
            tested = _outer([weights, test], len(weights))
            total += (tested.T @ _outer(trials, len(weights))).reshape(total.shape)
    return total


def _outer(factors: list[np.ndarray], points: int) -> np.ndarray:
    """Return the outer product of the `factors` (points, rows) at each point, as a flat row."""
    product = np.ones((points, 1))
    for factor in factors:
        product = (product[:, :, None] * factor[:, None, :]).reshape(points, -1)
    return product


def _earlier_results(_: Discretisation) -> dict[tuple[Any, ...], VaryingPiece]:
    """Return a store for the interpolations. They need no basis, and `reduce` tries several."""
    return {}


def varying_pieces(
    pieces: list[Piece], discrete: Discretisation, ranges: Ranges, tolerance: float
) -> tuple[dict[Piece, VaryingPiece], list[Piece]]:
    """Interpolate those `pieces` of one form that embed a parameter of the `ranges`.

    Pieces that differ only by factors in their embedded parameters are interpolated as one. The
    second result lists those that are too rough.
    """
    alike = defaultdict(list)
    for piece in pieces:
        if not piece.embedded.isdisjoint(ranges):
            is_inside = formula.symbols(piece.formula) <= piece.embedded.intersection(ranges)
            alike["1" if is_inside else piece.formula, piece.degree, piece.embedded].append(piece)
    found: dict[Piece, VaryingPiece] = {}
    rough = []
    earlier = discrete.derived(_earlier_results)
    for traits, group in alike.items():
        joined = Piece(*traits, tuple(summand for piece in group for summand in piece.summands))
        key = (*group, *ranges.items(), tolerance)
        try:
            earlier[key] = earlier.get(key) or VaryingPiece(joined, discrete, ranges, tolerance)
            found |= dict.fromkeys(group, earlier[key])
        except TooRough:
            rough += group
        except InputError:  # Firedrake can still assemble it, at one value after another.
            continue
    return found, rough
