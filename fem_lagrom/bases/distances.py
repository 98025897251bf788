"""L2 distances between reduced states and given full states, field by field.

The finite element work is done once for a span and its snapshots. After that, the error of any
reduced trajectory comes from small arrays, with no communication. `galerkin` and `reduce` judge
their models in this way.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.bases.span import Span, by_entry
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import part_slices, summed

ROUND_OFF = 1e-12
"""A field that is this small beside the largest one counts as zero."""

_ROWS = 128  # Snapshots are taken in blocks of this size, so that they are never all copied.


def evolving_entries(equation: Equation) -> dict[str, slice]:
    """Return the slice of the owned entries for each field that has a time derivative."""
    parts = zip(equation.state, part_slices(equation.space), strict=True)
    return {name: entries for name, entries in parts if name not in equation.multipliers}


def squares_by_field(rows: np.ndarray, duals: np.ndarray, fields: list[slice]) -> np.ndarray:
    """Return this rank's part of the squared norms (fields, rows), where duals = mass @ rows."""
    return np.array([np.einsum("ne,ne->n", rows[:, own], duals[:, own]) for own in fields])


class Distances(NamedTuple):
    """The inner products from which the distance to each snapshot follows.

    Snapshot n is offset + coefficients[n] @ modes + a remainder that the modes miss. Each field has
    its own products, along the first axis of every array except `coefficients`.
    """

    coefficients: np.ndarray  # (snapshots, r)
    mode_products: np.ndarray  # (fields, r, r)
    # (fields, snapshots, r): the products of the remainders with the modes.
    remainder_products: np.ndarray
    remainder_squares: np.ndarray  # (fields, snapshots)
    snapshot_squares: np.ndarray  # (fields, snapshots)

    @classmethod
    def between(
        cls, span: Span, states: np.ndarray, equation: Equation, *, nodal: bool = False
    ) -> "Distances":
        """Compute the distances from `span` to the `states` (snapshots, owned), on every rank.

        If `nodal`, the norm is not that of L2, but the Euclidean one of the degrees of freedom.
        """
        weights = 1 / by_entry(span.space, span.scales) ** 2 if span.scales else 1.0

        def weigh(rows: np.ndarray) -> np.ndarray:
            return rows * weights if nodal else apply(span.mass, rows)

        fields, comm = list(evolving_entries(equation).values()), span.space.comm
        coefficients, duals = span.coefficients(states), weigh(span.modes)
        modes = np.array([span.modes[:, own] @ duals[:, own].T for own in fields])
        products = np.empty((len(fields), *coefficients.shape))
        squares = np.empty((2, len(fields), len(states)))
        for first in range(0, len(states), _ROWS):
            block = slice(first, first + _ROWS)
            remainders = states[block] - span.offset - coefficients[block] @ span.modes
            products[:, block] = [remainders[:, own] @ duals[:, own].T for own in fields]
            for target, rows in zip(squares, (remainders, states[block]), strict=True):
                target[:, block] = squares_by_field(rows, weigh(rows), fields)
        modes, products, squares = (summed(comm, each) for each in (modes, products, squares))
        return cls(coefficients, modes, products, *squares)

    def of(self, snapshots: slice | np.ndarray) -> "Distances":
        """Return the same data for only some of the snapshots."""
        return Distances(
            self.coefficients[snapshots],
            self.mode_products,
            self.remainder_products[:, snapshots],
            self.remainder_squares[:, snapshots],
            self.snapshot_squares[:, snapshots],
        )

    def squares(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the squared distances (fields, snapshots) for `coefficients` of the leading modes.

        A state that is not finite, as after a blow-up, has an infinite distance.
        """
        is_finite = np.isfinite(coefficients).all(axis=1)
        gaps = -self.coefficients
        gaps[is_finite, : coefficients.shape[1]] += coefficients[is_finite]
        products = (gaps @ self.mode_products - 2 * self.remainder_products) * gaps
        squares = np.maximum(products.sum(axis=2) + self.remainder_squares, 0.0)
        return np.where(is_finite, squares, np.inf)

    def sizes(self) -> np.ndarray:
        """Return the root mean square norm of each field. A zero field gets that of the largest."""
        sizes = np.sqrt(self.snapshot_squares.mean(axis=1))
        return np.where(sizes > ROUND_OFF * sizes.max(), sizes, sizes.max() or 1.0)

    def relative(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the error of each field over all the snapshots, relative to that field's size."""
        return np.sqrt(self.squares(coefficients).mean(axis=1)) / self.sizes()
