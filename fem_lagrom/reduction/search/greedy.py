"""The main loop of `reduce`: fit a model, check it on new full runs, and retrain it if it fails.

The POD-greedy method (Haasdonk and Ohlberger, 2008) trains where an error estimator is largest. No
such estimator exists for a general form, so here the error is measured against full runs. They are
placed where an error indicator is largest: the difference between the model and one with more
modes. A check that fails joins the training runs. The stated error comes from checks that were all
run after the final model was fixed.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import islice
from math import ceil
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, count, positive
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.core.terminal import stages
from fem_lagrom.core.times import increasing_times
from fem_lagrom.equation.equation import Equation, discretise, temporary_parameters
from fem_lagrom.models.steady import steady_times
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.reduction.fields import with_fields_if_possible
from fem_lagrom.reduction.galerkin.projection import require_reducible
from fem_lagrom.reduction.galerkin.training import minor_components
from fem_lagrom.reduction.replay import replay
from fem_lagrom.reduction.search import steady
from fem_lagrom.reduction.search.candidates import Fit, Search
from fem_lagrom.reduction.search.diagnosis import diagnose
from fem_lagrom.reduction.search.errors import MOST_WORK, RunErrors, hard_output, percent
from fem_lagrom.reduction.search.ranges import ParameterBox, Values, gaps_between
from fem_lagrom.reduction.search.result import Evidence, Reduction
from fem_lagrom.reduction.search.runs import FullRuns, RunSource, computed_run
from fem_lagrom.simulation.model import FullOrderModel
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.transport.diagnostics import Diagnostic

_LEAST_TOLERANCE = 1e-6  # The method of snapshots resolves no more in double precision.
_INDICATED_POINTS = (6, 12, 18)  # Those for each check: with one parameter, with two, with more.
_RANDOM_CANDIDATES = 4  # Of this many random points, the one farthest from all runs is checked.


def reduce(
    equation: Equation | FullOrderModel,
    times: ArrayLike | None = None,
    *,
    parameters: Mapping[str, tuple[float, float]] | None = None,
    inputs: Mapping[str, tuple[float, float]] | None = None,
    tolerance: float = 0.01,
    ftle: Diagnostic | None = None,
    budget: int | None = None,
    max_rank: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> Reduction:
    """Make the smallest reduced model that meets a tolerance, and measure its error.

    It chooses the training values, the rank, the scale of each field, the basis, the projection and
    the quadrature rules. If it cannot meet the tolerance, it returns its best model, with a
    `LimitWarning` that gives the error and the cause. The equation's parameters are left unchanged.

    Args:
        equation: What to reduce. To choose the full model's options, pass a `FullOrderModel`.
        times: Increasing times at which the model must be right. The full model starts at t = 0,
            and the reduced model at the first of them. A steady equation takes none.
        parameters: The range (low, high) of each parameter that the model must cover. The others
            keep the equation's values.
        inputs: The range (low, high) of each input that the model must cover. It is trained and
            checked on random signals, from slow ones to those with a jump between any two of the
            times. It then starts at t = 0. The other inputs keep the equation's signals.
        tolerance: The allowed error of each field: its L2 distance from a full run over
            all the times, relative to what varies in it: its distance from its mean over space
            and time. It also holds for each of the equation's `outputs`.
        ftle: An FTLE or another diagnostic. The tolerance then also holds for its fields, and the
            lambda and alpha bases are among the candidates.
        budget: The most full runs to make, the checks included. By default it is 4 with no
            parameter, and 10, 17, 23, 30, ... with one, two, three, four. An input counts as two.
            A steady equation gets 100, and 100 more for each parameter.
        max_rank: The most modes that the model may have.
        seed: Fixes the random signals, and the random parameter values of the checks.
        progress: Whether to report each step on the standard error stream.
    """
    result = reduction_from(
        computed_run, equation, times, parameters, inputs, tolerance, ftle, budget, max_rank, seed,
        progress,
    )  # fmt: skip
    if not result.meets_tolerance:
        warnings.warn(result.verdict, LimitWarning, stacklevel=2)
    return result


def reduction_from(
    source: RunSource,
    equation: Equation | FullOrderModel,
    times: ArrayLike | None,
    parameters: Mapping[str, tuple[float, float]] | None,
    inputs: Mapping[str, tuple[float, float]] | None,
    tolerance: float,
    ftle: Diagnostic | None,
    budget: int | None,
    max_rank: int,
    seed: int,
    progress: bool = True,
) -> Reduction:
    """Do what `reduce` does, with the training and check runs of a `source`, and do not warn."""
    tolerance = _checked_tolerance(tolerance)
    full = _full_model(equation, tolerance)
    is_steady = full.equation.steady
    times = steady_times(times, is_steady, "reduce")
    times = times if is_steady else _checked_times(times)
    seed = count("seed", seed, least=0)
    ranges = ParameterBox(full.equation, times, parameters, inputs, seed)
    if is_steady:
        budget = steady.checked_budget(budget, ranges, ftle)
    budget = 4 + 13 * len(ranges) // 2 if budget is None else count("budget", budget, least=2)
    max_rank = count("max_rank", max_rank)
    if not isinstance(ftle, Diagnostic | None):
        raise InputError(f"ftle must be a diagnostic such as FTLE(horizon=0.1), not {ftle!r}.")
    with (
        temporary_parameters(full.equation, ranges.defaults),
        stages() if progress else nullcontext() as stage,
    ):
        require_reducible(discretise(full.equation), max_rank)
        runs, greedy = (steady.SteadyRuns, _SteadyGreedy) if is_steady else (FullRuns, _Greedy)
        full_runs = runs(full, ranges.times, ranges, ftle, budget, stage, source)
        return greedy(full_runs, tolerance, max_rank, seed).reduction()


def _checked_times(values: ArrayLike) -> np.ndarray:
    times = increasing_times(values)
    if len(times) < 2 or times[0] < 0:
        raise InputError(
            "Give at least two times, from 0 on, such as numpy.linspace(0, stop, 41). The reduced "
            "model starts at the first of them."
        )
    return times


def _checked_tolerance(value: float) -> float:
    tolerance = positive("tolerance", value)
    if not _LEAST_TOLERANCE <= tolerance < 1:
        raise InputError(
            f"tolerance is a relative error from {_LEAST_TOLERANCE:g} to below 1, not {value!r}. "
            "For one percent, write 0.01."
        )
    return tolerance


def _full_model(equation: Equation | FullOrderModel, tolerance: float) -> FullOrderModel:
    """Return the user's full model, or one with time steps far more accurate than `tolerance`."""
    if isinstance(equation, FullOrderModel):
        return equation
    if not isinstance(equation, Equation):
        raise InputError(
            f"reduce needs an Equation on a mesh, such as MyEquation(mesh), not {equation!r}."
        )
    return FullOrderModel(equation, tolerance=min(1e-5, 1e-3 * tolerance))


