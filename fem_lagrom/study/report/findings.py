"""Writes the sentences that follow the verdict, from the numbers in a study's `Results`.

`page.py` lists them in the report, and the command prints them.
"""

import math
from statistics import geometric_mean
from typing import Any

import numpy as np

from fem_lagrom.study.report.tables import short
from fem_lagrom.study.report.verdict import (
    best_score,
    cheaper_long_run,
    long_run,
    main_regime,
    percent,
    sampling_noise,
    verdict,
)
from fem_lagrom.study.results import Results, ScoredModel
from fem_lagrom.transport.skill.probability import WELL_FILLED, describe_bin, worst_bin

_NEW_RANGE = 1.5  # An energy this many times the largest in training is pointed out.
_SMALL_MEAN = 0.2  # So is a time mean that is smaller than this share of the snapshots.


def forecast_rows(results: Results) -> dict[str, list[dict[str, Any]]]:
    """The rows of the best model, of the truth projected on its modes, and of the frozen flow."""
    assert results.forecasts is not None
    rows = results.forecasts.rows
    best = [row for row in rows if row.get("model") == results.forecasts.best]
    same = ("basis", "alpha", "alpha_choice", "refine", "r")
    projected = [row for row in rows if row["forecast"] == "projected truth"]
    return {
        "best": best,
        "projected truth": [row for row in projected if all(row[k] == best[0][k] for k in same)],
        "frozen flow": [row for row in rows if row["forecast"] == "frozen flow"],
    }


def has_ridges(results: Results) -> bool:
    """Whether the probabilities of ridges could be scored, which needs some true ridges."""
    rows = results.forecasts.reliability if results.forecasts else []
    return any(row["brier_skill"] is not None for row in rows)


def paper_scores(results: Results, regime: str) -> list[ScoredModel]:
    """The models of the paper's comparison: those with no closure, under the first projection."""
    plain = ("none", results.case.models.projections[0], 1, regime)
    return [
        score
        for score in results.scores
        if (score.model.closure, score.model.projection, score.key.refine, score.key.regime)
        == plain
        and score.key.basis in results.case.models.bases
    ]


def _cheaper_long_run(results: Results) -> str | None:
    """Name a much cheaper model for long runs, if the verdict had no room for it."""
    sentence = cheaper_long_run(results, main_regime(results))
    return None if sentence in verdict(results) else sentence


def _blow_ups(results: Results) -> str | None:
    failed = sum(score.row["status"] != "ok" for score in results.scores)
    return f"{failed} of {len(results.scores)} reduced models blew up." if failed else None


def _memory(results: Results) -> str | None:
    best = best_score(results, main_regime(results))
    true = results.yardsticks[-1]["memory"]
    if not (best and best.row.get("memory") and true and sampling_noise(results)):
        return None
    return (
        f"The autocorrelation of the energy halves in {short(true)} in the full model, and in "
        f"{short(best.row['memory'])} in the best model for long runs."
    )


def _beyond_training(results: Results) -> str | None:
    """Point out a flow that grows far beyond its training window."""
    is_seen = results.times <= results.training_ends[main_regime(results)]
    seen = results.energy[is_seen].max()
    if not 0 < _NEW_RANGE * seen < results.energy.max():
        return None
    return (
        f"After the training window, the energy reaches {results.energy.max() / seen:.2g} times "
        "its largest value in that window. A trained model has never seen such states."
    )


def _small_mean(results: Results) -> str | None:
    """Explain the large relative errors of a time mean that nearly cancels."""
    name = results.quantities[0]
    typical = np.nanvar([pictures[name] for pictures in results.instants.values()])
    mean = np.nanvar(results.means[name])
    if not mean < _SMALL_MEAN**2 * typical:
        return None
    return (
        f"The time mean of {name} nearly cancels: it varies {percent(np.sqrt(mean / typical))} as "
        "much as the two snapshots that the report shows. So even a good model can have a large "
        "relative error in that mean."
    )


