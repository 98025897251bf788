"""Time series from users' own CheckpointFiles."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.files import PathLike, existing_file, is_checkpoint
from fem_lagrom.core.times import increasing_times
from fem_lagrom.fem.arrays import Function, Mesh


class Checkpoint:
    """The functions on the first mesh of an open CheckpointFile."""

    def __init__(self, file: Any, mesh: Mesh | None) -> None:
        self._file = file
        self.mesh = mesh or file.load_mesh(next(iter(file._get_mesh_name_topology_name_map())))
        spaces = file._get_function_name_function_space_name_map(
            self.mesh.topology.name, self.mesh.name
        )
        mixed = file._get_mixed_function_name_mixed_function_space_name_map(self.mesh.name)
        self.names = sorted({*spaces, *mixed} - {self.mesh.coordinates.name()})

    def history(self, name: str, times: ArrayLike | None = None) -> tuple[list[Any], np.ndarray]:
        """The function's indices, and the given `times` or else the stored ones."""
        if name not in self.names:
            raise unknown("function", name, self.names)
        history = self._file.get_timestepping_history(self.mesh, name)
        indices = [int(index) for index in history.get("index", [])] or [None]  # type: ignore[list-item]
        if times is None:
            times = history.get("time", history.get("t", [0.0] if len(indices) == 1 else None))
        if times is None:
            raise InputError(
                f"The file has no times for '{name}'. Give them, or save each index with "
                "timestepping_info={'time': t}."
            )
        checked = increasing_times(times)
        if len(checked) != len(indices):
            raise InputError(f"There are {len(checked)} times for {len(indices)} '{name}' fields.")
        return indices, checked

    def only_vector(self) -> str:
        """The name of the one function that can be a velocity."""
        firsts = {
            n: self._file.get_timestepping_history(self.mesh, n).get("index", [None])
            for n in self.names
        }
        shapes = {n: self.load(n, next(iter(first), None)).ufl_shape for n, first in firsts.items()}
        found = [
            name for name, shape in shapes.items() if shape == (self.mesh.geometric_dimension,)
        ]
        if len(found) != 1:
            raise InputError(
                f"Name the velocity with --velocity. The file has: {', '.join(self.names)}."
            )
        return found[0]

    def load(self, name: str, index: int | None) -> Function:
        return self._file.load_function(self.mesh, name, idx=index)


@contextmanager
def open_checkpoint(path: PathLike, mesh: Mesh | None = None) -> Iterator[Checkpoint]:
    if not is_checkpoint(existing_file(path, "checkpoint")):
        raise InputError(f"'{path}' is truncated or is not a Firedrake CheckpointFile.")
    with fd.CheckpointFile(str(path), "r") as file:
        yield Checkpoint(file, mesh)
