"""What a study found, in sentences that are computed from its numbers."""

import math
from statistics import geometric_mean
from typing import Any

import numpy as np

from fem_lagrom.report.tables import short
from fem_lagrom.study.results import Results, Score


def best_score(results: Results, regime: str) -> Score | None:
    """The least error in the first quantity's mean, among the models that are not flagged."""
    column = f"{results.quantities[0]}_error"
    alive = [s for s in results.scores if s.key.regime == regime and s.row.get(column) is not None]
    return min(alive, key=lambda score: (bool(score.row["flag"]), score.row[column]), default=None)


def is_statistically_steady(results: Results) -> bool:
    """Whether the energy goes to and fro about its mean. Only then is there sampling noise."""
    deviations = results.energy - results.energy.mean()
    is_moving = deviations.std() > 1e-2 * abs(results.energy.mean())
    return bool(is_moving and np.count_nonzero(np.diff(deviations > 0)) >= 6)


def forecast_rows(results: Results) -> dict[str, list[dict[str, Any]]]:
    """By lead: those of the best model, of its basis's projected truth, and of the frozen flow."""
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


def _forecast(results: Results) -> str:
    best, projected, frozen = (rows[0] for rows in forecast_rows(results).values())
    column, measure = "anomaly_correlation", "has an anomaly correlation of"
    if best[column] is None:
        column, measure = "median_miss", "misses the particles by a median of"
    return (
        f"One horizon ahead, the best FTLE forecast ({best['family']}, r = {best['r']}) {measure} "
        f"{short(best[column])}, against {short(frozen[column])} for the frozen flow and "
        f"{short(projected[column])} for the true flow on the same modes."
    )


def _projection(results: Results) -> str:
    best = min(results.scores, key=lambda score: score.row["projection_error"], default=None)
    if best is None:
        return "No basis could be fitted."
    return (
        f"The best basis ({best.key.label}, r = {best.row['r']}) loses a share of "
        f"{short(best.row['projection_error'])} of the snapshots' squared norm."
    )


def _regime(results: Results, regime: str) -> str:
    name, best = results.quantities[0], best_score(results, regime)
    if best is None:
        return f"In the {regime} regime no model survived."
    return (
        f"Over the whole run, the best {regime} model ({best.family}, r = {best.row['r']}) has an "
        f"error of {short(best.row[f'{name}_error'])} in mean {name}, and a mean energy of "
        f"{short(best.row['mean_energy'])} against the full model's "
        f"{short(results.yardsticks[-1]['mean_energy'])}."
    )


def _speed(results: Results) -> str:
    failed = sum(score.row["status"] != "ok" for score in results.scores)
    text = f"{failed} of {len(results.scores)} reduced models blew up"
    speedups = [score.row["speedup"] for score in results.scores if score.row.get("speedup")]
    if not speedups:
        return f"{text}."
    span = " to ".join(dict.fromkeys(short(pick(speedups)) for pick in (min, max)))
    return (
        f"{text}; {'the others' if failed else 'they'} ran {span} times as fast as the full model, "
        f"which took {short(results.seconds)} s."
    )


def verdict(results: Results) -> list[str]:
    """Three sentences: on forecasts, on long runs, and on speed."""
    regime = "predictive" if "predictive" in results.training_ends else "reconstructive"
    first = _forecast(results) if results.forecasts else _projection(results)
    return [first, _regime(results, regime), _speed(results)]


def _bases_compared(results: Results, regime: str) -> str | None:
    """The paper's comparison: unclosed models of one projection, over the r that all survive."""
    column, projection = f"{results.quantities[0]}_error", results.case.models.projections[0]
    errors: dict[str, dict[int, float]] = {}
    for score in results.scores:
        is_plain = (score.model.closure, score.model.projection) == ("none", projection)
        if score.key.regime == regime and is_plain and score.row.get(column):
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
    first = [row for row in rows if row["lead"] == rows[0]["lead"]]
    gaps = [abs(row["probability"] - row["frequency"]) for row in first]
    gap = np.average(gaps, weights=[row["seeds"] for row in first])
    return (
        f"The best forecast's ensemble gives probabilities of a ridge that are off by {gap:.2f} on "
        f"average, and has a Brier skill of {short(first[0]['brier_skill'])}, where 0 is that of "
        "knowing only how common ridges are."
    )


def _sweep(rows: list[dict[str, Any]]) -> str:
    """The model whose worst error at the test values is least."""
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
        f"{short(error)}, where the projection's is {short(projection)}."
    )


def findings(results: Results) -> list[str]:
    """What follows the verdict."""
    lines = [_regime(results, "reconstructive")] if len(results.training_ends) > 1 else []
    lines += filter(None, (_bases_compared(results, regime) for regime in results.training_ends))
    if is_statistically_steady(results):
        noise = results.yardsticks[-1][f"{results.quantities[0]}_error"]
        lines.append(
            f"The flow goes to and fro, and a second run as long would have a mean that is about "
            f"{short(noise)} from this one's: smaller errors cannot be told apart."
        )
    if results.forecasts and any(row["brier_skill"] for row in results.forecasts.reliability):
        lines.append(_calibration(results.forecasts.reliability))
    if flags := [score.row["flag"] for score in results.scores if score.row["flag"]]:
        lines.append(
            f"Models that did not blow up but are useless: {len(flags)}. The column flag in "
            f"errors.csv says why, as in '{flags[0]}'."
        )
    if tested := [row for row in results.sweep if row["role"] == "test"]:
        lines.append(_sweep(tested))
    for regime, choice in results.choices.items():
        if choice.alpha is not None:
            lines.append(
                f"Validation in the {regime} training window chose alpha = {choice.alpha:g}."
            )
    return lines + results.notes
