"""Short vectors of floating-point numbers as Numba values.

Numba does not vectorise very short loops well, so the kernels use these vectors instead. LLVM maps
them onto the vector registers that the processor has. A vector has the precision of the array that
it came from, and arithmetic has the precision of the sum that it adds to. An index counts from the
start of a contiguous array's data, whatever its shape, and is not checked.
`tests/core/test_vectors.py` compares each routine with the NumPy expression in its docstring.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, register_jitable, register_model

from fem_lagrom.core.jit.compiling import inlined

# The features that Numba compiles for, and not the host's, are in the key of a cached kernel.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

LANES = 8  # The number of doubles in a vector.
ROWS = 5  # The number of sums that a matrix product keeps in registers.
WIDE = 2 * LANES if "+avx512f" in _FEATURES.split(",") else LANES
"""The most doubles in a vector for which ROWS sums still fit in the processor's registers."""

_LANE = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, lanes: int, dtype: Any = types.float64) -> None:
        self.lanes = lanes
        self.dtype = dtype
        super().__init__(f"{dtype}x{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        number = manager[kind.dtype].get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.lanes))


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any) -> Any:
    """Emit the address of the entry values[1] of the array values[0], as a pointer to `kind`."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), kind.as_pointer())


def converted(builder: Any, value: Any, number: Any) -> Any:
    """Emit a number or a vector in the precision of the LLVM type `number`."""
    is_vector = isinstance(value.type, ir.VectorType)
    kind = ir.VectorType(number, value.type.count) if is_vector else number
    if value.type == kind:
        return value
    return builder.fpext(value, kind) if number == ir.DoubleType() else builder.fptrunc(value, kind)


def picked(builder: Any, lanes: Iterable[int], first: Any, second: Any = None) -> Any:
    """Emit these lanes of one vector, or of two that are joined end to end."""
    numbers = [int(lane) for lane in lanes]
    return builder.shuffle_vector(
        first, second or first, ir.VectorType(_LANE, len(numbers))(numbers)
    )


def spread(builder: Any, value: Any, kind: Any) -> Any:
    """Emit a vector of this `kind` with the value in every lane."""
    value = converted(builder, value, kind.element)
    if value.type == kind:
        return value
    first = builder.insert_element(kind(ir.Undefined), value, _LANE(0))
    return picked(builder, [0] * kind.count, first)


def multiply_add(builder: Any, left: Any, right: Any, term: Any) -> Any:
    """Emit left * right + term, which the processor may fuse into one instruction."""
    return builder.fadd(builder.fmul(left, right, flags=("contract",)), term, flags=("contract",))


def _all_zero(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_value_type(signature.return_type)(None)


@intrinsic(prefer_literal=True)
def zeros(typing: Any, lanes: Any) -> Any:
    """np.zeros(lanes)."""
    return _Vector(lanes.literal_value)(lanes), _all_zero


@intrinsic(prefer_literal=True)
def zeros_like(typing: Any, array: Any, lanes: Any) -> Any:
    """np.zeros(lanes, array.dtype)."""
    return _Vector(lanes.literal_value, array.dtype)(array, lanes), _all_zero


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    """array[at : at + lanes]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, values, kind), align=4)

    return _Vector(lanes.literal_value, array.dtype)(array, types.intp, lanes), generate


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    """array[at : at + lanes] = vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = converted(builder, values[2], context.get_value_type(array.dtype))
        builder.store(stored, _address(context, builder, signature, values, stored.type), align=4)

    return types.none(array, types.intp, vector), generate


def _entries(context: Any, builder: Any, signature: Any, values: Any, lanes: int) -> Iterator[Any]:
    """The addresses of array[index[at + lane]], for values = (array, index, at)."""
    array, index = (
        context.make_array(signature.args[k])(context, builder, values[k]).data for k in (0, 1)
    )
    for lane in range(lanes):
        entry = builder.load(builder.gep(builder.gep(index, [values[2]]), [_LANE(lane)]))
        yield builder.gep(array, [builder.zext(entry, values[2].type)])


@intrinsic(prefer_literal=True)
def gather(typing: Any, array: Any, index: Any, at: Any, lanes: Any) -> Any:
    """array[index[at : at + lanes]], for unsigned indices."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)(ir.Undefined)
        for k, entry in enumerate(_entries(context, builder, signature, values, vector.type.count)):
            vector = builder.insert_element(vector, builder.load(entry), _LANE(k))
        return vector

    return _Vector(lanes.literal_value, array.dtype)(array, index, types.intp, lanes), generate


