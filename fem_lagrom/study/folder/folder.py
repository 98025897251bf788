"""The resumable folder of a study or of `reduce`: who may write to it, and what may be replaced.

A command claims the folder before any long work. The manifest says which full model the folder
belongs to, and keeps the digests of the documents. Each HDF5 file records its own origin, and
`store.Store` decides which of them are still valid.
"""

import itertools
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage.files import header, replacing
from fem_lagrom.core.storage.locks import exclusive
from fem_lagrom.core.storage.partials import remove_abandoned
from fem_lagrom.core.storage.seals import json_digest
from fem_lagrom.core.terminal import say
from fem_lagrom.study.folder.earlier import upgraded_manifest
from fem_lagrom.study.folder.identity import Identity
from fem_lagrom.study.folder.ownership import (
    Layout,
    Manifest,
    StoredFile,
    digest,
    in_the_way,
    listing,
    sealed_file,
    verified_content,
)
from fem_lagrom.study.problem import Problem

_ASIDE = "superseded"
_OTHER_RESULTS = "Use another --out, or add --overwrite to replace them."


class Folder:
    """A folder for the results of a problem.

    All ranks call `stored_manifest` and `held` together. Only rank 0 may call the other methods.

    Attributes:
        used: The identity of each HDF5 file that this run has reused or written, by name.
    """

    def __init__(self, path: Path, layout: Layout, problem: Problem) -> None:
        self.path = path
        self.layout = layout
        self.identity = Identity(problem)
        self.used: dict[str, str] = {}
        self.manifest = Manifest(
            **header("study", problem.case.model_dump_json()),
            identity=self.identity.inputs,
            scoring=self.identity.scoring,
        )
        self._problem = problem

    def stored_manifest(self) -> Manifest | None:
        """Return the manifest that is in the folder, in the present format. Nothing is written."""
        path = self.path / self.layout.manifest
        content = on_root(self._problem.comm, lambda: verified_content(path))
        if content is None:
            return None
        try:
            if content["format_version"] == self.manifest.format_version:
                return Manifest.model_validate(content)
            return upgraded_manifest(content, self.path, self.layout, self._problem, self.identity)
        except InputError:
            raise
        except (LookupError, ValueError, TypeError):
            raise in_the_way(self.path, [path.name]) from None

    @contextmanager
    def held(self, overwrite: bool, *, keeps_own_runs: bool = False) -> Iterator[None]:
        """Lock the folder and take it over, until the block ends.

        With `keeps_own_runs`, `overwrite` deletes only the results of another full model.
        """
        comm = self._problem.comm
        with ExitStack() as stack:
            lock = exclusive(self.path, self.path / ".lock", Path(self.layout.manifest).stem)
            on_root(comm, lambda: stack.enter_context(lock))
            stored = self.stored_manifest()
            if keeps_own_runs and stored and not self.identity.differences(stored.identity):
                overwrite = False
            self.manifest = on_root(comm, lambda: self._admit(stored, overwrite))
            yield

    def _admit(self, stored: Manifest | None, overwrite: bool) -> Manifest:
        """Keep our results, or delete them if we may `overwrite`. Every refusal comes first."""
        if stored:
            self.manifest.files = stored.files
            self.manifest.adopted = stored.adopted
        stores = self._own_stores(overwrite)
        results = [*self._own_documents(), *stores]
        self._require_none_is_read(results, self._problem.files_read())

        if overwrite:
            for name in results:
                self._remove(name)
                self._remove_empty_parents(name)
        elif results:
            self._continue_from(stored, results)
            self._require_one_run(stores)

        for place in self.layout.places_in(self.path):
            remove_abandoned(place, is_ours_alone=True)
        self.write_manifest()
        return self.manifest

    def _own_documents(self) -> list[str]:
        """Return our documents. A file of the user's under a name that we need is refused."""
        present = [name for name in self.layout.documents if (self.path / name).exists()]
        own = [name for name in present if self._is_own_document(name)]
        strangers = [name for name in present if self.layout.documents[name] and name not in own]
        strangers += [name for name in self.layout.subfolders if (self.path / name).is_file()]
        if strangers:
            raise in_the_way(self.path, strangers)
        return own

    def _own_stores(self, overwrite: bool) -> dict[str, StoredFile]:
        """Return our HDF5 files. One that must go is refused if the user has added to it."""
        own = {}
        strangers = []
        for name in self.layout.stores_in(self.path):
            found = self._own_store(name)
            must_go = overwrite or self.layout.kind_of(name) == "restart"
            if found is None or (found.has_additions and must_go):
                strangers.append(name)
            else:
                own[name] = found
        if strangers:
            raise in_the_way(self.path, strangers)
        return own

    def _require_none_is_read(self, results: list[str], read: Collection[Path]) -> None:
        for name in results:
            if (self.path / name).resolve() in read:
                raise InputError(
                    f"The case reads '{self.path / name}', which is a result in the output folder. "
                    "Use another --out."
                )

    def _continue_from(self, stored: Manifest | None, results: list[str]) -> None:
        """Carry over all that still holds, or refuse the results of another full model."""
        if stored is None:
            raise InputError(
                f"'{self.path}' holds {listing(results)}, but no {self.layout.manifest} to say "
                f"which case they belong to. {_OTHER_RESULTS}"
            )
        if changed := self.identity.differences(stored.identity):
            raise InputError(
                f"'{self.path}' holds results that differ in: {', '.join(changed)}. "
                + _OTHER_RESULTS
            )
        # Probes vary by round-off. The first ones stay, since every file repeats their digest.
        self.manifest.identity = stored.identity
        if self.identity.scores_alike(stored.scoring):
            self.manifest.scoring = stored.scoring
        self.manifest.made_from = stored.made_from
        self.manifest.notes = stored.notes

    def _require_one_run(self, stores: dict[str, StoredFile]) -> None:
        """Refuse a file that was copied in from the folder of another run."""
        run = json_digest(self.manifest.identity)
        if others := [name for name, file in stores.items() if file.made_from.get("run") != run]:
            raise InputError(
                f"In '{self.path}', {listing(others)} belongs to another case. Move it away, "
                "or add --overwrite."
            )

    def write_manifest(self) -> None:
        self.manifest.write(self.path / self.layout.manifest)

    @contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """Yield a path at which to write a document. Its digest is recorded before it appears."""
        target = self.path / name
        with replacing(target) as partial:
            yield partial
            if target.exists() and not self._is_own_document(name):
                raise in_the_way(self.path, [name])
            if self._is_adopted(name):
                self._remove(name)
            old_digests = [digest(target)] if target.exists() else []
            new_digest = digest(partial)
            self.manifest.files[name] = [*old_digests, new_digest]
            origin = {"digest": new_digest, "case": self.manifest.case, "inputs": dict(self.used)}
            self.manifest.made_from[name] = origin
            self.write_manifest()

    def write_text(self, name: str, text: str) -> None:
        with self.replacing(name) as partial:
            partial.write_text(text, encoding="utf-8")

    def examine(self, name: str) -> StoredFile | None:
        """Return our HDF5 file of this name, or None if there is none. Any other is refused."""
        if not (self.path / name).exists():
            return None
        if found := self._own_store(name):
            return found
        raise in_the_way(self.path, [name])

    def make_way(self, name: str) -> None:
        """Check, at the last moment, that a new HDF5 file may take this name."""
        found = self.examine(name)
        if found and found.has_additions:
            raise in_the_way(self.path, [name])
        if self._is_adopted(name):
            self._remove(name)

    def set_aside(self, name: str) -> None:
        """Move a file that is no longer a result to a subfolder, where nothing is replaced."""
        first = self.path / _ASIDE / name
        numbered = (first.with_stem(f"{first.stem}.{k}") for k in itertools.count(2))
        free = next(path for path in itertools.chain([first], numbered) if not path.exists())
        free.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(self.path / name, free)
        say(f"The old {name} can now be found in '{self.path / _ASIDE}'.", error=True)

    def discard_restarts(self, subfolder: str) -> None:
        """Remove the restart files in a subfolder, except those that the user has touched."""
        for name in self.layout.stores_in(self.path):
            found = self._own_store(name) if name.startswith(f"{subfolder}/") else None
            if found and not found.has_additions:
                self._remove(name)
                self._remove_empty_parents(name)

    def _remove(self, name: str) -> None:
        """Delete a file of ours. An adopted one may have been edited before, so it is kept."""
        if self._is_adopted(name):
            self.set_aside(name)
            del self.manifest.adopted[name]
        else:
            (self.path / name).unlink()

    def _remove_empty_parents(self, name: str) -> None:
        with suppress(OSError):  # Only empty folders can be removed.
            for parent in Path(name).parents[:-1]:
                (self.path / parent).rmdir()

    def _is_adopted(self, name: str) -> bool:
        path = self.path / name
        adopted = self.manifest.adopted.get(name)
        return adopted is not None and path.is_file() and adopted.identity == digest(path)

    def _own_store(self, name: str) -> StoredFile | None:
        if self._is_adopted(name):
            return self.manifest.adopted[name]
        return sealed_file(self.path / name, self.layout.kind_of(name))

    def _is_own_document(self, name: str) -> bool:
        path = self.path / name
        is_recorded = path.is_file() and digest(path) in self.manifest.files.get(name, ())
        return is_recorded or self._is_adopted(name)
