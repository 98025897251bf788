"""`infer`: from a basis and snapshots to a reduced model, with no equation.

This module turns Firedrake's objects into plain runs, and orders the steps. `selection.py` chooses
the model, `building.py` fits it, and `skill.py` measures it. Firedrake is imported only here, and
only when `infer` is called, since `forecast.py` works without it.
"""

import keyword
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fem_lagrom.core import formula
from fem_lagrom.core.checks import InputError, count, finite, require_memory
from fem_lagrom.core.ranks import on_root
from fem_lagrom.core.terminal import say
from fem_lagrom.inference import skill
from fem_lagrom.inference.building import described, model_of, with_noise
from fem_lagrom.inference.runs import Run, stacked, unbroken
from fem_lagrom.inference.selection import choose
from fem_lagrom.online.limits import LimitWarning
from fem_lagrom.online.model import ReducedModel

if TYPE_CHECKING:
    from fem_lagrom.bases.basis import Basis
    from fem_lagrom.full.snapshots import Snapshots

FEWEST_SNAPSHOTS = 8
_MOST_COORDINATES = 1000  # The rest of a longer record is left out of the measured errors.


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
    flow and the mean.

    Args:
        basis: Modes in the space of the snapshots, under any inner product.
        snapshots: One run, or a list of runs. Their times may be uneven.
        parameters: The value of each parameter in each run, as in {"speed": [1, 2, 3]}. By default
            they are the runs' own `parameters`. `with_parameters` then moves the model among them.
        seed: Fixes the noise in the later members of the model's ensembles.

    Returns:
        A model whose `closure` holds its "form", the modes "moved", the "penalty" and the "skill".
    """
    model, skills = inferred(basis, snapshots, parameters, count("seed", seed, least=0))
    say(f"The inferred model with r = {model.rank} is {described(model.closure)}.")
    say(skill.table(skills))
    if text := skill.caveat(skills):
        warnings.warn(text, LimitWarning, stacklevel=2)
    return model


def inferred(
    basis: "Basis",
    snapshots: "Snapshots | Sequence[Snapshots]",
    parameters: Mapping[str, Sequence[float]] | None,
    seed: int,
) -> tuple[ReducedModel, list[skill.Skill]]:
    """As `infer`, but it prints nothing."""
    from fem_lagrom.bases import POD, Basis
    from fem_lagrom.bases.pairing import fingerprint
    from fem_lagrom.bases.pod import listed_runs

    if not isinstance(basis, Basis):
        raise InputError("Give a basis and then the snapshots, as in infer(POD().fit(s, 10), s).")
    given = listed_runs(snapshots)
    _require_enough(given)
    require_memory(200.0 * len(basis) ** 3, f"A model with r = {len(basis)}", "Lower r.")
    values = _parameter_values(given, parameters)

    def runs_in(modes: "Basis") -> list[Run]:
        pairs = zip(given, values, strict=True)
        return unbroken([Run(run.times, modes.project(run), own) for run, own in pairs])

    reduced = runs_in(basis)
    if np.ptp(stacked(reduced), axis=0).max() <= 1e-12 * np.abs(stacked(reduced)).max():
        raise InputError(
            "The snapshots do not change on these modes, so there is nothing to infer."
        )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        rank = min(sum(map(len, given)), _MOST_COORDINATES)
        is_centred = any(basis.space.comm.allgather(bool(basis.span.offset.any())))
        whole = runs_in(POD(subtract_mean=is_centred).fit(given, rank))

    def fit() -> tuple[ReducedModel, list[skill.Skill]]:
        found = skill.hindcasts(whole, len(basis), is_centred)
        model = model_of(reduced, choose(whole, len(basis), is_centred))
        return with_noise(model, reduced, found.offsets, found.errors, seed), found.skills

    model, skills = on_root(basis.space.comm, fit)
    fixed = tuple(name for name, (low, high) in model.limits.ranges.items() if low == high)
    return replace(
        model,
        system=replace(model.system, energy=_energy(basis, given[0]), frozen=fixed),
        closure=model.closure | {"skill": [each._asdict() for each in skills]},
        basis_fingerprint=fingerprint(basis),
    ), skills


def _require_enough(runs: Sequence["Snapshots"]) -> None:
    lengths = list(map(len, runs))
    if min(lengths) < 2 or sum(lengths) < FEWEST_SNAPSHOTS or (max(lengths) < 4 and len(runs) < 5):
        raise InputError(
            f"There are too few snapshots to fit a model and to test it: the runs have {lengths}. "
            f"Give at least {FEWEST_SNAPSHOTS} in one run, and at least 2 in every run."
        )


def _parameter_values(
    runs: Sequence["Snapshots"], given: Mapping[str, Sequence[float]] | None
) -> list[dict[str, float]]:
    """For each run, the parameters that all the runs have, and then the `given` ones."""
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
    """E, where (1, a) E (1, a) is the equation's energy, or else half the squared L2 norm."""
    from fem_lagrom.equation.energy import Energy
    from fem_lagrom.equation.equation import assigned, discretise
    from fem_lagrom.fem.algebra import apply
    from fem_lagrom.fem.arrays import summed

    span, equation = basis.span, snapshots.equation
    if equation is None:
        fields = np.vstack([span.offset, span.modes])
        return summed(basis.space.comm, fields @ apply(span.mass, fields).T) / 2
    with assigned(equation, {name: snapshots.parameters[name] for name in equation.parameters}):
        discrete = discretise(equation)
        energy, modes = discrete.derived(Energy), discrete.extended_modes(span.offset, span.modes)
        energy.require_quadratic()
        parts = [
            discrete.unknowns.factor(p.formula) * energy.matrix(p, modes) for p in energy.pieces
        ]
    return np.sum(parts, axis=0)
