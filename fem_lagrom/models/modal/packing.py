"""Packs the terms of a reduced system, at given parameter values, for `modal_kernel.py`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.interpreter import Register, Tape
from fem_lagrom.core.jit.vectors import LANES, aligned, padded
from fem_lagrom.models.interface import ModelSystem
from fem_lagrom.models.modal import conserving
from fem_lagrom.models.modal.algebraic import free_combinations
from fem_lagrom.models.modal.modal_kernel import Taped, Tensors
from fem_lagrom.models.modal.newton import Algebra
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.modal.term import Term, summed_terms

_CONSERVING_RANK = 30  # Below this rank, the plain product is faster.
_DELAY = 1e-8  # The fraction of the training's time over which Dirichlet data are differenced.
_NO_SINGLES = np.empty(0, np.float32)
_NO_MATRIX = np.empty((0, 0))
NO_ALGEBRA = Algebra(np.empty(0, np.int64), np.empty(0, bool), _NO_MATRIX, _NO_MATRIX, 0.0, 1.0)


def packed_terms(
    system: ModelSystem, parameters: Mapping[str, Any], free: Sequence[str] = (), lanes: int = 1
) -> tuple[Tensors, Taped]:
    """Return the polynomial terms, with the constant ones summed, and those that need formulas.

    The `free` parameters are built into no array. The tape's memory holds them, each for so many
    `lanes`, from the `place_of_free_parameters` on.
    """
    tape = Tape()
    r = system.rank
    jets = [[tape.reserve(rule.points) for _ in rule.trial] for rule in system.rules]
    fluxes = [[tape.reserve(rule.points) for _ in rule.fluxes] for rule in system.rules]
    parameters = {**parameters, **{name: tape.reserve(lanes, parameters[name]) for name in free}}

    def places(formulas: list[str]) -> np.ndarray:
        return np.array([tape.held(tape.value(f, parameters), lanes).start for f in formulas], int)

    symbols = {formula.TIME, *free}
    varying = [term for term in system.explicit_terms if formula.symbols(term.formula) & symbols]
    constant = [term for term in system.explicit_terms if term not in varying]
    terms = [summed_terms(constant, r, parameters), *varying]
    polynomial = _polynomial(terms, places([term.formula for term in terms]), system)
    polynomial = polynomial._replace(varies_by_lane=lanes > 1)

    keep, lifts, factors = np.empty((0, 0)), np.empty((0, r)), places([])
    if system.dirichlet:
        keep, lifts = system.dirichlet.imposing(system.mass, system.inverse_mass)
        factors = places(list(system.dirichlet.formulas))

    with tape.on_points():
        trial, test = _record_rules(tape, system, parameters, jets, fluxes)
    if system.rules:
        test[:r] = system.solved_loads @ test[:r]
    arrays = (*tape.finished(), trial, test, keep, lifts, factors)
    return polynomial, Taped(*map(np.ascontiguousarray, arrays))


def place_of_free_parameters(taped: Taped) -> int:
    """Return where they begin in the memory: after the time, the jets and the fluxes."""
    return 1 + taped.trial.shape[1] + taped.test.shape[1]


def packed_algebra(system: ModelSystem, entries: np.ndarray, is_algebraic: np.ndarray) -> Algebra:
    """Return the algebraic equations of a `system` that holds these `entries` of a whole state.

    The result has no workspace yet. The mask `is_algebraic` is that of the whole state.
    """
    dirichlet = system.dirichlet
    directions = free_combinations(dirichlet, system.algebraic).T
    rates = np.empty((0, len(directions)))
    delay = 0.0
    if dirichlet and any(map(formula.is_unsteady, dirichlet.formulas)):
        _, lifts = dirichlet.imposing(system.mass, system.inverse_mass)
        rates = -lifts @ (directions @ system.mass).T
        delay = _DELAY * (float(np.abs(dirichlet.times).max()) or 1.0)
    directions, rates = map(np.ascontiguousarray, (directions, rates))
    return Algebra(entries, is_algebraic, directions, rates, delay, float(system.scale) or 1.0)


def in_single_precision(polynomial: Tensors) -> Tensors:
    """Return the same terms, with the largest array rounded to single precision."""
    if len(polynomial.conserved):
        singles = aligned(polynomial.conserved.astype(np.float32))
        return polynomial._replace(conserved=np.empty(0), single_conserved=singles)
    singles = aligned(polynomial.operators.astype(np.float32))
    return polynomial._replace(operators=np.empty(0), single_operators=singles)


def _operator(term: Term, is_quadratic: bool) -> np.ndarray:
    """Return O, of shape (r, 1 + r + r (r + 1) / 2), or (r, 1 + r) without the quadratic part."""
    columns = [term.constant, term.linear]
    if is_quadratic:
        j, k = np.tril_indices(len(term.constant))
        pairs = term.quadratic[:, j, k] + term.quadratic[:, k, j]
        columns.append(pairs * np.where(j == k, 0.5, 1.0))
    return np.column_stack(columns)


def _polynomial(terms: list[Term], thetas: np.ndarray, system: ModelSystem) -> Tensors:
    """Pack the polynomial `terms`, of which only the first is steady."""
    r = system.rank
    has_quadratic = [term.is_quadratic for term in terms]
    conserved = inverse_mass = np.empty(0)
    may_conserve = has_quadratic[0] and not any(has_quadratic[1:]) and not system.dirichlet
    is_plain = isinstance(system, ModalSystem) and not system.algebraic.any()
    if r >= _CONSERVING_RANK and may_conserve and is_plain:
        quadratic = np.tensordot(system.mass, terms[0].quadratic, axes=1)
        if conserving.conserves(quadratic):
            conserved = conserving.pack(quadratic)
            if np.abs(system.mass - np.eye(r)).max() > 1e-14:
                inverse_mass = aligned(padded(system.inverse_mass, LANES)).ravel()
    is_quadratic = any(has_quadratic) and not len(conserved)
    operators = padded(np.array([_operator(term, is_quadratic) for term in terms]), LANES)
    widths = [np.flatnonzero(operator.any(axis=0)).max(initial=0) + 1 for operator in operators]
    return Tensors(
        operators=aligned(operators).ravel(),
        single_operators=_NO_SINGLES,
        conserved=conserved,
        single_conserved=_NO_SINGLES,
        inverse_mass=inverse_mass,
        widths=np.array(widths),
        thetas=thetas,
        limiter=np.ascontiguousarray(system.limiter),
        threshold=float(system.threshold),
        stride=operators.shape[2],
        is_quadratic=is_quadratic,
    )


def _record_rules(
    tape: Tape,
    system: ModelSystem,
    parameters: Mapping[str, float],
    jets: list[list[Register]],
    fluxes: list[list[Register]],
) -> tuple[np.ndarray, np.ndarray]:
    """Put the rules on the tape, and give their trial and test values, as `Taped` holds them."""
    width = system.rank + max((rule.multipliers for rule in system.rules), default=0)
    trial = [np.empty((0, width + 1))]
    test = [np.empty((0, width))]
    for rule, own_jets, targets in zip(system.rules, jets, fluxes, strict=True):
        values = rule.fluxes_at(own_jets, parameters, tape.value)
        for value, target in zip(values, targets, strict=True):
            tape.copy(
                tape.value(f"({rule.formula}) * _flux", {**parameters, "_flux": value}), target
            )
        trial.append(rule.all_trials.reshape(-1, width + 1))
        test.append(rule.all_tests.reshape(-1, width))
    return np.concatenate(trial).T, np.concatenate(test).T
