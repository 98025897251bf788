"""The norm of each field of a state, with which the step control and Newton's method judge errors.

A single norm of the whole state would overlook a field that is small only because of its units.
"""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.arrays import part_slices, summed
from fem_lagrom.models.stepping.step_control import component_size

CONSTANT = 1e-9
"""A field that varies by less than this fraction of its norm is constant, apart from round-off."""

_OFFSET_SLACK = 10.0  # A field's error is compared with at most this many times what varies in it.
_LEAST_SHARE = 1e-6  # With a smaller one, the steps would have to resolve round-off.


class FieldNorms:
    """Computes the norms. Each component of each part of the state counts as one field.

    Attributes:
        entries: Each field's slice of the state.
        evolving: (fields,), whether each has a time derivative.
        counts: (fields,), the number of entries of each.
        table: (evolving fields, 4), as `MeshSystem.fields` describes it.
    """

    def __init__(self, discrete: Discretisation) -> None:
        self._comm = discrete.comm
        space = discrete.space
        dimension = discrete.statement.mesh.geometric_dimension
        self.entries: list[slice] = []
        evolving = []
        vectors = []
        for k, (part, entries) in enumerate(zip(space.subspaces, part_slices(space), strict=True)):
            is_geometric = set(part.value_shape) == {dimension}
            first = len(self.entries)
            for component in range(part.block_size):
                self.entries.append(slice(entries.start + component, entries.stop, part.block_size))
                evolving.append(k not in discrete.multiplier_parts)
                vectors.append(first if is_geometric else first + component)
        self.evolving = np.array(evolving)
        rows = [(e.start, e.stop, e.step, v) for e, v in zip(self.entries, vectors, strict=True)]
        self.table = np.array(rows, np.int64)[self.evolving]
        self.counts = self(np.ones(len(discrete.evolving)))[0] ** 2
        self._same_vector = np.equal.outer(vectors, vectors).astype(float)
        self._has_vectors = len(set(vectors)) < len(vectors)

    def __call__(self, *vectors: np.ndarray) -> np.ndarray:
        """Return the Euclidean norms over all ranks, with shape (vectors, fields)."""
        squares = [[(part := v[own]).dot(part) for own in self.entries] for v in vectors]
        return np.sqrt(summed(self._comm, np.array(squares)))

    def deviations(self, state: np.ndarray) -> np.ndarray:
        """Return the `state` without the mean of each field's entries."""
        sums = summed(self._comm, np.array([state[own].sum() for own in self.entries]))
        deviations = state.copy()
        for own, mean in zip(self.entries, sums / self.counts, strict=True):
            deviations[own] -= mean
        return deviations

    def varying_share(self, state: np.ndarray, changes: np.ndarray) -> float:
        """Return the factor, at most 1, that makes a relative tolerance hold for what varies.

        It is small if some field of the first `state` is mostly a constant, as a temperature in
        kelvin is. `changes` (fields,) estimates the norm of each field's change in time.
        """
        norms, spreads = self(state, self.deviations(state))
        variations = np.maximum(spreads, changes)
        varies = self.evolving & (norms > 0) & (variations > CONSTANT * norms)
        shares = _OFFSET_SLACK * variations[varies] / norms[varies]
        return max(float(shares.min(initial=1.0)), _LEAST_SHARE)

    def sizes(self, norms: np.ndarray) -> np.ndarray:
        """Return the size with which each field's error is compared, given the `norms`.

        A component of a velocity may be small only because of the flow's direction. It is compared
        with the whole vector, but at most with ten times its own norm.
        """
        if not self._has_vectors:
            return norms
        return component_size(np.sqrt(norms**2 @ self._same_vector), norms)
