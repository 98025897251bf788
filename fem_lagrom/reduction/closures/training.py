"""Projects the training runs to small arrays, so that fitting a closure needs no finite elements.

A closure learns the residual, which is the true rate of change of the coefficients minus the
reduced model's. For runs of our full model, the true rate is the full equation's right-hand side at
each snapshot. Another solver may obey a different equation, so the rate of its snapshots is the
derivative of a spline through them.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import correlate

from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.core.times import mean_and_deviation
from fem_lagrom.equation.equation import discretise, temporary_parameters
from fem_lagrom.fem.algebra import apply, assemble_matrix
from fem_lagrom.fem.arrays import summed
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.pod import listed_runs
from fem_lagrom.reduction.bases.products import evolving_arguments
from fem_lagrom.reduction.galerkin.projection_spaces import ProjectionSpaces
from fem_lagrom.reduction.galerkin.quantities import QuantityError, leading_observer, squared_norm
from fem_lagrom.simulation.snapshots.snapshots import Snapshots, required_equation

_MEMBERS = 8
_LEAST_MEAN = 0.1  # The least squared size that a mean is taken to have, over the variance.
_SPLINE_DEGREE = 5
_UNRESOLVED = 0.3  # The relative error of central differences at about five snapshots a period.


class TrainingRun:
    """Holds one run: its `times`, `parameters` and projected `coefficients` (snapshots, r)."""

    def __init__(self, basis: Basis, snapshots: Snapshots, projection: str) -> None:
        self.times = snapshots.times
        self.parameters = snapshots.parameters
        self.inputs = snapshots.inputs
        self.coefficients = basis.project(snapshots)
        self._is_simulated = snapshots.simulated
        self._measured = None if snapshots.simulated else _rates(self.times, self.coefficients)
        if self._measured is None:
            equation = required_equation(snapshots)
            with temporary_parameters(equation, symbol_values(self)):
                discrete = discretise(equation)
                tests = ProjectionSpaces(discrete, basis.span, projection).tests
                pairs = zip(snapshots.states.values, self.times, strict=True)
                loads = [tests @ discrete.load(state, time).array for state, time in pairs]
            self._loads = summed(basis.space.comm, np.array(loads))

    def at_own_parameters(self, model: ReducedModel) -> ReducedModel:
        """The model at this run's parameter values and signals."""
        if signals := {name: self.inputs[name] for name in self.inputs if name in model.inputs}:
            model = model.with_inputs(**signals)
        changed = {
            name: value
            for name, value in self.parameters.items()
            if model.parameters.get(name, value) != value
        }
        return model.with_parameters(**changed) if changed else model

    def rates(self, model: ReducedModel) -> np.ndarray:
        """The true a' (snapshots, r), without the part that the Dirichlet data dictate."""
        system = self.at_own_parameters(model).system
        if self._measured is None:
            return self._loads[:, : model.rank] @ system.inverse_mass.T
        return self._measured[:, : model.rank] @ (system.inverse_mass @ system.mass).T

    def residuals(self, model: ReducedModel) -> np.ndarray:
        """The true a' minus the reduced model's a', with the shape (snapshots, r)."""
        if self._measured is None and not self._is_simulated:
            warnings.warn(
                "The snapshots are too far apart to show their own rate of change, so the closure "
                "assumes that they obey the equation. If they may not, give at least eight "
                "snapshots to a period of the motion.",
                stacklevel=2,
            )
        model = self.at_own_parameters(model)
        own = np.array(list(map(model.tendency, self.coefficients[:, : model.rank], self.times)))
        # Multiplying by the mass and back drops what the Dirichlet data dictate.
        return self.rates(model) - own @ (model.system.inverse_mass @ model.system.mass).T


def _rates(times: np.ndarray, coefficients: np.ndarray) -> np.ndarray | None:
    """The derivative of a spline through the coefficients, or None if the times are too sparse."""
    if len(times) <= _SPLINE_DEGREE:
        return None
    rates = make_interp_spline(times, coefficients, _SPLINE_DEGREE).derivative()(times)
    rough = np.gradient(coefficients, times, axis=0, edge_order=2)
    return rates if np.linalg.norm(rates - rough) <= _UNRESOLVED * np.linalg.norm(rates) else None


