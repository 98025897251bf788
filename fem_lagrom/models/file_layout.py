"""The parts of a reduced model in an HDF5 file, as docs/formats.md describes them.

Each part has a function that writes it and one that reads it. The readers take every released
version, and check each entry through `checked_reading.py`.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace

import h5py
import numpy as np

from fem_lagrom.core.formulas.table import Table
from fem_lagrom.models.checked_reading import Shape, StoredGroup
from fem_lagrom.models.dirichlet import DirichletConditions
from fem_lagrom.models.modal.rule import Rule
from fem_lagrom.models.modal.term import TENSOR_NAMES, Term
from fem_lagrom.models.noise import Noise
from fem_lagrom.models.signals import SignalPace
from fem_lagrom.models.validity import Limits
from fem_lagrom.models.variation import ParametricArray, Variation

_NOISE_SETTINGS = ("memory", "surge", "surge_memory", "seed", "member", "spares_first")


def write_term(group: h5py.Group, term: Term, may_omit: bool = False) -> None:
    """Write a term's tensors. A coarse model `may_omit` a quadratic part that is zero."""
    group.attrs["formula"] = term.formula
    names = TENSOR_NAMES[:2] if may_omit and not term.is_quadratic else TENSOR_NAMES
    for key, tensor in zip(names, term.tensors, strict=False):
        group.create_dataset(key, data=tensor, compression="gzip", fletcher32=True)


def read_term(group: StoredGroup, r: int, symbols: set[str], may_omit: bool = False) -> Term:
    is_omitted = may_omit and "B" not in group
    quadratic = Term.zero(r).quadratic if is_omitted else group.array("B", (r, r, r))
    constant = group.array("b", (r,))
    linear = group.array("A", (r, r))
    return Term(group.formula("formula", symbols), constant, linear, quadratic)


def write_rule(group: h5py.Group, rule: Rule) -> None:
    group.attrs.update(formula=rule.formula, error=rule.error)
    group.update(steps=json.dumps(rule.steps), fluxes=json.dumps(rule.fluxes), **rule.arrays)


def read_rule(group: StoredGroup, r: int, symbols: set[str]) -> Rule:
    trial = group.array("trial", (None, None, r + 1))
    jets, points, _ = trial.shape
    if not points:
        raise group.damaged("trial", "has no points")
    data = group.array("data", (None, points))
    steps, fluxes = group.integrand(symbols, jets, len(data))
    test = group.array("test", (len(fluxes), points, r))
    error = group.number("error", is_finite=False)
    rule = Rule(group.formula("formula", symbols), steps, fluxes, trial, data, test, error)
    if "multiplier_trial" not in group and "multiplier_test" not in group:
        return rule
    more_trials = group.array("multiplier_trial", (jets, points, None))
    more_tests = group.array("multiplier_test", (len(fluxes), points, more_trials.shape[2]))
    return replace(rule, multiplier_trial=more_trials, multiplier_test=more_tests)


def write_noise(group: h5py.Group, noise: Noise) -> None:
    group.attrs.update({name: getattr(noise, name) for name in _NOISE_SETTINGS})
    group.update(mixing=noise.mixing, centre=noise.centre)


def read_noise(group: StoredGroup, r: int) -> Noise:
    for name in ("memory", "surge_memory"):
        if not group.number(name) > 0:
            raise group.damaged(name, "is not a positive number")
    return Noise(
        mixing=group.array("mixing", (r, r)),
        memory=group.number("memory"),
        centre=group.array("centre", (r,)),
        surge=group.number("surge"),
        surge_memory=group.number("surge_memory"),
        seed=group.whole_number("seed"),
        member=group.whole_number("member"),
        spares_first=bool(group.whole_number("spares_first")),
    )


def write_dirichlet(group: h5py.Group, dirichlet: DirichletConditions) -> None:
    group.attrs.update(
        formulas=json.dumps(dirichlet.formulas), size=dirichlet.size, slack=dirichlet.slack
    )
    group.update(trace=dirichlet.trace, targets=dirichlet.targets, times=dirichlet.times)


