"""`Span`: the offset and the modes of a basis as plain arrays, which is what a projection needs."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.fem.algebra import apply, scaled_matrix
from fem_lagrom.fem.arrays import Space, local_size, part_slices, summed


class Span(NamedTuple):
    """The states offset + a @ modes, where the modes are orthonormal under `mass`."""

    space: Space
    offset: np.ndarray  # (owned,)
    modes: np.ndarray  # (r, owned)
    mass: Any  # The L2 matrix of the evolving fields, each divided by its scale.
    scales: tuple[float, ...] = ()  # There is one for each part of the space, or none if all are 1.
    projector: np.ndarray | None = None
    """Only the modes of a coarse mesh, which are not orthonormal, have this array (1 + r, r). The
    coefficients of a state are [1, its products with the modes] @ projector. The `mass` of such a
    span includes the multipliers."""

    @property
    def tests(self) -> np.ndarray:
        """The test functions of the L2 projection. They weigh each field as `mass` does."""
        return self.modes / by_entry(self.space, self.scales) ** 2 if self.scales else self.modes

    def state(self, a: np.ndarray) -> np.ndarray:
        """Return the state that has the coefficients `a` of the leading modes."""
        return self.offset + a @ self.modes[: len(a)]

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        """Return the L2 projection (..., r) of the states (..., owned)."""
        if states.ndim == 1:
            products = self.modes @ apply(self.mass, (states - self.offset)[None])[0]
        else:
            duals = apply(self.mass, self.modes)
            products = states @ duals.T - duals @ self.offset
        products = summed(self.space.comm, products)
        if self.projector is None:
            return products
        return self.projector[0] + products @ self.projector[1:]


def by_entry(space: Space, values: Iterable[float]) -> np.ndarray:
    """Return an array (owned,) that holds one of the `values` in each part of the space."""
    result = np.empty(local_size(space))
    for entries, value in zip(part_slices(space), values, strict=True):
        result[entries] = value
    return result


def in_scales(mass: Any, space: Space, scales: Sequence[float]) -> Any:
    """Return the matrix of the same product, for fields that are divided by their `scales`."""
    if not len(scales):
        return mass
    factors = 1 / by_entry(space, scales)
    return scaled_matrix(mass, factors, factors)


def orthonormalised(vectors: np.ndarray, mass: Any, floor: float) -> np.ndarray:
    """Orthonormalise the vectors in order, and drop those whose remainder is below `floor`.

    This is the Gram-Schmidt method with reorthogonalisation. Nearly orthogonal vectors take the
    faster Cholesky QR method, which gives the same result.
    """
    comm, kept = mass.comm.tompi4py(), 0
    products = summed(comm, vectors @ apply(mass, vectors).T)
    norms = np.sqrt(np.abs(products.diagonal()))
    if len(norms) and norms.min() > 2 * floor:
        cosines = products / np.outer(norms, norms)
        # They are so nearly orthogonal that one pass is enough.
        if np.linalg.eigvalsh(cosines)[0] > 0.5:
            return (np.linalg.inv(np.linalg.cholesky(cosines)) / norms) @ vectors
    modes, duals = np.empty((2, *vectors.shape))
    for vector in vectors:
        for _ in range(2):
            vector = vector - summed(comm, duals[:kept] @ vector) @ modes[:kept]
        dual = apply(mass, vector[None])[0]
        if (norm := np.sqrt(abs(summed(comm, dual @ vector)))) > floor:
            modes[kept], duals[kept] = vector / norm, dual / norm
            kept += 1
    return modes[:kept]
