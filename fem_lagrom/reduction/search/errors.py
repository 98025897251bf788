"""Measures a reduced model's error against full runs, for the search and for the final checks.

The model is run just as a user would run it, from its own initial state at the run's parameter
values. A field's error is its L2 distance from the full run over all times, divided by its
variation. The same is measured in the Euclidean norm of the degrees of freedom, and the larger
error counts. That matters where cells are very small, and where the unknowns include derivatives.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import assigned, discretise
from fem_lagrom.fem.algebra import squared_norms
from fem_lagrom.models.model import ReducedModel, Trajectory, trial_run
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.distances import Distances
from fem_lagrom.reduction.bases.norm import Norm, evolving_entries
from fem_lagrom.reduction.bases.products import l2_matrix
from fem_lagrom.reduction.flow import BlowUpError, ReducedFlow
from fem_lagrom.reduction.galerkin.training_check import moved_to
from fem_lagrom.reduction.search.ranges import Values
from fem_lagrom.reduction.search.runs import FullRun, FullRuns
from fem_lagrom.simulation.snapshots.snapshots import required_ftle
from fem_lagrom.transport.finite_element.diagnostics import Windows
from fem_lagrom.transport.finite_element.flows import velocity_of

_MOST_WORK = 3e10  # A trial run is stopped after this many multiplications, or about ten seconds.
_LEAST_STRETCH = 1e-6  # A smaller FTLE times horizon is round-off, and counts as this much.


@dataclass(frozen=True, eq=False)
class Score:
    """A model's error on one full run.

    Attributes:
        values: The run's parameter values.
        projection_error: The error of projecting the run onto the whole training basis.
        errors: The relative error of each field over the whole run.
        histories: For each field, the times and the relative errors at those times.
    """

    values: Values
    projection_error: float
    errors: dict[str, float]
    histories: dict[str, tuple[np.ndarray, np.ndarray]]

    @property
    def error(self) -> float:
        return max(self.errors.values())


def trajectory_at(model: ReducedModel, values: Values, times: np.ndarray) -> Trajectory:
    """Run the model from its own initial state. A refused or stalled run counts as a blow-up."""
    coefficients = np.full((len(times), model.rank), np.nan)
    if moved := moved_to(model, values):
        model = moved
        with suppress(InputError):
            coefficients = trial_run(model, model.initial, times, _MOST_WORK)[0][:, 0]
    failed = times[~np.isfinite(coefficients).all(axis=1)]
    return Trajectory(model, times, coefficients, float(failed[0]) if len(failed) else None)


def projection_error(distances: list[Distances], rank: int | None = None) -> float:
    """Return the worst error of the snapshots' projections onto `rank` modes, or onto all."""
    return max(each.projection_error(rank) for each in distances)


class ErrorMeasure:
    """Measures the errors of reduced models against the runs that `full_runs` makes."""

    def __init__(self, full_runs: FullRuns) -> None:
        self._equation = full_runs.equation
        self._ftle = full_runs.ftle
        self.fields = list(evolving_entries(self._equation))
        self._nodal = Norm(self._equation.space, None, self._equation)

    def distances(self, basis: Basis, run: FullRun) -> list[Distances]:
        """Return the distances from the basis to the states, in the L2 and Euclidean norms."""
        l2 = Norm(basis.space, basis.span.mass, self._equation)
        states = run.snapshots.states.values
        return [Distances.between(basis.span, states, norm) for norm in (l2, self._nodal)]

    def training_distances(self, basis: Basis, runs: list[FullRun]) -> list[list[Distances]]:
        """Return the `distances` of each training run.

        The basis already knows those in the L2 norm.
        """
        return [
            [
                basis.training_distances.of(rows),
                Distances.between(basis.span, run.snapshots.states.values, self._nodal),
            ]
            for run, rows in zip(runs, basis.runs, strict=True)
        ]

    def score(self, model: ReducedModel, basis: Basis, run: FullRun) -> Score:
        """Run the model, and measure its errors in the evolving fields and in the FTLE."""
        trajectory = trajectory_at(model, run.values, run.snapshots.times)
        score = self.state_score(trajectory, self.distances(basis, run), run)
        return self.with_ftle(score, trajectory, basis, run, len(run.requested))

    def state_score(
        self, trajectory: Trajectory, distances: list[Distances], run: FullRun
    ) -> Score:
        """Measure the errors over the user's times and over all times, and keep the larger."""
        a = trajectory.coefficients
        times = trajectory.times
        errors = np.max(
            [
                d.of(rows).relative(a[rows])
                for d in distances
                for rows in (slice(None), run.requested)
            ],
            axis=0,
        )
        in_time = np.max([np.sqrt(d.squares(a)) / d.sizes()[:, None] for d in distances], axis=0)
        return Score(
            run.values,
            projection_error(distances),
            dict(zip(self.fields, errors.tolist(), strict=True)),
            {name: (times, row) for name, row in zip(self.fields, in_time, strict=True)},
        )

    def with_ftle(
        self, score: Score, trajectory: Trajectory, basis: Basis, run: FullRun, windows: int
    ) -> Score:
        """Add the FTLE's error to the `score`, from at most `windows` evenly spaced start times."""
        if self._ftle is None:
            return score
        times = run.snapshots.times
        name = type(self._ftle).__name__
        possible = run.requested[times[run.requested] + self._ftle.horizon >= times[0]]
        chosen = possible[np.unique(np.linspace(0, len(possible) - 1, windows).round().astype(int))]
        series = required_ftle(run.snapshots)
        truth = series.values[chosen]
        mass = l2_matrix(series.space)
        squares = partial(squared_norms, mass)
        ours = self._reduced_ftle(trajectory, basis, run.values, times[chosen])
        differences = np.full(len(chosen), np.inf) if ours is None else squares(ours - truth)
        least = _LEAST_STRETCH / (abs(self._ftle.horizon) or np.ptp(times))
        size = max(squares(truth).mean(), least**2 * squares(np.ones_like(truth[:1]))[0])
        return replace(
            score,
            errors=score.errors | {name: float(np.sqrt(differences.mean() / size))},
            histories=score.histories | {name: (times[chosen], np.sqrt(differences / size))},
        )

    def _reduced_ftle(
        self, trajectory: Trajectory, basis: Basis, values: Values, starts: np.ndarray
    ) -> np.ndarray | None:
        """Return the model's FTLE fields (windows, owned seeds), or None if it blows up."""
        if trajectory.stop_time is not None or self._ftle is None:
            return None
        with assigned(self._equation, values):
            source = ReducedFlow(self._equation, basis, trajectory).source
            windows = Windows(self._ftle, velocity_of(discretise(self._equation))[1])
            try:
                return np.array([field for field, _ in windows.series(source, starts)])
            except BlowUpError:
                return None
