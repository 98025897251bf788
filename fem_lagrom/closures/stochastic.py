"""A stochastic closure with memory, for long runs."""

from dataclasses import replace

import numpy as np

from fem_lagrom.closures.closure import Closure
from fem_lagrom.closures.training import Training
from fem_lagrom.core.checks import count, positive
from fem_lagrom.core.times import mean_and_deviation
from fem_lagrom.online.model import ReducedModel, Trajectory
from fem_lagrom.online.noise import Noise
from fem_lagrom.online.term import Term

_CUBIC = 0.3  # The least damping that grows with the energy, over the rate of renewal.
_RESTORED = 0.3  # The share of the discarded modes' variance that the rough modes take on.
_SURGE_MEMORY = 3.0  # Times of renewal.


class Stochastic(Closure):
    """Noise with memory stands in for the discarded modes, and friction balances it.

    With d = a less its training mean, a' gains f - D d - k e(d) d + noise + y(t) d. The noise keeps
    the model from settling in a false state, so that its statistics follow f and D smoothly. These
    are nudged until its mean and covariance are the data's. The slow noise y, or else the cubic
    damping k, then makes the bursts as strong as the data's. It assumes that the training window is
    statistically steady, and adds nothing if the plain model matches that window better.

    Args:
        renewal: The share of the fluctuations that the noise renews in the time in which the flow
            changes by its own size. More gives steadier statistics, and less of the true dynamics.
        iterations: The number of ensembles.
        seed: Fixes them, and the noise of the closed model.
    """

    name = "stochastic"

    def __init__(self, renewal: float = 0.25, iterations: int = 40, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        self.renewal = positive("renewal", renewal)
        self.iterations = count("iterations", iterations)

    def _fit(self, model: ReducedModel, training: Training) -> ReducedModel:
        tuner = _Tuner(model, training, self.renewal)

        def closed() -> ReducedModel:
            term, limiter, noise = tuner.parts(self.seed)
            system = replace(model.system, limiter=limiter, noise=noise)
            return self._closed(replace(model, system=system), term, renewal=self.renewal)

        for iteration in range(self.iterations):
            runs = training.runs(closed(), self.seed + 1 + iteration)
            if any(run.blow_up_time is not None for run in runs):
                tuner.damp_harder()
            else:  # Smaller nudges in the second half let the ensembles' scatter average out.
                tuner.nudge(runs, min(1.0, 4 ** (1 - 2 * iteration / self.iterations)))
        nothing = self._closed(model, Term.zero(model.rank), renewal=0.0)
        return self._best([nothing, closed()], training)


def _covariance(a: np.ndarray, weights: np.ndarray) -> np.ndarray:
    deviations = a - weights @ a
    return deviations.T * weights @ deviations


def _wanted_covariance(model: ReducedModel, training: Training) -> np.ndarray:
    """The data's, with the energy and some of the variance that the discarded modes held.

    That variance goes where it costs the least energy. For a vorticity those are the roughest
    modes, which then stretch particles apart as the discarded ones did.
    """
    a, energy = training.coefficients[:, : model.rank], model.system.energy[1:, 1:]
    covariance = _covariance(a, training.weights)
    costs, directions = np.linalg.eigh(energy)
    wanted = covariance + 1e-8 * np.mean(a**2) * np.eye(model.rank)
    if costs[0] <= 1e-6 * costs[-1]:
        return wanted
    shares = costs**-1.5 / np.sum(costs**-1.5)
    missing = max(training.variance - np.trace(covariance), 0.0)
    wanted += _RESTORED * missing * (directions * shares) @ directions.T
    excess = np.trace(energy @ wanted) + model.energy(training.weights @ a) - training.energy[0]
    return wanted - covariance * np.clip(excess / (np.trace(energy @ covariance) or 1.0), -1, 0.5)


class _Tuner:
    """The friction acts on whitened deviations, whose wanted covariance is the identity."""

    def __init__(self, model: ReducedModel, training: Training, renewal: float) -> None:
        self._weights, self._energy = training.weights, training.energy
        self._mean = self._weights @ training.coefficients[:, : model.rank]
        wanted = _wanted_covariance(model, training)
        self._colour = np.linalg.cholesky(wanted)
        self._whiten = np.linalg.inv(self._colour)
        energies = np.abs(np.diag(model.system.energy)[1:])
        self._shares = energies / (energies @ np.diag(wanted) or 1.0)
        self._memory = training.time_scale(model)
        self._rate = renewal / self._memory
        self._forcing = self._weights @ training.residuals(model)
        self._friction = self._rate * np.eye(model.rank)
        self._burstiness = 0.25  # Above 0 it drives the slow noise, and below, the cubic damping.

    def parts(self, seed: int) -> tuple[Term, np.ndarray, Noise]:
        r, rate = len(self._mean), self._rate
        linear = -self._colour @ self._friction @ self._whiten
        term = replace(Term.zero(r), constant=self._forcing - linear @ self._mean, linear=linear)
        cubic = np.full(r, rate * (_CUBIC + max(-self._burstiness, 0)))
        noise = Noise(
            mixing=self._colour * np.sqrt(2 * rate / self._memory),
            memory=self._memory,
            centre=self._mean,
            surge=rate * max(self._burstiness, 0.0),
            surge_memory=_SURGE_MEMORY / rate,
            seed=seed,
        )
        return term, np.array([self._mean, self._shares, cubic]), noise

    def damp_harder(self) -> None:
        self._friction = self._friction + self._rate * np.eye(len(self._mean))

    def nudge(self, runs: list[Trajectory], gain: float) -> None:
        pooled = np.concatenate([run.coefficients for run in runs])
        weights, step = np.tile(self._weights, len(runs)) / len(runs), gain * self._rate
        whitened = (pooled - self._mean) @ self._whiten.T
        variances, directions = np.linalg.eigh(_covariance(whitened, weights))
        excess = np.log(np.clip(variances, 1 / np.e, np.e))
        self._friction = self._friction + step * (directions * excess) @ directions.T
        self._forcing = self._forcing - 2 * step * self._colour @ np.clip(weights @ whitened, -1, 1)
        mean, deviation = mean_and_deviation(runs[0].model.energy(pooled), weights)
        if min(mean, deviation, *self._energy) > 0:
            shortfall = np.log(self._energy[1] / self._energy[0] * mean / deviation)
            self._burstiness = float(np.clip(self._burstiness + gain * shortfall / 2, -2, 2))
