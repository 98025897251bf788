"""`Span`: the offset and the modes of a basis as plain arrays, which is what a projection needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.fem.algebra import apply, scaled_matrix
from fem_lagrom.fem.arrays import Space, anywhere, local_size, mesh_of, part_slices, summed


class Span(NamedTuple):
    """The states offset + a @ modes, where the modes are orthonormal under `mass`."""

    space: Space
    offset: np.ndarray  # (owned,)
    modes: np.ndarray  # (r, owned)
    mass: Any  # The L2 matrix of the evolving fields, each divided by its scale.
    scales: tuple[float, ...] = ()  # One for each field or each part, or none if all are 1.
    projector: np.ndarray | None = None
    """Only the modes of a coarse mesh, which are not orthonormal, have this array (1 + r, r). The
    coefficients of a state are [1, its products with the modes] @ projector. The `mass` of such a
    span includes the multipliers."""

    @property
    def tests(self) -> np.ndarray:
        """The test functions of the L2 projection. They weigh each field as `mass` does."""
        return self.modes / by_entry(self.space, self.scales) ** 2 if self.scales else self.modes

    @property
    def multipliers(self) -> list[int]:
        """The parts of the space that `mass` leaves out. The modes do not determine them."""
        if len(self.space.subspaces) == 1:
            return []
        weights = self.mass.getDiagonal().array_r.copy()
        parts = enumerate(part_slices(self.space))
        return [k for k, part in parts if not anywhere(self.space.comm, weights[part].any())]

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


class FieldEntries(NamedTuple):
    """The owned `entries` of one field, and the `part` of the mixed space that holds it."""

    part: int
    entries: slice


def field_entries(space: Space) -> list[FieldEntries]:
    """List the fields of a space, each of which has a size and an error of its own.

    A part of a mixed space is one field. But in a vector that does not point in space, such as
    three species on a plane, each component is a field.
    """
    dimension = mesh_of(space).geometric_dimension
    fields = []
    for k, (part, own) in enumerate(zip(space.subspaces, part_slices(space), strict=True)):
        count = 1 if set(part.value_shape) == {dimension} else part.block_size
        fields += [FieldEntries(k, slice(own.start + c, own.stop, count)) for c in range(count)]
    return fields


def by_entry(space: Space, values: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return an array (owned,) from one of the `values` for each field, or for each part."""
    result = np.empty(local_size(space))
    fields = field_entries(space)
    for number, (part, entries) in enumerate(fields):
        result[entries] = values[number if len(values) == len(fields) else part]
    return result


def with_parts_set(space: Space, state: np.ndarray, parts: list[int], value: float) -> np.ndarray:
    """Return a copy of the `state` that has this `value` throughout these `parts` of the space."""
    result = state.copy()
    for part in parts:
        result[part_slices(space)[part]] = value
    return result


def in_scales(mass: Any, space: Space, scales: Sequence[float] | np.ndarray) -> Any:
    """Return the matrix of the same product, for fields that are divided by their `scales`."""
    if not len(scales):
        return mass
    factors = 1 / by_entry(space, scales)
    return scaled_matrix(mass, factors, factors)


def orthonormal_rows(vectors: np.ndarray, mass: Any, floor: float) -> np.ndarray:
    """Orthonormalise the vectors in order, and drop those whose remainder is below `floor`.

    This is the Gram-Schmidt method with reorthogonalisation. Nearly orthogonal vectors take the
    faster Cholesky QR method, which gives the same result.
    """
    comm = mass.comm.tompi4py()
    kept = 0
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
            modes[kept] = vector / norm
            duals[kept] = dual / norm
            kept += 1
    return modes[:kept]
