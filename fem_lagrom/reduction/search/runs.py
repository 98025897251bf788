"""The full runs on which `reduce` trains and checks its models, counted against its budget."""

import copy
import time
from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np

from fem_lagrom.core.checks import DivergenceError, InputError, require_memory
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.terminal import say
from fem_lagrom.core.times import Progress, no_progress
from fem_lagrom.equation.equation import discretise, temporary_parameters
from fem_lagrom.fem.arrays import Function, local_size
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.reduction.search.ranges import ParameterBox, Values
from fem_lagrom.simulation.model import FullOrderModel
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.transport.diagnostics import Diagnostic
from fem_lagrom.transport.finite_element.diagnostics import Windows
from fem_lagrom.transport.finite_element.flows import velocity_of

_LEAST_ADDED = 40  # A run takes about this many extra snapshots between the user's times.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fill an interval evenly, however many there are.
_DELAY = 5.0  # A progress bar appears only after this many seconds.

RunSource = Callable[[FullOrderModel, np.ndarray, Diagnostic | None, Progress], Snapshots]
"""Gives a model's run at its equation's present parameter values: by computing it, or from disk."""


def computed_run(
    full: FullOrderModel, times: np.ndarray, ftle: Diagnostic | None, progress: Progress
) -> Snapshots:
    """Return a new run. This is the `RunSource` that stores nothing."""
    return full.run(times, ftle=ftle, progress=progress)


class FullRuns:
    """Runs the full model, and counts the runs against the `budget`.

    Every run has the user's `times`, and between them further times that no other run has. So a
    model is also trained and checked between the user's times, however few they are.
    `stage(title)` starts a progress bar. With None, nothing is printed.

    Attributes:
        span: The first and last time of every run. The last FTLE window lies within it.
        used: The number of runs so far.
    """

    def __init__(
        self,
        full: FullOrderModel,
        times: np.ndarray,
        ranges: ParameterBox,
        ftle: Diagnostic | None,
        budget: int,
        stage: Callable[[str], Progress] | None,
        source: RunSource,
    ) -> None:
        self._source = source
        self.equation = full.equation
        self.times = times
        self.ranges = ranges
        self.ftle = ftle
        self.budget = budget
        self._full = full
        self._stage = stage
        self.used = 0
        _require_room(len(times) + _LEAST_ADDED, budget, local_size(self.equation.space))
        self._horizon = ftle.horizon if ftle else 0.0
        self.span = float(times[0]), float(times[-1] + max(self._horizon, 0.0))
        if ftle:
            Windows(ftle, velocity_of(discretise(self.equation))[1])  # This checks the diagnostic.
        if times[-1] + self._horizon < times[0]:
            raise InputError(
                f"The backward horizon {self._horizon:g} is longer than the times, which span "
                f"{np.ptp(times):g}. Shorten it, or add later times."
            )

    @property
    def left(self) -> int:
        return self.budget - self.used

    def run(self, values: Values) -> Snapshots:
        """Make the next run. If no parameter varies, it takes smaller steps than all before it."""
        full = self._full
        times = self._times_of(self.used)
        if self.used and not values:
            times = np.union1d(times, self._times_of(0))  # The two runs can then be compared.
            full = _more_accurate(full, self.used, np.diff(times).max())
        with temporary_parameters(self.equation, values):
            try:
                snapshots = self._snapshots(full, times)
            except DivergenceError as error:
                if not values:
                    raise
                raise DivergenceError(f"At {self.ranges.as_text(values)}: {error}") from error
        self.used += 1
        return snapshots

    def run_from(self, run: Snapshots, initial: Function) -> Snapshots:
        """Repeat the run from another `initial` state at its first time."""
        return self._repeat(run, self._full, initial=initial, start=run.times[0])

    def finer_run(self, run: Snapshots) -> Snapshots:
        """Repeat the run with smaller time steps."""
        return self._repeat(run, _more_accurate(self._full, 1, np.diff(run.times).max()))

    def _repeat(self, run: Snapshots, full: FullOrderModel, **options: Any) -> Snapshots:
        self.used += 1
        with temporary_parameters(self.equation, symbol_values(run)):
            return full.run(run.times, progress=self._bar(self.used), **options)

    def report(self, text: str) -> None:
        if self._stage:
            say(text, error=True)

    def _bar(self, number: int) -> Progress:
        """Return a progress bar for that run, which appears only once it has taken some time."""
        due = time.monotonic() + _DELAY
        shown = None

        def report(share: float) -> None:
            nonlocal shown
            if self._stage and time.monotonic() > due:
                shown = shown or self._stage(f"Full run {number}")
                shown(share)

        return report

    def _times_of(self, number: int) -> np.ndarray:
        """Return the user's times, and further times between them that only run `number` has."""
        edges = np.unique(np.append(self.times, self.span[1]))
        parts = ceil(_LEAST_ADDED / (len(edges) - 1))
        # Keeping away from the user's times saves the full model from very short steps.
        shift = 0.2 + 0.6 * ((0.5 + number * _GOLDEN) % 1)
        added = edges[:-1, None] + np.outer(np.diff(edges), (np.arange(parts) + shift) / parts)
        stride = max(1, added.size // _LEAST_ADDED)
        return np.unique(np.append(edges, added.ravel()[number % stride :: stride]))

    def _snapshots(self, full: FullOrderModel, times: np.ndarray) -> Snapshots:
        progress = self._bar(self.used + 1)
        has_window = times + self._horizon >= 0
        later = self._source(full, times[has_window], self.ftle, progress)
        if has_window.all():
            return later
        return _joined_run(self._source(full, times[~has_window], None, no_progress), later)


def _require_room(snapshots: int, budget: int, unknowns: int) -> None:
    """Refuse, before the first run, runs of so many `snapshots` that no basis could be fitted."""
    require_within_limit("snapshots", snapshots * budget, "Give fewer times, or a lower budget.")
    # The two first runs are held, joined and scaled.
    size = 48.0 * snapshots * unknowns
    require_memory(size, "The training runs", "Give fewer times.")


def _more_accurate(full: FullOrderModel, level: int, interval: float) -> FullOrderModel:
    """Copy the full model with smaller time steps. A higher `level` gives smaller steps.

    No step is longer than the `interval` between snapshots, so a fixed step is first limited to
    that.
    """
    other = copy.copy(full)
    other.tolerance = full.tolerance / (10 * level)
    if full.step is not None:
        other.step = min(full.step, interval) / (1 + level)
    return other


def _joined_run(early: Snapshots, later: Snapshots) -> Snapshots:
    """Join the first snapshots, which are too `early` for a backward FTLE, to the `later` ones.

    The early ones repeat the first FTLE field, which the lambda and alpha bases need.
    """
    assert later.ftle is not None
    states = np.concatenate([early.states.values, later.states.values])
    fields = np.pad(later.ftle.values, ((len(early), 0), (0, 0)), mode="edge")
    joined = Snapshots(
        FieldSeries(later.space, states, "state"),
        np.append(early.times, later.times),
        equation=later.equation,
        parameters=later.parameters,
    )
    joined.ftle = FieldSeries(later.ftle.space, fields, "ftle")
    joined.seconds = early.seconds + later.seconds
    return joined
