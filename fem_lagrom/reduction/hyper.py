"""Hyper-reduction: the terms that have no exact tensors, reduced by sparse quadrature."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.core import formula
from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.pieces import Piece, Summand
from fem_lagrom.equation.points import QuadraturePoints
from fem_lagrom.equation.pointwise import pointwise
from fem_lagrom.equation.polynomial import terminal
from fem_lagrom.fem.arrays import anywhere
from fem_lagrom.online.rule import Rule
from fem_lagrom.reduction.sparse_rule import Contributions, sparse_rule

_HELD_OUT = 5  # Every fifth snapshot.
_MOST_SNAPSHOTS = 200


def by_integral(pieces: list[Piece]) -> list[tuple[str, list[Summand]]]:
    """The summands that share a factor and a measure, which one rule can integrate.

    Each factor gets rules of its own, which stay accurate however a parameter rescales them.
    """
    groups = defaultdict(list)
    for piece in pieces:
        for summand in piece.summands:
            integral = summand.integral
            measure = (integral.integral_type(), integral.subdomain_id(), str(integral.metadata()))
            groups[piece.formula, measure].append(summand)
    return [(text, summands) for (text, _), summands in groups.items()]


def whole_rule(
    text: str,
    summands: list[Summand],
    discrete: Discretisation,
    modes: list[np.ndarray],
    tests: np.ndarray,
) -> Rule:
    """With all of this rank's quadrature points. `modes` are extended, and `tests` (r, owned)."""
    integrand = pointwise(summands, discrete.expander)
    test_function = terminal(integrand.tests[0])
    points = QuadraturePoints(summands[0].integral, [*discrete.functions, test_function])
    trial = np.empty((len(integrand.jets), len(points.weights), len(tests) + 1))
    for field, rows in zip(discrete.functions, modes, strict=True):
        own = [k for k, jet in enumerate(integrand.jets) if terminal(jet) is field]
        if own:
            trial[own] = points.of_rows([integrand.jets[k] for k in own], field, rows)
    test = points.of_rows(integrand.tests, test_function, tests)
    test *= points.weights[:, None]
    data = points.values(integrand.data)
    return Rule(text, tuple(integrand.steps), tuple(integrand.fluxes), trial, data, test)


def reduced_rule(whole: Rule, basis: Basis, discrete: Discretisation, tolerance: float) -> Rule:
    """The rule on a few of its points, the same on every rank. A tolerance of 0 keeps them all."""
    comm, count = discrete.comm, len(basis.times)
    everything = np.arange(whole.points), np.ones(whole.points)
    if not tolerance or count < _HELD_OUT:
        return _gathered(whole, *everything, comm)
    snapshots = np.unique(np.linspace(0, count - 1, _MOST_SNAPSHOTS).round().astype(int))
    held_out = snapshots[_HELD_OUT // 2 :: _HELD_OUT]
    training = _contributions(whole, basis, np.setdiff1d(snapshots, held_out), discrete)
    points, factors = sparse_rule(training, tolerance) or everything
    unseen = _contributions(whole, basis, held_out, discrete)
    exact = unseen.total()
    error = np.linalg.norm(unseen.total(points, factors) - exact) / (np.linalg.norm(exact) or 1.0)
    return replace(_gathered(whole, points, factors, comm), error=float(error))


def _contributions(
    rule: Rule, basis: Basis, snapshots: np.ndarray, discrete: Discretisation
) -> Contributions:
    """At the projected snapshots, each with the parameter values of its own run."""
    fluxes = np.empty((len(rule.fluxes), len(snapshots), rule.points))
    for row, k in enumerate(snapshots):
        symbols = discrete.parameters | {n: values[k] for n, values in basis.parameters.items()}
        jets = rule.trial @ np.append(1.0, basis.coefficients[k])
        for f, flux in enumerate(rule.evaluated(jets, symbols | {formula.TIME: basis.times[k]})):
            fluxes[f, row] = flux
    if anywhere(discrete.comm, not np.isfinite(fluxes).all()):
        raise InputError(
            "A term of the equation is not finite at the projected snapshots, as a root or a "
            "logarithm is where a projection undershoots zero. Guard it with max_value or abs."
        )
    return Contributions(fluxes, rule.test, discrete.comm)


def _gathered(rule: Rule, points: np.ndarray, factors: np.ndarray, comm: Any) -> Rule:
    def joined(own: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(own), axis=1)

    return replace(
        rule,
        trial=joined(rule.trial[:, points]),
        data=joined(rule.data[:, points]),
        test=joined(rule.test[:, points] * factors[:, None]),
    )
