"""How a stored result proves that it is unchanged, and what it was made from.

Every HDF5 file that we write is sealed: its attribute `digests` lists a SHA-256 digest of each
dataset and attribute. The digests cover values and not the bytes on disk, so a file may be copied,
compressed or repacked. The attribute `made_from` names the inputs of the result, which are settings
and the `identity` of other sealed files. `core.files` seals on writing and verifies on reading.
"""

import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import h5py
import numpy as np

Result = TypeVar("Result")

_DIGESTS, _MADE_FROM = "digests", "made_from"
_BLOCK_BYTES = 2**22
_CLOCK_TICK = 2.0  # The coarsest resolution of a file system's time stamps, in seconds.
_FINGERPRINT_TOLERANCE = 1e-5


class Changes(NamedTuple):
    """How a file differs from its seal. An attribute is named as in `terms/0@formula`."""

    altered: list[str]  # These entries were changed or removed.
    added: list[str]


def seal(file: h5py.File, made_from: Mapping[str, Any] | None = None) -> None:
    """Record the digests of all that the file holds. This must be the last thing written."""
    digests = {name: _digest(read()) for name, read in _entries(file)}
    file.attrs[_DIGESTS] = json.dumps(digests)
    if made_from is not None:
        record_origin(file, made_from)


def record_origin(file: h5py.File, made_from: Mapping[str, Any]) -> None:
    """Add `made_from` to a sealed file, without reading its datasets again."""
    file.attrs[_MADE_FROM] = text = json.dumps(made_from)
    file.attrs[_DIGESTS] = json.dumps(_digests(file) | {f"@{_MADE_FROM}": _digest(text)})


def is_sealed(file: h5py.File) -> bool:
    """Tell whether the file has a seal. Files of earlier releases have none."""
    return _DIGESTS in file.attrs


def made_from(file: h5py.File) -> dict[str, Any] | None:
    """Return the inputs that the writer recorded, if it recorded any."""
    return json.loads(file.attrs[_MADE_FROM]) if _MADE_FROM in file.attrs else None


def identity(file: h5py.File) -> str:
    """Return a digest of all the sealed content. What a user has added does not change it."""
    return json_digest(_digests(file))


def json_digest(content: Any) -> str:
    """Return a digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def changes(file: h5py.File) -> Changes:
    """Compare a sealed file with its seal. This reads the whole file, a block at a time."""
    recorded = _digests(file)
    present = dict(_entries(file))
    altered = [
        name
        for name, digest in recorded.items()
        if name not in present or not _matches(present[name](), digest)
    ]
    return Changes(altered, [name for name in present if name not in recorded])


def until_modified(examine: Callable[[Path], Result]) -> Callable[[Path], Result]:
    """Cache what a function finds in a file, until the file's size or time stamps change."""
    known: dict[str, tuple[tuple[int, ...], Result]] = {}

    @wraps(examine)
    def remembered(path: Path) -> Result:
        status = path.stat()
        key = os.path.abspath(path)
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        if key in known and known[key][0] == stamp:
            return known[key][1]
        # A file that was written just now could be written again under the same time stamp.
        is_settled = time.time() - status.st_ctime > _CLOCK_TICK
        result = examine(path)
        if is_settled:
            known[key] = stamp, result
        return result

    return remembered


def first_unlike_row(left: np.ndarray, right: np.ndarray, scale: float) -> int | None:
    """Return the first row in which two fingerprints of bases differ, or None if they agree.

    Row 0 describes the offset, and row k mode k; see `pairing.fingerprint`. Each row is
    compared relative to its first entry, a norm. The offset may be zero, so it is also compared
    relative to `scale`, the size of the reduced coefficients.
    """
    if left.shape != right.shape:
        return 0
    sizes = np.maximum(left[:, 0], right[:, 0])
    sizes[0] += scale
    agrees = np.abs(left - right).max(axis=1) <= _FINGERPRINT_TOLERANCE * sizes
    return None if agrees.all() else int(np.argmin(agrees))


def _digests(file: h5py.File) -> dict[str, str]:
    return {name: str(text) for name, text in dict(json.loads(file.attrs[_DIGESTS])).items()}


def _entries(group: h5py.Group, prefix: str = "") -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield every attribute, dataset, group and link, each with a function that gives its content.

    Contents are read on demand, because a user may add things that we could not read.
    """
    yield from _attributes(group, prefix.rstrip("/"))
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield prefix + name, lambda: "link"
        elif isinstance(member := group[name], h5py.Group):
            yield prefix + name, lambda: "group"
            yield from _entries(member, f"{prefix}{name}/")
        else:
            yield prefix + name, lambda member=member: member  # type: ignore[misc]
            yield from _attributes(member, prefix + name)


def _attributes(member: h5py.HLObject, path: str) -> Iterator[tuple[str, Callable[[], Any]]]:
    for key in member.attrs:
        if path or key != _DIGESTS:
            yield f"{path}@{key}", lambda key=key: member.attrs[key]  # type: ignore[misc]


def _as_array(content: Any) -> Any:
    return content if isinstance(content, h5py.Dataset) else np.asarray(content)


def _matches(content: Any, digest: str) -> bool:
    """Compare an entry with its digest. The shape comes first, since a damaged one may be huge."""
    return digest.startswith(str(_as_array(content).shape)) and _digest(content) == digest


def _digest(content: Any) -> str:
    """Return the shape, followed by a digest of the values in row-major order."""
    array = _as_array(content)
    digest = hashlib.sha256()
    for block in _blocks(array):
        if block.dtype.kind in "OU":
            digest.update(ascii(block.ravel().tolist()).encode())
        else:
            digest.update(np.ascontiguousarray(block, block.dtype.newbyteorder("<")).data)
    digest.update(array.dtype.kind.encode())
    return f"{array.shape} {digest.hexdigest()[:32]}"


def _blocks(array: Any, leading: tuple[int, ...] = ()) -> Iterator[np.ndarray]:
    """Yield consecutive parts of array[leading], each small enough to hold in memory."""
    shape = array.shape[len(leading) :]
    if not shape or array.dtype.kind in "OU":
        yield np.asarray(array[leading], object if array.dtype.kind == "O" else None)
        return
    row_bytes = max(1, array.dtype.itemsize * math.prod(shape[1:]))
    if rows := _BLOCK_BYTES // row_bytes:
        for first in range(0, shape[0], rows):
            yield array[(*leading, slice(first, first + rows))]
    else:
        for row in range(shape[0]):
            yield from _blocks(array, (*leading, row))
