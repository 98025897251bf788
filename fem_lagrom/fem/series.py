"""Many fields of one space, held as one array."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Function, Space, as_function, mesh_of, values_of


@dataclass(frozen=True, eq=False, repr=False)
class FieldSeries:
    """A sequence of Functions. Each rank holds only its own entries, `_values` (count, owned)."""

    space: Space
    _values: np.ndarray
    _name: str

    @classmethod
    def _of(cls, functions: Sequence[Function], name: str) -> "FieldSeries":
        if not len(functions) or not all(hasattr(f, "function_space") for f in functions):
            raise InputError(f"The {name} fields must be a list of Firedrake Functions.")
        space = functions[0].function_space()
        values = np.empty((len(functions), len(values_of(functions[0]))))
        for k, function in enumerate(functions):
            require_space(function.function_space(), space, f"{name} field {k}", "the first")
            values[k] = values_of(function)
        broken = np.any(space.comm.allgather(~np.isfinite(values).all(axis=1)), axis=0)
        if broken.any():
            raise InputError(f"The {name} field {broken.argmax()} holds NaN or infinity. Drop it.")
        return cls(space, values, name)

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Function]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return replace(self, _values=self._values[index])
        return as_function(self.space, self._values[index], self._name)

    def __repr__(self) -> str:
        return f"FieldSeries({len(self)} {self._name} fields of {self.space.dim():,} unknowns)"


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
