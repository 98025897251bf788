"""Time series as plain arrays, and the ways in which inference divides them.

`api.py` and `forecast.py` turn snapshots into these runs. A run's coefficients are in an
orthonormal basis, so the Euclidean distance between two rows is the L2 distance between two states.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_lagrom.reduction.replay import Run

HELD_OUT = 0.25
"""The fraction of the data that is held out from a fit, to judge its forecasts."""

LONGEST_INTERVAL = 8.0
"""An interval that is suddenly this many times the median one is a gap in the record."""

MANY_RUNS = 5  # From this number on, whole runs are held out.
_FEWEST_TO_FIT = 3


def stacked(runs: Sequence[Run]) -> np.ndarray:
    """Return the values of all the runs as one array (snapshots, coordinates)."""
    return np.concatenate([run.coefficients for run in runs])


def median_interval(runs: Sequence[Run]) -> float:
    return float(np.median(np.concatenate([np.diff(run.times) for run in runs])))


def cut_at_gaps(runs: Sequence[Run]) -> list[Run]:
    """Cut the runs at their `gap_ends`. A piece that has only one snapshot is left out."""
    pieces: list[Run] = []
    usual = median_interval(runs)
    for run in runs:
        cuts = gap_ends(run.times, usual)
        pieces += map(run.part, map(slice, [0, *cuts], [*cuts, None]))
    return [piece for piece in pieces if len(piece.times) > 1]


def gap_ends(times: np.ndarray, usual: float) -> list[int]:
    """Return the index of the first time after each gap.

    A gap is far longer than the `usual` interval.

    Intervals that grow gradually, as the steps of an adaptive solver do, are not gaps.
    """
    ends = []
    previous = 0.0
    for k, interval in enumerate(np.diff(times), 1):
        if interval > max(LONGEST_INTERVAL * usual, 2 * previous):
            ends.append(k)
        else:
            previous = interval
    return ends


def hold_out(runs: Sequence[Run]) -> tuple[list[Run], list[Run]]:
    """Divide the runs into the data to fit and the data that are held out.

    If there are many runs, every fourth is held out. Otherwise the last quarter of each run is held
    out. That part also has the last fitted snapshot, from which its first forecast starts.
    """
    if len(runs) >= MANY_RUNS:
        return [run for k, run in enumerate(runs) if k % 4 != 2], list(runs[2::4])
    fitted = []
    held_out = []
    for run in runs:
        end = max(int((1 - HELD_OUT) * len(run.times)), _FEWEST_TO_FIT)
        fitted.append(run.part(slice(end)))
        if end < len(run.times):
            held_out.append(run.part(slice(end - 1, None)))
    return fitted, held_out


def principal_axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the POD of the rows: the singular values, largest first, and a mode in each row."""
    _, sizes, modes = np.linalg.svd(rows, full_matrices=False)
    return sizes, modes


class Subspace(NamedTuple):
    """The states offset + a @ modes, where the rows of `modes` are orthonormal."""

    offset: np.ndarray
    modes: np.ndarray

    @classmethod
    def pod(cls, runs: Sequence[Run], rank: int, is_centred: bool) -> "Subspace":
        """Return the POD of the runs, with at most `rank` modes."""
        values = stacked(runs)
        offset = values.mean(axis=0) * is_centred
        sizes, modes = principal_axes(values - offset)
        return cls(offset, modes[: np.clip(np.sum(sizes > 1e-10 * sizes[0]), 1, rank)])

    def project(self, runs: Sequence[Run]) -> list[Run]:
        return [
            run._replace(coefficients=(run.coefficients - self.offset) @ self.modes.T)
            for run in runs
        ]

    def squared_distances(self, values: np.ndarray) -> np.ndarray:
        """Return the squared distances from the states (..., coordinates) to their projections."""
        deviations = values - self.offset
        return np.sum((deviations - deviations @ self.modes.T @ self.modes) ** 2, axis=-1)


class Segments(NamedTuple):
    """Short pieces of runs, side by side. One that ends early repeats its last snapshot."""

    times: np.ndarray  # (segments, length + 1)
    values: np.ndarray  # (segments, length + 1, coordinates)
    runs: np.ndarray  # (segments,): the index of the run that each belongs to.

    @classmethod
    def of(cls, runs: Sequence[Run], offsets: np.ndarray, most: int) -> "Segments":
        """Take at most `most` segments, spread evenly over the runs.

        Each holds the snapshots whose indices are its first index plus the `offsets`.
        """
        starts = [(k, n) for k, run in enumerate(runs) for n in range(len(run.times) - offsets[1])]
        picks = np.linspace(0, len(starts) - 1, min(most, len(starts))).round().astype(int)
        times = []
        values = []
        numbers = []
        for k, first in map(starts.__getitem__, picks):
            rows = first + offsets
            rows = np.minimum(rows, rows[rows < len(runs[k].times)][-1])
            times.append(runs[k].times[rows])
            values.append(runs[k].coefficients[rows])
            numbers.append(k)
        return cls(np.array(times), np.array(values), np.array(numbers))

    @property
    def is_known(self) -> np.ndarray:
        """Whether each snapshot after the start exists, with the shape (segments, length)."""
        return np.diff(self.times, axis=1) > 0

    def perturbed(self, size: float) -> "Segments":
        """Add a random vector of about this length to the first state of each segment."""
        values = self.values.copy()
        shape = self.values[:, 0].shape
        values[:, 0] += size / np.sqrt(shape[1]) * np.random.default_rng(0).normal(size=shape)
        return self._replace(values=values)

    def mean_by_lead(self, values: np.ndarray) -> np.ndarray:
        """Average the `values` (segments, length) over the segments that reach each lead."""
        is_known = self.is_known
        return np.where(is_known, values, 0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
