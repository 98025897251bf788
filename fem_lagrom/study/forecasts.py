"""Single FTLE fields, forecast by each model and by two yardsticks, against the truth."""

import json
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from fem_lagrom.core.times import Progress
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.arrays import from_whole, local_size
from fem_lagrom.fem.sampling import Grid
from fem_lagrom.online.model import forecasts
from fem_lagrom.particles.curves import is_near
from fem_lagrom.reduction.flow import mode_frames
from fem_lagrom.structures.finding import on_map
from fem_lagrom.study.judge import Judge
from fem_lagrom.study.results import BasisKey, Forecasts, ModelKey, Results
from fem_lagrom.study.scores import ScoreFile, Stored, plain
from fem_lagrom.study.skill import Comparer, Field, Skill, reliability, summary
from fem_lagrom.study.store import Store
from fem_lagrom.study.truth import Truth, Truths
from fem_lagrom.transport.flows import finite_frames, velocity_of

_MOST_PICTURES = 36


def score_forecasts(
    judge: Judge, store: Store, results: Results, stage: Callable[[str], Progress]
) -> Forecasts | None:
    """None if the study has no FTLE, or no start."""
    problem, case = judge.problem, judge.problem.case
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
    depends = json.loads(json.dumps([keys, ranks, case.forecast.model_dump()]))
    file = ScoreFile(store, "forecasts", depends, [key.file for key in keys])
    if (stored := file.recall()) is None:
        found = _Forecaster(judge, results, keys, truths).run(stage("Forecasts"))
        parts = asdict(found)
        stored = Stored({}, parts.pop("pictures") | {"tables": np.bytes_(json.dumps(parts))})
        file.remember(stored)
    pictures = dict(stored.arrays)
    return Forecasts(**json.loads(bytes(pictures.pop("tables"))), pictures=pictures)


