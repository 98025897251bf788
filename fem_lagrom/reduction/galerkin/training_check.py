"""Runs of a new model over its own training data, by which `galerkin` checks its work.

They give the error that the model prints. They also show whether a sparse quadrature rule has made
the model less stable, or slower, than it is with every point. Each run has a budget of work,
counted in multiplications, so that the check takes only seconds and gives the same result on any
machine.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from fem_lagrom.core.checks import InputError
from fem_lagrom.models.model import ReducedModel, projected_start, trial_run
from fem_lagrom.models.validity import TRAINING, Limits, LimitWarning, Ranges
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.galerkin.training import Run

_BUDGET = 1e10  # The work of all the runs together: a few seconds.
_SUSPECT_BUDGET = 1e11  # The work of a run with every point, if a sparse rule is likely at fault.
_GOOD = 1e-3  # A model this close to the projected snapshots is not compared with any other.
_POOR = 0.05  # A smaller error gives no warning.
_USELESS = 0.5  # A larger one gives a warning, even if the basis can do no better.
_DECORRELATED = 3.0  # Two bounded chaotic runs have a smaller relative distance than this.
_CHAOTIC = 1e3  # The `perturbation_growth` from which a model counts as chaotic.
_UNSEEN_VALUES = 3
_BOUNDED = 10.0  # A field counts as unbounded once it is this many times its size in training.


class Replay(NamedTuple):
    """A model's run over the times of one training run. It stops early if its budget is spent."""

    run: Run
    coefficients: np.ndarray  # (times, r), NaN after a blow-up.
    work: float

    @property
    def is_complete(self) -> bool:
        return len(self.coefficients) == len(self.run.times)


def moved_to(model: ReducedModel, values: dict[str, float]) -> ReducedModel | None:
    """Return the model at these parameter values, or None if it cannot take them."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return model.with_parameters(**values)
        except InputError:
            return None


def start_for(model: ReducedModel, run: Run) -> np.ndarray:
    """Return the model's initial state if the run began there, or else the run's projected one."""
    first = run.coefficients[0]
    gap = projected_start(model) - first
    if model.system.inputs:
        gap = gap @ model.system.inputs.free
    is_same = model.start == run.times[0] and np.linalg.norm(gap) <= 1e-4 * model.system.scale
    return model.initial if is_same else first


def replay_of(model: ReducedModel, run: Run, start: np.ndarray, budget: float) -> Replay:
    """Run the model over the times of `run`, from the coefficients `start`."""
    history, (blow_up,), work = trial_run(model, start, run.times, budget)
    reached = len(history) if np.isfinite(blow_up) else np.isfinite(history[:, 0, 0]).sum()
    return Replay(run, history[:reached, 0], work)


def error_of(replay: Replay, basis: Basis, count: int | None = None) -> float:
    """Return the model's error over the first `count` times of a replay."""
    a = replay.coefficients[:count]
    first = replay.run.rows.start
    return basis.training_distances.of(slice(first, first + len(a))).error(a)


def _least_error(run: Run, basis: Basis) -> float:
    """Return the projection error of the run, which is the least that any model can have."""
    return basis.training_distances.of(run.rows).projection_error(len(basis))


def _is_poor(replay: Replay, basis: Basis) -> bool:
    """Tell whether the replay's error is clearly above the projection error."""
    return error_of(replay, basis) > 2 * _least_error(replay.run, basis) + _GOOD


def poor_replays(
    model: ReducedModel, runs: list[Run], basis: Basis
) -> list[tuple[Replay, np.ndarray]]:
    """Return the replays, with their starts, whose error is clearly above the projection error."""
    poor = []
    for run in runs:
        if moved := moved_to(model, run.parameters):
            start = start_for(moved, run)
            replay = replay_of(moved, run, start, _BUDGET / len(runs))
            if not replay.is_complete or _is_poor(replay, basis):
                poor.append((replay, start))
    return sorted(poor, key=lambda pair: (pair[0].is_complete, -error_of(pair[0], basis)))


def is_as_good(sparse: Replay, whole: Replay, basis: Basis, tolerance: float) -> bool:
    """Tell whether sparse rules are about as accurate as those with every point, and faster."""
    count = min(len(sparse.coefficients), len(whole.coefficients))
    if len(sparse.coefficients) < len(whole.coefficients) and sparse.work > whole.work:
        return False
    ours, theirs = (error_of(replay, basis, count) for replay in (sparse, whole))
    is_faster = sparse.work <= whole.work or not whole.is_complete or not np.isfinite(theirs)
    return is_faster and ours <= 2 * theirs + max(_GOOD, 10 * tolerance)


def reference_replay(
    model: ReducedModel, sparse: Replay, start: np.ndarray, basis: Basis
) -> Replay:
    """Replay the same run as `sparse` with the `model` that has every point."""
    is_suspect = error_of(sparse, basis) > 10 * _least_error(sparse.run, basis)
    return replay_of(model, sparse.run, start, _SUSPECT_BUDGET if is_suspect else _BUDGET / 4)


