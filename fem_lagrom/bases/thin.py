"""Products of many long rows with a few. BLAS takes half as long again over them."""

import numpy as np

from fem_lagrom.core.compiling import compiled, unsigned
from fem_lagrom.core.vectors import (
    LANES,
    ROWS,
    accumulate,
    aligned_ones,
    padded,
    prefetch,
    rows_times_lanes,
)

_DEPTH = 1024  # Entries of each row at a time, so that those of the few stay in the cache.


def row_products(few: np.ndarray, many: np.ndarray) -> np.ndarray:
    """few @ many.T, for (k, n) and (m, n)."""
    if many.dtype != float or not many.flags.c_contiguous:
        return few @ many.T
    whole = len(many) - len(many) % ROWS
    leading = _in_groups(padded(few, LANES, axis=0), np.asarray(many[:whole]))
    return np.hstack([leading.T[: len(few)], few @ many[whole:].T])


@compiled()
def _in_groups(few: np.ndarray, many: np.ndarray) -> np.ndarray:
    """The transpose, for whole groups of LANES and of ROWS rows."""
    (count, size), groups, flat = many.shape, len(few) // LANES, many.ravel()
    result, lanes = np.zeros((count, len(few))), aligned_ones(len(few) * _DEPTH)
    for first in range(0, size, _DEPTH):
        depth = min(_DEPTH, size - first)
        for j in range(len(few)):
            for k in range(depth):
                lanes[unsigned((j // LANES * _DEPTH + k) * LANES + j % LANES)] = few[j, first + k]
        for i in range(0, count, ROWS):
            for group in range(groups):
                for row in range(i + ROWS + group, i + 2 * ROWS, groups):
                    for k in range(first, first + depth, LANES):
                        prefetch(flat, row * size + k)
                at, own = i * size + first, group * _DEPTH * LANES
                for offset, total in enumerate(rows_times_lanes(flat, at, size, depth, lanes, own)):
                    accumulate(result, ((i + offset) * groups + group) * LANES, 1.0, total)
    return result
