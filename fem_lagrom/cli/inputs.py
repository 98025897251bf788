"""Opens the flow that a command works on: its files, plus any others that `--add` names."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

from fem_lagrom.core.checks import InputError
from fem_lagrom.gridded.options import ReadOptions
from fem_lagrom.lagrangian.flow import Flow
from fem_lagrom.opening import flow_from

_FACTOR = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*\*\s*(.*)", re.DOTALL)


class _AddedFlow(NamedTuple):
    factor: float
    files: list[Path]
    reading: ReadOptions


def _parsed(text: str, interpolation: str) -> _AddedFlow:
    """Parse text such as "0.03*wind.nc velocity=u10,v10". The factor is 1 if there is none."""
    match = _FACTOR.fullmatch(text)
    factor, rest = (float(match[1]), match[2]) if match else (1.0, text)
    try:
        words = [rest] if rest and Path(rest).exists() else shlex.split(rest)
    except (ValueError, OSError):
        words = []
    files, levels, options = [], [], {"interpolation": interpolation}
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
    def __init__(self, files: list[Path], reading: ReadOptions, added: list[str] | None) -> None:
        self._files, self._reading = files, reading
        self._added = [_parsed(text, reading.interpolation) for text in added or ()]
        self.files = files + [file for each in self._added for file in each.files]

    def flow(self) -> Flow:
        flow = flow_from(self._files, self._reading)
        for factor, files, reading in self._added:
            flow = flow + factor * flow_from(files, reading)
        return flow
