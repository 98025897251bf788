"""Compiled RK4 for a' = sum_k theta_k(t) O_k z(a), where z = (1, a_j, a_j a_k for k <= j).

States are flat arrays of shape (r * members,), mode by mode, so vector instructions run across
the members of an ensemble; for one member they run along the rows of O instead.
"""

import numpy as np
from numba import njit

_compiled = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
_inlined = njit(inline="always")
_unsigned = np.uint64  # Signed indices make Numba emit wrap-around checks that stop vectorising.


def pack(constant: np.ndarray, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """O, of shape (r, 1 + r + r (r + 1) / 2), from b (r,), A (r, r) and B (r, r, r)."""
    j, k = np.tril_indices(len(constant))
    pairs = (quadratic[:, j, k] + quadratic[:, k, j]) * np.where(j == k, 0.5, 1.0)
    return np.column_stack([constant, linear, pairs])


def aligned(operators: np.ndarray) -> np.ndarray:
    """A copy whose rows start on cache lines, padded with zeros to whole vectors."""
    shape = (*operators.shape[:-1], -(-operators.shape[-1] // 8) * 8)
    buffer = np.zeros(np.prod(shape) + 8)
    first = -buffer.ctypes.data % 64 // 8
    copy = buffer[first : first - 8].reshape(shape)
    copy[..., : operators.shape[-1]] = operators
    return copy


@_inlined
def _add_single(
    operator: np.ndarray, width: int, scale: float, z: np.ndarray, out: np.ndarray
) -> None:
    """out += scale O z, five rows at a time so that each load of z serves five products."""
    r = len(out)
    for i in range(0, r - 4, 5):
        s0 = s1 = s2 = s3 = s4 = 0.0
        for j in range(_unsigned(width)):
            s0 += operator[i, j] * z[j]
            s1 += operator[i + 1, j] * z[j]
            s2 += operator[i + 2, j] * z[j]
            s3 += operator[i + 3, j] * z[j]
            s4 += operator[i + 4, j] * z[j]
        for offset, total in enumerate((s0, s1, s2, s3, s4)):
            out[i + offset] += scale * total
    for i in range(r - r % 5, r):
        total = 0.0
        for j in range(_unsigned(width)):
            total += operator[i, j] * z[j]
        out[i] += scale * total


@_inlined
def _features(a: np.ndarray, r: int, members: int, z: np.ndarray) -> None:
    """Fill z after its leading ones."""
    m = _unsigned(members)
    for i in range(_unsigned(len(a))):
        z[m + i] = a[i]
    at = m + _unsigned(len(a))
    for j in range(_unsigned(r)):
        if members == 1:
            for k in range(j + _unsigned(1)):
                z[at + k] = a[j] * a[k]
            at += j + _unsigned(1)
        else:
            for k in range(j + _unsigned(1)):
                for member in range(m):
                    z[at + member] = a[j * m + member] * a[k * m + member]
                at += m


@_compiled
def advance(
    operators: np.ndarray,
    widths: np.ndarray,
    scales: np.ndarray,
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
    A member that passes `limit` gets its time in blow_up (members,) and leaves history untouched.
    """
    terms, r, features = operators.shape
    members, size = len(blow_up), len(state)
    z = np.ones(features * members)
    stage, slope, total = np.empty(size), np.empty(size), np.empty(size)
    z_matrix, product = z.reshape(features, members), np.empty((r, members))
    flat_product = product.reshape(size)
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
                        np.dot(operators[k], z_matrix, product)
                        for i in range(size):
                            slope[i] += scale * flat_product[i]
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
