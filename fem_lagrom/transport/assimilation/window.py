"""What the model did between two analyses, and what that predicts for some observed numbers."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

GUESSES = 3
"""The number of trajectories that are followed exactly: ours, a free run's and the climate's."""


class Window(NamedTuple):
    """The ensemble at some `times`, from one analysis to the next.

    A *variation* is a direction in which the state is uncertain. There is one for each member,
    which is its distance from the mean over sqrt(members - 1). After those, there is one for each
    estimated parameter, which is the derivative of the state with respect to it.
    """

    times: np.ndarray
    frames: np.ndarray  # The numbers of the times that are evenly spaced, with the first and last.
    guesses: np.ndarray  # (GUESSES, times, r)
    variations: np.ndarray  # (variations, times, r)
    parameters: dict[str, float]  # The present estimates, and the values of all the others.
    steps: dict[str, float]  # The change of each estimated parameter that gave its derivative.
    forcings: np.ndarray  # (p, r): the direction in which each parameter drives the state.


class Predictions(NamedTuple):
    """The forecast of m numbers. A sensor's report is one of them, and a fix one for each axis."""

    innovations: np.ndarray  # (m,): what the numbers lack to be the observed ones.
    misses: np.ndarray  # (GUESSES, m): each guess's error, to which no observation contributed.
    variations: np.ndarray  # (variations, m)
    patterns: np.ndarray  # (k, m): the effect of each of the climate's patterns.
    stretches: np.ndarray  # (m,): how many times as long a drifter has moved as in this window.
    noise: np.ndarray  # (m, m): the covariance that follows from the stated error.
    places: np.ndarray  # (m, axes)
    reports: np.ndarray  # (m,): the number of the report to which each belongs.
    kinds: np.ndarray  # (m,): the position of each one's name in `noise`.

    def chosen(self, which: np.ndarray) -> "Predictions":
        """Return the predictions of the numbers that the mask `which` (m,) selects."""
        if which.all():
            return self
        return Predictions(
            self.innovations[which],
            self.misses[:, which],
            self.variations[:, which],
            self.patterns[:, which],
            self.stretches[which],
            self.noise[np.ix_(which, which)],
            self.places[which],
            self.reports[which],
            self.kinds[which],
        )

    def joined(self, other: "Predictions") -> "Predictions":
        """Return these predictions, followed by the `other` ones."""
        return Predictions(
            np.append(self.innovations, other.innovations),
            np.hstack([self.misses, other.misses]),
            np.hstack([self.variations, other.variations]),
            np.hstack([self.patterns, other.patterns]),
            np.append(self.stretches, other.stretches),
            block_diag(self.noise, other.noise),
            np.vstack([self.places, other.places]),
            np.append(self.reports, other.reports + self.reports.max(initial=0) + 1),
            np.append(self.kinds, other.kinds),
        )
