"""One analysis: the Kalman update of a mean and of its variations, in square-root form.

The forecast's covariance is the ensemble's, tapered with distance, plus the model's noise. That
noise is made of the climate's patterns, so its part is exact however few the members are. The
members are updated by Andrews's (1968) square root, which needs no perturbed observations.

Estimated parameters stay out of the ensemble, whose chance correlations would soon make them seem
known. They are fitted to the innovations through the state's derivatives (Friedland, 1969).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from fem_lagrom.particles.domain import Domain
from fem_lagrom.transport.assimilation.climate import squared_distances
from fem_lagrom.transport.assimilation.tuning import (
    NOISE,
    SAMPLING,
    UNRESOLVED,
    Tuning,
    bands_of,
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


class Covariance:
    """The covariance S of the innovations of some `predictions`, by this many `members`.

    `noise` (k,) is the variance of the model's noise in each of the climate's patterns.
    """

    def __init__(
        self,
        predictions: Predictions,
        members: int,
        noise: np.ndarray,
        tuning: Tuning,
        taper: Taper,
    ) -> None:
        self.predictions = predictions
        self.members = members
        self.noise = noise
        self.taper = taper
        self._tuning = tuning
        self._is_same_report = predictions.reports[:, None] == predictions.reports
        anomalies = predictions.variations[:members]
        self._exponents = taper.exponents(predictions.places, predictions.places)
        self._ensemble = anomalies.T @ anomalies * np.exp(-0.5 * self._exponents)
        bands = bands_of(len(noise))
        edges = np.searchsorted(bands, np.arange(1, len(tuning.values[NOISE])))
        climates = [rows.T @ rows for rows in np.split(predictions.patterns, edges)]
        levels = np.append(noise, 0.0)[np.append(0, edges)]
        self._noises = [level * climate for level, climate in zip(levels, climates, strict=True)]
        stretched = self._is_same_report * predictions.stretches**2
        self._unresolved = tuning.values[UNRESOLVED] * stretched * sum(climates)
        self._sampling = tuning.values[SAMPLING] * self._is_same_report * self._ensemble
        self.errors = predictions.noise + self._unresolved + self._sampling
        """R, the covariance of the observations' errors."""
        self.total = self._ensemble + sum(self._noises) + self.errors

    def with_parameters(self, covariance: np.ndarray) -> np.ndarray:
        """Return S, with the part that comes from parameters of this `covariance`."""
        derivatives = self.predictions.variations[self.members :]
        return self.total + derivatives.T @ covariance @ derivatives

    def surprises(self, parameter_covariance: np.ndarray) -> np.ndarray:
        """Return for each number (m,) by how many standard deviations its report is off."""
        own = self.with_parameters(parameter_covariance) * self._is_same_report
        whitened = solve_triangular(_factor(own), self.predictions.innovations, lower=True)
        return np.sqrt(self._is_same_report @ whitened**2)

    def learnt(self, innovations: np.ndarray, inverse: np.ndarray) -> Tuning:
        """Return the settings after these `innovations`. `inverse` is that of S."""
        derivatives = [
            self._ensemble + self._sampling,
            self._ensemble * self._exponents,
            self._unresolved,
            self._sampling,
            *self._noises,
        ]
        weights = inverse @ innovations
        pulls = np.array([each @ weights for each in derivatives])
        traces = np.array([np.vdot(inverse, each) for each in derivatives])
        return self._tuning.learnt(pulls, traces, innovations, inverse)


def are_wild(surprises: np.ndarray) -> np.ndarray:
    """Tell which reports to reject. If most are far off, it is the forecast that is at fault."""
    usual = np.median(surprises) if len(surprises) >= _FEWEST_FOR_A_MEDIAN else 1.0
    return surprises > _WILD * max(usual, 1.0)


def _factor(matrix: np.ndarray) -> np.ndarray:
    return cholesky(matrix, lower=True, check_finite=False)


class Update:
    """The analysis of the observations that have this `covariance` and these `surprises`.

    Attributes:
        parameter_change, parameter_covariance: The parameters' correction and new covariance.
        tuning: The settings for the next analysis.
    """

    def __init__(
        self,
        covariance: Covariance,
        surprises: np.ndarray,
        parameter_covariance: np.ndarray,
        draws: np.ndarray,
    ) -> None:
        """The `draws` (members, k) are the members' shares of each pattern of the model's noise."""
        self._covariance = covariance
        predictions = covariance.predictions
        members = covariance.members
        factor = _factor(covariance.total)
        lower, _ = lapack.dpotri(factor, lower=True)
        inverse = lower + np.tril(lower, -1).T
        innovations = predictions.innovations * _CLIP / np.maximum(surprises, _CLIP)

        derivatives = predictions.variations[members:]
        weighted = derivatives @ inverse
        precision = np.linalg.inv(parameter_covariance) + weighted @ derivatives.T
        self.parameter_covariance = np.linalg.inv(precision)
        self.parameter_change = self.parameter_covariance @ weighted @ innovations
        unexplained = innovations - self.parameter_change @ derivatives
        self.tuning = covariance.learnt(unexplained, inverse)

        # With S = L L' and R = M M', the gain of the members is P H' inverse(L') inverse(L + M).
        anomalies = predictions.variations[:members] + draws @ predictions.patterns
        halfway = solve_triangular(factor + _factor(covariance.errors), anomalies.T, lower=True)
        reduced = solve_triangular(factor, halfway, lower=True, trans="T").T
        self._weights = np.vstack([cho_solve((factor, True), innovations), -reduced, -weighted])
        self._of_patterns = self._weights @ predictions.patterns.T * covariance.noise
        self._of_patterns[1 : 1 + members] += draws

    def applied(self, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        """Return the unknowns' correction (n,) at the old parameters, and their variations."""
        covariance = self._covariance
        predictions = covariance.predictions
        members = covariance.members
        cross = predictions.variations[:members].T @ unknowns.variations[:members]
        cross *= covariance.taper.between(predictions.places, unknowns.places)
        changes = self._weights @ cross + self._of_patterns @ unknowns.patterns
        return changes[0], unknowns.variations + changes[1:]
