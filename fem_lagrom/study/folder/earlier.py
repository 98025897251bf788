"""Brings the manifest of an earlier release's folder up to date, in one step when it is opened.

Study formats 1 and 2, and the first format of `reduce`, recorded no origin in their files. We adopt
such a file: the manifest then holds its digest, and the origin that its own content shows. Nothing
can prove that it was never edited, so `Folder` moves it aside where it would delete another.
Earlier scores get no origin, since their errors had another definition.
"""

import json
import re
import zipfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage import seals
from fem_lagrom.core.storage.files import DAMAGE, changes_in, open_hdf5
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.arrays import is_periodic
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.pairing import mismatch
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.case import Case, ModelsSection
from fem_lagrom.study.folder.identity import (
    HELPERS,
    PROBE,
    SWITCHES,
    Identity,
    equation_probe,
    probes_agree,
)
from fem_lagrom.study.folder.ownership import (
    RECIPE,
    Layout,
    Manifest,
    StoredFile,
    digest,
    is_of_a_case,
)
from fem_lagrom.study.problem import Problem

_FIELDS = r"(/\d+(/(nodes|keys|values))?)?"
_MEMBERS = {
    "snapshots": rf"t|(state|ftle|escaped){_FIELDS}",
    "restart": rf"(state|ftle|escapes|position){_FIELDS}",
    "basis": rf"t|eigenvalues|coefficients|parameters(/\w+)?|(modes|offset){_FIELDS}",
    "model": r"mass|energy|initial|limiter|terms(/\d+(/[bAB])?)?|correction(/[bAB])?"
    r"|noise(/(mixing|centre))?|rules(/\d+(/(steps|fluxes|trial|data|test))?)?"
    r"|inputs(/(trace|targets|times))?|automatic_step(/(times|states))?",
    "score": r"energy|mean|ftle|tables|truth|forecast|probability",
}
_ATTRIBUTES = {
    "format", "format_version", "case", "libraries", "seconds", "parameters", "finished",
    "position", "total", "error_bound", "step", "start", "scale", "projection", "signed", "frozen",
    "closure", "settings", "row", "family", "degree", "variant", "element", "formula", "error",
    "formulas", "size", "longest", "presumed", "memory", "surge", "surge_memory", "seed", "member",
    "spares_first",
}  # fmt: skip
_VERSION_1_DOUBT = (
    "These snapshots are from version 0.1.0, whose adaptive steps could miss a sudden forcing, and "
    "which left the multipliers at t = 0 as they were given. Add --overwrite to compute them anew."
)


def upgraded_manifest(
    content: dict[str, Any], folder: Path, layout: Layout, problem: Problem, identity: Identity
) -> Manifest:
    """Return the manifest with this earlier `content`. All ranks call this, and none writes."""
    version = content["format_version"]
    if content["format"] == "fem-lagrom reduction":
        content = content["study"] | {"case": content["case"]}
    elif version == 1:
        content = content | _additions_to_version_1(content["identity"], problem, identity)
    manifest = Manifest.model_validate(content)
    run = seals.json_digest(manifest.identity)

    def files_without_origin() -> dict[str, StoredFile]:
        names = layout.stores_in(folder)
        if version == 3:  # It kept the digests of the earlier files that it found.
            digests = content.get("earlier", {})
            names = [n for n in names if n in digests and digests[n] == digest(folder / n)]
        stores = _adopted_stores(folder, names, layout, problem.case, run)
        return stores | (_adopted_documents(folder, layout, manifest.case) if version == 1 else {})

    adopted = on_root(problem.comm, files_without_origin)
    if not identity.differences(manifest.identity):
        scoring = content.get("earlier_scoring", seals.json_digest(manifest.scoring))
        _Origins(folder, layout, problem, adopted, run, scoring).record_all()
    manifest.adopted |= adopted
    return manifest


