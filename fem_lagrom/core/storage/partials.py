"""Private folders in which files are written before they are renamed into place.

Every writer has a folder of its own, so two writers of one file never meet. The writer holds a lock
in it, which the system releases if the process is killed. The next writer can therefore tell an
abandoned folder from one that is in use, and removes it. `core.files.replacing` builds on this.
"""

import errno
import os
import platform
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The errors of a full disk, of a used quota, and of a limit on the size of files."""

_PREFIX = ".partial-fem-lagrom-"
_LOCK = ".lock"
_WRITER = ".writer"  # It names the machine, and is written once the lock is held.
# A writer that has written nothing for this many seconds is taken to be dead.
_LONGEST_PAUSE = 86_400


@contextmanager
def private_folder(parent: Path) -> Iterator[Path]:
    """Yield a new hidden folder in `parent`, and remove it with its contents afterwards."""
    remove_abandoned(parent)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    lock = _lock_of(folder)
    try:
        with suppress(OSError):  # Some file systems have no locks.
            lock.acquire(timeout=-1)
            (folder / _WRITER).write_bytes(_this_machine())
        yield folder
    finally:
        lock.release()
        shutil.rmtree(folder, ignore_errors=True)


def require_room(folder: Path, size: int, target: Path) -> None:
    """Raise the system's error, in the name of `target`, if `folder` cannot take `size` bytes."""
    try:
        if shutil.disk_usage(folder).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        # Only an attempt shows a quota, or a limit on the size of files.
        with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
            trial.truncate(size)
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(trial.fileno(), 0, size)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise OSError(error.errno, error.strerror, str(target)) from None


def remove_abandoned(parent: Path, *, is_ours_alone: bool = False) -> None:
    """Remove the private folders in `parent` whose writers were killed.

    Some clusters keep the locks of each machine apart, and some have none. There a folder is known
    to be abandoned only by its age, unless the caller knows that `parent` `is_ours_alone`.
    """
    for folder in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # Its writer may have finished meanwhile, or be another user.
            is_known = is_ours_alone or _was_written_here(folder)
            if (is_known or _idle_seconds(folder) > _LONGEST_PAUSE) and not _is_in_use(folder):
                shutil.rmtree(folder)


def _lock_of(folder: Path) -> FileLock:
    return FileLock(folder / _LOCK, timeout=0, fallback_to_soft=False)


def _is_in_use(folder: Path) -> bool:
    try:
        with _lock_of(folder):
            return False
    except OSError as error:
        return isinstance(error, Timeout | PermissionError)


def _was_written_here(folder: Path) -> bool:
    return (folder / _WRITER).is_file() and (folder / _WRITER).read_bytes() == _this_machine()


def _idle_seconds(folder: Path) -> float:
    return time.time() - max(path.stat().st_mtime for path in [folder, *folder.rglob("*")])


def _this_machine() -> bytes:
    return f"Written on {platform.node()}\n".encode()
