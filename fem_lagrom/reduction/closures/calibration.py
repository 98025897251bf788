"""A deterministic closure, whose damping and forcing are tuned to the training statistics.

It takes a Galerkin model and the arrays of `training.py`, and iterates over ensembles of the closed
model. `stochastic.py` does the same with noise, which makes the iteration more robust.
"""

from dataclasses import replace

import numpy as np

from fem_lagrom.core.checks import count
from fem_lagrom.core.times import mean_and_deviation
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.reduction.closures.closure import Closure, tune
from fem_lagrom.reduction.closures.training import Training

_GAIN = 0.2  # With a much larger gain, the iterates swing between a steady state and blow-up.


class Calibration(Closure):
    """Adds forcing_i - damping_i e(d) d_i to a_i', where d is a minus its training mean.

    e(d) is the energy of d, scaled so that its training mean is 1. Bursts are thus damped more than
    calm periods, as they are by a nonlinear eddy viscosity.

    The forcing and the damping start from each mode's budget in the data. They are then adjusted
    until the model's means and variances match the data's. The damping stays positive, because
    growth lets a model settle in false steady states. If the undamped modes then lack energy, the
    target variances of all modes are raised by one common factor. The result is the best of several
    averages of the later iterates, or the plain model if that is better.

    Args:
        iterations: The number of ensembles in the fit.
        seed: The seed of those ensembles.
    """

    name = "calibration"

    def __init__(self, iterations: int = 100, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        self.iterations = count("iterations", iterations)

    def _fit(self, model: ReducedModel, training: Training) -> ReducedModel:
        tuner = _DampingTuner(model, training)

        def closed(damping: np.ndarray, forcing: np.ndarray) -> ReducedModel:
            limiter = np.array([tuner.mean, tuner.shares, damping])
            limited = replace(model, system=replace(model.system, limiter=limiter))
            term = replace(Term.zero(model.rank), constant=forcing)
            return self._closed(limited, term, damping=damping.tolist(), forcing=forcing.tolist())

        seeds = range(self.seed, self.seed + self.iterations)
        tune(tuner, lambda: closed(tuner.damping, tuner.forcing), training, seeds)
        survivors = tuner.survivors
        later = np.array(survivors[len(survivors) // 2 :] or [(tuner.damping, tuner.forcing)])
        no_change = np.zeros((1, 2, model.rank))
        blocks = [no_change, *np.array_split(later, min(len(later), 5)), later]
        return self._best([closed(*block.mean(axis=0)) for block in blocks], training)


class _DampingTuner:
    """Holds the damping and the forcing, and moves them towards the data's statistics."""

    def __init__(self, model: ReducedModel, training: Training) -> None:
        self._weights = training.weights
        a = training.coefficients[:, : model.rank]
        residuals = training.residuals(model)
        self.mean, deviation = mean_and_deviation(a, self._weights)
        self._deviation = np.maximum(deviation, 1e-8 * np.abs(a).max())
        # shares . d^2 is the fluctuations' energy over its mean in training.
        energies = np.abs(np.diag(model.system.energy)[1:])
        self.shares = energies / (energies @ self._deviation**2 or 1.0)
        # The rate at which the discarded modes drain each mode's variance.
        budget = -(self._weights @ ((a - self.mean) * residuals)) / self._deviation**2
        self._typical_rate = max(np.abs(budget).mean(), 1 / np.ptp(training.times))
        self._most_damping = 0.2 / model.step  # RK4 must stay stable in a burst.
        self._allowance = 0.0  # The logarithm of the extra deviation that every mode may have.
        self.damping = np.clip(budget, 0, self._most_damping)
        self.forcing = self._weights @ residuals
        self.survivors: list[tuple[np.ndarray, np.ndarray]] = []  # The iterates that were stable.

    def add_damping(self) -> None:
        self.damping = np.minimum(self.damping + self._typical_rate, self._most_damping)

    def update(self, runs: list[Trajectory], gain: float) -> None:
        """Damp the modes that vary too much in these runs, and push each toward its mean."""
        self.survivors.append((self.damping, self.forcing))
        pooled = np.concatenate([run.coefficients for run in runs])
        mean, deviation = mean_and_deviation(pooled, np.tile(self._weights, len(runs)) / len(runs))
        excess = np.log(np.maximum(deviation / self._deviation, 1e-9)) - self._allowance
        shortfall = -np.log(max(self.shares @ deviation**2, 1e-18)) / 2
        self._allowance = np.clip(self._allowance + _GAIN / 2 * shortfall, 0, 1)
        rates = _GAIN * gain * (self.damping + self._typical_rate)
        self.damping = np.clip(self.damping + rates * np.clip(excess, -1, 1), 0, self._most_damping)
        offsets = np.clip(self.mean - mean, -self._deviation, self._deviation)
        self.forcing = self.forcing + rates * offsets
