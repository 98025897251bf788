"""Private folders in which files are written before they are renamed into place.

Every writer has a folder of its own, so two writers of one file never meet. The writer holds a lock
in it, which the system releases if the process is killed. The next writer can therefore tell an
abandoned folder from one that is in use, and removes it. `core.files.replacing` builds on this.
"""

import platform
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_PREFIX = ".partial-fem-lagrom-"
_LOCK = ".writer"
# A writer that has written nothing for this many seconds is taken to be dead.
_LONGEST_PAUSE = 86_400


@contextmanager
def private_folder(parent: Path) -> Iterator[Path]:
    """Yield a new hidden folder in `parent`, and remove it with its contents afterwards."""
    remove_abandoned(parent)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    try:
        with (folder / _LOCK).open("wb", buffering=0) as lock:
            with suppress(OSError):  # Some file systems have no locks.
                _take(lock, wait=True)
                lock.write(_this_machine())
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned(parent: Path, *, is_ours_alone: bool = False) -> None:
    """Remove the private folders in `parent` whose writers were killed.

    Some clusters keep the locks of each machine apart, and some have none. There a folder is known
    to be abandoned only by its age, unless the caller knows that `parent` `is_ours_alone`.
    """
    for folder in parent.glob(f"{_PREFIX}*"):
        # The lock may be held, or its writer may have finished meanwhile or be another user.
        with suppress(OSError):
            was_written_here = _last_writer(folder) == _this_machine()
            if was_written_here or is_ours_alone or _idle_seconds(folder) > _LONGEST_PAUSE:
                shutil.rmtree(folder)


def _last_writer(folder: Path) -> bytes | None:
    """Return the machine that held the folder's lock, if known.

    It raises if the lock is still held.
    """
    try:
        with (folder / _LOCK).open("r+b", buffering=0) as lock:
            _take(lock, wait=False)
            return lock.read()
    except (BlockingIOError, PermissionError):
        raise
    except OSError:
        return None


def _idle_seconds(folder: Path) -> float:
    return time.time() - max(path.stat().st_mtime for path in [folder, *folder.rglob("*")])


def _take(lock: IO[bytes], wait: bool) -> None:
    if sys.platform == "win32":
        raise OSError("Windows has no flock.")
    import fcntl

    fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _this_machine() -> bytes:
    return f"Written on {platform.node()}\n".encode()
