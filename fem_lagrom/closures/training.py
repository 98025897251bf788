"""The training window, reduced to small arrays. Fitting then needs no finite elements."""

import firedrake as fd
import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.bases.products import evolving_arguments
from fem_lagrom.core.times import mean_and_deviation
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.algebra import apply, assemble_matrix
from fem_lagrom.fem.arrays import summed
from fem_lagrom.full.snapshots import Snapshots, required_equation
from fem_lagrom.online.model import ReducedModel, Trajectory
from fem_lagrom.reduction.quantities import QuantityError, leading_observer, squared_norm
from fem_lagrom.reduction.testing import tests_of

_MEMBERS = 8


class Training:
    """Serves any model of this `projection` on the leading modes of `basis`."""

    def __init__(self, basis: Basis, snapshots: Snapshots, projection: str) -> None:
        equation, comm, span = required_equation(snapshots), basis.space.comm, basis.span
        discrete, states = discretise(equation), snapshots.states.values
        self.times, self.weights = snapshots.times, snapshots.weights
        self.coefficients = basis.project(snapshots)
        tests, loads = tests_of(discrete, span, projection), []
        for state, time in zip(states, self.times, strict=True):
            loads.append(tests @ discrete.load(state, time).array)
        self._loads = summed(comm, np.array(loads))
        gradients = map(fd.grad, evolving_arguments(basis.space, equation))
        laplacian = apply(assemble_matrix(fd.inner(*gradients) * fd.dx), span.modes)
        self.stiffness = summed(comm, laplacian @ np.vstack([span.offset, span.modes]).T)
        observer, mean = leading_observer(equation), self.weights @ states
        self.variance = self.weights @ [squared_norm(span.mass, state - mean) for state in states]
        self.mean_error = QuantityError(observer, basis, mean[None])
        self._mean_size = squared_norm(observer.mass, observer(mean)) or 1.0
        self.energy = mean_and_deviation(snapshots.energy, self.weights)

    def residuals(self, model: ReducedModel) -> np.ndarray:
        """The full model's tendency, projected, less the reduced model's: (snapshots, r)."""
        r, system = model.rank, model.system
        own = np.array(list(map(model.tendency, self.coefficients[:, :r], self.times)))
        # Multiplying by the mass and back drops what the boundary inputs dictate.
        return (self._loads[:, :r] - own @ system.mass.T) @ system.inverse_mass.T

    def time_scale(self, model: ReducedModel) -> float:
        """In which the projected flow changes by the size of its fluctuations, in the energy."""
        a, energy = self.coefficients[:, : model.rank], np.abs(np.diag(model.system.energy)[1:])
        rates = self._loads[:, : model.rank] @ model.system.inverse_mass.T
        size, rate = (mean_and_deviation(x, self.weights)[1] ** 2 @ energy for x in (a, rates))
        longest = np.ptp(self.times) or 1.0
        return float(np.clip(np.sqrt(size / rate) if rate else longest, model.step, longest))

    def runs(self, model: ReducedModel, seed: int) -> list[Trajectory]:
        """An ensemble over the training window."""
        return model.ensemble(self.coefficients[0, : model.rank], self.times, _MEMBERS, seed=seed)

    def misfit(self, runs: list[Trajectory]) -> float:
        """The mean, over the runs, of the relative squared errors in the time mean of the first
        quantity and in the mean and deviation of energy. It is infinite if one blew up."""
        if any(run.blow_up_time is not None for run in runs):
            return np.inf
        means = [self.mean_error(self.weights @ run.coefficients) for run in runs]
        energies = np.array([mean_and_deviation(run.energy, self.weights) for run in runs])
        gaps = (energies - self.energy) / (self.energy[0] or 1.0)
        return float(np.mean(means) / self._mean_size + np.mean(np.sum(gaps**2, axis=1)))
