"""Scores each model's forecasts of single FTLE fields, and what they cost.

`truth.py` supplies the true flow after starts that no model has seen. The baselines are the frozen
flow and the true flow projected onto each basis. The best model also gets probabilities of ridges.
"""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from fem_lagrom.core.times import Progress
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.arrays import from_whole, local_size
from fem_lagrom.fem.fields.sampling import SamplingGrid
from fem_lagrom.models.short_runs import forecast_coefficients
from fem_lagrom.reduction.flow import mode_frames
from fem_lagrom.study.folder.store import Store
from fem_lagrom.study.folder.stored_results import ScoreFile, StoredScore
from fem_lagrom.study.results import BasisKey, Forecasts, ModelKey, Results, plain
from fem_lagrom.study.scoring.judge import Judge
from fem_lagrom.study.scoring.truth import Truth, Truths
from fem_lagrom.transport.finite_element.diagnostics import Windows
from fem_lagrom.transport.finite_element.flows import finite_frames, velocity_of
from fem_lagrom.transport.finite_element.surfaces import chart_of_space
from fem_lagrom.transport.flows.modal_frames import ModeFrames
from fem_lagrom.transport.skill.probability import Outcome, RidgeCalibration, agreement
from fem_lagrom.transport.skill.ridge_skill import FieldSkill, RidgeField, field_skill, summary

_MOST_PICTURES = 36
_TIMED_STARTS = 6
_SPREAD = 0.05  # The relative size of the disturbance of each member's start.


def score_forecasts(
    judge: Judge, store: Store, results: Results, stage: Callable[[str], Progress]
) -> Forecasts | None:
    """Score the forecasts, or reuse stored scores. Return None if there is no FTLE or no start."""
    problem = judge.problem
    case = judge.problem.case
    keys = [key for key in results.models if key.basis.regime == problem.forecast_regime]
    if not (case.ftle and case.ftle.kind == "ftle" and keys) or case.forecast.starts == 0:
        return None
    if judge.is_spread and case.forecast.starts is None:
        results.notes.append(
            "No forecasts are scored, since every rank would have to hold whole FTLE fields. Set "
            "forecast.starts to have them all the same."
        )
        return None
    truths = Truths(problem, judge.snapshots)
    if not len(truths):
        results.notes.append(
            "No forecasts are scored, since the data hold no whole forecast after the training "
            "window. Use the predictive regime, or lower forecast.horizons."
        )
        return None
    ranks = [len(results.bases[key.basis]) for key in keys]
    depends = [keys, ranks, case.forecast.model_dump()]
    file = ScoreFile(store, "forecasts", [key.file for key in keys], depends)
    if (stored := file.recall()) is None:
        found = _Forecaster(judge, results, keys, truths).run(stage("Forecasts"))
        parts = asdict(found)
        stored = StoredScore({}, parts.pop("pictures") | {"tables": np.bytes_(json.dumps(parts))})
        file.remember(stored)
    pictures = dict(stored.arrays)
    return Forecasts(**json.loads(bytes(pictures.pop("tables"))), pictures=pictures)


