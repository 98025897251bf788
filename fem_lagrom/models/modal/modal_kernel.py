"""The compiled right-hand side of a reduced model. `packing.py` packs its arrays.

Polynomial terms are sum_k theta_k O_k z(a), where z = (1, a_j, a_j a_k for k <= j). States are flat
arrays of shape (r * members,), mode by mode, for 1 or LANES members. Vector instructions run across
the members, or for one member along the rows of O. A quadratic term that conserves energy is kept
apart: see `conserving.py`.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.formulas.interpreter import play
from fem_lagrom.core.jit.compiling import compiled, helper, inlined, unsigned
from fem_lagrom.core.jit.vectors import (
    LANES,
    ROWS,
    accumulate,
    add_product,
    lane_sum,
    load,
    rows_times_lanes,
    store,
    zeros,
)
from fem_lagrom.models.modal import conserving, newton


class Tensors(NamedTuple):
    """The polynomial terms. Of each pair of arrays in two precisions, at least one is empty."""

    operators: np.ndarray  # (terms, r, stride), flat. Rows are padded to a multiple of LANES.
    single_operators: np.ndarray
    conserved: np.ndarray  # It comes from `conserving.pack`.
    single_conserved: np.ndarray
    inverse_mass: np.ndarray  # It turns that term into a'. It is padded, or empty for the identity.
    widths: np.ndarray  # (terms,): how many features each term uses.
    thetas: np.ndarray  # (terms,): where the tape's memory holds each factor.
    limiter: np.ndarray  # (3, r), or (3, 0) for none.
    threshold: float
    stride: int
    is_quadratic: bool  # Whether any operator uses the products a_j a_k.
    varies_by_lane: bool = False  # Whether the memory holds LANES values of each factor.


class Taped(NamedTuple):
    """The terms that need formulas. The memory holds the time, all jets, then all fluxes."""

    on_time: np.ndarray  # The instructions of a `Tape`.
    on_points: np.ndarray
    memory: np.ndarray
    trial: np.ndarray  # (1 + r + m, jets): gives the jets from 1, a and m multipliers.
    test: np.ndarray  # (r + m, fluxes): gives the fluxes' share of a', and the multipliers.
    keep: np.ndarray  # (r, r), or (0, 0) if there are no boundary inputs.
    lifts: np.ndarray  # (inputs, r)
    inputs: np.ndarray  # (inputs,): where the memory holds each factor.


class Forcing(NamedTuple):
    """Noise that is linear in the time between its knots."""

    knots: np.ndarray  # (knots, (r + 1) * members): forces, then a rate of growth. Empty for none.
    start: float
    spacing: float
    centre: np.ndarray  # (r,): the point from which that growth leads away.


class Modal(NamedTuple):
    """All the terms, and the workspace that one run of them needs."""

    polynomial: Tensors
    taped: Taped
    forcing: Forcing
    algebra: newton.Algebra
    features: np.ndarray  # z, which starts with a 1 for each member.
    scratch: np.ndarray  # It is as long as a state with its padding.
    rank: int
    members: int


@inlined
def add_slope(modal: Modal, time: float, a: np.ndarray, out: np.ndarray) -> None:
    """Make `a` meet the Dirichlet data and the packed algebraic equations, and add a' to `out`.

    Both arrays are padded to whole vectors. The slope of an algebraic coefficient is zero.
    """
    polynomial, taped, forcing, algebra, z, scratch, r, members = modal
    a = a[: r * members]
    if len(algebra.entries):
        _add_packed_terms(polynomial, taped, algebra, time, a, members, z, scratch, out)
    else:
        _add_terms(polynomial, taped, time, a, members, z, scratch, out)
    if len(forcing.knots):
        _add_forcing(forcing, time, a, members, out)
    if polynomial.limiter.shape[1]:
        _add_limiter(polynomial.limiter, polynomial.threshold, a, members, out)
    for i in range(len(algebra.is_algebraic)):
        for member in range(members if algebra.is_algebraic[i] else 0):
            out[unsigned(i * members + member)] = 0.0


@compiled(allocates=False)  # Inlined, it would slow the models that have no algebraic coefficients.
def _add_packed_terms(
    polynomial: Tensors,
    taped: Taped,
    algebra: newton.Algebra,
    time: float,
    a: np.ndarray,
    members: int,
    z: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Pack the coefficients that the terms need, solve for the algebraic ones, and add a'."""
    is_implicit = len(algebra.directions) > 0
    lanes = 1 if is_implicit else members  # Each member needs an iteration of its own.
    state = algebra.states[0][: len(algebra.entries) * lanes]
    if is_implicit and len(algebra.rates):
        newton.set_source(algebra, time, taped.on_time, taped.memory, taped.inputs)
    for first in range(members if is_implicit else 1):
        newton.begin(algebra, a, members, first, lanes)
        while True:
            _add_terms(polynomial, taped, time, state, lanes, z, scratch, algebra.states[1])
            if not (is_implicit and newton.iterate(algebra)):
                break
        newton.finish(algebra, a, members, first, lanes, out)


