"""Saves results in a `Folder`, and decides which stored ones may be reused.

Results form a chain: snapshots, bases, models, scores and forecasts. Each file records its settings
and the identity of the files that it was made from, and it is reused only if all of these are the
present ones. The record is part of the file, so no kill can separate the two, and a folder may be
copied or moved. Replacing one file makes everything that was made from it stale.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage import seals
from fem_lagrom.core.storage.files import replacing_together, reserve
from fem_lagrom.study.folder.folder import Folder
from fem_lagrom.study.folder.ownership import in_the_way
from fem_lagrom.study.problem import Problem

SNAPSHOTS = "snapshots.h5"


class Origin(NamedTuple):
    """What a result is made from. The `inputs` are files that this run has reused or written."""

    settings: Mapping[str, Any]
    inputs: Sequence[str] = ()


class Store:
    """The HDF5 files of a folder, by their names within it. All ranks call its methods together.

    Attributes:
        stamp: The case as JSON, which every file keeps in its header.
        snapshot_files: The inputs that stand for the study's snapshots. A user's own data are no
            file of ours, and the digest of the run stands for them.
    """

    def __init__(self, folder: Folder, problem: Problem) -> None:
        self.folder = folder
        self.path = folder.path
        self.comm = problem.comm
        self.case = problem.case
        self.stamp = problem.case.model_dump_json()
        self.snapshot_files = [] if problem.given else [SNAPSHOTS]
        self._run = seals.json_digest(folder.manifest.identity)
        self._scoring = seals.json_digest(folder.manifest.scoring)

    def made_from(self, name: str, origin: Origin) -> dict[str, Any]:
        """Return the record that the file `name` must hold."""
        record: dict[str, Any] = {"file": Path(name).name, "run": self._run}
        # Full runs do not depend on the energy and the quantities.
        if self.folder.layout.kind_of(name) not in ("snapshots", "restart"):
            record["scoring"] = self._scoring
        record["inputs"] = {file: self.folder.used[file] for file in origin.inputs}
        return record | {"settings": json.loads(json.dumps(origin.settings))}

    def holds(self, name: str, origin: Origin) -> bool:
        """Tell whether the file exists, is unaltered, and was made from `origin`."""
        found = on_root(self.comm, lambda: self.folder.examine(name))
        if found is None:
            return False
        if found.made_from == self.made_from(name, origin):
            self.folder.used[name] = found.identity
            return True
        if found.has_additions:
            raise in_the_way(self.path, [name])
        return False

    @contextmanager
    def writing(self, name: str, origin: Origin) -> Iterator[Path]:
        """Yield a path at which to save the result. It then gets its record and its `name`."""

        def finish(partial: Path) -> str:
            reserve(self.path / name, 0)
            with h5py.File(partial, "r+", locking=False) as file:
                seals.record_origin(file, self.made_from(name, origin))
                identity = seals.identity(file)
            self.folder.make_way(name)
            return identity

        with replacing_together(self.path / name, self.comm) as partial:
            yield partial
            self.folder.used[name] = on_root(self.comm, lambda: finish(partial))
