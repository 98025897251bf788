"""One analysis: the Kalman update of a mean and of its variations, in square-root form.

The forecast's covariance is the ensemble's, tapered with distance, plus the model's noise. That
noise is made of the climate's patterns, so its part is exact however few the members are. The
members are updated by Andrews's (1968) square root, which needs no perturbed observations.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from fem_lagrom.particles.domain import Domain
from fem_lagrom.transport.assimilation.climate import squared_distances
from fem_lagrom.transport.assimilation.estimates import Budgets, fitted
from fem_lagrom.transport.assimilation.tuning import (
    NOISE,
    SAMPLING,
    UNRESOLVED,
    Tuning,
    bands_of,
    in_bands,
)
from fem_lagrom.transport.assimilation.window import Predictions

_CLIP = 4.0  # No report pulls harder than one that is this many standard deviations off.
_WILD = 10.0  # One that is this many times as far off as is usual is rejected.
_FEWEST_FOR_A_MEDIAN = 5


class Taper(NamedTuple):
    """A Gaussian of the distance, with this `width`. An infinite one tapers nothing."""

    width: float
    domain: Domain

    def exponents(self, left: np.ndarray, right: np.ndarray) -> np.ndarray | float:
        """Return the squared distances (n, m) between two lists of points, in widths."""
        if self.width == np.inf:
            return 0.0
        return squared_distances(left, right, self.domain) / self.width**2

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray | float:
        return np.exp(-0.5 * self.exponents(left, right))


class Unknowns(NamedTuple):
    """n numbers that an analysis corrects, such as the model's coefficients."""

    variations: np.ndarray  # (variations, n)
    patterns: np.ndarray  # (k, n)
    places: np.ndarray  # (n, axes)


class Assumptions(NamedTuple):
    """What one analysis assumes of the errors, after a run of this `share` of an interval."""

    tuning: Tuning
    share: float
    taper: Taper
    parameter_covariance: np.ndarray

    def noise(self, patterns: int) -> np.ndarray:
        """Return the variance of the model's noise in each of so many patterns."""
        return self.share * self.tuning.noise[bands_of(patterns)]

    def draws(self, members: int, patterns: int, generator: np.random.Generator) -> np.ndarray:
        """Return the amount of each pattern (members, k) that the noise adds to each variation."""
        draws = generator.standard_normal((members, patterns))
        return (draws - draws.mean(axis=0)) * np.sqrt(self.noise(patterns) / (members - 1))


class Covariance:
    """The covariance S of the innovations of some `predictions`.

    Attributes:
        errors: R, which is the part of the observations' errors.
        total: S, if the parameters were known.
        whole: S, with the part of the parameters.
        surprises: For each number (m,), by how many standard deviations its report is off.
    """

    def __init__(self, predictions: Predictions, assumed: Assumptions) -> None:
        self.predictions = predictions
        self.assumed = assumed
        members = len(predictions.variations) - len(assumed.parameter_covariance)
        self.anomalies, self.derivatives = np.split(predictions.variations, [members])
        settings = assumed.tuning.values
        is_same_report = predictions.reports[:, None] == predictions.reports

        self._exponents = assumed.taper.exponents(predictions.places, predictions.places)
        self._ensemble = self.anomalies.T @ self.anomalies * np.exp(-0.5 * self._exponents)
        self._bands = np.array([rows.T @ rows for rows in in_bands(predictions.patterns)])
        stretched = is_same_report * predictions.stretches**2
        self._unresolved = settings[UNRESOLVED] * stretched * self._bands.sum(axis=0)
        self._sampling = settings[SAMPLING] * is_same_report * self._ensemble
        self.errors = predictions.noise + self._unresolved + self._sampling
        noise = np.tensordot(assumed.share * assumed.tuning.noise, self._bands, 1)
        self.total = self._ensemble + noise + self.errors
        self.whole = (
            self.total + self.derivatives.T @ assumed.parameter_covariance @ self.derivatives
        )

        own = _factor(self.whole * is_same_report)
        whitened = solve_triangular(own, predictions.innovations, lower=True)
        self.surprises = np.sqrt(is_same_report @ whitened**2)

    def of_ensemble_with(self, unknowns: Unknowns) -> np.ndarray:
        """Return the tapered covariance (m, n) of the members' predictions and `unknowns`."""
        cross = self.anomalies.T @ unknowns.variations[: len(self.anomalies)]
        return cross * self.assumed.taper.between(self.predictions.places, unknowns.places)

    def with_sums(self, weights: np.ndarray, unknowns: Unknowns) -> np.ndarray:
        """Return the covariance (p, m) of the sums `weights` @ `unknowns` with the predictions."""
        noise = weights @ unknowns.patterns.T * self.assumed.noise(len(unknowns.patterns))
        return weights @ self.of_ensemble_with(unknowns).T + noise @ self.predictions.patterns

    def learnt(self, innovations: np.ndarray, inverse: np.ndarray, amounts: np.ndarray) -> Tuning:
        """Return the settings after these `innovations`. `inverse` is that of the `total`.

        The forecast holds these `amounts` (k,) of the patterns.
        """
        tuning = self.assumed.tuning
        derivatives = [
            self._ensemble + self._sampling,
            self._ensemble * self._exponents,
            self._unresolved,
            self._sampling,
            *self._bands,
        ]
        factors = np.ones(len(derivatives))
        factors[NOISE] = self.assumed.share * tuning.values[NOISE]
        weights = inverse @ innovations
        pulls = factors[:, None] * [each @ weights for each in derivatives]
        traces = factors * [np.vdot(inverse, each) for each in derivatives]
        pairs = zip(in_bands(amounts), in_bands(self.predictions.patterns), strict=True)
        effects = np.array([own @ patterns for own, patterns in pairs])
        tuning = tuning.learnt(pulls, traces, innovations, inverse)
        return tuning.with_damping(effects, innovations, inverse)


