"""The bases and closures that a case can name."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from fem_lagrom import bases, closures
from fem_lagrom.bases.basis import Basis
from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import Equation
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.online.model import ReducedModel
from fem_lagrom.reduction.projection import galerkin
from fem_lagrom.study.case import Case, ModelsSection
from fem_lagrom.study.results import BasisKey

PRODUCTS: dict[str, Callable[[], bases.InnerProduct]] = {
    "l2": bases.L2Product,
    "lambda": bases.LambdaProduct,
    "h1": bases.H1Product,
    "energy": bases.EnergyProduct,
}
CLOSURES: dict[str, Callable[..., closures.Closure]] = {
    "eddy-viscosity": closures.EddyViscosity,
    "data-driven": closures.DataDrivenCorrection,
    "calibration": closures.Calibration,
    "regression": closures.Regression,
    "stochastic": closures.Stochastic,
}


def fit_basis(
    key: BasisKey, training: Snapshots | Sequence[Snapshots], rank: int, case: Case
) -> bases.Basis:
    """With up to `rank` modes: as many as are above round-off."""
    centre = case.models.subtract_mean
    method: bases.POD | bases.RandomMixtures
    if key.basis == "random":
        method = bases.RandomMixtures(case.seed, subtract_mean=centre)
    elif key.alpha is None:
        method = bases.POD(PRODUCTS[key.basis](), subtract_mean=centre)
    else:
        method = bases.POD(bases.AlphaProduct(key.alpha), subtract_mean=centre)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        basis = method.fit(training, rank)
    return replace(basis, spectrum=basis.spectrum.as_known())


def galerkin_models(
    equation: Equation,
    basis: Basis,
    ranks: set[int],
    settings: ModelsSection,
    notes: list[str],
    projection: str,
) -> dict[int, ReducedModel]:
    """One for each r that has enough modes for the Dirichlet data; `notes` gains the others."""
    options: dict[str, Any] = {"step": settings.step, "tolerance": settings.quadrature_tolerance}
    options |= {"projection": projection, "check": False}  # The study judges its models itself.
    largest, models = galerkin(equation, basis, **options), {}
    for r in sorted(ranks):
        try:
            models[r] = largest[:r]
        except InputError as error:
            notes.append(f"r = {r} is left out. {error}")
            continue
        if largest.system.rules and r < len(basis):  # A rule is trained for one r.
            models[r] = galerkin(equation, basis[:r], **options)
    return models
