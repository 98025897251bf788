"""Choose a few quadrature points, with positive weights, that integrate as well as all points do.

Let column q of G hold what point q adds to each training integral. We look for a sparse w >= 0 with

    |G w - G 1| <= tolerance |G 1|,

by non-negative least squares that is stopped early. This is the energy-conserving sampling and
weighting of Farhat, Chapman and Avery, applied to points as in Yano and Patera's empirical
quadrature. `empirical_quadrature.py` gives the integrals.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from fem_lagrom.fem.arrays import summed

_LEAST_CANDIDATES = 8
_MOST_ROUNDS = 400
_LARGEST_FRACTION = (
    0.6  # A rule with more of the points would gain too little to be worth its error.
)


class IntegralBlock(NamedTuple):
    """Integrals that share their test functions. Each case is a row, and each test is a column."""

    fluxes: np.ndarray  # (fluxes, cases, points)
    tests: np.ndarray  # (fluxes, points, tests), times the points' weights.

    def total(self, points: Any = slice(None), weights: Any = 1.0) -> np.ndarray:
        """Return this rank's weighted sum over these points, with shape (cases, tests)."""
        return ((self.fluxes[:, :, points] * weights) @ self.tests[:, points]).sum(axis=0)

    def smaller_block(self, tolerance: float, comm: Any) -> "IntegralBlock":
        """Replace the cases by their leading singular vectors, of which a few are enough."""
        sizes = np.linalg.norm(self.tests, axis=2)
        weighted = self.fluxes * sizes[:, None]
        gram = summed(comm, (weighted @ weighted.transpose(0, 2, 1)).sum(axis=0))
        squares, combinations = comm.bcast(np.linalg.eigh(gram))
        kept = np.cumsum(np.abs(squares)) >= (0.01 * tolerance) ** 2 * squares.sum()
        return IntegralBlock(combinations[:, kept].T @ self.fluxes, self.tests)


class Contributions:
    """The matrix G of the `blocks`. It is too large to store, so only its products are computed."""

    def __init__(self, blocks: list[IntegralBlock], comm: Any) -> None:
        self._blocks = blocks
        self.comm = comm
        self._shapes = [(block.fluxes.shape[1], block.tests.shape[2]) for block in blocks]
        self.points = blocks[0].tests.shape[1]

    def total(self, points: Any = slice(None), weights: Any = 1.0) -> np.ndarray:
        """Return the weighted sum (integrals,) over these points of each rank."""
        totals = [block.total(points, weights).ravel() for block in self._blocks]
        return summed(self.comm, np.concatenate(totals))

    def columns(self, points: np.ndarray) -> np.ndarray:
        """Return the columns of G for these points, as rows (points, integrals)."""
        parts = []
        for (fluxes, tests), shape in zip(self._blocks, self._shapes, strict=True):
            part = np.einsum("fsp,fpi->psi", fluxes[:, :, points], tests[:, points])
            parts.append(part.reshape(len(points), shape[0] * shape[1]))
        return np.hstack(parts)

    def overlaps(self, residual: np.ndarray) -> np.ndarray:
        """Return the product of each point's column with a `residual` (integrals,)."""
        total = np.zeros(self.points)
        first = 0
        for block, (cases, tests) in zip(self._blocks, self._shapes, strict=True):
            own = residual[first : first + cases * tests].reshape(cases, tests)
            for flux, test in zip(*block, strict=True):
                total += np.einsum("pi,pi->p", flux.T @ own, test)
            first += own.size
        return total

    def sizes(self) -> np.ndarray:
        """Estimate the norm of each point's column."""
        squares = np.zeros(self.points)
        for fluxes, tests in self._blocks:
            flux_squares = np.einsum("fsp,fsp->fp", fluxes, fluxes)
            squares += np.sum(flux_squares * np.einsum("fpi,fpi->fp", tests, tests), axis=0)
        return np.sqrt(squares)


def sparse_rule(data: Contributions, tolerance: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return this rank's chosen points and the factors for their weights, or None to keep all.

    Each round adds the best point of each of several regions, because the best points overall are
    neighbours with nearly equal columns. Least squares then drops the points that it does not need.
    """
    comm = data.comm
    target = data.total()
    sizes = data.sizes()
    residual = target
    allowed = tolerance * np.linalg.norm(target)
    # The keys are a rank and a point.
    chosen = np.empty((0, 2), int)
    columns = np.empty((0, target.size))
    factors = np.empty(0)
    most = _LARGEST_FRACTION * summed(comm, data.points)
    for _ in range(_MOST_ROUNDS if allowed else 0):
        scores = data.overlaps(residual) / np.where(sizes > 0, sizes, np.inf)
        scores[chosen[chosen[:, 0] == comm.rank, 1]] = 0.0
        offers = _best_of_regions(scores, max(_LEAST_CANDIDATES, len(chosen) // 4) // comm.size + 1)
        labels = np.column_stack([np.full(len(offers), comm.rank), offers])
        chosen = np.concatenate([chosen, *comm.allgather(labels)])
        columns = np.concatenate([columns, *comm.allgather(data.columns(offers))])
        if not len(columns):
            return None
        factors = comm.bcast(_least_squares(columns, target))
        chosen = chosen[factors > 0]
        columns = columns[factors > 0]
        factors = factors[factors > 0]
        before = residual
        residual = target - factors @ columns
        if len(chosen) > most:
            break
        if np.linalg.norm(residual) <= allowed:
            own = chosen[:, 0] == comm.rank
            return chosen[own, 1], factors[own]
        if np.linalg.norm(residual) > (1 - 1e-9) * np.linalg.norm(before):
            break
    return None


def _best_of_regions(scores: np.ndarray, regions: int) -> np.ndarray:
    """Split the points into `regions`, and return the best one of each if its score is positive."""
    stretches = np.array_split(np.arange(len(scores)), regions)
    best = [stretch[scores[stretch].argmax()] for stretch in stretches if len(stretch)]
    return np.array([point for point in best if scores[point] > 0], int)


def _least_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the non-negative factors of the rows `columns` whose sum is nearest to `target`."""
    norms = np.linalg.norm(columns, axis=1)
    # One QR factorisation leaves a square problem with the same solution.
    small = np.asarray(np.linalg.qr(np.column_stack([columns.T / norms, target]), mode="r"))
    return nnls(small[:, :-1], small[:, -1], maxiter=50 * len(columns))[0] / norms
