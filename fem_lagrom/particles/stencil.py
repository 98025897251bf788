"""Gradients at the seeds, and the FTLE and the rates of strain that follow from them.

The diagnostics of `transport` pass in the particles' end points, and the search for ridges passes
in a field. Each gradient is a weighted least-squares fit to the differences to the neighbours:

    G_i = (sum_j w_ij (f_j - f_i) d_ij^T) (sum_j w_ij d_ij d_ij^T)^-1,  w_ij = link_ij / |d_ij|^2,

where d_ij is the vector from seed i to seed j.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.particles.domain import Domain, compass_at

_LEAST_STRETCH = 1e-12  # Particles that stopped at one spot would otherwise give log(0).
_SINGULAR = 1e-13  # Below this determinant, a seed's neighbours do not span its dimensions.


class Stencil:
    """A gradient that is exact for linear maps, and is a central difference on regular seeds.

    Args:
        points: (columns, axes). The seeds come first, followed by their neighbours on other ranks.
            All the values that the methods take are in the same order.
        links: (seeds, columns). Row i holds the weights of the neighbours of seed i.
        dimension: The mesh's own. On a surface, derivatives are along two `tangents` of each seed.
        domain: It gives the periods, or the radius of a sphere.

    Attributes:
        is_regular: Which seeds have enough neighbours. The gradient of the others is zero.
    """

    def __init__(
        self, points: np.ndarray, links: csr_array, dimension: int, domain: Domain
    ) -> None:
        self.points = points
        self.links = links
        self._count = links.shape[0]
        self._owners = np.repeat(np.arange(self._count), np.diff(links.indptr))
        columns = np.ascontiguousarray(points.T)
        straight = columns.take(links.indices, axis=1) - self._on_links(columns[:, : self._count])
        spans = domain.shortest(straight.T).T
        self.tangents = self._tangents(spans, dimension, domain)
        factors, self.is_regular = self._least_squares(self._along_tangents(spans))
        self._rows = [csr_array((row, links.indices, links.indptr), links.shape) for row in factors]
        self._row_sums = self._summed(factors)
        self._seam_correction: np.ndarray | float = 0.0
        if domain.is_periodic:  # Neighbours across a seam start a whole period apart.
            self._seam_correction = self._summed(factors[:, None] * (spans - straight)).T

    def _on_links(self, values: np.ndarray) -> np.ndarray:
        """Return each seed's values (..., seeds), repeated for all its links."""
        return values.take(self._owners, axis=-1)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Return the sums (..., seeds) of values (..., links) over each seed's links."""
        rows = values.reshape(np.prod(values.shape[:-1], dtype=int), -1)
        sums = np.array([np.bincount(self._owners, row, self._count) for row in rows], float)
        return sums.reshape(*values.shape[:-1], self._count)

    def _tangents(self, spans: np.ndarray, dimension: int, domain: Domain) -> np.ndarray:
        """Return orthonormal vectors (seeds, dimension, axes), or one identity on a flat mesh."""
        if len(spans) == dimension:
            return np.eye(dimension)[None]
        if domain.radius:
            return compass_at(self.points[: self._count])
        moments = self._summed(spans[:, None] * spans).T
        return np.linalg.eigh(moments)[1].transpose(0, 2, 1)[:, -dimension:].copy()

    def _along_tangents(self, spans: np.ndarray) -> np.ndarray:
        """Return the components (dimension, links) of the vectors (axes, links) along the links."""
        if self.tangents.shape[1] == len(spans):
            return spans
        tangents = self.tangents.transpose(1, 2, 0)
        return np.array([np.einsum("al,al->l", self._on_links(each), spans) for each in tangents])

    def _least_squares(self, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor (dimension, links) of each difference, and which seeds are regular."""
        squares = np.einsum("dl,dl->l", spans, spans)
        weighted = spans * (self.links.data / np.where(squares > 0, squares, np.inf))
        moments = np.array([self._summed(row * spans) for row in weighted])
        inverses, is_regular = _inverses(moments)
        factors = [np.einsum("dl,dl->l", self._on_links(row), weighted) for row in inverses]
        return np.array(factors), is_regular

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Return the gradient (seeds, components, dimension) of values (columns, components)."""
        columns = np.ascontiguousarray(values.T, float)
        gradient = np.array([[rows @ column for column in columns] for rows in self._rows])
        gradient -= self._row_sums[:, None] * columns[:, : self._count]
        return gradient.T

    def surface_gradient(self, vectors: np.ndarray) -> np.ndarray:
        """Return the gradient (seeds, dimension, dimension) of the vectors' tangential parts."""
        return np.einsum("nca,nad->ncd", self.tangents, self.gradient(vectors))

    def flow_map_gradient(self, ends: np.ndarray) -> np.ndarray:
        """Return the gradient (seeds, axes, dimension) of the end points (columns, axes)."""
        return self.gradient(ends) + self._seam_correction

    def spread(self, statuses: np.ndarray) -> np.ndarray:
        """Return each seed's status bits (columns,), combined with those of its neighbours."""
        joined = statuses[: self._count].copy()
        if not statuses.any():
            return joined
        touched = np.flatnonzero(statuses[self.links.indices])
        np.bitwise_or.at(joined, self._owners[touched], statuses[self.links.indices[touched]])
        return joined

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbours."""
        spans = self.points[self.links.indices] - self.points[self._owners]
        return float(np.median(np.linalg.norm(spans, axis=1)))


def _inverses(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses of symmetric matrices (d, d, n), or zero, and a mask of regular ones.

    Cramer's rule is many times as fast as LAPACK on matrices of at most three rows.
    """
    if len(matrices) == 3:
        adjugates = np.cross(matrices[[1, 2, 0]], matrices[[2, 0, 1]], axis=1)
    elif len(matrices) == 2:
        (a, b), (_, d) = matrices
        adjugates = np.array([[d, -b], [-b, a]])
    else:
        adjugates = np.ones_like(matrices)
    determinants = np.einsum("dn,dn->n", matrices[0], adjugates[0])
    is_regular = determinants > _SINGULAR
    return adjugates / np.where(is_regular, determinants, np.inf), is_regular


def lyapunov_exponent(gradient: np.ndarray, horizon: float) -> np.ndarray:
    """Return the FTLE, log(largest singular value) / |T|, of gradients (seeds, axes, dimension)."""
    if gradient.shape[2] == 2:
        first, second = gradient.T
        pairs = ((first, first), (first, second), (second, second))
        a, b, d = (np.einsum("an,an->n", left, right) for left, right in pairs)
        largest = (a + d) / 2 + np.sqrt((a - d) ** 2 / 4 + b * b)
    else:
        largest = np.linalg.eigvalsh(gradient.transpose(0, 2, 1) @ gradient)[:, -1]
    return np.log(np.maximum(largest, _LEAST_STRETCH**2)) / (2 * abs(horizon))


def strain_rates(stencil: Stencil, velocity: np.ndarray) -> np.ndarray:
    """Return the rate of strain's eigenvalues (seeds, dimension), in rising order."""
    gradient = stencil.surface_gradient(velocity)
    return np.linalg.eigvalsh((gradient + gradient.transpose(0, 2, 1)) / 2)
