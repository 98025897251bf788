"""Read time series from Firedrake's CheckpointFiles. They then become snapshots or flows."""

import ast
import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, positive, unknown
from fem_lagrom.core.storage.files import PathLike, existing_file, is_checkpoint, open_hdf5
from fem_lagrom.core.times import increasing_times
from fem_lagrom.fem.arrays import Function, Mesh, summed, values_of
from fem_lagrom.fem.fields.series import FieldSeries, allocate, require_finite
from fem_lagrom.fem.fields.transfer import series_on
from fem_lagrom.readers.file_lists import in_numerical_order, require_even_numbers
from fem_lagrom.readers.timeline import FrameAddress, join

_DISAGREEMENT = 1e-2  # Repeats that differ by more than this fraction are two different runs.
_CELLS = [name for name, value in vars(ufl).items() if isinstance(value, ufl.AbstractCell)]
_ELEMENT_NAMES = {*finat.ufl.__all__, *_CELLS, "Cell", "TensorProductCell"}
_ELEMENT_SYNTAX = (
    ast.Expression, ast.Call, ast.keyword, ast.Load, ast.Constant, ast.Tuple, ast.List, ast.Dict,
    ast.UnaryOp, ast.USub,
)  # fmt: skip


class _PlainUnpickler(pickle.Unpickler):
    """Reads text, numbers and containers. It finds no class or function, so it can call none."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"It refers to {module}.{name}.")


def _is_element(text: Any) -> bool:
    """Tell whether the text only builds a finite element from cells and literal values."""
    try:
        nodes = list(ast.walk(ast.parse(text, mode="eval")))
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return False
    return all(
        node.id in _ELEMENT_NAMES
        if isinstance(node, ast.Name)
        else isinstance(node, _ELEMENT_SYNTAX)
        for node in nodes
    )


class _GuardedFile(fd.CheckpointFile):
    """A CheckpointFile that runs none of its contents.

    Firedrake unpickles its tables of names, and evaluates its descriptions of elements as Python.
    Each is checked just where Firedrake reads it, so that no link in the file can hide one.
    """

    def get_attr(self, path: str, key: str) -> Any:
        value = super().get_attr(path, key)
        if key.endswith("_repr") and not _is_element(value):
            raise self._refusal("an element")
        return value

    def _unpickle(self, stored: Any) -> dict[str, str]:
        try:
            names = _PlainUnpickler(io.BytesIO(stored.tobytes())).load()
            if all(isinstance(name, str) for pair in names.items() for name in pair):
                return names
        except Exception as error:  # A damaged pickle may raise anything.
            raise self._refusal("a table of names") from error
        raise self._refusal("a table of names")

    def _refusal(self, expected: str) -> InputError:
        return InputError(
            f"'{self.filename}' holds code or damaged data where Firedrake stores {expected}, so "
            "it is not opened. Write it again with Firedrake's CheckpointFile."
        )


def _mesh_names(path: PathLike) -> dict[str, str]:
    """Return the name of the mesh of each function in the file."""
    found: dict[str, str] = {}

    def visit(place: str) -> None:
        match place.split("/"):
            case [*_, meshes, mesh, _, _, "firedrake_functions", name] if meshes.endswith("meshes"):
                if name != f"{mesh}_coordinates":
                    found.setdefault(name, mesh)

    with open_hdf5(path) as file:
        file["topologies"].visit(visit)
    return found


class Checkpoint:
    """The functions in an open CheckpointFile, on the file's own meshes."""

    def __init__(self, file: Any, mesh_names: dict[str, str], meshes: dict[str, Mesh]) -> None:
        self._file = file
        self._mesh_names = mesh_names
        self._meshes = meshes
        self.names = sorted(mesh_names)

    def mesh(self, name: str) -> Mesh:
        """Return the mesh of the function with this name."""
        if name not in self.names:
            raise unknown("function", name, self.names)
        mesh_name = self._mesh_names[name]
        if mesh_name not in self._meshes:
            self._meshes[mesh_name] = self._file.load_mesh(mesh_name)
        return self._meshes[mesh_name]

    def indices(self, name: str) -> list[Any]:
        """Return the function's time indices, or [None] if it was saved without an index."""
        history = self._file.get_timestepping_history(self.mesh(name), name)
        return [int(index) for index in history.get("index", [])] or [None]

    def times(self, name: str) -> np.ndarray | None:
        """Return the times that were saved with the function, if any were."""
        history = self._file.get_timestepping_history(self.mesh(name), name)
        stored = history.get("time", history.get("t"))
        return None if stored is None else np.array(stored, dtype=float)

    def only_vector(self) -> str:
        """Return the name of the file's only vector field, which is taken to be the velocity."""
        found = []
        for name in self.names:
            shape = self.load(name, self.indices(name)[0]).ufl_shape
            if shape == (self.mesh(name).geometric_dimension,):
                found.append(name)
        if len(found) != 1:
            raise InputError(
                f"Name the velocity, with `velocity`. The file has: {', '.join(self.names)}."
            )
        return found[0]

    def load(self, name: str, index: int | None) -> Function:
        return self._file.load_function(self.mesh(name), name, idx=index)


