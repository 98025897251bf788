"""Stores each model's row and pictures, so that a study can resume without scoring it again.

`reductions.py` and `forecasts.py` write these files through the study's `Store`.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage.files import reading, writing
from fem_lagrom.study.folder.store import Origin, Store

_CHOICE_OF_MODELS = {"bases", "alpha", "r", "closures", "regimes", "projections", "extra", "coarse"}


class Stored(NamedTuple):
    row: dict[str, Any]
    arrays: dict[str, np.ndarray]


class ScoreFile:
    """The file of one score.

    It is valid for its `inputs`, the shared settings of [models], and whatever it `depends` on.
    """

    def __init__(self, store: Store, name: str, depends: Any, inputs: Sequence[str]) -> None:
        self._store = store
        self._name = f"scores/{name}.h5"
        shared = store.case.models.model_dump(exclude=_CHOICE_OF_MODELS, exclude_defaults=True)
        self._origin = Origin(shared | {"depends": depends}, inputs)

    def recall(self) -> Stored | None:
        if not self._store.holds(self._name, self._origin):
            return None
        return on_root(self._store.comm, self._read)

    def remember(self, stored: Stored) -> None:
        with self._store.writing(self._name, self._origin) as path:
            on_root(self._store.comm, lambda: self._write(path, stored))

    def _read(self) -> Stored:
        with reading(self._store.path / self._name, "score") as file:
            names = json.loads(file.attrs["arrays"]) if "arrays" in file.attrs else list(file)
            return Stored(json.loads(file.attrs["row"]), {name: file[name][()] for name in names})

    def _write(self, path: Path, stored: Stored) -> None:
        with writing(path, "score", self._store.stamp) as file:
            file.attrs.update(row=json.dumps(stored.row), arrays=json.dumps(list(stored.arrays)))
            file.update(stored.arrays)


def plain(row: dict[str, Any]) -> dict[str, Any]:
    """Return the row, with None in place of NaN and infinity."""
    return {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}
