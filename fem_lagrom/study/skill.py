"""How near one forecast FTLE field is to the true one."""

from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.curves import distances_to, find_ridges
from fem_lagrom.transport.diagnostics import Windows
from fem_lagrom.transport.surfaces import MeshMap


class Field(NamedTuple):
    """One window, whole on every rank."""

    values: np.ndarray  # (seeds,)
    is_trusted: np.ndarray
    ends: np.ndarray  # (seeds, axes)
    ridges: list[np.ndarray]


class Skill(NamedTuple):
    anomaly_correlation: float
    ridge_distance: float
    median_miss: float


BLOWN_UP = Skill(0.0, np.inf, np.inf)


class Comparer:
    """Anomalies are measured from the `climate`: the owned values of the training mean FTLE."""

    def __init__(self, windows: Windows, climate: np.ndarray) -> None:
        self._windows, self._comm = windows, windows.space.comm
        self._climate = self._whole(climate)
        self.chart: MeshMap | None
        try:
            self.chart = MeshMap(windows.space)
        except InputError:  # Only fields in two dimensions have ridges that are lines.
            self.chart = None

    def _whole(self, owned: np.ndarray) -> np.ndarray:
        return owned if self._comm.size == 1 else np.concatenate(self._comm.allgather(owned))

    def field(self, frames: np.ndarray) -> Field:
        """From a window's frames, in the order of time."""
        in_order = frames[::-1].copy() if self._windows.diagnostic.horizon < 0 else frames
        values, flags, ends = map(self._whole, self._windows.follow(in_order))
        trusted = np.where(flags == 0, values, np.nan)
        ridges = find_ridges(self.chart.surface, trusted) if self.chart else []
        return Field(values, flags == 0, ends, ridges)

    def skill(self, forecast: Field | None, truth: Field) -> Skill:
        """Over the seeds whose true values can be trusted. None is a model that blew up."""
        kept = truth.is_trusted
        if forecast is None or not kept.any():
            return BLOWN_UP if forecast is None else Skill(np.nan, np.nan, np.nan)
        ours, theirs = ((field.values - self._climate)[kept] for field in (forecast, truth))
        has_anomaly = min(ours.std(), theirs.std()) > 1e-9 * np.abs(truth.values).max()
        correlation = np.corrcoef(ours, theirs)[0, 1] if has_anomaly else np.nan
        miss = np.median(np.linalg.norm(forecast.ends - truth.ends, axis=1)[kept])
        return Skill(float(correlation), self._ridge_distance(forecast, truth), float(miss))

    def _ridge_distance(self, forecast: Field, truth: Field) -> float:
        """The mean distance from a point on either's ridges to the other's."""
        if self.chart is None or not truth.ridges:
            return np.nan
        if not forecast.ridges:
            return np.inf
        pairs = (forecast.ridges, truth.ridges), (truth.ridges, forecast.ridges)
        means = [distances_to(a, np.concatenate(b), self.chart.surface).mean() for a, b in pairs]
        return float(np.mean(means))


def summary(skills: list[Skill]) -> dict[str, float]:
    """The mean correlation, in which a blow-up counts as 0, and the median distances."""
    row: dict[str, Any] = {
        "starts": len(skills),
        "blew_up_share": np.mean([s is BLOWN_UP for s in skills]),
    }
    for name, values in zip(Skill._fields, np.transpose(skills), strict=True):
        known, average = values[~np.isnan(values)], np.mean if "correlation" in name else np.median
        row[name] = average(known) if known.size else np.nan  # type: ignore[operator]
    return {name: float(value) for name, value in row.items()}


def reliability(probabilities: np.ndarray, happened: np.ndarray) -> list[dict[str, float]]:
    """How often a ridge was there, for each forecast probability; and Brier's skill over all."""
    rate = happened.mean()
    skill = 1 - np.mean((probabilities - happened) ** 2) / (rate * (1 - rate) or np.nan)
    bins, rows = np.rint(8 * probabilities), []
    for chosen in (bins == k for k in np.unique(bins)):
        row = {"probability": probabilities[chosen].mean(), "frequency": happened[chosen].mean()}
        row |= {"seeds": chosen.sum(), "brier_skill": skill}
        rows.append({name: float(value) for name, value in row.items()})
    return rows
