"""Reference cells, and polynomials on them.

Every cell is a simplex times some intervals. So its `dimension`, and that of its `simplex`, say
which it is: (2, 2) is a triangle, (2, 1) a quadrilateral, (3, 2) a prism, (3, 1) a hexahedron.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

SIDES = 6
"""Sides 0 to 2 lie where a coordinate is 0, side 3 ends the simplex, and 4 and 5 the intervals."""


class Shape(NamedTuple):
    dimension: int
    simplex: int

    @property
    def name(self) -> str:
        """The cell's name in meshio."""
        names = {
            (1, 1): "line",
            (2, 2): "triangle",
            (2, 1): "quad",
            (3, 3): "tetra",
            (3, 2): "wedge",
        }
        return names.get(self, "hexahedron")

    @property
    def centre(self) -> np.ndarray:
        is_simplex = np.arange(self.dimension) < self.simplex
        return np.where(is_simplex, 1 / (self.simplex + 1), 0.5)

    def exponents(self, degree: int) -> np.ndarray:
        """Return the exponents (monomials, dimension), in the order of the stored coefficients."""
        powers = product(range(degree + 1), repeat=self.dimension)
        return np.array([row for row in powers if sum(row[: self.simplex]) <= degree])

    def monomials(self, degree: int, points: np.ndarray) -> np.ndarray:
        """Return the monomials (points, monomials), in the offset from the centre for accuracy."""
        return np.prod((points - self.centre)[:, None] ** self.exponents(degree), axis=-1)

    def derivative(self, degree: int, axis: int) -> np.ndarray:
        """Return the matrix that takes a polynomial's coefficients to its derivative's."""
        exponents = self.exponents(degree)
        lowered = exponents - np.eye(self.dimension, dtype=int)[axis]
        return (exponents[:, None] == lowered).all(axis=-1) * exponents[:, axis]

    def slacks(self, points: np.ndarray) -> np.ndarray:
        """Return how far inside each side a point is (points, SIDES), or inf for a missing side."""
        slacks = np.full((len(points), SIDES), np.inf)
        slacks[:, : self.dimension] = points
        slacks[:, 3] = 1 - points[:, : self.simplex].sum(axis=1)
        for axis in range(self.simplex, self.dimension):
            slacks[:, 3 + axis] = 1 - points[:, axis]
        return slacks


class Form(NamedTuple):
    """A kind of polynomial, for compiled code.

    Each number is held as the length of a tuple. That is a part of its type, so Numba compiles a
    kernel for each kind, with its loops unrolled and the branches of other kinds removed.
    """

    dimension: tuple
    simplex: tuple
    degree: tuple
    components: tuple

    @classmethod
    def of(cls, shape: Shape, degree: int, components: int) -> "Form":
        return cls(*(fixed(number) for number in (*shape, degree, components)))


def fixed(number: int) -> tuple:
    """Encode a number as the length of a tuple, which Numba knows when it compiles."""
    return (0,) * number


def width(components: int) -> int:
    """Return the stored number of components. Three are stored as four, which fill a vector."""
    return 4 if components == 3 else components
