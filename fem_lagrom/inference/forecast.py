"""From a file's flow to the FTLE, its ridges and their probabilities past the end of the data.

The record is cut into an early part and two blocks, each about a quarter of it:

1. A model is inferred from the early part. Its hindcasts in the first block calibrate the blend of
   `velocity_forecast.py` and the probabilities of `probability.py`.
2. A model is inferred from all that precedes the second block, and is scored there with that
   calibration. Nothing has seen this block, so these are the scores that the user is told.
3. A model is inferred from the whole record, is calibrated on the latest hindcasts, and forecasts.
"""

import json
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, count
from fem_lagrom.core.times import Progress
from fem_lagrom.inference.history import History
from fem_lagrom.inference.probability import Outcome, RidgeCalibration, agreement
from fem_lagrom.inference.ridge_skill import FieldSkill, RidgeField, field_skill, summary
from fem_lagrom.inference.runs import HELD_OUT, Run, usual_gap
from fem_lagrom.inference.skill import independent_count, is_clearly_lower
from fem_lagrom.inference.velocity_forecast import Blend, VelocityForecaster, values_at
from fem_lagrom.lagrangian.diagnostics import FTLE
from fem_lagrom.lagrangian.file_flow import FileFlow
from fem_lagrom.particles.curves import is_near

OURS, BASELINES = "forecast", ("frozen flow", "mean flow")

_FEWEST_EARLY_FRAMES = 3
_BLEND_STARTS = 64  # These hindcasts need no FTLE, so they are cheap.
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


class Forecast(NamedTuple):
    """The `dataset` has a time axis. The tables are also in its attributes, as JSON."""

    dataset: Any
    model: dict[str, Any]  # What was inferred.
    skill: list[dict[str, Any]]  # A row for each lead of the forecast and of the baselines.
    reliability: list[dict[str, Any]]


def forecast_flow(
    flow: FileFlow, ftle: FTLE, settings: Settings, stage: Callable[[str], Progress]
) -> Forecast:
    """`stage(title)` gives the progress of each stage."""
    times = flow.times[-settings.history :]
    leads, first, second = _plan(flow, times, settings.horizons * abs(ftle.horizon))
    history = History(flow, ftle, times)
    trial = _Trials(history, leads, settings)

    progress = stage("Calibration")
    early, starts = trial.forecaster(first), trial.starts(first, second, settings.hindcasts)
    early_blend = early.blend(trial.starts(first, second, _BLEND_STARTS))
    calibrating = trial.outcomes(early, early_blend, starts, progress)

    progress = stage("Hindcasts")
    later = trial.forecaster(second)
    starts = trial.starts(second, len(times) - 1, settings.hindcasts)
    scored = trial.outcomes(later, early_blend, starts, progress)
    skill = trial.skill(later, early_blend, starts)
    reliability = [
        {"lead": (k + 1) * history.horizon} | row
        for k in scored
        for row in RidgeCalibration(calibrating[k]).reliability(scored[k])
    ]

    progress, final = stage("Forecast"), trial.forecaster(len(times) - 1)
    calibrations = {k: RidgeCalibration(scored[k]) for k in scored}
    blend = later.blend(trial.starts(second, len(times) - 1, _BLEND_STARTS))
    dataset = trial.dataset(final, blend, calibrations)
    tables = {"model": final.model.closure, "skill": skill, "reliability": reliability}
    dataset.attrs |= {f"forecast_{name}": _as_json(table) for name, table in tables.items()}
    dataset.attrs["forecast_from"] = float(times[-1])
    progress(1.0)
    return Forecast(dataset, final.model.closure, skill, reliability)


def _as_json(table: Any) -> str:
    """With null for each number that does not exist."""
    return json.dumps(json.loads(json.dumps(table), parse_constant=lambda _: None))


def _plan(flow: FileFlow, times: np.ndarray, length: float) -> tuple[np.ndarray, int, int]:
    """The leads that cover a forecast of this length, and the frames that start the two blocks."""
    if len(times) > 1:
        gap = usual_gap([Run(times, times, {})])
        frames = np.ceil(length / gap * (1 - 1e-6))
        width = max(frames * gap, HELD_OUT * np.ptp(times) - gap / 2) * (1 - 1e-6)
        second = int(np.searchsorted(times, times[-1] - width, side="right")) - 1
        first = int(np.searchsorted(times, times[max(second, 0)] - width, side="right")) - 1
        if first + 1 >= _FEWEST_EARLY_FRAMES:
            return gap * np.arange(1, frames + 1), first, second
    raise InputError(
        f"The record is too short to test a forecast of {flow.clock.length(length)}: it has "
        f"{len(times)} frame{'s' * (len(times) > 1)} over {flow.clock.length(np.ptp(times))}. It "
        f"needs {_FEWEST_EARLY_FRAMES} frames to learn from, and then twice the length of the "
        "forecast. Give more frames, or a shorter --horizon."
    )


