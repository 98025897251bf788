"""The file of a `ReducedModel`. Each of its parts reads and writes itself: see docs/formats.md."""

import json
from typing import TYPE_CHECKING

from fem_lagrom.core.formulas.table import (
    SymbolValues,
)
from fem_lagrom.core.precision import checked_precision
from fem_lagrom.core.storage.files import PathLike, reading, writing
from fem_lagrom.models import file_layout as layout
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.coarse.system import CoarseSystem
from fem_lagrom.models.fields.model_fields import ModelFields
from fem_lagrom.models.modal.automatic_step import AutomaticStep
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.outputs import ModelOutputs
from fem_lagrom.models.start import Start
from fem_lagrom.models.steady import (
    TrainingSolutions,
)

if TYPE_CHECKING:
    from fem_lagrom.models.model import ReducedModel


def write_model(model: "ReducedModel", path: PathLike, case: str) -> None:
    with writing(path, "model", case) as file:
        for part in (
            model.system,
            model._automatic,
            model._start,
            model._outputs,
            model._solutions,
        ):
            if part is not None:
                part.write(file)
        layout.write_limits(file, model.limits)
        layout.write_signals(file, model.inputs)
        layout.write_fingerprint(file, model.basis_fingerprint)
        if model.fields:
            model.fields.write(file.create_group("fields"), model.rank)
        file["initial"] = model.initial
        file.attrs.update(
            step=model.step,
            start=model.start,
            parameters=json.dumps(model.parameters),
            closure=json.dumps(model.closure),
            precision=model.precision,
            tolerance=model.tolerance or 0.0,
        )


def read_model(kind: type["ReducedModel"], path: PathLike) -> "ReducedModel":
    with reading(path, "model") as group:
        file = StoredGroup(group)
        parameters: SymbolValues = {**file.parameters(), **layout.read_signals(file)}
        is_coarse = "mesh" in file
        system = (CoarseSystem if is_coarse else ModalSystem).read(file, parameters)
        closure = file.json("closure", dict)
        if not isinstance(closure.get("name"), str):
            raise file.damaged("closure", "has no name")
        tolerance = abs(file.number("tolerance", 0.0))
        return kind(
            system=system,
            parameters=parameters,
            step=file.positive("step"),
            initial=file.array("initial", (system.rank,)),
            start=file.number("start"),
            closure=closure,
            limits=layout.read_limits(file, parameters),
            basis_fingerprint=layout.read_fingerprint(file, system.rank),
            tolerance=tolerance if tolerance and is_coarse else None,
            precision=checked_precision(file.text("precision", "auto")),
            fields=ModelFields.read(file, system.rank, parameters),
            _automatic=None if is_coarse else AutomaticStep.read(file, system.rank),
            _start=Start.read(file, system.rank, parameters),
            _solutions=TrainingSolutions.read(file, system.rank, parameters),
            _outputs=ModelOutputs.read(file, system.rank, parameters),
        )
