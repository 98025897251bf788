"""Choose the weight alpha of the alpha basis, by validation inside the training window.

Studies call this for `alpha = "auto"`, before they fit their bases.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, count
from fem_lagrom.core.parallel.threads import thread_map
from fem_lagrom.core.plots import axes_or_new
from fem_lagrom.fem.algebra import squared_norms
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.pod import POD
from fem_lagrom.reduction.bases.products import AlphaProduct, l2_matrix
from fem_lagrom.reduction.bases.scales import FieldScales
from fem_lagrom.reduction.galerkin.projection import galerkin
from fem_lagrom.reduction.galerkin.quantities import QuantityError, leading_observer
from fem_lagrom.simulation.snapshots.snapshots import Snapshots, required_equation, required_ftle

FITTED_SHARE = 2 / 3
_MEMBERS = 4


@dataclass(frozen=True)
class AlphaChoice:
    """The validation `errors` of the `candidates`. An error is infinite if a model blew up."""

    candidates: tuple[float, ...]
    errors: tuple[float, ...]

    @property
    def alpha(self) -> float | None:
        """The best candidate, or None if none is stable."""
        return self.candidates[np.argmin(self.errors)] if np.isfinite(self.errors).any() else None

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draw the validation curve on `axes`, in a Matplotlib `style`, and return the axes."""
        axes = axes_or_new(axes)
        axes.loglog(self.candidates, self.errors, **{"marker": "o"} | style)
        axes.set(xlabel="alpha", ylabel="validation error")
        return axes


def mean_squared_ftle(runs: Sequence[Snapshots]) -> float:
    """Return the mean squared L2 norm of the runs' FTLE fields, which alpha weighs."""
    mass = l2_matrix(required_ftle(runs[0]).space)
    squares = [run.weights @ squared_norms(mass, required_ftle(run).values) for run in runs]
    return float(np.mean(squares))


def _decades(snapshots: Snapshots) -> list[float]:
    """Return six powers of ten around the alpha at which the state and the FTLE weigh the same."""
    state = FieldScales(snapshots).run_squares.sum()
    ftle = mean_squared_ftle([snapshots])
    balance = round(np.log10(state / ftle)) if ftle > 0 else 0
    return [10.0**power for power in range(balance - 1, balance + 5)]


def choose_alpha(
    training: Snapshots,
    ranks: Sequence[int],
    *,
    candidates: Sequence[float] | None = None,
    subtract_mean: bool | None = None,
    step: float | None = None,
    seed: int = 0,
) -> AlphaChoice:
    """Fit bases to the first two thirds of `training`, and judge their models on the last third.

    A candidate's error is that of the time mean of the equation's first quantity: the median over
    a small ensemble, and then the geometric mean over `ranks`.

    Args:
        training: Snapshots with an equation and FTLE fields.
        ranks: The sizes of the models.
        candidates: The values of alpha. By default, six decades around the one at which the state
            and the FTLE weigh the same.
        subtract_mean: As for `POD`.
        step: As for `galerkin`.
        seed: The random seed of the ensembles.
    """
    equation = required_equation(training)
    split = int(FITTED_SHARE * len(training))
    if max(count("r", r) for r in ranks) > split:
        raise InputError(f"Validation fits {split} snapshots, fewer than r. Lower r or take more.")
    fitted = training[:split]
    held_out = training[split:]
    truth = (held_out.weights @ held_out.states.values)[None]
    candidates = _decades(fitted) if candidates is None else candidates

    def means(model: ReducedModel) -> list[np.ndarray]:
        runs = model.ensemble(model.initial, training.times, _MEMBERS, seed=seed)
        return [held_out.weights @ run.coefficients[split:] for run in runs]

    errors = []
    for alpha in candidates:
        basis = POD(AlphaProduct(alpha), subtract_mean=subtract_mean).fit(fitted, max(ranks))
        model = galerkin(equation, basis, step=step, check=False)
        error = QuantityError(leading_observer(equation), basis, truth)
        medians = [
            np.median([error(a) if np.isfinite(a).all() else np.inf for a in ensemble])
            for ensemble in thread_map(means, [model[: min(r, len(basis))] for r in ranks])
        ]
        errors.append(float(np.exp(np.mean(np.log(np.maximum(medians, 1e-300))))))
    return AlphaChoice(tuple(map(float, candidates)), tuple(errors))
