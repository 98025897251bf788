"""Read time series from Firedrake's CheckpointFiles. They then become snapshots or flows."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.files import PathLike, existing_file, is_checkpoint, open_hdf5
from fem_lagrom.core.times import increasing_times
from fem_lagrom.fem.arrays import Function, Mesh, local_size, values_of
from fem_lagrom.fem.series import FieldSeries, require_finite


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
        self._file, self._mesh_names, self.meshes = file, mesh_names, meshes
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
                f"Name the velocity with --velocity. The file has: {', '.join(self.names)}."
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
    with fd.CheckpointFile(str(path), "r") as file:
        yield Checkpoint(file, mesh_names, dict(meshes or {}))
