"""Forecasts of the whole velocity: an inferred model, combined with the latest frames.

A model knows only its modes, and a short record gives modes that miss much of the next frame. So at
each lead the forecast is a weighted sum of four deviations from the mean: the model's forecast, the
last frame's projection, the last frame itself, and the frame before it. The weights are fitted to
hindcasts by least squares (model output statistics; Glahn and Lowry, 1972). The frozen flow, the
mean and linear extrapolation are all special cases. `forecast.py` computes the FTLE of the result.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.models.short_runs import forecast_coefficients
from fem_lagrom.reduction.inference.reduced_model import learn
from fem_lagrom.reduction.inference.runs import cut_at_gaps
from fem_lagrom.reduction.replay import Run
from fem_lagrom.transport.skill.spread import spread_factors


def values_at(run: Run, times: np.ndarray) -> np.ndarray:
    """Interpolate the run's values at the `times`, with cubics."""
    near, weights = interpolation_matrix(run.times, times)
    return weights @ run.coefficients[near]


class Combination(NamedTuple):
    """The weights of the four predictors at each lead."""

    weights: np.ndarray  # (leads, 4)
    errors: np.ndarray  # (leads,): the root mean square error that they left in the hindcasts.


class VelocityForecaster:
    """Learns a model from the frames of the `record` up to index `last`.

    It forecasts from that frame or any later one, at the evenly spaced, positive `leads`.
    """

    def __init__(self, record: Run, last: int, modes: int, leads: np.ndarray) -> None:
        self._record = record
        self._leads = leads
        self._known = record.part(slice(last + 1))
        self._subspace, self.model = learn(cut_at_gaps([self._known]), modes, is_centred=True)
        self.mean = self._subspace.offset

    def _predictors(self, start: int) -> np.ndarray:
        """Return the four predictors (leads, 4, coordinates), from frames up to index `start`."""
        past = self._record.part(slice(start + 1))
        modes = self._subspace.modes
        now, before = values_at(past, past.times[-1] - np.array([0, self._leads[0]])) - self.mean
        a = modes @ now
        times = past.times[-1] + np.append(0, self._leads)
        path = forecast_coefficients(self.model, a[None], times[None])[0, 1:]
        terms = np.broadcast_arrays(np.nan_to_num(path) @ modes, a @ modes, now, before)
        return np.stack(terms, axis=1)

    def combination(self, starts: list[int]) -> Combination:
        """Fit the weights to hindcasts from the frames with these indices."""
        predictors = np.stack(list(map(self._predictors, starts)), axis=2)
        truths = [values_at(self._record, self._record.times[k] + self._leads) for k in starts]
        weights = []
        errors = []
        for terms, truth in zip(predictors, np.stack(truths, axis=1) - self.mean, strict=True):
            matrix = terms.reshape(len(terms), -1).T
            # Where the hindcasts do not determine the weights, the model alone is trusted.
            change = np.linalg.lstsq(matrix, truth.ravel() - matrix[:, 0], rcond=1e-2)[0]
            weights.append(change + np.eye(len(terms))[0])
            errors.append(np.linalg.norm(matrix @ weights[-1] - truth.ravel()))
        return Combination(np.array(weights), np.array(errors) / np.sqrt(len(starts)))

    def best_guess(self, start: int, combination: Combination) -> Run:
        """Forecast from frame `start`. That frame and the one before lead the result."""
        past = self._record.part(slice(start - 1, start + 1))
        future = self.mean + np.einsum("lp,lpc->lc", combination.weights, self._predictors(start))
        times = np.append(past.times, past.times[-1] + self._leads)
        return Run(times, np.vstack([past.coefficients, future]), {})

    def ensemble(self, start: int, combination: Combination, members: int, seed: int) -> list[Run]:
        """Return the best guess, and copies whose spread equals the error of the hindcasts.

        Each perturbation is the change of the flow after some random time in the past.
        """
        guess = self.best_guess(start, combination)
        known = self._known
        generator = np.random.default_rng(seed)
        latest = max(known.times[-1] - self._leads[-1], known.times[0])
        origins = generator.uniform(known.times[0], latest, members - 1)
        times = np.minimum(origins[:, None] + np.append(0, self._leads), known.times[-1])
        paths = np.array([values_at(known, each) for each in times])
        changes = (paths[:, 1:] - paths[:, :1]) * (-1.0) ** np.arange(members - 1)[:, None, None]
        sizes = np.sqrt(np.mean(np.sum(changes**2, axis=2), axis=0))
        scales = spread_factors(combination.errors, sizes)
        padded = np.pad(scales[:, None] * changes, ((1, 0), (2, 0), (0, 0)))
        return [guess._replace(coefficients=guess.coefficients + change) for change in padded]
