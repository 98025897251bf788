"""Repeated solves with a sparse, symmetric and positive definite matrix.

An explicit time step is mostly such solves, and their speed is that of the memory. We therefore
repack SuperLU's factors L D L' into supernodes: columns with nearly one pattern form a dense panel,
which serves both triangular sweeps and needs one index for each row, not for each entry.
The full model uses this through `fem/direct.py`, and compiled steps through `online/program.py`.
"""

from copy import copy
from itertools import accumulate, pairwise
from math import ceil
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
    store,
    zeros,
)

_GROUP = 3  # The sweeps take this many columns at a time.
_WIDEST = 24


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
        order, pivots = np.argsort(lu.perm_c), lu.U.diagonal()
        is_positive = pivots > 1e-12 * np.abs(matrix.diagonal()[order])
        if (lu.perm_r != lu.perm_c).any() or not is_positive.all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        groups = _supernodes(lower := lu.L)
        columns = np.concatenate(groups)
        self.order = order[columns].astype(np.int32)
        self.factors = _packed(lower[columns][:, columns], pivots[columns], list(map(len, groups)))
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


def _packed(lower: csc_matrix, pivots: np.ndarray, widths: list[int]) -> Factors:
    shapes, rows, panels = [], [], []
    for first, last in pairwise(accumulate(widths, initial=0)):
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


def _supernodes(lower: csc_matrix) -> list[list[int]]:
    """The columns of each panel, in an order in which they can be eliminated.

    A column takes over the panel of a child in the elimination tree if one wider panel is faster,
    in spite of its zeros (Ashcraft and Grimes, ACM Transactions on Mathematical Software 15, 1989).
    """
    lower.sort_indices()
    below = (np.diff(lower.indptr) - 1).tolist()  # The number of entries below the diagonal.
    parents = lower.indices[np.minimum(lower.indptr[:-1] + 1, lower.nnz - 1)].tolist()
    groups = [[j] for j in range(len(below))]
    children: list[list[int]] = [[] for _ in below]
    for j, own in enumerate(children):
        for child in sorted(own, key=below.__getitem__, reverse=True):
            first, second = len(groups[child]), len(groups[j])
            apart = _cost(first, below[child]) + _cost(second, below[j])
            if first + second <= _WIDEST and _cost(first + second, below[j]) < apart:
                groups[j], groups[child] = groups[child] + groups[j], []
        if below[j]:
            children[parents[j]].append(j)
    return [sorted(group) for group in groups if group]


def _cost(width: int, below: int) -> float:
    """The measured time for a panel in one sweep, in units of one vector instruction."""
    height = ceil((width + below) / LANES) * LANES
    return 10 + height / 2 + ceil(width / _GROUP) * _GROUP * height / LANES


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
            a, b, c = x[unsigned(first + j)], x[unsigned(first + j + 1)], x[unsigned(first + j + 2)]
            for i in range(0, height, LANES):
                at, total = entry + j * height + i, load(dense, i, LANES) if j else zeros(LANES)
                total = add_product(total, a, load(panels, at, LANES))
                total = add_product(total, b, load(panels, at + height, LANES))
                store(dense, i, add_product(total, c, load(panels, at + 2 * height, LANES)))
        for i in range(height):
            x[unsigned(rows[unsigned(row + i)])] += dense[unsigned(i)]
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
                a = add_product(a, known, load(panels, at, LANES))
                b = add_product(b, known, load(panels, at + height, LANES))
                c = add_product(c, known, load(panels, at + 2 * height, LANES))
            x[unsigned(first + j)] += lane_sum(a)
            x[unsigned(first + j + 1)] += lane_sum(b)
            x[unsigned(first + j + 2)] += lane_sum(c)

    for i in range(n):
        solution[unsigned(targets[i])] = x[i]
