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

from fem_lagrom.bases.basis import Basis
from fem_lagrom.core.checks import InputError
from fem_lagrom.online.limits import TRAINING, Limits, LimitWarning, Ranges
from fem_lagrom.online.model import ReducedModel, projected_start, trial_run
from fem_lagrom.reduction.training import Run

_BUDGET = 1e10  # The work of all the runs together: a few seconds.
_SUSPECT_BUDGET = 1e11  # The work of a run with every point, if a sparse rule is likely at fault.
_GOOD = 1e-3  # A model this close to the projected snapshots is not compared with any other.
_POOR = 0.05  # A smaller error gives no warning.
_DECORRELATED = 3.0  # Two bounded chaotic runs have a smaller relative distance than this.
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
    with warnings.catch_warnings(action="ignore", category=LimitWarning):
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


def replayed(model: ReducedModel, run: Run, start: np.ndarray, budget: float) -> Replay:
    """Run the model over the times of `run`, from the coefficients `start`."""
    history, (blow_up,), work = trial_run(model, start, run.times, budget)
    reached = len(history) if np.isfinite(blow_up) else np.isfinite(history[:, 0, 0]).sum()
    return Replay(run, history[:reached, 0], work)


def error_of(replay: Replay, basis: Basis, count: int | None = None) -> float:
    """Return the worst relative L2 error of any field, over the first `count` times of a replay."""
    a, first = replay.coefficients[:count], replay.run.rows.start
    return float(basis.training_distances.of(slice(first, first + len(a))).relative(a).max())


def _least_error(run: Run, basis: Basis) -> float:
    """Return the projection error of the run, which is the least that any model can have."""
    return error_of(Replay(run, run.coefficients, 0.0), basis)


def poor_replays(
    model: ReducedModel, runs: list[Run], basis: Basis
) -> list[tuple[Replay, np.ndarray]]:
    """Return the replays, with their starts, whose error is clearly above the projection error."""
    poor = []
    for run in runs:
        if moved := moved_to(model, run.parameters):
            start = start_for(moved, run)
            replay = replayed(moved, run, start, _BUDGET / len(runs))
            if (
                not replay.is_complete
                or error_of(replay, basis) > 2 * _least_error(run, basis) + _GOOD
            ):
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
    return replayed(model, sparse.run, start, _SUSPECT_BUDGET if is_suspect else _BUDGET / 4)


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


def measured(model: ReducedModel, runs: list[Run], basis: Basis, sizes: np.ndarray) -> ReducedModel:
    """Give the model its error on the training data, and warn if that is unexpectedly large."""
    replays = []
    for run in runs:
        if len(run.times) > 1 and (moved := moved_to(model, run.parameters)):
            replay = replayed(moved, run, start_for(moved, run), _BUDGET / len(runs))
            replays += [(replay, moved)] if len(replay.coefficients) > 1 else []
    if not replays:
        return model
    worst, moved = max(replays, key=lambda pair: error_of(pair[0], basis))
    error, measured_on = error_of(worst, basis), TRAINING
    ends = [replay.run.times[len(replay.coefficients) - 1] for replay, _ in replays]
    if not all(replay.is_complete for replay, _ in replays):
        measured_on += f" up to t = {min(ends):g}"
    span: tuple[float, float] | None = (float(basis.times.min()), float(basis.times.max()))
    expected = _projection_error_of_state(worst.run, basis)
    if error > _POOR:
        span = None  # The model promises no single run, so later times are as good as any.
        if error < _DECORRELATED and _is_chaotic(moved, worst, sizes):
            measured_on += ", where it is chaotic"
        elif error > 2 * expected:
            _warn(worst, error, expected, model)
    return replace(model, limits=Limits(model.limits.ranges, span, error, measured_on))


def _projection_error_of_state(run: Run, basis: Basis) -> float:
    """Return the relative projection error of the whole state, which is what a user expects."""
    distances = basis.training_distances.of(run.rows)
    total = distances.snapshot_squares.sum()
    return float(np.sqrt(distances.squares(run.coefficients).sum() / total)) if total else 0.0


def _is_chaotic(model: ReducedModel, replay: Replay, sizes: np.ndarray) -> bool:
    """Tell whether a tiny change of the start grows a thousand times more than the state does."""
    a, change = replay.coefficients / sizes, 1e-7 * np.random.default_rng(0).normal(size=len(sizes))
    twin = (
        replayed(model, replay.run, (a[0] + change) * sizes, 2 * replay.work).coefficients / sizes
    )
    count = min(len(a), len(twin))
    gaps = np.linalg.norm(twin[:count] - a[:count], axis=1)
    states = np.maximum(np.linalg.norm(a[:count], axis=1), 1.0)
    return bool(np.nanmax(gaps / states) > 1e3 * np.linalg.norm(change))


def _warn(replay: Replay, error: float, expected: float, model: ReducedModel) -> None:
    if np.isfinite(error):
        fault = f"is {error:.0%} off on its own training data"
    else:
        time = replay.run.times[np.isfinite(replay.coefficients[:, 0]).sum()]
        fault = f"blows up on its own training data, before t = {time:g}"
    other = "projection='energy'" if model.system.projection == "l2" else "a closure"
    warnings.warn(
        f"This reduced model {fault}, although its basis misses only {expected:.1%} of the state. "
        f"Try more modes, {other}, or fem_lagrom.reduce, which chooses them for you.",
        LimitWarning,
        stacklevel=4,
    )
