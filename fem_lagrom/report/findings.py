"""What a study found, in sentences that are computed from its numbers."""

import math
from statistics import geometric_mean
from typing import Any

from fem_lagrom.report.tables import short
from fem_lagrom.study.results import Results, Score


def best_score(results: Results, regime: str) -> Score | None:
    column = f"{results.quantities[0]}_error"
    alive = [s for s in results.scores if s.key.regime == regime and s.row.get(column) is not None]
    return min(alive, key=lambda score: score.row[column], default=None)


def _gains(results: Results, regime: str) -> dict[str, float]:
    """The plain L2 model's error over each family's, as a geometric mean over the r of both."""
    column, errors = f"{results.quantities[0]}_error", dict[str, dict[int, float]]()
    for score in results.scores:
        if score.key.regime == regime and score.row.get(column):
            errors.setdefault(score.family, {})[score.row["r"]] = score.row[column]
    plain = errors.pop("l2", {})
    ratios = {family: [plain[r] / e[r] for r in e if r in plain] for family, e in errors.items()}
    return {family: geometric_mean(values) for family, values in ratios.items() if values}


def _regime(results: Results, regime: str, full_energy: float) -> str:
    name, best = results.quantities[0], best_score(results, regime)
    if best is None:
        return f"{regime.capitalize()}: no model survived."
    text = (
        f"{regime.capitalize()}: the lowest error in mean {name} is "
        f"{short(best.row[f'{name}_error'])}, from {best.family} at r = {best.row['r']}. "
        "Its mean energy is "
        f"{short(best.row['mean_energy'])} against the full model's {short(full_energy)}."
    )
    gains = _gains(results, regime)
    control = gains.pop("random", None)
    if gains:
        family = max(gains, key=lambda key: gains[key])
        text += (
            f" Over the r at which both survive, the plain L2 model's error is on average "
            f"{short(gains[family])} times that of its best rival, {family}"
        )
        text += f", and {short(control)} times that of a random basis." if control else "."
    return text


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
    noise, name = results.yardsticks[-1], results.quantities[0]
    lines = [_regime(results, regime, noise["mean_energy"]) for regime in results.training_ends]
    lines.append(
        f"If the flow is chaotic and statistically steady, a second run of the full model "
        f"would score about {short(noise[f'{name}_error'])}: smaller errors cannot be told apart."
    )
    failed = sum(score.row["status"] != "ok" for score in results.scores)
    lines.append(f"{failed} of {len(results.scores)} reduced models blew up.")
    if speedups := [score.row["speedup"] for score in results.scores if score.row.get("speedup")]:
        span = " to ".join(dict.fromkeys(short(pick(speedups)) for pick in (min, max)))
        lines[-1] += (
            f" {'The others' if failed else 'They'} ran {span} times as fast as "
            f"the full model, which took {short(results.seconds)} s for the same interval."
        )
    if flags := [score.row["flag"] for score in results.scores if score.row["flag"]]:
        lines.append(
            f"{len(flags)} models did not blow up but are useless, such as one where {flags[0]}. "
            "The column flag in errors.csv marks them."
        )
    if tested := [row for row in results.sweep if row["role"] == "test"]:
        lines.append(_sweep(tested))
    for regime, choice in results.choices.items():
        if choice.alpha is not None:
            lines.append(
                f"Validation in the {regime} training window chose alpha = {choice.alpha:g}."
            )
    return lines + results.notes
