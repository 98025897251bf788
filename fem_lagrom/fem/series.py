"""Many fields of one space, held as one array."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import (
    Function,
    Space,
    as_function,
    local_size,
    mesh_of,
    summed,
    values_of,
)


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


def as_series(functions: Sequence[Function] | FieldSeries, name: str) -> FieldSeries:
    """A checked copy of Functions from one space. A series is passed through as it is."""
    if isinstance(functions, FieldSeries):
        return functions
    if not len(functions) or not all(hasattr(f, "function_space") for f in functions):
        raise InputError(
            f"The {name} fields must be a list of Firedrake Functions. For arrays, use "
            "Snapshots.from_arrays."
        )
    space = functions[0].function_space()
    values = np.empty((len(functions), local_size(space)))
    for k, function in enumerate(functions):
        require_space(function.function_space(), space, f"{name} field {k}", "the first")
        values[k] = values_of(function)
    return require_finite(FieldSeries(space, values, name))


def require_finite(series: FieldSeries) -> FieldSeries:
    broken = summed(series.space.comm, (~np.isfinite(series.values)).sum(axis=1)) > 0
    if broken.any():
        raise InputError(
            f"The {series.name} field {broken.argmax()} holds NaN or infinity. Drop it."
        )
    return series


def require_space(space: Space, wanted: Space, name: str, other: str) -> None:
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