class Training:
    """The training data for any model of this `projection` on the leading modes of `basis`.

    Attributes:
        parts: A `TrainingRun` for each run.
        times, weights, coefficients: The arrays of all the runs, joined end to end. Every run has
            the same total weight.
        stiffness: The matrix (r, 1 + r) of the products of each mode's gradient with the gradients
            of the offset and of the modes.
        variance: The variance of the full states, in the L2 norm.
        energy: The mean and the standard deviation of the full states' energy.
        memory: The time in which the autocorrelation of that energy halves, or NaN.
    """

    def __init__(
        self, basis: Basis, snapshots: Snapshots | Sequence[Snapshots], projection: str
    ) -> None:
        runs = listed_runs(snapshots)
        comm = basis.space.comm
        span = basis.span
        equation = required_equation(runs[0])
        self.parts = [TrainingRun(basis, run, projection) for run in runs]
        self.times = np.concatenate([run.times for run in runs])
        self.weights = np.concatenate([run.weights for run in runs]) / len(runs)
        self.coefficients = np.concatenate([part.coefficients for part in self.parts])
        gradients = map(fd.grad, evolving_arguments(basis.space, equation))
        laplacian = apply(assemble_matrix(fd.inner(*gradients) * fd.dx), span.tests)
        self.stiffness = summed(comm, laplacian @ np.vstack([span.offset, span.modes]).T)
        mean = np.mean([run.weights @ run.states.values for run in runs], axis=0)
        deviations = (state - mean for run in runs for state in run.states.values)
        self.variance = self.weights @ [squared_norm(span.mass, each) for each in deviations]
        observer = leading_observer(equation)
        self.mean_error = QuantityError(observer, basis, mean[None])
        # A mean that nearly cancels is no scale for errors, so the fluctuations then give one.
        sample = self.coefficients[:: max(1, len(self.times) // 50)]
        least_size = _LEAST_MEAN * np.mean([self.mean_error(a) for a in sample])
        self._mean_size = max(squared_norm(observer.mass, observer(mean)), least_size) or 1.0
        energy = np.concatenate([run.energy for run in runs])
        self.energy, self.memory = mean_and_deviation(energy, self.weights), self.memory_of(energy)

    def evolving_coefficients(self, model: ReducedModel) -> np.ndarray:
        """The model's `coefficients`, with zeros for the multipliers, which no closure may use."""
        return self.coefficients[:, : model.rank] * ~model.system.algebraic

    def memory_of(self, values: np.ndarray) -> float:
        """The memory of a series at these `times`, as a mean over the runs in which it varies."""
        pieces = np.split(values, np.cumsum([len(part.times) for part in self.parts])[:-1])
        memories = np.array(list(map(memory_of, (part.times for part in self.parts), pieces)))
        varies = np.isfinite(memories)
        return float(memories[varies].mean()) if varies.any() else np.nan

    def residuals(self, model: ReducedModel) -> np.ndarray:
        """The residuals (snapshots, r) of all the runs, each at its own parameter values."""
        return np.concatenate([part.residuals(model) for part in self.parts])

    def time_scale(self, model: ReducedModel) -> float:
        """The time in which the projected flow changes by the size of its fluctuations."""
        a = self.coefficients[:, : model.rank]
        energy = np.abs(np.diag(model.system.energy)[1:])
        rates = np.concatenate([part.rates(model) for part in self.parts])
        size, rate = (mean_and_deviation(x, self.weights)[1] ** 2 @ energy for x in (a, rates))
        longest = np.ptp(self.times) or 1.0
        return float(np.clip(np.sqrt(size / rate) if rate else longest, model.step, longest))

    def runs(self, model: ReducedModel, seed: int) -> list[Trajectory]:
        """Run an ensemble, in which each member goes through all the training runs in turn."""
        ensembles = []
        for part in self.parts:
            start = part.coefficients[0, : model.rank]
            own = part.at_own_parameters(model)
            ensembles.append(
                own.ensemble(start, part.times, _MEMBERS, seed=seed, start=part.times[0])
            )
        return [self._joined(members) for members in zip(*ensembles, strict=True)]

    def _joined(self, members: Sequence[Trajectory]) -> Trajectory:
        """Join one member's runs at the several parameter values into one trajectory."""
        coefficients = np.concatenate([run.coefficients for run in members])
        stopped = [run for run in members if run.stop_time is not None]
        return replace((stopped or members)[0], times=self.times, coefficients=coefficients)

    def misfit(self, runs: list[Trajectory]) -> float:
        """How far the statistics of the `runs` are from those of training, or infinity.

        It is the mean, over the runs, of the relative squared errors in the time mean of the first
        quantity, and in the mean and the standard deviation of the energy. A blow-up gives
        infinity.
        """
        if any(run.stop_time is not None for run in runs):
            return np.inf
        means = [self.mean_error(self.weights @ run.coefficients) for run in runs]
        energies = np.array([mean_and_deviation(run.energy, self.weights) for run in runs])
        gaps = (energies - self.energy) / (self.energy[0] or 1.0)
        return float(np.mean(means) / self._mean_size + np.mean(np.sum(gaps**2, axis=1)))


def memory_of(times: np.ndarray, values: np.ndarray) -> float:
    """The lag at which the sample autocorrelation of `values` (times,) first falls to one half.

    Uneven times are first interpolated to even ones. The result is NaN for a constant series.
    """
    even = np.linspace(times[0], times[-1], len(times))
    series = np.interp(even, times, values)
    deviations = series - series.mean()
    if not deviations.std() > 1e-9 * np.abs(series).max():
        return np.nan
    covariances = correlate(deviations, deviations)[len(times) - 1 :]
    correlations = np.append(covariances / covariances[0], 0.0)
    k = int(np.argmax(correlations <= 0.5))
    lag = k - (0.5 - correlations[k]) / (correlations[k - 1] - correlations[k])
    return float(lag * (even[1] - even[0]))
