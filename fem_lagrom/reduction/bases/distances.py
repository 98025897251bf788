"""`Distances`: the one measure of a reduced model's error on a run, field by field.

The finite element work is done once for a span and its snapshots. After that, the error of any
reduced trajectory comes from small arrays, with no communication. `galerkin`, `reduce`, `infer`,
closures and studies all judge their models in this way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_lagrom.reduction.bases.norm import Norm, blocks_of, field_sizes
from fem_lagrom.reduction.bases.span import Span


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
    variation_squares: np.ndarray  # (fields, snapshots): of each snapshot minus its run's level.

    @classmethod
    def between(
        cls,
        span: Span,
        states: np.ndarray,
        norm: Norm,
        runs: Sequence[slice] = (slice(None),),
        coefficients: np.ndarray | None = None,
    ) -> "Distances":
        """Compute the distances in this `norm` from the `span` to the `states`, on every rank.

        Args:
            states: (snapshots, owned).
            runs: The rows of each run among them.
            coefficients: Any that are near the states. By default they are the L2 projections.
        """
        a = span.coefficients(states) if coefficients is None else coefficients
        duals = norm.duals(span.modes)
        products = np.empty((len(norm.fields), *a.shape))
        squares = np.empty((len(norm.fields), len(states)))
        for block in blocks_of(len(states)):
            remainders = states[block] - span.offset - a[block] @ span.modes
            products[:, block] = norm.products(remainders, duals)
            squares[:, block] = norm.squares(remainders)
        whole, varying = np.concatenate([norm.run_squares(states[run]) for run in runs], axis=2)
        return cls(a, norm.products(span.modes, duals), products, squares, whole, varying)

    @classmethod
    def to_projections(
        cls, span: Span, coefficients: np.ndarray, norm: Norm, runs: Sequence[slice]
    ) -> "Distances":
        """Compute the distances to the states that have these `coefficients` (snapshots, r)."""
        extended = np.insert(coefficients, 0, 1.0, axis=1)

        def squares(origin: np.ndarray, run: slice) -> np.ndarray:
            rows = np.vstack([span.offset - origin, span.modes])
            gram = norm.products(rows, norm.duals(rows))
            return np.abs(np.sum(extended[run] @ gram * extended[run], axis=2))

        levels = (norm.level(span.state(coefficients[run].mean(axis=0))) for run in runs)
        varying = np.hstack(list(map(squares, levels, runs)))
        whole = squares(np.zeros_like(span.offset), slice(None))
        modes = norm.products(span.modes, norm.duals(span.modes))
        products = np.zeros((len(norm.fields), *coefficients.shape))
        return cls(coefficients, modes, products, np.zeros_like(whole), whole, varying)

    def of(self, snapshots: slice | np.ndarray) -> "Distances":
        """Return the same data for only some of the snapshots."""
        by_snapshot = (array[:, snapshots] for array in self[2:])
        return Distances(self.coefficients[snapshots], self.mode_products, *by_snapshot)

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

    def sizes(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Return each field's size, as `field_sizes` does. A zero field gets the largest one's."""
        squares = np.array([self.snapshot_squares, self.variation_squares])
        sizes = field_sizes(*np.sqrt(np.average(squares, axis=2, weights=weights)))
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def relative(self, coefficients: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return each field's root mean square error over its size. `weights` are in time."""
        squares = np.average(self.squares(coefficients), axis=1, weights=weights)
        return np.sqrt(squares) / self.sizes(weights)

    def error(self, coefficients: np.ndarray, weights: np.ndarray | None = None) -> float:
        """Return the worst `relative` error of any field. This is what we call a model's error."""
        return float(self.relative(coefficients, weights).max())

    def projection_error(self, rank: int | None = None, weights: np.ndarray | None = None) -> float:
        """Return the `error` of the snapshots' own projections onto `rank` modes, or onto all."""
        return self.error(self.coefficients[:, :rank], weights)
