"""`claim_outputs`, through which every command that writes files asks for their names.

A claim is made before any work. It protects what the command reads, what the user already has, and
what another command is writing.
"""

import os
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.plots import PICTURE_MARK
from fem_lagrom.core.storage.files import replacing
from fem_lagrom.core.storage.locks import exclusive
from fem_lagrom.core.storage.seals import json_digest
from fem_lagrom.core.terminal import is_first_mpi_rank

NETCDF = (".nc", ".nc4")
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


class Output(NamedTuple):
    """A file that the user named with a `flag`. Its `path` is None if the flag was left out."""

    path: Path | None
    suffixes: Sequence[str] = ()
    flag: str = "--out"


class Claim:
    """The files that this command may write. As text, it lists their names.

    Until the command ends, a hidden receipt beside each named file says that this command line
    wrote it. So after a kill, the same command may replace what it left, and no other may.
    """

    def __init__(self, named: dict[Path, str], pictures: list[Path], overwrite: bool) -> None:
        self._flags = named
        self._pictures = pictures
        self._overwrite = overwrite

    def __str__(self) -> str:
        *others, last = map(str, [*self._flags, *self._pictures])
        return f"{', '.join(others)} and {last}" if others else last

    def require_free(self, path: Path) -> None:
        """Refuse to replace a file without the user's consent."""
        if not os.path.lexists(path):
            return
        if path in self._pictures:
            # The user never named this file, so --overwrite does not cover it.
            if not _is_our_picture(path):
                raise InputError(
                    f"The picture would replace '{path}', which fem-lagrom did not draw. Move that "
                    "away, or give --out another name."
                )
        elif not (self._overwrite or _was_left_by_this_command(path)):
            flag = self._flags[path]
            raise InputError(f"'{path}' exists. Give {flag} another name, or add --overwrite.")

    def write(self, path: Path | None, writer: Callable[[Path], object]) -> None:
        """Let `writer` make a file in another place, and then give it the claimed name `path`.

        Nothing is done for an output that was left out, or on any rank but the first.
        """
        if path is None or not is_first_mpi_rank():
            return
        with replacing(path) as partial:
            writer(partial)
            self.require_free(path)  # A file may have appeared while the command ran.
            with _hidden_file(path, "receipt").open("a") as receipts:
                print(_receipt_for(partial), file=receipts)


@contextmanager
def claim_outputs(
    read: Collection[Path],
    outputs: Sequence[Output],
    overwrite: bool,
    pictures: Sequence[Path] = (),
) -> Iterator[Claim]:
    """Check and lock the `outputs`, and the `pictures` that go beside them, until the block ends.

    None of them may be a file that is `read`. Under MPI, only the first rank checks and writes.
    """
    named = [(each.path, each) for each in outputs if each.path is not None]
    claim = Claim({path: each.flag for path, each in named}, list(pictures), overwrite)
    if not is_first_mpi_rank():
        yield claim
        return
    for path, output in named:
        _require_suffix(path, output)
    paths = [*(path for path, _ in named), *pictures]
    _require_distinct(paths)
    with ExitStack() as locks:
        for path in paths:
            _require_no_input(path, read)
            locks.enter_context(exclusive(path, _hidden_file(path, "lock")))
            claim.require_free(path)
        yield claim
        for path in paths:
            _hidden_file(path, "receipt").unlink(missing_ok=True)


def _require_suffix(path: Path, output: Output) -> None:
    if output.suffixes and path.suffix.lower() not in output.suffixes:
        endings = " or ".join(output.suffixes)
        raise InputError(f"{output.flag} must end in {endings}, but '{path}' does not.")


def _require_distinct(paths: list[Path]) -> None:
    places = [os.path.realpath(path) for path in paths]
    for path, place in zip(paths, places, strict=True):
        if places.count(place) > 1:
            raise InputError(f"Two outputs name one file, '{path}'. Give each its own.")


def _require_no_input(path: Path, read: Collection[Path]) -> None:
    """Refuse a folder, a device, and any name or link under which an input can be reached."""
    # A name such as new/../flow.nc leads to a file as soon as its folders are made.
    place = Path(os.path.realpath(path))
    if (place.exists() and not place.is_file()) or any(map(Path.is_file, place.parents)):
        raise InputError(f"'{path}' is a folder or a device, or lies under a file. Name a file.")
    if place.exists() and any(source.exists() and place.samefile(source) for source in read):
        raise InputError(f"'{path}' is an input of this command. Give the output another name.")
    for folder in filter(read.__contains__, place.parents):
        if any((folder / mark).exists() for mark in _ZARR_MARKS):
            raise InputError(
                f"'{path}' lies in a Zarr store that is an input of this command. Put it elsewhere."
            )


def _hidden_file(path: Path, purpose: str) -> Path:
    # The output's own name may be too long to take a prefix.
    return path.parent / f".fem-lagrom-{json_digest(path.name)[:16]}.{purpose}"


def _receipt_for(path: Path) -> str:
    """Return a digest of this command line and the file's size and time. A rename keeps it."""
    status = path.lstat()
    return json_digest([sys.orig_argv[1:], status.st_size, status.st_mtime_ns])


def _was_left_by_this_command(path: Path) -> bool:
    receipts = _hidden_file(path, "receipt")
    return receipts.is_file() and _receipt_for(path) in receipts.read_text()


def _is_our_picture(path: Path) -> bool:
    try:
        with Image.open(path) as image:
            about = image.info
    except OSError:
        return False
    return about.get("Software") == PICTURE_MARK or about.get("comment") == PICTURE_MARK.encode()
