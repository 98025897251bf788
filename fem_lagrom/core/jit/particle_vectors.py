"""The vector instructions of the particle kernels, written in LLVM's own language.

Numba cannot keep the two or three components of a velocity in one register, so the three innermost
formulas are written here: a polynomial on a cell, an affine map, and a spline on a grid. The first
two also have a version for a group of particles that fills a whole register. Each works in the
precision of its array. A point is three doubles, whose spare entries are zero. Indices are not
checked. `tests/particles/test_instructions.py` has the same formulas in NumPy.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from fem_lagrom.core.jit.vectors import WIDE, converted, multiply_add, picked, prefetch, spread
from fem_lagrom.core.shapes import Shape, width

_POINT = types.UniTuple(types.float64, 3)
_CACHE_LINE = 64  # It is measured in bytes.
_REGISTER = 32 * WIDE  # The number of bits in one of the processor's vector registers.

GROUP = 8
"""The number of particles for which `polynomials` and `references` work at once."""


class _Vectors:
    """Emits instructions on vectors of one floating-point `dtype`."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self._context = context
        self._builder = builder
        self._dtype = dtype
        self._number = context.get_value_type(dtype)

    def load(self, array: Any, at: Any, lanes: int, skip: int = 0) -> Any:
        """Load array[at + skip : at + skip + lanes]."""
        entry = self._builder.gep(self._builder.gep(array.data, [at]), [at.type(skip)])
        pointer = ir.VectorType(self._number, lanes).as_pointer()
        return self._builder.load(self._builder.bitcast(entry, pointer), align=4)

    def number(self, number: Any) -> Any:
        """Return the number, rounded to this precision."""
        return converted(self._builder, number, self._number)

    def add_multiple(self, total: Any, factor: Any, vector: Any) -> Any:
        """Return total + factor * vector, where a shorter vector is padded with zeros."""
        vector = self._padded(vector, total.type.count)
        return multiply_add(self._builder, vector, spread(self._builder, factor, total.type), total)

    def picked(self, vector: Any, lanes: Iterable[int]) -> Any:
        """Return vector[lanes]."""
        return picked(self._builder, lanes, vector)

    def store(self, array: Any, at: Any, skip: int, vector: Any) -> None:
        """Set array[at + skip : at + skip + lanes] = vector, in this precision."""
        entry = self._builder.gep(self._builder.gep(array.data, [at]), [at.type(skip)])
        vector = self.number(vector)
        self._builder.store(vector, self._builder.bitcast(entry, vector.type.as_pointer()), align=4)

    def items(self, array: Any, starts: list[Any], count: int, lanes: int) -> list[Any]:
        """Read `count` items of this many `lanes` from each of the `starts`, and transpose them.

        Vector k of the result holds item k of every row, side by side. The number of rows is a
        power of two. Each round of shuffles swaps the off-diagonal blocks of one size.
        """
        size = len(starts)
        result = []
        places = np.arange(size * lanes).reshape(size, lanes)
        for first in range(0, count, size):
            length = min(size, count - first) * lanes
            loaded = (self.load(array, start, length, first * lanes) for start in starts)
            rows = [self._padded(row, size * lanes, ir.Undefined) for row in loaded]
            for block in 2 ** np.arange(size.bit_length() - 1)[::-1]:
                is_late = (np.arange(size) & block > 0)[:, None]
                early = np.where(is_late, places + (size - block) * lanes, places).ravel()
                late = np.where(is_late, places + size * lanes, places + block * lanes).ravel()
                for k in np.flatnonzero(~is_late):
                    pair = rows[k], rows[k + block]
                    rows[k], rows[k + block] = (
                        picked(self._builder, x, *pair) for x in (early, late)
                    )
            result += rows
        return result[:count]

    def _padded(self, vector: Any, lanes: int, filling: Any = None) -> Any:
        """Return the vector, followed by zeros up to this many lanes."""
        count = vector.type.count
        return picked(self._builder, np.arange(lanes).clip(max=count), vector, vector.type(filling))

    def as_point(self, vector: Any, count: int) -> Any:
        builder = self._builder
        double = ir.DoubleType()
        vector = converted(builder, vector, double)
        parts = [builder.extract_element(vector, cgutils.int32_t(lane)) for lane in range(count)]
        return self._context.make_tuple(builder, _POINT, parts + [double(0)] * (3 - count))


