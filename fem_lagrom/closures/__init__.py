"""Closures, which model the effect of the discarded modes on a Galerkin model.

A closure takes a model from `reduction` and training snapshots, and returns a `ReducedModel` with
more terms. `closure.py` has the base class, and `training.py` the data that all closures share.
"""

from fem_lagrom.closures.calibration import Calibration
from fem_lagrom.closures.closure import Closure
from fem_lagrom.closures.data_driven import DataDrivenCorrection
from fem_lagrom.closures.eddy_viscosity import EddyViscosity
from fem_lagrom.closures.regression import Regression
from fem_lagrom.closures.stochastic import Stochastic

__all__ = [
    "Calibration", "Closure", "DataDrivenCorrection", "EddyViscosity", "Regression", "Stochastic",
]  # fmt: skip
