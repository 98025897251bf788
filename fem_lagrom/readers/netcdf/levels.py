"""Finds the levels of a variable that the user's `select` stands for, and their weights."""

import re
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.readers.netcdf.variables import is_named
from fem_lagrom.readers.units import size_in, unit_of

_SAME_LEVEL = 0.02  # A depth within this share of the way to the next level means the level itself.


class Level(NamedTuple):
    """An index along each selected dimension, and the weight that the values there have."""

    indices: dict[str, int]
    weight: float


def is_fixed_level(name: Any, coordinate: Any) -> bool:
    """Tell whether the coordinate is a depth, a height or a pressure, and no model's own level."""
    if "formula_terms" in coordinate.attrs or coordinate.dtype.kind not in "fiu":
        return False
    if unit := unit_of(coordinate):
        return bool(size_in(unit, "m") or size_in(unit, "Pa"))
    return bool(re.match("depth|height", str(name).lower()))


def _weights_around(values: np.ndarray, wanted: float) -> dict[int, float]:
    """Return the weights of linear interpolation, by index, for a value between two levels."""
    order = np.argsort(values)
    place = np.interp(wanted, values[order], np.arange(len(values)))
    if abs(place - round(place)) < _SAME_LEVEL:
        return {int(order[round(place)]): 1.0}
    below, share = divmod(float(place), 1)
    return {int(order[int(below)]): 1 - share, int(order[int(below) + 1]): share}


def _weights(dataset: Any, dim: str, wanted: Any) -> dict[int, float]:
    """Find the weights, by index, for a coordinate or for text such as "#-1".

    On a dimension that has no coordinate, the indices serve as coordinates.
    """
    size = dataset.sizes[dim]
    has_values = dim in dataset.variables and dataset[dim].dims == (dim,)
    values = dataset[dim].values if has_values else np.arange(size)
    is_numeric = values.dtype.kind in "fiu"
    try:
        if str(wanted).startswith("#"):
            return {range(size)[int(wanted[1:])]: 1.0}
        if not is_numeric:
            return {list(map(str, values)).index(str(wanted)): 1.0}
        is_between = values.min() < float(wanted) < values.max()
        if is_between and has_values and is_fixed_level(dim, dataset[dim]):
            return _weights_around(values.astype(float), float(wanted))
        misses = np.abs(values - float(wanted))
        # Levels are rarely round numbers, so the nearest will do if it is clearly the one meant.
        if misses.min() <= 0.25 * (np.partition(misses, 1)[1] if size > 1 else abs(values[0])):
            return {int(misses.argmin()): 1.0}
    except (ValueError, IndexError):
        pass
    listed = ", ".join(f"{value:g}" if is_numeric else str(value) for value in values[:40])
    raise InputError(
        f"'{dim}' has no level at {wanted}. Choose from {listed}{', ...' * (size > 40)}, or count "
        f"from 0 as in `select='{dim}=#0'`."
    )


def selected_levels(dataset: Any, name: str, select: dict[str, Any]) -> list[Level]:
    """Return the levels whose weighted sum is the selection, with the nearest one first."""
    own = [str(dim) for dim in dataset[name].dims]
    levels = [Level({}, 1.0)]
    for key, wanted in select.items():
        dims = [key] if key in own else [dim for dim in own if is_named(dim, key)]
        if not dims:
            raise unknown(f"dimension of '{name}'", key, own)
        levels = [
            Level(level.indices | {dims[0]: index}, level.weight * weight)
            for index, weight in _weights(dataset, dims[0], wanted).items()
            for level in levels
        ]
    return sorted(levels, key=lambda level: -level.weight)
