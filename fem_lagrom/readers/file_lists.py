"""Turns the paths and patterns that a user gives into an ordered list of files.

This is the first stage of reading a solver's output. The numbers in the files' names give their
order.
"""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.storage.files import PathLike

Paths = PathLike | Sequence[PathLike]

NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def _text_and_numbers(path: PathLike) -> list[str | float]:
    """Split a path into text and numbers. As a sort key, this puts 2 before 10."""
    parts = NUMBER.split(str(path))
    return [float(part) if k % 2 else part for k, part in enumerate(parts)]


def listed_paths(paths: Paths) -> list[Path]:
    """List the paths. Each pattern is replaced by its matches, in the order of their numbers."""
    listed: list[Path] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        matches = (
            [] if os.path.exists(path) else sorted(glob.glob(str(path)), key=_text_and_numbers)
        )
        listed += map(Path, matches or [str(path)])
    if not listed:
        raise InputError("The list of data files is empty.")
    return listed


def in_numerical_order(files: list[Path]) -> list[Path]:
    """Sort a numbered series again if a shell has sorted it as text, with 10 before 2."""
    names = [re.sub(r"\W", "", str(file)) for file in files]  # Most locales ignore punctuation.
    is_sorted_as_text = names == sorted(names) or list(map(str, files)) == sorted(map(str, files))
    if is_sorted_as_text and file_numbers(files) is not None:
        return sorted(files, key=_text_and_numbers)
    return files


def file_numbers(files: list[Path]) -> np.ndarray | None:
    """Return the number in each path, or None unless the paths differ in that one number alone."""
    split = list(map(_text_and_numbers, files))
    if len({len(parts) for parts in split}) > 1:
        return None
    varying = [column for column in zip(*split, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or not isinstance(varying[0][0], float):
        return None
    return np.array(varying[0])


def require_even_numbers(files: list[Path]) -> None:
    """Refuse files that are to be evenly spaced in time, if their numbers are not."""
    numbers = file_numbers(files)
    if numbers is None or len(numbers) < 3:
        return
    steps = np.abs(np.diff(numbers))
    if steps.max() > 1.5 * steps.min():
        k = int(steps.argmax())
        raise InputError(
            f"A file may be missing between '{files[k]}' and '{files[k + 1]}', so one spacing does "
            "not give their times. Copy it too, or list every time with `times`."
        )


def summary_of_files(paths: Sequence[PathLike]) -> str:
    """Name the files for people to read, or only the first and the last if they are many."""
    names = list(dict.fromkeys(Path(path).name for path in paths))
    return ", ".join(names) if len(names) < 5 else f"{len(names)} files, {names[0]} to {names[-1]}"
