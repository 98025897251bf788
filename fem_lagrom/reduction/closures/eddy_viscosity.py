"""A closure that adds a modal eddy viscosity (San and Iliescu) to a Galerkin model.

Its one amplitude is found by a search, in which `training.py` scores each candidate's statistics.
"""

from dataclasses import replace

import numpy as np

from fem_lagrom.core.checks import positive
from fem_lagrom.models.coarse.system import CoarseSystem
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.closures.closure import Closure
from fem_lagrom.reduction.closures.training import Training


class EddyViscosity(Closure):
    """Adds -amplitude (k / r) (grad u, grad phi_k) to a_k', where phi_k is mode k of r.

    The unknowns of a coarse model have no order, so each gets the whole amplitude.

    Args:
        amplitude: The largest viscosity. By default it is fitted to the training statistics.
        seed: The seed of the ensembles in that fit.
    """

    name = "eddy-viscosity"

    def __init__(self, amplitude: float | None = None, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        self.amplitude = (
            None if amplitude is None else positive("amplitude", amplitude, or_zero=True)
        )

    def _fit(self, model: ReducedModel, training: Training) -> ReducedModel:
        r = model.rank
        friction = -np.arange(1, r + 1)[:, None] / r * training.stiffness[:r, : r + 1]
        if isinstance(model.system, CoarseSystem):
            friction = -model.system.inverse_mass @ training.stiffness

        def closed(amplitude: float) -> ReducedModel:
            constant = amplitude * friction[:, 0]
            linear = amplitude * friction[:, 1:]
            term = replace(Term.zero(r), constant=constant, linear=linear)
            return self._closed(model, term, amplitude=float(amplitude))

        if self.amplitude is not None:
            return closed(self.amplitude)
        # Search up to the largest amplitude at which the step is stable, and then refine the best.
        most = 1 / (model.step * (np.linalg.norm(friction[:, 1:], 2) or 1.0))
        rough = self._best([closed(a) for a in (0, *most * np.logspace(-4, 0, 9))], training)
        factors = np.logspace(-1 / 3, 1 / 3, 5)
        return self._best([closed(rough.closure["amplitude"] * f) for f in factors], training)