@intrinsic
def polynomial(typing: Any, coefficients: Any, index: Any, point: Any, form: Any) -> Any:
    """Return the value at a `point` of coefficients[index], by Horner's rule.

    The coefficients have the shape (polynomials, monomials, width), and `form` is their `Form`.
    Those that differ only in the last exponent are adjacent, and are read as one vector.
    """
    dimension, simplex, degree, components = map(len, form.types)
    shape = Shape(dimension, simplex)
    lanes = width(components)
    numbers = {tuple(row): k for k, row in enumerate(shape.exponents(degree).tolist())}

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _Vectors(context, builder, coefficients.dtype)
        array = context.make_array(signature.args[0])(context, builder, values[0])
        first = builder.mul(values[1], values[1].type(len(numbers) * lanes))
        coordinates = zip(cgutils.unpack_tuple(builder, values[2]), shape.centre, strict=False)
        *outer, last = (vectors.number(builder.fsub(x, x.type(c))) for x, c in coordinates)

        def terms_from(powers: tuple[int, ...]) -> Any:
            """Sum the terms whose exponents begin with `powers`, but keep the last axis apart."""
            highest = degree - sum(powers) if len(powers) < simplex else degree
            if len(powers) == dimension - 1:
                return vectors.load(
                    array, first, (highest + 1) * lanes, numbers[*powers, 0] * lanes
                )
            total = terms_from((*powers, highest))
            for power in reversed(range(highest)):
                total = vectors.add_multiple(
                    terms_from((*powers, power)), outer[len(powers)], total
                )
            return total

        # Estrin's scheme then folds the powers of the last coordinate, half of them at a time.
        total = terms_from(())
        factors = [last]
        while 2 ** len(factors) <= degree:
            factors.append(builder.fmul(factors[-1], factors[-1]))
        for k in reversed(range(len(factors) if degree else 0)):
            low = range(2**k * lanes)
            high = range(2**k * lanes, total.type.count)
            parts = vectors.picked(total, low), vectors.picked(total, high)
            total = vectors.add_multiple(parts[0], factors[k], parts[1])
        return vectors.as_point(total, components)

    return _POINT(coefficients, types.intp, _POINT, form), generate


def _row_starts(builder: Any, cells: Any, first: Any, numbers: range, length: int) -> list[Any]:
    """Emit length * cells[first + k] for each of the `numbers` k."""
    entries = (builder.gep(builder.gep(cells.data, [first]), [first.type(k)]) for k in numbers)
    indices = (builder.zext(builder.load(entry), first.type) for entry in entries)
    return [builder.mul(index, first.type(length)) for index in indices]


