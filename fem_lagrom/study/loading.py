"""Finds the classes and functions that a case names.

A bare `Name` is one that we ship. `file.py:Name` is in the user's own file, which is then run.
"""

import importlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import chain
from pathlib import Path
from types import ModuleType
from typing import Any

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.storage.files import decode_text, existing_file
from fem_lagrom.study.case import Case

_helpers: dict[Path, list[str]] = {}  # The modules that each user's file imported from beside it.


def source_file(case: Case, reference: str) -> Path | None:
    file, colon, _ = reference.rpartition(":")
    return existing_file(case.path(file), "Python file") if colon else None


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


def _is_beside(module: ModuleType, folder: Path) -> bool:
    """Tell whether Python found the module in this folder, and not in a library within it."""
    file = getattr(module, "__file__", None)
    top = module.__name__.partition(".")[0]
    if not isinstance(file, str) or top in ("fem_lagrom", "__main__"):
        return False
    return Path(file) == folder / f"{top}.py" or Path(file).is_relative_to(folder / top)


def helper_files(path: Path) -> list[Path]:
    """Return the Python files beside the user's file that it has imported."""
    modules = [sys.modules.get(name) for name in _helpers.get(path, ())]
    return sorted(Path(str(m.__file__)) for m in modules if m and str(m.__file__).endswith(".py"))


def loaded_files() -> list[Path]:
    """Return the user's Python files that have been run, and those that they imported."""
    return [file for path in _helpers for file in (path, *helper_files(path))]


def forget_user_files() -> None:
    """Forget the loaded files, so that a second study in this process reads them again."""
    for name in chain.from_iterable(_helpers.values()):
        sys.modules.pop(name, None)
    _helpers.clear()
    _run.cache_clear()
    importlib.invalidate_caches()


@cache
def _run(path: Path) -> ModuleType:
    module = ModuleType(f"_fem_lagrom_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))  # The file's own helpers come first, as for a script.
    before = set(sys.modules)
    wrote_bytecode = sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Python overlooks an edit of the same size in the same second.
    try:
        with blaming(path):
            exec(compile(source_text(path), str(path), "exec"), vars(module))
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        new = set(sys.modules) - before
        _helpers[path] = [name for name in new if _is_beside(sys.modules[name], path.parent)]
    return module


def resolve(case: Case, reference: str, shipped: str, kind: str) -> Any:
    """Return the object that a `reference` names. A bare name is sought in the module `shipped`."""
    path = source_file(case, reference)
    name = reference.rpartition(":")[2]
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
