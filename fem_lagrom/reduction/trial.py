"""Runs of a new model over its own training data, by which `galerkin` checks its work.

They give the error that the model prints, and they show whether a sparse quadrature rule has made
the model less stable, or slower, than it is with every point.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.core.checks import InputError
from fem_lagrom.online.limits import TRAINING, Limits, LimitWarning
from fem_lagrom.online.model import ReducedModel, projected_start, trial_run
from fem_lagrom.reduction.training import Run

_BUDGET = 1e10  # The work of all the runs together: a few seconds.
_SUSPECT_BUDGET = 1e11  # That of a run with every point, once a sparse rule is likely at fault.
_GOOD = 1e-3  # A model this close to the projected snapshots needs no second look.
_POOR = 0.05  # A smaller error is no surprise.
_DECORRELATED = 3.0  # No bounded chaotic run is further than this from another.


class Trial(NamedTuple):
    """A model's run over one training run, as far as its budget let it go."""

    run: Run
    coefficients: np.ndarray  # (times, r), NaN after a blow-up.
    work: float

    @property
    def is_whole(self) -> bool:
        return len(self.coefficients) == len(self.run.times)


def moved_to(model: ReducedModel, run: Run) -> ReducedModel | None:
    """The model at the run's parameter values, or None if it cannot take them."""
    with warnings.catch_warnings(action="ignore", category=LimitWarning):
        try:
            return model.with_parameters(**run.parameters)
        except InputError:
            return None


def start_for(model: ReducedModel, run: Run) -> np.ndarray:
    """The model's own initial state if that is the run's, and otherwise the run's projected."""
    first = run.coefficients[0]
    gap = projected_start(model) - first
    if model.system.inputs:
        gap = gap @ model.system.inputs.free
    is_same = model.start == run.times[0] and np.linalg.norm(gap) <= 1e-4 * model.system.scale
    return model.initial if is_same else first


def tried(model: ReducedModel, run: Run, start: np.ndarray, budget: float) -> Trial:
    history, (blow_up,), work = trial_run(model, start, run.times, budget)
    reached = len(history) if np.isfinite(blow_up) else np.isfinite(history[:, 0, 0]).sum()
    return Trial(run, history[:reached, 0], work)


def error_of(trial: Trial, basis: Basis, count: int | None = None) -> float:
    """The worst relative L2 error of any field, over the first `count` times that were reached."""
    a, first = trial.coefficients[:count], trial.run.rows.start
    return float(basis.training_distances.of(slice(first, first + len(a))).relative(a).max())


def _least_error(run: Run, basis: Basis) -> float:
    """That of the run's own projection."""
    return error_of(Trial(run, run.coefficients, 0.0), basis)


def doubtful_trials(
    model: ReducedModel, runs: list[Run], basis: Basis
) -> list[tuple[Trial, np.ndarray]]:
    """The runs, with their starts, that the model follows clearly worse than its basis does."""
    doubtful = []
    for run in runs:
        if moved := moved_to(model, run):
            start = start_for(moved, run)
            trial = tried(moved, run, start, _BUDGET / len(runs))
            if not trial.is_whole or error_of(trial, basis) > 2 * _least_error(run, basis) + _GOOD:
                doubtful.append((trial, start))
    return sorted(doubtful, key=lambda pair: (pair[0].is_whole, -error_of(pair[0], basis)))


def is_as_good(sparse: Trial, whole: Trial, basis: Basis, tolerance: float) -> bool:
    """Whether a run with sparse rules is about as accurate as one with every point, and faster."""
    count = min(len(sparse.coefficients), len(whole.coefficients))
    if len(sparse.coefficients) < len(whole.coefficients) and sparse.work > whole.work:
        return False
    ours, theirs = (error_of(trial, basis, count) for trial in (sparse, whole))
    is_faster = sparse.work <= whole.work or not whole.is_whole or not np.isfinite(theirs)
    return is_faster and ours <= 2 * theirs + max(_GOOD, 10 * tolerance)


def rival_trial(model: ReducedModel, sparse: Trial, start: np.ndarray, basis: Basis) -> Trial:
    """The run of the `model` with every point, to be compared with the `sparse` one."""
    is_suspect = error_of(sparse, basis) > 10 * _least_error(sparse.run, basis)
    return tried(model, sparse.run, start, _SUSPECT_BUDGET if is_suspect else _BUDGET / 4)


def measured(model: ReducedModel, runs: list[Run], basis: Basis, sizes: np.ndarray) -> ReducedModel:
    """The model with its error on the training data. It warns if that error is a surprise."""
    trials = []
    for run in runs:
        if len(run.times) > 1 and (moved := moved_to(model, run)):
            trial = tried(moved, run, start_for(moved, run), _BUDGET / len(runs))
            trials += [(trial, moved)] if len(trial.coefficients) > 1 else []
    if not trials:
        return model
    worst, moved = max(trials, key=lambda pair: error_of(pair[0], basis))
    error, measured_on = error_of(worst, basis), TRAINING
    ends = [trial.run.times[len(trial.coefficients) - 1] for trial, _ in trials]
    if not all(trial.is_whole for trial, _ in trials):
        measured_on += f" up to t = {min(ends):g}"
    span: tuple[float, float] | None = (float(basis.times.min()), float(basis.times.max()))
    expected = _share_missed(worst.run, basis)
    if error > _POOR:
        span = None  # The model promises no single run, so later times are as good as any.
        if error < _DECORRELATED and _is_chaotic(moved, worst, sizes):
            measured_on += ", where it is chaotic"
        elif error > 2 * expected:
            _warn(worst, error, expected, model)
    return replace(model, limits=Limits(model.limits.ranges, span, error, measured_on))


def _share_missed(run: Run, basis: Basis) -> float:
    """What the basis misses of the whole state, which is the error that its user expects."""
    distances = basis.training_distances.of(run.rows)
    total = distances.snapshot_squares.sum()
    return float(np.sqrt(distances.squares(run.coefficients).sum() / total)) if total else 0.0


def _is_chaotic(model: ReducedModel, trial: Trial, sizes: np.ndarray) -> bool:
    """Whether a tiny change of the start grows a thousand times more than the state does."""
    a, change = trial.coefficients / sizes, 1e-7 * np.random.default_rng(0).normal(size=len(sizes))
    twin = tried(model, trial.run, (a[0] + change) * sizes, 2 * trial.work).coefficients / sizes
    count = min(len(a), len(twin))
    gaps = np.linalg.norm(twin[:count] - a[:count], axis=1)
    states = np.maximum(np.linalg.norm(a[:count], axis=1), 1.0)
    return bool(np.nanmax(gaps / states) > 1e3 * np.linalg.norm(change))


def _warn(trial: Trial, error: float, expected: float, model: ReducedModel) -> None:
    if np.isfinite(error):
        fault = f"is {error:.0%} off on its own training data"
    else:
        time = trial.run.times[np.isfinite(trial.coefficients[:, 0]).sum()]
        fault = f"blows up on its own training data, before t = {time:g}"
    other = "projection='energy'" if model.system.projection == "l2" else "a closure"
    warnings.warn(
        f"This reduced model {fault}, although its basis misses only {expected:.1%} of the state. "
        f"Try more modes, {other}, or fem_lagrom.reduce, which chooses them for you.",
        LimitWarning,
        stacklevel=4,
    )
