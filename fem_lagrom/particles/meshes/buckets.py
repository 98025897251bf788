"""A uniform lattice of buckets over a mesh, which gives a cell near any point in one lookup.

`CellMesh` builds it for convex meshes. `mesh_kernels` starts its searches from it when a step
crosses whole cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.jit.compiling import helper
from fem_lagrom.particles.meshes.locating import point_at

_BUCKETS_PER_CELL, _MOST_BUCKETS = 32, 500_000


class Buckets(NamedTuple):
    # The cell at or near each bucket's middle, in a flat array that may be empty.
    cells: np.ndarray
    low: tuple  # Each of these has three entries.
    density: tuple
    last: tuple
    strides: tuple


_ZEROS = (0.0, 0.0, 0.0)
NO_BUCKETS = Buckets(np.empty(0, np.int32), _ZEROS, _ZEROS, _ZEROS, (0, 0, 0))


def buckets_over(
    low: np.ndarray, high: np.ndarray, count: int, find: Callable[[np.ndarray], np.ndarray]
) -> Buckets:
    """Make the buckets for `count` cells in the box from `low` to `high`.

    `find` returns the cell of each of some points.
    """
    axes = len(low)
    sides = high - low
    width = (sides.prod() / min(_BUCKETS_PER_CELL * count, _MOST_BUCKETS)) ** (1 / axes)
    counts = np.ceil(sides / width).astype(int)
    middles = low + (np.indices(counts).reshape(axes, -1).T + 0.5) * sides / counts
    strides = np.append(np.cumprod(counts[:0:-1])[::-1], 1)
    parts = (np.pad(each, (0, 3 - axes)) for each in (low, counts / sides, counts - 1.0, strides))
    return Buckets(find(middles), *(tuple(part.tolist()) for part in parts))


@helper
def _offset(buckets: Buckets, point: tuple, axis: int) -> np.int32:
    place = (point[axis] - buckets.low[axis]) * buckets.density[axis]
    return np.int32(np.int32(min(max(0.0, place), buckets.last[axis])) * buckets.strides[axis])


@helper
def cells_near(buckets: Buckets, points: np.ndarray, axes: int, cell: np.ndarray) -> None:
    """Fill `cell` (n,) with a cell near each of the points (n, axes).

    The lookup has a loop of its own, so that the first loop becomes vector instructions.
    """
    for p in range(len(cell)):
        point = point_at(points, p, axes)
        at = _offset(buckets, point, 0)
        if axes > 1:
            at += _offset(buckets, point, 1)
        if axes > 2:
            at += _offset(buckets, point, 2)
        cell[p] = min(np.uint32(at), np.uint32(len(buckets.cells) - 1))
    for p in range(len(cell)):
        cell[p] = buckets.cells[np.uint32(cell[p])]
