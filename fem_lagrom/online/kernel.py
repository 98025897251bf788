"""The compiled right-hand side of a reduced model, and RK4 on it.

Polynomial terms are sum_k theta_k O_k z(a), where z = (1, a_j, a_j a_k for k <= j). States are flat
arrays of shape (r * members,), mode by mode, for 1 or LANES members. Vector instructions run across
the members, or for one member along the rows of O. A quadratic term that conserves is kept apart:
see conserving.py.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.compiling import compiled, inlined, unsigned
from fem_lagrom.core.vectors import (
    LANES,
    ROWS,
    accumulate,
    add_product,
    aligned_ones,
    lane_sum,
    load,
    rows_times_lanes,
    store,
    zeros,
)
from fem_lagrom.online import conserving
from fem_lagrom.online.tape import play


class Polynomial(NamedTuple):
    operators: np.ndarray  # (terms, r, features), with rows padded to a multiple of LANES.
    widths: np.ndarray  # (terms,): how many features each uses.
    thetas: np.ndarray  # (terms,): where the tape's memory holds each factor.
    limiter: np.ndarray  # (3, r), or (3, 0) for none.
    conserved: np.ndarray  # From `conserving.pack`, or empty.
    inverse_mass: np.ndarray  # Takes that term to a'. Padded as O is, or empty for the identity.


class Taped(NamedTuple):
    """What needs formulas. The memory starts with the time, then all jets, then all fluxes."""

    on_time: np.ndarray  # Instructions.
    on_points: np.ndarray
    memory: np.ndarray
    trial: np.ndarray  # (r + 1, jets): gives the jets from (1, a).
    test: np.ndarray  # (r, fluxes): gives the fluxes' share of a'.
    keep: np.ndarray  # (r, r), or (0, 0) if there are no boundary inputs.
    lifts: np.ndarray  # (inputs, r)
    inputs: np.ndarray  # (inputs,): where the memory holds each factor.


class Forcing(NamedTuple):
    """Noise that is straight between its knots."""

    knots: np.ndarray  # (knots, (r + 1) * members): forces, then a rate of growth. Empty for none.
    start: float
    spacing: float
    centre: np.ndarray  # (r,): the point from which that growth leads away.


def pack(constant: np.ndarray, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """O, of shape (r, 1 + r + r (r + 1) / 2), from b (r,), A (r, r) and B (r, r, r)."""
    j, k = np.tril_indices(len(constant))
    pairs = (quadratic[:, j, k] + quadratic[:, k, j]) * np.where(j == k, 0.5, 1.0)
    return np.column_stack([constant, linear, pairs])


@inlined
def _add_single(
    operator: np.ndarray, first: int, shape: tuple, scale: float, z: np.ndarray, out: np.ndarray
) -> None:
    """out += scale O z, five rows at a time so that each load of z serves five products."""
    r, stride, width = shape
    for i in range(0, r - ROWS + 1, ROWS):
        a = b = c = d = e = zeros(LANES)
        for j in range(0, width, LANES):
            at, part = first + i * stride + j, load(z, j, LANES)
            a = add_product(a, part, load(operator, at, LANES))
            b = add_product(b, part, load(operator, at + stride, LANES))
            c = add_product(c, part, load(operator, at + 2 * stride, LANES))
            d = add_product(d, part, load(operator, at + 3 * stride, LANES))
            e = add_product(e, part, load(operator, at + 4 * stride, LANES))
        for offset, total in enumerate((a, b, c, d, e)):
            out[unsigned(i + offset)] += scale * lane_sum(total)
    for i in range(r - r % ROWS, r):
        a = zeros(LANES)
        for j in range(0, width, LANES):
            a = add_product(a, load(z, j, LANES), load(operator, first + i * stride + j, LANES))
        out[i] += scale * lane_sum(a)


@inlined
def _add_group(
    operator: np.ndarray, first: int, shape: tuple, scale: float, z: np.ndarray, out: np.ndarray
) -> None:
    """The same for LANES members, one in each lane."""
    r, stride, width = shape
    for i in range(0, r - ROWS + 1, ROWS):
        sums = rows_times_lanes(operator, first + i * stride, stride, width, z, 0)
        for offset, total in enumerate(sums):
            accumulate(out, (i + offset) * LANES, scale, total)
    for i in range(r - r % ROWS, r):
        total = zeros(LANES)
        for j in range(width):
            total = add_product(total, operator[first + i * stride + j], load(z, j * LANES, LANES))
        accumulate(out, i * LANES, scale, total)


@inlined
def _roomy(size: int) -> np.ndarray:
    """Ones, which whole vectors may overrun."""
    return aligned_ones(size + LANES * LANES)[:size]


@inlined
def _features(a: np.ndarray, r: int, members: int, is_quadratic: bool, z: np.ndarray) -> None:
    """Fill z after its leading ones."""
    for i in range(unsigned(len(a))):
        z[unsigned(members) + i] = a[i]
    at, zero = members + len(a), zeros(LANES)
    for j in range(r if is_quadratic else 0):
        if members == 1:
            # Whole vectors: the next row overwrites the excess, or O's zero padding meets it.
            for k in range(0, j + 1, LANES):
                store(z, at + k, add_product(zero, a[j], load(a, k, LANES)))
        else:
            mode = load(a, j * LANES, LANES)
            for k in range(0, (j + 1) * LANES, LANES):
                store(z, at + k, add_product(zero, mode, load(a, k, LANES)))
        at += (j + 1) * members


@inlined
def _add_limiter(limiter: np.ndarray, a: np.ndarray, members: int, out: np.ndarray) -> None:
    """out -= damping d (weight . d^2), where d = a - centre."""
    for member in range(members):
        level = 0.0
        for i in range(limiter.shape[1]):
            level += limiter[1, i] * (a[unsigned(i * members + member)] - limiter[0, i]) ** 2
        for i in range(limiter.shape[1]):
            at = unsigned(i * members + member)
            out[at] -= level * limiter[2, i] * (a[at] - limiter[0, i])


@inlined
def _add_forcing(
    forcing: Forcing, time: float, a: np.ndarray, members: int, out: np.ndarray
) -> None:
    place = (time - forcing.start) / forcing.spacing
    before, after, share = forcing.knots[int(place)], forcing.knots[int(place) + 1], place % 1
    for member in range(members):
        growth = (1 - share) * before[len(a) + member] + share * after[len(a) + member]
        for i in range(len(forcing.centre)):
            at = unsigned(i * members + member)
            force = (1 - share) * before[at] + share * after[at]
            out[at] += force + growth * (a[at] - forcing.centre[i])


@compiled("reassoc", "contract")
def _add_rules(taped: Taped, a: np.ndarray, members: int, out: np.ndarray) -> None:
    trial, test, memory = taped.trial, taped.test, taped.memory
    jets = memory[1 : 1 + trial.shape[1]]
    fluxes = memory[1 + len(jets) : 1 + len(jets) + test.shape[1]]
    for member in range(members):
        for p in range(len(jets)):
            jets[p] = trial[0, p]
        for i in range(len(test)):
            coefficient = a[i * members + member]
            for p in range(len(jets)):
                jets[p] += coefficient * trial[i + 1, p]
        play(taped.on_points, memory)
        for i in range(len(test)):
            total = 0.0
            for p in range(len(fluxes)):
                total += test[i, p] * fluxes[p]
            out[i * members + member] += total


@compiled("reassoc", "contract")
def impose(taped: Taped, time: float, a: np.ndarray, members: int) -> None:
    """Work out the factors for this time, and make `a` meet the boundary inputs."""
    taped.memory[0] = time
    play(taped.on_time, taped.memory)
    r = len(taped.keep)
    for member in range(members if r else 0):
        before = a[member::members].copy()
        for i in range(r):
            total = 0.0
            for j in range(r):
                total += taped.keep[i, j] * before[j]
            for k in range(len(taped.lifts)):
                total += taped.memory[taped.inputs[k]] * taped.lifts[k, i]
            a[i * members + member] = total


@compiled("reassoc", "contract")
def _add_conserved(
    conserved: np.ndarray, inverse_mass: np.ndarray, a: np.ndarray, members: int, out: np.ndarray
) -> None:
    r, stride = len(a) // members, inverse_mass.shape[1]
    force = aligned_ones(stride * members) if stride else out
    force[: stride * members] = 0.0
    if members == 1:
        conserving.for_one(conserved, a, r, force)
    else:
        conserving.for_group(conserved, a, r, force)
    if stride and members == 1:
        _add_single(inverse_mass, 0, (r, stride, r), 1.0, force, out)
    elif stride:
        _add_group(inverse_mass.ravel(), 0, (r, stride, r), 1.0, force, out)


@inlined
def _add_polynomial(
    polynomial: Polynomial,
    memory: np.ndarray,
    a: np.ndarray,
    members: int,
    z: np.ndarray,
    out: np.ndarray,
) -> None:
    operators, widths, thetas, limiter, conserved, inverse_mass = polynomial
    terms, r, stride = operators.shape
    _features(a, r, members, not len(conserved), z)
    for k in range(terms):
        first, shape, scale = k * r * stride, (r, stride, widths[k]), memory[thetas[k]]
        if members == 1:
            _add_single(operators, first, shape, scale, z, out)
        else:
            _add_group(operators.ravel(), first, shape, scale, z, out)
    if len(conserved):
        _add_conserved(conserved, inverse_mass, a, members, out)
    _add_limiter(limiter, a, members, out)


@compiled("reassoc", "contract")
def slope(polynomial: Polynomial, taped: Taped, time: float, state: np.ndarray) -> np.ndarray:
    """a' for one member, but for the change of the boundary inputs."""
    r, z = len(state), _roomy(polynomial.operators.shape[2])
    a, out = _roomy(r), _roomy(r)
    a[:], out[:] = state, 0.0
    impose(taped, time, a, 1)
    _add_polynomial(polynomial, taped.memory, a, 1, z, out)
    _add_rules(taped, a, 1, out)
    return out


