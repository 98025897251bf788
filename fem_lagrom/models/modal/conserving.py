"""Quadratic terms Q with a . Q(a, a) = 0, in two thirds of the memory and work.

Advection has that property. Such a term is S(a) a for an antisymmetric S, with
S_ij = sum over k <= i of C_ijk a_k for j < i. States are laid out as in `modal_kernel.py`.
"""

from itertools import permutations

import numpy as np

from fem_lagrom.core.jit.compiling import compiled, inlined, unsigned
from fem_lagrom.core.jit.vectors import (
    LANES,
    accumulate,
    add_product,
    aligned,
    lane_sum,
    load,
    padded,
    zeros,
)

_ROUND_OFF = 1e-12


def conserves(quadratic: np.ndarray) -> bool:
    """Tell whether a . Q(a, a) is zero but for round-off, although Q (r, r, r) is not zero."""
    symmetric = sum(map(quadratic.transpose, permutations(range(3)))) / 6
    return bool(np.linalg.norm(symmetric) < _ROUND_OFF * np.linalg.norm(quadratic))


def pack(quadratic: np.ndarray) -> np.ndarray:
    """Return C as a flat array, ordered by i, by blocks of LANES values of j, and by k."""
    blocks = []
    for i in range(1, len(quadratic)):
        # Only -S_ij a_i gives row j the product a_i a_k. Conservation implies all the rest.
        block = -quadratic[:i, i, : i + 1]
        block[:, :i] -= quadratic[:i, :i, i]
        groups = padded(block, LANES, axis=0).reshape(-1, LANES, i + 1)
        blocks.append(groups.transpose(0, 2, 1).ravel())
    return aligned(np.concatenate(blocks))


@compiled("reassoc", "contract", allocates=False)
def add_term(packed: np.ndarray, a: np.ndarray, members: int, out: np.ndarray) -> None:
    """Add Q(a, a) to `out`. The memory of both arrays must have room for LANES more entries."""
    if members == 1:
        _for_one(packed, a, len(a), out)
    else:
        _for_group(packed, a, len(a) // members, out)


@inlined
def _for_one(packed: np.ndarray, a: np.ndarray, r: int, out: np.ndarray) -> None:
    at = 0
    for i in range(1, r):
        own = zeros(LANES)
        for j in range(0, i, LANES):
            # We keep four sums, so that no product waits for the one before.
            s = t = u = v = zeros(LANES)
            for k in range(0, i - 2, 4):
                s = add_product(s, a[unsigned(k)], load(packed, at, LANES))
                t = add_product(t, a[unsigned(k + 1)], load(packed, at + LANES, LANES))
                u = add_product(u, a[unsigned(k + 2)], load(packed, at + 2 * LANES, LANES))
                v = add_product(v, a[unsigned(k + 3)], load(packed, at + 3 * LANES, LANES))
                at += 4 * LANES
            for k in range((i + 1) // 4 * 4, i + 1):
                s = add_product(s, a[unsigned(k)], load(packed, at, LANES))
                at += LANES
            entries = add_product(add_product(s, 1.0, t), 1.0, add_product(u, 1.0, v))
            own = add_product(own, entries, load(a, j, LANES))
            accumulate(out, j, -a[unsigned(i)], entries)
        out[unsigned(i)] += lane_sum(own)


@inlined
def _for_group(packed: np.ndarray, a: np.ndarray, r: int, out: np.ndarray) -> None:
    """Add the term for LANES members, with one in each lane of a vector."""
    first = 0
    zero = zeros(LANES)
    for i in range(1, r):
        opposite = add_product(zero, -1.0, load(a, i * LANES, LANES))
        for j in range(0, i, 4):
            at = first + (j - j % LANES) * (i + 1) + j % LANES
            s = zero
            t = zero
            u = zero
            v = zero
            for k in range(i + 1):
                mode = load(a, k * LANES, LANES)
                s = add_product(s, packed[unsigned(at)], mode)
                t = add_product(t, packed[unsigned(at + 1)], mode)
                u = add_product(u, packed[unsigned(at + 2)], mode)
                v = add_product(v, packed[unsigned(at + 3)], mode)
                at += LANES
            for offset, entry in enumerate((s, t, u, v)):
                accumulate(out, i * LANES, entry, load(a, (j + offset) * LANES, LANES))
                accumulate(out, (j + offset) * LANES, entry, opposite)
        first += (i + -i % LANES) * (i + 1)
