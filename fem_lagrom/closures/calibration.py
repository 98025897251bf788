"""Calibration to the training statistics."""

import numpy as np

from fem_lagrom.closures.closure import Closure
from fem_lagrom.closures.training import Training
from fem_lagrom.core.checks import count
from fem_lagrom.core.times import mean_and_deviation
from fem_lagrom.online.model import ReducedModel
from fem_lagrom.online.term import Term

_GAIN = 0.2  # Much more, and the iteration swings between a steady state and blow-up.


class Calibration(Closure):
    """Mode i gains forcing_i - damping_i (a_i - its training mean).

    Both start from the training data's modal budgets. They are then nudged, over `iterations`
    ensembles, until the model's own means and variances match the data's. Each ensemble's
    statistics are noisy, so the result is the best of several averages of the later iterates.
    """

    name = "calibration"

    def __init__(self, iterations: int = 100, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        self.iterations = count("iterations", iterations)

    def _fit(self, model: ReducedModel, training: Training) -> ReducedModel:
        r, weights = model.rank, training.weights
        a, residuals = training.coefficients[:, :r], training.residuals(model)
        mean, deviation = mean_and_deviation(a, weights)
        deviation = np.maximum(deviation, 1e-8 * np.abs(a).max())

        def closed(damping: np.ndarray, forcing: np.ndarray) -> ReducedModel:
            term = Term("1", forcing + damping * mean, -np.diag(damping), np.zeros((r,) * 3))
            return self._closed(model, term, damping=damping.tolist(), forcing=forcing.tolist())

        budget = -(weights @ ((a - mean) * residuals)) / deviation**2
        rate = max(np.abs(budget).mean(), 1 / np.ptp(training.times))
        damping, forcing = np.clip(budget, 0, 1 / model.step), weights @ residuals
        survivors = []
        for iteration in range(self.iterations):
            runs = training.runs(closed(damping, forcing), self.seed + iteration)
            if any(run.blow_up_time is not None for run in runs):
                damping = np.minimum(damping + rate, 1 / model.step)
                continue
            survivors.append((damping, forcing))
            pooled = np.concatenate([run.coefficients for run in runs])
            own_mean, own_deviation = mean_and_deviation(
                pooled, np.tile(weights, len(runs)) / len(runs)
            )
            stiffness = np.abs(damping) + rate
            excess = np.clip(np.log(np.maximum(own_deviation / deviation, 1e-9)), -1, 1)
            damping = np.clip(damping + _GAIN * stiffness * excess, -rate, 1 / model.step)
            forcing = forcing + _GAIN * stiffness * np.clip(mean - own_mean, -deviation, deviation)
        later = np.array(survivors[len(survivors) // 2 :] or [(damping, forcing)])
        blocks = [*np.array_split(later, min(len(later), 5)), later]
        return self._best([closed(*block.mean(axis=0)) for block in blocks], training)
