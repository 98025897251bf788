"""Scores each model's forecasts of single FTLE fields, and what they cost.

`truth.py` supplies the true flow after starts that no model has seen. The baselines are the frozen
flow and the true flow projected onto each basis. The best model also gets probabilities of ridges.
"""

import json
import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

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
from fem_lagrom.transport.finite_element.flows import finite_frames, velocity_of
from fem_lagrom.transport.finite_element.surfaces import chart_of_space
from fem_lagrom.transport.flows.modal_frames import ModeFrames
from fem_lagrom.transport.skill.hindcasts import Fields, Scorer, with_progress
from fem_lagrom.transport.skill.probability import RidgeCalibration
from fem_lagrom.transport.skill.ridge_skill import FieldSkill, RidgeField, summary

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
        found = _forecasts(Forecasters(judge, results, keys, truths), keys, stage("Forecasts"))
        parts = asdict(found)
        stored = StoredScore({}, parts.pop("pictures") | {"tables": np.bytes_(json.dumps(parts))})
        file.remember(stored)
    pictures = dict(stored.arrays)
    return Forecasts(**json.loads(bytes(pictures.pop("tables"))), pictures=pictures)


class TrueStart(NamedTuple):
    """What is kept of the true flow after one start."""

    times: np.ndarray  # Those of the frames of all its windows.
    truth: list[RidgeField]  # One for each lead.
    first_frame: np.ndarray
    weights: np.ndarray  # (times, samples): the shares of some true states in each frame.
    samples: dict[BasisKey, np.ndarray]  # Their coefficients. A coarse mesh has only the first.

    def initial(self, key: ModelKey) -> np.ndarray:
        return self.samples[key.basis][0, : key.r]