class _Trials:
    """Hindcasts and the forecast. A start is the number of the last frame that one may use."""

    def __init__(self, history: History, leads: np.ndarray, settings: Settings) -> None:
        self._history, self._leads, self._settings = history, leads, settings
        self._times = history.run.times
        self._delays = history.horizon * np.arange(settings.horizons)
        self._truths: dict[int, list[RidgeField]] = {}

    def forecaster(self, last: int) -> VelocityForecaster:
        return VelocityForecaster(self._history.run, last, self._settings.modes, self._leads)

    def starts(self, first: int, last: int, most: int) -> np.ndarray:
        """At most so many, whose forecasts lie between these two frames."""
        ends = self._times[first:last] + self._leads[-1] * (1 - 2e-6)
        fitting = int(np.sum(ends <= self._times[last]))
        picks = np.linspace(0, fitting - 1, min(fitting, most))
        return first + picks.round().astype(int)

    def _fields(self, path: Run, start: int) -> list[RidgeField]:
        return [self._history.field(path, self._times[start] + delay) for delay in self._delays]

    def _true_fields(self, start: int) -> list[RidgeField]:
        if start not in self._truths:
            self._truths[start] = list(
                map(self._history.true_field, self._times[start] + self._delays)
            )
        return self._truths[start]

    def _agreement(self, forecaster: VelocityForecaster, blend: Blend, start: int) -> list:
        """The ensemble's score at each seed, for each window."""
        surface, settings = self._history.surface, self._settings
        assert surface is not None
        guess = forecaster.best_guess(start, blend)
        members = forecaster.ensemble(guess, blend, settings.members, settings.seed + int(start))
        by_window = zip(*(self._fields(member, start) for member in members), strict=True)
        return [agreement(fields, surface) for fields in by_window]

    def outcomes(
        self, forecaster: VelocityForecaster, blend: Blend, starts: np.ndarray, progress: Progress
    ) -> dict[int, list[Outcome]]:
        """By the number of the window. There are none if the flow has no ridges that are lines."""
        found = defaultdict(list)
        if surface := self._history.surface:
            for done, start in enumerate(starts):
                progress(done / len(starts))
                scores, truths = self._agreement(forecaster, blend, start), self._true_fields(start)
                for k, truth in enumerate(truths):
                    found[k].append(Outcome.of(scores[k], truth, surface))
        progress(1.0)
        return found

    def _climate(self, last: int) -> np.ndarray:
        """The mean FTLE of some windows that end before this frame."""
        latest = self._times[last] - self._history.horizon
        starts = np.linspace(self._times[0], latest, min(last, _CLIMATE_WINDOWS))
        return np.mean([self._history.true_field(start).values for start in starts], axis=0)

    def skill(
        self, forecaster: VelocityForecaster, blend: Blend, starts: np.ndarray
    ) -> list[dict[str, Any]]:
        """The rows of the forecast and of the baselines, for each window."""
        history, record, climate = self._history, self._history.run, self._climate(starts[0])
        skills: dict[tuple[int, str], list[FieldSkill]] = defaultdict(list)
        squares: dict[tuple[int, str], list[float]] = defaultdict(list)
        for start in starts:
            guess = forecaster.best_guess(start, blend)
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
                row["beats"] = [
                    rival
                    for rival in BASELINES
                    if is_clearly_lower(
                        _loss(skills[k, OURS]), _loss(skills[k, rival]), independent
                    )
                ]
            rows.append(row)
        return rows

    def dataset(
        self,
        forecaster: VelocityForecaster,
        blend: Blend,
        calibrations: dict[int, RidgeCalibration],
    ) -> Any:
        """The forecast from the last frame."""
        history, start = self._history, len(self._times) - 1
        guess, earliest = forecaster.best_guess(start, blend), list(self._times[-1] + self._delays)
        fields = [history.exponent(guess, time) for time in earliest]
        result = history.dataset([field for field, _ in fields], earliest)
        if (surface := history.surface) is None:
            return result
        scores = self._agreement(forecaster, blend, start)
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
    """One minus the correlation is half the squared distance between the normalised anomalies."""
    return 1 - np.nan_to_num([each.anomaly_correlation for each in skills])
