"""The data-driven correction of Mou, Liu, Wells and Iliescu, with its physical constraints.

It adds A a + B(a, a) to the reduced tendency. A and B are fitted by ridge regression to the
residuals of `training.py`, under constraints that keep them from adding to |a|^2.
"""

from itertools import permutations

import numpy as np
from scipy.optimize import minimize

from fem_lagrom.core.checks import positive
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.closures.closure import Closure
from fem_lagrom.reduction.closures.training import Training

_RIDGES = (1e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0, 10.0)


def _admissible(linear: np.ndarray, quadratic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Project orthogonally, so that A is skew off its diagonal and a . B(a, a) = 0."""
    symmetric = sum(quadratic.transpose(order) for order in permutations(range(3))) / 6
    paired = (quadratic + quadratic.transpose(0, 2, 1)) / 2
    return (linear - linear.T) / 2 + np.diag(np.diag(linear)), paired - symmetric


def constrained_fit(
    a: np.ndarray, residuals: np.ndarray, weights: np.ndarray, ridge: float
) -> Term:
    """Fit residuals (n, r) = A a + B(a, a) by least squares, under the constraints."""
    r = a.shape[1]
    size, rate = (np.sqrt(weights @ np.sum(x**2, axis=1)) or 1.0 for x in (a, residuals))
    a = a / size
    residuals = residuals / rate
    ridge = ridge / r**2
    pairs = (a[:, :, None] * a[:, None]).reshape(len(a), -1)

    def operators(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _admissible(x[: r * r].reshape(r, r), x[r * r :].reshape(r, r, r))

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalised squared error, and its gradient."""
        A, B = operators(x)
        gap = a @ A.T + pairs @ B.reshape(r, -1).T - residuals
        weighted = gap.T * weights
        # The quadratic part has r times as many entries, and overfits first.
        slopes = _admissible(weighted @ a, (weighted @ pairs).reshape(r, r, r))
        penalty = ridge * x * np.where(np.arange(len(x)) < r * r, 1, r)
        value = np.sum(weighted * gap.T) + penalty @ x
        return value / 2, np.concatenate([slope.ravel() for slope in slopes]) + penalty

    bounds = [(None, 0 if k < r * r and k % (r + 1) == 0 else None) for k in range(r**2 + r**3)]
    options = {"maxiter": 500, "ftol": 1e-13, "gtol": 1e-10}
    x = minimize(
        cost, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    A, B = operators(x)
    return Term("1", np.zeros(r), A * rate / size, B * rate / size**2)


class DataDrivenCorrection(Closure):
    """Adds A a + B(a, a) to a', where A and B are fitted to the residuals at the snapshots.

    B conserves |a|^2. A is the sum of a skew-symmetric matrix and a diagonal that only damps.

    Args:
        ridge: The penalty on the entries. By default it is the one that best matches the training
            statistics; if none improves on the plain model, nothing is added.
        seed: The seed of the ensembles in that search.
    """

    name = "data-driven"

    def __init__(self, ridge: float | None = None, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        self.ridge = None if ridge is None else positive("ridge", ridge, or_zero=True)

    def _fit(self, model: ReducedModel, training: Training) -> ReducedModel:
        data = training.evolving_coefficients(model), training.residuals(model), training.weights
        candidates = [
            self._closed(model, constrained_fit(*data, ridge), ridge=ridge)
            for ridge in (_RIDGES if self.ridge is None else [self.ridge])
        ]
        if self.ridge is not None:
            return candidates[0]
        unchanged = self._closed(model, Term.zero(model.rank), ridge=None)
        return self._best([unchanged, *candidates], training)
