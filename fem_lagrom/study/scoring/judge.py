"""Measures reduced models against the full model, over the whole run.

`reductions.py` hands it each model's runs. It returns the rows of errors.csv and yardsticks.csv.
"""

from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import is_large
from fem_lagrom.core.times import mean_and_deviation, time_weights
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import discretise
from fem_lagrom.equation.observer import Observer
from fem_lagrom.fem.arrays import as_function, values_of
from fem_lagrom.fem.fields.sampling import SamplingGrid
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.distances import Distances
from fem_lagrom.reduction.bases.norm import Norm, field_sizes
from fem_lagrom.reduction.bases.products import l2_matrix
from fem_lagrom.reduction.bases.scales import FieldScales
from fem_lagrom.reduction.closures.training import memory_of
from fem_lagrom.reduction.flow import ReducedFlow
from fem_lagrom.reduction.galerkin.quantities import (
    QuantityError,
    leading_observer,
    observers_of,
    squared_norm,
)
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.problem import Problem
from fem_lagrom.transport.finite_element.diagnostics import Windows
from fem_lagrom.transport.finite_element.flows import velocity_of
from fem_lagrom.transport.flows.modal_frames import BlowUpError

_BATCHES = 7
_FORECASTS = 16
_SAMPLES = 50
_LEAST_MEAN = 0.01  # A mean that cancels counts as this share of the snapshots' size.
_WRONG_ENERGY = 1.5  # A model whose mean energy is off by more than this factor is flagged.
# This is that factor for the last fifth of a run that is not statistically steady.
_WRONG_FINAL_ENERGY = 2.5


def is_statistically_steady(energy: np.ndarray) -> bool:
    """Tell whether the energy oscillates about its mean. Only then is there sampling noise."""
    deviations = energy - energy.mean()
    is_moving = deviations.std() > 1e-2 * abs(energy.mean())
    return bool(is_moving and np.count_nonzero(np.diff(deviations > 0)) >= 6)


def _statistics(name: str, errors: list[float]) -> dict[str, float]:
    """Return the median error, in which a blow-up is the worst, and the survivors' quartiles."""
    finite = [error for error in errors if np.isfinite(error)]
    row = {f"{name}_error": float(np.median(errors))}
    if len(errors) > 1 and finite:
        row[f"{name}_error_low"], row[f"{name}_error_high"] = np.quantile(finite, [0.25, 0.75])
    return row


def doubt_about(runs: list[Trajectory]) -> str | None:
    """Return the reason that the runs themselves give for distrust, as a table's flag, or None."""
    for run in runs:
        if run.stall_time is not None:
            return f"a run stalled at t = {run.stall_time:.4g}"
        if run.doubts:
            return f"a run is in doubt: {' '.join(run.doubts).removesuffix('.')}"
    return None


def pod_choices(training: Snapshots) -> dict[str, bool]:
    """Return the choices that a POD makes by itself for these data. A stored basis records them."""
    fields = FieldScales(training)
    choices = {"has_offset": fields.has_offset, "is_scaled": bool(fields.relative_scales)}
    return {name: True for name, is_chosen in choices.items() if is_chosen}


def _squared_size(observer: Observer, states: np.ndarray) -> float:
    """Return the mean squared size of a quantity in these states, as `field_sizes` defines it."""
    fields = np.array([observer(state) for state in states])
    squares = np.mean(Norm(observer.space, observer.mass).run_squares(fields), axis=2)
    return float(field_sizes(*np.sqrt(squares.sum(axis=1, keepdims=True)))[0] ** 2)


def _squared_size_of_mean(observer: Observer, mean: np.ndarray, least: float) -> float:
    """Return the squared size of what varies in a quantity's time `mean`, but at `least` this."""
    _, squares = Norm(observer.space, observer.mass).run_squares(observer(mean)[None])
    return max(float(squares.sum()), least)