def _additions_to_version_1(
    stored: dict[str, Any], problem: Problem, identity: Identity
) -> dict[str, Any]:
    """Return what format 1 lacks. What it could not tell is taken to be unchanged."""
    present = identity.inputs
    inputs = stored | {name: present[name] for name in (HELPERS, SWITCHES) if name in present}
    # Its probes did not wrap round a periodic mesh.
    probe = equation_probe(problem, wrap=not is_periodic(problem.equation.mesh))
    if probes_agree(stored.get(PROBE, []), probe):
        inputs[PROBE] = present[PROBE]
    discrete = discretise(problem.equation)
    is_doubtful = not problem.case.data and (discrete.time_formulas or discrete.multiplier_parts)
    return {
        "identity": inputs,
        "scoring": {} if problem.source else identity.scoring,  # A shipped equation is unchanged.
        "notes": [_VERSION_1_DOUBT] if is_doubtful else [],
    }


def _adopted_documents(folder: Path, layout: Layout, case: str) -> dict[str, StoredFile]:
    """Return the documents of a folder of format 1, whose manifest has no digests of them."""
    return {
        name: StoredFile(identity=digest(folder / name), made_from={}, has_additions=False)
        for name in layout.documents
        if (folder / name).is_file() and _looks_like_our_document(folder / name, case)
    }


def _adopted_stores(
    folder: Path, names: list[str], layout: Layout, case: Case, run: str
) -> dict[str, StoredFile]:
    """Return those of these HDF5 files that are ours. So far, their origin is at most the `run`."""
    adopted = {}
    for name in names:
        if found := _store_without_origin(folder / name, str(layout.kind_of(name))):
            found.made_from = {"run": run} if _is_of_same_run(folder / name, case) else {}
            adopted[name] = found
    return adopted


def _store_without_origin(path: Path, kind: str) -> StoredFile | None:
    try:
        changes = changes_in(path)
        with open_hdf5(path) as file:
            if not is_of_a_case(file, kind) or (changes and changes.altered):
                return None
            has_additions = bool(changes.added) if changes else _has_additions(file, kind)
        return StoredFile(identity=digest(path), made_from={}, has_additions=has_additions)
    except InputError:  # It is locked or unreadable, and the message says so.
        raise
    except DAMAGE:
        return None


class _Origins:
    """Works out what adopted files were made from. A file with no such record is computed anew."""

    def __init__(
        self,
        folder: Path,
        layout: Layout,
        problem: Problem,
        files: dict[str, StoredFile],
        run: str,
        scoring: str | None,
    ) -> None:
        self._folder = folder
        self._layout = layout
        self._problem = problem
        self._files = {name: file for name, file in files.items() if file.made_from}
        self._run = run
        self._scoring = scoring

    def record_all(self) -> None:
        steps = {
            "snapshots": self._record_run,
            "basis": self._record_basis,
            "model": self._record_model,
        }
        for kind, record in steps.items():
            for name in self._files:
                if self._layout.kind_of(name) == kind:
                    with suppress(*DAMAGE):  # It is damaged, or one of its inputs is missing.
                        record(name)

    def _record(self, name: str, settings: dict[str, Any], inputs: list[str]) -> None:
        identities = {each: self._files[each].identity for each in inputs}
        record: dict[str, Any] = {"file": Path(name).name, "run": self._run, "inputs": identities}
        if self._layout.kind_of(name) != "snapshots":
            record["scoring"] = self._scoring
        self._files[name].made_from = record | {"settings": settings}

    def _models_section(self, name: str) -> ModelsSection:
        return ModelsSection.model_validate(_stored_case(self._folder / name)["models"])

    def _record_run(self, name: str) -> None:
        with open_hdf5(self._folder / name) as file:
            stored = file.attrs.get("parameters")  # Format 1 had only the case's own run.
        parameters = json.loads(stored) if stored else dict(self._problem.equation.parameters)
        self._record(name, {"parameters": parameters}, [])

    def _record_basis(self, name: str) -> None:
        """Record a basis with a given alpha, if the snapshots give its coefficients."""
        match = re.fullmatch(r"bases/(?!sweep)\w+-(?:alpha-([\d.e+-]+?)|\w+)(?:-x(\d+))?\.h5", name)
        if match is None:
            return
        refine = int(match[2] or 1)
        basis = Basis.load(self._folder / name, self._problem.equation)
        coefficients = basis.coefficients[::refine]
        gap = np.abs(basis.project(self._snapshots[: len(coefficients)]) - coefficients).max()
        if gap <= 1e-6 * np.abs(coefficients).max():
            settings = {
                "snapshots": len(coefficients),
                "rank": len(basis),
                "alpha": float(match[1]) if match[1] else None,
                "subtract_mean": self._models_section(name).subtract_mean,
            }
            self._record(name, settings, [] if self._problem.given else ["snapshots.h5"])

    @cached_property
    def _snapshots(self) -> Snapshots:
        problem = self._problem
        return problem.given or Snapshots.load(self._folder / "snapshots.h5", problem.equation)

    def _record_model(self, name: str) -> None:
        """Record a model if it matches its basis. Those releases fitted it again on each run."""
        basis_name = re.sub(rf"models/(\w+-.+?){RECIPE}\.h5", r"bases/\1.h5", name)
        basis = Basis.load(self._folder / basis_name, self._problem.equation)
        if not mismatch(ReducedModel.load(self._folder / name), basis):
            settings = self._models_section(name).model_dump(
                include={"step", "quadrature_tolerance"}
            )
            self._record(name, settings, [basis_name])


