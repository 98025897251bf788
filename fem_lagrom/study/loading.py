"""Classes and functions that a case names: `Name` for a shipped one, or `file.py:Name`."""

import importlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.files import decode_text, existing_file
from fem_lagrom.study.case import Case


def source_file(case: Case, reference: str) -> Path | None:
    file, colon, _ = reference.rpartition(":")
    return existing_file(case._path(file), "Python file") if colon else None


def source_text(path: Path) -> str:
    return decode_text(path.read_bytes(), path)


@contextmanager
def blaming(path: Path | None) -> Iterator[None]:
    """Turn an error that passed through the user's file into one message with its line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        if isinstance(error, SyntaxError):
            lines.append(error.lineno)
        if not lines:
            raise
        raise InputError(
            f"Line {lines[-1]} of '{path}' fails: {type(error).__name__}: {error}"
        ) from None


@cache
def _run(path: Path) -> ModuleType:
    module = ModuleType(f"_fem_lagrom_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))  # For the file's own helpers.
    with blaming(path):
        exec(compile(source_text(path), str(path), "exec"), vars(module))
    return module


def resolve(case: Case, reference: str, shipped: str, kind: str) -> Any:
    """`shipped` is the module in which to look a bare name up."""
    path, name = source_file(case, reference), reference.rpartition(":")[2]
    module = importlib.import_module(shipped) if path is None else _run(path)
    own = [
        n
        for n, value in vars(module).items()
        if getattr(value, "__module__", "") == module.__name__
    ]
    choices = module.__all__ if path is None else own
    if name not in (choices if path is None else vars(module)):
        raise unknown(kind, name, choices)
    return getattr(module, name)
