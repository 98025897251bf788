"""A sparse matrix times many vectors, on one rank. PETSc takes three times as long."""

import numpy as np

from fem_lagrom.core.compiling import compiled, unsigned
from fem_lagrom.core.vectors import LANES, add_product, aligned_ones, load, store, zeros

_WIDE = 2 * LANES  # Vectors at a time, one in each lane.


@compiled()
def times_rows(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """A CSR matrix (m, n) times each of rows (count, n); gives (count, m)."""
    count, size = rows.shape
    result = np.empty((count, len(starts) - 1))
    side_by_side, sums = aligned_ones(size * _WIDE), aligned_ones(LANES * _WIDE)
    for first in range(0, count, _WIDE):
        width = min(_WIDE, count - first)
        # Both transposes go a cache line at a time.
        for line in range(0, size, LANES):
            for k in range(first, first + width):
                for j in range(line, min(line + LANES, size)):
                    side_by_side[unsigned(j * _WIDE + k - first)] = rows[unsigned(k), unsigned(j)]
        for line in range(0, result.shape[1], LANES):
            height = min(LANES, result.shape[1] - line)
            for i in range(height):
                total = zeros(_WIDE)
                for at in range(starts[line + i], starts[line + i + 1]):
                    vector = load(side_by_side, columns[unsigned(at)] * _WIDE, _WIDE)
                    total = add_product(total, entries[unsigned(at)], vector)
                store(sums, i * _WIDE, total)
            for k in range(width):
                for i in range(height):
                    result[unsigned(first + k), unsigned(line + i)] = sums[unsigned(i * _WIDE + k)]
    return result
