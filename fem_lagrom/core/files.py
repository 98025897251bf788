"""Files that are whole or absent, carry a format version, and explain why they do not open."""

import codecs
import errno
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py

from fem_lagrom import __version__
from fem_lagrom.core.checks import InputError

PathLike = str | os.PathLike[str]

_NEWER_FORMATS = {"basis": 2, "ftle": 2, "model": 2, "restart": 2, "snapshots": 2, "study": 2}
_UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP, errno.EINVAL)

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def format_version(kind: str) -> int:
    """The version in which files of this kind are written. All earlier ones are read too."""
    return _NEWER_FORMATS.get(kind, 1)


def existing_file(path: PathLike, kind: str) -> Path:
    if not Path(path).is_file():
        raise InputError(f"The {kind} '{path}' does not exist or is not a file. Check the path.")
    return Path(path)


def open_hdf5(path: PathLike) -> h5py.File:
    """For reading, also on file systems that have no locks."""
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise InputError(
            f"'{path}' is locked by another process, which has it open for writing. Close it "
            "there, or wait until that process ends."
        ) from None
    except PermissionError:
        raise InputError(f"You have no permission to read '{path}'. Change its mode.") from None
    except OSError as error:
        if "lock" not in str(error).replace("block", ""):
            raise
        return h5py.File(path, "r", locking=False)


def is_checkpoint(path: PathLike) -> bool:
    """Whether it is a Firedrake CheckpointFile."""
    try:
        with open_hdf5(path) as file:
            return "topologies" in file
    except OSError:
        return False


def decode_text(data: bytes, path: PathLike) -> str:
    """Text with Unix line ends from UTF-8, UTF-16 or UTF-32 bytes."""
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of '{path}' is not UTF-8. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def partial_path(path: Path) -> Path:
    """Where `path` is written before it is whole."""
    return path.with_name(f".partial-{path.name}")


def reserve(path: Path, size: int) -> None:
    """Fail cleanly now if `size` bytes will not fit: HDF5 can crash when the disk fills."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial_path(path).unlink(missing_ok=True)
    if shutil.disk_usage(path.parent).free < 1.05 * size + 2**18:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))


def publish(path: Path) -> None:
    """Put the finished partial file in place of `path`, once it is on the disk."""
    with partial_path(path).open("rb") as stream:
        try:
            os.fsync(stream.fileno())
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    partial_path(path).replace(path)


@contextmanager
def replacing(target: PathLike) -> Iterator[Path]:
    """A path to write, which replaces `target` only if the block succeeds."""
    path = Path(target)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield partial_path(path)
        publish(path)
    finally:
        partial_path(path).unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


@cache
def library_versions() -> dict[str, str]:
    versions = {"fem-lagrom": __version__}
    for name in ("firedrake", "petsc4py", "slepc4py", "numpy", "scipy", "numba", "h5py"):
        if found := next(iter(metadata.distributions(name=name)), None):
            versions[name] = found.version
    return versions


def header(kind: str, case: str = "") -> dict[str, Any]:
    """What every stored file says about itself. `case` is the study's case as JSON, if any."""
    return {
        "format": f"fem-lagrom {kind}",
        "format_version": format_version(kind),
        "case": case,
        "libraries": json.dumps(library_versions()),
    }


def check_header(found: Any, kind: str, path: PathLike) -> None:
    if (name := found.get("format")) != f"fem-lagrom {kind}":
        holds = f": it is a {name} file" if str(name).startswith("fem-lagrom") else ""
        raise InputError(f"'{path}' is not a fem-lagrom {kind} file{holds}. Check the path.")
    if found["format_version"] > format_version(kind):
        raise InputError(
            f"'{path}' has format version {found['format_version']}, newer than this fem-lagrom "
            f"reads ({format_version(kind)}). Upgrade fem-lagrom."
        )


@contextmanager
def writing(path: PathLike, kind: str, case: str = "") -> Iterator[h5py.File]:
    """A new HDF5 file. It is built in memory, so a full disk raises a plain OSError."""
    with h5py.File(f"{path}.memory", "w", driver="core", backing_store=False) as file:
        file.attrs.update(header(kind, case))
        yield file
        file.flush()
        with replacing(path) as partial:
            partial.write_bytes(file.id.get_file_image())


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[h5py.File]:
    """One of our HDF5 files, after its kind and version are checked."""
    existing_file(path, f"{kind} file")
    try:
        with open_hdf5(path) as file:
            check_header(file.attrs, kind, path)
            yield file
    except (OSError, KeyError) as error:
        raise InputError(
            f"'{path}' is truncated, damaged or not a fem-lagrom {kind} file ({error}). "
            "Copy it again, or move it away and compute it anew."
        ) from None
