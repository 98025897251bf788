"""Chooses which model to use for what, and says so in the report's first three sentences.

It reads a study's `Results`. Each sentence names one model, with its own error and its own cost.
`findings.py` writes the other sentences, and `page.py` puts them all on the page.
"""

from typing import Any

import numpy as np

from fem_lagrom.study.report.tables import cost_rows, short
from fem_lagrom.study.results import Results, ScoredModel
from fem_lagrom.study.scoring.judge import is_statistically_steady

Row = dict[str, Any]

_MARGIN = 0.9  # A useful forecast has at most this share of the frozen flow's error.
_LEAST_CORRELATION = 0.3
_CHEAPER = 2.0  # A second model is named only if it is this many times cheaper.
_LARGEST_ERROR = 0.5  # A long run with a larger relative error is of no use, unless by chance.


def percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def _rounded(value: float) -> str:
    return short(float(f"{value:.2g}"))


def _duration(seconds: float) -> str:
    return f"{_rounded(1e3 * seconds)} ms" if seconds < 0.1 else f"{_rounded(seconds)} s"


def _against_full_model(speedup: float) -> str:
    if speedup >= 1:
        return f"{_rounded(speedup)} times as fast as the full model"
    return "slower than the full model"


def main_regime(results: Results) -> str:
    return "predictive" if "predictive" in results.training_ends else "reconstructive"


def has_sampling_noise(results: Results) -> bool:
    """Whether a second run would differ. It would not if a model can follow the whole run."""
    is_predictable = any(is_tracking(score.row) for score in results.scores)
    return is_statistically_steady(results.energy) and not is_predictable


def sampling_noise(results: Results) -> float:
    """The relative error in the first quantity's mean that a second full run would have."""
    name = results.quantities[0]
    if not has_sampling_noise(results) or not results.mean_sizes[name]:
        return 0.0
    return float(np.sqrt((results.yardsticks[-1][f"{name}_error"] or 0) / results.mean_sizes[name]))


def over_true_value(results: Results, row: Row, column: str) -> float | None:
    """A model's value in this `column`, divided by the full model's."""
    true = results.yardsticks[-1].get(column)
    return row[column] / true if row.get(column) and true else None


def is_tracking(row: Row) -> bool:
    """Whether the model follows the true run itself, and not only its statistics."""
    return row.get("state_error") is not None and row["state_error"] < _LARGEST_ERROR / 2


def _misfit(results: Results, row: Row) -> float:
    """A score that ranks long runs. It does not tell apart errors within the sampling noise."""
    if is_tracking(row):
        return row["state_error"] - 1
    error = row.get(f"{results.quantities[0]}_relative_error") or 0
    noise = sampling_noise(results)
    energy, memory = (
        over_true_value(results, row, column) or 1 for column in ("mean_energy", "memory")
    )
    misfit = max(error, noise) / max(1, noise) + abs(np.log(abs(energy)))
    return misfit + 0.2 * abs(np.log(memory)) * (noise > 0)


def best_score(results: Results, regime: str) -> ScoredModel | None:
    """Choose the best model for long runs. Flagged models are chosen last."""
    column = f"{results.quantities[0]}_error"
    alive = [s for s in results.scores if s.key.regime == regime and s.row.get(column) is not None]
    return min(alive, key=lambda s: (bool(s.row["flag"]), _misfit(results, s.row)), default=None)


def _serves_long_runs(results: Results, row: Row) -> bool:
    if row["status"] != "ok" or row["flag"]:
        return False
    error = row.get(f"{results.quantities[0]}_relative_error")
    allowed = max(_LARGEST_ERROR, 2 * sampling_noise(results))
    return is_tracking(row) or (error is not None and error < allowed)


def _long_run_errors(results: Results, row: Row) -> str:
    """The part of a sentence that gives a long run's errors and its cost."""
    name = results.quantities[0]
    noise = sampling_noise(results)
    parts = []
    if is_tracking(row):
        parts.append(f"its error over the whole run is {percent(row['state_error'])}")
    elif noise > 1 and row.get("ftle_relative_error"):  # The first mean is mostly sampling noise.
        parts.append(f"its mean FTLE is off by {percent(row['ftle_relative_error'])}")
    elif (error := row.get(f"{name}_relative_error")) is not None:
        chance = f" (a second full run's by {percent(noise)})" if noise else ""
        parts.append(f"its mean {name} is off by {percent(error)}{chance}")
    if not is_tracking(row) and (energy := over_true_value(results, row, "mean_energy")):
        parts.append(f"it has {percent(abs(energy))} of the true energy")
    if row.get("speedup"):
        parts.append(f"it is {_against_full_model(row['speedup'])}")
    *first, last = parts or ["it did not blow up"]
    return f"{', '.join(first)}, and {last}" if first else last


def long_run(results: Results, regime: str) -> tuple[bool, str]:
    """Whether a model serves long runs, and the sentence about the best one."""
    if (best := best_score(results, regime)) is None:
        return False, f"In long runs of the {regime} regime, no model survived."
    errors = _long_run_errors(results, best.row)
    if _serves_long_runs(results, best.row):
        return True, f"For long runs, use {best.model.phrase}: {errors}."
    return False, (
        f"No model is accurate enough for long runs; the best is {best.model.phrase}: {errors}."
    )


