"""Bases whose modes are mixtures of the snapshots."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.bases.products import InnerProduct, L2Product, mass_of
from fem_lagrom.core.checks import InputError, count, positive
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import summed
from fem_lagrom.fem.eigen import dense_eigenpairs
from fem_lagrom.fem.series import FieldSeries, require_space
from fem_lagrom.full.snapshots import Snapshots

_EPSILON = np.finfo(float).eps


def _pooled(runs: Sequence[Snapshots]) -> Snapshots:
    """Several runs as one, each with the same total weight."""

    def joined(series: list[FieldSeries]) -> FieldSeries:
        for other in series:
            require_space(other.space, series[0].space, "runs' fields", "those of the first run")
        return FieldSeries(series[0].space, np.concatenate([s._values for s in series]), "pooled")

    if not runs or not all(isinstance(run, Snapshots) for run in runs):
        raise InputError("Fit a basis to Snapshots, or to a list of them.")
    ftles = [run.ftle for run in runs if run.ftle is not None]
    ftle = joined(ftles) if len(ftles) == len(runs) else None
    states = joined([run._states for run in runs])
    pool = Snapshots._of(states, np.arange(len(states), dtype=float), ftle, runs[0].equation)
    pool.times = np.concatenate([run.times for run in runs])
    pool.weights = np.concatenate([run.weights for run in runs]) / len(runs)
    return pool


def orthonormalised(vectors: np.ndarray, mass: Any, floor: float) -> np.ndarray:
    """Gram-Schmidt in order, twice over, dropping vectors with less than `floor` left."""
    comm, kept = mass.comm.tompi4py(), 0
    modes, duals = np.empty((2, *vectors.shape))
    for vector in vectors:
        for _ in range(2):
            vector = vector - summed(comm, duals[:kept] @ vector) @ modes[:kept]
        dual = apply(mass, vector[None])[0]
        if (norm := np.sqrt(abs(summed(comm, dual @ vector)))) > floor:
            modes[kept], duals[kept] = vector / norm, dual / norm
            kept += 1
    return modes[:kept]


class SnapshotMethod(ABC):
    def __init__(self, subtract_mean: bool | None) -> None:
        self.subtract_mean = subtract_mean

    @abstractmethod
    def _mixtures(
        self, snapshots: Snapshots, centred: bool, rank: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues, and the weight of each snapshot in each mode: (modes, snapshots)."""

    def fit(
        self,
        snapshots: Snapshots | Sequence[Snapshots],
        rank: int | None = None,
        *,
        energy: float | None = None,
    ) -> Basis:
        """The first `rank` modes, or the fewest that hold the share `energy` of the eigenvalues.

        A list of runs, such as at several parameter values, trains one basis for all.
        """
        data = snapshots if isinstance(snapshots, Snapshots) else _pooled(snapshots)
        if rank is not None and count("rank", rank) > len(data):
            raise InputError(f"r = {rank} is more than the {len(data)} snapshots. Lower r.")
        if energy is not None and (positive("energy", energy) > 1 or rank is not None):
            raise InputError("Give either a rank, or an energy share of at most 1.")
        centred = self.subtract_mean
        if centred is None:
            centred = data.equation is not None and data.equation._discrete.needs_lifting
        eigenvalues, mixtures = self._mixtures(data, centred, rank)
        if energy is not None:
            shares = np.cumsum(eigenvalues) / eigenvalues.sum()
            mixtures = mixtures[: np.searchsorted(shares, energy * (1 - 1e-14)) + 1]

        values, mass = data._states._values, mass_of(data)
        offset = data.weights @ values if centred else np.zeros(values.shape[1])
        vectors = mixtures[:rank] @ values
        if centred:
            vectors -= np.outer(mixtures[:rank].sum(axis=1), offset)
            if data.equation is not None:
                vectors[:, data.equation._discrete.fixed_rows] = 0.0
        sample = values[:: max(1, len(values) // 16)]
        size = np.sqrt(summed(data.space.comm, np.sum(apply(mass, sample) * sample, axis=1)).max())
        modes = orthonormalised(vectors, mass, 1e-11 * size)
        if not len(modes):
            raise InputError("The snapshots are zero, or all alike, so they give no modes.")
        if rank is not None and len(modes) < rank:
            warnings.warn(f"Only {len(modes)} of {rank} modes are above round-off.", stacklevel=2)

        basis = Basis(data.space, modes, offset, mass, eigenvalues, np.empty(0), data.times)
        a = basis._project(values)
        # The sign of a mode's first large coefficient does not depend on numbering or partition.
        first_large = np.argmax(np.abs(a) >= 0.618 * np.abs(a).max(axis=0), axis=0)
        signs = np.where(a[first_large, np.arange(len(modes))] < 0, -1.0, 1.0)
        return Basis(
            data.space, modes * signs[:, None], offset, mass, eigenvalues, a * signs, data.times
        )


class POD(SnapshotMethod):
    """Proper orthogonal decomposition under `product`, by the method of snapshots.

    It solves W C W v = mu v, where C holds the snapshots' products and W the square roots of their
    weights in time. The modes Y W v are then made L2-orthonormal in order. The mean is subtracted
    by default only if it is needed as a lifting of inhomogeneous Dirichlet data.
    """

    def __init__(
        self, product: InnerProduct | None = None, *, subtract_mean: bool | None = None
    ) -> None:
        super().__init__(subtract_mean)
        self.product = product or L2Product()

    def __repr__(self) -> str:
        return f"POD({self.product!r}, subtract_mean={self.subtract_mean})"

    def _mixtures(
        self, snapshots: Snapshots, centred: bool, rank: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        roots = np.sqrt(snapshots.weights)
        gram = self.product._gram(snapshots, snapshots.weights if centred else None)
        eigenvalues, vectors = dense_eigenpairs(gram * np.outer(roots, roots), rank)
        kept = np.sum(eigenvalues > 10 * len(roots) * _EPSILON * eigenvalues[0])
        return eigenvalues[:kept], vectors[:kept] * roots


class RandomMixtures(SnapshotMethod):
    """A control that is optimal for nothing: the mean, then random mixtures of the snapshots."""

    def __init__(self, seed: int = 0, *, subtract_mean: bool | None = None) -> None:
        super().__init__(subtract_mean)
        self.seed = count("seed", seed, least=0)

    def __repr__(self) -> str:
        return f"RandomMixtures(seed={self.seed}, subtract_mean={self.subtract_mean})"

    def _mixtures(
        self, snapshots: Snapshots, centred: bool, rank: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        n = len(snapshots)
        mixtures = np.random.default_rng(self.seed).normal(size=(n, n)) * np.sqrt(
            snapshots.weights / n
        )
        if not centred:
            mixtures[0] = snapshots.weights
        return np.ones(n), mixtures
