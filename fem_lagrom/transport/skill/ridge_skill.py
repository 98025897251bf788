"""Compares one forecast FTLE field and its ridges with the true ones."""

from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.transport.curves.ridges import distances_to, find_ridges
from fem_lagrom.transport.curves.surface import Surface


class RidgeField(NamedTuple):
    """The FTLE of one window, with its ridges."""

    values: np.ndarray  # (seeds,)
    is_trusted: np.ndarray
    ends: np.ndarray  # (seeds, axes): where the particles end.
    ridges: list[np.ndarray]

    @classmethod
    def of(
        cls, values: np.ndarray, is_trusted: np.ndarray, ends: np.ndarray, surface: Surface | None
    ) -> "RidgeField":
        """Make the field, whose seeds are the points of the `surface`.

        A field without one has no ridges.
        """
        ridges = find_ridges(surface, np.where(is_trusted, values, np.nan)) if surface else []
        return cls(values, is_trusted, ends, ridges)

    def ridges_among(self, seeds: np.ndarray, surface: Surface) -> list[np.ndarray]:
        """Return the ridges that the field has if only these of its trusted seeds are known."""
        if (seeds == self.is_trusted).all():
            return self.ridges
        return find_ridges(surface, np.where(seeds, self.values, np.nan))


class FieldSkill(NamedTuple):
    """The scores of one forecast."""

    anomaly_correlation: float
    ridge_distance: float
    median_miss: float  # The median error of the particles' ends.
    flagged_share: float  # Of the seeds with a trusted true value, those that the forecast flags.


BLOWN_UP = FieldSkill(0.0, np.inf, np.inf, np.nan)


def field_skill(
    forecast: RidgeField | None, truth: RidgeField, climate: np.ndarray, surface: Surface | None
) -> FieldSkill:
    """Return the skill over the seeds that both fields trust.

    An anomaly is the FTLE minus the `climate`, which is its long-term mean. A forecast of None is a
    model that blew up. One that flags most of the true seeds has no skill either, since it could
    otherwise win on a few easy ones.
    """
    if forecast is None:
        return BLOWN_UP
    shared = truth.is_trusted & forecast.is_trusted
    flagged = float(np.sum(truth.is_trusted & ~shared) / max(truth.is_trusted.sum(), 1))
    if flagged > 0.5:
        return BLOWN_UP._replace(flagged_share=flagged)
    kept = shared & np.isfinite(forecast.values + climate)
    if kept.sum() < 2:
        return FieldSkill(np.nan, np.nan, np.nan, flagged)
    ours, theirs = ((field.values - climate)[kept] for field in (forecast, truth))
    has_anomaly = min(ours.std(), theirs.std()) > 1e-9 * np.abs(truth.values[kept]).max()
    correlation = np.corrcoef(ours, theirs)[0, 1] if has_anomaly else np.nan
    miss = np.median(np.linalg.norm(forecast.ends - truth.ends, axis=1)[kept])
    distance = np.nan if surface is None else _ridge_distance(forecast, truth, shared, surface)
    return FieldSkill(float(correlation), distance, float(miss), flagged)


def _ridge_distance(
    forecast: RidgeField, truth: RidgeField, seeds: np.ndarray, surface: Surface
) -> float:
    """Return the mean distance from a point on the ridges of either field to those of the other."""
    ours, theirs = (field.ridges_among(seeds, surface) for field in (forecast, truth))
    if not theirs:
        return np.nan
    if not ours:
        return np.inf
    pairs = (ours, theirs), (theirs, ours)
    return float(np.mean([distances_to(a, np.concatenate(b), surface).mean() for a, b in pairs]))


def summary(skills: list[FieldSkill]) -> dict[str, float]:
    """Return the medians of the distances, and the means of the other scores."""
    row: dict[str, Any] = {"starts": len(skills)}
    row["blew_up_share"] = np.mean([skill is BLOWN_UP for skill in skills])
    for name, values in zip(FieldSkill._fields, np.transpose(skills), strict=True):
        known = values[~np.isnan(values)]
        average: Any = np.median if name in ("ridge_distance", "median_miss") else np.mean
        row[name] = average(known) if known.size else np.nan
    return {name: float(value) for name, value in row.items()}