def read_dirichlet(group: StoredGroup, r: int, symbols: set[str]) -> DirichletConditions:
    trace = group.array("trace", (None, r))
    formulas = group.formulas("formulas", symbols)
    targets = group.array("targets", (len(trace), len(formulas)))
    times = group.array("times", (None,))
    if not targets.size or not times.size:
        raise group.damaged("times" if targets.size else "targets", "is empty")
    slack = group.positive("slack", DirichletConditions.slack)
    return DirichletConditions(trace, formulas, targets, group.number("size"), times, slack)


def write_variation(group: h5py.Group, variation: Variation) -> None:
    group.attrs.update(ranges=json.dumps(variation.ranges), doubt=variation.doubt)
    group.create_group("arrays")
    for k, (path, (formulas, parts)) in enumerate(variation.arrays.items()):
        array = group.create_group(f"arrays/{k}")
        array.attrs.update(path=path, formulas=json.dumps(formulas))
        array["parts"] = parts


def read_variation(
    group: StoredGroup, shapes: Mapping[str, Shape], parameters: Collection[str]
) -> Variation:
    """Read the parametric arrays. `shapes` gives the shape of each array that may vary."""
    arrays = {}
    for array in group.numbered("arrays"):
        if (path := array.text("path")) not in shapes:
            raise array.damaged("path", "names no array of the model")
        formulas = array.formulas("formulas", parameters)
        parts = array.array("parts", (len(formulas), *shapes[path]))
        arrays[path] = ParametricArray(formulas, parts)
    return Variation(arrays, group.ranges(parameters), group.formula("doubt", parameters))


def write_fingerprint(file: h5py.File, fingerprint: np.ndarray | None) -> None:
    if fingerprint is not None:
        file["basis_fingerprint"] = fingerprint


def read_fingerprint(file: StoredGroup, r: int) -> np.ndarray | None:
    if "basis_fingerprint" not in file:
        return None
    fingerprint = file.array("basis_fingerprint", (None, 4))
    if len(fingerprint) <= r:
        raise file.damaged("basis_fingerprint", f"has fewer than {r} modes")
    return fingerprint


def write_signals(parent: h5py.Group, signals: Mapping[str, Table], name: str = "signals") -> None:
    """Write a group with the points and values (2, rows) of each signal, if there are any."""
    if signals:
        group = parent.create_group(name)
        group.attrs["names"] = json.dumps(list(signals))
        group.update({key: [table.points, table.values] for key, table in signals.items()})


def read_signals(parent: StoredGroup, name: str = "signals") -> dict[str, Table]:
    if name not in parent:
        return {}
    group = parent.group(name)
    signals = {}
    for key in group.texts("names"):
        points, values = group.array(key, (2, None))
        if not points.size or (np.diff(points) < 0).any():
            raise group.damaged(key, "is not a table with increasing times")
        signals[key] = Table(points, values)
    return signals


def write_limits(file: h5py.File, limits: Limits) -> None:
    group = file.create_group("limits")
    ranges = {name: [float(end) for end in ends] for name, ends in limits.ranges.items()}
    group.attrs["ranges"] = json.dumps(ranges)
    write_signals(group, limits.signals)
    group.update({f"paces/{name}": np.array(pace) for name, pace in limits.paces.items()})
    if limits.span is not None:
        group["span"] = np.array(limits.span, dtype=float)
    if limits.error is not None:
        group.attrs.update(error=limits.error, measured_on=limits.measured_on)


def read_limits(file: StoredGroup, parameters: Collection[str]) -> Limits:
    if "limits" not in file:
        return Limits()
    group = file.group("limits")
    ranges = group.ranges(parameters)
    names = [name for name in ranges if f"paces/{name}" in group]
    paces = {name: SignalPace(*group.array(f"paces/{name}", (2,)).tolist()) for name in names}
    limits = Limits(ranges, paces=paces, signals=read_signals(group))
    if "span" in group:
        first, last = group.array("span", (2,)).tolist()
        limits = replace(limits, span=(first, last))
    if "error" in group:
        if not (error := group.number("error", is_finite=False)) >= 0:
            raise group.damaged("error", "is negative or NaN")
        limits = replace(limits, error=error, measured_on=group.text("measured_on"))
    return limits
