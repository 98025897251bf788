"""Calibration to the training statistics."""

from dataclasses import replace

import numpy as np

from fem_lagrom.closures.closure import Closure
from fem_lagrom.closures.training import Training
from fem_lagrom.core.checks import count
from fem_lagrom.core.times import mean_and_deviation
from fem_lagrom.online.model import ReducedModel
from fem_lagrom.online.term import Term

_GAIN = 0.2  # Much more, and the iteration swings between a steady state and blow-up.


class Calibration(Closure):
    """Mode i gains forcing_i - damping_i e(d) d_i, where d is a less its training mean.

    e is the modes' summed energy over its training mean, so bursts are damped harder than lulls,
    as under a nonlinear eddy viscosity. Forcing and damping start from the data's modal budgets,
    and are nudged over `iterations` ensembles until the model's means and variances match the
    data's. Damping stays positive, since growth lets a model lock into false steady states. If
    undamped modes then lack energy, all modes are allowed more variance by one common factor.
    The result is the best of several averages of the later iterates, or else no change at all.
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
        energies = np.abs(np.diag(model._energy)[1:])
        shares = energies / (energies @ deviation**2 or 1.0)

        def closed(damping: np.ndarray, forcing: np.ndarray) -> ReducedModel:
            term = replace(Term.zero(r), constant=forcing)
            limited = replace(model, _limiter=np.array([mean, shares, damping]))
            return self._closed(limited, term, damping=damping.tolist(), forcing=forcing.tolist())

        budget = -(weights @ ((a - mean) * residuals)) / deviation**2
        rate = max(np.abs(budget).mean(), 1 / np.ptp(training.times))
        most = 0.2 / model.step  # What RK4 can bear in a burst.
        damping, forcing = np.clip(budget, 0, most), weights @ residuals
        survivors, allowance = [], 0.0
        for iteration in range(self.iterations):
            runs = training.runs(closed(damping, forcing), self.seed + iteration)
            if any(run.blow_up_time is not None for run in runs):
                damping = np.minimum(damping + rate, most)
                continue
            survivors.append((damping, forcing))
            pooled = np.concatenate([run.coefficients for run in runs])
            own_mean, own_deviation = mean_and_deviation(
                pooled, np.tile(weights, len(runs)) / len(runs)
            )
            excess = np.log(np.maximum(own_deviation / deviation, 1e-9)) - allowance
            shortfall = -np.log(max(shares @ own_deviation**2, 1e-18)) / 2
            allowance = np.clip(allowance + _GAIN / 2 * shortfall, 0, 1)
            # Smaller nudges in the second half let the ensembles' noise average out.
            nudge = _GAIN * min(1.0, 4 ** (1 - 2 * iteration / self.iterations)) * (damping + rate)
            damping = np.clip(damping + nudge * np.clip(excess, -1, 1), 0, most)
            forcing = forcing + nudge * np.clip(mean - own_mean, -deviation, deviation)
        later = np.array(survivors[len(survivors) // 2 :] or [(damping, forcing)])
        blocks = [np.zeros((1, 2, r)), *np.array_split(later, min(len(later), 5)), later]
        return self._best([closed(*block.mean(axis=0)) for block in blocks], training)
