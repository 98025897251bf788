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
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, count, require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.times import Progress
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.reduction.inference.history import History
from fem_lagrom.reduction.inference.runs import HELD_OUT, Run, gap_ends
from fem_lagrom.reduction.inference.skill import independent_count, is_clearly_lower
from fem_lagrom.reduction.inference.velocity_forecast import (
    Combination,
    VelocityForecaster,
    values_at,
)
from fem_lagrom.transport.curves.ridges import is_near
from fem_lagrom.transport.diagnostics import FTLE
from fem_lagrom.transport.flows.file_flow import FileFlow
from fem_lagrom.transport.skill.probability import Outcome, RidgeCalibration, agreement
from fem_lagrom.transport.skill.ridge_skill import FieldSkill, RidgeField, field_skill, summary

OURS = "forecast"
BASELINES = ("frozen flow", "mean flow")

_FEWEST_EARLY_FRAMES = 3
_WEIGHT_STARTS = 64  # These hindcasts need no FTLE, so they are cheap.
_CLIMATE_WINDOWS = 24


class Settings(NamedTuple):
    """The options of `fem-lagrom forecast`."""

    horizons: int
    modes: int
    members: int
    hindcasts: int
    history: int
    seed: int

    def check(self) -> None:
        least = {"members": 2, "seed": 0}
        for name, value in self._asdict().items():
            count(f"--{name}", value, least.get(name, 1))
        require_within_limit("members", self.members, "Lower --members.")


class Forecast(NamedTuple):
    """The `dataset` has a time axis. The tables are also in its attributes, as JSON."""

    dataset: Any
    model: dict[str, Any]  # What was inferred.
    skill: list[dict[str, Any]]  # A row for each lead of the forecast and of the baselines.
    reliability: list[dict[str, Any]]
    velocity: Callable[[], Any]  # It makes the Dataset of the forecast velocity, on a surface.


def forecast_flow(
    flow: FileFlow, ftle: FTLE, settings: Settings, stage: Callable[[str], Progress]
) -> Forecast:
    """Run the three steps. `stage(title)` starts the progress bar of each."""
    times = _since_last_gap(flow, flow.times[-settings.history :])
    leads, first, second = _plan(flow, times, settings.horizons * abs(ftle.horizon))
    history = History(flow, ftle, times)
    member_bytes = 48.0 * settings.horizons * history.seed_count + 32.0 * len(leads) * len(times)
    require_memory(settings.members * member_bytes, "The ensemble", "Lower --members.")
    hindcaster = _Hindcaster(history, leads, settings)

    progress = stage("Calibration")
    early = hindcaster.forecaster(first)
    starts = hindcaster.starts(first, second, settings.hindcasts)
    early_weights = early.combination(hindcaster.starts(first, second, _WEIGHT_STARTS))
    calibrating = hindcaster.outcomes(early, early_weights, starts, progress)

    progress = stage("Hindcasts")
    later = hindcaster.forecaster(second)
    starts = hindcaster.starts(second, len(times) - 1, settings.hindcasts)
    scored = hindcaster.outcomes(later, early_weights, starts, progress)
    skill = hindcaster.skill(later, early_weights, starts)
    reliability = [
        {"lead": (k + 1) * history.horizon} | row
        for k in scored
        for row in RidgeCalibration(calibrating[k]).reliability(scored[k])
    ]

    progress = stage("Forecast")
    final = hindcaster.forecaster(len(times) - 1)
    calibrations = {k: RidgeCalibration(scored[k]) for k in scored}
    combination = later.combination(hindcaster.starts(second, len(times) - 1, _WEIGHT_STARTS))
    dataset = hindcaster.dataset(final, combination, calibrations)
    tables = {"model": final.model.closure, "skill": skill, "reliability": reliability}
    dataset.attrs |= {f"forecast_{name}": _as_json(table) for name, table in tables.items()}
    dataset.attrs["forecast_from"] = float(times[-1])
    progress(1.0)
    path = final.best_guess(len(times) - 1, combination).part(slice(1, None))
    velocity = partial(history.velocity, path)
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
        "forecast. Give more frames, or a shorter --horizon."
    )


