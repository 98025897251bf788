"""What a basis remembers of its training runs, in the form that `galerkin` needs.

The runs give the parameter ranges of the model, the samples for its quadrature rules, and the
states at which its time step is chosen.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from fem_lagrom.core.checks import InputError, finite, positive, unknown
from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.table import Table
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.arrays import summed
from fem_lagrom.models.modal.automatic_step import AutomaticStep
from fem_lagrom.models.signals import SignalPace, are_alike, part_of
from fem_lagrom.models.validity import Limits, Ranges
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.norm import Norm, evolving_entries
from fem_lagrom.reduction.bases.scales import UNEVEN
from fem_lagrom.reduction.galerkin.empirical_quadrature import Samples
from fem_lagrom.reduction.replay import Run

_STEP_SAMPLES = 32


def samples_of(runs: list[Run]) -> Samples:
    """Return the coefficients of all the runs' snapshots, with their times and parameter values."""
    symbols = [run.parameters | {formula.TIME: time} for run in runs for time in run.times]
    return Samples(np.concatenate([run.coefficients for run in runs]), symbols)


def minor_components(basis: Basis, equation: Equation) -> str:
    """Return a clause on the components that are too small to count in their vector's error.

    A vector that points in space has one error, and its space does not tell it from two species on
    a plane. The clause is empty if there are no such components.
    """
    comm = basis.space.comm
    states = basis.span.offset + basis.coefficients[sampled_rows(basis)] @ basis.span.modes
    fields = evolving_entries(equation)
    minor = []
    for name, part in zip(equation.state, basis.space.subspaces, strict=True):
        if name in fields:
            values = states[:, fields[name]].reshape(-1, part.block_size)
            means = summed(comm, values.sum(axis=0)) / summed(comm, len(values))
            sizes = np.sqrt(summed(comm, np.sum((values - means) ** 2, axis=0)))
            is_minor = (sizes > 0) & (UNEVEN * sizes < sizes.max())
            minor += [f"{name}[{k}]" for k in np.flatnonzero(is_minor)]
    return f", with the small {', '.join(minor)} judged only as part of a vector" if minor else ""


def checked_ranges(equation: Equation, ranges: Mapping[str, tuple[float, float]] | None) -> Ranges:
    """Validate the user's `ranges`, and return them as pairs (low, high)."""
    if not isinstance(ranges, Mapping | None):
        raise InputError(
            f"parameters must map names to ranges, like {{'k': (1, 4)}}, not {ranges!r}."
        )
    checked = {}
    for name, ends in (ranges or {}).items():
        if name in equation.inputs:
            raise InputError(
                f"{name} is an input. Give reduce its range as inputs={{'{name}': ...}}."
            )
        if name not in equation.parameters:
            raise unknown("parameter", name, equation.parameters)
        check = finite if name in equation.signed else positive
        checked[name] = checked_pair(name, ends, partial(check, f"The parameter {name}"))
    return checked


def checked_pair(name: str, ends: object, check: Callable[[float], float]) -> tuple[float, float]:
    """Return the `ends` (low, high) of one range, each of which must pass the `check`."""
    if not isinstance(ends, tuple | list | np.ndarray) or np.shape(ends) != (2,):
        raise InputError(
            f"The range of {name} must be a pair (low, high), not {ends!r}. The values inside "
            "it are chosen for you. To fix it, set it in the equation."
        )
    low, high = map(check, ends)
    if low > high:
        raise InputError(f"The range of {name} runs backward. Write it as ({high:g}, {low:g}).")
    return low, high


def trained_ranges(basis: Basis, equation: Equation) -> Ranges:
    """Return the lowest and highest value of each parameter among the basis's training runs."""
    known = {name: row for name, row in basis.parameters.items() if name in equation.parameters}
    return {name: (float(row.min()), float(row.max())) for name, row in known.items()}


def with_trained_signals(limits: Limits, basis: Basis, equation: Equation) -> Limits:
    """Add to the `limits` what the training runs covered of each input."""
    runs = basis.training_runs(dict(equation.inputs))
    span = float(basis.times.min()), float(basis.times.max())
    ranges = dict(limits.ranges)
    paces = {}
    fixed: dict[str, Table] = {}
    for name in equation.inputs:
        first = runs[0].parameters[name]
        if all(are_alike(first, run.parameters[name], *span) for run in runs):
            fixed[name] = first
            continue
        seen = [part_of(run.parameters[name], *run.times[[0, -1]]) for run in runs]
        values = np.concatenate([signal.values for signal in seen])
        ranges[name] = float(values.min()), float(values.max())
        paces[name] = SignalPace.of(seen, _usual_gap(basis.times))
    return replace(limits, ranges=ranges, paces=paces, signals=fixed)


def _usual_gap(times: np.ndarray) -> float:
    gaps = np.abs(np.diff(times))
    return float(np.median(gaps[gaps > 0])) if gaps.any() else np.inf


def covering_ranges(values: Mapping[str, float], *all_ranges: Ranges) -> Ranges:
    """For each parameter that varies, return the range that covers all its ranges and its value."""
    covered = {}
    for name, value in values.items():
        ends = [end for ranges in all_ranges for end in ranges.get(name, ())]
        if ends and np.ptp(ends):
            covered[name] = (min(*ends, value), max(*ends, value))
    return covered


def mode_sizes(basis: Basis) -> np.ndarray:
    """Return for each mode the coefficient at which some field reaches its size in training.

    Steps and quadrature rules are judged on these scales, so a small field counts as much as a
    large one.
    """
    a = basis.coefficients
    modes = basis.span.modes
    sizes = np.full(len(basis), np.linalg.norm(a, axis=1).max() or 1.0)
    norm = Norm(basis.space, basis.span.mass)
    if len(norm.fields) == 1:
        return sizes
    for gram in norm.products(modes, norm.duals(modes)):
        field = np.sqrt(np.abs(np.sum(a @ gram * a, axis=1)).max())
        if field:
            sizes = np.minimum(sizes, field / np.sqrt(np.abs(gram.diagonal()) + 1e-300))
    return sizes


def sampled_rows(basis: Basis) -> np.ndarray:
    """Choose a few snapshots, including each run's first one and the farthest from the mean."""
    a = basis.coefficients
    evenly = np.arange(0, len(a), max(1, len(a) // _STEP_SAMPLES))
    farthest = np.linalg.norm(a - a.mean(axis=0), axis=1).argmax()
    return np.union1d(evenly, [farthest, *(rows.start for rows in basis.runs)])


def automatic_step_for(basis: Basis, sizes: np.ndarray) -> AutomaticStep:
    """Return the data from which a model chooses its time step, at any parameter values."""
    rows = sampled_rows(basis)
    longest = _usual_gap(basis.times) / 4
    return AutomaticStep(basis.times[rows], basis.coefficients[rows], longest, sizes=sizes)
