"""Which files in a folder a study can prove that it wrote. No others are deleted or replaced.

An HDF5 file proves this by its own seal. For the other files, the manifest keeps digests.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fem_lagrom.core import seals
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import DAMAGE, changes_in, open_hdf5
from fem_lagrom.study import earlier
from fem_lagrom.study.registry import BASES, CLOSURES

DOCUMENTS = (
    "report.html", "errors.csv", "yardsticks.csv", "forecasts.csv", "reliability.csv", "sweep.csv",
    "costs.csv", "means.npz", "fields.vtu", "ftle.gif",
)  # fmt: skip
"""People open and edit these, so the manifest keeps their hashes."""

_METHODS = "|".join(r"alpha-(auto|[\d.e+-]+)" if name == "alpha" else name for name in BASES)
_BASIS = rf"(reconstructive|predictive|sweep)-({_METHODS}|coarse-p\d+)(-x\d+)?"
_RECIPE = rf"(-energy)?-(none|{'|'.join(CLOSURES)})-r\d+"
_MODEL = _BASIS + _RECIPE
_STORES = {
    "snapshots": r"snapshots\.h5|sweep/\w+=[\d.e+-]+\.h5",
    "restart": r"(sweep/\w+=[\d.e+-]+/)?restart/restart-\d{6}\.h5",
    "basis": rf"bases/{_BASIS}\.h5",
    "model": rf"models/{_MODEL}\.h5",
    "score": rf"scores/({_MODEL}|\w+-validation|forecasts)\.h5",
}
"""The names of each kind of HDF5 file. These say inside what wrote them."""


class StoredFile(NamedTuple):
    """An HDF5 file in which all that a study wrote is unaltered."""

    identity: str
    made_from: dict[str, Any] | None
    has_additions: bool  # The user has added to it, so it may be read but never replaced.

    @property
    def is_earlier(self) -> bool:
        """Whether an earlier release wrote it, without a seal."""
        return self.made_from is None


@seals.until_modified
def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def kind_of(name: str) -> str | None:
    """Return the kind of HDF5 file that a study keeps under this name, if any."""
    return next((kind for kind, pattern in _STORES.items() if re.fullmatch(pattern, name)), None)


def store_names(folder: Path) -> Iterator[str]:
    """List the files in the folder that are named like a study's HDF5 files."""
    places = ["snapshots.h5", "sweep/*/restart/*"]
    places += [f"{name}/*" for name in ("restart", "bases", "models", "scores", "sweep")]
    paths = sorted(path for place in places for path in folder.glob(place))
    return filter(kind_of, (path.relative_to(folder).as_posix() for path in paths))


def models_of(folder: Path, basis: str) -> list[str]:
    """Return the names of the models in the folder that are named after this basis."""
    pattern = rf"models/{re.escape(basis)}{_RECIPE}\.h5"
    return [name for name in store_names(folder) if re.fullmatch(pattern, name)]


def examine(folder: Path, name: str, inherited: Mapping[str, str] | None) -> StoredFile | None:
    """Return the file, or None if a study did not write it under this name, or it was altered.

    `inherited` has the digests of the unsealed files, as they were when this release first opened
    the folder. It is None on that first occasion.
    """
    path, kind = folder / name, str(kind_of(name))
    try:
        changes = changes_in(path)
        with open_hdf5(path) as file:
            # A file that a user saved from Python has the same format, but holds no study's case.
            case = json.loads(file.attrs["case"])
            if file.attrs["format"] != f"fem-lagrom {kind}" or "equation" not in case:
                return None
            if changes is None:
                is_known = inherited is None or inherited.get(name) == digest(path)
                found = StoredFile(digest(path), None, earlier.has_additions(file, kind))
                return found if is_known else None
            made_from = seals.made_from(file)
            if changes.altered or made_from is None or made_from["file"] != path.name:
                return None
            return StoredFile(seals.identity(file), made_from, bool(changes.added))
    except InputError:  # It is locked or unreadable, and the message says so.
        raise
    except DAMAGE:
        return None


def is_our_document(path: Path, hashes: Mapping[str, list[str]]) -> bool:
    return path.is_file() and digest(path) in hashes.get(path.name, ())


def version_1_hashes(folder: Path, case: str) -> dict[str, list[str]]:
    paths = [path for name in DOCUMENTS if (path := folder / name).is_file()]
    return {p.name: [digest(p)] for p in paths if earlier.looks_like_version_1(p, case)}
