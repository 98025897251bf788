"""`infer`: learn a reduced model from a basis and snapshots, with no equation.

This module turns Firedrake's objects into plain runs, and calls the other modules in order. Only it
imports Firedrake, and only when `infer` is called, because `forecast.py` must work without it.
"""

import keyword
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fem_lagrom.core.checks import InputError, count, finite, require_memory
from fem_lagrom.core.formulas import formula
from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.terminal import say
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.reduction.inference import skill
from fem_lagrom.reduction.inference.reduced_model import describe_model, fitted_model, with_noise
from fem_lagrom.reduction.inference.runs import MANY_RUNS, cut_at_gaps, stacked
from fem_lagrom.reduction.inference.selection import choose
from fem_lagrom.reduction.replay import Run

if TYPE_CHECKING:
    from fem_lagrom.reduction.bases.basis import Basis
    from fem_lagrom.simulation.snapshots.snapshots import Snapshots

FEWEST_SNAPSHOTS = 8
_MOST_COORDINATES = 1000  # The measured errors leave out what this many POD modes miss.


def infer(
    basis: "Basis",
    snapshots: "Snapshots | Sequence[Snapshots]",
    *,
    parameters: Mapping[str, Sequence[float]] | None = None,
    seed: int = 0,
) -> ReducedModel:
    """Learn a reduced model from snapshots alone, and print its skill against lead time.

    The model is a' = b + A a + B(a, a), and a damping far from the data keeps it bounded. Its
    form (linear or quadratic), its penalty and the number of modes that it moves are chosen by
    validating long forecasts. The other modes decay to their means. A periodic forcing is
    chosen instead if it forecasts much better.

    The skill is measured on the last quarter of the data, by a model and a basis that were made
    without it. A `LimitWarning` names the leads at which that model did not beat both the frozen
    flow and the mean. If the returned model does worse on those data, its errors are reported.

    Args:
        basis: Modes in the space of the snapshots, under any inner product.
        snapshots: One run, or a list of runs. Their times may be uneven.
        parameters: The value of each parameter in each run, as in {"speed": [1, 2, 3]}. By default
            they are the runs' own `parameters`. `with_parameters` then moves the model among them.
        seed: Fixes the noise in the later members of the model's ensembles.

    Returns:
        A model whose `closure` holds its "form", the modes "moved", the "penalty" and the "skill".
    """
    model, skills = model_and_skills(basis, snapshots, parameters, count("seed", seed, least=0))
    say(f"The inferred model with r = {model.rank} is {describe_model(model.closure)}.")
    say(skill.table(skills))
    if text := skill.warning_text(skills):
        warnings.warn(text, LimitWarning, stacklevel=2)
    return model


def model_and_skills(
    basis: "Basis",
    snapshots: "Snapshots | Sequence[Snapshots]",
    parameters: Mapping[str, Sequence[float]] | None,
    seed: int,
) -> tuple[ReducedModel, list[skill.Skill]]:
    """Do what `infer` does, but return the skill without printing it."""
    from fem_lagrom.reduction.bases.basis import Basis
    from fem_lagrom.reduction.bases.pairing import fingerprint
    from fem_lagrom.reduction.bases.pod import (
        POD,
        basis_of,
        joined_runs,
        listed_runs,
        span_and_spectrum,
    )

    if not isinstance(basis, Basis):
        raise InputError("Give a basis and then the snapshots, as in infer(POD().fit(s, 10), s).")
    given = listed_runs(snapshots)
    require_memory(200.0 * len(basis) ** 3, f"A model with r = {len(basis)}", "Lower r.")
    values = _parameter_values(given, parameters)

    def as_runs(measure: Callable[["Snapshots"], np.ndarray]) -> list[Run]:
        pairs = zip(given, values, strict=True)
        return cut_at_gaps([Run(run.times, measure(run), own) for run, own in pairs])

    _require_enough(list(map(len, given)), "the runs")
    reduced = as_runs(basis.project)
    _require_enough([len(run.times) for run in reduced], "the pieces between the long gaps")
    if np.ptp(stacked(reduced), axis=0).max() <= 1e-12 * np.abs(stacked(reduced)).max():
        raise InputError(
            "The snapshots do not change on these modes, so there is nothing to infer."
        )
    projection = skill.ProjectedRuns(reduced, as_runs(partial(_squared_distances, basis)))
    is_centred = any(basis.space.comm.allgather(bool(basis.span.offset.any())))
    data = joined_runs(given)
    rank = min(len(data), _MOST_COORDINATES)
    span, spectrum = span_and_spectrum(POD(), data, is_centred, basis.span.scales, rank)
    whole = as_runs(basis_of(span, spectrum, given, data).project)

    def fit() -> tuple[ReducedModel, list[skill.Skill]]:
        model = fitted_model(reduced, choose(whole, len(basis), is_centred), is_centred)
        found = skill.hindcasts(whole, is_centred, model, projection)
        return with_noise(model, reduced, found.offsets, found.errors, seed), found.skills

    model, skills = on_root(basis.space.comm, fit)
    fixed = tuple(name for name, (low, high) in model.limits.ranges.items() if low == high)
    return replace(
        model,
        system=replace(model.system, energy=_energy(basis, given[0]), frozen=fixed),
        closure=model.closure | {"skill": [each._asdict() for each in skills]},
        basis_fingerprint=fingerprint(basis),
    ), skills


