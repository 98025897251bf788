"""What can be known of the files that earlier releases left in a study's folder.

Those releases did not seal their files (study formats 1 and 2). Such a file is reused only if its
own content shows that it fits the present case. Nothing can prove that it is unedited, so it is
never deleted: `Folder` moves it aside when a new result needs its name.
"""

import json
import re
import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.core.files import open_hdf5
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.study.case import Case
from fem_lagrom.study.results import BasisKey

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
_LISTS = {"bases", "alpha", "r", "closures", "regimes", "projections", "extra", "coarse"}
_SCORE_SETTINGS = (
    "train_until", "subtract_mean", "step", "ensemble", "forecast_lead", "subgrid_ftle",
    "quadrature_tolerance",
)  # fmt: skip


def stored_case(path: Path) -> dict[str, Any]:
    with open_hdf5(path) as file:
        return json.loads(file.attrs["case"])


def has_additions(file: h5py.File, kind: str) -> bool:
    """Tell whether the file holds a dataset or an attribute that no earlier release wrote."""
    names: list[str] = []
    file.visit(names.append)
    attributes = {key for name in ["/", *names] for key in file[name].attrs}
    is_known = all(re.fullmatch(_MEMBERS[kind], name) for name in [*file, *names])
    return not (is_known and attributes <= _ATTRIBUTES)


def is_of_same_run(path: Path, case: Case) -> bool:
    """Tell whether the case in the file has the present settings of the full model."""
    sections: Any = {name: True for name in ("seed", "parameters", "snapshots", "ftle")}
    present = case.model_dump(mode="json", include=sections | {"mesh": {"arguments"}})
    return _agree(stored_case(path), present)


def _agree(stored: Any, present: Any) -> bool:
    """Tell whether the settings agree in the keys that both have. Later releases have more keys."""
    if isinstance(stored, dict) and isinstance(present, dict):
        return all(_agree(stored[key], present[key]) for key in stored.keys() & present.keys())
    return stored == present


def basis_fits(path: Path, key: BasisKey, training: Snapshots, rank: int, case: Case) -> bool:
    """Tell whether the basis was fitted with these settings, to these very snapshots."""
    names = {"subtract_mean"} | ({"r", "step"} if key.automatic else set())
    if not _agree(stored_case(path)["models"], case.models.model_dump(include=names)):
        return False
    assert training.equation is not None
    basis = Basis.load(path, training.equation)
    if len(basis) != rank or len(basis.times) != (len(training) - 1) * key.refine + 1:
        return False
    gap = np.abs(basis.project(training) - basis.coefficients[:: key.refine]).max()
    return bool(gap <= 1e-6 * np.abs(basis.coefficients).max())


def score_fits(path: Path, case: Case, depends: Any, model: Path | None) -> bool:
    """Tell whether the score has the present settings, and was written with the `model`."""
    changed = case.models.model_dump(exclude_defaults=True).keys() - _LISTS
    if changed - set(_SCORE_SETTINGS) or (model and stored_case(model) != stored_case(path)):
        return False
    shared = {name: getattr(case.models, name) for name in _SCORE_SETTINGS}
    if "quadrature_tolerance" not in changed:
        del shared["quadrature_tolerance"]
    with open_hdf5(path) as file:
        return json.loads(file.attrs["settings"]) == [shared, max(case.models.r), depends]


def looks_like_version_1(path: Path, case: str) -> bool:
    """Recognise a document of format 1 by its contents, because that format kept no digests."""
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
