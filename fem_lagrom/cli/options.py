"""The options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fem_lagrom.readers.options import ReadOptions

Changes = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a value. Repeatable.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already at --out.")]
VelocityFiles = Annotated[
    list[Path],
    Argument(help="NetCDF, Zarr, GRIB, VTK, XDMF, OpenFOAM, NumPy or Firedrake checkpoint files."),
]
FlowFiles = Annotated[
    list[Path],
    Argument(
        help="NetCDF, Zarr, GRIB, VTK, XDMF, OpenFOAM, NumPy or Firedrake checkpoint files, or one "
        "saved model."
    ),
]
ModelChanges = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=NUMBER", help="Set a model's parameter or input. Repeatable."),
]
InputTable = Annotated[
    Path | None,
    Option("--inputs", help="A table with a column t, and a column for each of a model's inputs."),
]
Horizon = Annotated[
    str,
    Option(help="A duration in the file's time unit, or such as 36h. A negative one looks back."),
]
Start = Annotated[str | None, Option(help="A time or an ISO date [default: the first time].")]
Resolution = Annotated[
    int | None, Option("--refine", "--resolution", help="The number of seeds per edge of a cell.")
]
Region = Annotated[
    str | None, Option(metavar="W,E,S,N", help="Where the seeds lie, in gridded files.")
]
Steps = Annotated[int | None, Option(help="The number of RK4 steps over the horizon.")]
Precision = Annotated[str, Option(help="Either auto, or double to forbid single precision.")]
Added = Annotated[
    list[str] | None,
    Option(
        metavar="FACTOR*FILE",
        help="Add a velocity, as in '0.03*wind.nc', or a constant one, '0.03*5,-2'. Repeatable.",
    ),
]


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's last parameter, `reading`, by one flag for each field of ReadOptions."""
    signature = inspect.signature(command)
    parameters = [each for each in signature.parameters.values() if each.name != "reading"]
    for option in fields(ReadOptions):
        kind: Any = list[str] if option.name == "select" else str
        flag = Option("--" + option.name.replace("_", "-"), **option.metadata)
        parameters.append(
            inspect.Parameter(
                option.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[kind | None, flag],
            )
        )

    @wraps(command)
    def with_flags(**arguments: Any) -> None:
        flags = {option.name: arguments.pop(option.name) for option in fields(ReadOptions)}
        command(**arguments, reading=ReadOptions(**flags))

    with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flags