def _require_enough(lengths: list[int], name: str) -> None:
    """Refuse runs of these `lengths` if they leave nothing to fit or nothing to hold out."""
    is_divisible = max(lengths) >= 4 or len(lengths) >= MANY_RUNS
    if min(lengths) < 2 or sum(lengths) < FEWEST_SNAPSHOTS or not is_divisible:
        raise InputError(
            f"There are too few snapshots to fit a model and to test it: {name} have {lengths}. "
            f"Give at least {FEWEST_SNAPSHOTS} in one run, and at least 2 in every run."
        )


def _squared_distances(basis: "Basis", snapshots: "Snapshots") -> np.ndarray:
    """Return the squared L2 distance from each snapshot to its projection onto the basis."""
    from fem_lagrom.fem.fields.transfer import series_on
    from fem_lagrom.reduction.bases.distances import Distances
    from fem_lagrom.reduction.bases.norm import Norm

    states = series_on(snapshots.states, basis.space, "snapshots", "the basis").values
    distances = Distances.between(basis.span, states, Norm(basis.space, basis.span.mass))
    return distances.remainder_squares.sum(axis=0)


def _parameter_values(
    runs: Sequence["Snapshots"], given: Mapping[str, Sequence[float]] | None
) -> list[dict[str, float]]:
    """List the parameter values of each run. The `given` ones replace those that the runs hold."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"parameters must map each name to its value in each run, like {{'speed': [1, 2, 3]}}, "
            f"not {given!r}."
        )
    shared = [name for name in runs[0].parameters if all(name in run.parameters for run in runs)]
    columns = {name: [run.parameters[name] for run in runs] for name in shared} | dict(given or {})
    for name, column in columns.items():
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or name == formula.TIME or formula.symbols(name) != {name}:
            raise InputError(f"'{name}' cannot name a parameter. Choose another name.")
        if np.shape(column) != (len(runs),):
            raise InputError(f"Give a list with one value of {name} for each of {len(runs)} runs.")
    return [
        {name: finite(f"The parameter {name}", column[k]) for name, column in columns.items()}
        for k in range(len(runs))
    ]


def _energy(basis: "Basis", snapshots: "Snapshots") -> np.ndarray:
    """Return the matrix E for which (1, a) E (1, a) is the energy, or else |u|^2 / 2 in L2."""
    from fem_lagrom.equation.energy import Energy
    from fem_lagrom.equation.equation import discretise, temporary_parameters
    from fem_lagrom.fem.algebra import apply
    from fem_lagrom.fem.arrays import summed
    from fem_lagrom.reduction.bases.products import l2_matrix

    span = basis.span
    equation = snapshots.equation
    if equation is None:
        fields = np.vstack([span.offset, span.modes])
        return summed(basis.space.comm, fields @ apply(l2_matrix(basis.space), fields).T) / 2
    with temporary_parameters(
        equation, {name: snapshots.parameters[name] for name in equation.parameters}
    ):
        discrete = discretise(equation)
        energy = discrete.derived(Energy)
        modes = discrete.extended_modes(span.offset, span.modes)
        energy.require_quadratic()
        parts = [
            discrete.form_inputs.factor(p.formula) * energy.matrix(p, modes) for p in energy.pieces
        ]
    return np.sum(parts, axis=0)
