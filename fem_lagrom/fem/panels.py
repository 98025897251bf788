"""Repeated solves with a symmetric positive definite matrix, on one rank.

An explicit step is mostly two such solves, and they are bound by memory traffic. SuperLU's factor
L D L' is therefore repacked: neighbouring columns with one pattern form a dense panel, which is
stored once for both sweeps and needs one index a row instead of one an entry.
"""

from itertools import pairwise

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

_GROUP = 3  # Columns at a time.
_WIDEST = 24
_AHEAD = 768  # Entries. The sweeps jump about too much for the processor to guess what is next.


class PanelCholesky:
    def __init__(self, matrix: csc_matrix) -> None:
        matrix.eliminate_zeros()
        factors = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        lower, n = factors.L, matrix.shape[0]
        lower.sort_indices()
        pivots = factors.U.diagonal()
        diagonal = matrix.diagonal()[np.argsort(factors.perm_c)]
        if (factors.perm_r != factors.perm_c).any() or not (pivots > 1e-12 * diagonal).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        shapes, rows, panels = [], [], []
        for first, last in _supernodes(lower):
            where, panel = _panel(lower, first, last)
            if len(where) > 1:
                panel = padded(padded(panel.T, LANES), _GROUP, axis=0)
                shapes.append((first, *panel.shape))
                # Padding points at entry n, a harmless zero.
                rows.append(np.append(where, [n] * (panel.shape[1] - len(where))))
                panels.append(panel.ravel())
        self._arguments = (
            np.array(shapes, np.int32).reshape(-1, 3),
            np.concatenate([*rows, []]).astype(np.uint32),
            aligned(np.concatenate([*panels, []])),
            1 / pivots,
            factors.perm_c.astype(np.uint32),
            np.zeros(n + _GROUP),
            aligned(np.zeros(max((max(shape[1:]) for shape in shapes), default=0))),
        )

    def solve(self, right: np.ndarray, solution: np.ndarray) -> None:
        _sweeps(*self._arguments, right, solution)


def _supernodes(lower: csc_matrix) -> list[tuple[int, int]]:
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
    """Rows, and P such that eliminating these columns is x[rows] += P x[first:last]."""
    entries, width = slice(lower.indptr[first], lower.indptr[last]), last - first
    rows, place = np.unique(lower.indices[entries], return_inverse=True)
    block = np.zeros((len(rows), width))
    columns = np.repeat(np.arange(width), np.diff(lower.indptr[first : last + 1]))
    block[place, columns] = lower.data[entries]
    return rows, (np.eye(*block.shape) - block) @ np.linalg.inv(block[:width])


@compiled()
def _sweeps(
    shapes: np.ndarray,
    rows: np.ndarray,
    panels: np.ndarray,
    inverse_pivots: np.ndarray,
    order: np.ndarray,
    x: np.ndarray,
    dense: np.ndarray,
    right: np.ndarray,
    solution: np.ndarray,
) -> None:
    n = len(order)
    for i in range(n):
        x[order[i]] = right[i]
    x[n:] = 0.0
    row = entry = 0
    for s in range(len(shapes)):
        first, width, height = shapes[s, 0], shapes[s, 1], shapes[s, 2]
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
    for s in range(len(shapes) - 1, -1, -1):
        first, width, height = shapes[s, 0], shapes[s, 1], shapes[s, 2]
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
        solution[i] = x[order[i]]
