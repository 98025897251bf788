"""Forecasts the FTLE, its ridges and their probabilities past the end of a file's flow.

`cli/forecast.py` calls this and writes the result. The record is cut into an early part and two
blocks, each of which is about a quarter of it. There are three steps.

First, a model is inferred from the early part. Its hindcasts in the first block calibrate the
weights of `velocity_forecast.py` and the probabilities of `probability.py`.

Second, a model is inferred from all that precedes the second block, and is scored there with that
calibration. Nothing has seen this block, so these are the scores that are reported.

Third, a model is inferred from the whole record. It is calibrated on the latest hindcasts, and
makes the forecast.
"""

import json
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, count, require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.times import Progress
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.reduction.inference.history import History
from fem_lagrom.reduction.inference.runs import HELD_OUT, gap_ends
from fem_lagrom.reduction.inference.velocity_forecast import (
    Combination,
    VelocityForecaster,
    values_at,
)
from fem_lagrom.reduction.replay import Run
from fem_lagrom.transport.diagnostics import FTLE
from fem_lagrom.transport.flows.file_flow import FileFlow
from fem_lagrom.transport.skill.hindcasts import (
    Scorer,
    independent_count,
    is_clearly_lower,
    with_progress,
)
from fem_lagrom.transport.skill.probability import RidgeCalibration, agreement
from fem_lagrom.transport.skill.ridge_skill import FieldSkill, RidgeField

OURS = "forecast"
BASELINES = ("frozen flow", "mean flow")

_FEWEST_EARLY_FRAMES = 3
_WEIGHT_STARTS = 64  # These hindcasts need no FTLE, so they are cheap.


class Forecast(NamedTuple):
    """The `dataset` has a time axis. The tables are also in its attributes, as JSON."""

    dataset: Any
    model: dict[str, Any]  # What was inferred.
    skill: list[dict[str, Any]]  # A row for each lead of the forecast and of the baselines.
    reliability: list[dict[str, Any]]
    velocity: Callable[[], Any]  # It makes the Dataset of the forecast velocity, on a surface.


def forecast_flow(
    flow: FileFlow,
    ftle: FTLE,
    stage: Callable[[str], Progress],
    *,
    horizons: int,
    modes: int,
    members: int,
    hindcasts: int,
    history: int,
    seed: int,
) -> Forecast:
    """Run the three steps. `stage(title)` starts the progress bar of each."""
    count("`horizons`", horizons)
    count("`modes`", modes)
    count("`members`", members, least=2)
    count("`hindcasts`", hindcasts)
    count("`history`", history)
    count("`seed`", seed, least=0)
    require_within_limit("members", members, "Lower `members`.")
    times = _since_last_gap(flow, flow.times[-history:])
    leads, first, second = _plan(flow, times, horizons * abs(ftle.horizon))
    last = len(times) - 1
    past = History(flow, ftle, times, horizons)
    member_bytes = 48.0 * horizons * past.seed_count + 32.0 * len(leads) * len(times)
    require_memory(members * member_bytes, "The ensemble", "Lower `members`.")
    scorer = Scorer(past.true_fields, past.leads, past.surface)

    def starts(begin: int, end: int, most: int) -> list[int]:
        """Choose at most `most` starts, whose forecasts lie between these two frames."""
        fitting = int(np.sum(times[begin:end] + leads[-1] * (1 - 2e-6) <= times[end]))
        picks = np.linspace(0, fitting - 1, min(fitting, most))
        return [begin + round(pick) for pick in picks]

    def ensemble(
        forecaster: VelocityForecaster, weights: Combination, start: int
    ) -> list[list[RidgeField]]:
        paths = forecaster.ensemble(start, weights, members, seed + start)
        return [past.fields(path, start) for path in paths]

    calibrating = with_progress(starts(first, second, hindcasts), stage("Calibration"))
    early = VelocityForecaster(past.run, first, modes, leads)
    weights = early.combination(starts(first, second, _WEIGHT_STARTS))
    fitted = scorer.outcomes(partial(ensemble, early, weights), calibrating)

    held_out = starts(second, last, hindcasts)
    testing = with_progress(held_out, stage("Hindcasts"))
    later = VelocityForecaster(past.run, second, modes, leads)
    tested = scorer.outcomes(partial(ensemble, later, weights), testing)
    skill = _skill_rows(past, scorer, later, weights, held_out)
    reliability = scorer.reliability(fitted, tested)

    progress = stage("Forecast")
    final = VelocityForecaster(past.run, last, modes, leads)
    weights = later.combination(starts(second, last, _WEIGHT_STARTS))
    guess = final.best_guess(last, weights)
    probabilities = []
    if past.surface:
        for k, fields in enumerate(zip(*ensemble(final, weights, last), strict=True)):
            probabilities.append(RidgeCalibration(tested[k])(agreement(fields, past.surface)))
    dataset = past.forecast_dataset(guess, probabilities)
    tables = {"model": final.model.closure, "skill": skill, "reliability": reliability}
    dataset.attrs |= {f"forecast_{name}": _as_json(table) for name, table in tables.items()}
    dataset.attrs["forecast_from"] = float(times[-1])
    progress(1.0)
    velocity = partial(past.velocity, guess.part(slice(1, None)))
    return Forecast(dataset, final.model.closure, skill, reliability, velocity)


