"""Runs of a new model over its own training data, by which `galerkin` checks its work.

They give the error that the model prints. They also show whether a sparse quadrature rule has made
the model less stable, or slower, than it is with every point.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from fem_lagrom.models.modal.algebraic import free_combinations
from fem_lagrom.models.model import ReducedModel, projected_start
from fem_lagrom.models.validity import TRAINING, LimitWarning, Ranges
from fem_lagrom.reduction.galerkin.projector import Projector
from fem_lagrom.reduction.galerkin.training import minor_components
from fem_lagrom.reduction.replay import Replay, Run, model_at, perturbation_growth, replay

_BUDGET = 1e10  # The work of all the runs together: a few seconds.
_SUSPECT_BUDGET = 1e11  # The work of a run with every point, if a sparse rule is likely at fault.
_GOOD = 1e-3  # A model this close to the projected snapshots is not compared with any other.
_POOR = 0.05  # A smaller error gives no warning.
_USELESS = 0.5  # A larger one gives a warning, even if the basis can do no better.
_DECORRELATED = 3.0  # Two bounded chaotic runs have a smaller relative distance than this.
_CHAOTIC = 1e3  # The `perturbation_growth` from which a model counts as chaotic.
_UNSEEN_VALUES = 3
_BOUNDED = 10.0  # A field counts as unbounded once it is this many times its size in training.


ModelWithEveryPoint = Callable[[dict[str, float]], ReducedModel]
"""Makes the model whose rules keep every point, at the given parameter values."""


class _Comparison(NamedTuple):
    """A training `run`, and a model's replay of it, which stops early if its budget is spent."""

    run: Run
    ours: Replay
    start: np.ndarray

    @property
    def reached(self) -> int:
        """The number of times that can be judged. After a blow-up, that is all of them."""
        if self.ours.has_failed:
            return len(self.run.times)
        return int(np.isfinite(self.ours.coefficients[:, 0]).sum())

    @property
    def is_complete(self) -> bool:
        return self.reached == len(self.run.times)

    @property
    def is_poor(self) -> bool:
        """Whether the error is clearly above the projection error, which is the least possible."""
        return self.error() > 2 * self.run.projection_error() + _GOOD

    def error(self, count: int | None = None) -> float:
        """Return the model's error over the first `count` times, or over all that it reached."""
        rows = slice(count or self.reached)
        return float(self.run.part(rows).errors(self.ours.coefficients[rows]).max())


def _comparisons(model: ReducedModel, runs: list[Run]) -> list[_Comparison]:
    """Replay each run whose parameter values the model can take."""
    found = []
    for run in runs:
        if moved := model_at(model, run.parameters):
            start = moved.initial if _begins_like(moved, run) else run.coefficients[0]
            ours = replay(moved, run.parameters, run.times, _BUDGET / len(runs), start)
            found.append(_Comparison(run, ours, start))
    return found


def _begins_like(model: ReducedModel, run: Run) -> bool:
    """Tell whether the run began at the model's own initial state."""
    if model.steady:
        return True
    gap = projected_start(model) - run.coefficients[0]
    gap = gap @ free_combinations(model.system.dirichlet, ~model.system.algebraic)
    return model.start == run.times[0] and bool(np.linalg.norm(gap) <= 1e-4 * model.system.scale)


def is_accurate_in_training(
    model: ReducedModel, with_every_point: ModelWithEveryPoint, runs: list[Run], tolerance: float
) -> bool:
    """Tell whether the model is about as accurate as one with every point, and faster.

    They are compared on the run that the model follows worst.
    """
    poor = [each for each in _comparisons(model, runs) if not each.is_complete or each.is_poor]
    if not poor:
        return True
    sparse = min(poor, key=lambda each: (each.is_complete, -each.error()))
    run = sparse.run
    budget = _SUSPECT_BUDGET if sparse.error() > 10 * run.projection_error() else _BUDGET / 4
    reference = replay(with_every_point(run.parameters), {}, run.times, budget, sparse.start)
    whole = sparse._replace(ours=reference)
    is_cheaper = sparse.ours.work <= reference.work
    if sparse.reached < whole.reached and not is_cheaper:
        return False
    ours, theirs = (each.error(min(sparse.reached, whole.reached)) for each in (sparse, whole))
    is_faster = is_cheaper or not whole.is_complete or not np.isfinite(theirs)
    return is_faster and ours <= 2 * theirs + max(_GOOD, 10 * tolerance)


