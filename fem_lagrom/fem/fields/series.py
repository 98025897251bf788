"""Many fields of one space, held as one array. Snapshots and stored bases use it."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, machine_memory
from fem_lagrom.core.parallel.threads import ranks_on_this_machine
from fem_lagrom.fem.arrays import (
    Function,
    Space,
    as_function,
    local_size,
    mesh_of,
    summed,
    values_of,
)

_MOST_OF_MEMORY = 0.25  # The fraction of the machine's memory that one series may take.


@dataclass(frozen=True, eq=False, repr=False)
class FieldSeries:
    """A sequence of Functions. Each rank holds only its own entries, `values` (count, owned)."""

    space: Space
    values: np.ndarray
    name: str

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Function]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return replace(self, values=self.values[index])
        return as_function(self.space, self.values[index], self.name)

    def __repr__(self) -> str:
        return f"FieldSeries({len(self)} {self.name} fields of {self.space.dim():,} unknowns)"


def allocate(count: int, space: Space) -> np.ndarray:
    """Return zeros with shape (count, owned).

    If memory is short, they are mapped to a temporary file, and the operating system keeps in
    memory only the part that is in use.
    """
    shape = (count, local_size(space))
    size = 8 * count * shape[1]
    if size * ranks_on_this_machine() <= _MOST_OF_MEMORY * machine_memory():
        return np.zeros(shape)
    folder = os.environ.get("FEM_LAGROM_SCRATCH") or "."
    if not os.access(folder, os.W_OK) or shutil.disk_usage(folder).free < size:
        raise InputError(
            f"{size / 1e9:,.1f} GB of fields do not fit in memory, and cannot be kept in "
            f"'{folder}'. Set FEM_LAGROM_SCRATCH to a folder with room, or take fewer snapshots."
        )
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.asarray(np.memmap(file, float, "w+", shape=shape))


def as_series(functions: Sequence[Function] | FieldSeries, name: str) -> FieldSeries:
    """Check Functions from one space, and copy them into a series unless they are one."""
    if isinstance(functions, FieldSeries):
        return functions
    if not len(functions) or not all(hasattr(f, "function_space") for f in functions):
        raise InputError(
            f"The {name} fields must be a list of Firedrake Functions. For arrays, use "
            "Snapshots.from_arrays."
        )
    space = functions[0].function_space()
    values = allocate(len(functions), space)
    for k, function in enumerate(functions):
        require_space(function.function_space(), space, f"{name} field {k}", "the first")
        values[k] = values_of(function)
    return require_finite(FieldSeries(space, values, name))


def require_finite(series: FieldSeries) -> FieldSeries:
    """Return the series, or refuse it if a field holds NaN or infinity."""
    is_finite = np.array([np.isfinite(row).all() for row in series.values])
    broken = summed(series.space.comm, 1 - is_finite) > 0
    if broken.any():
        raise InputError(
            f"The {series.name} field {broken.argmax()} holds NaN or infinity. Drop it. If it is a "
            "reduced state, compute its multipliers with FullOrderModel.consistent(state, time, "
            "parameters=model.parameters | model.inputs)."
        )
    return series


def require_space(space: Space, wanted: Space, name: str, other: str) -> None:
    """Refuse a `space` that is not the `wanted` one. The message calls them `name` and `other`."""
    if mesh_of(space) is not mesh_of(wanted):
        raise InputError(
            f"The {name} and {other} are on different meshes. Make or load all fields against "
            "one mesh object."
        )
    if space.ufl_element() != wanted.ufl_element():
        raise InputError(
            f"The {name} ({space.ufl_element()}) and {other} ({wanted.ufl_element()}) are in "
            "different function spaces. Interpolate them into one."
        )