class _Hindcaster:
    """Makes and scores forecasts. A `start` is the index of the last frame that one may use."""

    def __init__(self, history: History, leads: np.ndarray, settings: Settings) -> None:
        self._history = history
        self._leads = leads
        self._settings = settings
        self._times = history.run.times
        self._delays = history.horizon * np.arange(settings.horizons)
        self._truths: dict[int, list[RidgeField]] = {}

    def forecaster(self, last: int) -> VelocityForecaster:
        return VelocityForecaster(self._history.run, last, self._settings.modes, self._leads)

    def starts(self, first: int, last: int, most: int) -> np.ndarray:
        """Choose at most `most` starts, whose forecasts lie between these two frames."""
        ends = self._times[first:last] + self._leads[-1] * (1 - 2e-6)
        fitting = int(np.sum(ends <= self._times[last]))
        picks = np.linspace(0, fitting - 1, min(fitting, most))
        return first + picks.round().astype(int)

    def _fields(self, path: Run, start: int) -> list[RidgeField]:
        return [self._history.field(path, self._times[start] + delay) for delay in self._delays]

    def _true_fields(self, start: int) -> list[RidgeField]:
        if start not in self._truths:
            times = self._times[start] + self._delays
            self._truths[start] = list(map(self._history.true_field, times))
        return self._truths[start]

    def _agreement(
        self, forecaster: VelocityForecaster, combination: Combination, start: int
    ) -> list:
        """Return the ensemble's score at each seed, for each window."""
        surface = self._history.surface
        settings = self._settings
        assert surface is not None
        guess = forecaster.best_guess(start, combination)
        members = forecaster.ensemble(
            guess, combination, settings.members, settings.seed + int(start)
        )
        by_window = zip(*(self._fields(member, start) for member in members), strict=True)
        return [agreement(fields, surface) for fields in by_window]

    def outcomes(
        self,
        forecaster: VelocityForecaster,
        combination: Combination,
        starts: np.ndarray,
        progress: Progress,
    ) -> dict[int, list[Outcome]]:
        """Compare ensembles with the true ridges in each window, if the flow has two dimensions."""
        found = defaultdict(list)
        if surface := self._history.surface:
            for done, start in enumerate(starts):
                progress(done / len(starts))
                scores = self._agreement(forecaster, combination, start)
                truths = self._true_fields(start)
                for k, truth in enumerate(truths):
                    found[k].append(Outcome.of(scores[k], truth, surface))
        progress(1.0)
        return found

    def _climate(self, last: int) -> np.ndarray:
        """Return the climatology, the mean FTLE of some windows that end before this frame."""
        latest = self._times[last] - self._history.horizon
        starts = np.linspace(self._times[0], latest, min(last, _CLIMATE_WINDOWS))
        return np.mean([self._history.true_field(start).values for start in starts], axis=0)

    def skill(
        self, forecaster: VelocityForecaster, combination: Combination, starts: np.ndarray
    ) -> list[dict[str, Any]]:
        """Score the forecast and the baselines, with a row for each of them in each window."""
        history = self._history
        record = self._history.run
        climate = self._climate(starts[0])
        skills: dict[tuple[int, str], list[FieldSkill]] = defaultdict(list)
        squares: dict[tuple[int, str], list[float]] = defaultdict(list)
        for start in starts:
            guess = forecaster.best_guess(start, combination)
            steady = zip(BASELINES, (record.values[start], forecaster.mean), strict=True)
            paths = {OURS: guess} | {name: Run(guess.times[:1], x[None], {}) for name, x in steady}
            ends = self._times[start] + self._delays + history.horizon
            for name, path in paths.items():
                errors = values_at(path, ends) - values_at(record, ends)
                pairs = zip(self._fields(path, start), self._true_fields(start), strict=True)
                for k, (field, truth) in enumerate(pairs):
                    skills[k, name].append(field_skill(field, truth, climate, history.surface))
                    squares[k, name].append(errors[k] @ errors[k])

        variance = np.mean(np.sum((record.values[starts[0] :] - forecaster.mean) ** 2, axis=1))
        rows = []
        for k, name in sorted(skills, key=lambda key: key[0]):
            lead = (k + 1) * history.horizon
            row: dict[str, Any] = {"lead": lead, "forecast": name} | summary(skills[k, name])
            row["velocity_error"] = float(np.sqrt(np.mean(squares[k, name]) / variance))
            if name == OURS:
                independent = independent_count(self._times[starts], 0 * starts, lead)
                ours = _loss(skills[k, OURS])
                losses = {b: _loss(skills[k, b]) for b in BASELINES}
                row["beats"] = [b for b in losses if is_clearly_lower(ours, losses[b], independent)]
            rows.append(row)
        return rows

    def dataset(
        self,
        forecaster: VelocityForecaster,
        combination: Combination,
        calibrations: dict[int, RidgeCalibration],
    ) -> Any:
        """Forecast from the last frame, and add the ridges and their probabilities."""
        history = self._history
        start = len(self._times) - 1
        guess = forecaster.best_guess(start, combination)
        earliest = list(self._times[-1] + self._delays)
        fields = [history.exponent(guess, time) for time in earliest]
        result = history.dataset([field for field, _ in fields], earliest)
        if (surface := history.surface) is None:
            return result
        scores = self._agreement(forecaster, combination, start)
        extras = {
            "ridge": [1.0 * is_near(surface, history.with_ridges(*each).ridges) for each in fields],
            "ridge_probability": [calibrations[k](each) for k, each in enumerate(scores)],
        }
        about = {
            "ridge": "1 within one seed spacing of a ridge of the forecast FTLE",
            "ridge_probability": "probability that a ridge passes within one seed spacing",
        }
        for name, arrays in extras.items():
            values = history.dataset(list(map(history.at_seeds, arrays)), earliest)["ftle"]
            result[name] = values.assign_attrs(long_name=about[name], units="1")
        return result


def _loss(skills: list[FieldSkill]) -> np.ndarray:
    """Return one minus the correlation: half the squared distance between normalised anomalies."""
    return 1 - np.nan_to_num([each.anomaly_correlation for each in skills])