class Forecasters:
    """The baselines and the models of a study, as functions from a `TrueStart` to FTLE fields.

    Every rank holds the whole of each field.
    """

    def __init__(
        self, judge: Judge, results: Results, keys: list[ModelKey], truths: Truths
    ) -> None:
        self.judge = judge
        self.truths = truths
        self.models = results.models
        self._bases = {key.basis: results.bases[key.basis] for key in keys}
        self._windows = judge.windows
        self._width = 2 * truths.steps  # The number of intervals between the frames of a window.
        self.leads = truths.horizon * np.arange(1, judge.problem.case.forecast.horizons + 1)
        self.chart = chart_of_space(judge.windows.space)
        self.surface = self.chart.surface if self.chart.is_map else None
        self.scorer = Scorer[TrueStart](lambda start: start.truth, self.leads, self.surface)
        self._frames: dict[BasisKey, ModeFrames] = {}

    def start(self, truth: Truth) -> TrueStart:
        velocity, tracker = velocity_of(discretise(self.judge.equation))

        def frames(part: slice) -> np.ndarray:
            states = truth.weights[part] @ truth.states
            return finite_frames(tracker, np.array(list(map(velocity, states, truth.times[part]))))

        fields = [self._field(frames(part)) for part in self._parts()]
        samples = {
            key: basis.span.coefficients(truth.states[:1] if key.is_coarse else truth.states)
            for key, basis in self._bases.items()
        }
        return TrueStart(truth.times, fields, frames(slice(1)), truth.weights, samples)

    def climate(self) -> np.ndarray:
        """Return the training mean of the FTLE, or of some windows if the data have none."""
        problem = self.judge.problem
        training = self.judge.snapshots.until(problem.training_end(problem.forecast_regime))
        if training.ftle is not None:
            return self._whole(self.judge.full_ftle(training))
        windows = self._windows
        ends = training.times + windows.diagnostic.horizon
        starts = training.times[(ends >= training.times[0]) & (ends <= training.times[-1])]
        source = training.flow().frames
        frames = (source.at(windows.frame_times(t)) for t in starts[:: 1 + len(starts) // 64])
        fields = [windows.evaluate(each)[0] for each in frames]
        return self._whole(np.mean(fields or [np.zeros(local_size(windows.space))], axis=0))

    def frozen_flow(self, start: TrueStart) -> Fields:
        return [self._field(start.first_frame.repeat(self._width + 1, axis=0))] * len(self.leads)

    def projected_truth(self, basis: BasisKey, r: int, start: TrueStart) -> Fields:
        return self._fields(basis, start.weights @ start.samples[basis][:, :r], start.times)

    def model(self, key: ModelKey, starts: list[TrueStart]) -> Callable[[TrueStart], Fields]:
        """Return a model's forecaster for these starts, from which it is run side by side."""
        initial = np.array([start.initial(key) for start in starts])
        times = np.array([start.times for start in starts])
        runs = forecast_coefficients(self.models[key], initial, times)
        paths = dict(zip(times[:, 0], runs, strict=True))
        return lambda start: self._fields(key.basis, paths[start.times[0]], start.times)

    def ensemble(self, key: ModelKey, start: TrueStart) -> list[Fields]:
        case = self.judge.problem.case
        runs = self.models[key].ensemble(
            start.initial(key), start.times, case.forecast.members, spread=_SPREAD, seed=case.seed
        )
        return [self._fields(key.basis, run.coefficients, start.times) for run in runs]

    def seconds(self, key: ModelKey, starts: list[TrueStart]) -> float:
        """Return the median time to integrate the model over one horizon, without the FTLE."""
        seconds = []
        for start in _some(starts, _TIMED_STARTS):
            clock = time.thread_time()
            self.models[key].solve(start.initial(key), start.times[[0, self._width]])
            seconds.append(time.thread_time() - clock)
        return self.judge.problem.comm.bcast(float(np.median(seconds)))

    def _parts(self) -> list[slice]:
        """Return the place of each window among a forecast's times."""
        return [slice(k * self._width, (k + 1) * self._width + 1) for k in range(len(self.leads))]

    def _fields(self, basis: BasisKey, a: np.ndarray, times: np.ndarray) -> Fields:
        """Return the FTLE of each window, from the coefficients (times, r) in a basis."""
        if basis not in self._frames:
            modes = mode_frames(self.judge.equation, self._bases[basis])
            self._frames[basis] = self._windows.cheapest(modes, a[0])
        frames = self._frames[basis]
        return [
            self._field(frames(a[part], times[part])) if np.isfinite(a[part]).all() else None
            for part in self._parts()
        ]

    def _field(self, frames: np.ndarray) -> RidgeField:
        """Return the FTLE of a window, from its frames in the order of time."""
        in_order = frames[::-1].copy() if self._windows.diagnostic.horizon < 0 else frames
        values, flags, ends = map(self._whole, self._windows.follow(in_order))
        return RidgeField.of(values, flags == 0, ends, self.surface)

    def _whole(self, owned: np.ndarray) -> np.ndarray:
        comm = self.judge.problem.comm
        return owned if comm.size == 1 else np.concatenate(comm.allgather(owned))


def _some(items: Any, most: float) -> Any:
    """Return at most about this many of the items, evenly spaced."""
    return items[:: math.ceil(len(items) / most)]


def _forecasts(forecasters: Forecasters, keys: list[ModelKey], progress: Progress) -> Forecasts:
    """Score the baselines and the models, and show the best model's forecasts."""
    truths = forecasters.truths
    scorer = forecasters.scorer
    starts: list[TrueStart] = []
    for truth in truths:
        progress(0.4 * len(starts) / len(truths))
        starts.append(forecasters.start(truth))
    climate = forecasters.climate()

    labels: dict[Any, dict[str, Any]] = {"frozen": {"forecast": "frozen flow"}}
    baselines: dict[Any, Callable[[TrueStart], Fields]] = {"frozen": forecasters.frozen_flow}
    for basis in dict.fromkeys(key.basis for key in keys if not key.basis.is_coarse):
        for r in sorted({key.r for key in keys if key.basis == basis}):
            own = {"forecast": "projected truth", "family": basis.label}
            labels[basis, r] = basis.columns | own | {"r": r}
            baselines[basis, r] = partial(forecasters.projected_truth, basis, r)
    skills = scorer.skills(baselines, starts, climate)
    # The models come one by one, so that the paths of only one are in memory.
    for key in with_progress(keys, lambda done: progress(0.5 + 0.4 * done)):
        skills |= scorer.skills({key: forecasters.model(key, starts)}, starts, climate)
        labels[key] = key.columns | {"forecast": "model", "model": key.name, "family": key.family}
        labels[key] |= {"phrase": key.phrase, "seconds": forecasters.seconds(key, starts)}
    rows = [plain(labels[name] | row) for name in labels for row in scorer.rows(skills[name])]

    best = max(keys, key=lambda key: _merit(skills[key][0]))
    reliability, probabilities = _probabilities(forecasters, best, starts)
    windows, pictures = _pictures(forecasters, best, starts, skills[best], probabilities)
    snapshots = forecasters.judge.snapshots
    seconds = float(snapshots.seconds * truths.horizon / np.ptp(snapshots.times))
    progress(1.0)
    return Forecasts(
        rows, reliability, best.name, windows, seconds if seconds > 0 else None, pictures
    )


def _merit(skills: list[FieldSkill]) -> tuple[float, float]:
    """Rank a model by its anomaly correlation, and then by how little it misses the particles."""
    row = plain(summary(skills))
    miss = row["median_miss"]
    return row["anomaly_correlation"] or 0, -np.inf if miss is None else -miss


def _probabilities(
    forecasters: Forecasters, key: ModelKey, starts: list[TrueStart]
) -> tuple[list[dict[str, Any]], dict[int, list[np.ndarray]]]:
    """Return the reliability table, and by a start's number the probabilities at each lead.

    They are calibrated on further starts. If there is no room for those, the earlier half of the
    starts calibrates them, and only the later half gets probabilities.
    """
    others = forecasters.truths.others()
    first = 0 if others else len(starts) // 2
    if forecasters.surface is None or not (others or first):
        return [], {}
    scorer = forecasters.scorer
    ensemble = partial(forecasters.ensemble, key)
    tested = scorer.outcomes(ensemble, starts[first:])
    fitted = scorer.outcomes(ensemble, map(forecasters.start, others) if others else starts[:first])
    probabilities = defaultdict(list)
    for calibration, outcomes in zip(map(RidgeCalibration, fitted), tested, strict=True):
        for number, outcome in enumerate(outcomes, first):
            probabilities[number].append(calibration(outcome.scores))
    rows = [plain({"model": key.name} | row) for row in scorer.reliability(fitted, tested)]
    return rows, probabilities


def _pictures(
    forecasters: Forecasters,
    key: ModelKey,
    starts: list[TrueStart],
    skills: list[list[FieldSkill]],
    probabilities: dict[int, list[np.ndarray]],
) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """Return the `windows` and the `pictures` of `Forecasts`, at starts outside the calibration."""
    grid = SamplingGrid(forecasters.judge.equation.mesh, 193)
    space = forecasters.judge.windows.space
    chart = forecasters.chart
    forecaster = forecasters.model(key, starts)

    def lines(field: RidgeField | None) -> list[Any]:
        if not (chart.is_map and field):
            return []
        return [piece.tolist() for piece in chart.curves(field.ridges, "ridge").pieces()]

    windows = []
    pictures = defaultdict(list)
    numbers = list(probabilities or range(len(starts)))
    for number in _some(numbers, _MOST_PICTURES / len(forecasters.leads)):
        start = starts[number]
        for k, forecast in enumerate(forecaster(start)):
            truth = start.truth[k]
            window = {"start": start.times[0], "lead": float(forecasters.leads[k])}
            window["correlation"] = skills[k][number].anomaly_correlation
            windows.append(plain(window) | {"truth": lines(truth), "forecast": lines(forecast)})
            shown = {"truth": truth.values}
            shown["forecast"] = forecast.values if forecast else np.nan * truth.values
            if probabilities:
                shown["probability"] = probabilities[number][k]
            for name, values in shown.items():
                pictures[name].append(grid(from_whole(space, values)))
    return windows, {name: np.array(each, np.float32) for name, each in pictures.items()}
