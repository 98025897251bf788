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

_ONE = np.int64(1)  # For a plain 1, Numba would compile each kernel that it is passed to again.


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
    trial: np.ndarray  # (1 + r + m, jets): gives the jets from 1, a and m multipliers.
    test: np.ndarray  # (r + m, fluxes): gives the fluxes' share of a', and the multipliers.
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
    """Add the terms that are reduced by quadrature.

    Rows of `trial` and `test` beyond the r modes belong to multipliers. A first pass over the
    points gives their coefficients, and a second pass then uses them.
    """
    trial, test, memory, r = taped.trial, taped.test, taped.memory, len(a) // members
    jets = memory[1 : 1 + trial.shape[1]]
    fluxes = memory[1 + len(jets) : 1 + len(jets) + test.shape[1]]
    for member in range(members):
        for p in range(len(jets)):
            jets[p] = trial[0, p]
        for i in range(r):
            coefficient = a[i * members + member]
            for p in range(len(jets)):
                jets[p] += coefficient * trial[i + 1, p]
        play(taped.on_points, memory)
        if len(test) > r:
            for i in range(r, len(test)):
                coefficient = 0.0
                for p in range(len(fluxes)):
                    if test[i, p] != 0:  # Other fluxes may be undefined without the multipliers.
                        coefficient += test[i, p] * fluxes[p]
                for p in range(len(jets)):
                    jets[p] += coefficient * trial[i + 1, p]
            play(taped.on_points, memory)
        for i in range(r):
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


@compiled()
def workspace(polynomial: Polynomial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The room that `slope_into` needs for the features, the state and the slope."""
    _, r, features = polynomial.operators.shape
    return _roomy(features), _roomy(r), _roomy(r)


@compiled("reassoc", "contract")
def slope_into(
    polynomial: Polynomial,
    taped: Taped,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    time: float,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set `out` to a' for one member, but for the change of the boundary inputs."""
    z, a, rate = work
    for i in range(len(a)):
        a[i], rate[i] = state[i], 0.0
    if len(taped.on_time) or len(taped.keep):
        impose(taped, time, a, _ONE)
    _add_polynomial(polynomial, taped.memory, a, 1, z, rate)
    if taped.test.shape[1]:
        taped.memory[0] = time
        _add_rules(taped, a, _ONE, rate)
    for i in range(len(a)):
        out[i] = rate[i]


@compiled()
def jacobian(
    polynomial: Polynomial,
    taped: Taped,
    time: float,
    state: np.ndarray,
    sizes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set `out` (r, r) to the slope's Jacobian, by forward differences on the modes' `sizes`."""
    r, work = len(state), workspace(polynomial)
    shifted, here, there = state.copy(), np.empty(r), np.empty(r)
    slope_into(polynomial, taped, work, time, state, here)
    for j in range(r):
        shift = 1e-7 * (sizes[j] + abs(state[j]))
        shifted[j] = state[j] + shift
        slope_into(polynomial, taped, work, time, shifted, there)
        shifted[j] = state[j]
        for i in range(r):
            out[i, j] = (there[i] - here[i]) / shift


@compiled()
def impose_on_rows(taped: Taped, times: np.ndarray, states: np.ndarray) -> None:
    """Make each of the `states` (times, r) meet the boundary inputs at its own time."""
    for n in range(len(times)):
        impose(taped, times[n], states[n], _ONE)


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
