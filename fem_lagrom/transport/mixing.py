"""Frames between samples, of which each needs only four. BLAS takes twice as long over that."""

import numpy as np

from fem_lagrom.core.compiling import compiled

_STRIP = 512  # Entries at a time, so that each sample is read from memory once.


@compiled("contract")
def mixtures(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """weights (m, k), most of them zero, times rows (k, n)."""
    result = np.empty((len(weights), rows.shape[1]))
    for first in range(0, rows.shape[1], _STRIP):
        for i in range(len(weights)):
            total = result[i, first : first + _STRIP]
            total[:] = 0.0
            for k in range(len(rows)):
                if weights[i, k]:
                    weight, row = weights[i, k], rows[k, first : first + _STRIP]
                    for j in range(len(total)):
                        total[j] += weight * row[j]
    return result