def unseen_values(parameters: dict[str, float], ranges: Ranges) -> list[dict[str, float]]:
    """Draw parameter values between the training runs, at which stability is tested too."""
    if not ranges:
        return [parameters]
    sampler = qmc.LatinHypercube(len(ranges), seed=np.random.default_rng(0))
    rows = qmc.scale(sampler.random(_UNSEEN_VALUES), *np.transpose(list(ranges.values())))
    return [parameters | dict(zip(ranges, row, strict=True)) for row in rows.tolist()]


def stays_bounded(model: ReducedModel, start: np.ndarray, run: Run, sizes: np.ndarray) -> bool:
    """Tell whether the model runs for twice as long as `run`, within its budget, and is bounded.

    This needs no full run, so it can test parameter values and times that training did not see.
    """
    times = np.append(run.times, run.times[1:] + np.ptp(run.times))
    history = trial_run(model, start, times, _BUDGET / _UNSEEN_VALUES).coefficients
    return bool(np.abs(history / sizes).max() < _BOUNDED)  # It is False if any entry is NaN.


def with_training_error(
    model: ReducedModel, runs: list[Run], basis: Basis, sizes: np.ndarray, unstated: list[str]
) -> ReducedModel:
    """Give the model its error on the training data, and warn if that is unexpectedly large.

    The runs' values of the `unstated` parameters are assumed. A model that follows every run as
    well as its modes allow confirms them. Any other gets no error, because it may be exact.
    """
    replays = []
    for run in runs:
        if len(run.times) > 1 and (moved := moved_to(model, run.parameters)):
            replay = replay_of(moved, run, start_for(moved, run), _BUDGET / len(runs))
            replays += [(replay, moved)] if len(replay.coefficients) > 1 else []
    if not replays:
        return model
    if unstated and any(_is_poor(replay, basis) for replay, _ in replays):
        _warn_of_unstated(unstated)
        return model
    worst, moved = max(replays, key=lambda pair: error_of(pair[0], basis))
    error = error_of(worst, basis)
    measured_on = TRAINING if basis.knows_snapshots else f"{TRAINING} as far as the modes hold them"
    ends = [replay.run.times[len(replay.coefficients) - 1] for replay, _ in replays]
    if not all(replay.is_complete for replay, _ in replays):
        measured_on += f" up to t = {min(ends):g}"
    span: tuple[float, float] | None = (float(basis.times.min()), float(basis.times.max()))
    expected = _least_error(worst.run, basis)
    if error > _POOR:
        span = None  # The model promises no single run, so later times are as good as any.
        if error < _DECORRELATED and _is_chaotic(moved, worst, sizes):
            measured_on += ", where it is chaotic"
        elif error > 2 * expected or error > _USELESS:
            _warn(worst, error, expected, model)
    return replace(model, limits=Limits(model.limits.ranges, span, error, measured_on))


def perturbation_growth(
    model: ReducedModel, times: np.ndarray, coefficients: np.ndarray, sizes: np.ndarray
) -> float:
    """Return how many times more a tiny change of the start grows than the state does.

    The `coefficients` are the model's own at the first of the `times`, and `sizes` are the modes'.
    """
    change = 1e-7 * np.random.default_rng(0).normal(size=len(sizes))
    start = coefficients[0] + change * sizes
    twin = trial_run(model, start, times[: len(coefficients)], 2 * _BUDGET).coefficients[:, 0]
    gaps = np.linalg.norm((twin - coefficients) / sizes, axis=1)
    states = np.maximum(np.linalg.norm(coefficients / sizes, axis=1), 1.0)
    return float(np.nanmax(gaps / states) / np.linalg.norm(change))


def _is_chaotic(model: ReducedModel, replay: Replay, sizes: np.ndarray) -> bool:
    return perturbation_growth(model, replay.run.times, replay.coefficients, sizes) > _CHAOTIC


def _warn_of_unstated(names: list[str]) -> None:
    example = ", ".join(f"'{name}': ..." for name in names)
    warnings.warn(
        f"This model's error is not known. The snapshots do not state the parameter values at "
        f"which they were made, and the model does not follow them at the assumed ones. Make each "
        f"run with Snapshots(..., parameters={{{example}}}).",
        LimitWarning,
        stacklevel=4,
    )


def _warn(replay: Replay, error: float, expected: float, model: ReducedModel) -> None:
    if np.isfinite(error):
        fault = f"is {error:.0%} off on its own training data"
    else:
        time = replay.run.times[np.isfinite(replay.coefficients[:, 0]).sum()]
        fault = f"blows up on its own training data, before t = {time:g}"
    other = "projection='energy'" if model.system.projection == "l2" else "a closure"
    warnings.warn(
        f"This reduced model {fault}, where its basis misses {expected:.1%} of what varies. "
        f"Try more modes, {other}, or fem_lagrom.reduce, which chooses them for you.",
        LimitWarning,
        stacklevel=4,
    )
