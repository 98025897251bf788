"""Finds the periodic part of a record: a tide, a pulsating inflow, or any standing oscillation.

A standing oscillation passes through each state in both directions, so no equation in the state
alone can forecast it. `selection.py` therefore also tries a sum of sinusoids in time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from fem_lagrom.reduction.inference.runs import median_interval, stacked
from fem_lagrom.reduction.replay import Run

_MOST_SAMPLES = 1500
_SAMPLES_PER_FREQUENCY = 8
_FEWEST_PERIODS = 1.5
_REWEIGHTINGS = 4


class PeriodicPart(NamedTuple):
    """The sum over k of c_k cos(w_k s) + s_k sin(w_k s), where s = t - origin."""

    origin: float
    frequencies: np.ndarray  # (k,): the w_k.
    amplitudes: np.ndarray  # (2 k, coordinates): all the c_k, and then all the s_k.

    def removed_from(self, runs: Sequence[Run]) -> list[Run]:
        def values(times: np.ndarray) -> np.ndarray:
            return _sinusoids(self.frequencies, times - self.origin) @ self.amplitudes

        return [run._replace(coefficients=run.coefficients - values(run.times)) for run in runs]


def _sinusoids(frequencies: np.ndarray, times: np.ndarray) -> np.ndarray:
    phases = np.outer(times, frequencies)
    return np.hstack([np.cos(phases), np.sin(phases)])


def periodic_parts(runs: Sequence[Run]) -> Iterator[PeriodicPart]:
    """Yield the best sum of sinusoids with one frequency, then with two, and so on.

    Each new frequency is the peak in the periodogram of the residual. All are then refined together
    by variable projection, which is nonlinear least squares with the amplitudes eliminated.
    Snapshots with a large residual get small (Cauchy) weights, so that a spin-up does not distort
    the fit.
    """
    times = np.concatenate([run.times for run in runs])
    values = stacked(runs)
    rows = np.random.default_rng(0).permutation(len(times))[:_MOST_SAMPLES]
    origin = float(times.mean())
    span = np.ptp(times)
    size = values.std(axis=0).max() or 1.0
    times = (times[rows] - origin) / span
    values = values[rows] / size
    lowest = 2 * np.pi * _FEWEST_PERIODS
    highest = 0.9 * np.pi * min(span / median_interval(runs), _MOST_SAMPLES)
    grid = np.arange(lowest, highest, np.pi / 2)

    def fit(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best amplitudes for these frequencies, and the weighted residual."""
        matrix = weights * np.insert(_sinusoids(frequencies, times), 0, 1.0, axis=1)
        amplitudes = np.linalg.lstsq(matrix, weights * values, rcond=1e-3)[0]
        return amplitudes[1:], weights * values - matrix @ amplitudes

    waves = _sinusoids(grid, times)
    frequencies = np.empty(0)
    rest = values - values.mean(axis=0)
    weights = np.ones((len(times), 1))
    for _ in range(len(times) // _SAMPLES_PER_FREQUENCY if len(grid) else 0):
        power = np.sum((waves.T @ rest) ** 2, axis=1).reshape(2, -1).sum(axis=0)
        frequencies = np.append(frequencies, grid[power.argmax()])
        for _ in range(_REWEIGHTINGS):
            frequencies = least_squares(lambda w: fit(w)[1].ravel(), frequencies, max_nfev=4).x
            amplitudes, rest = fit(frequencies)
            misfits = np.linalg.norm(rest / weights, axis=1, keepdims=True)
            weights = 1 / np.hypot(1, misfits / (np.median(misfits) + 1e-12))
        yield PeriodicPart(origin, frequencies / span, amplitudes * size)
