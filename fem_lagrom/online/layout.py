"""A reduced model in an HDF5 file, as docs/formats.md describes it.

Each part of a model has a function that writes it and one that reads it. The readers take every
released version, and check each entry through `stored.py`.
"""

import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from fem_lagrom.core.formula import TIME
from fem_lagrom.core.precision import checked_precision
from fem_lagrom.online.inputs import BoundaryInputs
from fem_lagrom.online.integrators import AutomaticStep
from fem_lagrom.online.limits import Limits
from fem_lagrom.online.mesh_layout import read_mesh_system, write_mesh_system
from fem_lagrom.online.noise import Noise
from fem_lagrom.online.rule import Rule
from fem_lagrom.online.start import Start
from fem_lagrom.online.stored import Shape, Stored
from fem_lagrom.online.system import ReducedSystem
from fem_lagrom.online.term import TENSOR_NAMES, Term
from fem_lagrom.online.variation import ParametricArray, Variation

_NOISE_SETTINGS = ("memory", "surge", "surge_memory", "seed", "member", "spares_first")


def read_model(file: Stored) -> dict[str, Any]:
    """Read a file, and return the arguments of `ReducedModel`."""
    parameters = file.parameters()
    system = _read_system(file, parameters)
    closure = file.json("closure", dict)
    if not isinstance(closure.get("name"), str):
        raise file.damaged("closure", "has no name")
    return {
        "system": system,
        "parameters": parameters,
        "step": file.positive("step"),
        "initial": file.array("initial", (system.rank,)),
        "start": file.number("start"),
        "closure": closure,
        "limits": _read_limits(file, parameters),
        "basis_fingerprint": read_fingerprint(file, system.rank),
        "_automatic": _read_automatic_step(file, system.rank),
        "_start": _read_start(file, system.rank, parameters),
        "tolerance": abs(file.number("tolerance", 0.0)) or None,
        "precision": checked_precision(file.text("precision", "auto")),
    }


def write_system(file: h5py.File, system: ReducedSystem) -> None:
    """Write the terms, the rules, the boundary inputs and the closure of a system."""
    file.attrs.update(scale=system.scale, projection=system.projection)
    file.attrs.update(signed=json.dumps(system.signed), frozen=json.dumps(system.frozen))
    for name, matrix in (("mass", system.mass), ("energy", system.energy)):
        file.create_dataset(name, data=matrix, compression="gzip" if system.mesh else None)
    file.create_group("terms")
    for k, term in enumerate(system.terms):
        _write_term(file.create_group(f"terms/{k}"), term)
    if system.correction is not None:
        _write_term(file.create_group("correction"), system.correction, may_omit=bool(system.mesh))
    if system.mesh:
        write_mesh_system(file.create_group("mesh"), system.mesh)
    if system.limiter.size:
        file["limiter"] = system.limiter
        file.attrs["limiter_threshold"] = system.threshold
    if noise := system.noise:
        group = file.create_group("noise")
        group.attrs.update({name: getattr(noise, name) for name in _NOISE_SETTINGS})
        group.update(mixing=noise.mixing, centre=noise.centre)
    for k, rule in enumerate(system.rules):
        group = file.create_group(f"rules/{k}")
        group.attrs.update(formula=rule.formula, error=rule.error)
        group.update(steps=json.dumps(rule.steps), fluxes=json.dumps(rule.fluxes), **rule.arrays)
    if inputs := system.inputs:
        group = file.create_group("inputs")
        group.attrs.update(formulas=json.dumps(inputs.formulas))
        group.attrs.update(size=inputs.size, slack=inputs.slack)
        group.update(trace=inputs.trace, targets=inputs.targets, times=inputs.times)
    if system.variation.symbols:
        _write_variation(file.create_group("variation"), system.variation)


def _read_system(file: Stored, parameters: Collection[str]) -> ReducedSystem:
    """Read what `write_system` wrote, in any released version of the format."""
    r, symbols = len(file.array("mass", (None, None))), {*parameters, TIME}
    if not r:
        raise file.damaged("mass", "is empty")
    rules = file.numbered("rules") if "rules" in file else []
    system = ReducedSystem(
        terms=tuple(_read_term(group, r, symbols) for group in file.numbered("terms")),
        mass=file.array("mass", (r, r)),
        energy=file.array("energy", (r + 1, r + 1)),
        scale=abs(file.number("scale")),
        signed=file.texts("signed"),
        frozen=file.texts("frozen"),
        rules=tuple(_read_rule(group, r, symbols) for group in rules),
        inputs=_read_inputs(file.group("inputs"), r, symbols) if "inputs" in file else None,
        projection=file.text("projection", "l2"),
        noise=_read_noise(file.group("noise"), r) if "noise" in file else None,
        limiter=file.array("limiter", (3, r)) if "limiter" in file else np.empty((3, 0)),
        threshold=file.number("limiter_threshold", 0.0),
    )
    if "mesh" in file:
        system = replace(system, mesh=read_mesh_system(file.group("mesh"), r, symbols))
    if "correction" in file:
        correction = _read_term(file.group("correction"), r, symbols, may_omit="mesh" in file)
        system = replace(system, correction=correction)
    if "variation" in file:
        shapes: dict[str, Shape] = {path: array.shape for path, array in system.arrays().items()}
        variation = _read_variation(file.group("variation"), shapes, parameters)
        system = replace(system, variation=variation)
    if len({rule.multipliers for rule in system.rules}) > 1:
        raise file.damaged("rules", "do not agree on the number of multipliers")
    if not system.is_regular:
        raise file.damaged("mass", "is singular")
    return system


