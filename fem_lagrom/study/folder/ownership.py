"""Which files in a folder we can prove that we wrote. No others are deleted or replaced.

An HDF5 file proves this by its own seal. For the other files, the manifest keeps digests.
"""

import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
from pydantic import BaseModel

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.storage import seals
from fem_lagrom.core.storage.files import DAMAGE, changes_in, check_header, open_hdf5, write_text
from fem_lagrom.study.case import Case
from fem_lagrom.study.registry import BASES, CLOSURES

_METHODS = "|".join(r"alpha-(auto|[\d.e+-]+)" if name == "alpha" else name for name in BASES)
_BASIS = rf"(reconstructive|predictive|sweep)-({_METHODS}|coarse-p\d+)(-x\d+)?"
RECIPE = rf"(-energy)?-(none|{'|'.join(CLOSURES)})-r\d+"
"""What a model's name adds to the name of its basis."""


class Layout(NamedTuple):
    """The names that one command uses within its folder."""

    manifest: str
    documents: dict[str, bool]  # The files that people open, and whether this case writes each.
    stores: dict[str, str]  # A regular expression for the names of each kind of HDF5 file.
    subfolders: Sequence[str]  # Patterns for the folders in which those files lie.

    def kind_of(self, name: str) -> str | None:
        """Return the kind of HDF5 file that is kept under this name, if any."""
        kinds = (kind for kind, pattern in self.stores.items() if re.fullmatch(pattern, name))
        return next(kinds, None)

    def places_in(self, folder: Path) -> list[Path]:
        """Return the folder, and all that is named like one of its subfolders."""
        return [folder, *(path for pattern in self.subfolders for path in folder.glob(pattern))]

    def stores_in(self, folder: Path) -> list[str]:
        """Return the names in the folder that are those of our HDF5 files."""
        paths = sorted(path for place in self.places_in(folder) for path in place.glob("*.h5"))
        return list(filter(self.kind_of, (path.relative_to(folder).as_posix() for path in paths)))


def study_layout(case: Case) -> Layout:
    always = ["report.html", "errors.csv", "yardsticks.csv", "means.npz", "fields.vtu"]
    documents = dict.fromkeys(always, True)
    documents |= dict.fromkeys(["forecasts.csv", "reliability.csv", "costs.csv"], bool(case.ftle))
    documents |= {"sweep.csv": bool(case.sweep), "ftle.gif": case.report.movie}
    stores = {
        "snapshots": r"snapshots\.h5|sweep/\w+=[\d.e+-]+\.h5",
        "restart": r"(sweep/\w+=[\d.e+-]+/)?restart/restart-\d{6}\.h5",
        "basis": rf"bases/{_BASIS}\.h5",
        "model": rf"models/{_BASIS}{RECIPE}\.h5",
        "score": rf"scores/({_BASIS}{RECIPE}|\w+-validation|forecasts)\.h5",
    }
    subfolders = ["restart", "bases", "models", "scores", "sweep", "sweep/*/restart"]
    return Layout("study.json", documents, stores, subfolders)


REDUCTION_LAYOUT = Layout(
    manifest="reduction.json",
    documents={"evidence.txt": True, "evidence.png": True},
    stores={
        "snapshots": r"run-[0-9a-f]{32}\.h5",
        "restart": r"run-[0-9a-f]{32}\.restart/restart-\d{6}\.h5",
        "basis": r"basis\.h5",
    },
    subfolders=["run-*.restart"],
)


class StoredFile(BaseModel):
    """A file in which all that we wrote is unaltered."""

    identity: str
    made_from: dict[str, Any]
    has_additions: bool  # The user has added to it, so it may be read but never replaced.


class FileInTheWayError(InputError):
    """The command would have to use or replace a file that is the user's."""


def in_the_way(folder: Path, names: Sequence[str]) -> FileInTheWayError:
    return FileInTheWayError(
        f"'{folder}' holds {listing(names)}, which this command did not write, or which was edited "
        "or damaged since. We never replace such a file, even with --overwrite: move it away, or "
        "use another --out."
    )


def listing(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")


@seals.until_modified
def digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def is_of_a_case(file: h5py.File, kind: str | None) -> bool:
    """Tell whether a command wrote the file. One that a user saved from Python holds no case."""
    is_of_kind = file.attrs["format"] == f"fem-lagrom {kind}"
    return is_of_kind and "equation" in json.loads(file.attrs["case"])


def sealed_file(path: Path, kind: str | None) -> StoredFile | None:
    """Return the file, or None unless its seal shows that we wrote it under this name."""
    try:
        changes = changes_in(path)
        with open_hdf5(path) as file:
            if changes is None or changes.altered or not is_of_a_case(file, kind):
                return None
            made_from = seals.made_from(file)
            if made_from is None or made_from["file"] != path.name:
                return None
            return StoredFile(
                identity=seals.identity(file),
                made_from=made_from,
                has_additions=bool(changes.added),
            )
    except InputError:  # It is locked or unreadable, and the message says so.
        raise
    except DAMAGE:
        return None


class FinishedModel(BaseModel):
    """The model with which `fem-lagrom reduce` ended."""

    model: str  # The identity of the model's file.
    meets_tolerance: bool


class Manifest(BaseModel):
    """The content of study.json, or of reduction.json.

    Attributes:
        identity: All that the runs of the full model depend on.
        scoring: Probes of the energy and the quantities, on which reduced results depend too.
        files: The digests that each document may have. There are two while it is being replaced.
        made_from: The inputs of each document.
        notes: What a reader of the report should know of the stored results.
        adopted: The files that record no origin of their own, as they were when we first saw them.
    """

    format: str
    format_version: int
    case: str
    libraries: str
    identity: dict[str, Any]
    scoring: dict[str, Any]
    files: dict[str, list[str]] = {}
    made_from: dict[str, Any] = {}
    notes: list[str] = []
    adopted: dict[str, StoredFile] = {}
    outcome: FinishedModel | None = None

    def write(self, path: Path) -> None:
        verified_content(path)  # The user may have edited the file since we read it.
        content = self.model_dump()
        write_text(path, json.dumps(content | {"digest": seals.json_digest(content)}, indent=1))


def verified_content(path: Path) -> dict[str, Any] | None:
    """Return the JSON of a manifest of any version, if there is one. An edited one is refused."""
    if not path.exists():
        return None
    try:
        content = json.loads(path.read_bytes())
        kind = {"fem-lagrom study": "study", "fem-lagrom reduction": "reduction"}[content["format"]]
    except (*DAMAGE, RecursionError):
        raise in_the_way(path.parent, [path.name]) from None
    check_header(content, kind, path)
    is_sealed = content["format_version"] >= 3 or "digest" in content
    if is_sealed and content.pop("digest", None) != seals.json_digest(content):
        raise in_the_way(path.parent, [path.name])
    return content
