"""Gaussian elimination on small dense matrices, for compiled loops that may not allocate."""

import numpy as np

from fem_lagrom.core.jit.compiling import compiled, unsigned


@compiled("contract", allocates=False)
def factorise(shift: complex, matrix: np.ndarray, lu: np.ndarray, pivots: np.ndarray) -> None:
    """Factorise shift I - matrix by Gaussian elimination with partial pivoting."""
    r = len(matrix)
    for i in range(r):
        for j in range(r):
            lu[i, j] = -matrix[i, j]
        lu[i, i] += shift
    for k in range(r):
        pivots[k] = k
        largest = 0.0
        for i in range(k, r):
            size = abs(lu[i, k].real) + abs(lu[i, k].imag)
            if size > largest:
                pivots[k] = i
                largest = size
        for j in range(r):
            lu[k, j], lu[pivots[k], j] = lu[pivots[k], j], lu[k, j]
        lu[k, k] = 1 / lu[k, k] if largest > 0 else np.nan  # The diagonal holds reciprocals.
        for i in range(k + 1, r):
            factor = lu[i, k] = lu[i, k] * lu[k, k]
            for j in range(unsigned(k + 1), unsigned(r)):
                lu[i, j] -= factor * lu[k, j]


@compiled("reassoc", "contract", allocates=False)
def substitute(lu: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """Replace the right-hand side x by the solution."""
    r = len(x)
    for i in range(r):
        x[i], x[pivots[i]] = x[pivots[i]], x[i]
        total = x[i]
        for j in range(unsigned(i)):
            total -= lu[i, j] * x[j]
        x[i] = total
    for i in range(r - 1, -1, -1):
        total = x[i]
        for j in range(unsigned(i + 1), unsigned(r)):
            total -= lu[i, j] * x[j]
        x[i] = total * lu[i, i]
