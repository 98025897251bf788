"""Files that are whole or absent, carry a format version, and explain why they do not open.

Every stage stores its results through this module. `replacing` writes any file in one step, even if
others write it at the same time. `writing` and `reading` add a header and a seal to HDF5 files.
"""

import codecs
import errno
import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import metadata
from numbers import Integral
from pathlib import Path
from typing import Any

import h5py

from fem_lagrom import __version__
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage import seals
from fem_lagrom.core.storage.partials import NO_ROOM, private_folder, require_room

PathLike = str | os.PathLike[str]

_NEWER_FORMATS = {
    "basis": 4,
    "ftle": 2,
    "model": 4,
    "restart": 3,
    "score": 3,
    "snapshots": 3,
    "study": 4,
    "trajectory": 2,
}
DAMAGE = (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError)
"""What h5py, NumPy and json raise when a file does not hold what its format promises."""

HDF5_LAYOUT = ("v108", "v108")
"""The oldest layout that has checksums of its own structure, so that HDF5 notices damage there."""

_UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP, errno.EINVAL)
_SPARE_BYTES = 2**18

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def format_version(kind: str) -> int:
    """Return the version in which files of this kind are written. All earlier ones are read too."""
    return _NEWER_FORMATS.get(kind, 1)


def existing_file(path: PathLike, kind: str) -> Path:
    """Return the path, or raise an error that says which `kind` of file is missing."""
    if not Path(path).is_file():
        raise InputError(f"The {kind} '{path}' does not exist or is not a file. Check the path.")
    return Path(path)


def open_hdf5(path: PathLike) -> h5py.File:
    """Open an HDF5 file for reading, even on a file system that has no locks."""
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
    """Tell whether the file is a Firedrake CheckpointFile."""
    try:
        with open_hdf5(path) as file:
            return "topologies" in file
    except OSError:
        return False


def decode_text(data: bytes, path: PathLike) -> str:
    """Decode UTF-8, UTF-16 or UTF-32 bytes, and give the text Unix line ends."""
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of '{path}' is not UTF-8. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def reserve(path: Path, size: int) -> None:
    """Fail cleanly now if `size` bytes will not fit: HDF5 can crash when the disk fills."""
    require_room(path.parent, int(1.05 * size) + _SPARE_BYTES, path)


def _flush_to_disk(path: Path) -> None:
    with path.open("rb") as stream:
        try:
            os.fsync(stream.fileno())
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise


@contextmanager
def replacing(target: PathLike) -> Iterator[Path]:
    """Yield a path to write, which replaces `target` only if the block succeeds.

    If several threads or processes write one target, the last to finish leaves its whole file.
    """
    path = Path(target)
    path.parent.mkdir(parents=True, exist_ok=True)
    with private_folder(path.parent) as folder:
        partial = folder / path.name
        try:
            yield partial
            _flush_to_disk(partial)
        except (OSError, RuntimeError) as error:
            if isinstance(error, OSError) and error.errno in NO_ROOM:
                raise OSError(error.errno, os.strerror(error.errno), str(path)) from None
            # NetCDF calls a full disk an "HDF error" or a denied permission.
            written = partial.stat().st_size if partial.exists() else 0
            require_room(folder, written + _SPARE_BYTES, path)
            raise
        partial.replace(path)


@contextmanager
def replacing_together(target: PathLike, comm: Any) -> Iterator[Path]:
    """Act as `replacing` does, for one file that all the ranks of `comm` write together."""
    with ExitStack() as stack:
        yield on_root(comm, lambda: stack.enter_context(replacing(target)))
        comm.barrier()
        on_root(comm, stack.close)


def write_text(path: PathLike, text: str) -> None:
    """Replace the file by this text in one step, in UTF-8."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


@cache
def library_versions() -> dict[str, str]:
    """Return the versions of the libraries on which our results depend."""
    versions = {"fem-lagrom": __version__}
    for name in ("firedrake", "petsc4py", "slepc4py", "numpy", "scipy", "numba", "h5py"):
        if found := next(iter(metadata.distributions(name=name)), None):
            versions[name] = found.version
    return versions


def header(kind: str, case: str = "") -> dict[str, Any]:
    """Return the header of a stored file. `case` is the study's case as JSON, if there is one."""
    return {
        "format": f"fem-lagrom {kind}",
        "format_version": format_version(kind),
        "case": case,
        "libraries": json.dumps(library_versions()),
    }


def check_header(found: Any, kind: str, path: PathLike) -> None:
    """Refuse a file of another kind, of a later version, or with a damaged header."""
    name = found.get("format")
    version = found.get("format_version")
    if not isinstance(name, str) or name != f"fem-lagrom {kind}":
        holds = f": it is a {name} file" if str(name).startswith("fem-lagrom") else ""
        raise InputError(f"'{path}' is not a fem-lagrom {kind} file{holds}. Check the path.")
    if isinstance(version, bool) or not isinstance(version, Integral) or int(version) < 1:
        raise _damaged(path, kind, f"its format_version is {version!r}, not a positive integer")
    if int(version) > format_version(kind):
        raise InputError(
            f"'{path}' has format version {version}, newer than this fem-lagrom "
            f"reads ({format_version(kind)}). Upgrade fem-lagrom."
        )
    if not isinstance(found.get("case", ""), str):
        raise _damaged(path, kind, "its attribute 'case' is not text")


def _damaged(path: PathLike, kind: str, cause: object) -> InputError:
    return InputError(
        f"'{path}' is truncated, damaged or not a fem-lagrom {kind} file ({cause}). "
        "Copy it again, or move it away and compute it anew."
    )


@seals.until_modified
def changes_in(path: Path) -> seals.Changes | None:
    """Return the ways in which an HDF5 file differs from its seal, or None if it has no seal."""
    with open_hdf5(path) as file:
        return seals.changes(file) if seals.is_sealed(file) else None


def _require_unaltered(path: PathLike, kind: str) -> None:
    with _blaming_file(path, kind):
        found = changes_in(Path(path))
    if found and found.altered:
        names = ", ".join(found.altered[:3]) + (", ..." if len(found.altered) > 3 else "")
        raise InputError(
            f"'{path}' was edited or damaged after it was written, in: {names}. Copy it again, or "
            "compute it anew. If you edited it on purpose, delete its attribute 'digests'."
        )


@contextmanager
def _blaming_file(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        if getattr(error, "errno", None) in NO_ROOM:
            raise
        raise _damaged(path, kind, error) from error


@contextmanager
def writing(
    path: PathLike, kind: str, case: str = "", made_from: Mapping[str, Any] | None = None
) -> Iterator[h5py.File]:
    """Yield a new HDF5 file, and seal it when the block ends.

    It is built in memory, so a full disk raises a plain OSError.
    """
    image = io.BytesIO()
    with h5py.File(image, "w", libver=HDF5_LAYOUT) as file:
        file.attrs.update(header(kind, case))
        yield file
        seals.seal(file, made_from)
    with replacing(path) as partial:
        partial.write_bytes(image.getbuffer())


@contextmanager
def reading(path: PathLike, kind: str, comm: Any = None) -> Iterator[h5py.File]:
    """Open one of our HDF5 files, and check its kind, its version and its seal.

    If all the ranks of `comm` read it together, only the first verifies the seal.
    """
    existing_file(path, f"{kind} file")
    with _blaming_file(path, kind), open_hdf5(path) as file:
        check_header(file.attrs, kind, path)
        on_root(comm, lambda: _require_unaltered(path, kind))
        yield file