class _Forecaster:
    def __init__(
        self, judge: Judge, results: Results, keys: list[ModelKey], truths: Truths
    ) -> None:
        self._judge = judge
        self._results = results
        self._keys = keys
        self._truths = truths
        problem = judge.problem
        training = judge.snapshots.until(problem.training_end(problem.forecast_regime))
        self._comparer = Comparer(judge.windows, self._climate(training))
        self._leads = truths.horizon * np.arange(1, problem.case.forecast.horizons + 1)
        self._times: list[np.ndarray] = []
        self._true: list[list[Any]] = []  # The keys are a start, and then a lead.
        self._initial: dict[BasisKey, list[np.ndarray]] = defaultdict(list)
        self._frames: dict[BasisKey, ModeFrames] = {}

    def _climate(self, training: Any) -> np.ndarray:
        """Return the climatology, the training mean of the FTLE.

        For data without one, it is computed from some windows.
        """
        if training.ftle is not None:
            return self._judge.full_ftle(training)
        windows = self._judge.windows
        horizon = self._judge.windows.diagnostic.horizon
        ends = training.times + horizon
        starts = training.times[(ends >= training.times[0]) & (ends <= training.times[-1])]
        source = training.flow().frames
        frames = (source.at(windows.frame_times(t)) for t in starts[:: 1 + len(starts) // 64])
        fields = [windows.evaluate(each)[0] for each in frames]
        return np.mean(fields or [np.zeros(local_size(windows.space))], axis=0)

    def _fields(self, frames: Callable[[slice], np.ndarray | None]) -> list[RidgeField | None]:
        """Return the FTLE of each window.

        `frames` gives the velocity at a slice of a forecast's times.
        """
        width = 2 * self._truths.steps
        fields = []
        for k in range(len(self._leads)):
            window = frames(slice(k * width, (k + 1) * width + 1))
            fields.append(None if window is None else self._comparer.field(window))
        return fields

    def _reduced(self, key: BasisKey, a: np.ndarray, times: np.ndarray) -> list[RidgeField | None]:
        if key not in self._frames:
            modes = mode_frames(self._judge.equation, self._results.bases[key])
            self._frames[key] = self._judge.windows.cheapest(modes, a[0])
        frames = self._frames[key]
        return self._fields(
            lambda part: frames(a[part], times[part]) if np.isfinite(a[part]).all() else None
        )

    def _skills(self, fields: list[RidgeField | None], start: int) -> list[FieldSkill]:
        return list(map(self._comparer.skill, fields, self._true[start]))

    def _true_frames(self, truth: Truth, part: slice) -> np.ndarray:
        velocity, tracker = velocity_of(discretise(self._judge.equation))
        states = truth.weights[part] @ truth.states
        return finite_frames(tracker, np.array(list(map(velocity, states, truth.times[part]))))

    def _baselines(self, truth: Truth) -> dict[tuple[BasisKey, int] | None, list[FieldSkill]]:
        """Return the skill of the projected truth by basis and r. None keys the frozen flow."""
        true_frames = partial(self._true_frames, truth)
        self._times.append(truth.times)
        self._true.append(self._fields(true_frames))
        frozen = true_frames(slice(1)).repeat(2 * self._truths.steps + 1, axis=0)
        held = self._comparer.field(frozen)
        skills: dict[Any, list[FieldSkill]] = {None: self._skills([held] * len(self._leads), -1)}
        for basis in dict.fromkeys(key.basis for key in self._keys):
            a = truth.weights @ self._results.bases[basis].span.coefficients(truth.states)
            self._initial[basis].append(a[0])
            ranks = {key.r for key in self._keys if key.basis == basis and not basis.is_coarse}
            for r in sorted(ranks):
                skills[basis, r] = self._skills(self._reduced(basis, a[:, :r], truth.times), -1)
        return skills

    def _rows(self, labels: dict[str, Any], skills: list[list[FieldSkill]]) -> list[dict[str, Any]]:
        """Return one row for each lead, from skills that are listed by start and then by lead."""
        by_lead = zip(self._leads.tolist(), zip(*skills, strict=True), strict=True)
        return [plain(labels | {"lead": lead} | summary(list(each))) for lead, each in by_lead]

    def run(self, progress: Progress) -> Forecasts:
        baselines = defaultdict(list)
        rows = []
        for k, truth in enumerate(self._truths):
            progress(0.5 * k / len(self._truths))
            for name, skills in self._baselines(truth).items():
                baselines[name].append(skills)
        for name, all_skills in baselines.items():
            labels: dict[str, Any] = {"forecast": "frozen flow"}
            if name is not None:
                labels = ModelKey(name[0], "l2", "none", name[1]).columns | {
                    "family": name[0].label
                }
                labels |= {"forecast": "projected truth", "projection": None, "closure": None}
            rows += self._rows(labels, all_skills)

        merits = {}
        paths = {}
        for k, key in enumerate(self._keys):
            progress(0.5 + 0.4 * k / len(self._keys))
            starts = np.array(self._initial[key.basis])[:, : key.r]
            model = self._results.models[key]
            paths[key] = forecast_coefficients(model, starts, np.array(self._times))
            fields = map(self._reduced, [key.basis] * len(starts), paths[key], self._times)
            labels = key.columns | {"forecast": "model", "model": key.name, "family": key.family}
            labels |= {"phrase": key.phrase, "seconds": self._seconds(key)}
            own = self._rows(labels, list(map(self._skills, fields, range(len(starts)))))
            miss = own[0]["median_miss"]
            merits[key] = own[0]["anomaly_correlation"] or 0, -np.inf if miss is None else -miss
            rows += own
        best = max(merits, key=merits.__getitem__)
        found = self._showcase(best, paths[best], rows)
        progress(1.0)
        return found

    def _seconds(self, key: ModelKey) -> float:
        """Return the median time to integrate the model over one horizon, without the FTLE."""
        model = self._results.models[key]
        seconds = []
        starts = list(zip(self._initial[key.basis], self._times, strict=True))
        for initial, times in starts[:: -(-len(starts) // _TIMED_STARTS)]:
            clock = time.thread_time()
            model.solve(initial[: key.r], times[[0, 2 * self._truths.steps]])
            seconds.append(time.thread_time() - clock)
        return self._judge.problem.comm.bcast(float(np.median(seconds)))

    def _agreement(self, key: ModelKey, initial: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        """For each lead, return the ensemble's score for a ridge at each seed."""
        case = self._judge.problem.case
        surface = self._comparer.surface
        assert surface is not None
        runs = self._results.models[key].ensemble(
            initial[: key.r], times, case.forecast.members, spread=_SPREAD, seed=case.seed
        )
        members = [self._reduced(key.basis, run.coefficients, times) for run in runs]
        return [agreement(fields, surface) for fields in zip(*members, strict=True)]

    def _outcomes(self, scores: Iterable[np.ndarray], truths: list[Any]) -> list[Outcome]:
        """Return the outcome at each lead of one hindcast."""
        surface = self._comparer.surface
        assert surface is not None
        return [Outcome.of(*pair, surface) for pair in zip(scores, truths, strict=True)]

    def _further_outcomes(self, key: ModelKey, truth: Truth) -> list[Outcome]:
        initial = self._results.bases[key.basis].span.coefficients(truth.states[0])
        scores = self._agreement(key, initial, truth.times)
        return self._outcomes(scores, self._fields(partial(self._true_frames, truth)))

    def _probabilities(self, key: ModelKey) -> tuple[np.ndarray | None, list[dict[str, Any]], int]:
        """Return the probabilities (starts, leads, seeds), their reliability, and its first start.

        They are calibrated on further starts. If there is no room for those, the earlier half of
        the starts calibrates them, and only the later half tests them.
        """
        others = self._truths.others()
        first = 0 if others else len(self._times) // 2
        if self._comparer.surface is None or not (others or first):
            return None, [], 0
        starts = zip(self._initial[key.basis], self._times, strict=True)
        scores = np.array([self._agreement(key, *start) for start in starts])
        rows = []
        outcomes = list(map(self._outcomes, scores, self._true))
        fitted = [self._further_outcomes(key, t) for t in others] if others else outcomes[:first]
        for k, lead in enumerate(self._leads.tolist()):
            calibration = RidgeCalibration(each[k] for each in fitted)
            table = calibration.reliability(each[k] for each in outcomes[first:])
            rows += [plain({"model": key.name, "lead": lead} | row) for row in table]
            scores[:, k] = calibration(scores[:, k])
        return scores, rows, first

    def _showcase(self, key: ModelKey, paths: np.ndarray, rows: list[dict[str, Any]]) -> Forecasts:
        """Return the results, with the best model's pictures at starts outside the calibration."""
        chances, table, first = self._probabilities(key)
        grid = SamplingGrid(self._judge.equation.mesh, 193)
        snapshots = self._judge.snapshots
        starts = range(first, len(paths))
        windows = []
        pictures = defaultdict(list)
        for start in starts[:: -(-len(starts) * len(self._leads) // _MOST_PICTURES)]:
            times = self._times[start]
            for k, forecast in enumerate(self._reduced(key.basis, paths[start], times)):
                truth = self._true[start][k]
                windows.append(self._window(times[0], k, forecast, truth))
                pictures["truth"].append(self._picture(grid, truth.values))
                values = forecast.values if forecast else np.nan * truth.values
                pictures["forecast"].append(self._picture(grid, values))
                if chances is not None:
                    pictures["probability"].append(self._picture(grid, chances[start, k]))
        arrays = {name: np.array(each, np.float32) for name, each in pictures.items()}
        seconds = float(snapshots.seconds * self._truths.horizon / np.ptp(snapshots.times))
        return Forecasts(rows, table, key.name, windows, seconds if seconds > 0 else None, arrays)

    def _picture(self, grid: SamplingGrid, whole: np.ndarray) -> np.ndarray:
        return grid(from_whole(self._judge.windows.space, whole))

    def _window(
        self, start: float, k: int, forecast: RidgeField | None, truth: RidgeField
    ) -> dict[str, Any]:
        correlation = self._comparer.skill(forecast, truth).anomaly_correlation
        window = plain({"start": start, "lead": float(self._leads[k]), "correlation": correlation})
        chart = self._comparer.chart
        for name, field in (("truth", truth), ("forecast", forecast)):
            curves = chart.curves(field.ridges, "ridge") if chart.is_map and field else None
            window[name] = [piece.tolist() for piece in curves.pieces()] if curves else []
        return window


class Comparer:
    """Anomalies are measured from the `climate`: the owned values of the training mean FTLE.

    Every rank holds the whole of each field.
    """

    def __init__(self, windows: Windows, climate: np.ndarray) -> None:
        self._windows = windows
        self._comm = windows.space.comm
        self._climate = self._whole(climate)
        self.chart = chart_of_space(windows.space)
        self.surface = self.chart.surface if self.chart.is_map else None

    def _whole(self, owned: np.ndarray) -> np.ndarray:
        return owned if self._comm.size == 1 else np.concatenate(self._comm.allgather(owned))

    def field(self, frames: np.ndarray) -> RidgeField:
        """Return the FTLE of a window, from its frames in the order of time."""
        in_order = frames[::-1].copy() if self._windows.diagnostic.horizon < 0 else frames
        values, flags, ends = map(self._whole, self._windows.follow(in_order))
        return RidgeField.of(values, flags == 0, ends, self.surface)

    def skill(self, forecast: RidgeField | None, truth: RidgeField) -> FieldSkill:
        return field_skill(forecast, truth, self._climate, self.surface)
