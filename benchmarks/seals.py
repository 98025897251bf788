"""What it costs to verify a stored file, beside reading it and beside `hashlib` on its bytes.

Usage: seals.py [MEGABYTES]. The times are processor seconds, with the file in the page cache.
"""

import hashlib
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from fem_lagrom.core.storage.files import header, reading
from fem_lagrom.core.storage.seals import seal


def report(title: str, work: Callable[[], object]) -> None:
    clock = time.process_time()
    work()
    print(f"{title}: {time.process_time() - clock:.3f} s")


def main(path: Path, megabytes: int) -> None:
    with h5py.File(path, "w") as file:
        file.attrs.update(header("snapshots"))
        file["values"] = np.random.default_rng(0).random((megabytes, 125_000, 1))
        report(f"Sealing {megabytes} MB", lambda: seal(file))
    time.sleep(2.1)  # A file that was written just now is verified on every opening.

    def open_verified() -> None:
        with reading(path, "snapshots"):
            pass

    report("Verifying", open_verified)
    report("Opening it again", open_verified)
    with h5py.File(path) as file, path.open("rb") as stream:
        report("Reading with h5py", lambda: file["values"][()])
        report("SHA-256 of the bytes", lambda: hashlib.file_digest(stream, "sha256"))


with tempfile.TemporaryDirectory() as scratch:
    main(Path(scratch, "large.h5"), int(sys.argv[1]) if sys.argv[1:] else 500)
