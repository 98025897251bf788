"""Calibrated probabilities that a ridge passes within one seed spacing of a seed.

An ensemble's members agree more often than they are right. So their agreement is only a score, and
hindcasts tell how often a ridge was really there at each score. That relation is fitted by isotonic
regression (Zadrozny and Elkan, 2002).
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from fem_lagrom.transport.curves.ridges import distances_to, is_near
from fem_lagrom.transport.curves.surface import Surface
from fem_lagrom.transport.skill.ridge_skill import RidgeField

WELL_FILLED = 200
"""A bin of the reliability table counts as tested if it has at least this many seeds."""

LONG_NAMES = {
    "ridge": "1 within one seed spacing of a ridge of the forecast FTLE",
    "ridge_probability": "probability that a ridge passes within one seed spacing",
}
"""The descriptions of the variables that a forecast adds to its FTLE."""

_REACH = 1.5  # A member's ridge counts one half at this distance, in seed spacings.
_GROUP = 0.03  # The least fraction of the seeds from which one probability is estimated.
_BINS = 8


def agreement(members: Sequence[RidgeField | None], surface: Surface) -> np.ndarray:
    """Score each seed from 0 to 1, by the members' mean nearness to a ridge.

    The nearness is 1 / (1 + (distance / reach)^2). A member of None, which blew up, has no ridges.
    """
    distances = [distances_to(m.ridges if m else [], surface.points, surface) for m in members]
    return np.mean(
        1 / (1 + (np.array(distances) / (_REACH * surface.stencil.spacing)) ** 2), axis=0
    )


class RidgeOutcome(NamedTuple):
    """One hindcast of an ensemble: each seed's score, and whether a true ridge passed it."""

    scores: np.ndarray
    had_ridge: np.ndarray
    trusted: np.ndarray | slice = slice(None)  # It selects the seeds that count.

    @classmethod
    def of(
        cls, members: Sequence[RidgeField | None], truth: RidgeField, surface: Surface
    ) -> "RidgeOutcome":
        """Count the seeds that both the truth and the first member, the best guess, trust."""
        trusted = truth.is_trusted & (members[0] or truth).is_trusted
        return cls(agreement(members, surface), is_near(surface, truth.ridges), trusted)


def _trusted_seeds(outcomes: Sequence[RidgeOutcome]) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores and the events at the seeds that count, in all the hindcasts."""
    scores = np.concatenate([each.scores[each.trusted] for each in outcomes])
    return scores, np.concatenate([each.had_ridge[each.trusted] for each in outcomes])


class RidgeCalibration:
    """A rising step function from the score to the probability, fitted to these hindcasts.

    The seeds are sorted by score into groups, and each group gets its frequency of ridges. Seeds
    along one ridge are not independent, so the groups are large.
    """

    def __init__(self, outcomes: Sequence[RidgeOutcome]) -> None:
        scores, had_ridge = _trusted_seeds(outcomes)
        groups = int(np.clip(len(scores) // (WELL_FILLED // 2), 1, 1 / _GROUP))
        edges = np.quantile(scores, np.arange(1, groups) / groups) if len(scores) else np.empty(0)
        # A group above the highest score would be empty, and would get a probability of one half.
        self._edges = np.unique(edges[edges < scores.max(initial=0)])
        numbers = np.searchsorted(self._edges, scores)
        counts, hits = (np.bincount(numbers, w, len(self._edges) + 1) for w in (None, had_ridge))
        # Half a hit and half a miss keep a small sample from giving certainty (Jeffreys's prior).
        self._levels = isotonic_regression((hits + 0.5) / (counts + 1), weights=counts + 1e-9).x

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self._levels[np.searchsorted(self._edges, scores)]

    def reliability(self, outcomes: Sequence[RidgeOutcome]) -> list[dict[str, float]]:
        """Make the reliability table for hindcasts that had no part in the calibration."""
        scores, had_ridge = _trusted_seeds(outcomes)
        return reliability(self(scores), had_ridge) if len(scores) else []


def reliability(probabilities: np.ndarray, happened: np.ndarray) -> list[dict[str, float]]:
    """Tabulate how often a ridge was there in each bin of probability.

    Each row also has the Brier skill over all bins: 1 less the mean squared error of the
    probabilities, relative to that of always stating the overall frequency.
    """
    rate = happened.mean()
    skill = 1 - np.mean((probabilities - happened) ** 2) / (rate * (1 - rate) or np.nan)
    bins = np.rint(_BINS * probabilities)
    rows = []
    for chosen in (bins == k for k in np.unique(bins)):
        row = {"probability": probabilities[chosen].mean(), "frequency": happened[chosen].mean()}
        row |= {"seeds": chosen.sum(), "brier_skill": skill}
        rows.append({name: float(value) for name, value in row.items()})
    return rows


def worst_bin(rows: Iterable[dict[str, Any]]) -> dict[str, Any] | None:
    """Return the well-filled bin whose probability is furthest from its frequency, or None."""
    filled = [row for row in rows if row["seeds"] >= WELL_FILLED]
    return max(filled, key=lambda row: abs(row["probability"] - row["frequency"]), default=None)


def describe_bin(row: dict[str, Any]) -> str:
    return (
        f"where a probability of {row['probability']:.2f} was stated, a ridge was there with a "
        f"frequency of {row['frequency']:.2f} ({row['seeds']:,.0f} seeds)"
    )
