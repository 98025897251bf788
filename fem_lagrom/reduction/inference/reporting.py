"""Puts the skill of a forecast into words, and warns of what its hindcasts did not confirm."""

import warnings
from typing import Any

from fem_lagrom.core.terminal import say
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.readers.clock import Clock
from fem_lagrom.reduction.inference.forecast import BASELINES, OURS, Forecast
from fem_lagrom.reduction.inference.reduced_model import describe_model
from fem_lagrom.transport.skill.probability import WELL_FILLED, describe_bin, worst_bin

_FEW_HINDCASTS = 8
_CALIBRATED = 0.1  # A probability that is further from its frequency gives a warning.


def _own_rows(found: Forecast) -> list[dict[str, Any]]:
    """Return the forecast's row of scores for each window, without those of the baselines."""
    return [row for row in found.skill if row["forecast"] == OURS]


def verdicts(found: Forecast) -> list[str]:
    """State the skill in each window, for the title of a picture whose reader lacks the table."""
    texts = []
    for row in _own_rows(found):
        verdict = "with skill" if set(row["beats"]) == set(BASELINES) else "with no skill shown"
        correlation = row["anomaly_correlation"]
        texts.append(f"{verdict}\n(its anomaly correlation in hindcasts is {correlation:.2f})")
    return texts


def print_skill(found: Forecast, clock: Clock) -> None:
    ours = _own_rows(found)
    starts = int(ours[0]["starts"])
    say(f"The forecast combines the last two frames with {describe_model(found.model)}.")
    say(f"Skill in {starts} hindcast{'s' * (starts > 1)} of frames that were held out:")
    say(f"{'lead':>12}  {'':12}{'FTLE anomaly':>14}{'ridge':>10}{'velocity':>10}")
    say(f"{'':26}{'correlation':>14}{'distance':>10}{'error':>10}")
    for row in found.skill:
        lead = clock.length(row["lead"]) if row["forecast"] == OURS else ""
        numbers = "{anomaly_correlation:14.2f}{ridge_distance:10.3g}{velocity_error:10.2f}"
        cells = numbers.format(**row).replace("nan", "  -").replace("inf", "  -")
        say(f"{lead:>12}  {row['forecast']:12}{cells}")
    say(
        "Distances are in metres if the file has units. The velocity's error is relative to its "
        "fluctuation."
    )
    for row in ours:
        lead = clock.length(row["lead"])
        if unbeaten := [name for name in BASELINES if name not in row["beats"]]:
            _warn(
                f"The forecast has shown no skill at a lead of {lead}: in hindcasts it was not "
                f"clearly better than the {' or the '.join(unbeaten)}."
            )
        else:
            say(f"At a lead of {lead}, the forecast beat both the frozen flow and the mean flow.")
    if starts < _FEW_HINDCASTS:
        say("So few hindcasts give only rough scores. A longer record would give better ones.")
    _print_reliability(found, clock)
    say(
        "If the frames were smoothed in time, as gridded altimetry is, each holds some of its own "
        "future. That flatters hindcasts, and a real forecast will be worse."
    )


def _print_reliability(found: Forecast, clock: Clock) -> None:
    """Say how well the probabilities held, and which of them the hindcasts could not test."""
    if "ridge_probability" not in found.dataset:
        return
    filled = [row["probability"] for row in found.reliability if row["seeds"] >= WELL_FILLED]
    tested = max(filled, default=0.0)
    worst = worst_bin(found.reliability)
    if worst is None:
        _warn(f"The probabilities are untested, since no bin had {WELL_FILLED} trusted seeds.")
        return
    text = f"at a lead of {clock.length(worst['lead'])}, {describe_bin(worst)}"
    if abs(worst["probability"] - worst["frequency"]) > _CALIBRATED:
        _warn(f"The probabilities were off by more than {_CALIBRATED} in hindcasts: {text}.")
    # A probability of 0 far from all ridges is right, but shows no skill.
    elif tested > _CALIBRATED:
        say(f"The probabilities held in hindcasts. The worst bin was {text}.")
    if max(float(found.dataset["ridge_probability"].max()) - _CALIBRATED, _CALIBRATED) > tested:
        _warn(
            f"Probabilities above {max(tested, _CALIBRATED):.2f} are untested, since no higher bin "
            f"had {WELL_FILLED} seeds. Raise `hindcasts` or `resolution`, or give a longer record."
        )


def _warn(text: str) -> None:
    warnings.warn(text, LimitWarning, stacklevel=1)
