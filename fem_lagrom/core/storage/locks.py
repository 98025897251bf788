"""Keeps two commands from writing one output, or one folder, at the same time."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from fem_lagrom.core.checks import InputError, StudyWarning
from fem_lagrom.core.storage.partials import NO_ROOM

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)


@contextmanager
def exclusive(place: Path, lock_file: Path, rival: str = "command") -> Iterator[None]:
    """Hold `place` for this process. The system frees the lock however the process ends."""
    lock = FileLock(lock_file, timeout=0, fallback_to_soft=False)
    try:
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another {rival} is running, and writes '{place}'. Wait, or choose another name."
        ) from None
    except OSError as error:
        if error.errno in NO_ROOM:
            raise
        if error.errno not in _NO_LOCKS:
            raise InputError(f"Cannot write '{place}': {error.strerror}.") from None
        warnings.warn(
            f"The file system of '{place}' has no locks. Start no second command that writes it.",
            StudyWarning,
            stacklevel=1,
        )
    try:
        yield
    finally:
        lock_file.unlink(missing_ok=True)
        lock.release()