def _as_json(table: Any) -> str:
    """Write the table as JSON, with null in place of NaN and infinity."""
    return json.dumps(json.loads(json.dumps(table), parse_constant=lambda _: None))


def _since_last_gap(flow: FileFlow, times: np.ndarray) -> np.ndarray:
    """Drop the times before a long gap. A hindcast in the gap would have no truth to meet."""
    if len(times) < 2 or not (ends := gap_ends(times, np.median(np.diff(times)))):
        return times
    before, after = (flow.clock.date(time) for time in times[ends[-1] - 1 : ends[-1] + 1])
    warnings.warn(
        f"The record has a long gap from {before} to {after}, so the forecast learns only from the "
        f"{len(times) - ends[-1]} frames after it.",
        LimitWarning,
        stacklevel=2,
    )
    return times[ends[-1] :]


def _plan(flow: FileFlow, times: np.ndarray, length: float) -> tuple[np.ndarray, int, int]:
    """Return the leads that cover a forecast of this length, and the first frame of each block."""
    if len(times) > 1:
        interval = np.median(np.diff(times))
        frames = np.ceil(length / interval * (1 - 1e-6))
        width = max(frames * interval, HELD_OUT * np.ptp(times) - interval / 2) * (1 - 1e-6)
        second = int(np.searchsorted(times, times[-1] - width, side="right")) - 1
        first = int(np.searchsorted(times, times[max(second, 0)] - width, side="right")) - 1
        if first + 1 >= _FEWEST_EARLY_FRAMES:
            return interval * np.arange(1, frames + 1), first, second
    raise InputError(
        f"The record is too short to test a forecast of {flow.clock.length(length)}: it has "
        f"{len(times)} frame{'s' * (len(times) > 1)} over {flow.clock.length(np.ptp(times))}. It "
        f"needs {_FEWEST_EARLY_FRAMES} frames to learn from, and then twice the length of the "
        "forecast. Give more frames, or a shorter `horizon`."
    )


def _skill_rows(
    past: History,
    scorer: Scorer[int],
    forecaster: VelocityForecaster,
    weights: Combination,
    starts: list[int],
) -> list[dict[str, Any]]:
    """Score the forecast and the baselines, with a row for each of them in each window."""
    record = past.run
    paths = {
        OURS: {k: forecaster.best_guess(k, weights) for k in starts},
        BASELINES[0]: {k: record.part(slice(k, k + 1)) for k in starts},
        BASELINES[1]: {k: Run(record.times[[k]], forecaster.mean[None], {}) for k in starts},
    }

    def fields(name: str, start: int) -> list[RidgeField]:
        return past.fields(paths[name][start], start)

    def squared_errors(name: str, start: int) -> np.ndarray:
        ends = record.times[start] + past.leads
        return np.sum((values_at(paths[name][start], ends) - values_at(record, ends)) ** 2, axis=1)

    forecasters = {name: partial(fields, name) for name in paths}
    skills = scorer.skills(forecasters, starts, past.climate(starts[0]))
    variance = np.mean(np.sum((record.coefficients[starts[0] :] - forecaster.mean) ** 2, axis=1))
    rows = []
    for name in paths:
        squares = np.mean([squared_errors(name, start) for start in starts], axis=0)
        for row, square in zip(scorer.rows(skills[name]), squares, strict=True):
            rows.append(row | {"forecast": name, "velocity_error": math.sqrt(square / variance)})
    for k, lead in enumerate(past.leads):  # Our own rows come first.
        independent = independent_count(record.times[starts], np.zeros(len(starts)), lead)
        is_beaten = partial(is_clearly_lower, _loss(skills[OURS][k]), independent=independent)
        rows[k]["beats"] = [name for name in BASELINES if is_beaten(_loss(skills[name][k]))]
    return sorted(rows, key=lambda row: row["lead"])


def _loss(skills: list[FieldSkill]) -> np.ndarray:
    """Return one minus the correlation: half the squared distance between normalised anomalies."""
    return 1 - np.nan_to_num([each.anomaly_correlation for each in skills])