def _bases_compared(results: Results, regime: str) -> str | None:
    """The paper's comparison in words, over the r at which all the bases survive."""
    column = f"{results.quantities[0]}_relative_error"
    errors: dict[str, dict[int, float]] = {}
    for score in paper_scores(results, regime):
        if score.row.get(column):
            errors.setdefault(score.key.label, {})[score.row["r"]] = score.row[column]
    ranks = sorted(set.intersection(*map(set, errors.values()))) if errors else []
    plain = errors.pop("l2", None)
    if plain is None or not ranks or not set(errors) - {"random"}:
        return None
    gains = {name: geometric_mean(plain[r] / e[r] for r in ranks) for name, e in errors.items()}
    control = gains.pop("random", None)
    rival = max(gains, key=gains.__getitem__)
    text = f"{regime.capitalize()}, with no closure and at r = {', '.join(map(str, ranks))}: "
    if gains[rival] > 1:
        text += (
            f"the {rival} basis divides the L2 basis's error by {short(gains[rival])} on average"
        )
    else:
        text += "no other fitted basis beats the L2 basis"
    if control is None:
        return f"{text}."
    if control > max(gains[rival], 1):
        return f"{text}, but a random basis does better, and divides it by {short(control)}."
    return f"{text}; a random basis divides it by {short(control)}."


def _calibration(rows: list[dict[str, Any]]) -> str:
    if (worst := worst_bin(rows)) is None:
        return f"The probabilities of a ridge are untested, since no bin has {WELL_FILLED} seeds."
    gap = abs(worst["probability"] - worst["frequency"])
    return (
        f"The probabilities of a ridge are off by up to {gap:.2f}, in bins with {WELL_FILLED} "
        f"seeds or more. The worst is at a lead of {worst['lead']:g}: {describe_bin(worst)}. One "
        f"horizon ahead their Brier skill is {short(rows[0]['brier_skill'])}, where 0 is the skill "
        "of knowing only how common ridges are."
    )


def _sweep(rows: list[dict[str, Any]]) -> str:
    """Describe the model whose worst error at the test values is smallest."""
    worst: dict[tuple[str, int], tuple[float, float]] = {}
    for row in rows:
        errors = (math.inf if row["error"] is None else row["error"], row["projection_error"])
        worst[row["label"], row["r"]] = max(worst.get((row["label"], row["r"]), errors), errors)
    (label, r), (error, projection) = min(worst.items(), key=lambda item: item[1])
    where = f"At the values of {rows[0]['parameter']} that were not trained on"
    if math.isinf(error):
        return f"{where}, every model blew up at least once."
    return (
        f"{where}, the best model is {label} at r = {r}. Its worst relative error is "
        f"{percent(error)}, where the projection's is {percent(projection)}."
    )


_SIMPLE_FINDINGS = (_cheaper_long_run, _blow_ups, _memory, _beyond_training, _small_mean)


def findings(results: Results) -> list[str]:
    """The sentences that follow the verdict."""
    lines = list(filter(None, (line(results) for line in _SIMPLE_FINDINGS)))
    if len(results.training_ends) > 1:
        sentence = long_run(results, "reconstructive")[1]
        lines.append(f"The reconstructive models are trained on all the snapshots. {sentence}")
    lines += filter(None, (_bases_compared(results, regime) for regime in results.training_ends))
    if noise := sampling_noise(results):
        lines.append(
            f"The flow fluctuates, so the mean {results.quantities[0]} of a second full run would "
            f"differ from this one's by about {percent(noise)}. Smaller errors cannot be told "
            "apart."
        )
    if results.forecasts and has_ridges(results):
        lines.append(_calibration(results.forecasts.reliability))
    finished = [score.row for score in results.scores if score.row["status"] == "ok"]
    if flags := [row["flag"] for row in finished if row["flag"]]:
        lines.append(
            f"Of the {len(results.scores)} models, {len(flags)} ran to the end but cannot serve "
            f"long runs. The column flag in errors.csv gives each reason, such as '{flags[0]}'."
        )
    if tested := [row for row in results.sweep if row["role"] == "test"]:
        lines.append(_sweep(tested))
    for regime, choice in results.choices.items():
        if choice.alpha is not None:
            lines.append(
                f"Validation in the {regime} training window chose alpha = {choice.alpha:g}."
            )
    return lines + results.notes
