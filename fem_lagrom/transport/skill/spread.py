"""Scales the noise of an ensemble, until its members spread as far as its hindcasts err."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.noise import Noise


def spread_factors(errors: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the factors that turn the spreads into the errors, or 0 where nothing spreads."""
    return np.divide(errors, spreads, out=np.zeros_like(spreads), where=spreads > 0)


def with_matched_noise(
    model: ReducedModel,
    covariance: np.ndarray,
    memory: float,
    hindcast: Callable[[ReducedModel], tuple[np.ndarray, np.ndarray]],
    *,
    centre: np.ndarray,
    seed: int,
    rounds: int = 1,
) -> ReducedModel:
    """Add noise to a' in all members of the model's ensembles but the first.

    Args:
        model: A model with no noise.
        covariance: The covariance (r, r) of the noise, before it is scaled.
        memory: The time between independent values of the noise.
        hindcast: It returns the errors of a noisy model's best guesses, and its members' spreads.
        centre: The mean of the coefficients.
        seed: The seed of the noise.
        rounds: How often the scale is corrected. One round is exact for a linear model.
    """
    variances, directions = np.linalg.eigh(covariance)
    mixing = directions * np.sqrt(np.maximum(variances, 0))

    def noisy_model(scale: float) -> ReducedModel:
        noise = Noise(scale * mixing, memory, centre, seed=seed, spares_first=True)
        return replace(model, system=replace(model.system, noise=noise))

    scale = 1.0
    for _ in range(rounds):
        scale *= float(np.median(spread_factors(*hindcast(noisy_model(scale)))))
    return noisy_model(scale)