def cheaper_long_run(results: Results, regime: str) -> str | None:
    """The sentence on a model that serves long runs at much less cost than the best, if any."""
    best = best_score(results, regime)
    scores = [s for s in results.scores if s.key.regime == regime]
    useful = [s for s in scores if _serves_long_runs(results, s.row) and s.row.get("speedup")]
    if best and best.row.get("speedup") and useful:
        fastest = max(useful, key=lambda score: score.row["speedup"])
        if fastest.row["speedup"] > _CHEAPER * best.row["speedup"]:
            errors = _long_run_errors(results, fastest.row)
            return f"For cheaper long runs, use {fastest.model.phrase}: {errors}."
    return None


def _other_long_runs(results: Results, regime: str) -> str:
    """The sentence on a cheaper model for long runs, or else on why there is none."""
    if cheaper := cheaper_long_run(results, regime):
        return cheaper
    best = best_score(results, regime)
    scores = [s for s in results.scores if s.key.regime == regime]
    others = [score.row for score in scores if score is not best]
    if not others:
        return "The case has no other model for long runs."
    if any(_serves_long_runs(results, row) for row in others):
        return "Other models are also accurate enough for long runs, but none is much cheaper."
    return "Every other model blew up, or is too inaccurate for long runs."


def _best_projection(results: Results) -> str:
    best = min(results.scores, key=lambda score: score.row["projection_error"], default=None)
    if best is None:
        return "No basis could be fitted."
    error = percent(best.row["projection_error"] ** 0.5)
    return f"To store the snapshots, use {best.model.phrase}: the projection is off by {error}."


class _Forecasts:
    """Compares the forecasts of one horizon: by anomaly correlation, or else by median miss."""

    def __init__(self, results: Results) -> None:
        assert results.forecasts is not None
        self._frozen = results.forecasts.rows[0]
        self._rows = cost_rows(results)
        self._best = next(row for row in self._rows if row["model"] == results.forecasts.best)
        self._by_correlation = None not in (
            row["anomaly_correlation"] for row in (self._best, self._frozen)
        )
        self.is_useful = self._beats_frozen_flow(self._best)

    def _loss(self, row: Row) -> float:
        if self._by_correlation:
            return 1 - (row["anomaly_correlation"] or 0)
        return np.inf if row["median_miss"] is None else row["median_miss"]

    def _beats_frozen_flow(self, row: Row) -> bool:
        if self._by_correlation and self._loss(row) > 1 - _LEAST_CORRELATION:
            return False
        return self._loss(row) < _MARGIN * self._loss(self._frozen)

    def _score(self, row: Row) -> str:
        if not self._by_correlation:
            return short(row["median_miss"])
        value = row["anomaly_correlation"] or 0
        return f"{value:.2f}" if value < 0.99 else f"{min(value, 0.9999):.4f}"

    def _merits(self, row: Row, with_baseline: bool) -> str:
        measure = "its anomaly correlation is"
        if not self._by_correlation:
            measure = "it misses the particles by"
        text = f"{measure} {self._score(row)}"
        text += f" (the frozen flow's is {self._score(self._frozen)})" * with_baseline
        text += f", and it takes {_duration(row['seconds'])}"
        return text + (f", {_against_full_model(row['speedup'])}" if row["speedup"] else "")

    def best(self) -> str:
        phrase = self._best["phrase"]
        merits = self._merits(self._best, with_baseline=True)
        if self.is_useful:
            return f"To forecast the FTLE one horizon ahead, use {phrase}: {merits}."
        return f"No model forecasts the FTLE usefully; the best is {phrase}: {merits}."

    def cheaper(self) -> str | None:
        """Name a much cheaper model with half or more of the best's gain over the frozen flow."""
        halfway = (self._loss(self._best) + self._loss(self._frozen)) / 2
        good = [r for r in self._rows if self._beats_frozen_flow(r) and self._loss(r) <= halfway]
        row = min(good, key=lambda row: row["seconds"], default=self._best)
        if _CHEAPER * row["seconds"] >= self._best["seconds"]:
            return None
        merits = self._merits(row, with_baseline=False)
        return f"For a cheaper forecast, use {row['phrase']}: {merits}."


def verdict(results: Results) -> list[str]:
    """Write the three sentences. If no model is of use, the first one says so."""
    regime = main_regime(results)
    serves_long_runs, long = long_run(results, regime)
    if results.forecasts is None:
        is_useful = False
        sentences = [long, _other_long_runs(results, regime)]
        sentences.append(_best_projection(results))
    else:
        found = _Forecasts(results)
        is_useful = found.is_useful
        sentences = [found.best(), long]
        if cheaper := found.cheaper():
            sentences.insert(1, cheaper)
        else:
            sentences.append(_other_long_runs(results, regime))
    if is_useful or serves_long_runs:
        return sentences
    advice = "Try more modes, a longer training window, a closure or a coarse mesh."
    if results.case.equation is None:
        advice = "Try more modes or a longer record."
    return [f"No model is of use here. {advice}", *sentences[:2]]
