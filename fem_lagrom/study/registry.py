"""The bases and closures that a case can name. To add one, add a line here and nothing else.

Each class is given as "module:Class", so that a case can be checked before Firedrake is loaded.
The checks of a case, the file names of a study and `recipes.py` all read these tables. File names
hold the keys, so a key may have only lower-case letters, digits and hyphens.
"""

BASES = {
    "l2": "fem_lagrom.reduction.bases.products:L2Product",
    "lambda": "fem_lagrom.reduction.bases.products:LambdaProduct",
    "alpha": "fem_lagrom.reduction.bases.products:AlphaProduct",
    "h1": "fem_lagrom.reduction.bases.products:H1Product",
    "energy": "fem_lagrom.reduction.bases.products:EnergyProduct",
    "random": "fem_lagrom.reduction.bases.pod:RandomMixtures",
}
"""Each class is an `InnerProduct` for the POD, or else a `SnapshotMethod` that takes a seed."""

CLOSURES = {
    "eddy-viscosity": "fem_lagrom.reduction.closures.eddy_viscosity:EddyViscosity",
    "data-driven": "fem_lagrom.reduction.closures.data_driven:DataDrivenCorrection",
    "calibration": "fem_lagrom.reduction.closures.calibration:Calibration",
    "regression": "fem_lagrom.reduction.closures.regression:Regression",
    "stochastic": "fem_lagrom.reduction.closures.stochastic:Stochastic",
}
"""Each class is a `Closure` that takes the keyword `seed`. A case may also name "none"."""
