"""Choosing a few quadrature points, with positive weights, that integrate as well as all do.

This is the energy-conserving sampling and weighting of Farhat, Chapman and Avery, applied to points
as in Yano and Patera's empirical quadrature: non-negative least squares, stopped early.
"""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from fem_lagrom.fem.arrays import summed

_LEAST_CANDIDATES = 8
_MOST_ROUNDS = 400


class Contributions:
    """What each point adds to each mode's equation at each snapshot, without that huge matrix."""

    def __init__(self, fluxes: np.ndarray, tests: np.ndarray, comm: Any) -> None:
        """`fluxes` are (fluxes, snapshots, points), and weighted `tests` (fluxes, points, r)."""
        self._fluxes, self._tests, self.comm = fluxes, tests, comm
        self.points = tests.shape[1]

    def total(self, points: Any = slice(None), weights: Any = 1.0) -> np.ndarray:
        """The weighted sum over these of each rank's points: (snapshots, r)."""
        parts = (self._fluxes[:, :, points] * weights) @ self._tests[:, points]
        return summed(self.comm, parts.sum(axis=0))

    def columns(self, points: np.ndarray) -> np.ndarray:
        """(points, snapshots * r)."""
        parts = np.einsum("fsp,fpi->psi", self._fluxes[:, :, points], self._tests[:, points])
        return parts.reshape(len(points), parts.shape[1] * parts.shape[2])

    def overlaps(self, residual: np.ndarray) -> np.ndarray:
        """Each point's column times a residual (snapshots, r)."""
        total = np.zeros(self.points)
        for flux, test in zip(self._fluxes, self._tests, strict=True):
            total += np.einsum("pi,pi->p", flux.T @ residual, test)
        return total

    def sizes(self) -> np.ndarray:
        """Roughly, the norm of each point's column."""
        flux_squares = np.einsum("fsp,fsp->fp", self._fluxes, self._fluxes)
        test_squares = np.einsum("fpi,fpi->fp", self._tests, self._tests)
        return np.sqrt(np.sum(flux_squares * test_squares, axis=0))


def sparse_rule(data: Contributions, tolerance: float) -> tuple[np.ndarray, np.ndarray] | None:
    """This rank's chosen points, and factors for their weights; None if no choice is accurate.

    Each round offers the best point of each of several regions, since the best points overall are
    neighbours that all do the same job. Least squares then drops those that it does not need.
    """
    comm, target, sizes = data.comm, data.total(), data.sizes()
    residual, allowed = target, tolerance * np.linalg.norm(target)
    chosen, columns = np.empty((0, 2), int), np.empty((0, target.size))  # By rank and point.
    factors = np.empty(0)
    for _ in range(_MOST_ROUNDS if allowed else 0):
        scores = data.overlaps(residual) / np.where(sizes > 0, sizes, np.inf)
        scores[chosen[chosen[:, 0] == comm.rank, 1]] = 0.0
        offers = _best_of_regions(scores, max(_LEAST_CANDIDATES, len(chosen) // 4) // comm.size + 1)
        labels = np.column_stack([np.full(len(offers), comm.rank), offers])
        chosen = np.concatenate([chosen, *comm.allgather(labels)])
        columns = np.concatenate([columns, *comm.allgather(data.columns(offers))])
        if not len(columns):
            return None
        factors = comm.bcast(_least_squares(columns, target.ravel()))
        chosen, columns, factors = chosen[factors > 0], columns[factors > 0], factors[factors > 0]
        before, residual = residual, target - (factors @ columns).reshape(target.shape)
        if np.linalg.norm(residual) <= allowed:
            own = chosen[:, 0] == comm.rank
            return chosen[own, 1], factors[own]
        if np.linalg.norm(residual) > (1 - 1e-9) * np.linalg.norm(before):
            break
    return None


def _best_of_regions(scores: np.ndarray, regions: int) -> np.ndarray:
    stretches = np.array_split(np.arange(len(scores)), regions)
    best = [stretch[scores[stretch].argmax()] for stretch in stretches if len(stretch)]
    return np.array([point for point in best if scores[point] > 0], int)


def _least_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The non-negative factors of the rows `columns` that come nearest to `target`."""
    norms = np.linalg.norm(columns, axis=1)
    # One QR factorisation leaves a square problem with the same solution.
    small = np.asarray(np.linalg.qr(np.column_stack([columns.T / norms, target]), mode="r"))
    return nnls(small[:, :-1], small[:, -1], maxiter=50 * len(columns))[0] / norms
