"""One axis of a grid: where a coordinate falls on it, and linear or cubic splines along it.

A `Grid` is the product of two axes. The splines are in the B-spline basis (de Boor, A Practical
Guide to Splines), so a value depends on only degree + 1 coefficients along each axis.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyder, polyval
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import SuperLU, splu

_EVEN = 1e-3  # A fraction of an interval. Single-precision coordinates stray this far.
_MOST_BINS = 100_000
_EDGE = 1e-2  # A fraction of an interval. Less than this beyond an end is round-off.


class Lookup(NamedTuple):
    """An axis, for compiled code."""

    nodes: np.ndarray  # (intervals + 1,)
    bins: np.ndarray  # The interval in which each of these equal parts starts; empty if even.
    density: float  # The number of bins, or of even intervals, in a unit of length.
    period: float  # It is 0 if the axis is not periodic.
    low: float  # A particle below this has left.
    high: float
    weights: np.ndarray  # (intervals, powers, taps): each coefficient's weight, as a polynomial.


class Axis:
    """Increasing `nodes`, and splines of this `degree` (1 or 3) through values on them.

    Cubic splines are not-a-knot, or periodic if there is a `period`. The first node's image then
    closes the last interval, and is not among the `nodes`.
    """

    def __init__(self, nodes: np.ndarray, period: float = 0.0, degree: int = 1) -> None:
        ends = np.append(nodes, nodes[0] + period) if period else np.asarray(nodes, float)
        even = np.linspace(ends[0], ends[-1], len(ends))
        self._is_even = bool(np.abs(ends - even).max() < _EVEN * (even[1] - even[0]))
        self.ends = even if self._is_even else ends
        """The ends of the intervals."""
        self.nodes = self.ends[: len(nodes)]
        self.period = period
        self.degree = degree

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def _weights(self) -> np.ndarray:
        """The B-splines (intervals, powers, taps), as polynomials in s from 0 to 1.

        They follow from the recursion of Cox and de Boor. Beyond each end, the knots go on as the
        intervals do.
        """
        widths = np.diff(self.ends)
        degree = self.degree
        before = np.resize(widths[::-1], degree) if self.period else np.full(degree, widths[0])
        after = np.resize(widths, degree) if self.period else np.full(degree, widths[-1])
        lengths = sliding_window_view(np.concatenate([before[::-1], widths, after]), 2 * degree + 1)
        knots = lengths.cumsum(axis=1).T
        knots = (
            knots - knots[degree - 1]
        ) / widths  # The interval is knots[degree - 1 : degree + 1].
        splines = np.zeros((degree + 1, degree + 1, len(widths)))
        splines[0, 0] = 1.0
        for order in range(1, degree + 1):
            low = knots[degree - order : degree]
            high = knots[degree : degree + order]
            scaled = splines[:, :order] / (high - low)
            rising = np.roll(scaled, 1, axis=0) - low * scaled  # The factor is s - low.
            splines[:, :order] -= rising
            splines[:, 1 : order + 1] += rising
        return np.ascontiguousarray(splines.transpose(2, 0, 1))

    def _rows(self, points: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries and the columns, each (points, taps), of the rows of `matrix`."""
        if self.period:
            is_outside = (points < self.ends[0]) | (points > self.ends[-1])
            wrapped = self.ends[0] + (points - self.ends[0]) % self.period
            points = np.where(is_outside, wrapped, points)
        intervals = np.searchsorted(self.ends[1:-1], points, "right")
        widths = (self.ends[intervals + 1] - self.ends[intervals])[:, None]
        shares = (points - self.ends[intervals])[:, None] / widths
        weights = polyder(self._weights[intervals].swapaxes(0, 1), order)
        entries = polyval(shares, weights, tensor=False) / widths**order
        return entries, intervals[:, None] + np.arange(self.degree + 1)

    def matrix(self, points: np.ndarray, order: int = 0) -> csr_array:
        """Return the matrix from spline coefficients to values or a derivative at the points."""
        entries, columns = self._rows(points, order)
        starts = (self.degree + 1) * np.arange(len(points) + 1)
        shape = len(points), len(self.ends) - 1 + self.degree
        return csr_array((entries.ravel(), columns.ravel(), starts), shape=shape)

    def _end_conditions(self) -> np.ndarray:
        """Return the two further equations (2, coefficients) that determine a cubic spline."""

        def dense(points: np.ndarray, order: int) -> np.ndarray:
            rows = np.zeros((len(points), len(self.ends) + 2))
            (entries, columns) = self._rows(points, order)
            np.put_along_axis(rows, columns, entries, axis=1)
            return rows

        if self.period:  # The first and the second derivative agree at the two ends.
            rows = np.vstack([np.diff(dense(self.ends[[0, -1]], k), axis=0) for k in (1, 2)])
        else:  # The third derivative does not jump at the second node, nor at the last but one.
            thirds = dense((self.ends[1:] + self.ends[:-1])[[0, 1, -2, -1]] / 2, 3)
            rows = thirds[:2] if len(self) == 3 else thirds[::2] - thirds[1::2]  # 3 is a parabola.
        return rows / np.abs(rows).max(axis=1, keepdims=True)

    @cached_property
    def _collocation(self) -> SuperLU:
        """The factors of the equations for the coefficients of an interpolating cubic spline."""
        (entries, columns) = self._rows(self.ends, 0)
        conditions = self._end_conditions()
        more_rows, more_columns = conditions.nonzero()
        rows = np.append(np.repeat(np.arange(len(entries)), 4), len(entries) + more_rows)
        entries = np.append(entries, conditions[more_rows, more_columns])
        return splu(csc_array((entries, (rows, np.append(columns, more_columns)))))

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of the splines that interpolate values (nodes, ...)."""
        if self.period:
            values = np.concatenate([values, values[:1]])
        if self.degree == 1:
            return values
        columns = np.zeros((len(values) + 2, values[0].size))
        columns[:-2].reshape(values.shape)[:] = values
        return self._collocation.solve(columns).reshape(-1, *values.shape[1:])

    def resample(self, values: np.ndarray, points: np.ndarray, order: int = 0) -> np.ndarray:
        """Return the splines through values (nodes, ...), or a derivative, at other points."""
        coefficients = self.coefficients(values)
        columns = self.matrix(points, order) @ coefficients.reshape(len(coefficients), -1)
        return columns.reshape(len(points), *values.shape[1:])

    @property
    def limits(self) -> tuple[float, float]:
        """The coordinates beyond which a particle has left the axis."""
        if self.period:
            return -1e300, 1e300
        first, second, before_last, last = self.ends[[0, 1, -2, -1]].tolist()
        return first - _EDGE * (second - first), last + _EDGE * (last - before_last)

    @cached_property
    def _lookup(self) -> Lookup:
        ends = np.asarray(self.ends, float)
        widths = np.diff(self.ends)
        count = len(widths)
        bins = np.empty(0, np.uint32)
        length = ends[-1] - ends[0]
        if not self._is_even:
            count = min(int(length / widths.min()) + 1, _MOST_BINS)
            starts = np.searchsorted(ends, np.linspace(ends[0], ends[-1], count + 1), "right")
            bins = np.minimum(starts - 1, len(widths) - 1).astype(np.uint32)
        return Lookup(ends, bins, count / length, float(self.period), *self.limits, self._weights)

    def lookup(self, dtype: np.dtype) -> Lookup:
        """Return the axis as the compiled kernels need it, for frames of this `dtype`."""
        return self._lookup._replace(weights=self._weights.astype(dtype, copy=False))
