"""Numba compilation, with a cache that is never stale and never required.

Numba compiles the functions and constants of other modules into a kernel, but its cache watches
only the kernel's own file. So each kernel is cached under a digest of every file that it imports.
A cache that is full, unwritable or damaged costs only a compilation.
"""

import ast
import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[2]
_ROOT = _PACKAGE.parent  # It may be site-packages, whose other packages are not followed.
_CHECKSUM_BYTES = hashlib.sha256().digest_size

inlined = njit(inline="always")
helper = njit(forceinline=True, error_model="numpy", fastmath={"contract", "nsz"}, _nrt=False)
"""A decorator for small functions that LLVM inlines. That compiles much faster than `inlined`."""
unsigned = np.uint64  # Signed indices make Numba emit wrap-around checks that stop vectorising.


def _import_statements(node: ast.AST) -> Iterator[ast.Import | ast.ImportFrom]:
    """Yield the import statements that run on import, and so give the module global names."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            yield child
        elif isinstance(child, ast.If | ast.Try | ast.ExceptHandler | ast.With):
            yield from _import_statements(child)


def _module_file(root: Path, name: str) -> Path | None:
    stem = root.joinpath(*name.split("."))
    return next((p for p in (stem.with_suffix(".py"), stem / "__init__.py") if p.is_file()), None)


@cache
def _imported_files(path: Path, root: Path) -> set[Path]:
    """Return the files under the folder `root` from which the module at `path` imports."""
    found = []
    for statement in _import_statements(ast.parse(path.read_bytes())):
        for alias in statement.names:
            if isinstance(statement, ast.Import):
                found.append(_module_file(root, alias.name))
            else:
                base = path.parents[statement.level - 1] if statement.level else root
                module = statement.module or ""
                submodule = _module_file(base, f"{module}.{alias.name}")
                found.append(submodule or _module_file(base, module))
    return {file for file in found if file and (root != _ROOT or file.is_relative_to(_PACKAGE))}


@cache
def _sources_digest(path: Path, module: str) -> str:
    """Return a digest of a module's file and of all our files that it imports, even indirectly."""
    root = path.parents[module.count(".")]
    sources = set()
    pending = {path}
    while pending:
        sources.add(source := pending.pop())
        pending |= (_imported_files(source, root) | _imported_files(source, _ROOT)) - sources
    contents = sorted(source.read_bytes() for source in sources)
    return hashlib.sha256(b"".join(contents)).hexdigest()[:12]


class _KernelCache(FunctionCache):
    """Numba's cache, in the folder that Numba chooses, with one checked file for each signature.

    Numba itself would run damaged machine code, and its index can name another signature's file
    after a failed write. Here each file holds its own key, and starts with its own checksum.
    """

    def _key_and_path(self, signature: Any, codegen: Any) -> tuple[tuple, Path]:
        key = self._index_key(signature, codegen)  # It includes the processor's features.
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        path = Path(self.cache_path, f"{self._impl.filename_base}.{name}.nbc")
        return (numba.__version__, self._impl.locator.get_source_stamp(), key), path

    def _load_overload(self, signature: Any, context: Any) -> Any:
        key, path = self._key_and_path(signature, context.codegen())
        with suppress(Exception):  # A missing file, or one that another Numba's types fill.
            contents = path.read_bytes()
            checksum = contents[:_CHECKSUM_BYTES]
            pickled = contents[_CHECKSUM_BYTES:]
            if hashlib.sha256(pickled).digest() == checksum:
                stored_key, kernel = pickle.loads(pickled)
                if stored_key == key:
                    return self._impl.rebuild(context, kernel)
        return None

    def _save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        key, path = self._key_and_path(signature, result.codegen)
        pickled = dumps((key, self._impl.reduce(result)))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(hashlib.sha256(pickled).digest() + pickled)
        except OSError:
            with suppress(OSError):  # A part of a kernel only takes room that results need.
                path.unlink()


def compiled(*fastmath: str, allocates: bool = True) -> Callable[[Any], Any]:
    """Return a decorator for kernels. They release the interpreter lock, and divide as NumPy does.

    `fastmath` names the LLVM flags that the kernel allows, such as "contract". A kernel that
    `allocates` no arrays need not count references to them, which makes its calls much cheaper.
    """
    options = {"nogil": True, "fastmath": set(fastmath), "error_model": "numpy", "_nrt": allocates}

    def compile_lazily(function: Any) -> Any:
        path = Path(function.__code__.co_filename).absolute()
        if path.is_file():  # Numba names its cache after the kernel.
            function.__qualname__ += f"_{_sources_digest(path, function.__module__)}"
        kernel = njit(**options)(function)
        with suppress(RuntimeError):  # No folder is writable.
            kernel._cache = _KernelCache(function)
        return kernel

    return compile_lazily