@compiled("reassoc", "contract")
def advance(
    polynomial: Polynomial,
    taped: Taped,
    forcing: Forcing,
    state: np.ndarray,
    times: np.ndarray,
    steps: np.ndarray,
    limit: float,
    history: np.ndarray,
    blow_up: np.ndarray,
) -> None:
    """Take steps[n] equal steps from times[n] to times[n + 1] and store the state in history[n].

    A member that passes `limit` gets its time in blow_up (members,) and leaves history untouched.
    """
    members, size, memory = len(blow_up), len(state), taped.memory
    has_rules = taped.test.shape[1] > 0
    is_driven = has_rules or len(taped.on_time) > 0 or len(taped.keep) > 0
    z = _roomy(polynomial.operators.shape[2] * members)
    stage, rate, total = _roomy(size), _roomy(size), np.empty(size)
    for n in range(len(steps)):
        h = (times[n + 1] - times[n]) / steps[n]
        for step in range(steps[n]):
            for i in range(size):
                stage[i] = total[i] = state[i]
            for s in range(4):
                for i in range(size):
                    rate[i] = 0.0
                time = times[n] + (step + (s + 1) // 2 / 2) * h
                if is_driven:
                    impose(taped, time, stage, members)
                if len(forcing.knots):
                    _add_forcing(forcing, time, stage, members, rate)
                if has_rules:
                    _add_rules(taped, stage, members, rate)
                _add_polynomial(polynomial, memory, stage, members, z, rate)
                weight = h / 3 if 0 < s < 3 else h / 6
                reach = h if s == 2 else h / 2
                for i in range(size):
                    total[i] += weight * rate[i]
                    stage[i] = state[i] + reach * rate[i]
            bounded = True
            for i in range(size):
                state[i] = total[i]
                bounded &= abs(total[i]) < limit
            if not bounded and _retire(state, limit, times[n] + (step + 1) * h, blow_up):
                return
        if is_driven:
            impose(taped, times[n + 1], state, members)
        for member in range(members):
            if np.isnan(blow_up[member]):
                for i in range(size // members):
                    history[n, member, i] = state[i * members + member]


@compiled()
def _retire(state: np.ndarray, limit: float, time: float, blow_up: np.ndarray) -> bool:
    """Put the members that blew up to rest, and tell whether none is left."""
    members = len(blow_up)
    for i in range(len(state)):
        if not abs(state[i]) < limit:
            state[i % members :: members] = 0.0
            if np.isnan(blow_up[i % members]):
                blow_up[i % members] = time
    return not np.isnan(blow_up).any()
