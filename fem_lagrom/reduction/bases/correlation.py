"""The correlation matrix of the snapshots, and its eigenvalues and eigenvectors.

This is the eigenproblem of Sirovich's method of snapshots. `pod.py` turns its eigenvectors into
modes. With many snapshots the matrix is never formed, and only its action is used.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fem_lagrom.core.checks import require_memory
from fem_lagrom.core.parallel.threads import thread_map
from fem_lagrom.fem.arrays import summed
from fem_lagrom.fem.solvers.eigen import dense_eigenpairs, leading_eigenpairs
from fem_lagrom.reduction.bases.products import CorrelationTerm, InnerProduct
from fem_lagrom.simulation.snapshots.snapshots import Snapshots

_ROWS = 144  # The snapshots are taken in blocks of this size, so that M Y is never held whole.
_FEW = 300  # The whole spectrum of a matrix of at most this rank costs little.
_EPSILON = np.finfo(float).eps


class Spectrum:
    """The `leading` eigenvalues. The `whole` list and its `total` are computed on demand.

    It `is_costly` if the whole list would take far longer than the leading values did.
    """

    def __init__(
        self,
        leading: np.ndarray,
        total: Callable[[], float] | None = None,
        whole: Callable[[], np.ndarray] | None = None,
    ) -> None:
        self.leading = leading
        self._total = total or leading.sum
        self._whole = whole
        self.is_costly = False

    @cached_property
    def total(self) -> float:
        return float(self._total())

    @cached_property
    def whole(self) -> np.ndarray:
        return self.leading if self._whole is None else self._whole()

    @property
    def at_hand(self) -> np.ndarray:
        """The whole list if it is known or costs little, and otherwise the leading values."""
        return self.leading if self.is_costly and "whole" not in vars(self) else self.whole

    def as_known(self) -> "Spectrum":
        """Return a copy with only the leading values and the total, which frees the snapshots."""
        total = self.total
        return Spectrum(self.leading, lambda: total)


class Correlation:
    """The matrix W C W, of shape (snapshots, snapshots).

    C holds the inner products of the snapshots, from which their mean is subtracted if they are
    `centred`. The diagonal matrix W holds the square roots of their weights in time.
    """

    def __init__(
        self, terms: list[CorrelationTerm], weights: np.ndarray, comm: Any, centred: bool = False
    ) -> None:
        self._comm = comm
        self._roots = np.sqrt(weights)
        self._parts = [(rows, weights @ rows if centred else None, weigh) for rows, weigh in terms]
        self._blocks = [slice(first, first + _ROWS) for first in range(0, len(weights), _ROWS)]

    @classmethod
    def of(cls, product: InnerProduct, data: Snapshots, centred: bool) -> "Correlation":
        return cls(product._correlation_terms(data), data.weights, data.space.comm, centred)

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        """Multiply `rows` (count, snapshots) by the matrix, in two passes over the snapshots."""
        combinations = rows * self._roots
        result = np.zeros_like(rows)
        for values, mean, weigh in self._parts:
            if mean is None:
                result += weigh(combinations @ values) @ values.T
            else:
                duals = weigh(combinations @ values - np.outer(combinations.sum(axis=1), mean))
                result += duals @ values.T - (duals @ mean)[:, None]
        return summed(self._comm, result) * self._roots

    def trace(self) -> float:
        """Return the sum of all eigenvalues, which is the mean squared norm of the snapshots."""
        total = 0.0
        for values, mean, weigh in self._parts:
            for block in self._blocks:
                rows = values[block] if mean is None else values[block] - mean
                total += self._roots[block] ** 2 @ np.einsum("ne,ne->n", rows, weigh(rows))
        return float(summed(self._comm, total))

    def matrix(self) -> np.ndarray:
        """Form the whole matrix. It is symmetric, so only its lower half is computed."""
        purpose = f"The correlations of {len(self._roots):,} snapshots"
        require_memory(32.0 * len(self._roots) ** 2, purpose, "Give a lower rank, or fewer times.")
        result = np.zeros((len(self._roots),) * 2)

        def add(work: tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]) -> None:
            block, duals, values, mean = work
            if mean is None:
                result[block, : block.stop] += duals @ values[: block.stop].T
                return
            # Subtracting the mean's product afterwards would lose the small eigenvalues.
            for other in self._blocks[: block.stop // _ROWS]:
                result[block, other] += duals @ (values[other] - mean).T

        for values, mean, weigh in self._parts:
            centred = (
                values[block] if mean is None else values[block] - mean for block in self._blocks
            )
            works = (
                (b, weigh(rows), values, mean)
                for b, rows in zip(self._blocks, centred, strict=True)
            )
            list(thread_map(add, works))
        result = summed(self._comm, result) * np.outer(self._roots, self._roots)
        return np.where(np.tri(len(result), dtype=bool), result, result.T)

    def eigenpairs(self, count: int | None, signals: np.ndarray) -> tuple[Spectrum, np.ndarray]:
        """Return the spectrum and at least `count` eigenvectors, if that many are above round-off.

        The vectors are rows. The orthonormal rows `signals` come first, and the others are the
        eigenvectors of the matrix in the orthogonal complement of those.
        """
        size = len(self._roots)
        carried = np.sum(self.multiply(signals) * signals, axis=1) if len(signals) else np.empty(0)

        def without_signals(rows: np.ndarray) -> np.ndarray:
            return rows - rows @ signals.T @ signals if len(signals) else rows

        def deflated() -> np.ndarray:
            return np.ascontiguousarray(without_signals(without_signals(self.matrix()).T))

        def above_round_off(values: np.ndarray) -> np.ndarray:
            floor = 10 * size * _EPSILON * max([values[0], *carried])
            return np.append(carried, values[values > floor])

        def whole(matrix: np.ndarray) -> np.ndarray:
            return above_round_off(np.linalg.eigvalsh(matrix)[::-1])

        def product(rows: np.ndarray) -> np.ndarray:
            return without_signals(self.multiply(without_signals(rows)))

        trace = cache(self.trace)
        # The rank is at most the number of entries, and the Lanczos method stops there.
        entries = summed(self._comm, sum(values.shape[1] for values, *_ in self._parts))
        has_low_rank = size > max(2 * entries, _FEW)
        if not has_low_rank and (count is None or size <= max(1000, 10 * count)):
            matrix = deflated()
            values, vectors = dense_eigenpairs(matrix, count)
            spectrum = Spectrum(leading := above_round_off(values))
            if len(values) < size:
                total = np.trace(matrix) + carried.sum()
                spectrum = Spectrum(leading, lambda: total, lambda: whole(matrix))
        else:
            pairs = partial(
                leading_eigenpairs, product, size, trace=lambda: trace() - carried.sum()
            )
            values, vectors, is_whole = pairs(count or size)
            spectrum = Spectrum(leading := above_round_off(values))
            if not is_whole and has_low_rank:
                spectrum = Spectrum(leading, trace, lambda: above_round_off(pairs(size)[0]))
            elif not is_whole:
                spectrum = Spectrum(leading, trace, lambda: whole(deflated()))
            spectrum.is_costly = not is_whole and min(size, entries) > _FEW
            if self._comm.size > 1:  # One rank alone may print the basis, which needs the total.
                spectrum.total = trace()
        kept = len(spectrum.leading) - len(signals)
        return spectrum, np.vstack([signals, without_signals(vectors[:kept])])