@inlined
def _add_terms(
    polynomial: Tensors,
    taped: Taped,
    time: float,
    a: np.ndarray,
    members: int,
    z: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Make the packed coefficients `a` meet the Dirichlet data, and add the tensors and rules."""
    r = len(a) if members == 1 else len(a) // LANES
    taped.memory[0] = time  # A factor that is the time itself needs no instruction.
    if len(taped.on_time) or len(taped.keep) or taped.test.shape[1]:
        impose(taped, time, a, members, scratch)
    if taped.test.shape[1]:
        _add_rules(taped, a, members, out)

    _features(a, r, members, polynomial.is_quadratic, z)
    for k in range(len(polynomial.widths)):
        first = k * r * polynomial.stride
        scale = taped.memory[polynomial.thetas[k]]
        shape = r, polynomial.stride, polynomial.widths[k]
        if polynomial.varies_by_lane:
            for i in range(r):
                store(scratch, i * LANES, zeros(LANES))
            _add_product(polynomial.operators, first, shape, 1.0, z, members, scratch)
            scales = load(taped.memory, polynomial.thetas[k], LANES)
            for i in range(r):
                accumulate(out, i * LANES, scales, load(scratch, i * LANES, LANES))
        elif len(polynomial.operators):
            _add_product(polynomial.operators, first, shape, scale, z, members, out)
        else:
            _add_product(polynomial.single_operators, first, shape, scale, z, members, out)
    if len(polynomial.conserved) or len(polynomial.single_conserved):
        _add_conserved(polynomial, a, members, scratch, out)


@compiled("reassoc", "contract", allocates=False)
def _add_product(
    operator: np.ndarray,
    first: int,
    shape: tuple,
    scale: float,
    z: np.ndarray,
    members: int,
    out: np.ndarray,
) -> None:
    """Add scale O z to `out`, where O starts at operator[first] and has (rows, stride, width)."""
    if members == 1:
        _add_single(operator, first, shape, scale, z, out)
    else:
        _add_group(operator, first, shape, scale, z, out)


@inlined
def _add_single(
    operator: np.ndarray, first: int, shape: tuple, scale: float, z: np.ndarray, out: np.ndarray
) -> None:
    """Add scale O z to `out`, five rows at a time so that each load of z serves five products."""
    r, stride, width = shape
    for i in range(0, r - ROWS + 1, ROWS):
        a = b = c = d = e = zeros(LANES)
        for j in range(0, width, LANES):
            at = first + i * stride + j
            part = load(z, j, LANES)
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
    """Add scale O z to `out` for LANES members, with one in each lane."""
    r, stride, width = shape
    for i in range(0, r - ROWS + 1, ROWS):
        sums = rows_times_lanes(operator, first + i * stride, stride, width, z, 0, LANES)
        for offset, total in enumerate(sums):
            accumulate(out, (i + offset) * LANES, scale, total)
    for i in range(r - r % ROWS, r):
        total = zeros(LANES)
        for j in range(width):
            total = add_product(total, operator[first + i * stride + j], load(z, j * LANES, LANES))
        accumulate(out, i * LANES, scale, total)


@helper
def _features(a: np.ndarray, r: int, members: int, is_quadratic: bool, z: np.ndarray) -> None:
    """Fill z after its leading ones."""
    for i in range(unsigned(len(a))):
        z[unsigned(members) + i] = a[i]
    at = members + len(a)
    zero = zeros(LANES)
    for j in range(r if is_quadratic else 0):
        if members == 1:
            # We write whole vectors. The next row overwrites the excess, or O has zeros there.
            for k in range(0, j + 1, LANES):
                store(z, at + k, add_product(zero, a[j], load(a, k, LANES)))
        else:
            mode = load(a, j * LANES, LANES)
            for k in range(0, (j + 1) * LANES, LANES):
                store(z, at + k, add_product(zero, mode, load(a, k, LANES)))
        at += (j + 1) * members


@compiled("contract", allocates=False)
def _add_limiter(
    limiter: np.ndarray, threshold: float, a: np.ndarray, members: int, out: np.ndarray
) -> None:
    """Subtract damping d max(0, weight . d^2 - threshold) from `out`, where d = a - centre."""
    for member in range(members):
        level = -threshold
        for i in range(limiter.shape[1]):
            level += limiter[1, i] * (a[unsigned(i * members + member)] - limiter[0, i]) ** 2
        for i in range(limiter.shape[1]):
            at = unsigned(i * members + member)
            out[at] -= max(level, 0.0) * limiter[2, i] * (a[at] - limiter[0, i])


@compiled("contract", allocates=False)
def _add_forcing(
    forcing: Forcing, time: float, a: np.ndarray, members: int, out: np.ndarray
) -> None:
    place = (time - forcing.start) / forcing.spacing
    before = forcing.knots[int(place)]
    after = forcing.knots[int(place) + 1]
    share = place % 1
    for member in range(members):
        growth = (1 - share) * before[len(a) + member] + share * after[len(a) + member]
        for i in range(len(forcing.centre)):
            at = unsigned(i * members + member)
            force = (1 - share) * before[at] + share * after[at]
            out[at] += force + growth * (a[at] - forcing.centre[i])


@compiled("reassoc", "contract", allocates=False)
def _add_rules(taped: Taped, a: np.ndarray, members: int, out: np.ndarray) -> None:
    """Add the terms that are reduced by quadrature.

    In a model from a file of version 3, `trial` and `test` may have rows beyond the r modes. A
    first pass over the points gives the coefficients of those, and a second pass then uses them.
    """
    trial = taped.trial
    test = taped.test
    memory = taped.memory
    r = len(a) // members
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


@compiled("reassoc", "contract", allocates=False)
def impose(taped: Taped, time: float, a: np.ndarray, members: int, before: np.ndarray) -> None:
    """Work out the factors for this time, and make `a` meet the boundary inputs."""
    taped.memory[0] = time
    play(taped.on_time, taped.memory)
    r = len(taped.keep)
    for member in range(members if r else 0):
        for i in range(r):
            before[i] = a[i * members + member]
        for i in range(r):
            total = 0.0
            for j in range(r):
                total += taped.keep[i, j] * before[j]
            for k in range(len(taped.lifts)):
                total += taped.memory[taped.inputs[k]] * taped.lifts[k, i]
            a[i * members + member] = total


@compiled(allocates=False)
def impose_on_rows(modal: Modal, times: np.ndarray, states: np.ndarray) -> None:
    """Make each row of packed coefficients meet the Dirichlet data at its own time."""
    if modal.members != 1 or states.shape != (len(times), len(modal.taped.keep)):
        raise ValueError("The states do not have the shape that the terms were packed for.")
    for n in range(len(times)):
        impose(modal.taped, times[n], states[n], modal.members, modal.scratch)


@helper
def _add_conserved(
    polynomial: Tensors, a: np.ndarray, members: int, scratch: np.ndarray, out: np.ndarray
) -> None:
    r = len(a) // members
    inverse_mass = polynomial.inverse_mass
    force = out
    if len(inverse_mass):
        force = scratch
        for i in range(len(force)):
            force[i] = 0.0
    if len(polynomial.conserved):
        conserving.add_term(polynomial.conserved, a, members, force)
    else:
        conserving.add_term(polynomial.single_conserved, a, members, force)
    if len(inverse_mass):
        shape = r, len(inverse_mass) // r, r
        _add_product(inverse_mass, np.int64(0), shape, 1.0, force, members, out)
