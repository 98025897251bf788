"""Compiled RK4 for a' = sum_k theta_k(t) O_k z(a), where z = (1, a_j, a_j a_k for k <= j).

States are flat arrays of shape (r * members,), mode by mode, for 1 or LANES members. Vector
instructions run across the members, or for one member along the rows of O.
"""

import numpy as np
from numba import njit

from fem_lagrom.core.vectors import add_product, aligned_ones, lane_sum, load, store, zeros

LANES = 8  # Rows of O are padded to a multiple of this.
_compiled = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
_inlined = njit(inline="always")
_unsigned = np.uint64  # Signed indices make Numba emit wrap-around checks that stop vectorising.


def pack(constant: np.ndarray, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """O, of shape (r, 1 + r + r (r + 1) / 2), from b (r,), A (r, r) and B (r, r, r)."""
    j, k = np.tril_indices(len(constant))
    pairs = (quadratic[:, j, k] + quadratic[:, k, j]) * np.where(j == k, 0.5, 1.0)
    return np.column_stack([constant, linear, pairs])


@_inlined
def _add_single(
    operator: np.ndarray, width: int, scale: float, z: np.ndarray, out: np.ndarray
) -> None:
    """out += scale O z, five rows at a time so that each load of z serves five products."""
    r, stride = operator.shape
    for i in range(0, r - 4, 5):
        a = b = c = d = e = zeros(LANES)
        for j in range(0, width, LANES):
            at, part = i * stride + j, load(z, j, LANES)
            a = add_product(a, part, load(operator, at, LANES))
            b = add_product(b, part, load(operator, at + stride, LANES))
            c = add_product(c, part, load(operator, at + 2 * stride, LANES))
            d = add_product(d, part, load(operator, at + 3 * stride, LANES))
            e = add_product(e, part, load(operator, at + 4 * stride, LANES))
        for offset, total in enumerate((a, b, c, d, e)):
            out[_unsigned(i + offset)] += scale * lane_sum(total)
    for i in range(r - r % 5, r):
        a = zeros(LANES)
        for j in range(0, width, LANES):
            a = add_product(a, load(z, j, LANES), load(operator, i * stride + j, LANES))
        out[i] += scale * lane_sum(a)


@_inlined
def _add_group(
    operator: np.ndarray, width: int, scale: float, z: np.ndarray, out: np.ndarray
) -> None:
    """The same for LANES members, one in each lane."""
    r = len(operator)
    for i in range(0, r - 4, 5):
        a = b = c = d = e = zeros(LANES)
        for j in range(width):
            feature = load(z, j * LANES, LANES)
            a = add_product(a, operator[i, j], feature)
            b = add_product(b, operator[i + 1, j], feature)
            c = add_product(c, operator[i + 2, j], feature)
            d = add_product(d, operator[i + 3, j], feature)
            e = add_product(e, operator[i + 4, j], feature)
        for offset, total in enumerate((a, b, c, d, e)):
            at = (i + offset) * LANES
            store(out, at, add_product(load(out, at, LANES), scale, total))
    for i in range(r - r % 5, r):
        a = zeros(LANES)
        for j in range(width):
            a = add_product(a, operator[i, j], load(z, j * LANES, LANES))
        store(out, i * LANES, add_product(load(out, i * LANES, LANES), scale, a))


@_inlined
def _features(a: np.ndarray, r: int, members: int, z: np.ndarray) -> None:
    """Fill z after its leading ones."""
    for i in range(_unsigned(len(a))):
        z[_unsigned(members) + i] = a[i]
    at, zero = members + len(a), zeros(LANES)
    for j in range(r):
        if members == 1:
            # Whole vectors: the next row overwrites the excess, or O's zero padding meets it.
            for k in range(0, j + 1, LANES):
                store(z, at + k, add_product(zero, a[j], load(a, k, LANES)))
        else:
            mode = load(a, j * LANES, LANES)
            for k in range(0, (j + 1) * LANES, LANES):
                store(z, at + k, add_product(zero, mode, load(a, k, LANES)))
        at += (j + 1) * members


@_inlined
def _add_limiter(limiter: np.ndarray, a: np.ndarray, members: int, out: np.ndarray) -> None:
    """out -= damping d (weight . d^2), where d = a - centre."""
    for member in range(members):
        level = 0.0
        for i in range(limiter.shape[1]):
            level += limiter[1, i] * (a[_unsigned(i * members + member)] - limiter[0, i]) ** 2
        for i in range(limiter.shape[1]):
            at = _unsigned(i * members + member)
            out[at] -= level * limiter[2, i] * (a[at] - limiter[0, i])


@_compiled
def advance(
    operators: np.ndarray,
    widths: np.ndarray,
    scales: np.ndarray,
    limiter: np.ndarray,
    state: np.ndarray,
    times: np.ndarray,
    steps: np.ndarray,
    limit: float,
    history: np.ndarray,
    blow_up: np.ndarray,
) -> None:
    """Take steps[n] equal steps from times[n] to times[n + 1] and store the state in history[n].

    operators (terms, r, features) use only their first widths[k] features. scales holds theta_k
    at the start, middle and end of every step, (steps, 3, terms), or (1, 3, terms) if steady.
    limiter holds a centre, weight and damping for each mode, (3, r), or is (3, 0) for none.
    A member that passes `limit` gets its time in blow_up (members,) and leaves history untouched.
    """
    terms, r, features = operators.shape
    members, size = len(blow_up), len(state)
    z = aligned_ones(features * members + LANES)
    stage, slope, total = aligned_ones(size + LANES)[:size], np.empty(size), np.empty(size)
    taken = 0
    for n in range(len(steps)):
        h = (times[n + 1] - times[n]) / steps[n]
        for step in range(steps[n]):
            row = taken % len(scales)
            taken += 1
            for i in range(size):
                stage[i] = total[i] = state[i]
            for s in range(4):
                _features(stage, r, members, z)
                for i in range(size):
                    slope[i] = 0.0
                for k in range(terms):
                    scale = scales[row, (s + 1) // 2, k]
                    if members == 1:
                        _add_single(operators[k], widths[k], scale, z, slope)
                    else:
                        _add_group(operators[k], widths[k], scale, z, slope)
                _add_limiter(limiter, stage, members, slope)
                weight = h / 3 if 0 < s < 3 else h / 6
                reach = h if s == 2 else h / 2
                for i in range(size):
                    total[i] += weight * slope[i]
                    stage[i] = state[i] + reach * slope[i]
            bounded = True
            for i in range(size):
                state[i] = total[i]
                bounded &= abs(total[i]) < limit
            if not bounded:
                for i in range(size):
                    if not abs(state[i]) < limit:
                        state[i % members :: members] = 0.0
                        if np.isnan(blow_up[i % members]):
                            blow_up[i % members] = times[n] + (step + 1) * h
                if not np.isnan(blow_up).any():
                    return
        for member in range(members):
            if np.isnan(blow_up[member]):
                for i in range(r):
                    history[n, member, i] = state[i * members + member]
