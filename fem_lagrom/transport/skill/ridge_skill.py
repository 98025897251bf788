"""Compares a forecast FTLE field and its ridges with the true ones.

The forecasts of a study and the hindcasts of `fem-lagrom forecast` are both scored here.
"""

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


class FieldSkill(NamedTuple):
    """The scores of one forecast. `median_miss` is the median error of the particles' ends."""

    anomaly_correlation: float
    ridge_distance: float
    median_miss: float


BLOWN_UP = FieldSkill(0.0, np.inf, np.inf)


def field_skill(
    forecast: RidgeField | None, truth: RidgeField, climate: np.ndarray, surface: Surface | None
) -> FieldSkill:
    """Return the skill over the seeds whose true values can be trusted.

    An anomaly is the FTLE minus the `climate`, which is its long-term mean. A forecast of None is a
    model that blew up.
    """
    if forecast is None:
        return BLOWN_UP
    kept = truth.is_trusted & np.isfinite(forecast.values + climate)
    if kept.sum() < 2:
        return FieldSkill(np.nan, np.nan, np.nan)
    ours, theirs = ((field.values - climate)[kept] for field in (forecast, truth))
    has_anomaly = min(ours.std(), theirs.std()) > 1e-9 * np.abs(truth.values[kept]).max()
    correlation = np.corrcoef(ours, theirs)[0, 1] if has_anomaly else np.nan
    miss = np.median(np.linalg.norm(forecast.ends - truth.ends, axis=1)[kept])
    return FieldSkill(float(correlation), _ridge_distance(forecast, truth, surface), float(miss))


def _ridge_distance(forecast: RidgeField, truth: RidgeField, surface: Surface | None) -> float:
    """Return the mean distance from a point on the ridges of either field to those of the other."""
    if surface is None or not truth.ridges:
        return np.nan
    if not forecast.ridges:
        return np.inf
    pairs = (forecast.ridges, truth.ridges), (truth.ridges, forecast.ridges)
    return float(np.mean([distances_to(a, np.concatenate(b), surface).mean() for a, b in pairs]))


def summary(skills: list[FieldSkill]) -> dict[str, float]:
    """Average the correlations, with 0 for a blow-up, and take the medians of the distances."""
    row: dict[str, Any] = {"starts": len(skills)}
    row["blew_up_share"] = np.mean([skill is BLOWN_UP for skill in skills])
    for name, values in zip(FieldSkill._fields, np.transpose(skills), strict=True):
        known = values[~np.isnan(values)]
        average = np.mean if "correlation" in name else np.median
        row[name] = average(known) if known.size else np.nan  # type: ignore[operator]
    return {name: float(value) for name, value in row.items()}