def _stored_case(path: Path) -> dict[str, Any]:
    with open_hdf5(path) as file:
        return json.loads(file.attrs["case"])


def _has_additions(file: h5py.File, kind: str) -> bool:
    """Tell whether the file holds a dataset or an attribute that no earlier release wrote."""
    names: list[str] = []
    file.visit(names.append)
    attributes = {key for name in ["/", *names] for key in file[name].attrs}
    is_known = all(re.fullmatch(_MEMBERS[kind], name) for name in [*file, *names])
    return not (is_known and attributes <= _ATTRIBUTES)


def _is_of_same_run(path: Path, case: Case) -> bool:
    """Tell whether the case in the file has the present settings of the full model."""
    sections: Any = {name: True for name in ("seed", "parameters", "snapshots", "ftle")}
    present = case.model_dump(mode="json", include=sections | {"mesh": {"arguments"}})
    return _agree(_stored_case(path), present)


def _agree(stored: Any, present: Any) -> bool:
    """Tell whether the settings agree in the keys that both have. Later releases have more keys."""
    if isinstance(stored, dict) and isinstance(present, dict):
        return all(_agree(stored[key], present[key]) for key in stored.keys() & present.keys())
    return stored == present


def _looks_like_our_document(path: Path, case: str) -> bool:
    """Recognise a document by its contents, for the formats that kept no digests."""
    if path.stem == "evidence":
        return True
    if path.suffix == ".npz":
        try:
            with np.load(path) as arrays:
                return json.loads(str(arrays["header"]))["format"] == "fem-lagrom means"
        except (OSError, KeyError, ValueError, TypeError, zipfile.BadZipFile):
            return False
    content = path.read_bytes()
    if path.suffix == ".csv":
        head, *rows = content.splitlines() or [b""]
        ours = head.startswith(b"regime,") and head.endswith(b",title,format_version")
        return ours and all(row.endswith(b",1") for row in rows)
    if path.suffix == ".html":
        return b'<h2 id="yardsticks">' in content and b"fem-lagrom 0.1.0" in content
    if path.suffix == ".vtu":
        return b"created by meshio" in content and bool(re.search(rb'Name="\w+ t=[^"]+"', content))
    return content.startswith(b"GIF89a") and '"movie":true' in case