@intrinsic
def scatter_add(typing: Any, array: Any, index: Any, at: Any, vector: Any) -> Any:
    """array[index[at : at + lanes]] += vector, for unsigned indices, which may repeat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        added = converted(builder, values[3], context.get_value_type(array.dtype))
        for k, entry in enumerate(_entries(context, builder, signature, values, vector.lanes)):
            lane = builder.extract_element(added, _LANE(k))
            builder.store(builder.fadd(builder.load(entry), lane), entry)

    return types.none(array, index, types.intp, vector), generate


@intrinsic
def add_product(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """total + left * right, where `left` may be a number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = (spread(builder, factor, values[0].type) for factor in values[1:])
        return multiply_add(builder, first, second, values[0])

    return total(total, left, right), generate


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """vector.sum()."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = values[0]
        while half := total.type.count // 2:
            total = builder.fadd(*(picked(builder, range(k, k + half), total) for k in (0, half)))
        return builder.extract_element(total, _LANE(0))

    return vector.dtype(vector), generate


@intrinsic
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Ask for the cache line of array[at]. Beyond the array's ends it does nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, cgutils.int8_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _LANE, _LANE, _LANE])
        call = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(call, [address, _LANE(0), _LANE(3), _LANE(1)])

    return types.none(array, types.intp), generate


@inlined
def rows_times_lanes(
    matrix: np.ndarray,
    at: int,
    stride: int,
    width: int,
    vectors: np.ndarray,
    first: int,
    lanes: int,
) -> tuple:
    """ROWS rows of a flat matrix, from the entry `at`, times `width` vectors from `first` on.

    Each load of a vector, which has so many `lanes`, then serves ROWS products.
    """
    a = b = c = d = e = zeros_like(vectors, lanes)
    for k in range(width):
        vector = load(vectors, first + k * lanes, lanes)
        entry = at + k
        a = add_product(a, matrix[np.uint64(entry)], vector)
        b = add_product(b, matrix[np.uint64(entry + stride)], vector)
        c = add_product(c, matrix[np.uint64(entry + 2 * stride)], vector)
        d = add_product(d, matrix[np.uint64(entry + 3 * stride)], vector)
        e = add_product(e, matrix[np.uint64(entry + 4 * stride)], vector)
    return a, b, c, d, e


@inlined
def accumulate(array: np.ndarray, at: int, scale: Any, vector: Any) -> None:
    """array[at : at + LANES] += scale * vector."""
    store(array, at, add_product(load(array, at, LANES), scale, vector))


@register_jitable
def aligned_ones(size: int) -> np.ndarray:
    """Return np.ones(size), starting on a cache line, so that no vector lies in two lines."""
    buffer = np.ones(size + 8)
    first = -np.int64(buffer.ctypes.data) % 64 // 8
    return buffer[first : first + size]


def aligned(values: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line. Single precision is kept, and all else becomes double."""
    kind = np.float32 if values.dtype == np.float32 else np.float64
    copy = aligned_ones(values.size).view(kind)[: values.size].reshape(values.shape)
    copy[...] = values
    return copy


def padded(values: np.ndarray, multiple: int, axis: int = -1) -> np.ndarray:
    """Return the values with zeros added along `axis`, up to a whole multiple."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, -values.shape[axis] % multiple)
    return np.pad(values, widths)
