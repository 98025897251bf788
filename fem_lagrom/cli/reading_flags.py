"""Adds the reading options to the commands that open velocity files, as one flag for each."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Annotated, Any

from typer import Option

from fem_lagrom.readers.options import ReadOptions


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
