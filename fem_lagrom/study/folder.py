"""A study's output folder: who may write to it, and whether what it holds is still valid."""

import errno
import fcntl
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from fem_lagrom.core.checks import InputError, StudyWarning
from fem_lagrom.core.files import check_header, header, replacing, write_text
from fem_lagrom.study import ownership
from fem_lagrom.study.identity import Identity
from fem_lagrom.study.problem import Problem

Result = TypeVar("Result")

_MANIFEST = "study.json"


def on_root(comm: Any, work: Callable[[], Result]) -> Result:
    """Run on rank 0 alone; all ranks get the result, or the InputError."""
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = work()
        except InputError as error:
            outcome = error
    outcome = outcome if comm.size == 1 else comm.bcast(outcome)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


class Folder:
    """Only rank 0 may call its methods. `notes` say what a reader should know of its contents."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self._manifest: dict[str, Any] = {"files": {}}

    @contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """A path to write one of the documents at. Its hash is on record before it appears."""
        hashes, target = self._manifest["files"], self.path / name
        with replacing(target) as partial:
            yield partial
            if target.exists() and not ownership.is_our_document(target, hashes):
                raise self._in_the_way([target])
            before = [ownership.digest(target)] if target.exists() else []
            hashes[name] = [*before, ownership.digest(partial)]
            self._write_manifest()

    def write_text(self, name: str, text: str) -> None:
        with self.replacing(name) as partial:
            partial.write_text(text, encoding="utf-8")

    def discard(self, *kinds: str, under: str = "") -> None:
        """Delete our HDF5 files of these kinds, and the folders that this leaves empty."""
        for path, kind in list(ownership.stores(self.path)):
            inside = path.is_relative_to(self.path / under)
            if kind in kinds and inside and ownership.is_our_store(path, kind):
                path.unlink()
                with suppress(OSError):
                    for parent in path.relative_to(self.path).parents[:-1]:
                        (self.path / parent).rmdir()

    def admit(self, problem: Problem, identity: Identity, overwrite: bool) -> list[str]:
        """Take the folder over, if its results belong to the problem or may be overwritten."""
        stored = self._read_manifest()
        hashes = stored.get("files")
        if hashes is None:
            hashes = ownership.version_1_hashes(self.path, stored.get("case", ""))
        documents = [self.path / name for name in ownership.DOCUMENTS]
        our_documents = [path for path in documents if ownership.is_our_document(path, hashes)]
        stores = list(ownership.stores(self.path))
        our_stores = [path for path, kind in stores if ownership.is_our_store(path, kind)]
        wanted = [self.path / name for name in _documents_of(problem)] + [p for p, _ in stores]
        strangers = [p for p in wanted if p.exists() and p not in our_documents + our_stores]
        strangers += [p for p in map(self.path.joinpath, _SUBFOLDERS) if p.is_file()]
        if strangers:
            raise self._in_the_way(strangers)
        notes = []
        if overwrite:
            self.discard("snapshots", "restart", "basis", "model", "score")
            for path in our_documents:
                path.unlink()
        elif our_documents or our_stores:
            self._require_same(stored, identity, our_documents + our_stores)
            if not identity.scores_alike(stored):
                self.discard("score")
            notes = stored.get("notes", identity.version_1_doubts)
        self._manifest = header("study", problem.case.model_dump_json())
        self._manifest |= identity.entries() | {"files": hashes, "notes": notes}
        self._write_manifest()
        return notes

    def _read_manifest(self) -> dict[str, Any]:
        path = self.path / _MANIFEST
        if not path.exists():
            return {}
        try:
            stored = json.loads(path.read_bytes())
            is_ours = stored["format"] == "fem-lagrom study" and "identity" in stored
        except (ValueError, KeyError, TypeError, OSError):
            is_ours = False
        if not is_ours:
            raise self._in_the_way([path])
        check_header(stored, "study", path)
        return stored

    def _write_manifest(self) -> None:
        write_text(self.path / _MANIFEST, json.dumps(self._manifest, indent=1))

    def _require_same(self, stored: dict[str, Any], identity: Identity, ours: list[Path]) -> None:
        mend = "Use another --out, or add --overwrite to replace them."
        if not stored:
            raise InputError(
                f"'{self.path}' holds {self._names(ours)}, but no {_MANIFEST} to say which case "
                f"they belong to. {mend}"
            )
        if changed := identity.differences(stored):
            raise InputError(
                f"'{self.path}' holds results that differ in: {', '.join(changed)}. {mend}"
            )

    def _names(self, paths: Iterable[Path]) -> str:
        names = [path.relative_to(self.path).as_posix() for path in paths]
        return ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")

    def _in_the_way(self, paths: list[Path]) -> InputError:
        return InputError(
            f"'{self.path}' holds {self._names(paths)}, which a study did not write, or which was "
            "edited or damaged since. We never replace such a file, even with --overwrite: move "
            "it away, or use another --out."
        )


_SUBFOLDERS = ("restart", "bases", "models", "scores")


def _documents_of(problem: Problem) -> list[str]:
    case, unwanted = problem.case, set()
    if not case.report.movie:
        unwanted.add("ftle.gif")
    if not case.sweep:
        unwanted.add("sweep.csv")
    if not case.ftle:
        unwanted |= {"forecasts.csv", "reliability.csv"}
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
    """The kernel frees this lock however the process ends."""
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
