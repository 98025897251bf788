"""Models of what the discarded modes do, fitted on the training window alone."""

from fem_lagrom.closures.calibration import Calibration
from fem_lagrom.closures.closure import Closure
from fem_lagrom.closures.data_driven import DataDrivenCorrection
from fem_lagrom.closures.eddy_viscosity import EddyViscosity
from fem_lagrom.closures.regression import Regression
from fem_lagrom.closures.stochastic import Stochastic

__all__ = [
    "Calibration", "Closure", "DataDrivenCorrection", "EddyViscosity", "Regression", "Stochastic",
]  # fmt: skip
