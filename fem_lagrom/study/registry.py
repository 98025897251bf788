"""The bases and closures that a case can name. To add one, add a line here.

The case's checks, the study's file names and `recipes.py` all read these tables. The classes are
given by name, so that a case can be checked before Firedrake is loaded.
"""

BASES = {
    "l2": "L2Product",
    "lambda": "LambdaProduct",
    "alpha": "AlphaProduct",
    "h1": "H1Product",
    "energy": "EnergyProduct",
    "random": "RandomMixtures",
}
"""Classes of `fem_lagrom.bases`. Each is an inner product for the POD, or else a whole method."""

CLOSURES = {
    "eddy-viscosity": "EddyViscosity",
    "data-driven": "DataDrivenCorrection",
    "calibration": "Calibration",
    "regression": "Regression",
    "stochastic": "Stochastic",
}
"""Classes of `fem_lagrom.closures`. A case may also name "none"."""
