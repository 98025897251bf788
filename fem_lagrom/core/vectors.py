"""A sum of products on short vectors, for loops too short for Numba to vectorise well itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _load(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)


def _accumulate(builder: Any, total: Any, left: Any, right: Any) -> None:
    product = builder.fmul(left, right, flags=("contract",))
    builder.store(builder.fadd(builder.load(total), product, flags=("contract",)), total)


def _signature(*arguments: Any) -> list[Any]:
    return [types.intp if isinstance(a, types.Integer) else a for a in arguments]


@intrinsic
def combine(typing, matrix, at, stride, x, first, count, out, to):  # type: ignore[no-untyped-def]
    """out[to : to + LANES] = sum over j < count of x[first + j] matrix[at + j stride :][:LANES]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        columns, weights, target = (
            _address(context, builder, signature.args[k], values[k], values[k + 1])
            for k in (0, 3, 6)
        )
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
        with cgutils.for_range(builder, values[5]) as loop:
            weight, lane = builder.load(builder.gep(weights, [loop.index])), ir.IntType(32)
            spread = builder.insert_element(_VECTOR(ir.Undefined), weight, lane(0))
            spread = builder.shuffle_vector(spread, spread, ir.VectorType(lane, LANES)([0] * LANES))
            column = builder.gep(columns, [builder.mul(loop.index, values[2])])
            _accumulate(builder, total, _load(builder, column), spread)
        builder.store(builder.load(total), builder.bitcast(target, _VECTOR.as_pointer()), align=8)

    return types.none(*_signature(matrix, at, stride, x, first, count, out, to)), generate


@intrinsic
def dot(typing, left, at, right, count):  # type: ignore[no-untyped-def]
    """left[at : at + count LANES] . right[: count LANES]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = values[1].type
        a = _address(context, builder, signature.args[0], values[0], values[1])
        b = _address(context, builder, signature.args[2], values[2], index(0))
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
        with cgutils.for_range(builder, values[3]) as loop:
            offset = [builder.mul(loop.index, index(LANES))]
            _accumulate(builder, total, *(_load(builder, builder.gep(p, offset)) for p in (a, b)))
        w, x, y, z = (builder.extract_element(builder.load(total), index(k)) for k in range(LANES))
        return builder.fadd(builder.fadd(w, y), builder.fadd(x, z))

    return types.float64(*_signature(left, at, right, count)), generate


@intrinsic
def prefetch(typing, array, at):  # type: ignore[no-untyped-def]
    """Ask for the cache line of array[at]. Beyond the array's ends it does nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature.args[0], *values)
        address, flag = builder.bitcast(address, cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        call = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(call, [address, flag(0), flag(3), flag(1)])

    return types.none(*_signature(array, at)), generate
