"""A reduced system in an HDF5 file, as docs/formats.md describes it."""

import json

import h5py
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.online.inputs import BoundaryInputs
from fem_lagrom.online.integrators import AutomaticStep
from fem_lagrom.online.noise import Noise
from fem_lagrom.online.rule import Rule
from fem_lagrom.online.system import ReducedSystem
from fem_lagrom.online.term import Term

_TENSORS = ("b", "A", "B")
_NOISE_SETTINGS = ("memory", "surge", "surge_memory", "seed", "member", "spares_first")


def write_system(file: h5py.File, system: ReducedSystem) -> None:
    file.attrs.update(scale=system.scale, projection=system.projection)
    file.attrs.update(signed=json.dumps(system.signed), frozen=json.dumps(system.frozen))
    file.update(mass=system.mass, energy=system.energy)
    file.create_group("terms")
    for k, term in enumerate(system.terms):
        _write_term(file.create_group(f"terms/{k}"), term)
    if system.correction is not None:
        _write_term(file.create_group("correction"), system.correction)
    if system.limiter.size:
        file["limiter"] = system.limiter
    if noise := system.noise:
        group = file.create_group("noise")
        group.attrs.update({name: getattr(noise, name) for name in _NOISE_SETTINGS})
        group.update(mixing=noise.mixing, centre=noise.centre)
    for k, rule in enumerate(system.rules):
        group = file.create_group(f"rules/{k}")
        group.attrs.update(formula=rule.formula, error=rule.error)
        group.update(steps=json.dumps(rule.steps), fluxes=json.dumps(rule.fluxes))
        group.update(trial=rule.trial, data=rule.data, test=rule.test)
    if inputs := system.inputs:
        group = file.create_group("inputs")
        group.attrs.update(formulas=json.dumps(inputs.formulas), size=inputs.size)
        group.update(trace=inputs.trace, targets=inputs.targets, times=inputs.times)


def _write_term(group: h5py.Group, term: Term) -> None:
    group.attrs["formula"] = term.formula
    for key, tensor in zip(_TENSORS, term.tensors, strict=True):
        group.create_dataset(key, data=tensor, compression="gzip", fletcher32=True)


def read_system(file: h5py.File) -> ReducedSystem:
    system = ReducedSystem(
        terms=tuple(map(_read_term, _numbered(file, "terms"))),
        mass=file["mass"][()],
        energy=file["energy"][()],
        scale=float(file.attrs["scale"]),
        signed=tuple(json.loads(file.attrs["signed"])),
        frozen=tuple(json.loads(file.attrs["frozen"])),
        rules=tuple(map(_read_rule, _numbered(file, "rules"))),
        inputs=_read_inputs(file["inputs"]) if "inputs" in file else None,
        projection=file.attrs.get("projection", "l2"),
        correction=_read_term(file["correction"]) if "correction" in file else None,
        noise=_read_noise(file["noise"]) if "noise" in file else None,
        limiter=file["limiter"][()] if "limiter" in file else np.empty((3, 0)),
    )
    if not _has_matching_shapes(system):  # The compiled loops do not check their indices.
        raise InputError(f"The arrays in '{file.filename}' do not fit together. Save it again.")
    return system


def _has_matching_shapes(system: ReducedSystem) -> bool:
    r = system.rank
    pairs: list[tuple[object, object]] = [
        (system.mass.shape, (r, r)),
        (system.limiter.shape, (3, r * bool(system.limiter.size))),
    ]
    for term in (*system.terms, system.correction or Term.zero(r)):
        pairs += [(tensor.shape, (r,) * order) for order, tensor in enumerate(term.tensors, 1)]
    for rule in system.rules:
        pairs.append((rule.trial.shape[1:], (rule.points, r + 1)))
        pairs.append((rule.test.shape, (len(rule.fluxes), rule.points, r)))
        pairs.append((rule.data.shape[1:], (rule.points,)))
    if noise := system.noise:
        pairs += [
            (noise.mixing.shape, (r, r)),
            (noise.centre.shape, (r,)),
            (noise.memory > 0, True),
        ]
    if inputs := system.inputs:
        pairs.append((inputs.trace.shape, (len(inputs.targets), r)))
        pairs.append((inputs.targets.shape[1:], (len(inputs.formulas),)))
    return all(found == wanted for found, wanted in pairs)


def _numbered(file: h5py.File, name: str) -> list[h5py.Group]:
    return [file[f"{name}/{k}"] for k in range(len(file.get(name, ())))]


def _read_term(group: h5py.Group) -> Term:
    return Term(group.attrs["formula"], *(group[key][()] for key in _TENSORS))


def _read_rule(group: h5py.Group) -> Rule:
    return Rule(
        formula=group.attrs["formula"],
        steps=tuple(json.loads(group["steps"][()])),
        fluxes=tuple(json.loads(group["fluxes"][()])),
        trial=group["trial"][()],
        data=group["data"][()],
        test=group["test"][()],
        error=float(group.attrs["error"]),
    )


def _read_noise(group: h5py.Group) -> Noise:
    settings = {name: group.attrs[name].item() for name in _NOISE_SETTINGS}
    return Noise(mixing=group["mixing"][()], centre=group["centre"][()], **settings)


def _read_inputs(group: h5py.Group) -> BoundaryInputs:
    return BoundaryInputs(
        trace=group["trace"][()],
        formulas=tuple(json.loads(group.attrs["formulas"])),
        targets=group["targets"][()],
        size=float(group.attrs["size"]),
        times=group["times"][()],
    )


def write_automatic_step(file: h5py.File, rule: AutomaticStep | None) -> None:
    if rule is not None:
        group = file.create_group("automatic_step")
        group.attrs.update(longest=rule.longest, step=rule.step, presumed=rule.presumed)
        group.update(times=rule.times, states=rule.states)


def read_automatic_step(file: h5py.File) -> AutomaticStep | None:
    if "automatic_step" in file:
        group = file["automatic_step"]
        longest, step, presumed = (group.attrs[k].item() for k in ("longest", "step", "presumed"))
        return AutomaticStep(group["times"][()], group["states"][()], longest, step, presumed)
    if file.attrs["format_version"] > 1 or _case_gave_step(file.attrs["case"]):
        return None
    step, start = float(file.attrs["step"]), np.array([file.attrs["start"]])
    return AutomaticStep(start, file["initial"][()][None], step, step, presumed=True)


def _case_gave_step(case: str) -> bool:
    try:
        return json.loads(case)["models"]["step"] is not None
    except (ValueError, KeyError, TypeError):
        return False