@contextmanager
def open_checkpoint(path: PathLike, meshes: dict[str, Mesh] | None = None) -> Iterator[Checkpoint]:
    """Open the file. Its `meshes` are kept by name, so that later calls can load onto them too."""
    if not is_checkpoint(existing_file(path, "checkpoint")):
        raise InputError(f"'{path}' is truncated or is not a Firedrake CheckpointFile.")
    mesh_names = _mesh_names(path)
    with _GuardedFile(str(path), "r") as file:
        yield Checkpoint(file, mesh_names, {} if meshes is None else meshes)


class CheckpointSeries:
    """The frames of one function in any number of files, at increasing `times`.

    Args:
        paths: The files. Each has its own copy of one mesh.
        name: The function. By default it is the only vector.
        times: They replace the stored times. A single number is the spacing of the frames.
        overlap: Whether the run that starts "first" or "last" is used where two differ.
    """

    def __init__(
        self, paths: list[Path], name: str | None, times: ArrayLike | None, overlap: str | None
    ) -> None:
        self._paths = in_numerical_order(paths)
        self._meshes: list[dict[str, Mesh]] = [{} for _ in paths]
        self._counts = []
        stored = []
        for path, meshes in zip(self._paths, self._meshes, strict=True):
            with open_checkpoint(path, meshes) as file:
                name = self.name = name or file.only_vector()
                self._counts.append(len(file.indices(name)))
                stored.append(file.times(name))
        self._frames = [
            FrameAddress(0.0, part, k) for part, n in enumerate(self._counts) for k in range(n)
        ]
        known = [each for each in stored if each is not None]
        has_times = list(map(len, known)) == self._counts
        if times is None and not has_times and len(self._frames) > 1:
            raise InputError(
                f"The file has no times for '{name}'. Give them as `times`, or in a CheckpointFile "
                "save each index with timestepping_info={'time': t}."
            )
        is_listed = times is not None and np.shape(times) == (len(self._frames),)
        if has_times and not is_listed and (times is None or len(paths) > 1):
            self._join(known, overlap)
        self.times = self._checked_times(times)

    def _join(self, times: list[np.ndarray], overlap: str | None) -> None:
        """Order the frames by their times. A restart repeats some, which must then agree."""
        self._frames, overlaps = join(times, 0.0, overlap or "last")
        for used, dropped, _ in [] if overlap else overlaps:
            pair = self._loaded(self.name, [used, dropped])
            squares = [np.sum(pair.values[0] ** 2), np.sum(np.diff(pair.values, axis=0) ** 2)]
            size, difference = summed(pair.space.comm, np.array(squares))
            if difference > _DISAGREEMENT**2 * size:
                raise InputError(
                    f"'{self._paths[dropped.part]}' and '{self._paths[used.part]}' hold different "
                    f"values of '{self.name}' at the time {used.time:g}. Leave one out, or choose "
                    'the run with `overlap="first"` or `overlap="last"`.'
                )

    def _checked_times(self, given: ArrayLike | None) -> np.ndarray:
        count = len(self._frames)
        if given is None:
            given = [frame.time for frame in self._frames]
        elif np.ndim(given) == 0 and count > 1:
            if count == len(self._paths):
                require_even_numbers(self._paths)
            given = positive("The spacing of the times", given) * np.arange(count)
        times = increasing_times(np.atleast_1d(given))
        if len(times) != count:
            raise InputError(f"There are {len(times)} times for {count} '{self.name}' fields.")
        return times

    def load(self, frames: slice = slice(None), name: str | None = None) -> FieldSeries:
        """Load these frames of the function, or of another that was saved with it."""
        return self._loaded(name or self.name, self._frames[frames])

    def _loaded(self, name: str, frames: list[FrameAddress]) -> FieldSeries:
        """Load the frames, and copy them to the mesh of the first file."""
        with open_checkpoint(self._paths[0], self._meshes[0]) as file:
            space = file.load(name, file.indices(name)[0]).function_space()
        values = allocate(len(frames), space)
        for part in sorted({frame.part for frame in frames}):
            rows = [k for k, frame in enumerate(frames) if frame.part == part]
            own = self._from_file(name, part, [frames[k].entry for k in rows])
            what = f"fields in '{self._paths[part]}'"
            values[rows] = series_on(own, space, what, "the first file").values
        return FieldSeries(space, values, name)

    def _from_file(self, name: str, part: int, entries: list[int]) -> FieldSeries:
        with open_checkpoint(self._paths[part], self._meshes[part]) as file:
            indices = file.indices(name)
            if len(indices) != self._counts[part]:
                raise InputError(
                    f"There are {len(indices)} '{name}' fields for {self._counts[part]} states in "
                    f"'{self._paths[part]}', so they were saved unequally often."
                )
            space = file.load(name, indices[0]).function_space()
            values = allocate(len(entries), space)
            for row, entry in zip(values, entries, strict=True):
                row[:] = values_of(file.load(name, indices[entry]))
        return require_finite(FieldSeries(space, values, name))
