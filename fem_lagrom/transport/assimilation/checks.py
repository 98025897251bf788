"""The filter's check of itself: how well it forecast the observations that it had not yet used."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from fem_lagrom.transport.assimilation.update import Covariance

_FEWEST_ANALYSES = 4
_FEWEST_NUMBERS = 20
_RECENT = 1 / 3  # The verdict rests on this share of the analyses, which are the latest.
_MOST_RECENT = 50  # It is cut to this many, if they hold
_PLENTY = 400  # this many numbers.
_LOST = 0.5  # A filter is lost if it keeps this share of the squared error of no observations,
_NEAR_THE_NOISE = 2.0  # unless its squared error is at most this many times the noise's.
_FAIR_SPREAD = 0.5, 2.0
_SIGNIFICANT = 5.0  # Chance explains this many standard deviations of a mean square.
_MOST_REJECTED = 0.2
_MOST_LINES = 6


class Checks(NamedTuple):
    """Sums over the numbers that were observed, as arrays (analyses, kinds).

    A kind is the drifters or one sensor, and a fix has one number for each axis. A forecast is made
    from the analysis before, and for a drifter from its last fix. Wild reports are left out.

    Attributes:
        counts: The number of terms in each sum.
        errors: The squared errors of the filter's forecasts.
        free_errors: Those of a run of the model that saw no observations.
        climate_errors: Those of the prior's mean.
        variances: The squared errors that the filter expected, with the observations' own.
        noise: The part of those that follows from the stated `noise`.
        used, rejected: The numbers of the reports that were assimilated, and of the wild ones.
    """

    counts: np.ndarray
    errors: np.ndarray
    free_errors: np.ndarray
    climate_errors: np.ndarray
    variances: np.ndarray
    noise: np.ndarray
    used: np.ndarray
    rejected: np.ndarray

    @classmethod
    def of(cls, covariance: Covariance | None, rejected: np.ndarray) -> "Checks":
        """Return the row of one analysis, in which each kind had so many reports `rejected`."""
        sums = np.zeros((len(cls._fields) - 1, len(rejected)))
        if covariance is not None:
            used = covariance.predictions
            is_first = np.diff(used.reports, prepend=-1) != 0
            variances = covariance.whole.diagonal(), used.noise.diagonal()
            terms = np.ones(len(is_first)), *used.misses**2, *variances, is_first
            sums[:] = [np.bincount(used.kinds, each, len(rejected)) for each in terms]
        return cls._make([*sums[:, None], rejected[None]])

    @property
    def recent(self) -> "Checks":
        """The sums (kinds,) over the latest analyses, on which the verdict rests."""
        counts = self.counts.sum(axis=1)
        checked = np.flatnonzero(counts)[::-1]
        totals = np.cumsum(counts[checked])
        length = min(_RECENT * len(checked), max(_MOST_RECENT, bisect_left(totals, _PLENTY)))
        length = max(length, _FEWEST_ANALYSES, bisect_left(totals, _FEWEST_NUMBERS) + 1)
        first = checked[: int(length)].min(initial=len(counts))
        return Checks(*(array[first:].sum(axis=0) for array in self))

    def pooled(self, sums: np.ndarray) -> float:
        """Return the mean square of all kinds in units of their noise, from arrays (kinds,)."""
        is_seen = self.counts > 0
        if not is_seen.any():
            return np.nan
        return np.average(sums[is_seen] / self.noise[is_seen], weights=self.counts[is_seen])

    @property
    def spread_over_error(self) -> float:
        """The error that the filter expected of its recent forecasts, over the one they had."""
        recent = self.recent
        with np.errstate(divide="ignore"):
            return float(np.sqrt(recent.pooled(recent.variances) / recent.pooled(recent.errors)))

    def _spread_beyond_noise(self) -> float:
        """Return the forecasts' own spread over their own error, or 1 if chance explains the gap.

        Poor sensors hide both in `spread_over_error`. The arrays must be (kinds,).
        """
        errors = self.pooled(self.errors)
        variances = self.pooled(self.variances)
        if errors < variances * (1 + _SIGNIFICANT * np.sqrt(2 / self.counts.sum())):
            return 1.0
        return float(np.sqrt(max(variances - 1, 0.0) / (errors - 1)))

    def doubts(self) -> list[str]:
        """Return the reasons why the latest analysis cannot be trusted."""
        recent = self.recent
        counts = self.counts.sum(axis=1)
        if np.count_nonzero(counts) < _FEWEST_ANALYSES or counts.sum() < _FEWEST_NUMBERS:
            return ["There are too few reports to check this analysis. Assimilate a longer record."]
        doubts = []
        ours = recent.pooled(recent.errors)
        theirs = min(recent.pooled(recent.free_errors), recent.pooled(recent.climate_errors))
        if not (ours <= _NEAR_THE_NOISE or ours - 1 < _LOST * (theirs - 1)):
            doubts.append(
                f"The filter has lost the flow: its latest forecasts miss by {ours**0.5:.3g} times "
                f"the noise, and those with no observations by {theirs**0.5:.3g}. Check the units, "
                "the times and `noise`, or use more observations or a finer model."
            )
        if not _FAIR_SPREAD[0] < (ratio := self.spread_over_error) < _FAIR_SPREAD[1]:
            doubts.append(
                f"The spread of the latest forecasts is {ratio:.2g} times their error, so the "
                "members do not show the uncertainty. Check `noise` and the `prior`."
            )
        elif (ratio := recent._spread_beyond_noise()) < _FAIR_SPREAD[0]:
            doubts.append(
                f"Beyond the stated noise, the spread of the latest forecasts is {ratio:.2g} times "
                "their error, so the members are too sure. Check `noise`, and leave `inflation` "
                "and `model_noise` to the filter."
            )
        share = recent.rejected.sum() / (recent.rejected.sum() + recent.used.sum())
        if share > _MOST_REJECTED:
            doubts.append(
                f"{share:.0%} of the latest reports were rejected as wild, so the check leaves out "
                "too many. Look for faulty drifters or sensors."
            )
        return doubts

    def table(self, names: list[str]) -> list[str]:
        """Return the lines of a table of the recent root-mean-square errors of each kind."""
        recent = self.recent
        columns = recent.errors, recent.free_errors, recent.climate_errors, recent.noise
        seen = np.flatnonzero(recent.counts)
        if len(seen) > _MOST_LINES:
            rows = {"all, over the noise": [recent.pooled(each) for each in columns]}
        else:
            rows = {names[k]: [each[k] / recent.counts[k] for each in columns] for k in seen}
        width = max(map(len, rows), default=0)
        titles = "filter", "free run", "prior mean", "noise alone"
        lines = [" " * width + "".join(f"{title:>13}" for title in titles)]
        for name, squares in rows.items():
            lines.append(f"{name:{width}}" + "".join(f"{each**0.5:13.3g}" for each in squares))
        return lines
