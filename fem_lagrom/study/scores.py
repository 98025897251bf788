"""Each model's row and pictures, stored so that a study can resume."""

import json
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.files import reading, writing
from fem_lagrom.study.case import Case
from fem_lagrom.study.folder import Folder, on_root

_LISTS = {"bases", "alpha", "r", "closures", "regimes", "projections", "extra"}
_OPTIONAL = {"quadrature_tolerance"}  # Not in format 1, whose scores are those of the default.


class Stored(NamedTuple):
    row: dict[str, Any]
    arrays: dict[str, np.ndarray]


class ScoreStore:
    """A score is valid for the shared settings of [models], and whatever else it `depends` on."""

    def __init__(self, folder: Folder, case: Case, comm: Any) -> None:
        self._folder, self._case, self._comm = folder.path / "scores", case, comm
        changed = case.models.model_dump(exclude_defaults=True)
        shared = case.models.model_dump(exclude=_LISTS | (_OPTIONAL - set(changed)))
        self._shared = [shared, max(case.models.r)]

    def _signature(self, depends: Any) -> str:
        return json.dumps([*self._shared, depends])

    def recall(self, name: str, depends: Any) -> Stored | None:
        path = self._folder / f"{name}.h5"

        def read() -> Stored | None:
            if not path.exists():
                return None
            with reading(path, "score") as file:
                if file.attrs["settings"] == self._signature(depends):
                    return Stored(json.loads(file.attrs["row"]), {k: file[k][()] for k in file})
            # Its model is about to be replaced, and the two must never be out of step.
            path.unlink()
            return None

        return on_root(self._comm, read)

    def remember(self, name: str, depends: Any, stored: Stored) -> None:
        if self._comm.rank == 0:
            with writing(
                self._folder / f"{name}.h5", "score", self._case.model_dump_json()
            ) as file:
                file.attrs.update(settings=self._signature(depends), row=json.dumps(stored.row))
                file.update(stored.arrays)


def plain(row: dict[str, Any]) -> dict[str, Any]:
    """With None for every number that does not exist."""
    return {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}
