"""Numba compilation, with a cache that is never stale and never required."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

inlined = njit(inline="always")
helper = njit(forceinline=True, error_model="numpy", fastmath={"contract", "nsz"}, _nrt=False)
"""For small functions that LLVM inlines, which compiles far sooner than when Numba does."""
unsigned = np.uint64  # Signed indices make Numba emit wrap-around checks that stop vectorising.


@cache
def _sources_digest(package: Path) -> str:
    """A hash of every file whose code a kernel of this package may have inlined."""
    digest = hashlib.sha256()
    for folder in (Path(__file__).parent, package):
        for path in sorted(folder.glob("*.py")):
            source = path.read_bytes()
            if b"numba" in source or b"core.compiling" in source:
                digest.update(source)
    return digest.hexdigest()[:12]


def compiled(*fastmath: str) -> Callable[[Any], Any]:
    """A decorator for kernels. They release the interpreter lock, and divide as NumPy does.

    `fastmath` names the LLVM flags that the kernel allows, such as "contract".
    """
    options = {"nogil": True, "fastmath": set(fastmath), "error_model": "numpy"}

    def compile_lazily(function: Any) -> Any:
        # Numba watches only a kernel's own file, but names its cache after the kernel.
        package = Path(function.__code__.co_filename).parent
        function.__qualname__ += f"_{_sources_digest(package)}"
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # No folder is writable.
            return njit(**options)(function)

    return compile_lazily
