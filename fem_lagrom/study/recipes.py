"""Builds the bases, closures and models that a case names. `registry.py` lists the names."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import Equation
from fem_lagrom.models.model import ReducedModel, with_start
from fem_lagrom.models.start import Start
from fem_lagrom.models.variation import ParametricArray, Variation
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.pod import POD
from fem_lagrom.reduction.bases.products import InnerProduct
from fem_lagrom.reduction.closures.closure import Closure
from fem_lagrom.reduction.galerkin.projection import galerkin
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.case import Case, ModelsSection
from fem_lagrom.study.registry import BASES, CLOSURES
from fem_lagrom.study.results import BasisKey


def closure_named(name: str, seed: int) -> Closure:
    return resolve_name(CLOSURES[name])(seed=seed)


def fit_basis(
    key: BasisKey, training: Snapshots | Sequence[Snapshots], rank: int, case: Case
) -> Basis:
    """Return the basis with `rank` modes, or with fewer if the others are only round-off."""
    centre = case.models.subtract_mean
    kind = resolve_name(BASES[key.basis])
    if issubclass(kind, InnerProduct):
        product = kind() if key.alpha is None else kind(key.alpha)
        method = POD(product, subtract_mean=centre)
    else:
        method = kind(case.seed, subtract_mean=centre)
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
    """Return a model for each r.

    One with too few modes for the Dirichlet data gets a note instead.
    """
    options: dict[str, Any] = {"step": settings.step, "tolerance": settings.quadrature_tolerance}
    options |= {"projection": projection, "check": False}  # The study judges its models itself.
    largest = galerkin(equation, basis, **options)
    models = {}
    for r in sorted(ranks):
        try:
            models[r] = largest[:r]
        except InputError as error:
            notes.append(f"r = {r} is left out. {error}")
            continue
        if largest.system.rules and r < len(basis):  # A rule is trained for one r.
            models[r] = galerkin(equation, basis[:r], **options)
    return models


def model_starting_at(model: ReducedModel, initial: np.ndarray, time: float) -> ReducedModel:
    """Return a coarse model that starts from the first snapshot, as a study's other models do."""
    fixed = Variation({"initial": ParametricArray(("1",), initial[None])})
    return with_start(model, Start(fixed, ()), float(time))
