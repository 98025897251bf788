"""Read time series from Firedrake's CheckpointFiles. They then become snapshots or flows."""

import ast
import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.storage.files import PathLike, existing_file, is_checkpoint, open_hdf5
from fem_lagrom.core.times import increasing_times
from fem_lagrom.fem.arrays import Function, Mesh, local_size, values_of
from fem_lagrom.fem.fields.series import FieldSeries, require_finite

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
        self.meshes = meshes
        self.names = sorted(mesh_names)

    def mesh(self, name: str) -> Mesh:
        """Return the mesh of the function with this name."""
        if name not in self.names:
            raise unknown("function", name, self.names)
        mesh_name = self._mesh_names[name]
        if mesh_name not in self.meshes:
            self.meshes[mesh_name] = self._file.load_mesh(mesh_name)
        return self.meshes[mesh_name]

    def indices(self, name: str) -> list[Any]:
        """Return the function's time indices, or [None] if it was saved without an index."""
        history = self._file.get_timestepping_history(self.mesh(name), name)
        return [int(index) for index in history.get("index", [])] or [None]

    def times(self, name: str) -> np.ndarray | None:
        """Return the times that were saved with the function, if any were."""
        history = self._file.get_timestepping_history(self.mesh(name), name)
        stored = history.get("time", history.get("t"))
        return None if stored is None else np.array(stored, dtype=float)

    def history(self, name: str, times: ArrayLike | None = None) -> tuple[list[Any], np.ndarray]:
        """Return the function's indices, and the given `times` or else the stored ones."""
        indices = self.indices(name)
        return indices, checked_times(name, len(indices), self.times(name), times)

    def only_vector(self) -> str:
        """Return the name of the file's only vector field, which is taken to be the velocity."""
        found = []
        for name in self.names:
            shape = self.load(name, self.indices(name)[0]).ufl_shape
            if shape == (self.mesh(name).geometric_dimension,):
                found.append(name)
        if len(found) != 1:
            raise InputError(
                "Name the velocity, with velocity= or --velocity. The file has: "
                f"{', '.join(self.names)}."
            )
        return found[0]

    def load(self, name: str, index: int | None) -> Function:
        return self._file.load_function(self.mesh(name), name, idx=index)

    def series(self, name: str) -> FieldSeries:
        """Load the function at all its time indices."""
        indices = self.indices(name)
        space = self.load(name, indices[0]).function_space()
        values = np.empty((len(indices), local_size(space)))
        for row, index in zip(values, indices, strict=True):
            row[:] = values_of(self.load(name, index))
        return require_finite(FieldSeries(space, values, name))


def checked_times(
    name: str, count: int, stored: ArrayLike | None, given: ArrayLike | None
) -> np.ndarray:
    """Return the times of `count` fields: the `given` ones, or else the `stored` ones."""
    times = stored if given is None else given
    if times is None and count > 1:
        raise InputError(
            f"The file has no times for '{name}'. Give them, or in a CheckpointFile save each "
            "index with timestepping_info={'time': t}."
        )
    checked = increasing_times([0.0] if times is None else times)
    if len(checked) != count:
        raise InputError(f"There are {len(checked)} times for {count} '{name}' fields.")
    return checked


@contextmanager
def open_checkpoint(path: PathLike, meshes: dict[str, Mesh] | None = None) -> Iterator[Checkpoint]:
    """Open the file. To load functions onto meshes that were read earlier, pass those `meshes`."""
    if not is_checkpoint(existing_file(path, "checkpoint")):
        raise InputError(f"'{path}' is truncated or is not a Firedrake CheckpointFile.")
    mesh_names = _mesh_names(path)
    with _GuardedFile(str(path), "r") as file:
        yield Checkpoint(file, mesh_names, dict(meshes or {}))
