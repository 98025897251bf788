"""Values at vertices from values in cells, so that finite volume data can carry particles.

A velocity that is constant in each cell has no gradient there, and neighbouring particles would
not separate at the true rate. Its recovered form is continuous, and exact for linear fields.
"""

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.particles.domain import Domain

_MOST_AMPLIFIED = 10  # A fit whose weights sum to more than this in size is replaced by a mean.


def nodal_fit(
    incidence: csr_array, points: np.ndarray, centres: np.ndarray, dimension: int, domain: Domain
) -> csr_array:
    """Return the matrix (points, cells) from values at the cells' `centres` to those at `points`.

    Each point takes the linear function that fits the cells around it best, with weights that
    fall with distance. `incidence` (points, cells) is nonzero where a point belongs to a cell.
    On a surface, `dimension` is less than the number of coordinates.
    """
    incidence = csr_array(incidence.astype(bool).astype(float))
    fit, is_good = _linear_fit(incidence, points, centres, dimension, domain)
    if is_good.all():
        return fit
    # A point on the boundary has too few cells, or has them in a row. It takes their neighbours.
    doubtful = csr_array(incidence.multiply(~is_good[:, None]))
    wider = _linear_fit((doubtful @ incidence.T) @ incidence, points, centres, dimension, domain)[0]
    return csr_array(fit.multiply(is_good[:, None]) + wider)


def _linear_fit(
    neighbours: csr_array, points: np.ndarray, centres: np.ndarray, dimension: int, domain: Domain
) -> tuple[csr_array, np.ndarray]:
    """Return the weights, and for each point whether its cells surround it well enough."""
    rows, cells = neighbours.nonzero()
    count = len(points)

    def summed(terms: np.ndarray) -> np.ndarray:
        """Sum the values over the cells of each point."""
        flat = terms.reshape(len(terms), -1)
        totals = [np.bincount(rows, column, count) for column in flat.T]
        return np.column_stack(totals).reshape(count, *terms.shape[1:])

    offsets = domain.shortest(centres[cells] - points[rows])
    distances = np.linalg.norm(offsets, axis=1)
    shares = 1 / np.maximum(distances, 1e-3 * summed(distances)[rows] + np.finfo(float).tiny)
    shares /= summed(shares)[rows]
    middles = summed(shares[:, None] * offsets)
    spans = offsets - middles[rows]
    variances, axes = np.linalg.eigh(summed(np.einsum("n,na,nb->nab", shares, spans, spans)))
    variances = variances[:, -dimension:]
    axes = axes[..., -dimension:]
    is_spanned = variances > 1e-10 * summed(shares * distances**2)[:, None]
    inverses = np.divide(1, variances, out=np.zeros_like(variances), where=is_spanned)
    slopes = np.einsum("nad,nd,nbd,nb->na", axes, inverses, axes, middles)
    weights = shares * (1 - np.sum(spans * slopes[rows], axis=1))
    amplification = summed(np.abs(weights))
    weights = np.where(amplification[rows] > _MOST_AMPLIFIED, shares, weights)
    is_good = is_spanned.all(axis=1) & (amplification < 1.5)
    return csr_array((weights, (rows, cells)), shape=neighbours.shape), is_good