class Judge:
    """Holds the full model's statistics, and measures fields against them.

    Each error is the squared L2 norm of a difference of means over all the snapshot times. A
    relative error compares that with the true mean's distance from a constant.
    """

    def __init__(self, problem: Problem, snapshots: Snapshots) -> None:
        self.problem = problem
        self.snapshots = snapshots
        self.equation = problem.equation
        self.observers = observers_of(self.equation)
        self.grid = SamplingGrid(self.equation.mesh)
        self.is_spread = problem.comm.size > 1 and is_large(snapshots.space.dim())
        """Whether no rank may hold a whole field."""
        self.mean = snapshots.weights @ snapshots.states.values
        self.norm = Norm.of(snapshots, l2_matrix(snapshots.space, self.equation))
        sample = snapshots.states.values[:: max(1, len(snapshots) // _SAMPLES)]
        self._sizes = {name: _squared_size(each, sample) for name, each in self.observers.items()}
        self.mean_sizes = {
            name: _squared_size_of_mean(each, self.mean, _LEAST_MEAN**2 * self._sizes[name])
            for name, each in self.observers.items()
        }
        self.diagnostic = problem.diagnostic if snapshots.ftle else None
        if problem.diagnostic:
            self.windows = Windows(problem.diagnostic, velocity_of(discretise(self.equation))[1])
        if self.diagnostic:
            self.seeds = self.windows.space
            self._seed_mass = l2_matrix(self.seeds)
            self._ftle = self.full_ftle(snapshots)
            self.mean_sizes["ftle"] = squared_norm(self._seed_mass, self._ftle)

    def picture(self, state: np.ndarray, name: str | None = None) -> np.ndarray:
        observer = self.observers[name] if name else leading_observer(self.equation)
        return self.grid(as_function(observer.space, observer(state)))

    def distance(self, name: str, left: np.ndarray, right: np.ndarray) -> float:
        observer = self.observers[name]
        return squared_norm(observer.mass, observer(left) - observer(right))

    def ftle_error(self, mean: np.ndarray | None) -> float:
        return np.inf if mean is None else squared_norm(self._seed_mass, mean - self._ftle)

    def _first_window(self, times: np.ndarray) -> int:
        """Return the number of the first time from which a reduced run can look a horizon back."""
        horizon = self.diagnostic.horizon if self.diagnostic else 0.0
        return min(int(np.searchsorted(times, times[0] - horizon * (1 - 1e-9))), len(times) - 1)

    def full_ftle(self, snapshots: Snapshots) -> np.ndarray:
        mean = snapshots[self._first_window(snapshots.times) :].mean_ftle()
        if mean.function_space() != self.seeds:
            mean = fd.Function(self.seeds).interpolate(mean)
        return values_of(mean)

    def reduced_ftle(self, basis: Basis, run: Trajectory) -> np.ndarray | None:
        """Return the time mean of a reduced run's FTLE, or None if the model blows up."""
        starts = run.times[self._first_window(run.times) :]
        with suppress(BlowUpError):
            if self.diagnostic and run.stop_time is None:
                series = self.windows.series(ReducedFlow(self.equation, basis, run), starts)
                weighted = zip(time_weights(starts), series, strict=True)
                return np.asarray(sum(weight * values for weight, (values, _) in weighted))
        return None

    def _errors_of(self, part: Snapshots) -> dict[str, float]:
        """Return the errors of the plain mean of some of the full model's snapshots."""
        mean = part.weights @ part.states.values
        row = {f"{name}_error": self.distance(name, mean, self.mean) for name in self.observers}
        return row | (
            {"ftle_error": self.ftle_error(self.full_ftle(part))} if self.diagnostic else {}
        )

    def relative_errors(self, row: dict[str, Any]) -> dict[str, float]:
        """Return the relative errors that follow from the squared ones in a row."""
        return {
            f"{name}_relative_error": float(np.sqrt(row[f"{name}_error"] / size))
            for name, size in self.mean_sizes.items()
            if size and f"{name}_error" in row
        }

    def flag(self, row: dict[str, Any], energy: np.ndarray) -> str | None:
        """Return the reason why a model that did not blow up is of no use for long runs, if any."""
        name = next(iter(self.observers))
        true = self.snapshots.energy
        if not row[f"{name}_error"] <= self._sizes[name]:
            return f"its mean {name} is worse than a constant"
        mean = self.snapshots.weights @ true
        last = slice(4 * len(true) // 5, None)
        if mean <= 0:
            return None
        ratio = row["mean_energy"] / mean
        if not 1 / _WRONG_ENERGY <= ratio <= _WRONG_ENERGY:
            return f"its mean energy is {ratio:.2g} times the true one"
        ours = energy[last].mean()
        theirs = true[last].mean()
        if is_statistically_steady(true) or max(ours, theirs) < 0.1 * mean or theirs <= 0:
            return None
        if not 1 / _WRONG_FINAL_ENERGY <= ours / theirs <= _WRONG_FINAL_ENERGY:
            return f"its final energy is {ours / theirs:.2g} times the true one"
        return None

    def training_mean(self, training: Snapshots) -> dict[str, Any]:
        """Return the baseline row of a model that stays at the training mean."""
        mean = training.weights @ training.states.values
        energy = discretise(self.equation).derived(Energy)(mean, training.times[0])
        return self._errors_of(training) | {"mean_energy": energy, "energy_std": 0.0}

    def sampling_noise(self) -> dict[str, Any]:
        """Return the error that a second run of the full model would score, from batch means."""
        parts = np.array_split(np.arange(len(self.snapshots)), min(_BATCHES, len(self.snapshots)))
        rows = [self._errors_of(self.snapshots[part[0] : part[-1] + 1]) for part in parts]
        noise = {key: 2 * np.mean([row[key] for row in rows]) / (len(rows) - 1) for key in rows[0]}
        mean, deviation = mean_and_deviation(self.snapshots.energy, self.snapshots.weights)
        memory = memory_of(self.snapshots.times, self.snapshots.energy)
        return noise | {"mean_energy": mean, "energy_std": deviation, "memory": memory}


class BasisJudge:
    """Scores models on the leading modes of one basis."""

    def __init__(self, judge: Judge, basis: Basis, training: Snapshots) -> None:
        self._judge = judge
        self._basis = basis
        self._training = training
        snapshots = judge.snapshots
        states = judge.snapshots.states.values
        self._errors = {
            n: QuantityError(o, basis, judge.mean[None]) for n, o in judge.observers.items()
        }
        self._distances = Distances.between(basis.span, states, judge.norm)
        self._projected = self._distances.coefficients

        # Forecasts start where the basis has seen nothing, if there is such a time.
        times = snapshots.times
        lead = judge.problem.case.models.forecast_lead
        first = len(training) - 1 if len(training) < len(times) else 0
        ahead = max(1, round(lead / np.median(np.diff(times)))) if lead else 1
        last = len(times) - 1 - ahead
        starts = np.unique(np.linspace(first, last, _FORECASTS if last >= first else 0).astype(int))
        self._forecasts = [(start, start + ahead) for start in starts]
        targets = states[starts + ahead]
        mean = training.weights @ training.states.values
        self._forecast_error = QuantityError(
            leading_observer(judge.equation), basis, np.vstack([targets, mean])
        )
        self._climate_error = sum(
            judge.distance(next(iter(judge.observers)), t, mean) for t in targets
        )

    def _skill(self, model: ReducedModel) -> float:
        """Return the forecast skill: 1 if perfect, and 0 if no better than the training mean."""
        times = self._judge.snapshots.times
        total = sum(
            self._forecast_error(
                model.solve(self._projected[i, : model.rank], times[i : j + 1]).coefficients[-1], k
            )
            for k, (i, j) in enumerate(self._forecasts)
        )
        return 1 - total / self._climate_error if self._climate_error else np.nan

    def _subgrid_ftle(self, model: ReducedModel) -> np.ndarray | None:
        """Return the stretching of the discarded modes, on average over the training window.

        It is the full FTLE less that of the model restarted from each projected snapshot.
        """
        training = self._training
        restarted = Trajectory(
            model, training.times, self._projected[: len(training), : model.rank]
        )
        resolved = self._judge.reduced_ftle(self._basis, restarted)
        return None if resolved is None else self._judge.full_ftle(training) - resolved

    def score(
        self, runs: list[Trajectory], seconds: float
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return a row of errors.csv and arrays to draw, from an ensemble and one run's time."""
        judge = self._judge
        model = runs[0].model
        weights = self._judge.snapshots.weights
        alive = [run for run in runs if run.stop_time is None]
        ends = [run.stop_time for run in runs if run.stop_time is not None]
        row: dict[str, Any] = {
            "status": "ok" if len(alive) > len(ends) else "blew-up",
            "members": len(runs),
            "blew_up_share": len(ends) / len(runs),
            "blow_up_time": np.median(ends) if ends else None,
            "projection_error": self._distances.projection_error(model.rank, weights) ** 2,
            "forecast_skill": self._skill(model),
            "flag": doubt_about(runs),
        }
        if rules := model.system.rules:
            row["quadrature_points"] = sum(rule.points for rule in rules)
            row["quadrature_error"] = max(rule.error for rule in rules)
        if row["status"] != "ok":
            return row, {}
        lost = [np.inf] * len(ends)
        means = [weights @ run.coefficients for run in alive]
        for name, error in self._errors.items():
            row |= _statistics(name, [*map(error, means), *lost])
        energies = [mean_and_deviation(run.energy, weights) for run in alive]
        row["mean_energy"], row["energy_std"] = np.median(energies, axis=0)
        row["memory"] = np.median([memory_of(run.times, run.energy) for run in alive])
        state_errors = [self._distances.error(run.coefficients, weights) for run in alive]
        row["state_error"] = np.median([*state_errors, *lost])
        row["speedup"] = judge.snapshots.seconds / seconds
        arrays = {
            "energy": alive[0].energy,
            "mean": judge.picture(self._basis.span.state(means[0])),
        }
        if judge.diagnostic:
            fields = [judge.reduced_ftle(self._basis, run) for run in alive]
            row |= _statistics("ftle", [*map(judge.ftle_error, fields), *lost])
            if fields[0] is not None:
                arrays["ftle"] = judge.grid(as_function(judge.seeds, fields[0]))
            subgrid = self._subgrid_ftle(model) if judge.problem.case.models.subgrid_ftle else None
            if subgrid is not None:
                errors = [judge.ftle_error(None if f is None else f + subgrid) for f in fields]
                row["ftle_subgrid_error"] = np.median([*errors, *lost])
        row["flag"] = row["flag"] or judge.flag(row, alive[0].energy)
        return row | judge.relative_errors(row), arrays
