"""Measures a reduced model's error against full runs, for the search and for the final checks.

The model is run just as a user would run it, from its own initial state at the run's parameter
values. A field's error is its L2 distance from the full run over all times, divided by its
variation. The same is measured in the Euclidean norm of the degrees of freedom, and the larger
error counts. That matters where cells are very small, and where the unknowns include derivatives.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.equation.constraint_terms import ConstraintTerms
from fem_lagrom.equation.equation import discretise, temporary_parameters
from fem_lagrom.fem.algebra import squared_norms
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.distances import Distances
from fem_lagrom.reduction.bases.norm import Norm, named_entries
from fem_lagrom.reduction.bases.products import l2_matrix
from fem_lagrom.reduction.flow import ReducedFlow
from fem_lagrom.reduction.replay import Replay, Run, replay
from fem_lagrom.reduction.search.output_errors import true_outputs
from fem_lagrom.reduction.search.ranges import Values
from fem_lagrom.reduction.search.runs import FullRuns
from fem_lagrom.simulation.snapshots.snapshots import Snapshots, required_ftle
from fem_lagrom.transport.finite_element.diagnostics import Windows
from fem_lagrom.transport.finite_element.flows import velocity_of
from fem_lagrom.transport.flows.modal_frames import BlowUpError

MOST_WORK = 3e10  # A trial run is stopped after this many multiplications, or about ten seconds.
_FAR_MORE = 3.0
_LEAST_STRETCH = 1e-6  # A smaller FTLE times horizon is round-off, and counts as this much.


@dataclass(frozen=True, eq=False)
class RunErrors:
    """A model's error on one full run.

    Attributes:
        parameters: The run's parameter values.
        projection_error: The error of projecting the run onto the whole training basis.
        errors: The relative error of each field and each output over the whole run.
        histories: For each field, the times and the relative errors at those times.
        measures: For each output among the `errors`, what its error is relative to.
    """

    parameters: Values
    projection_error: float
    errors: dict[str, float]
    histories: dict[str, tuple[np.ndarray, np.ndarray]]
    measures: dict[str, str] = field(default_factory=dict)

    @property
    def error(self) -> float:
        return max(self.errors.values())


def hard_output(scores: list[RunErrors], tolerance: float) -> str:
    """Name the output that misses the `tolerance` by far more than any field does, if one does."""
    worst = {
        name: max(score.errors.get(name, 0.0) for score in scores) for name in scores[0].errors
    }
    outputs = scores[0].measures
    others = max(error for name, error in worst.items() if name not in outputs)
    name = max(outputs, key=worst.__getitem__, default="")
    return name if name and max(tolerance, _FAR_MORE * others) < worst[name] < np.inf else ""


def percent(error: float, beside: float | None = None) -> str:
    """Write a relative error with two significant digits, such as "0.43%".

    It gets more digits if it would otherwise look equal to the tolerance that it stands `beside`.
    """
    if beside is not None and percent(error) == percent(beside):
        return f"{100 * error:.4g}%"
    if error == float("inf"):
        return "infinite"
    return f"{100 * error:,.0f}%" if error >= 0.995 else f"{100 * error:.2g}%"


class ErrorMeasure:
    """Measures the errors of reduced models against the runs that `full_runs` makes."""

    def __init__(self, full_runs: FullRuns) -> None:
        self._equation = full_runs.equation
        self._ftle = full_runs.ftle
        self._times = full_runs.times
        discrete = discretise(self._equation)
        self._has_outputs = bool(discrete.statement.outputs)
        are_given = discrete.derived(ConstraintTerms).allows_own_modes
        missing = [] if are_given else discrete.multiplier_parts
        self.fields = list(named_entries(self._equation, without=missing))

    def reference(
        self, basis: Basis, snapshots: Snapshots, known: tuple[Distances, ...] = ()
    ) -> Run:
        """Return the run with its Euclidean distances, and those in L2, which may be `known`."""
        weights = [None] if known else [basis.span.mass, None]
        for weight in weights:
            norm = Norm.of(snapshots, weight, basis.span)
            a = known[0].coefficients if known else None
            known += (Distances.between(basis.span, snapshots.states.values, norm, coefficients=a),)
        return Run(snapshots.times, known[0].coefficients, symbol_values(snapshots), known)

    def errors(self, model: ReducedModel, basis: Basis, snapshots: Snapshots) -> RunErrors:
        """Run the model, and measure its errors in the fields, the outputs and the FTLE."""
        ours = replay(model, symbol_values(snapshots), snapshots.times, MOST_WORK)
        score = self.state_errors(ours, self.reference(basis, snapshots))
        score = self.with_outputs(score, ours, snapshots)
        return self.with_ftle(score, ours, basis, snapshots, len(self._times))

    def state_errors(self, ours: Replay, run: Run) -> RunErrors:
        """Measure the errors over the user's times and over all times, and keep the larger."""
        a = ours.coefficients
        requested = np.searchsorted(run.times, self._times)
        errors = np.maximum(run.errors(a), run.part(requested).errors(a[requested]))
        in_time = np.max([np.sqrt(d.squares(a)) / d.sizes()[:, None] for d in run.distances], 0)
        return RunErrors(
            run.parameters,
            run.projection_error(),
            dict(zip(self.fields, errors.tolist(), strict=True)),
            {name: (run.times, row) for name, row in zip(self.fields, in_time, strict=True)},
        )

    def with_outputs(self, score: RunErrors, ours: Replay, run: Snapshots) -> RunErrors:
        """Add each output's error to the `score`, and the history of the worst one."""
        if not self._has_outputs:
            return score
        truths = true_outputs(run)
        values = ours.model.outputs(ours.coefficients, run.times)
        in_time = {name: truth.errors(values[name]) for name, truth in truths.items()}
        requested = np.searchsorted(run.times, self._times)
        errors = {
            name: float(np.sqrt(max(np.mean(own**2), np.mean(own[requested] ** 2))))
            for name, own in in_time.items()
        }
        worst = max(errors, key=errors.__getitem__)
        return replace(
            score,
            errors=score.errors | errors,
            histories=score.histories | {worst: (run.times, in_time[worst])},
            measures={name: truth.measure for name, truth in truths.items()},
        )

    def with_ftle(
        self, score: RunErrors, ours: Replay, basis: Basis, run: Snapshots, windows: int
    ) -> RunErrors:
        """Add the FTLE's error to the `score`, from at most `windows` evenly spaced start times."""
        if self._ftle is None:
            return score
        times = run.times
        name = type(self._ftle).__name__
        possible = times.searchsorted(self._times[self._times + self._ftle.horizon >= times[0]])
        chosen = possible[np.unique(np.linspace(0, len(possible) - 1, windows).round().astype(int))]
        series = required_ftle(run)
        truth = series.values[chosen]
        mass = l2_matrix(series.space)
        squares = partial(squared_norms, mass)
        fields = self._reduced_ftle(ours, basis, symbol_values(run), times[chosen])
        differences = np.full(len(chosen), np.inf) if fields is None else squares(fields - truth)
        least = _LEAST_STRETCH / (abs(self._ftle.horizon) or np.ptp(times))
        size = max(squares(truth).mean(), least**2 * squares(np.ones_like(truth[:1]))[0])
        return replace(
            score,
            errors=score.errors | {name: float(np.sqrt(differences.mean() / size))},
            histories=score.histories | {name: (times[chosen], np.sqrt(differences / size))},
        )

    def _reduced_ftle(
        self, ours: Replay, basis: Basis, values: Values, starts: np.ndarray
    ) -> np.ndarray | None:
        """Return the model's FTLE fields (windows, owned seeds), or None if it blows up."""
        if np.isnan(ours.coefficients).any() or self._ftle is None:
            return None
        trajectory = Trajectory(ours.model, ours.times, ours.coefficients)
        with temporary_parameters(self._equation, values):
            flow = ReducedFlow(self._equation, basis, trajectory)
            windows = Windows(self._ftle, velocity_of(discretise(self._equation))[1])
            try:
                return np.array([ftle for ftle, _ in windows.series(flow, starts)])
            except BlowUpError:
                return None
