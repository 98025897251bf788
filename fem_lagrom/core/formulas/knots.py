"""A table of measured values, in the form in which a formula holds it.

The text of a formula contains its tables whole, so a saved reduced model keeps them.
"""

import base64
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError

_STRAIGHT = 1e-4  # A part of a table that is this close to a line, relative to its range, is one.


class Knots:
    """A function that is linear between increasing `points`, and constant beyond their ends."""

    def __init__(self, points: ArrayLike, values: ArrayLike) -> None:
        try:
            self.points = np.array(points, float)
            self.values = np.array(values, float)
        except (TypeError, ValueError):
            raise InputError("A table needs two lists of plain numbers.") from None
        if self.points.ndim != 1 or self.points.shape != self.values.shape or not self.points.size:
            raise InputError(
                "A table needs two lists of the same length, but their shapes are "
                f"{self.points.shape} and {self.values.shape}. Make one table for each column."
            )
        if (gaps := np.flatnonzero(~np.isfinite(self.points + self.values))).size:
            raise InputError(
                f"Row {gaps[0]} of the table holds NaN or infinity. Remove the rows with gaps."
            )
        if (unsorted := np.flatnonzero(np.diff(self.points) < 0)).size:
            k = unsorted[0]
            raise InputError(
                f"The first column of a table must increase, but {self.points[k]:g} is followed "
                f"by {self.points[k + 1]:g} in row {k + 1}. Sort the rows."
            )
        self._separate_repeated_points()

    def _separate_repeated_points(self) -> None:
        """A point that is given twice marks a jump. It becomes a ramp of the least width."""
        for k in np.flatnonzero(np.diff(self.points) == 0)[::-1]:
            width = np.spacing(np.abs(self.points[k + 1])) + 1e-200
            self.points[k] = self.points[k + 1] - width

    @classmethod
    def from_text(cls, text: str) -> "Knots":
        try:
            points, values = np.frombuffer(base64.b64decode(text, validate=True), "<f8").reshape(
                2, -1
            )
        except ValueError:
            raise InputError("The table in a formula is damaged.") from None
        return cls(points, values)

    @cached_property
    def text(self) -> str:
        """The points and then the values, as little-endian doubles in Base64."""
        return base64.b64encode(np.array([self.points, self.values], "<f8").tobytes()).decode()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Knots) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def at(self, x: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(x, float), self.points, self.values)

    @cached_property
    def corners(self) -> np.ndarray:
        """The points that a time step must not pass over.

        The table is halved until each part is nearly straight. So every sample of a noisy
        record is a corner, but only a few samples of a smooth record are.
        """
        allowed = _STRAIGHT * np.ptp(self.values)
        last = len(self.points) - 1
        kept = {0, last}
        parts = [(0, last)]
        while parts:
            first, last = parts.pop()
            if last - first < 2:
                continue
            ends = [first, last]
            inside = slice(first + 1, last)
            line = np.interp(self.points[inside], self.points[ends], self.values[ends])
            if np.abs(self.values[inside] - line).max() > allowed:
                middle = (first + last) // 2
                kept.add(middle)
                parts += [(first, middle), (middle, last)]
        return self.points[sorted(kept)]
