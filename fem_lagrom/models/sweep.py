"""`ReducedModel.sweep`: runs of one model at many parameter values, and their result.

Most members go through `stepping/batch.py`. Whatever that cannot do or could not finish is run
exactly as `with_parameters` and `run` would run it, on all threads.
"""

import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.threads import thread_map
from fem_lagrom.models.model import ReducedModel, with_automatic_step
from fem_lagrom.models.outputs import OutputValues
from fem_lagrom.models.runs import doubts_about_initial, stops_and_doubts
from fem_lagrom.models.steady import failures_among, steady_states, steady_times
from fem_lagrom.models.stepping.batch import ParameterBatch, can_be_batched
from fem_lagrom.models.trajectory import checked_times
from fem_lagrom.models.validity import LimitWarning

_FEWEST = 8  # A batch of fewer members does not pay.


@dataclass(frozen=True, eq=False, repr=False)
class SweepRuns(Mapping[str, np.ndarray]):
    """Runs at many parameter values. `sweep[name]` is that output, with one row for each run.

    An output has the shape (runs, times), or (runs,) for a steady model.

    Attributes:
        model: The model that was swept.
        parameters: The values (runs,) of each parameter that was swept.
        times: The output times. A steady model has the one time 0.
        coefficients: (runs, times, r). If a run stopped early, its later ones are NaN.
        doubts: For each run, the reasons why the model's stated error does not hold, if any.
        failures: The number of each run that stopped early, with how and when it did. A
            steady run fails if it finds no solution, and its row is then NaN.
    """

    model: ReducedModel
    parameters: dict[str, np.ndarray]
    times: np.ndarray
    coefficients: np.ndarray
    doubts: list[tuple[str, ...]]
    failures: dict[int, str]

    @cached_property
    def outputs(self) -> dict[str, np.ndarray]:
        """All the outputs, by name."""
        columns = {name: values[:, None] for name, values in self.parameters.items()}
        outputs = self.model.outputs(self.coefficients, self.times, columns)
        if self.model.steady:
            return OutputValues({name: rows[:, 0] for name, rows in outputs.items()})
        return outputs

    def __getitem__(self, name: str) -> np.ndarray:
        return self.outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.model.output_names)

    def __len__(self) -> int:
        return len(self.model.output_names)

    def __repr__(self) -> str:
        text = f"{len(self.doubts):,} runs over {', '.join(self.parameters)}"
        if self.failures:
            text += f", {len(self.failures):,} failed"
        if doubted := sum(map(bool, self.doubts)):
            text += f", {doubted:,} untrusted: see its doubts"
        return f"SweepRuns({text})"


def swept(
    model: ReducedModel, values: Mapping[str, ArrayLike], times: ArrayLike | None
) -> SweepRuns:
    """Do what `ReducedModel.sweep` does, but give no warning."""
    columns = _checked_columns(model, values)
    table = np.column_stack(list(columns.values()))
    rows = [dict(zip(columns, row, strict=True)) for row in table.tolist()]
    grid = checked_times(steady_times(times, model.steady, "sweep"), len(rows) * model.rank)
    coefficients = np.full((len(rows), len(grid), model.rank), np.nan)
    doubts = [tuple(model.limits.doubts_about_parameters(model.parameters | row)) for row in rows]
    failures: dict[int, str] = {}
    with warnings.catch_warnings(action="ignore", category=LimitWarning):
        # Values that the model cannot take are refused here, before any long work.
        numbers = {0, *table.argmin(axis=0).tolist(), *table.argmax(axis=0).tolist()}
        extremes = [model.with_parameters(**rows[k]) for k in sorted(numbers)]
        if model.steady:
            coefficients[:, 0] = steady_states(model, columns)
            failures = failures_among(model, columns, coefficients[:, 0])
            for k, message in failures.items():
                doubts[k] = (message, *doubts[k])
            return SweepRuns(model, columns, grid, coefficients, doubts, failures)
        if len(rows) >= _FEWEST and _is_regular(model, extremes, columns):
            coefficients, shared = _batched_runs(model, extremes, rows, grid)
            doubts = [(*shared, *own) for own in doubts]
        left = np.flatnonzero(np.isnan(coefficients[:, -1, 0])).tolist()
        runs = thread_map(lambda k: model.with_parameters(**rows[k]).run(grid), left)
        for k, run in zip(left, runs, strict=True):
            coefficients[k] = run.coefficients
            doubts[k] = run.doubts
            if run.stop_time is not None:
                failures[k] = f"{run.status} at t = {run.stop_time:g}"
    return SweepRuns(model, columns, grid, coefficients, doubts, failures)


def _checked_columns(model: ReducedModel, values: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """Return an array (runs,) for each parameter. A single number serves all the runs."""
    example = "like {'k': [0.1, 0.2, 0.4]}"
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"sweep needs the values of one or more parameters by name, {example}.")
    for name in values.keys() & model.inputs.keys():
        raise InputError(f"{name} is an input, which cannot be swept. Loop over with_inputs.")
    try:
        arrays = [np.array(column, dtype=float) for column in values.values()]
    except (TypeError, ValueError):
        raise InputError(f"Give each parameter a list of plain numbers, {example}.") from None
    shapes = {array.shape for array in arrays if array.ndim} or {(1,)}
    if len(shapes) > 1 or len(min(shapes)) > 1 or min(shapes) == (0,):
        raise InputError(
            "Give one value of each parameter for each run, in flat lists of the same length, not "
            f"of the shapes {sorted(shapes)}. For all combinations, ravel a numpy.meshgrid."
        )
    return {name: np.resize(array, min(shapes)) for name, array in zip(values, arrays, strict=True)}


def _is_regular(model: ReducedModel, extremes: list[ReducedModel], names: Collection[str]) -> bool:
    """Tell whether all members have the same arrays, and a start that needs no check of its own."""
    is_followed = not any(doubts_about_initial(each) for each in extremes)
    return is_followed and can_be_batched(model.system, names)


def _batched_runs(
    model: ReducedModel,
    extremes: list[ReducedModel],
    rows: list[dict[str, float]],
    times: np.ndarray,
) -> tuple[np.ndarray, list[str]]:
    """Return the coefficients (runs, times, r), and the doubts that all the runs share."""
    batch = ParameterBatch(
        model.runnable, tuple(rows[0]), np.array([[*row.values()] for row in rows])
    )
    chosen = None
    if automatic := model._own_step:
        # The training state with the fastest rate hardly moves with the parameters.
        choices = (with_automatic_step(each, automatic)._automatic for each in extremes)
        chosen = batch.chosen_steps(automatic, {choice.hardest for choice in choices if choice})

    starts = np.tile(model.initial, (len(rows), 1))
    if (start := model._start) and any(map(start.is_moved_by, rows[0])):
        starts[:] = [start.coefficients(model.system, model._start_values | row) for row in rows]
    stops, doubts = stops_and_doubts(extremes[0], True, times, None)
    return batch.runs(starts, stops, chosen)[:, -len(times) :], doubts
