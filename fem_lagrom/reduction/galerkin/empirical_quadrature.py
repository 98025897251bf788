"""Hyper-reduction by empirical quadrature, for the terms that have no exact tensors.

Such a term is a sum over quadrature points q of w_q f(u(x_q)) . v(x_q), where f is called the flux
and v stands for the test functions and their derivatives. It first becomes a `Rule` with all its
points. `sparse_rule.py` then chooses a few points and new weights that reproduce the sum at the
training snapshots. They must reproduce its derivatives there too, because those decide whether the
reduced model is stable. `projector.py` puts the rules into the reduced system.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.assembly.quadrature_points import QuadraturePoints
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.export.pointwise import pointwise
from fem_lagrom.equation.terms.pieces import Summand
from fem_lagrom.equation.terms.polynomial import terminal
from fem_lagrom.fem.arrays import anywhere, summed
from fem_lagrom.models.modal.rule import Rule
from fem_lagrom.models.validity import Ranges
from fem_lagrom.reduction.galerkin.sparse_rule import Contributions, IntegralBlock, sparse_rule

_HELD_OUT = 5  # Every fifth snapshot is kept out of the training, to measure a rule's error.
_MOST_SNAPSHOTS = 200
_MOST_DERIVATIVES = 48


class Selection(NamedTuple):
    """The chosen points of this rank, and the factors that multiply their weights."""

    points: Any = slice(None)
    factors: Any = 1.0
    error: float = 0.0  # The relative error on held-out snapshots.


class Samples(NamedTuple):
    """Projected snapshots on which rules are trained."""

    coefficients: np.ndarray  # (samples, r)
    symbols: list[dict[str, float]]  # The time and the parameter values of each.

    def of(self, rows: Any) -> "Samples":
        numbers = np.arange(len(self.symbols))[rows]
        return Samples(self.coefficients[numbers], [self.symbols[k] for k in numbers])


def whole_rule(
    text: str,
    summands: list[Summand],
    discrete: Discretisation,
    modes: list[np.ndarray],
    tests: np.ndarray,
) -> Rule:
    """Return the rule that has all of this rank's quadrature points.

    `text` is the formula of the term's factor. The `modes` are those of `extended_modes`, and the
    `tests` have the shape (r, owned).
    """
    integrand = pointwise(summands, discrete.expander)
    test_function = terminal(integrand.tests[0])
    points = QuadraturePoints(summands[0].integral, [*discrete.functions, test_function])
    trial = np.empty((len(integrand.variables), len(points.weights), len(tests) + 1))
    for field, rows in zip(discrete.functions, modes, strict=True):
        own = [k for k, variable in enumerate(integrand.variables) if terminal(variable) is field]
        if own:
            trial[own] = points.of_rows([integrand.variables[k] for k in own], field, rows)
    test = points.of_rows(integrand.tests, test_function, tests)
    test *= points.weights[:, None]
    formulas = tuple(integrand.steps), tuple(integrand.fluxes)
    data = points.values(integrand.data)
    return Rule(text, *formulas, trial, data, test)


def sparse_copy(rule: Rule, selection: Selection, comm: Any) -> Rule:
    """Keep only the selected points of the rule, and gather those of all the ranks."""
    arrays = {}
    for name, array in rule.arrays.items():
        own = array[:, selection.points]
        if name == "test":
            own = own * np.reshape(selection.factors, (-1, 1))
        arrays[name] = np.concatenate(comm.allgather(own), axis=1)
    return replace(rule.with_arrays(arrays), error=selection.error)


class RuleTrainer:
    """Chooses the points of a model's rules.

    Args:
        groups: Samples whose rules have the same arrays. There is one group unless those arrays
            depend on a parameter.
        rules_for: Gives the rules with all their points, for a group's parameter values.
        sizes: (r,): the typical size of each coefficient, from `mode_sizes`.
        ranges: The ranges of the time, and of the parameters that stay in the rules' formulas.
        comm: The communicator of the mesh.
        row_sets: Indices of test functions. Each set's equations have a unit of their own.
    """

    def __init__(
        self,
        groups: list[Samples],
        rules_for: Callable[[dict[str, float]], list[Rule]],
        sizes: np.ndarray,
        ranges: Ranges,
        comm: Any,
        row_sets: Sequence[Any] = (slice(None),),
    ) -> None:
        self._row_sets = row_sets
        self._ranges = ranges
        self._groups = groups
        self._rules_for = rules_for
        self._sizes = sizes
        self._comm = comm

    def selections(self, tolerance: float) -> list[Selection] | None:
        """Choose the points of each rule, or return None to keep every point.

        The integrals are met to the `tolerance`, and their derivatives to its square root.
        """
        if not tolerance or sum(len(group.symbols) for group in self._groups) < _HELD_OUT:
            return None
        generator = np.random.default_rng(0)
        training = []
        unseen = []
        for group in self._groups:
            count = len(group.symbols)
            most = max(_MOST_SNAPSHOTS // len(self._groups), _HELD_OUT)
            used = np.unique(np.linspace(0, count - 1, most).round().astype(int))
            held_out = used[_HELD_OUT // 2 :: _HELD_OUT]
            rules = self._rules_for(group.symbols[0])
            seen = np.setdiff1d(used, held_out)
            training.append(self._conditions(rules, group.of(seen), tolerance, generator))
            fluxes = self._fluxes(rules, group.of(held_out))
            unseen.append(
                [IntegralBlock(own, rule.test) for own, rule in zip(fluxes, rules, strict=True)]
            )
        return [
            self._selection([block for own in training for block in own[k]], checks, tolerance)
            for k, checks in enumerate(map(list, zip(*unseen, strict=True)))
        ]

    def _selection(
        self, training: list[IntegralBlock], checks: list[IntegralBlock], tolerance: float
    ) -> Selection:
        """Choose one rule's points on `training`, and measure their error on the `checks`."""
        choice = sparse_rule(Contributions(training, self._comm), tolerance)
        if choice is None:
            return Selection()
        unseen = Contributions(checks, self._comm)
        exact = unseen.total()
        error = np.linalg.norm(unseen.total(*choice) - exact) / (np.linalg.norm(exact) or 1.0)
        return Selection(*choice, float(error))

    def _conditions(
        self, rules: list[Rule], samples: Samples, tolerance: float, generator: np.random.Generator
    ) -> list[list[IntegralBlock]]:
        """Return the integrals that each rule must match: values and random derivatives."""
        values = self._fluxes(rules, samples)
        if anywhere(self._comm, not all(np.isfinite(own).all() for own in values)):
            raise InputError(
                "A term of the equation is not finite at the projected snapshots, as a root or a "
                "logarithm is where a projection undershoots zero. Guard it with max_value or abs."
            )
        count = max(_MOST_DERIVATIVES // len(self._groups), 8)
        rows = np.linspace(0, len(samples.symbols) - 1, count).round().astype(int)
        shifts = 1e-7 * self._sizes * generator.normal(size=(count, len(self._sizes)))
        base = samples.of(rows)
        shifted = self._fluxes(rules, base._replace(coefficients=base.coefficients + shifts))
        elsewhere = self._fluxes(rules, self._at_random_values(rules, base, generator))
        conditions = []
        for rule, seen, moved, more in zip(rules, values, shifted, elsewhere, strict=True):
            changes = _finite(moved - seen[:, rows])
            own = np.concatenate([seen, _finite(more)], axis=1)
            conditions.append(self._blocks(rule, own, changes, tolerance))
        return conditions

    def _blocks(
        self, rule: Rule, values: np.ndarray, changes: np.ndarray, tolerance: float
    ) -> list[IntegralBlock]:
        """Test the `values` of the fluxes, and their `changes`, with each set of test functions."""
        blocks = []
        tests = [rule.test[..., rows] for rows in self._row_sets]
        for test in [each for each in tests if anywhere(self._comm, each.any())] or tests[:1]:
            cases = [self._unit_fluxes(IntegralBlock(values, test))]
            if len(rule.trial):  # Otherwise the fluxes do not depend on the state.
                cases.append(
                    np.sqrt(min(tolerance, 1.0)) * self._unit_fluxes(IntegralBlock(changes, test))
                )
            block = IntegralBlock(np.concatenate(cases, axis=1), test)
            blocks.append(block.smaller_block(tolerance, self._comm))
        return blocks

    def _at_random_values(
        self, rules: list[Rule], samples: Samples, generator: np.random.Generator
    ) -> Samples:
        """Repeat the states at random times and parameter values, if the fluxes depend on those."""
        texts = [text for rule in rules for text in (*rule.steps, *rule.fluxes)]
        names = sorted(frozenset().union(*map(formula.symbols, texts)).intersection(self._ranges))
        samples = samples.of(np.tile(np.arange(len(samples.symbols)), 2 * len(names)))
        drawn = [
            symbols | {name: generator.uniform(*self._ranges[name]) for name in names}
            for symbols in samples.symbols
        ]
        return samples._replace(symbols=drawn)

    def _unit_fluxes(self, block: IntegralBlock) -> np.ndarray:
        """Scale a block's fluxes so that all snapshots count alike and their total has norm 1."""
        norms = np.linalg.norm(summed(self._comm, block.total()), axis=1)
        if not norms.any():
            return block.fluxes * 0.0
        levels = np.maximum(norms, 0.01 * norms.max())
        return block.fluxes / (levels * np.linalg.norm(norms / levels))[:, None]

    def _fluxes(self, rules: list[Rule], samples: Samples) -> list[np.ndarray]:
        """Evaluate each rule's fluxes at the samples, with shape (fluxes, samples, points)."""
        extended = np.insert(samples.coefficients, 0, 1.0, axis=1)
        return [_rule_fluxes(rule, extended, samples) for rule in rules]


def _finite(values: np.ndarray) -> np.ndarray:
    """Put zero wherever a flux is undefined, as it may be far from the snapshots."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def _rule_fluxes(rule: Rule, extended: np.ndarray, samples: Samples) -> np.ndarray:
    fluxes = np.empty((len(rule.fluxes), len(extended), rule.points))
    for row, (a, symbols) in enumerate(zip(extended, samples.symbols, strict=True)):
        for f, flux in enumerate(rule.fluxes_at(rule.trial @ a, symbols)):
            fluxes[f, row] = flux
    return fluxes
