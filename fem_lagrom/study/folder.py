"""A study's output folder: who may write to it, and which of its files may be replaced.

A study claims the folder before any long work. The manifest, study.json, says which run of the full
model the folder belongs to, and keeps the digests of the documents. Each HDF5 file records its own
origin, and `store.Store` decides which of them are still valid.
"""

import errno
import fcntl
import itertools
import json
import shutil
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from fem_lagrom.core.checks import InputError, StudyWarning
from fem_lagrom.core.files import DAMAGE, check_header, header, replacing, write_text
from fem_lagrom.core.partials import remove_abandoned
from fem_lagrom.core.ranks import on_root
from fem_lagrom.core.seals import json_digest
from fem_lagrom.core.terminal import say
from fem_lagrom.study import earlier, ownership
from fem_lagrom.study.identity import Identity
from fem_lagrom.study.ownership import StoredFile
from fem_lagrom.study.problem import Problem

_MANIFEST, _ASIDE = "study.json", "superseded"
_OTHER_RESULTS = "Use another --out, or add --overwrite to replace them."


class FileInTheWayError(InputError):
    """The study would have to use or replace a file that is the user's."""


class Digests(NamedTuple):
    """Short names for what the manifest says of the equation, which every stored file repeats."""

    run: str  # All that the snapshots depend on.
    scoring: str  # The energy and the quantities, on which the reduced results depend too.
    earlier_scoring: str | None  # The same, for the files of earlier releases, if it is known.