def are_wild(surprises: np.ndarray) -> np.ndarray:
    """Tell which reports to reject. If most are far off, it is the forecast that is at fault."""
    usual = np.median(surprises) if len(surprises) >= _FEWEST_FOR_A_MEDIAN else 1.0
    return surprises > _WILD * max(usual, 1.0)


def _factor(matrix: np.ndarray) -> np.ndarray:
    return cholesky(matrix, lower=True, check_finite=False)


class Update:
    """An analysis with no observations, which only adds the `draws` of the model's noise.

    Attributes:
        parameter_change, parameter_covariance: The parameters' correction and new covariance.
        tuning: The settings for the next analysis.
    """

    def __init__(self, draws: np.ndarray, assumed: Assumptions) -> None:
        self.parameter_change = np.zeros(len(assumed.parameter_covariance))
        self.parameter_covariance = assumed.parameter_covariance
        self.tuning = assumed.tuning
        self._members = len(draws)
        self._of_patterns = np.pad(draws, [(1, len(self.parameter_change)), (0, 0)])

    def _changes(self, unknowns: Unknowns) -> np.ndarray:
        """Return the change of the mean, and then that of each variation."""
        return self._of_patterns @ unknowns.patterns

    def applied(self, unknowns: Unknowns, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unknowns' correction (n,) and their variations, if the parameters `shift`."""
        changes = self._changes(unknowns)
        variations = unknowns.variations + changes[1:]
        return changes[0] + shift @ variations[self._members :], variations


class KalmanUpdate(Update):
    """The analysis of observations that have this `covariance`. `amounts` are as for `learnt`.

    With `budgets`, the parameters are fitted to those alone.
    """

    def __init__(
        self,
        draws: np.ndarray,
        covariance: Covariance,
        amounts: np.ndarray,
        budgets: Budgets | None,
    ) -> None:
        super().__init__(draws, covariance.assumed)
        self.covariance = covariance
        predictions = covariance.predictions
        factor = _factor(covariance.total)
        lower, _ = lapack.dpotri(factor, lower=True)
        inverse = lower + np.tril(lower, -1).T
        innovations = predictions.innovations * _CLIP / np.maximum(covariance.surprises, _CLIP)
        self.innovations = innovations

        self.parameter_change, self.parameter_covariance = fitted(
            self.parameter_covariance, covariance.derivatives, innovations, factor, budgets
        )
        unexplained = innovations - self.parameter_change @ covariance.derivatives
        self.tuning = covariance.learnt(unexplained, inverse, amounts)

        # With S = L L' and R = M M', the gain of the members is P H' inverse(L') inverse(L + M).
        anomalies = covariance.anomalies + draws @ predictions.patterns
        halfway = solve_triangular(factor + _factor(covariance.errors), anomalies.T, lower=True)
        reduced = solve_triangular(factor, halfway, lower=True, trans="T").T
        self._weights = np.vstack(
            [inverse @ innovations, -reduced, -covariance.derivatives @ inverse]
        )
        noise = covariance.assumed.noise(len(amounts))
        self._of_patterns += self._weights @ predictions.patterns.T * noise

    def _changes(self, unknowns: Unknowns) -> np.ndarray:
        cross = self.covariance.of_ensemble_with(unknowns)
        return self._weights @ cross + super()._changes(unknowns)
