"""Reference cells, and polynomials on them.

Every cell is a simplex times some intervals. So its `dimension`, and that of its `simplex`, say
which it is: (2, 2) is a triangle, (2, 1) a quadrilateral, (3, 2) a prism, (3, 1) a hexahedron.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from fem_lagrom.core.vectors import LANES, prefetch

SIDES = 6
"""Sides 0 to 2 lie where a coordinate is 0, side 3 ends the simplex, and 4 and 5 the intervals."""
_POINT = types.UniTuple(types.float64, 3)


class Shape(NamedTuple):
    dimension: int
    simplex: int

    @property
    def name(self) -> str:
        """As meshio calls it."""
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
        """(monomials, dimension), in the order in which coefficients are stored."""
        powers = product(range(degree + 1), repeat=self.dimension)
        return np.array([row for row in powers if sum(row[: self.simplex]) <= degree])

    def monomials(self, degree: int, points: np.ndarray) -> np.ndarray:
        """(points, monomials). They are powers of the distance from the centre, for accuracy."""
        return np.prod((points - self.centre)[:, None] ** self.exponents(degree), axis=-1)

    def derivative(self, degree: int, axis: int) -> np.ndarray:
        """The matrix that takes a polynomial's coefficients to its derivative's."""
        exponents = self.exponents(degree)
        lowered = exponents - np.eye(self.dimension, dtype=int)[axis]
        return (exponents[:, None] == lowered).all(axis=-1) * exponents[:, axis]

    def slacks(self, points: np.ndarray) -> np.ndarray:
        """(points, SIDES): how far inside each side a point is; infinite for a missing side."""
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
    return (0,) * number


def width(components: int) -> int:
    """Three components are stored as four, which is a vector instruction's width."""
    return 4 if components == 3 else components


def _packed(builder: Any, numbers: list[Any]) -> Any:
    vector = ir.VectorType(ir.DoubleType(), len(numbers))(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


def _multiply_add(builder: Any, left: Any, right: Any, term: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=("contract",)), term, flags=("contract",))


def _as_point(context: Any, builder: Any, vector: Any, count: int) -> Any:
    parts = [builder.extract_element(vector, cgutils.int32_t(lane)) for lane in range(count)]
    return context.make_tuple(builder, _POINT, parts + [ir.DoubleType()(0)] * (3 - count))


@intrinsic
def polynomial(typing: Any, coefficients: Any, index: Any, point: Any, form: Any) -> Any:
    """Polynomial number `index` of coefficients (polynomials, monomials, width), by Horner's rule.

    The point and the value both have three entries, of which the spare ones are zero.
    """
    dimension, simplex, degree, components = map(len, form.types)
    shape, lanes = Shape(dimension, simplex), width(components)
    numbers = {tuple(row): k for k, row in enumerate(shape.exponents(degree).tolist())}
    double = ir.DoubleType()
    vector = ir.VectorType(double, lanes)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        first = builder.mul(values[1], values[1].type(len(numbers)))

        def spread(axis: int) -> Any:
            offset = builder.fsub(
                builder.extract_value(values[2], axis), double(shape.centre[axis])
            )
            return _packed(builder, [offset] * lanes)

        def horner(powers: tuple[int, ...]) -> Any:
            """The sum of the terms whose exponents begin with `powers`, without those factors."""
            if len(powers) == dimension:
                place = builder.add(first, first.type(numbers[powers]))
                entry = builder.gep(data, [builder.mul(place, place.type(lanes))])
                return builder.load(builder.bitcast(entry, vector.as_pointer()), align=8)
            highest = degree - sum(powers) if len(powers) < simplex else degree
            total = horner((*powers, highest))
            for power in reversed(range(highest)):
                total = _multiply_add(
                    builder, total, offsets[len(powers)], horner((*powers, power))
                )
            return total

        offsets = [spread(axis) for axis in range(dimension)]
        return _as_point(context, builder, horner(()), components)

    return _POINT(coefficients, types.intp, _POINT, form), generate


@intrinsic
def affine(typing: Any, array: Any, at: Any, point: Any, base: Any, form: Any) -> Any:
    """base + matrix @ point, for the matrix (dimension, components) whose columns start `at`."""
    dimension, _, _, components = map(len, form.types)
    vector = ir.VectorType(ir.DoubleType(), dimension)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        total = _packed(builder, cgutils.unpack_tuple(builder, values[3])[:dimension])
        for axis, factor in enumerate(cgutils.unpack_tuple(builder, values[2])[:components]):
            entry = builder.gep(data, [builder.add(values[1], values[1].type(axis * dimension))])
            column = builder.load(builder.bitcast(entry, vector.as_pointer()), align=8)
            total = _multiply_add(builder, column, _packed(builder, [factor] * dimension), total)
        return _as_point(context, builder, total, dimension)

    return _POINT(array, types.intp, _POINT, _POINT, form), generate


def fetch_polynomial(coefficients: np.ndarray, index: int, form: Form) -> None:
    """In compiled code, ask for the cache lines that `polynomial` will read."""


@overload(fetch_polynomial, jit_options={"forceinline": True, "_nrt": False})
def _fetch_polynomial(coefficients: Any, index: Any, form: Any) -> Any:
    dimension, simplex, degree, components = map(len, form.types)
    size = len(Shape(dimension, simplex).exponents(degree)) * width(components)

    def fetch(coefficients: Any, index: Any, form: Any) -> Any:
        for entry in range(0, size, LANES):
            prefetch(coefficients, index * size + entry)

    return fetch
