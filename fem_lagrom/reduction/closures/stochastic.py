"""A stochastic closure for long runs, which reproduces the statistics of the training data.

It takes a Galerkin model and the arrays of `training.py`. It adds a forcing, a linear friction and
noise, and adjusts them in a fixed-point iteration over ensembles of the closed model.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_lagrom.core.checks import count, positive
from fem_lagrom.core.times import mean_and_deviation
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.noise import Noise
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.closures.closure import Closure, tune
from fem_lagrom.reduction.closures.training import Training
from fem_lagrom.simulation.snapshots.snapshots import Snapshots

_LEAST_RELAXATION, _MOST_RELAXATION = 0.3, 8.0  # The bounds of k, over the rate of renewal.
_BURST_SPACING = 2.0  # The time between independent values of y, over the energy's memory.


class Stochastic(Closure):
    """Replaces the discarded modes by a forcing, a friction and noise that is correlated in time.

    Let d be the coefficients a minus their training mean. Let e(d) be the energy of d, scaled so
    that its mean in the data is 1. The closure adds these terms to a':

        f - D d + z(t) + k (1 + s y(t) - e(d)) d.

    The fast noise z keeps the model from settling in a false steady state. The forcing f and the
    friction D are adjusted until the mean and the covariance of a are those of the data.

    The fast noise alone makes the energy flicker. The last term relaxes e towards 1 + s y, where y
    is a slow scalar noise, so that the energy bursts. The amplitude s is adjusted until the energy
    varies as much as in the data, and the rate k until it has the same memory, which is the time
    in which its autocorrelation halves. The bursts are therefore statistical: they have the right
    strength and length, but the noise decides when they come.

    The closure assumes that the training data are statistically steady. It adds nothing if the
    plain model matches their statistics better.

    Args:
        renewal: The share of the fluctuations that the fast noise replaces in the time in which the
            flow changes by its own size. A larger value gives steadier statistics, and keeps less
            of the true dynamics.
        iterations: The number of ensembles in the fit.
        seed: The seed of those ensembles, and of the closed model's noise.
    """

    name = "stochastic"

    def __init__(self, renewal: float = 0.25, iterations: int = 40, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        self.renewal = positive("renewal", renewal)
        self.iterations = count("iterations", iterations)

    def fit(
        self, model: ReducedModel, basis: Basis, training: Snapshots | Sequence[Snapshots]
    ) -> ReducedModel:
        """Fit as `Closure.fit` does, and warn if the result has no noise."""
        closed = super().fit(model, basis, training)
        if closed.system.noise is None:
            warnings.warn(
                "The plain model matches the training statistics better, so Stochastic added no "
                "noise, and its `closure` has a renewal of 0. For ensembles that spread as far as "
                "forecasts err, use Regression.",
                LimitWarning,
                stacklevel=2,
            )
        return closed

    def _fit(self, model: ReducedModel, training: Training) -> ReducedModel:
        tuner = _NoiseTuner(model, training, self.renewal)

        def closed() -> ReducedModel:
            term, limiter, noise = tuner.terms(self.seed)
            system = replace(model.system, limiter=limiter, noise=noise)
            return self._closed(replace(model, system=system), term, renewal=self.renewal)

        tune(tuner, closed, training, range(self.seed + 1, self.seed + 1 + self.iterations))
        unchanged = self._closed(model, Term.zero(model.rank), renewal=0.0)
        return self._best([unchanged, closed()], training)


def _covariance(a: np.ndarray, weights: np.ndarray) -> np.ndarray:
    deviations = a - weights @ a
    return deviations.T * weights @ deviations


def _target_covariance(model: ReducedModel, training: Training) -> np.ndarray:
    """The data's covariance (r, r), with the variance and the energy of the discarded modes.

    That variance is put where it costs the least energy. For a vorticity those directions are the
    roughest modes, which then stretch particles apart as the discarded modes did.
    """
    a = training.evolving_coefficients(model)
    energy = model.system.energy[1:, 1:]
    covariance = _covariance(a, training.weights)
    costs, directions = np.linalg.eigh(energy)
    target = covariance + 1e-8 * np.mean(a**2) * np.eye(model.rank)
    if costs[0] <= 1e-6 * costs[-1]:  # The energy does not measure every direction.
        return target
    shares = costs**-1.5 / np.sum(costs**-1.5)
    missing = max(training.variance - np.trace(covariance), 0.0)
    target += missing * (directions * shares) @ directions.T
    excess = np.trace(energy @ target) + model.energy(training.weights @ a) - training.energy[0]
    return target - covariance * np.clip(excess / (np.trace(energy @ covariance) or 1.0), -1, 0.5)


class _NoiseTuner:
    """Holds f, D, k and s of `Stochastic`, and moves them towards the data's statistics.

    The friction is held in whitened coordinates, in which the target covariance is the identity.
    """

    def __init__(self, model: ReducedModel, training: Training, renewal: float) -> None:
        self._training = training
        self._identity = np.eye(model.rank)
        self._evolving = ~model.system.algebraic
        self._mean = training.weights @ training.evolving_coefficients(model)
        target = _target_covariance(model, training)
        self._colour = np.linalg.cholesky(target)
        self._whiten = np.linalg.inv(self._colour)
        energies = np.abs(np.diag(model.system.energy)[1:])
        self._energy_weights = energies / (energies @ np.diag(target) or 1.0)  # e(d) = these . d^2
        self._time_scale = training.time_scale(model)
        self._rate = rate = renewal / self._time_scale
        self._least_relaxation = _LEAST_RELAXATION * rate
        stable = max(0.1 / model.step, self._least_relaxation)  # RK4 must be stable in a burst.
        self._most_relaxation = min(_MOST_RELAXATION * rate, stable)

        self._forcing = training.weights @ training.residuals(model)
        self._friction = rate * self._identity
        self._relaxation = min(rate, self._most_relaxation)
        self._burst_amplitude = 0.25

    def terms(self, seed: int) -> tuple[Term, np.ndarray, Noise]:
        """The closure's affine term, its cubic term (a `limiter`) and its noise."""
        r = len(self._mean)
        k = self._relaxation
        linear = k * self._identity - self._colour @ self._friction @ self._whiten
        term = replace(Term.zero(r), constant=self._forcing - linear @ self._mean, linear=linear)
        limiter = np.array([self._mean, self._energy_weights, np.full(r, k)])
        noise = Noise(
            mixing=self._colour * np.sqrt(2 * self._rate / self._time_scale),
            memory=self._time_scale,
            centre=self._mean,
            surge=k * self._burst_amplitude,
            surge_memory=float(np.fmax(_BURST_SPACING * self._training.memory, self._time_scale)),
            seed=seed,
        )
        return term, limiter, noise

    def add_damping(self) -> None:
        self._friction = self._friction + self._rate * self._identity

    def update(self, runs: list[Trajectory], gain: float) -> None:
        """Take one step of the iteration, from an ensemble of the present closed model."""
        deviations = np.concatenate([run.coefficients for run in runs]) - self._mean
        deviations *= self._evolving
        weights = np.tile(self._training.weights, len(runs)) / len(runs)
        self._match_mean_and_covariance(deviations, weights, gain)
        self._match_bursts([run.energy for run in runs], weights, gain)

    def _match_mean_and_covariance(
        self, deviations: np.ndarray, weights: np.ndarray, gain: float
    ) -> None:
        """Force against the error in the mean, and damp the directions that vary too much."""
        whitened = deviations @ self._whiten.T
        step = gain * self._rate
        self._forcing = self._forcing - 2 * step * self._colour @ np.clip(weights @ whitened, -1, 1)
        variances, directions = np.linalg.eigh(_covariance(whitened, weights))
        excess = np.log(np.clip(variances, 1 / np.e, np.e))
        self._friction = self._friction + step * (directions * excess) @ directions.T
        # The relaxation resists any change in the mean of e, so that needs a step of its own.
        too_strong = np.log(np.clip(weights @ deviations**2 @ self._energy_weights, 0.5, 2))
        self._friction += gain * self._relaxation / 2 * too_strong * self._identity

    def _match_bursts(self, energies: list[np.ndarray], weights: np.ndarray, gain: float) -> None:
        """Raise s if the energy varies too little, and k if its memory is too short."""
        true_mean, true_deviation = self._training.energy
        mean, deviation = mean_and_deviation(np.concatenate(energies), weights)
        if not min(mean, deviation, true_mean, true_deviation) > 0:
            return
        too_calm = np.log(true_deviation / true_mean * mean / deviation)
        self._burst_amplitude = float(np.clip(self._burst_amplitude + gain * too_calm, 0, 4))
        memory = np.mean([self._training.memory_of(energy) for energy in energies])
        growth = np.nan_to_num(np.log(self._training.memory / memory))
        if self._burst_amplitude == 0:  # Only a faster relaxation can make the energy calmer.
            growth = -too_calm
        relaxation = self._relaxation * np.exp(gain / 2 * np.clip(growth, -0.7, 0.7))
        self._relaxation = float(np.clip(relaxation, self._least_relaxation, self._most_relaxation))
