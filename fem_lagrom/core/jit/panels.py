"""Repeated solves with a sparse, symmetric and positive definite matrix.

An explicit time step is mostly such solves, and their speed is that of the memory. We therefore
repack SuperLU's factors L D L' into supernodes: columns with nearly one pattern form a dense panel,
which serves both triangular sweeps and needs one index for each row, not for each entry. The full
model uses this through `fem/solvers/direct.py`, and compiled steps through
`models/coarse/program.py`.
"""

from copy import copy
from itertools import accumulate, pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from fem_lagrom.core.jit.compiling import compiled, helper, unsigned
from fem_lagrom.core.jit.vectors import (
    WIDE,
    add_product,
    aligned,
    gather,
    lane_sum,
    load,
    padded,
    scatter_add,
    store,
    zeros_like,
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
        order = np.argsort(lu.perm_c)
        pivots = lu.U.diagonal()
        is_positive = pivots > 1e-12 * np.abs(matrix.diagonal()[order])
        if (lu.perm_r != lu.perm_c).any() or not is_positive.all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        groups = _supernodes(lower := lu.L)
        columns = np.concatenate(groups)
        self.order = order[columns].astype(np.int32)
        self.factors = _packed(lower[columns][:, columns], pivots[columns], list(map(len, groups)))
        tallest = self.factors.shapes[3::4].max(initial=0)
        self.scratch_size = len(pivots) + 8 * _WIDEST + int(tallest)
        self._scratch = aligned(np.zeros(self.scratch_size))
        self._length = len(pivots)

    def solve(self, right: np.ndarray, solution: np.ndarray) -> None:
        if min(len(right), len(solution)) < self._length:
            raise ValueError("The vectors are too short for the factors.")
        sweep(self.factors, right, self.order, solution, self.order, self._scratch)

    def on_rows(self, rows: np.ndarray) -> "PanelCholesky":
        """Return the same factors, for longer vectors in which the unknowns have these `rows`."""
        other = copy(self)
        other.order = rows[self.order].astype(np.int32)
        other._length = int(rows.max()) + 1
        return other

    def in_single_precision(self) -> "PanelCholesky":
        other = copy(self)
        other.factors = self.factors._replace(panels=aligned(self.factors.panels.astype("float32")))
        return other


class Factors(NamedTuple):
    """The panels of L, one after the other, in flat arrays.

    A panel's first rows are those of its own columns, and need no indices. Both they and the rows
    below them are padded to whole blocks of WIDE rows.
    """

    shapes: np.ndarray  # Each panel's first column, its width, and the heights of its two parts.
    rows: np.ndarray  # The rows below each panel. Padding points at zeros after the entry n.
    panels: np.ndarray  # Each is (blocks, columns, WIDE), in single or double precision.
    inverse_pivots: np.ndarray  # (n,): the diagonal of the inverse of D.


def _packed(lower: csc_matrix, pivots: np.ndarray, widths: list[int]) -> Factors:
    shapes = []
    rows = []
    panels = []
    spare_rows = len(pivots) + np.arange(WIDE)
    for first, last in _in_order_of_work(lower, widths):
        where, panel = _panel(lower, first, last)
        if len(where) > 1:
            own, below = (padded(part, WIDE, axis=0) for part in np.split(panel, [last - first]))
            panel = padded(np.vstack([own, below]), _GROUP)
            shapes.append((first, panel.shape[1], len(own), len(below)))
            rows.append(np.append(where[last - first :], spare_rows)[: len(below)])
            panels.append(panel.reshape(-1, WIDE, panel.shape[1]).swapaxes(1, 2).ravel())
    return Factors(
        np.array(shapes, np.int32).ravel(),
        np.concatenate([*rows, []]).astype(np.int32),
        aligned(np.concatenate([*panels, []])),
        1 / pivots,
    )


def _in_order_of_work(lower: csc_matrix, widths: list[int]) -> list[tuple[int, int]]:
    """Return each panel's first and last column, sorted so that the processor can overlap them.

    Panels on one level of the elimination tree do not depend on each other. Those that are next to
    each other in x are kept apart, because the vectors of one reach into the columns of the next.
    """
    bounds = list(pairwise(accumulate(widths, initial=0)))
    owners = np.repeat(np.arange(len(widths)), widths)
    levels = np.zeros(len(widths), int)
    for k, (first, last) in enumerate(bounds):
        later = owners[lower.indices[lower.indptr[first] : lower.indptr[last]]]
        later = later[later > k]
        levels[later] = np.maximum(levels[later], levels[k] + 1)
    return [bounds[k] for k in np.lexsort((np.arange(len(widths)) % 8, levels))]


def _supernodes(lower: csc_matrix) -> list[list[int]]:
    """Return the columns of each panel, in an order in which they can be eliminated.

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
            first = len(groups[child])
            second = len(groups[j])
            apart = _cost(first, below[child]) + _cost(second, below[j])
            if first + second <= _WIDEST and _cost(first + second, below[j]) < apart:
                groups[j] = groups[child] + groups[j]
                groups[child] = []
        if below[j]:
            children[parents[j]].append(j)
    return [sorted(group) for group in groups if group]


def _cost(width: int, below: int) -> float:
    """Estimate the time of one sweep through a panel, in units that were fitted to measurements."""
    own_blocks = ceil(width / WIDE)
    blocks_below = ceil(below / WIDE)
    products = ceil(width / _GROUP) * _GROUP * (own_blocks + blocks_below)
    return 20 + WIDE * blocks_below + products * WIDE / 6


def _panel(lower: csc_matrix, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and P, such that x[rows] += P x[first:last] eliminates these columns."""
    entries = slice(lower.indptr[first], lower.indptr[last])
    width = last - first
    rows, place = np.unique(lower.indices[entries], return_inverse=True)
    block = np.zeros((len(rows), width))
    columns = np.repeat(np.arange(width), np.diff(lower.indptr[first : last + 1]))
    block[place, columns] = lower.data[entries]
    return rows, (np.eye(*block.shape) - block) @ np.linalg.inv(block[:width])


@compiled("reassoc", "nsz", allocates=False)
def sweep(
    factors: Factors,
    right: np.ndarray,
    sources: np.ndarray,
    solution: np.ndarray,
    targets: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Solve L D L' x = right[sources], and set solution[targets] = x.

    The short sums within one panel have the precision of the panels, and x is always in double.
    It checks no index: `PanelCholesky.solve` does, and so does a mesh's program when it is packed.
    """
    n = len(sources)
    size = 1e-300
    x = scratch
    dense = scratch[(n // WIDE + 4) * WIDE :].view(factors.panels.dtype)
    for i in range(n):
        x[i] = right[unsigned(sources[i])]
    for i in range(n, n + 3 * WIDE):
        x[unsigned(i)] = 0.0
    for i in range(n):
        size += abs(x[i])
    for i in range(n):  # Scaling keeps the numbers within the range of single precision.
        x[i] *= 1 / size
    _eliminate(factors, x, dense)
    for i in range(n):
        x[i] *= factors.inverse_pivots[i] * (1 / factors.inverse_pivots[0])
    _substitute(factors, x, dense)
    for i in range(n):
        solution[unsigned(targets[i])] = x[i] * (size * factors.inverse_pivots[0])


@helper
def _eliminate(factors: Factors, x: np.ndarray, dense: np.ndarray) -> None:
    """Do the forward substitution. For each panel P in turn, x[rows] += P x[columns]."""
    shapes, rows, panels, _ = factors
    row = at = 0
    for s in range(0, len(shapes), 4):
        first = shapes[s]
        width = shapes[s + 1]
        own = shapes[s + 2]
        below = shapes[s + 3]
        for j in range(width):
            dense[j] = x[unsigned(first + j)]
        for i in range(0, own + below, WIDE):
            a = b = c = zeros_like(panels, WIDE)
            for j in range(0, width, _GROUP):
                a = add_product(a, dense[unsigned(j)], load(panels, at, WIDE))
                b = add_product(b, dense[unsigned(j + 1)], load(panels, at + WIDE, WIDE))
                c = add_product(c, dense[unsigned(j + 2)], load(panels, at + 2 * WIDE, WIDE))
                at += _GROUP * WIDE
            total = add_product(add_product(a, 1.0, b), 1.0, c)
            if i < own:
                store(x, first + i, add_product(load(x, first + i, WIDE), 1.0, total))
            else:
                scatter_add(x, rows, row, total)
                row += WIDE


@helper
def _substitute(factors: Factors, x: np.ndarray, dense: np.ndarray) -> None:
    """Do the back substitution. For each panel P from the last on, x[columns] += P' x[rows]."""
    shapes, rows, panels, _ = factors
    row = len(rows)
    entry = len(panels)
    for s in range(len(shapes) - 4, -1, -4):
        first = shapes[s]
        width = shapes[s + 1]
        own = shapes[s + 2]
        below = shapes[s + 3]
        row = row - below
        entry = entry - (own + below) * width
        for i in range(0, own, WIDE):
            store(dense, i, load(x, first + i, WIDE))
        for i in range(0, below, WIDE):
            store(dense, own + i, gather(x, rows, row + i, WIDE))
        for j in range(0, width, _GROUP):
            a = b = c = zeros_like(panels, WIDE)
            for i in range(0, own + below, WIDE):
                at = entry + i * width + j * WIDE
                known = load(dense, i, WIDE)
                a = add_product(a, known, load(panels, at, WIDE))
                b = add_product(b, known, load(panels, at + WIDE, WIDE))
                c = add_product(c, known, load(panels, at + 2 * WIDE, WIDE))
            x[unsigned(first + j)] += lane_sum(a)
            x[unsigned(first + j + 1)] += lane_sum(b)
            x[unsigned(first + j + 2)] += lane_sum(c)