class Folder:
    """Only rank 0 may call its methods.

    Attributes:
        notes: What a reader should know of its contents.
        used: The identity of each HDF5 file that this run has reused or written, by name.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self.used: dict[str, str] = {}
        self._manifest: dict[str, Any] = {}

    def digests(self) -> Digests:
        run, scoring = (json_digest(self._manifest[key]) for key in ("identity", "scoring"))
        return Digests(run, scoring, self._manifest["earlier_scoring"])

    @contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """Yield a path at which to write a document. Its digest is recorded before it appears."""
        hashes, target = self._manifest["files"], self.path / name
        with replacing(target) as partial:
            yield partial
            if target.exists() and not ownership.is_our_document(target, hashes):
                raise self.in_the_way([target])
            before = [ownership.digest(target)] if target.exists() else []
            hashes[name] = [*before, digest := ownership.digest(partial)]
            origin = {"digest": digest, "case": self._manifest["case"], "inputs": dict(self.used)}
            self._manifest["made_from"][name] = origin
            self._write_manifest()

    def write_text(self, name: str, text: str) -> None:
        with self.replacing(name) as partial:
            partial.write_text(text, encoding="utf-8")

    def examine(self, name: str) -> StoredFile | None:
        """Return our HDF5 file of this name, or None if there is no file.

        Any other file is refused.
        """
        if not (self.path / name).exists():
            return None
        if found := ownership.examine(self.path, name, self._manifest["earlier"]):
            return found
        raise self.in_the_way([self.path / name])

    def make_way(self, name: str) -> None:
        """Check, at the last moment, that a new HDF5 file may take this name."""
        found = self.examine(name)
        if found and found.has_additions:
            raise self.in_the_way([self.path / name])
        if found and found.is_earlier:
            self.set_aside([name])

    def set_aside(self, names: list[str], *, as_copies: bool = False) -> None:
        """Move files that are no longer results of the study to a subfolder.

        With `as_copies` the originals stay, which backs up documents that the user may have edited.
        """
        for name in names:
            first = self.path / _ASIDE / name
            numbered = (first.with_stem(f"{first.stem}.{k}") for k in itertools.count(2))
            free = next(path for path in itertools.chain([first], numbered) if not path.exists())
            free.parent.mkdir(parents=True, exist_ok=True)
            (shutil.copy2 if as_copies else shutil.move)(self.path / name, free)
        if names:
            kept = self._names(self.path / name for name in names)
            say(f"The old {kept} can now be found in '{self.path / _ASIDE}'.", error=True)

    def discard_restarts(self, under: str) -> None:
        """Remove the restart files in a subfolder, except those that the user has touched."""
        names = [name for name in ownership.store_names(self.path) if name.startswith(f"{under}/")]
        found = {n: ownership.examine(self.path, n, self._manifest["earlier"]) for n in names}
        self._discard({name: f for name, f in found.items() if f and not f.has_additions})

    def _discard(self, stores: dict[str, StoredFile]) -> None:
        self.set_aside([name for name, file in stores.items() if file.is_earlier])
        for name in stores:
            (self.path / name).unlink(missing_ok=True)
            with suppress(OSError):  # Only empty folders can be removed.
                for parent in Path(name).parents[:-1]:
                    (self.path / parent).rmdir()

    def admit(self, problem: Problem, identity: Identity, overwrite: bool) -> list[str]:
        """Take the folder over, if its results belong to the problem or may be overwritten."""
        stored = self._read_manifest()
        hashes = stored.get("files")
        if hashes is None:
            hashes = ownership.version_1_hashes(self.path, stored.get("case", ""))
        documents, stores = self._inventory(problem, hashes, stored.get("earlier"), overwrite)
        self._manifest = header("study", problem.case.model_dump_json()) | identity.entries()
        self._manifest |= {"files": hashes, "made_from": {}, "notes": []}
        self._manifest |= {"earlier": {}, "earlier_scoring": None}
        if not overwrite and (documents or stores):
            self._require_same(stored, identity, [*documents, *stores])
            self._inherit(stored, identity, stores)
            self._require_one_run(problem, stores, is_upgrade="earlier" not in stored)

        if "files" not in stored:  # Without their digests, we cannot prove that they are unedited.
            self.set_aside(documents, as_copies=True)
        if overwrite:
            self._discard(stores)
            for name in documents:
                (self.path / name).unlink()
        self._remove_partial_files()
        self._write_manifest()
        return self._manifest["notes"]

    def _inventory(
        self,
        problem: Problem,
        hashes: dict[str, list[str]],
        inherited: dict[str, str] | None,
        overwrite: bool,
    ) -> tuple[list[str], dict[str, StoredFile]]:
        """Return our documents and HDF5 files.

        A file of the user's under a needed name is refused.
        """
        documents = [
            name
            for name in ownership.DOCUMENTS
            if ownership.is_our_document(self.path / name, hashes)
        ]
        strangers = [name for name in _documents_of(problem) if name not in documents]
        strangers += [name for name in _SUBFOLDERS if (self.path / name).is_file()]
        stores = {}
        for name in ownership.store_names(self.path):
            found = ownership.examine(self.path, name, inherited)
            must_go = overwrite or ownership.kind_of(name) == "restart"
            if found is None or (found.has_additions and must_go):
                strangers.append(name)
            else:
                stores[name] = found
        if in_the_way := [self.path / name for name in strangers if (self.path / name).exists()]:
            raise self.in_the_way(in_the_way)
        return documents, stores

    def _require_same(self, stored: dict[str, Any], identity: Identity, ours: list[str]) -> None:
        """Refuse a folder that holds the results of another full model."""
        if not stored:
            raise InputError(
                f"'{self.path}' holds {self._names(self.path / name for name in ours)}, but no "
                f"{_MANIFEST} to say which case they belong to. {_OTHER_RESULTS}"
            )
        try:
            changed = identity.differences(stored)
        except DAMAGE:
            raise self.in_the_way([self.path / _MANIFEST]) from None
        if changed:
            raise InputError(
                f"'{self.path}' holds results that differ in: {', '.join(changed)}. "
                + _OTHER_RESULTS
            )

    def _inherit(
        self, stored: dict[str, Any], identity: Identity, stores: dict[str, StoredFile]
    ) -> None:
        """Carry over from the `stored` manifest all that still holds.

        The probes of the equation vary by round-off, so the first ones stay, and with them their
        digests.
        """
        manifest, scores_alike = self._manifest, identity.scores_alike(stored)
        kept = stored.keys() - header("study").keys()
        if stored["format_version"] == 1:
            manifest["notes"] = identity.version_1_doubts
            kept.remove("identity")
        if not scores_alike:
            kept.discard("scoring")
        manifest |= {key: stored[key] for key in kept}
        if "earlier" not in stored:
            manifest["earlier"] = {name: f.identity for name, f in stores.items() if f.is_earlier}
            manifest["earlier_scoring"] = self.digests().scoring if scores_alike else None

    def _require_one_run(
        self, problem: Problem, stores: dict[str, StoredFile], is_upgrade: bool
    ) -> None:
        """Refuse a file that was copied in from the folder of another run."""
        run = self.digests().run

        def is_own(name: str, file: StoredFile) -> bool:
            if file.made_from is not None:
                return file.made_from["run"] == run
            return not is_upgrade or earlier.is_of_same_run(self.path / name, problem.case)

        if others := [self.path / name for name, file in stores.items() if not is_own(name, file)]:
            raise InputError(
                f"In '{self.path}', {self._names(others)} belongs to another case. Move it away, "
                "or add --overwrite."
            )

    def _remove_partial_files(self) -> None:
        """Remove the partial files that a killed study left, on any machine."""
        folders = [self.path, *(self.path / name for name in _SUBFOLDERS)]
        for folder in [*folders, *self.path.glob("sweep/*/restart")]:
            remove_abandoned(folder, is_ours_alone=True)
            for path in folder.glob(".partial-*"):  # Earlier releases named them in this way.
                whole = (folder / path.name.removeprefix(".partial-")).relative_to(self.path)
                if str(whole) in (_MANIFEST, *ownership.DOCUMENTS) or ownership.kind_of(str(whole)):
                    path.unlink()

    def _read_manifest(self) -> dict[str, Any]:
        path = self.path / _MANIFEST
        if not path.exists():
            return {}
        try:
            stored = json.loads(path.read_bytes())
            is_ours = stored["format"] == "fem-lagrom study" and "identity" in stored
        except DAMAGE:
            is_ours = False
        if not is_ours:
            raise self.in_the_way([path])
        check_header(stored, "study", path)
        is_sealed = stored["format_version"] >= 3 or "digest" in stored
        if is_sealed and stored.pop("digest", None) != json_digest(stored):
            raise self.in_the_way([path])
        if not isinstance(stored.get("files", {}), dict):
            raise self.in_the_way([path])
        return stored

    def _write_manifest(self) -> None:
        self._read_manifest()  # It may have been edited while the study ran.
        sealed = self._manifest | {"digest": json_digest(self._manifest)}
        write_text(self.path / _MANIFEST, json.dumps(sealed, indent=1))

    def _names(self, paths: Iterable[Path]) -> str:
        names = [path.relative_to(self.path).as_posix() for path in paths]
        return ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")

    def in_the_way(self, paths: list[Path]) -> FileInTheWayError:
        return FileInTheWayError(
            f"'{self.path}' holds {self._names(paths)}, which a study did not write, or which was "
            "edited or damaged since. We never replace such a file, even with --overwrite: move "
            "it away, or use another --out."
        )


_SUBFOLDERS = ("restart", "bases", "models", "scores", "sweep")


def _documents_of(problem: Problem) -> list[str]:
    case, unwanted = problem.case, set()
    if not case.report.movie:
        unwanted.add("ftle.gif")
    if not case.sweep:
        unwanted.add("sweep.csv")
    if not case.ftle:
        unwanted |= {"forecasts.csv", "reliability.csv", "costs.csv"}
    return [name for name in ownership.DOCUMENTS if name not in unwanted]


@contextmanager
def claimed(path: Path, problem: Problem, overwrite: bool) -> Iterator[Folder]:
    """Hold the folder for this process, once its contents are known to belong to the problem."""
    folder, identity = Folder(path), Identity(problem)
    with ExitStack() as stack:

        def claim() -> list[str]:
            _lock(path, stack)
            return folder.admit(problem, identity, overwrite)

        folder.notes = on_root(problem.comm, claim)
        yield folder


def _lock(folder: Path, stack: ExitStack) -> None:
    """Lock the folder. The operating system frees the lock however the process ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = stack.enter_context((folder / ".lock").open("a"))
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        raise InputError(f"Cannot use '{folder}' as the output folder: {error.strerror}.") from None
    for take in (fcntl.flock, fcntl.lockf):
        try:
            take(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"Another study is running in '{folder}'. Wait, or use another --out."
            ) from None
        except OSError:
            continue
        return
    warnings.warn(
        f"The file system of '{folder}' has no locks. Do not start a second study in this folder.",
        StudyWarning,
        stacklevel=1,
    )
