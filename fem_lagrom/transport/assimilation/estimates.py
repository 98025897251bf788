"""How the innovations of one analysis correct the estimated parameters.

The parameters stay out of the ensemble, whose chance correlations would soon make them seem known.
They are fitted to the innovations through the state's derivatives (Friedland, 1969).

That fit is the best one if the model errs as the filter assumes. But a coarse model's small eddies
are wrong for long, and the derivatives grow in those same eddies, so the fit would trade the
parameters against them. Such a model is fitted to a *budget* for each parameter instead. That is
the state's correction along the parameter's own forcing, in the inner product of the energy.
A correction that only mends an error of the last one cancels in the sum of the budgets over time,
and what remains is the work of a wrong parameter. So the weights must change slowly in time.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth, solve_triangular

_RECENCY = 2.0  # Analysis k gets about this over k of the weight, so that the start soon fades.
_MOST_EVENING = 4.0  # Its weight is within this factor of the one that its own variance gives.


class Budgets(NamedTuple):
    """The p sums of the state to whose corrections the parameters are fitted."""

    covariances: np.ndarray  # (p, m): those of the sums with the predicted numbers.
    first_variances: np.ndarray  # (p,): those of the parameters before any observation.
    analyses: int  # The number of analyses so far, with this one.

    def combinations(self, factor: np.ndarray) -> np.ndarray:
        """Return the weights (m, at most p) of the innovations that span the budgets.

        `factor` is the Cholesky factor of the innovations' covariance. The weighted sums are
        uncorrelated and have unit variance.
        """
        whitened = solve_triangular(factor, self.covariances.T, lower=True)
        lengths = np.linalg.norm(whitened, axis=0)
        directions = orth(whitened[:, lengths > 0] / lengths[lengths > 0])
        return solve_triangular(factor, directions, lower=True, trans="T")

    def evening(self, slopes: np.ndarray, covariance: np.ndarray) -> float:
        """Return the factor on the best gain that gives this analysis the usual weight.

        With the best gain, the parameters would have this `covariance` afterwards.
        """
        own = np.vdot(covariance @ slopes, slopes)
        total = np.sum(1 - covariance.diagonal() / self.first_variances)
        usual = total * _RECENCY / (self.analyses + _RECENCY - 1)
        return float(np.clip(usual / own, 1 / _MOST_EVENING, _MOST_EVENING)) if own > 0 else 1.0


def fitted(
    covariance: np.ndarray,
    derivatives: np.ndarray,
    innovations: np.ndarray,
    factor: np.ndarray,
    budgets: Budgets | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters' change (p,) and their new `covariance` (p, p).

    The predictions have these `derivatives` (p, m) by the parameters. If those were known, the
    covariance of the `innovations` (m,) would have this Cholesky `factor`.
    """
    rows = np.vstack([innovations, derivatives])
    if budgets is None:
        rows = solve_triangular(factor, rows.T, lower=True).T
    else:
        rows = rows @ budgets.combinations(factor)
    misses = rows[0]
    slopes = rows[1:]
    best = np.linalg.inv(np.linalg.inv(covariance) + slopes @ slopes.T)
    gain = best @ slopes
    if budgets is not None:
        # No direction may be corrected by more than its whole error.
        fullest = np.linalg.eigvals(gain @ slopes.T).real.max()
        gain *= min(budgets.evening(slopes, best), 1 / fullest if fullest > 0 else 1.0)
    kept = np.eye(len(covariance)) - gain @ slopes.T
    return gain @ misses, kept @ covariance @ kept.T + gain @ gain.T  # This holds for any gain.
