"""One axis of a grid: where a coordinate falls on it, and linear or cubic splines along it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csc_array, vstack
from scipy.sparse.linalg import SuperLU, splu

_EVEN = 1e-3  # Of an interval. Coordinates that were stored in single precision stray this far.
_MOST_BINS = 100_000
_EDGE = 1e-2  # Of an interval. Less than this beyond an end is round-off along a wall.


class Lookup(NamedTuple):
    """An axis, for compiled code."""

    nodes: np.ndarray  # (intervals + 1,)
    bins: np.ndarray  # The interval in which each of these equal parts starts; empty if even.
    density: float  # Bins, or even intervals, in a unit of length.
    period: float  # 0 if there is none.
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
        """Of the intervals."""
        self.nodes, self.period, self.degree = self.ends[: len(nodes)], period, degree

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def _basis(self) -> BSpline:
        """Its knots. They go on beyond each end as the intervals do, round the period or not."""
        widths, degree = np.diff(self.ends), self.degree
        before = np.resize(widths[::-1], degree) if self.period else np.full(degree, widths[0])
        after = np.resize(widths, degree) if self.period else np.full(degree, widths[-1])
        knots = [self.ends[0] - before.cumsum()[::-1], self.ends, self.ends[-1] + after.cumsum()]
        # Any degree + 1 neighbouring B-splines fall into different columns of these coefficients.
        columns = np.arange(len(widths) + degree) % (degree + 1)
        return BSpline(np.concatenate(knots), np.eye(degree + 1)[columns], degree)

    def _taylor(self, intervals: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
        """(points, taps): this derivative of the B-splines that are alive in each interval."""
        alive = (intervals[:, None] + np.arange(self.degree + 1)) % (self.degree + 1)
        return np.take_along_axis(self._basis(points, order), alive, axis=1)

    def matrix(self, points: np.ndarray, order: int = 0) -> csc_array:
        """From a spline's coefficients to its values, or a derivative's, at the points."""
        if self.period:
            is_outside = (points < self.ends[0]) | (points > self.ends[-1])
            wrapped = self.ends[0] + (points - self.ends[0]) % self.period
            points = np.where(is_outside, wrapped, points)
        count, taps = len(self.ends) - 1, self.degree + 1
        intervals = np.clip(np.searchsorted(self.ends, points, "right") - 1, 0, count - 1)
        rows = np.repeat(np.arange(len(points)), taps)
        columns = (intervals[:, None] + np.arange(taps)).ravel()
        entries = self._taylor(intervals, points, order).ravel()
        return csc_array((entries, (rows, columns)), shape=(len(points), count + self.degree))

    @cached_property
    def _collocation(self) -> SuperLU:
        first, last = self.ends[:1], self.ends[-1:]
        if self.period:
            conditions = [self.matrix(first, k) - self.matrix(last, k) for k in (1, 2)]
        else:
            thirds = self.matrix((self.ends[1:] + self.ends[:-1]) / 2, 3).tocsr()
            conditions = [thirds[[0]] - thirds[[1]], thirds[[-1]] - thirds[[-2]]]
            if len(self) == 3:  # A parabola.
                conditions = [thirds[[0]], thirds[[1]]]
        conditions = [row / abs(row).max() for row in conditions]
        return splu(csc_array(vstack([self.matrix(self.ends), *conditions])))

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Of the splines through values (nodes, ...)."""
        if self.period:
            values = np.concatenate([values, values[:1]])
        if self.degree == 1:
            return values
        columns = np.pad(values.reshape(len(values), -1), ((0, 2), (0, 0)))
        return self._collocation.solve(columns).reshape(-1, *values.shape[1:])

    def resample(self, values: np.ndarray, points: np.ndarray, order: int = 0) -> np.ndarray:
        """The splines through values (nodes, ...), or a derivative, at other points."""
        coefficients = self.coefficients(values)
        columns = self.matrix(points, order) @ coefficients.reshape(len(coefficients), -1)
        return columns.reshape(len(points), *values.shape[1:])

    @cached_property
    def lookup(self) -> Lookup:
        ends, widths = self.ends, np.diff(self.ends)
        intervals, length = np.arange(len(widths)), ends[-1] - ends[0]
        weights, scale = [], np.ones(len(widths))
        for power in range(self.degree + 1):
            weights.append(self._taylor(intervals, ends[:-1], power) * scale[:, None])
            scale = scale * widths / (power + 1)
        count, bins = len(widths), np.empty(0, np.uint32)
        if not self._is_even:
            count = min(int(length / widths.min()) + 1, _MOST_BINS)
            starts = np.searchsorted(ends, np.linspace(ends[0], ends[-1], count + 1), "right")
            bins = np.minimum(starts - 1, len(widths) - 1).astype(np.uint32)
        low, high = ends[0] - _EDGE * widths[0], ends[-1] + _EDGE * widths[-1]
        if self.period:
            low, high = -1e300, 1e300
        table = np.ascontiguousarray(np.stack(weights, axis=1))
        return Lookup(ends, bins, count / length, float(self.period), low, high, table)
