"""Gradients at seeds, by least squares over their neighbours; and the FTLE from them."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.core.compiling import compiled
from fem_lagrom.particles.domain import Domain, east_and_north, to_degrees

_LEAST_STRETCH = 1e-12  # Particles that stopped at one spot would otherwise give log(0).


class Stencil:
    """It is exact for linear maps, and gives central differences where the seeds are regular.

    Row i of `links` weights the neighbours of seed i. It may have more columns than rows, for
    neighbours that belong to another rank; `points` (columns, axes) and all values list those last.
    On a surface, derivatives are along the two `tangents` of each seed.
    """

    def __init__(
        self, points: np.ndarray, links: csr_array, dimension: int, domain: Domain
    ) -> None:
        self.points, self.links, self._count = points, links, links.shape[0]
        self._owners = np.repeat(np.arange(self._count), np.diff(links.indptr))
        spans = domain.shortest(
            points.take(links.indices, axis=0) - points.take(self._owners, axis=0)
        )
        self.tangents = self._tangents(spans, dimension, domain)
        self._factors, self.is_regular, self._rest = _least_squares(
            links.indptr, links.data.astype(float), spans, self.tangents
        )

    def _tangents(self, spans: np.ndarray, dimension: int, domain: Domain) -> np.ndarray:
        """(seeds, dimension, axes), or one identity for all."""
        if spans.shape[1] == dimension:
            return np.eye(dimension)[None]
        if domain.radius:
            return east_and_north(*to_degrees(self.points[: self._count]).T)
        moments = np.zeros((self._count, spans.shape[1], spans.shape[1]))
        np.add.at(moments, self._owners, spans[:, :, None] * spans[:, None])
        return np.linalg.eigh(moments)[1].transpose(0, 2, 1)[:, -dimension:].copy()

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """(seeds, components, dimension) from values (columns, components)."""
        values = np.ascontiguousarray(values, dtype=float)
        return _differences(self.links.indptr, self.links.indices, self._factors, values)

    def flow_map_gradient(self, ends: np.ndarray) -> np.ndarray:
        """(seeds, axes, dimension) from where the seeds' particles are now: (columns, axes)."""
        return self._rest + self.gradient(ends - self.points)

    def spread(self, fates: np.ndarray) -> np.ndarray:
        """Each seed's own fate (columns,), joined with those of its neighbours."""
        joined = fates[: self._count].copy()
        if not fates.any():
            return joined
        touched = np.flatnonzero(fates[self.links.indices])
        np.bitwise_or.at(joined, self._owners[touched], fates[self.links.indices[touched]])
        return joined

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbours."""
        spans = self.points[self.links.indices] - self.points[self._owners]
        return float(np.median(np.linalg.norm(spans, axis=1)))


@compiled("contract")
def _least_squares(
    starts: np.ndarray, weights: np.ndarray, spans: np.ndarray, tangents: np.ndarray
) -> tuple:
    """Each link's factors (links, dimension), which seeds have enough links, and the gradient of
    the identity map (seeds, axes, dimension)."""
    count, dimension, axes = len(starts) - 1, tangents.shape[1], spans.shape[1]
    factors, is_regular = np.zeros((len(spans), dimension)), np.zeros(count, np.bool_)
    rest, moments, span = np.zeros((count, axes, dimension)), np.empty((3, 3)), np.zeros(3)
    for i in range(count):
        moments[:] = 0.0
        for a in range(dimension, 3):
            moments[a, a] = 1.0
        for link in range(starts[i], starts[i + 1]):
            square = 0.0
            for a in range(dimension):
                span[a] = 0.0
                for axis in range(axes):
                    span[a] += tangents[i % len(tangents), a, axis] * spans[link, axis]
                square += span[a] ** 2
            for a in range(dimension):
                factors[link, a] = weights[link] * span[a] / square if square else 0.0
                for b in range(dimension):
                    moments[a, b] += factors[link, a] * span[b]
        (a, b, c), (_, d, e), (_, _, f) = moments
        cofactors = (
            (d * f - e * e, c * e - b * f, b * e - c * d),
            (c * e - b * f, a * f - c * c, b * c - a * e),
            (b * e - c * d, b * c - a * e, a * d - b * b),
        )
        determinant = a * cofactors[0][0] + b * cofactors[0][1] + c * cofactors[0][2]
        is_regular[i] = determinant > 1e-13
        scale = 1 / determinant if is_regular[i] else 0.0
        for link in range(starts[i], starts[i + 1]):
            for k in range(dimension):
                span[k] = scale * factors[link, k]
            for k in range(dimension):
                row = cofactors[k]
                factors[link, k] = row[0] * span[0] + row[1] * span[1] + row[2] * span[2]
                for axis in range(axes):
                    rest[i, axis, k] += factors[link, k] * spans[link, axis]
    return factors, is_regular, rest


@compiled("contract")
def _differences(
    starts: np.ndarray, neighbours: np.ndarray, factors: np.ndarray, values: np.ndarray
) -> np.ndarray:
    gradient = np.empty((len(starts) - 1, values.shape[1], factors.shape[1]))
    for i in range(len(gradient)):
        for component in range(values.shape[1]):
            for axis in range(factors.shape[1]):
                total = 0.0
                for link in range(starts[i], starts[i + 1]):
                    change = values[np.uint32(neighbours[link]), component] - values[i, component]
                    total += factors[link, axis] * change
                gradient[i, component, axis] = total
    return gradient


def lyapunov_exponent(gradient: np.ndarray, horizon: float) -> np.ndarray:
    """log(largest singular value) / |T| of flow-map gradients (seeds, axes, dimension)."""
    if gradient.shape[2] == 2:
        first, second = gradient.T.copy()
        pairs = ((first, first), (first, second), (second, second))
        a, b, d = (np.sum(left * right, axis=0) for left, right in pairs)
        largest = (a + d) / 2 + np.sqrt((a - d) ** 2 / 4 + b * b)
    else:
        largest = np.linalg.eigvalsh(gradient.transpose(0, 2, 1) @ gradient)[:, -1]
    return np.log(np.maximum(largest, _LEAST_STRETCH**2)) / (2 * abs(horizon))


def strain_rates(stencil: Stencil, velocity: np.ndarray) -> np.ndarray:
    """The rate of strain's eigenvalues (seeds, dimension), in rising order."""
    gradient = stencil.tangents @ stencil.gradient(velocity)
    return np.linalg.eigvalsh((gradient + gradient.transpose(0, 2, 1)) / 2)