def _arrays(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the first four arguments, which are arrays."""
    return [context.make_array(signature.args[k])(context, builder, values[k]) for k in range(4)]


@intrinsic
def polynomials(
    typing: Any, coefficients: Any, cells: Any, refs: Any, out: Any, first: Any, form: Any
) -> Any:
    """Set out[p] = `polynomial` of cells[p] at refs[p], for a GROUP of particles from `first` on.

    The cells' coefficients are transposed, so that each step of Horner's rule serves as many
    particles as fit in a register. `refs` and `out` are contiguous arrays of doubles.
    """
    dimension, simplex, degree, components = map(len, form.types)
    shape = Shape(dimension, simplex)
    lanes = width(components)
    numbers = {tuple(row): k for k, row in enumerate(shape.exponents(degree).tolist())}
    size = min(_REGISTER // (lanes * coefficients.dtype.bitwidth), GROUP)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors, doubles = (_Vectors(context, builder, t) for t in (coefficients.dtype, refs.dtype))
        (frame, indices, points, target) = _arrays(context, builder, signature, values)
        p = values[4]

        def horner(terms: list[Any], offsets: Any, powers: tuple[int, ...] = ()) -> Any:
            """Sum the terms whose exponents begin with `powers`."""
            if (axis := len(powers)) == dimension:
                return terms[numbers[powers]]
            factor = vectors.picked(offsets, np.repeat(dimension * np.arange(size) + axis, lanes))
            highest = degree - sum(powers) if axis < simplex else degree
            total = horner(terms, offsets, (*powers, highest))
            for power in reversed(range(highest)):
                total = multiply_add(
                    builder, total, factor, horner(terms, offsets, (*powers, power))
                )
            return total

        for k in range(0, GROUP, size):
            starts = _row_starts(builder, indices, p, range(k, k + size), len(numbers) * lanes)
            at = builder.mul(p, p.type(dimension))
            own = doubles.load(points, at, size * dimension, k * dimension)
            offsets = vectors.number(builder.fsub(own, own.type(list(shape.centre) * size)))
            total = horner(vectors.items(frame, starts, len(numbers), lanes), offsets)
            total = vectors.picked(
                total, np.arange(size * lanes).reshape(size, -1)[:, :components].flat
            )
            doubles.store(target, builder.mul(p, p.type(components)), k * components, total)

    return types.none(coefficients, cells, refs, out, types.intp, form), generate


@intrinsic
def references(
    typing: Any, charts: Any, cells: Any, points: Any, out: Any, first: Any, form: Any
) -> Any:
    """Set out[p] to the reference coordinates of points[p] in cells[p], for a GROUP of particles.

    The cells are affine and lie in a plane, and `charts` is that of `locating.Cells`.
    """
    centre = Shape(2, len(form.types[1])).centre
    size = _REGISTER // 128

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = _Vectors(context, builder, types.float64)
        (table, indices, source, target) = _arrays(context, builder, signature, values)
        p = values[4]
        at = builder.mul(p, p.type(2))
        for k in range(0, GROUP, size):
            starts = _row_starts(builder, indices, p, range(k, k + size), 8)
            middles, *columns, _ = vectors.items(table, starts, 4, 2)
            offsets = builder.fsub(vectors.load(source, at, 2 * size, 2 * k), middles)
            total = offsets.type(list(centre) * size)
            for axis, column in enumerate(columns):
                factor = vectors.picked(offsets, np.repeat(2 * np.arange(size) + axis, 2))
                total = multiply_add(builder, column, factor, total)
            vectors.store(target, at, 2 * k, total)

    return types.none(charts, cells, points, out, types.intp, form), generate


def fetch_polynomial(coefficients: np.ndarray, index: int, form: Any) -> None:
    """In compiled code, ask for the cache lines that `polynomial` will read."""


@overload(fetch_polynomial, jit_options={"forceinline": True, "_nrt": False})
def _fetch_polynomial(coefficients: Any, index: Any, form: Any) -> Any:
    dimension, simplex, degree, components = map(len, form.types)
    size = len(Shape(dimension, simplex).exponents(degree)) * width(components)
    line = 8 * _CACHE_LINE // coefficients.dtype.bitwidth

    def fetch(coefficients: Any, index: Any, form: Any) -> Any:
        for entry in range(0, size, line):
            prefetch(coefficients, index * size + entry)
        prefetch(coefficients, index * size + size - 1)  # It need not start on a line.

    return fetch


@intrinsic
def affine(typing: Any, array: Any, at: Any, point: Any, base: Any, form: Any) -> Any:
    """Return base + matrix @ point, for the matrix (dimension, components) that starts `at`."""
    dimension, _, _, components = map(len, form.types)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _Vectors(context, builder, types.float64)
        matrix = context.make_array(signature.args[0])(context, builder, values[0])
        total = ir.VectorType(ir.DoubleType(), dimension)(ir.Undefined)
        for lane, number in enumerate(cgutils.unpack_tuple(builder, values[3])[:dimension]):
            total = builder.insert_element(total, number, cgutils.int32_t(lane))
        for axis, factor in enumerate(cgutils.unpack_tuple(builder, values[2])[:components]):
            column = vectors.load(matrix, values[1], dimension, axis * dimension)
            total = vectors.add_multiple(total, factor, column)
        return vectors.as_point(total, dimension)

    return _POINT(array, types.intp, _POINT, _POINT, form), generate


@intrinsic
def store_spline(
    typing: Any, frame: Any, across: Any, along: Any, cell: Any, offset: Any, kind: Any,
    out: Any, at: Any
) -> Any:  # fmt: skip
    """Write a tensor-product spline's value, at an `offset` (s, t) in a `cell` (i, j), to out[at:].

    It is the sum over a and b of B_a(s) B_b(t) frame[i + a, j + b]. `across` and `along` hold the
    B-splines of the two axes, as `Lookup.weights`. A row of the cell's coefficients is one vector,
    so the sum over a takes one instruction for each row. `out` is a flat array of the frame's
    precision, of which `width` entries are written.
    """
    taps = len(kind.types[0])
    lanes = width(len(kind.types[1]))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _Vectors(context, builder, frame.dtype)
        array, *tables = (
            context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1, 2)
        )
        (i, j), shares = (cgutils.unpack_tuple(builder, each) for each in values[3:5])

        def b_splines(axis: int) -> Any:
            first = builder.mul((i, j)[axis], i.type(taps**2))
            *terms, total = (vectors.load(tables[axis], first, taps, k * taps) for k in range(taps))
            for term in reversed(terms):  # Horner's rule.
                total = vectors.add_multiple(term, shares[axis], total)
            return total

        columns, weights, total = builder.extract_value(array.shape, 1), b_splines(0), None
        node = builder.add(builder.mul(i, columns), j)
        for a in range(taps):
            row = vectors.load(array, builder.mul(node, node.type(lanes)), taps * lanes)
            weight = vectors.picked(weights, [a] * taps * lanes)
            total = multiply_add(builder, row, weight, total) if a else builder.fmul(row, weight)
            node = builder.add(node, columns)
        total = builder.fmul(total, vectors.picked(b_splines(1), np.repeat(range(taps), lanes)))
        while (half := total.type.count // 2) >= lanes:
            halves = (vectors.picked(total, range(k, k + half)) for k in (0, half))
            total = builder.fadd(*halves)
        target = context.make_array(signature.args[6])(context, builder, values[6])
        vectors.store(target, values[7], 0, total)

    pairs = types.UniTuple(types.intp, 2), types.UniTuple(frame.dtype, 2)
    return types.none(frame, across, along, *pairs, kind, out, types.intp), generate