def _write_term(group: h5py.Group, term: Term, may_omit: bool = False) -> None:
    """Write a term's tensors. A coarse model `may_omit` a quadratic part that is zero."""
    group.attrs["formula"] = term.formula
    names = TENSOR_NAMES[:2] if may_omit and not term.is_quadratic else TENSOR_NAMES
    for key, tensor in zip(names, term.tensors, strict=False):
        group.create_dataset(key, data=tensor, compression="gzip", fletcher32=True)


def _read_term(group: Stored, r: int, symbols: set[str], may_omit: bool = False) -> Term:
    is_omitted = may_omit and "B" not in group
    quadratic = Term.zero(r).quadratic if is_omitted else group.array("B", (r, r, r))
    constant, linear = group.array("b", (r,)), group.array("A", (r, r))
    return Term(group.formula("formula", symbols), constant, linear, quadratic)


def _read_rule(group: Stored, r: int, symbols: set[str]) -> Rule:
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


def _read_noise(group: Stored, r: int) -> Noise:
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


def _read_inputs(group: Stored, r: int, symbols: set[str]) -> BoundaryInputs:
    trace, formulas = group.array("trace", (None, r)), group.formulas("formulas", symbols)
    targets = group.array("targets", (len(trace), len(formulas)))
    times = group.array("times", (None,))
    if not targets.size or not times.size:
        raise group.damaged("times" if targets.size else "targets", "is empty")
    slack = group.positive("slack", BoundaryInputs.slack)
    return BoundaryInputs(trace, formulas, targets, group.number("size"), times, slack)


def _write_variation(group: h5py.Group, variation: Variation) -> None:
    group.attrs.update(ranges=json.dumps(variation.ranges), doubt=variation.doubt)
    group.create_group("arrays")
    for k, (path, (formulas, parts)) in enumerate(variation.arrays.items()):
        array = group.create_group(f"arrays/{k}")
        array.attrs.update(path=path, formulas=json.dumps(formulas))
        array["parts"] = parts


def _read_variation(
    group: Stored, shapes: dict[str, Shape], parameters: Collection[str]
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


def write_start(file: h5py.File, start: Start | None) -> None:
    if start is not None:
        _write_variation(file.create_group("initial_variation"), start.variation)
        file["initial_variation"].attrs["ignored"] = json.dumps(start.ignored)


def _read_start(file: Stored, r: int, parameters: Collection[str]) -> Start | None:
    if "initial_variation" not in file:
        return None
    group = file.group("initial_variation")
    variation = _read_variation(group, {"initial": (r,), "initial_load": (r,)}, parameters)
    if "initial" not in variation.arrays:
        raise group.damaged("arrays", "lack the initial state")
    return Start(variation, group.texts("ignored"))


def write_fingerprint(file: h5py.File, fingerprint: np.ndarray | None) -> None:
    if fingerprint is not None:
        file["basis_fingerprint"] = fingerprint


def read_fingerprint(file: Stored, r: int) -> np.ndarray | None:
    if "basis_fingerprint" not in file:
        return None
    fingerprint = file.array("basis_fingerprint", (None, 4))
    if len(fingerprint) <= r:
        raise file.damaged("basis_fingerprint", f"has fewer than {r} modes")
    return fingerprint


def write_limits(file: h5py.File, limits: Limits) -> None:
    group = file.create_group("limits")
    ranges = {name: [float(end) for end in ends] for name, ends in limits.ranges.items()}
    group.attrs["ranges"] = json.dumps(ranges)
    if limits.span is not None:
        group["span"] = np.array(limits.span, dtype=float)
    if limits.error is not None:
        group.attrs.update(error=limits.error, measured_on=limits.measured_on)


def _read_limits(file: Stored, parameters: Collection[str]) -> Limits:
    if "limits" not in file:
        return Limits()
    group = file.group("limits")
    limits = Limits(group.ranges(parameters))
    if "span" in group:
        first, last = group.array("span", (2,)).tolist()
        limits = replace(limits, span=(first, last))
    if "error" in group:
        if not (error := group.number("error", is_finite=False)) >= 0:
            raise group.damaged("error", "is negative or NaN")
        limits = replace(limits, error=error, measured_on=group.text("measured_on"))
    return limits


def write_automatic_step(file: h5py.File, rule: AutomaticStep | None) -> None:
    if rule is not None:
        group = file.create_group("automatic_step")
        group.attrs.update(longest=rule.longest, step=rule.step, presumed=rule.presumed)
        group.attrs["decay"] = rule.decay
        group.update(times=rule.times, states=rule.states)
        if rule.sizes is not None:
            group["sizes"] = rule.sizes


def _read_automatic_step(file: Stored, r: int) -> AutomaticStep | None:
    """Read how the step was chosen, so that it can be chosen again at other parameters."""
    if "automatic_step" not in file:
        if file.whole_number("format_version") > 1 or _case_gave_step(file.text("case")):
            return None
        step, start = file.positive("step"), np.array([file.number("start")])
        return AutomaticStep(start, file.array("initial", (r,))[None], step, step, presumed=True)
    group = file.group("automatic_step")
    times = group.array("times", (None,))
    sizes = group.array("sizes", (r,)) if "sizes" in group else None
    if not times.size:
        raise group.damaged("times", "is empty")
    if sizes is not None and not sizes.min() > 0:
        raise group.damaged("sizes", "are not all positive")
    return AutomaticStep(
        times=times,
        states=group.array("states", (len(times), r)),
        longest=group.positive("longest"),
        step=group.positive("step"),
        presumed=bool(group.whole_number("presumed")),
        decay=group.number("decay", 0.0),
        sizes=sizes,
    )


def _case_gave_step(case: str) -> bool:
    try:
        return json.loads(case)["models"]["step"] is not None
    except (ValueError, KeyError, TypeError, RecursionError):
        return False
