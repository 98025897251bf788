"""The base class of all closures.

A closure models the effect of the discarded modes. It takes a Galerkin model and snapshots, and
returns the same model with one more term, which is fitted to the arrays of `training.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from fem_lagrom.core.checks import InputError, count
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import INFERRED, ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.pairing import require_pair
from fem_lagrom.reduction.closures.training import Training
from fem_lagrom.simulation.snapshots.snapshots import Snapshots


class Closure(ABC):
    """A fitted term of a', which is saved with the model. `seed` seeds the fit's ensembles."""

    name: str

    def __init__(self, *, seed: int = 0) -> None:
        self.seed = count("seed", seed, least=0)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in vars(self).items())})"

    def fit(
        self, model: ReducedModel, basis: Basis, training: Snapshots | Sequence[Snapshots]
    ) -> ReducedModel:
        """Fit the closure, and return the closed model.

        Args:
            model: A Galerkin model on the leading modes of `basis`.
            basis: Its basis, or a larger one that starts with it.
            training: The snapshots to fit to, with their equation: one run, or a list of runs. Each
                is compared with the model at that run's own parameter values. If all have the same
                values, the closed model takes those.
        """
        if model.steady:
            raise InputError("A closure corrects an evolution. Give a steady model more modes.")
        if model.closure["name"] == INFERRED:
            raise InputError("An inferred model is already fitted to data, so it takes no closure.")
        if model.system.correction is not None:
            raise InputError("This model already has a closure. Start from the Galerkin model.")
        require_pair(model, basis)
        arrays = Training(basis[: model.rank], training, model.system.projection)
        first, *others = arrays.parts
        if all(other.parameters == first.parameters for other in others):
            moved = first.at_own_parameters(model)
            has_one_signal = all(other.inputs == first.inputs for other in others)
            model = moved if has_one_signal else model.with_parameters(**moved.parameters)
        return self._fit(model, arrays)

    def fit_on_arrays(self, model: ReducedModel, training: Training) -> ReducedModel:
        """Fit as `fit` does, but from a ready `Training`, so that any thread may call it."""
        return self._fit(model, training)

    @abstractmethod
    def _fit(self, model: ReducedModel, training: Training) -> ReducedModel:
        """Fit the term and return the closed model. It uses only arrays, so it is thread-safe."""

    def _closed(self, model: ReducedModel, term: Term, **fitted: Any) -> ReducedModel:
        """Add `term` to the model, and record the `fitted` values with it."""
        system = replace(model.system, correction=term)
        closure = {"name": self.name, **fitted}
        limits = model.limits.ranges_only()
        return replace(model, system=system, closure=closure, limits=limits)

    def _best(self, candidates: list[ReducedModel], training: Training) -> ReducedModel:
        """Choose the candidate whose statistics best match the data's, or the last on a tie."""
        misfits = [training.misfit(training.runs(model, self.seed)) for model in candidates]
        return candidates[-1 - int(np.argmin(misfits[::-1]))]


class Tuner(Protocol):
    """Holds the coefficients of a closure that `tune` adjusts."""

    def add_damping(self) -> None: ...

    def update(self, runs: list[Trajectory], gain: float) -> None: ...


def tune(
    tuner: Tuner, present_model: Callable[[], ReducedModel], training: Training, seeds: range
) -> None:
    """Move a closure towards the training statistics, with an ensemble for each of the seeds."""
    for iteration, seed in enumerate(seeds):
        runs = training.runs(present_model(), seed)
        if any(run.stop_time is not None for run in runs):
            tuner.add_damping()
        else:  # Smaller updates in the second half average out the ensembles' sampling error.
            tuner.update(runs, gain=min(1.0, 4 ** (1 - 2 * iteration / len(seeds))))
