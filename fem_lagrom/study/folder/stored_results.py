"""A study's bases, reduced models and scores in its `Store`, each with what it was made from."""

import json
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage.files import format_version, reading, writing
from fem_lagrom.equation.equation import Equation
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.pairing import mismatch
from fem_lagrom.study.case import Case, CoarseSection
from fem_lagrom.study.folder import ownership
from fem_lagrom.study.folder.store import Origin, Store
from fem_lagrom.study.results import BasisKey, ModelKey

_CHOICE_OF_MODELS = {"bases", "alpha", "r", "closures", "regimes", "projections", "extra", "coarse"}


def stored_basis(
    store: Store,
    key: BasisKey,
    data: Origin,
    equation: Equation,
    fit: Callable[[], Basis],
) -> Basis:
    """Return the stored basis if it was fitted to these `data`, and otherwise a new one from `fit`.

    A second fit could give modes of other signs, which the stored models would not match.
    """
    method = {"alpha": key.alpha, "subtract_mean": store.case.models.subtract_mean}
    origin = Origin({**data.settings, **method}, data.inputs)
    if store.holds(key.file, origin):
        return Basis.load(store.path / key.file, equation)
    basis = fit()
    with store.writing(key.file, origin) as path:
        basis.save(path, case=store.stamp)
    return basis


def _model_origin(store: Store, key: ModelKey) -> Origin:
    settings = store.case.models.model_dump(include={"step", "quadrature_tolerance"})
    return Origin(settings, [key.basis.file])


def coarse_settings(case: Case, section: CoarseSection) -> dict[str, Any]:
    """Return the settings on which a coarse model depends, besides the full model."""
    mesh = ownership.digest(case.path(section.file)) if section.file else None
    return section.model_dump(exclude={"forecast_only"}) | {"file": mesh}


def holds_model(store: Store, key: ModelKey) -> bool:
    """Tell whether a valid model is stored."""
    return store.holds(key.file, _model_origin(store, key))


def save_model(store: Store, key: ModelKey, model: ReducedModel) -> None:
    with store.writing(key.file, _model_origin(store, key)) as path:
        on_root(store.comm, lambda: model.save(path, case=store.stamp))


def set_aside_orphans(store: Store, key: BasisKey, basis: Basis) -> None:
    """Move away the models that other settings left, if their basis has since been replaced."""

    folder = store.folder
    pattern = re.compile(rf"models/{re.escape(key.name)}{ownership.RECIPE}\.h5")

    def unused() -> list[str]:
        names = filter(pattern.fullmatch, folder.layout.stores_in(store.path))
        found = {name: folder.examine(name) for name in names if name not in folder.used}
        return [name for name, file in found.items() if file and not file.has_additions]

    for name in on_root(store.comm, unused):
        if mismatch(ReducedModel.load(store.path / name), basis):
            on_root(store.comm, partial(folder.set_aside, name))


class StoredScore(NamedTuple):
    row: dict[str, Any]
    arrays: dict[str, np.ndarray]


class ScoreFile:
    """The file of one score, with which a study can resume without scoring a model again.

    It is valid for its `inputs`, the shared settings of [models], and whatever it `depends` on.
    A score of an earlier format is never valid, since its errors may have another definition.
    """

    def __init__(self, store: Store, name: str, inputs: Sequence[str], depends: Any = None) -> None:
        self._store = store
        self._name = f"scores/{name}.h5"
        shared = store.case.models.model_dump(exclude=_CHOICE_OF_MODELS, exclude_defaults=True)
        own = {"depends": depends, "format_version": format_version("score")}
        self._origin = Origin(shared | own, inputs)

    def recall(self) -> StoredScore | None:
        if not self._store.holds(self._name, self._origin):
            return None
        return on_root(self._store.comm, self._read)

    def remember(self, score: StoredScore) -> None:
        with self._store.writing(self._name, self._origin) as path:
            on_root(self._store.comm, lambda: self._write(path, score))

    def _read(self) -> StoredScore:
        with reading(self._store.path / self._name, "score") as file:
            arrays = {name: file[name][()] for name in json.loads(file.attrs["arrays"])}
            return StoredScore(json.loads(file.attrs["row"]), arrays)

    def _write(self, path: Path, score: StoredScore) -> None:
        with writing(path, "score", self._store.stamp) as file:
            file.attrs.update(row=json.dumps(score.row), arrays=json.dumps(list(score.arrays)))
            file.update(score.arrays)
