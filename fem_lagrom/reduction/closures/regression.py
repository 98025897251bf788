"""A linear closure for short forecasts, whose ensembles spread as far as its forecasts err.

It is fitted to the residuals of `training.py` by ridge regression (Hoerl and Kennard, 1970).
"""

from dataclasses import replace

import numpy as np

from fem_lagrom.core.checks import positive
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.short_runs import forecast_coefficients
from fem_lagrom.reduction.closures.closure import Closure
from fem_lagrom.reduction.closures.training import Training, TrainingRun
from fem_lagrom.transport.skill.spread import with_matched_noise

_HINDCASTS = 32


class Regression(Closure):
    """Adds b + A a to a', where b and A are fitted to the residuals by ridge regression.

    They minimise the time mean of |residual - b - A a|^2, plus ridge sum_ij var(a_j) A_ij^2.
    Nothing stops the term from adding energy, so it suits forecasts and not long runs.

    `solve` gives the best estimate. The later members of an `ensemble` also get noise with the
    covariance of what the fit leaves unexplained. That noise is scaled until the members spread as
    far as the model's hindcasts miss the training snapshots.

    Args:
        ridge: The penalty on A, for coefficients of unit variance.
        seed: The seed of the noise.
    """

    name = "regression"

    def __init__(self, ridge: float = 0.1, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        self.ridge = positive("ridge", ridge)

    def _fit(self, model: ReducedModel, training: Training) -> ReducedModel:
        r = model.rank
        weights = training.weights
        a = training.evolving_coefficients(model)
        residuals = training.residuals(model)
        mean = weights @ a
        covariance = (a - mean).T * weights @ (a - mean)
        penalty = self.ridge * np.diag(np.diag(covariance) + 1e-12 * np.mean(a**2))
        linear = np.linalg.solve(covariance + penalty, (a - mean).T * weights @ residuals).T
        term = replace(Term.zero(r), constant=weights @ residuals - linear @ mean, linear=linear)
        closed = self._closed(model, term, ridge=self.ridge)

        rest = (residuals - term.constant - a @ linear.T) * np.sqrt(weights)[:, None]
        memory = training.time_scale(model)

        def hindcast(noisy: ReducedModel) -> tuple[np.ndarray, np.ndarray]:
            parts = [_errors_and_spreads(noisy, part, 2 * memory) for part in training.parts]
            error, spread = np.median(np.concatenate(parts, axis=1), axis=1, keepdims=True)
            return error, spread

        covariance = rest.T @ rest
        return with_matched_noise(closed, covariance, memory, hindcast, centre=mean, seed=self.seed)


def _errors_and_spreads(model: ReducedModel, run: TrainingRun, lead: float) -> np.ndarray:
    """The errors and the spreads (2, hindcasts) of hindcasts that are about `lead` long."""
    model = run.at_own_parameters(model)
    times = run.times
    a = run.coefficients[:, : model.rank]
    ahead = int(np.clip(round(lead / np.median(np.diff(times))), 1, len(times) - 1))
    starts = np.unique(np.linspace(0, len(times) - 1 - ahead, _HINDCASTS).astype(int))
    windows = np.column_stack([times[starts], times[starts + ahead]])
    guesses = forecast_coefficients(model, a[starts], windows)[:, -1]
    noisy = forecast_coefficients(model, a[starts], windows, noisy=True)[:, -1]
    gaps = np.array([a[starts + ahead] - guesses, noisy - guesses]) * ~model.system.algebraic
    return np.nan_to_num(np.linalg.norm(gaps, axis=2))
