"""The forecast of an FTLE field from an analysis, with its ridges and their probabilities.

Nobody knows the true flow of the past, but the analyses come near it, as they have seen the reports
that a forecast has not. So hindcasts are scored against the flow through the later analyses, and
the probabilities are calibrated on them.
"""

import json
from functools import cache
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_lagrom.core.checks import InputError, count
from fem_lagrom.core.times import Progress
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory, coefficients_at
from fem_lagrom.models.validity import warn_of_limits
from fem_lagrom.transport.assimilation.ensemble import model_at
from fem_lagrom.transport.curves.ridges import is_near
from fem_lagrom.transport.diagnostics import FTLE, Speed, fields_of, horizon_on, prepare
from fem_lagrom.transport.field import LagrangianField
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.flows.frames import SampledFrames
from fem_lagrom.transport.flows.mesh_flow import MeshFlow
from fem_lagrom.transport.flows.modal_frames import BlowUpError
from fem_lagrom.transport.flows.model_flow import mode_frames, tracker_of
from fem_lagrom.transport.skill.hindcasts import Scorer, with_progress
from fem_lagrom.transport.skill.probability import (
    LONG_NAMES,
    RidgeCalibration,
    agreement,
    describe_bin,
    worst_bin,
)
from fem_lagrom.transport.skill.ridge_skill import RidgeField

if TYPE_CHECKING:
    from fem_lagrom.transport.assimilation.analysis import Analysis

_SPIN_UP = 1 / 3  # No hindcast starts in this first share of the analyses.
_FRAMES = 24  # The flow through the analyses has at least so many frames in a window.
_FEWEST_HINDCASTS = 2
_USEFUL = 0.6  # Weather services call a forecast with this anomaly correlation useful.
_NEGLIGIBLE = 0.2  # With a smaller error it is right all the same, as in a flow with no anomalies.


def check_request(model: ReducedModel, ftle: FTLE, members: int, hindcasts: int) -> float:
    """Refuse a forecast that no analysis of this model could give, and return its horizon."""
    if not isinstance(ftle, FTLE):
        raise InputError(f"ftle must be an FTLE, such as FTLE(horizon=0.1), not {ftle!r}.")
    count("members", members, least=2)
    count("hindcasts", hindcasts, least=_FEWEST_HINDCASTS)
    try:
        flow = _run_from(model, model.start, model.initial).flow()
    except InputError as error:
        raise InputError(
            f"A forecast of the FTLE needs the model's flow. {error} For its state and its outputs "
            "alone, call fem_lagrom.assimilate in Python."
        ) from None
    if (horizon := horizon_on(flow.clock, ftle)) < 0:
        raise InputError("A forecast looks ahead, so its `horizon` must be positive.")
    Speed(resolution=ftle.resolution, mesh=ftle.mesh, region=ftle.region).compute(flow)
    return horizon


def _run_from(model: ReducedModel, time: float, state: np.ndarray) -> Trajectory:
    """Return a run of one state, which goes on as far as it is needed."""
    return Trajectory(model, np.array([time]), state[None])


class _Hindcasts:
    """The FTLE of windows that begin at earlier analyses, each of which is named by its row."""

    def __init__(
        self, analysis: "Analysis", ftle: FTLE, runs: list[Trajectory], best: LagrangianField
    ) -> None:
        self._analysis = analysis
        self._ftle = ftle
        self._models = [run.model for run in runs]
        self._horizon = best.to_dataset().attrs["horizon"]
        self.surface = best.surface if best.chart.is_map else None
        self.truth = cache(self._truth)
        self.ensemble = cache(self._ensemble)

    def starts(self, most: int) -> list[int]:
        """Return evenly spread analyses whose windows end by the last one."""
        times = self._analysis.times
        rows = np.flatnonzero(times + self._horizon <= times[-1])
        rows = rows[rows >= _SPIN_UP * len(times)]
        picked = np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)
        return rows[picked].tolist()

    def field(self, flow: Flow, start: float) -> RidgeField | None:
        """Return the FTLE from the `start` with its ridges, or None if the model blows up."""
        try:
            ready, seeds, windows = prepare(self._ftle, flow, np.array([start]))
            ((_, field),) = fields_of(self._ftle, ready, seeds, windows)
        except BlowUpError:
            return None
        return RidgeField.of(field.values, field.reasons == 0, seeds.stencil.points, self.surface)

    def _model_at(self, row: int, model: ReducedModel | None = None) -> ReducedModel:
        """Return the model, or that of one run, with the parameters known at that analysis."""
        ranges = self._analysis.ranges
        estimates = np.array([self._analysis.parameters[name][row] for name in ranges])
        return model_at(model or self._analysis.model, ranges, estimates)

    def _ensemble(self, row: int) -> list[list[RidgeField | None]]:
        analysis = self._analysis
        time = analysis.times[row]
        pairs = zip(self._models, [analysis.mean[row], *analysis.members[row]], strict=False)
        runs = [_run_from(self._model_at(row, model), time, state) for model, state in pairs]
        return [[self.field(run.flow(), time)] for run in runs]

    def forecast(self, row: int) -> list[RidgeField | None]:
        return [self.mean_of([fields[0] for fields in self.ensemble(row)])]

    def frozen(self, row: int) -> list[RidgeField | None]:
        """Return the FTLE of the analysis itself, as if the flow no longer changed."""
        return [self._field_of_states(row, self._analysis.times[[row]], self._analysis.mean[[row]])]

    def relative_error(self, rows: list[int]) -> float:
        """Return the mean error of the forecasts from these rows, over the truths' variation."""
        errors = []
        for row in rows:
            (ours,) = self.forecast(row)
            (truth,) = self.truth(row)
            misses = np.inf if ours is None else ours.values - truth.values
            errors.append(np.sqrt(np.mean(np.square(misses))) / (truth.values.std() or 1.0))
        return float(np.mean(errors))

    def mean_of(self, fields: list[RidgeField | None]) -> RidgeField | None:
        """Return the mean of the members that did not blow up, with the first one's flags."""
        if not (known := [field for field in fields if field is not None]):
            return None
        values = np.mean([field.values for field in known], axis=0)
        return RidgeField.of(values, known[0].is_trusted, known[0].ends, self.surface)

    def _truth(self, row: int) -> list[RidgeField]:
        """Return the FTLE of the flow through the analyses from this one on.

        Between two of them it is the model's run, which is corrected by a growing share of what it
        misses at the end.
        """
        times = self._analysis.times
        means = self._analysis.mean
        last = min(np.searchsorted(times, times[row] + self._horizon), len(times) - 1)
        shares = np.linspace(0, 1, 1 + ceil(_FRAMES / (last - row)))[1:]
        instants = [times[[row]]]
        states = [means[[row]]]
        for k in range(row, last):
            instants.append(times[k] + shares * (times[k + 1] - times[k]))
            path = coefficients_at(_run_from(self._model_at(k), times[k], means[k]), instants[-1])
            states.append(path + shares[:, None] * (means[k + 1] - path[-1]))
        field = self._field_of_states(row, np.concatenate(instants), np.concatenate(states))
        assert field is not None
        return [field]

    def _field_of_states(
        self, row: int, times: np.ndarray, states: np.ndarray
    ) -> RidgeField | None:
        model = self._model_at(row)
        frames = SampledFrames(mode_frames(model)(states, times), times)
        return self.field(MeshFlow(tracker_of(model), frames), times[0])


