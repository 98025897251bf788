"""Compiled evaluation and RK4 on rectilinear grids, where a cell is found by arithmetic.

A frame (rows, columns, width) holds the coefficients of a tensor-product spline. Each stage makes
three passes over a block of particles: find cells, interpolate, move. The first and the last are
then plain loops, which the compiler turns into vector instructions.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fem_lagrom.core.compiling import compiled, helper, unsigned
from fem_lagrom.particles.advecting import REACHES, WEIGHTS
from fem_lagrom.particles.axes import Lookup
from fem_lagrom.particles.locating import dot, moved, point_at, set_point
from fem_lagrom.particles.shapes import width
from fem_lagrom.particles.swarm import BEACHED, BLOCK, GAP, LEFT

_TOUCH = 1e-2  # A particle has met a hazard once that has this weight in its velocity.


class GridKind(NamedTuple):
    """What is fixed when a kernel is compiled, as lengths of tuples: see `shapes.Form`."""

    taps: tuple
    components: tuple
    is_polar: tuple  # Positions and velocities are Cartesian, and the axes are in degrees.


class Hazards(NamedTuple):
    bits: np.ndarray  # (rows + 1, columns + 1): BEACHED or GAP at each corner of the cells.
    clearance: np.ndarray  # (rows, columns): how many cells away the nearest with such a corner is.


@intrinsic
def _spline(
    typing: Any, frame: Any, across: Any, along: Any, cell: Any, offset: Any, kind: Any
) -> Any:
    """The frame's value at an `offset` (s, t) in a `cell` (i, j), as three entries.

    `across` and `along` are the two axes' tables of weights. A row of the cell's coefficients is
    one vector, so the sum over rows takes one instruction for each.
    """
    taps, components = len(kind.types[0]), len(kind.types[1])
    lanes, double, lane = width(components), ir.DoubleType(), ir.IntType(32)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = [
            context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 1, 2)
        ]
        i, j = (builder.extract_value(values[3], k) for k in (0, 1))

        def load(array: Any, item: Any, size: int, count: int, skip: int = 0) -> Any:
            at = builder.add(builder.mul(item, item.type(size)), item.type(skip))
            pointer = ir.VectorType(double, count).as_pointer()
            return builder.load(builder.bitcast(builder.gep(array.data, [at]), pointer), align=8)

        def pick(vector: Any, picks: Any) -> Any:
            picks = list(picks)
            return builder.shuffle_vector(vector, vector, ir.VectorType(lane, len(picks))(picks))

        def add_product(total: Any, left: Any, right: Any) -> Any:
            product = builder.fmul(left, right, flags=("contract",))
            return product if total is None else builder.fadd(total, product, flags=("contract",))

        def weights(axis: int, interval: Any) -> Any:
            single = ir.VectorType(double, 1)(ir.Undefined)
            single = builder.insert_element(single, builder.extract_value(values[4], axis), lane(0))
            terms = [load(arrays[1 + axis], interval, taps**2, taps, k * taps) for k in range(taps)]
            total = terms.pop()
            while terms:
                total = add_product(terms.pop(), total, pick(single, [0] * taps))
            return total

        columns, total, row_weights = builder.extract_value(arrays[0].shape, 1), None, weights(0, i)
        for k in range(taps):
            first = builder.add(builder.mul(builder.add(i, i.type(k)), columns), j)
            row = load(arrays[0], first, lanes, taps * lanes)
            total = add_product(total, row, pick(row_weights, [k] * taps * lanes))
        total = add_product(
            None, total, pick(weights(1, j), np.repeat(range(taps), lanes).tolist())
        )
        while (half := total.type.count // 2) >= lanes:
            total = builder.fadd(pick(total, range(half)), pick(total, range(half, 2 * half)))
        parts = [builder.extract_element(total, lane(k)) for k in range(components)]
        return context.make_tuple(builder, signature.return_type, (parts + [double(0)] * 2)[:3])

    pair = types.UniTuple(types.intp, 2), types.UniTuple(types.float64, 2)
    return types.UniTuple(types.float64, 3)(frame, across, along, *pair, kind), generate


@helper
def _coordinates(point: tuple, x: Lookup, kind: GridKind) -> tuple:
    if not len(kind.is_polar):
        return point[0], point[1]
    longitude = np.degrees(np.arctan2(point[1], point[0]))
    longitude -= 360 * np.rint((longitude - (x.nodes[0] + x.nodes[-1]) / 2) / 360)
    return longitude, np.degrees(np.arctan2(point[2], np.sqrt(dot(point, point, 2))))


@helper
def _find(axis: Lookup, offsets: np.ndarray, intervals: np.ndarray, n: int) -> None:
    """Turn the first n coordinates in `offsets` into their `intervals`, and shares of those."""
    first, period, density, last = axis.nodes[0], axis.period, axis.density, len(axis.nodes) - 2
    length = axis.nodes[-1] - first
    for p in range(n if period else 0):
        offsets[p] -= period * np.floor((offsets[p] - first) / period)
    if not len(axis.bins):
        for p in range(n):
            place = min(max(0.0, offsets[p] - first), length) * density
            interval = min(np.floor(place), np.float64(last))
            intervals[p], offsets[p] = np.int32(interval), place - interval
        return
    for p in range(n):
        distance = min(max(0.0, offsets[p] - first), length)
        i = np.intp(axis.bins[unsigned(distance * density)])
        while i < last and first + distance > axis.nodes[i + 1]:
            i += 1
        intervals[p] = i
        offsets[p] = (first + distance - axis.nodes[i]) / (axis.nodes[i + 1] - axis.nodes[i])


class _Places(NamedTuple):
    """The cells of a block of particles, and their offsets in them."""

    i: np.ndarray
    j: np.ndarray
    s: np.ndarray
    t: np.ndarray


@compiled()
def _new_places() -> _Places:
    rows, columns = np.zeros(BLOCK, np.int32), np.zeros(BLOCK, np.int32)
    return _Places(rows, columns, np.zeros(BLOCK), np.zeros(BLOCK))


@helper
def _locate(x: Lookup, y: Lookup, points: np.ndarray, n: int, at: _Places, kind: GridKind) -> None:
    for p in range(n):
        at.s[p], at.t[p] = _coordinates(point_at(points, p, 2 + len(kind.is_polar)), x, kind)
    _find(x, at.s, at.i, n)
    _find(y, at.t, at.j, n)


@helper
def _interpolate(
    x: Lookup, y: Lookup, frame: np.ndarray, at: _Places, n: int, out: np.ndarray, kind: GridKind
) -> None:
    for p in range(n):
        cell = np.intp(at.i[p]), np.intp(at.j[p])
        value = _spline(frame, x.weights, y.weights, cell, (at.s[p], at.t[p]), kind)
        set_point(out, p, len(kind.components), value)


@compiled("contract", "nnan", "nsz")
def evaluate(
    x: Lookup, y: Lookup, frame: np.ndarray, points: np.ndarray, kind: GridKind
) -> np.ndarray:
    """A frame's values (n, components) at the points. Beyond an edge they are the edge's."""
    values, at = np.empty((len(points), len(kind.components))), _new_places()
    for first in range(0, len(points), BLOCK):
        n = min(BLOCK, len(points) - first)
        _locate(x, y, points[first:], n, at, kind)
        _interpolate(x, y, frame, at, n, values[first:], kind)
    return values


@compiled("contract", "nnan", "nsz")
def jump(
    x: Lookup,
    y: Lookup,
    frame: np.ndarray,
    node_fates: np.ndarray,
    positions: np.ndarray,
    fates: np.ndarray,
    kind: GridKind,
) -> None:
    moves, at = np.empty((BLOCK, 2)), _new_places()
    for first in range(0, len(fates), BLOCK):
        n = min(BLOCK, len(fates) - first)
        _locate(x, y, positions[first:], n, at, kind)
        _interpolate(x, y, frame, at, n, moves, kind)
        for p in range(n):
            positions[first + p, 0] += moves[p, 0]
            positions[first + p, 1] += moves[p, 1]
            if not fates[first + p]:
                i = at.i[p] + (at.s[p] > 0.5)
                fates[first + p] = node_fates[i * (i < len(node_fates)), at.j[p] + (at.t[p] > 0.5)]


@helper
def _hazard(bits: np.ndarray, at: _Places, p: int) -> int:
    i, j, s, t = at.i[p], at.j[p], at.s[p], at.t[p]
    for bit in (BEACHED, GAP):
        low = (1 - t) * (bits[i, j] & bit) + t * (bits[i, j + 1] & bit)
        high = (1 - t) * (bits[i + 1, j] & bit) + t * (bits[i + 1, j + 1] & bit)
        if (1 - s) * low + s * high > _TOUCH * bit:
            return bit
    return 0


@compiled("contract")
def _hazard_on_way(
    x: Lookup,
    y: Lookup,
    bits: np.ndarray,
    start: tuple,
    end: tuple,
    cells: int,
    points: np.ndarray,
    at: _Places,
    kind: GridKind,
) -> int:
    """The first hazard on a chord that crosses so many `cells`. `points` and `at` are scratch."""
    n = min(2 * cells + 1, BLOCK)
    for k in range(n):
        point = moved(start, (k + 1) / n, moved(end, -1.0, start))
        set_point(points, k, 2 + len(kind.is_polar), point)
    _locate(x, y, points, n, at, kind)
    for k in range(n):
        bit = _hazard(bits, at, k)
        if bit != 0:
            return bit
    return 0


@compiled("contract", "nnan", "nsz")
def advect(
    x: Lookup,
    y: Lookup,
    frames: np.ndarray,
    h: float,
    hazards: Hazards,
    positions: np.ndarray,
    fates: np.ndarray,
    kind: GridKind,
) -> None:
    """RK4 in place for positions (n, axes), through frames that lie half a step h apart.

    A particle's fate is the first thing that befell it. It goes on all the same, beyond an edge
    with the edge's velocity, so that its neighbours' fates do not depend on where it would stop.
    """
    axes = len(kind.components)
    starts, points = np.empty(BLOCK * axes), np.empty(BLOCK * axes)
    totals, speeds = np.empty(BLOCK * axes), np.empty(BLOCK * axes)
    at, before, spare = _new_places(), _new_places(), _new_places()
    for first in range(0, len(fates), BLOCK):
        n = min(BLOCK, len(fates) - first)
        ends, fate = positions[first : first + n].reshape(-1), fates[first : first + n]
        _locate(x, y, ends, n, at, kind)
        for step in range(len(frames) // 2):
            for k in range(n * axes):
                starts[k] = totals[k] = points[k] = ends[k]
            for p in range(n):
                before.i[p], before.j[p] = at.i[p], at.j[p]
            for stage in range(4):
                _interpolate(x, y, frames[2 * step + (stage + 1) // 2], at, n, speeds, kind)
                for p in range(n if len(kind.is_polar) else 0):
                    speed, up = point_at(speeds, p, 3), point_at(points, p, 3)
                    set_point(speeds, p, 3, moved(speed, -dot(speed, up, 3) / dot(up, up, 3), up))
                weight, reach = WEIGHTS[stage] * h, REACHES[stage] * h
                for k in range(n * axes):
                    totals[k] += weight * speeds[k]
                    points[k] = starts[k] + reach * speeds[k]
                _locate(x, y, totals if stage == 3 else points, n, at, kind)
            for k in range(n * axes):
                ends[k] = totals[k]

            for p in range(n):
                if fate[p]:
                    continue
                end = point_at(ends, p, axes)
                cells = max(abs(at.i[p] - before.i[p]), abs(at.j[p] - before.j[p]))
                if cells >= hazards.clearance[unsigned(at.i[p]), unsigned(at.j[p])]:
                    start = point_at(starts, p, axes)
                    fate[p] = _hazard_on_way(
                        x, y, hazards.bits, start, end, cells, points, spare, kind
                    )
                east, north = _coordinates(end, x, kind)
                if not (x.low <= east <= x.high and y.low <= north <= y.high) and not fate[p]:
                    fate[p] = LEFT
