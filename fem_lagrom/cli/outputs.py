"""Checks the output files that the user names. Every command calls this before it starts work."""

from collections.abc import Sequence
from pathlib import Path

from fem_lagrom.core.checks import InputError


def require_free(
    out: Path, source: Path, overwrite: bool, suffixes: Sequence[str] = (), flag: str = "--out"
) -> None:
    """Refuse an output that cannot be written, or that would replace a file without consent."""
    if suffixes and out.suffix.lower() not in suffixes:
        raise InputError(f"{flag} must end in {' or '.join(suffixes)}, but '{out}' does not.")
    if out.is_dir() or any(parent.is_file() for parent in out.parents):
        raise InputError(f"'{out}' is a folder, or lies under a file. Give {flag} a file's name.")
    if out.exists() and source.exists() and out.samefile(source):
        raise InputError(f"'{out}' is the input. Give {flag} another name.")
    if out.exists() and not overwrite:
        raise InputError(f"'{out}' exists. Give {flag} another name, or add --overwrite.")
