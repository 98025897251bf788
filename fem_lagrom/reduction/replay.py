"""A run that a model should follow, the model's replay of it, and the test for chaos.

These need no Firedrake. A replay has a budget of work, counted in multiplications, so that it takes
only seconds and gives the same result on any machine.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.table import SymbolValues, parameters_and_inputs
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.short_runs import trial_run
from fem_lagrom.models.steady import steady_states

if TYPE_CHECKING:
    from fem_lagrom.reduction.bases.distances import Distances

_TWIN_BUDGET = 2e10


class Run(NamedTuple):
    """A full run or a measured record, as a basis sees it.

    Errors need the `distances` from the basis to the true states, in one norm or in several.
    """

    times: np.ndarray  # (n,)
    coefficients: np.ndarray  # (n, r)
    parameters: SymbolValues
    distances: tuple["Distances", ...] = ()

    def part(self, rows: slice | np.ndarray) -> "Run":
        distances = tuple(each.of(rows) for each in self.distances)
        return Run(self.times[rows], self.coefficients[rows], self.parameters, distances)

    def errors(self, coefficients: np.ndarray) -> np.ndarray:
        """Return each field's relative error in the worst norm, for `coefficients` (n, rank)."""
        return np.max([each.relative(coefficients) for each in self.distances], axis=0)

    def projection_error(self, rank: int | None = None) -> float:
        """Return the worst error of the run's own projection onto `rank` modes, or onto all."""
        return float(self.errors(self.coefficients[:, :rank]).max())


class Replay(NamedTuple):
    """A `model`'s run. Its `coefficients` are NaN once it `has_failed`, or has spent its budget."""

    model: ReducedModel
    times: np.ndarray  # (n,)
    coefficients: np.ndarray  # (n, r)
    work: float
    has_failed: bool


def model_at(model: ReducedModel, parameters: Mapping[str, float]) -> ReducedModel | None:
    """Return the model at these values, with no warning, or None if it cannot take them."""
    numbers, signals = parameters_and_inputs(parameters)
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        return model.with_inputs(**signals).with_parameters(**numbers)
    return None


def replay(
    model: ReducedModel,
    parameters: Mapping[str, float],
    times: np.ndarray,
    budget: float,
    start: np.ndarray | None = None,
) -> Replay:
    """Run the model at these `parameters`, from `start` or else from its own initial state.

    A run that the model refuses has failed.
    """
    if moved := model_at(model, parameters):
        if moved.steady:
            states = steady_states(moved, {})
            return Replay(moved, times, states, 0.0, has_failed=bool(np.isnan(states).any()))
        with suppress(InputError):
            end = trial_run(moved, moved.initial if start is None else start, times, budget)
            return Replay(moved, times, end.coefficients, end.work, end.has_failed)
    return Replay(model, times, np.full((len(times), model.rank), np.nan), 0.0, has_failed=True)


def perturbation_growth(run: Replay, sizes: np.ndarray) -> float:
    """Return how many times more a tiny change of the start grows than the state does.

    The `sizes` (r,) are those of the modes. A large growth means that the model is chaotic.
    """
    change = 1e-7 * np.random.default_rng(0).normal(size=len(sizes))
    twin = replay(run.model, {}, run.times, _TWIN_BUDGET, run.coefficients[0] + change * sizes)
    gaps = np.linalg.norm((twin.coefficients - run.coefficients) / sizes, axis=1)
    states = np.maximum(np.linalg.norm(run.coefficients / sizes, axis=1), 1.0)
    return float(np.nanmax(gaps / states) / np.linalg.norm(change))
