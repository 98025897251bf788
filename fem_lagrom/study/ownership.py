"""Which files in a folder a study can prove that it wrote. No others are deleted or replaced."""

import hashlib
import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from fem_lagrom.core.files import open_hdf5

DOCUMENTS = (
    "report.html", "errors.csv", "yardsticks.csv", "forecasts.csv", "reliability.csv", "sweep.csv",
    "means.npz", "fields.vtu", "ftle.gif",
)  # fmt: skip
"""People open and edit these, so the manifest keeps their hashes."""

_BASIS = r"(reconstructive|predictive|sweep)-(l2|lambda|h1|energy|random|alpha-(auto|[\d.e+-]+))"
_BASIS += r"(-x\d+)?"
_MODEL = (
    _BASIS + r"(-energy)?-(none|eddy-viscosity|data-driven|calibration|stochastic|regression)-r\d+"
)
_STORES = {
    "snapshots": r"snapshots\.h5|sweep/\w+=[\d.e+-]+\.h5",
    "restart": r"(sweep/\w+=[\d.e+-]+/)?restart/restart-\d{6}\.h5",
    "basis": rf"bases/{_BASIS}\.h5",
    "model": rf"models/{_MODEL}\.h5",
    "score": rf"scores/({_MODEL}|\w+-validation|forecasts)\.h5",
}
"""The names of each kind of HDF5 file. These say inside what wrote them."""


def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def stores(folder: Path) -> Iterator[tuple[Path, str]]:
    """Every file that has the name of a study's HDF5 file, with the kind that it should be."""
    places = ["snapshots.h5", "sweep/*/restart/*"]
    places += [f"{name}/*" for name in ("restart", "bases", "models", "scores", "sweep")]
    for path in sorted(path for place in places for path in folder.glob(place)):
        for kind, pattern in _STORES.items():
            if re.fullmatch(pattern, path.relative_to(folder).as_posix()):
                yield path, kind


def is_our_store(path: Path, kind: str) -> bool:
    """A file that a user saved from Python has the same format, but holds no study's case."""
    try:
        with open_hdf5(path) as file:
            case = json.loads(file.attrs["case"])
            return file.attrs["format"] == f"fem-lagrom {kind}" and "equation" in case
    except (OSError, KeyError, ValueError, TypeError):
        return False


def is_our_document(path: Path, hashes: Mapping[str, list[str]]) -> bool:
    return path.is_file() and digest(path) in hashes.get(path.name, ())


def version_1_hashes(folder: Path, case: str) -> dict[str, list[str]]:
    """Format 1 kept no hashes, so its documents are known by their contents."""
    paths = [folder / name for name in DOCUMENTS]
    return {p.name: [digest(p)] for p in paths if p.is_file() and _looks_like_version_1(p, case)}


def _looks_like_version_1(path: Path, case: str) -> bool:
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