class _Forecaster:
    def __init__(
        self, judge: Judge, results: Results, keys: list[ModelKey], truths: Truths
    ) -> None:
        self._judge, self._results, self._keys, self._truths = judge, results, keys, truths
        problem = judge.problem
        training = judge.snapshots.until(problem.training_end(problem.forecast_regime))
        self._comparer = Comparer(judge.windows, self._climate(training))
        self._leads = truths.horizon * np.arange(1, problem.case.forecast.horizons + 1)
        self._times: list[np.ndarray] = []
        self._true: list[list[Any]] = []  # By start, and then by lead.
        self._initial: dict[BasisKey, list[np.ndarray]] = defaultdict(list)

    def _climate(self, training: Any) -> np.ndarray:
        """Data that came with no FTLE get theirs from some windows of their own flow."""
        if training.ftle is not None:
            return self._judge.full_ftle(training)
        windows, horizon = self._judge.windows, self._judge.windows.diagnostic.horizon
        ends = training.times + horizon
        starts = training.times[(ends >= training.times[0]) & (ends <= training.times[-1])]
        source = training.flow().source
        frames = (source.frames(windows.frame_times(t)) for t in starts[:: 1 + len(starts) // 64])
        fields = [windows.evaluate(each)[0] for each in frames]
        return np.mean(fields or [np.zeros(local_size(windows.space))], axis=0)

    def _fields(self, frames: Callable[[slice], np.ndarray | None]) -> list[Field | None]:
        """One for each lead, from the frames at a slice of a forecast's times."""
        width, fields = 2 * self._truths.steps, []
        for k in range(len(self._leads)):
            window = frames(slice(k * width, (k + 1) * width + 1))
            fields.append(None if window is None else self._comparer.field(window))
        return fields

    def _reduced(self, key: BasisKey, a: np.ndarray, times: np.ndarray) -> list[Field | None]:
        frames = mode_frames(self._judge.equation, self._results.bases[key])
        return self._fields(
            lambda part: frames(a[part], times[part]) if np.isfinite(a[part]).all() else None
        )

    def _skills(self, fields: list[Field | None], start: int) -> list[Skill]:
        return list(map(self._comparer.skill, fields, self._true[start]))

    def _yardsticks(self, truth: Truth) -> dict[tuple[BasisKey, int] | None, list[Skill]]:
        """Of the true flow projected on each basis and r; and under None, of the frozen flow."""
        velocity, tracker = velocity_of(discretise(self._judge.equation))

        def true_frames(part: slice) -> np.ndarray:
            states = truth.weights[part] @ truth.states
            return finite_frames(tracker, np.array(list(map(velocity, states, truth.times[part]))))

        self._times.append(truth.times)
        self._true.append(self._fields(true_frames))
        held = self._comparer.field(
            true_frames(slice(1)).repeat(2 * self._truths.steps + 1, axis=0)
        )
        skills: dict[Any, list[Skill]] = {None: self._skills([held] * len(self._leads), -1)}
        for basis in dict.fromkeys(key.basis for key in self._keys):
            a = truth.weights @ self._results.bases[basis].span.coefficients(truth.states)
            self._initial[basis].append(a[0])
            for r in sorted({key.r for key in self._keys if key.basis == basis}):
                skills[basis, r] = self._skills(self._reduced(basis, a[:, :r], truth.times), -1)
        return skills

    def _rows(self, labels: dict[str, Any], skills: list[list[Skill]]) -> list[dict[str, Any]]:
        """From skills by start and then by lead."""
        by_lead = zip(self._leads.tolist(), zip(*skills, strict=True), strict=True)
        return [plain(labels | {"lead": lead} | summary(list(each))) for lead, each in by_lead]

    def run(self, progress: Progress) -> Forecasts:
        yardsticks, rows = defaultdict(list), []
        for k, truth in enumerate(self._truths):
            progress(0.5 * k / len(self._truths))
            for name, skills in self._yardsticks(truth).items():
                yardsticks[name].append(skills)
        for name, all_skills in yardsticks.items():
            labels: dict[str, Any] = {"forecast": "frozen flow"}
            if name is not None:
                labels = ModelKey(name[0], "l2", "none", name[1]).columns | {
                    "family": name[0].label
                }
                labels |= {"forecast": "projected truth", "projection": None, "closure": None}
            rows += self._rows(labels, all_skills)

        merits, paths = {}, {}
        for k, key in enumerate(self._keys):
            progress(0.5 + 0.4 * k / len(self._keys))
            starts = np.array(self._initial[key.basis])[:, : key.r]
            paths[key] = forecasts(self._results.models[key], starts, np.array(self._times))
            fields = map(self._reduced, [key.basis] * len(starts), paths[key], self._times)
            labels = key.columns | {"forecast": "model", "model": key.name, "family": key.family}
            own = self._rows(labels, list(map(self._skills, fields, range(len(starts)))))
            miss = own[0]["median_miss"]
            merits[key] = own[0]["anomaly_correlation"] or 0, -np.inf if miss is None else -miss
            rows += own
        best = max(merits, key=merits.__getitem__)
        found = self._showcase(best, paths[best], rows)
        progress(1.0)
        return found

    def _probabilities(self, key: ModelKey, start: int) -> np.ndarray:
        """(leads, seeds): the share of an ensemble in which a ridge passes near each seed."""
        assert self._comparer.chart is not None
        case, surface = self._judge.problem.case, self._comparer.chart.surface
        initial, times = self._initial[key.basis][start][: key.r], self._times[start]
        runs = self._results.models[key].ensemble(
            initial, times, case.forecast.members, seed=case.seed
        )
        members = [self._reduced(key.basis, run.coefficients, times) for run in runs]
        marks = [[is_near(surface, f.ridges if f else []) for f in fields] for fields in members]
        return np.mean(marks, axis=0)

    def _showcase(self, key: ModelKey, paths: np.ndarray, rows: list[dict[str, Any]]) -> Forecasts:
        """The best model's pictures, and how far its ensembles can be believed."""
        chart, grid = self._comparer.chart, Grid(self._judge.equation.mesh, 193)
        stride = -(-len(paths) * len(self._leads) // _MOST_PICTURES)
        windows, pictures, odds = [], defaultdict(list), defaultdict(list)
        for start, (path, times) in enumerate(zip(paths, self._times, strict=True)):
            chances = self._probabilities(key, start) if chart else None
            for k, forecast in enumerate(self._reduced(key.basis, path, times)):
                truth = self._true[start][k]
                if chart and chances is not None:
                    pair = np.array([chances[k], is_near(chart.surface, truth.ridges)])
                    odds[float(self._leads[k])].append(pair[:, truth.is_trusted])
                if start % stride == 0:
                    windows.append(self._window(times[0], k, forecast, truth))
                    pictures["truth"].append(self._picture(grid, truth.values))
                    values = forecast.values if forecast else np.nan * truth.values
                    pictures["forecast"].append(self._picture(grid, values))
                    if chances is not None:
                        pictures["probability"].append(self._picture(grid, chances[k]))
        table = [
            plain({"model": key.name, "lead": lead} | row)
            for lead, pairs in odds.items()
            if np.hstack(pairs).size
            for row in reliability(*np.hstack(pairs))
        ]
        arrays = {name: np.array(each, np.float32) for name, each in pictures.items()}
        return Forecasts(rows, table, key.name, windows, arrays)

    def _picture(self, grid: Grid, whole: np.ndarray) -> np.ndarray:
        return grid(from_whole(self._judge.windows.space, whole))

    def _window(self, start: float, k: int, forecast: Field | None, truth: Field) -> dict[str, Any]:
        correlation = self._comparer.skill(forecast, truth).anomaly_correlation
        window = plain({"start": start, "lead": float(self._leads[k]), "correlation": correlation})
        chart = self._comparer.chart
        for name, field in (("truth", truth), ("forecast", forecast)):
            curves = (
                on_map(field.ridges, "ridge", chart.surface, chart) if chart and field else None
            )
            window[name] = [piece.tolist() for piece in curves.pieces()] if curves else []
        return window