def ftle_forecast(
    analysis: "Analysis", ftle: FTLE, members: int, hindcasts: int, progress: Progress
) -> Any:
    """Do the work of `Analysis.forecast_ftle`."""
    horizon = check_request(analysis.model, ftle, members, hindcasts)
    now = float(analysis.times[-1])
    members = min(members, 1 + analysis.members.shape[1])
    runs = analysis.forecast(until=now + horizon, members=members)
    result = ftle.compute(runs[0].flow(), now)
    past = _Hindcasts(analysis, ftle, runs, LagrangianField(result))
    fields = [past.field(run.flow(), now) for run in runs]
    mean = past.mean_of(fields)
    assert mean is not None  # The first run's field has been computed already.
    result["ftle"] = result["ftle"].copy(data=mean.values)
    result.attrs["forecast_from"] = now
    if past.surface is not None:
        result["ridge"] = _like_ftle(result, "ridge", is_near(past.surface, mean.ridges))

    starts = past.starts(hindcasts)
    if len(starts) < _FEWEST_HINDCASTS:
        return _with_doubt(
            result,
            "The record is too short for hindcasts, so this forecast is unchecked and has no "
            f"probabilities. Assimilate reports over more than {2 * horizon:g}.",
        )
    scorer = Scorer[int](past.truth, np.array([horizon]), past.surface)
    outcomes = scorer.outcomes(past.ensemble, with_progress(starts, progress))
    climate = np.mean([past.truth(row)[0].values for row in starts], axis=0)
    skills = scorer.skills({"forecast": past.forecast, "frozen flow": past.frozen}, starts, climate)
    scores = {name: scorer.rows(each)[0]["anomaly_correlation"] for name, each in skills.items()}
    checks: dict[str, Any] = {"hindcasts": len(starts), "anomaly_correlation": scores}
    if past.surface is not None:
        chances = RidgeCalibration(outcomes[0])(agreement(fields, past.surface))
        result["ridge_probability"] = _like_ftle(result, "ridge_probability", chances)
        half = len(starts) // 2
        table = scorer.reliability([outcomes[0][:half]], [outcomes[0][half:]])
        checks["worst_bin"] = worst_bin(table)
    result.attrs["forecast_checks"] = json.dumps(checks)
    if scores["forecast"] >= _USEFUL or past.relative_error(starts) < _NEGLIGIBLE:
        return result
    return _with_doubt(
        result,
        "This forecast has shown no skill: the anomaly correlation of its hindcasts is "
        f"{scores['forecast']:.2f}. Shorten the `horizon`, or check the model and its parameters.",
    )


def _with_doubt(result: Any, doubt: str) -> Any:
    warn_of_limits([doubt])
    return result.assign_attrs(doubts=f"{result.attrs.get('doubts', '')} {doubt}".strip())


def _like_ftle(result: Any, name: str, values: np.ndarray) -> Any:
    variable = result["ftle"].copy(data=values.astype(float))
    return variable.assign_attrs(long_name=LONG_NAMES[name], units="1")


def checks_in_words(forecast: Any) -> list[str]:
    """Say what the hindcasts of a result of `ftle_forecast` showed."""
    if "forecast_checks" not in forecast.attrs:
        return []
    checks = json.loads(forecast.attrs["forecast_checks"])
    ours, frozen = checks["anomaly_correlation"].values()
    lines = [
        f"In {checks['hindcasts']} hindcasts, the FTLE's anomaly correlation with that of later "
        f"analyses was {ours:.2f}, against {frozen:.2f} for a frozen flow. That with the true flow "
        "is lower, as the analyses share the model's errors."
    ]
    if worst := checks.get("worst_bin"):
        lines.append(f"The worst bin of their probabilities was {describe_bin(worst)}.")
    return lines
