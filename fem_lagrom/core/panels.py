"""Repeated solves with a sparse, symmetric and positive definite matrix.

An explicit time step is mostly such solves, and their speed is that of the memory. We therefore
repack SuperLU's factors L D L' into supernodes: neighbouring columns with one pattern form a dense
panel, which serves both triangular sweeps and needs one index for each row, not for each entry.
The full model uses this through `fem/direct.py`, and compiled steps through `online/program.py`.
"""

from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from fem_lagrom.core.compiling import compiled, unsigned
from fem_lagrom.core.vectors import (
    LANES,
    add_product,
    aligned,
    gather,
    lane_sum,
    load,
    padded,
    prefetch,
    scatter_add,
    store,
    zeros,
)

_GROUP = 3  # The sweeps take this many columns at a time.
_WIDEST = 24
_AHEAD = 768  # The sweeps jump too much for the processor to guess which entries come next.


class PanelCholesky:
    """The factors of a matrix (n, n). It raises a LinAlgError if that is not positive definite.

    Attributes:
        order: (n,): the unknowns in the order of their elimination.
        factors: The arrays that `sweep` needs.
        scratch_size: The length of the scratch array that `sweep` needs.
    """

    def __init__(self, matrix: csc_matrix) -> None:
        matrix.eliminate_zeros()
        if abs(matrix - matrix.T).max() > 1e-14 * abs(matrix).max():
            raise np.linalg.LinAlgError("The matrix is not symmetric.")
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self.order, pivots = np.argsort(lu.perm_c).astype(np.int32), lu.U.diagonal()
        is_positive = pivots > 1e-12 * np.abs(matrix.diagonal()[self.order])
        if (lu.perm_r != lu.perm_c).any() or not is_positive.all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.factors = _packed(lu.L, pivots)
        largest_side = self.factors.shapes.reshape(-1, 3)[:, 1:].max(initial=0)
        self.scratch_size = len(pivots) + 2 * LANES + int(largest_side)
        self._scratch = aligned(np.zeros(self.scratch_size))

    def solve(self, right: np.ndarray, solution: np.ndarray) -> None:
        sweep(self.factors, right, self.order, solution, self.order, self._scratch)

    def in_single_precision(self) -> "PanelCholesky":
        other = copy(self)
        other.factors = self.factors._replace(panels=aligned(self.factors.panels.astype("float32")))
        return other


class Factors(NamedTuple):
    """The panels of L, one after the other, in flat arrays."""

    shapes: np.ndarray  # Each panel's first column, width and height.
    rows: np.ndarray  # Each panel's rows. Padding points at the entry n, which is zero.
    panels: np.ndarray  # Each panel's entries, column by column, in single or double precision.
    inverse_pivots: np.ndarray  # (n,): the diagonal of the inverse of D.


def _packed(lower: csc_matrix, pivots: np.ndarray) -> Factors:
    lower.sort_indices()
    shapes, rows, panels = [], [], []
    for first, last in _supernodes(lower):
        where, panel = _panel(lower, first, last)
        if len(where) > 1:
            panel = padded(padded(panel.T, LANES), _GROUP, axis=0)
            shapes.append((first, *panel.shape))
            rows.append(np.append(where, [len(pivots)] * (panel.shape[1] - len(where))))
            panels.append(panel.ravel())
    return Factors(
        np.array(shapes, np.int32).ravel(),
        np.concatenate([*rows, []]).astype(np.int32),
        aligned(np.concatenate([*panels, []])),
        1 / pivots,
    )


def _supernodes(lower: csc_matrix) -> list[tuple[int, int]]:
    """The first column of each panel, and the column after its last."""
    counts, n = np.diff(lower.indptr), lower.shape[0]
    below = lower.indices[np.minimum(lower.indptr[:-2] + 1, lower.nnz - 1)]
    joins = (counts[:-1] > 1) & (below == np.arange(1, n)) & (counts[1:] <= counts[:-1] + 1)
    edges = [0, *(np.flatnonzero(~joins) + 1), n]
    return [
        (first, min(first + _WIDEST, end))
        for start, end in pairwise(edges)
        for first in range(start, end, _WIDEST)
    ]


def _panel(lower: csc_matrix, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and the matrix P such that x[rows] += P x[first:last] eliminates these columns."""
    entries, width = slice(lower.indptr[first], lower.indptr[last]), last - first
    rows, place = np.unique(lower.indices[entries], return_inverse=True)
    block = np.zeros((len(rows), width))
    columns = np.repeat(np.arange(width), np.diff(lower.indptr[first : last + 1]))
    block[place, columns] = lower.data[entries]
    return rows, (np.eye(*block.shape) - block) @ np.linalg.inv(block[:width])


@compiled(allocates=False)
def sweep(
    factors: Factors,
    right: np.ndarray,
    sources: np.ndarray,
    solution: np.ndarray,
    targets: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Solve L D L' x = right[sources], and set solution[targets] = x."""
    shapes, rows, panels, inverse_pivots = factors
    n = len(sources)
    x, dense = scratch, scratch[(n // LANES + 2) * LANES :]
    for i in range(n):
        x[i] = right[unsigned(sources[i])]
    store(x, n, zeros(LANES))

    row = entry = 0
    for s in range(0, len(shapes), 3):
        first, width, height = shapes[s], shapes[s + 1], shapes[s + 2]
        for j in range(0, width, _GROUP):
            for k in range(_GROUP):
                dense[unsigned(j + k)] = x[unsigned(first + j + k)]
        for i in range(0, height, LANES):
            total = zeros(LANES)
            for j in range(0, width, _GROUP):
                for k in range(_GROUP):
                    at = entry + (j + k) * height + i
                    prefetch(panels, at + _AHEAD)
                    total = add_product(total, dense[unsigned(j + k)], load(panels, at, LANES))
            scatter_add(x, rows, row + i, total)
        row, entry = row + height, entry + height * width

    for i in range(n):
        x[i] *= inverse_pivots[i]

    for s in range(len(shapes) - 3, -1, -3):
        first, width, height = shapes[s], shapes[s + 1], shapes[s + 2]
        row, entry = row - height, entry - height * width
        for i in range(0, height, LANES):
            store(dense, i, gather(x, rows, row + i, LANES))
        for j in range(0, width, _GROUP):
            a = b = c = zeros(LANES)
            for i in range(0, height, LANES):
                at, known = entry + j * height + i, load(dense, i, LANES)
                for k in range(_GROUP):
                    prefetch(panels, at + k * height - _AHEAD)
                a = add_product(a, known, load(panels, at, LANES))
                b = add_product(b, known, load(panels, at + height, LANES))
                c = add_product(c, known, load(panels, at + 2 * height, LANES))
            x[unsigned(first + j)] += lane_sum(a)
            x[unsigned(first + j + 1)] += lane_sum(b)
            x[unsigned(first + j + 2)] += lane_sum(c)

    for i in range(n):
        solution[unsigned(targets[i])] = x[i]
