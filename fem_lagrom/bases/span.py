"""An affine subspace of states, as arrays."""

from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import Space, summed


class Span(NamedTuple):
    """The states offset + a @ modes, where the modes are orthonormal under `mass`."""

    space: Space
    offset: np.ndarray  # (owned,)
    modes: np.ndarray  # (r, owned)
    mass: Any  # The L2 matrix of the fields that have a time derivative.

    def state(self, a: np.ndarray) -> np.ndarray:
        """From the coefficients of the leading modes."""
        return self.offset + a @ self.modes[: len(a)]

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        """The L2 projection of states (..., owned)."""
        duals = apply(self.mass, self.modes)
        return summed(self.space.comm, states @ duals.T - duals @ self.offset)


def orthonormalised(vectors: np.ndarray, mass: Any, floor: float) -> np.ndarray:
    """As by Gram-Schmidt in order, dropping vectors with less than `floor` left."""
    comm, kept = mass.comm.tompi4py(), 0
    products = summed(comm, vectors @ apply(mass, vectors).T)
    norms = np.sqrt(np.abs(products.diagonal()))
    if len(norms) and norms.min() > 2 * floor:
        cosines = products / np.outer(norms, norms)
        if np.linalg.eigvalsh(cosines)[0] > 0.5:  # So nearly orthogonal that one pass will do.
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