class _Greedy:
    """The state of one call of `reduce`: its training runs, its budget and its random numbers."""

    _search_kind: Callable[..., Search] = Search

    def __init__(self, full_runs: FullRuns, tolerance: float, max_rank: int, seed: int) -> None:
        ranges = full_runs.ranges
        self._full_runs = full_runs
        self._ranges = ranges
        self._tolerance = tolerance
        self._max_rank = max_rank
        self._generator = np.random.default_rng(seed)
        self._wanted_checks = max(1, min(self._enough_checks(), full_runs.budget // 2))
        self._least_checks = ceil(2 * self._wanted_checks / 3)
        self._training: list[Snapshots] = []
        self._hard_output = ""

    def reduction(self) -> Reduction:
        """Fit and check models until one passes, or until more training cannot help."""
        began = perf_counter()
        full_runs = self._full_runs
        self._train_first(full_runs.budget - self._wanted_checks)
        while True:
            search = self._search()
            fit = search.best()
            full_runs.report(
                f"Model of rank {fit.model.rank} ({fit.candidate}): "
                f"error {percent(fit.error)} in training"
            )
            if self._finds_hard_output(fit, fit.scores):
                continue
            checks, scores = self._checks(search, fit)
            self._finds_hard_output(fit, scores)
            if not self._should_retrain(search, fit, scores):
                return self._result(search, fit, checks, scores, perf_counter() - began)
            self._training += checks

    def _search(self) -> Search:
        arguments = self._full_runs, self._training, self._tolerance, self._max_rank
        if self._hard_output:
            return Search(*arguments, self._hard_output)
        return self._search_kind(*arguments)

    def _finds_hard_output(self, fit: Fit, scores: list[RunErrors]) -> bool:
        """Note the first integral output that is far worse than the fields, for adjoint modes."""
        name = hard_output(scores, self._tolerance)
        if not name or self._hard_output or fit.model.steady:
            return False
        if not discretise(self._full_runs.equation).statement.outputs[name].form.empty():
            self._hard_output = name
        return bool(self._hard_output)

    def _enough_checks(self) -> int:
        return len(self._ranges) + 2 if len(self._ranges) else 1

    def _train_first(self, most: int) -> None:
        """Make the first training runs, but no more than the `most`."""
        full_runs = self._full_runs
        for values in self._ranges.first_values(most):
            self._training.append(full_runs.run(values))
            self._report(values, "for training")
        full_runs.report("Fitting models. The first use also compiles them, for half a minute.")

    def _report(self, values: Values, outcome: str) -> None:
        runs = self._full_runs
        where = f" at {self._ranges.as_text(values)}" if values else ""
        runs.report(f"Full run {runs.used} of at most {runs.budget}{where}: {outcome}")

    def _should_retrain(self, search: Search, fit: Fit, scores: list[RunErrors]) -> bool:
        """Tell whether a check has failed, more training can help, and the budget allows checks."""
        if max(score.error for score in scores) <= self._tolerance:
            return False
        if fit.error <= self._tolerance:
            return self._full_runs.left >= self._least_checks
        # One run is kept back, to find the cause if the next model fails too.
        can_check = self._full_runs.left > self._least_checks
        # A hard output gains from more runs, even where the modes hold their fields well.
        return can_check and (bool(self._hard_output) or search.lacks_snapshots(fit, scores))

    def _checks(self, search: Search, fit: Fit) -> tuple[list[Snapshots], list[RunErrors]]:
        """Make new full runs and score the model on them. Stop early if it must be trained more."""
        wanted = min(self._wanted_checks, self._full_runs.left)
        if fit.error > self._tolerance:  # One run is kept back, to find the cause.
            wanted = max(1, min(wanted, self._full_runs.left - 1))
        checks = []
        scores = []
        for values in islice(self._check_values(search, fit), wanted):
            checks.append(self._full_runs.run(values))
            scores.append(search.measure.errors(fit.model, fit.basis, checks[-1]))
            error = percent(scores[-1].error, self._tolerance)
            self._report(values, f"the model's error is {error}")
            # A steady check adds one snapshot, which alone would not be worth a new search.
            is_batch = not fit.model.steady and self._is_batch(checks)
            if is_batch and self._should_retrain(search, fit, scores):
                break
        return checks, scores

    def _is_batch(self, checks: list[Snapshots]) -> bool:
        """Tell whether enough runs have come for a new search, which costs as much as many runs."""
        enough = min(len(self._training), len(self._ranges), (self._wanted_checks + 1) // 2)
        enough = self._wanted_checks if self._hard_output else enough
        return len(checks) >= enough or self._full_runs.left <= self._wanted_checks

    def _check_values(self, search: Search, fit: Fit) -> Iterator[Values]:
        """Yield the parameter values of the checks.

        The first half maximise the error indicator times the distance from all earlier runs. The
        others are random, so that a weakness which the indicator misses can still be found.
        """
        ranges = self._ranges
        generator = self._generator
        taken = [ranges.point_of(symbol_values(run)) for run in self._training]
        indicated = (self._wanted_checks + 1) // 2 if len(ranges) else 0
        for point in islice(self._hardest_points(search, fit, taken), indicated):
            taken.append(point)
            yield ranges.at(point)
        while True:
            points = np.array([ranges.random_point(generator) for _ in range(_RANDOM_CANDIDATES)])
            taken.append(points[gaps_between(points, taken).argmax()])
            yield ranges.at(taken[-1])

    def _hardest_points(
        self, search: Search, fit: Fit, taken: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """Yield the points of the unit cube that maximise the indicator times the distance."""
        ranges = self._ranges
        points = ranges.spread_points(self._generator)
        indicator = cache(lambda k: self._error_indicator(fit, ranges.at(points[k])))
        while True:
            gaps = gaps_between(points, taken)
            farthest = np.argsort(-gaps, kind="stable")[: _INDICATED_POINTS[: len(ranges)][-1]]
            yield points[max(farthest, key=lambda k: indicator(k) * gaps[k])]

    def _error_indicator(self, fit: Fit, values: Values) -> float:
        """Return the relative distance between the model's run and that of a larger model."""
        times = self._full_runs.times
        ours, larger = (
            replay(model, values, times, MOST_WORK).coefficients
            for model in (fit.model, fit.larger)
        )
        difference = larger - np.pad(ours, ((0, 0), (0, larger.shape[1] - ours.shape[1])))
        relative = np.linalg.norm(difference) / (np.linalg.norm(larger) or 1.0)
        # The lower bound lets the distance decide where the two models agree.
        return float(np.clip(np.nan_to_num(relative, nan=1.0), 0.1 * self._tolerance, 1.0))

    def _result(
        self,
        search: Search,
        fit: Fit,
        checks: list[Snapshots],
        scores: list[RunErrors],
        seconds: float,
    ) -> Reduction:
        """State the error, diagnose it if it is too large, and collect the evidence."""
        full_runs = self._full_runs
        ranges = self._ranges
        # A training run that is worse than all the checks is also evidence of the worst error.
        error = max(fit.error, *(score.error for score in scores))
        cause = None
        explanation = ""
        if error > self._tolerance:
            cause, explanation = diagnose(search, fit, checks[-1], scores, full_runs)
        scope = minor_components(fit.basis, full_runs.equation)
        limits = replace(
            ranges.limits(),
            span=None if fit.model.steady else full_runs.span,
            error=error,
            measured_on="unseen runs" + scope,
        )
        model = replace(fit.model, limits=limits)
        clock = perf_counter()
        replay(model, {}, full_runs.times, MOST_WORK)
        model_seconds = perf_counter() - clock
        shown = min(len(fit.basis), fit.larger.rank + 2)
        evidence = Evidence(
            title=repr(full_runs.equation),
            multipliers=tuple(full_runs.equation.state[k] for k in fit.basis.missing_parts),
            ranges=ranges,
            scope=scope,
            choice=str(fit.candidate),
            training=fit.scores,
            checks=scores,
            tried={str(candidate): errors for candidate, errors in search.tried.items()},
            projection_errors=[search.projection_error(fit.candidate, r + 1) for r in range(shown)],
            budget=full_runs.budget,
            seconds=seconds,
            full_seconds=float(np.median([run.seconds for run in self._training])),
            model_seconds=model_seconds,
            explanation=explanation,
        )
        return Reduction(
            model=with_fields_if_possible(full_runs.equation, fit.basis, model),
            basis=fit.basis[: fit.model.rank],
            error=error,
            tolerance=self._tolerance,
            cause=cause,
            full_runs=full_runs.used,
            _evidence=evidence,
        )


class _SteadyGreedy(_Greedy):
    """The same loop, with the values and the number of checks that `steady.py` chooses."""

    _search_kind = steady.SteadySearch

    def _enough_checks(self) -> int:
        return steady.enough_checks(self._ranges)

    def _train_first(self, most: int) -> None:
        runs = self._full_runs
        assert isinstance(runs, steady.SteadyRuns)
        self._training += runs.first_runs(most, self._tolerance, self._max_rank)

    def _hardest_points(
        self, search: Search, fit: Fit, taken: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        assert isinstance(search, steady.SteadySearch)
        return search.hardest_points(fit, taken)