def is_stable_elsewhere(
    model: ReducedModel, with_every_point: ModelWithEveryPoint, projector: Projector, ranges: Ranges
) -> bool:
    """Tell whether the model stays bounded at unseen parameter values, for twice the training time.

    This needs no full run. The model also passes if the one with every point is unbounded too.
    """
    times = max((run.times for run in projector.runs), key=np.ptp)
    times = np.append(times, times[1:] + np.ptp(times))

    def stays_bounded(each: ReducedModel, start: np.ndarray) -> bool:
        history = replay(each, {}, times, _BUDGET / _UNSEEN_VALUES, start).coefficients
        largest = np.abs(history / projector.sizes).max()  # It is NaN if the run ended early.
        return projector.discrete.comm.bcast(bool(largest < _BOUNDED))

    for values in _unseen_values(projector.parameters, ranges):
        sparse = model_at(model, values)
        if sparse and not stays_bounded(sparse, sparse.initial):
            # One run with every point is all that this check can afford.
            return not stays_bounded(with_every_point(values), sparse.initial)
    return True


def _unseen_values(parameters: dict[str, float], ranges: Ranges) -> list[dict[str, float]]:
    """Draw parameter values between the training runs."""
    if not ranges:
        return [parameters]
    sampler = qmc.LatinHypercube(len(ranges), seed=np.random.default_rng(0))
    rows = qmc.scale(sampler.random(_UNSEEN_VALUES), *np.transpose(list(ranges.values())))
    return [parameters | dict(zip(ranges, row, strict=True)) for row in rows.tolist()]


def with_training_error(model: ReducedModel, projector: Projector) -> ReducedModel:
    """Give the model its error on the training data, and warn if that is unexpectedly large.

    Parameter values that the snapshots did not state are assumed. A model that follows every run as
    well as its modes allow confirms them. Any other gets no error, because it may be exact.
    """
    basis = projector.basis
    scope = minor_components(basis, projector.equation)
    comparisons = [c for c in _comparisons(model, projector.runs) if c.reached > 1 or model.steady]
    if not comparisons:
        return model
    unstated = [n for n in model.parameters if n not in basis.parameters or n in basis.assumed]
    if unstated and any(each.is_poor for each in comparisons):
        _warn_of_unstated(unstated)
        return model
    worst = max(comparisons, key=_Comparison.error)
    error = worst.error()
    measured_on = TRAINING if basis.knows_snapshots else f"{TRAINING} as far as the modes hold them"
    if not all(each.is_complete for each in comparisons):
        measured_on += (
            f" up to t = {min(each.run.times[each.reached - 1] for each in comparisons):g}"
        )
    if not any(_begins_like(each.ours.model, each.run) for each in comparisons):
        measured_on += ", which do not begin at its initial state"
    if basis.error_scale == "norm":
        measured_on += ", relative to each field's norm"
    span: tuple[float, float] | None = (float(basis.times.min()), float(basis.times.max()))
    if model.steady:
        span = None
        if error > _POOR:
            _warn(worst)
    elif error > _POOR:
        span = None  # The model promises no single run, so later times are as good as any.
        if error < _DECORRELATED and perturbation_growth(worst.ours, projector.sizes) > _CHAOTIC:
            measured_on += ", where it is chaotic"
        elif error > 2 * worst.run.projection_error() or error > _USELESS:
            _warn(worst)
    limits = replace(model.limits, span=span, error=error, measured_on=measured_on + scope)
    return replace(model, limits=limits)


def _warn_of_unstated(names: list[str]) -> None:
    example = ", ".join(f"'{name}': ..." for name in names)
    warnings.warn(
        f"This model's error is not known. The snapshots do not state the parameter values at "
        f"which they were made, and the model does not follow them at the assumed ones. Make each "
        f"run with Snapshots(..., parameters={{{example}}}).",
        LimitWarning,
        stacklevel=4,
    )


def _warn(worst: _Comparison) -> None:
    if np.isfinite(worst.error()):
        fault = f"is {worst.error():.0%} off on its own training data"
    elif worst.ours.model.steady:
        fault = "has no solution at some of its own training values"
    else:
        time = worst.run.times[np.isfinite(worst.ours.coefficients[:, 0]).sum()]
        fault = f"blows up on its own training data, before t = {time:g}"
    other = "projection='energy'" if worst.ours.model.system.projection == "l2" else "a closure"
    warnings.warn(
        f"This reduced model {fault}, where its basis misses {worst.run.projection_error():.1%}. "
        "If the equation has changed since the snapshots were made, make them again. Otherwise "
        f"try more modes, {other}, or fem_lagrom.reduce, which chooses them for you.",
        LimitWarning,
        stacklevel=4,
    )
