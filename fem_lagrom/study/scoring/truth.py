"""Supplies the true flow against which `forecasts.py` scores the models.

Each forecast starts from a state that no model has seen. The full model is run on from it, unless
the case has its own data.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.simulation.model import snapshots_after
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.problem import Problem

_SAMPLES = 20  # The number of states in one horizon, between which the true flow is cubic.


class Truth(NamedTuple):
    times: np.ndarray  # The times of the frames of all its windows, one after the other.
    states: np.ndarray  # (samples, owned). The first is at the start.
    weights: np.ndarray  # (times, samples): the states' shares in each frame.


def _evenly(numbers: np.ndarray, most: int) -> np.ndarray:
    return numbers[np.rint(np.linspace(0, len(numbers) - 1, min(most, len(numbers)))).astype(int)]


class Truths:
    """The true flow after each start.

    The starts lie after the training window. If it reaches the last snapshot, they lie after that.
    By default, their runs together cost about a quarter of the study's own run.
    """

    def __init__(self, problem: Problem, snapshots: Snapshots) -> None:
        assert problem.diagnostic is not None
        self._problem = problem
        self._snapshots = snapshots
        settings = problem.case.forecast
        self.horizon = abs(problem.diagnostic.horizon)
        self.steps = problem.diagnostic.steps
        self._horizons = settings.horizons
        times = snapshots.times
        self.length = self._horizons * self.horizon
        self.count = settings.starts
        if self.count is None:
            self.count = int(np.clip(0.25 * abs(times[-1]) / self.length, 3, 24))
        self._starts = np.arange(
            len(snapshots.until(problem.training_end(problem.forecast_regime))), len(times)
        )
        if problem.given:
            self._starts = self._starts[times[self._starts] + self.length <= times[-1]]
        self._unseen = self._starts
        if len(self._starts) or problem.given:
            self._starts = _evenly(self._starts, self.count)
            self.count = len(self._starts)

    def others(self) -> "Truths | None":
        """Return further starts, whose forecasts overlap none of these.

        None if there are too few.
        """
        times = self._snapshots.times
        gaps = np.abs(times[self._unseen, None] - times[self._starts]).min(axis=1, initial=np.inf)
        other = copy.copy(self)
        other._starts = _evenly(self._unseen[gaps > 0.999 * self.length], 3 * len(self) // 2)
        other.count = len(other._starts)
        return other if 2 * len(other) >= len(self) else None

    def __len__(self) -> int:
        return int(self.count or 0)

    def __iter__(self) -> Iterator[Truth]:
        snapshots = self._snapshots
        model = self._problem.model
        offsets = np.linspace(0, self.length, self._horizons * min(_SAMPLES, 2 * self.steps) + 1)
        run = snapshots
        if not len(self._starts):
            run = snapshots_after(model, run[-1], run.times[-1], run.times[-1:] + self.horizon)
        for k in self._starts.tolist() if len(self._starts) else [-1] * len(self):
            source = snapshots if k >= 0 else run
            start = source.times[k]
            if self._problem.given:
                end = np.searchsorted(snapshots.times, start + self.length) + 2
                run = snapshots[k:end]
            else:
                run = snapshots_after(model, source[k], start, start + offsets)
            times = start + np.linspace(0, self.length, 2 * self.steps * self._horizons + 1)
            near, weights = interpolation_matrix(run.times, times)
            yield Truth(times, run.states.values[near], weights)
