"""Opens the flow that a command works on: its files, plus any others that `--add` names."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_lagrom.cli.saved_model import changed_model
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.terminal import is_first_mpi_rank
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.flows.model_flow import SavedModelFlow
from fem_lagrom.transport.flows.opening import files_read, flow_from, only_model, sources_of

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_FACTOR = re.compile(rf"{_NUMBER}\*\s*(.*)", re.DOTALL)
_CONSTANT = re.compile(rf"(?:{_NUMBER}\*)?{_NUMBER},{_NUMBER}")


class _AddedFlow(NamedTuple):
    factor: float
    files: list[Path]
    reading: ReadOptions


def _constant_velocity(text: str) -> np.ndarray:
    """Parse text such as "0.03*5,-2", which is a multiple of a constant wind."""
    factor, east, north = _CONSTANT.findall(text)[0]
    return float(factor or 1) * np.array([float(east), float(north)])


def _parsed(text: str, interpolation: str) -> _AddedFlow:
    """Parse text such as "0.03*wind.nc velocity=u10,v10". The factor is 1 if there is none."""
    match = _FACTOR.fullmatch(text)
    factor, rest = (float(match[1]), match[2]) if match else (1.0, text)
    try:
        words = [rest] if rest and Path(rest).exists() else shlex.split(rest)
    except (ValueError, OSError):
        words = []
    files = []
    levels = []
    options = {"interpolation": interpolation}
    for word in words:
        key, equals, value = word.partition("=")
        if not equals or Path(word).exists():
            files.append(Path(word))
        elif key == "select":
            levels.append(value)
        else:
            options[key.replace("-", "_")] = value
    if not files:
        raise InputError(f"--add takes FACTOR*FILE, as in --add '0.03*wind.nc', not '{text}'.")
    return _AddedFlow(factor, files, ReadOptions.from_keywords(select=levels, **options))


class Inputs:
    """The velocity files of a command, and how to read them.

    If the file is a saved model, the `settings` and the `table` of its inputs apply to it.
    """

    def __init__(
        self,
        files: list[Path],
        reading: ReadOptions,
        added: list[str] | None,
        settings: list[str] | None = None,
        table: Path | None = None,
    ) -> None:
        self._files = files
        self._settings = settings
        self._table = table
        self._reading = reading
        constants = list(filter(_CONSTANT.fullmatch, added or ()))
        self._constants = list(map(_constant_velocity, constants))
        others = [text for text in added or () if text not in constants]
        self._added = [_parsed(text, reading.interpolation) for text in others]

    @property
    def is_checkpoint(self) -> bool:
        return sources_of(self._files).kind == "checkpoint"

    @property
    def needs_this_rank(self) -> bool:
        """Whether this process takes part. Only Firedrake shares its work between MPI ranks."""
        return is_first_mpi_rank() or self.is_checkpoint

    def files_read(self) -> set[Path]:
        """Return every file that opening the flow reads."""
        own = files_read(self._files) | ({self._table} if self._table else set())
        return own.union(*(files_read(each.files) for each in self._added))

    def _own_flow(self) -> Flow:
        if not (self._settings or self._table):
            return flow_from(self._files, self._reading)
        kind, files = sources_of(self._files)
        if kind != "model":
            raise InputError("--set and --inputs apply only to a saved model. Leave them out.")
        path = only_model(files, self._reading)
        return SavedModelFlow(*changed_model(path, self._settings, self._table))

    def flow(self) -> Flow:
        flow = self._own_flow()
        for factor, files, reading in self._added:
            flow = flow + factor * flow_from(files, reading)
        for velocity in self._constants:
            flow = flow + velocity
        return flow
