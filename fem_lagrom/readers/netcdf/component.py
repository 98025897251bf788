"""Reads one component of the velocity, from one file or from many.

It stands between the opened datasets and the layouts. It selects the user's level, joins the files
in time, and reads the array of one frame at a time. Arrays are in SI units, with NaN for missing
values.
"""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.readers import timeline
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.netcdf import conventions, file_times
from fem_lagrom.readers.netcdf.file_times import FileTimes
from fem_lagrom.readers.netcdf.levels import Level, is_fixed_level, selected_levels
from fem_lagrom.readers.netcdf.sources import source_of
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.timeline import FrameAddress
from fem_lagrom.readers.units import speed

_BYTES_PER_POINT = 200  # A layout's points and directions, and the arrays of one frame.
_AGREEMENT = 0.01  # Repeated frames that differ by less than this share are the same frame.
_MOST_COMPARISONS = 32
_SLAB_BYTES = 2**21

Adjustment = Callable[[int, np.ndarray], np.ndarray]
"""A function that changes the array of frame k, after it has been read."""


def _masks(dataset: Any, velocity: Any) -> dict[str, Any]:
    """Find the variables on the velocity's own points that tell where it does not count."""
    flags = conventions.flag_variables(velocity, dataset)
    return {
        name: each
        for name, each in dataset.variables.items()
        if set(each.dims) <= set(velocity.dims)
        and (
            name in flags
            or re.fullmatch(conventions.MODEL_MASKS, str(name))
            or (each.ndim and conventions.is_water_depth(str(name), each))
        )
    }


def _is_usable(name: str, mask: Any, values: np.ndarray) -> np.ndarray:
    """Mark where the `values` of one of `_masks` let the velocity count."""
    if re.fullmatch(conventions.MODEL_MASKS, name):
        return values > 0.5
    if conventions.is_water_depth(name, mask):
        return values != 0
    return ~conventions.is_flagged(values, mask)


def _datasets_with(datasets: Sequence[Any], name: str) -> list[Any]:
    holders = [dataset for dataset in datasets if name in dataset.data_vars]
    for dataset in holders:
        if not dataset.variables[name].size:
            raise InputError(
                f"'{name}' is empty in '{source_of(dataset)}', perhaps because the model stopped "
                "before its first frame. Leave that file out."
            )
        conventions.require_velocity(dataset[name], dataset)
    return holders


class _Part:
    """The part of a component that one dataset holds, with its level already selected.

    A *slab* is a run of consecutive frames that are read together.
    """

    def __init__(
        self, dataset: Any, name: str, level: Level, times: FileTimes, options: ReadOptions
    ) -> None:
        self.dataset = dataset.isel(level.indices) if level.indices else dataset
        self.variable = self.dataset[name]
        self.times = times
        self.weight = level.weight
        if options.velocity_unit:
            self.variable = self.variable.assign_attrs(units=options.velocity_unit)
        elif "i23d" in self.variable.attrs:  # This marks SCHISM's format, which is in SI units.
            self.variable = self.variable.assign_attrs({"units": "m/s"} | self.variable.attrs)
        self.scale = speed(self.variable)
        self.masks = {} if options.land else _masks(self.dataset, self.variable)
        self._fill_value = options.fill_value
        frame_bytes = 8 * self.variable.size // len(times.values)
        self.slab_size = max(1, _SLAB_BYTES // frame_bytes)
        """The number of frames that are read at once. Each read costs about a millisecond."""

    def _read(self, variable: Any, entries: slice, dims: Sequence[str]) -> np.ndarray:
        """Read a variable with the shape (entries, *dims). A steady variable has one entry."""
        at = dict.fromkeys(set(variable.dims) - set(dims), 0) | {self.times.dim: entries}
        try:
            chosen = variable.isel(at, missing_dims="ignore")
            values = np.asarray(chosen.values, dtype=float)
        except (OSError, RuntimeError) as error:
            cause = "is damaged. Copy it again"
            if "filter" in str(error).lower():
                cause = "is compressed by a filter that this NetCDF library lacks"
            raise InputError(f"'{source_of(self.dataset)}' {cause} ({error}).") from None
        if self.times.dim in chosen.dims:
            return values.transpose(chosen.get_axis_num([self.times.dim, *dims]))
        return values.transpose(chosen.get_axis_num(dims))[None]

    def slab(self, number: int, dims: Sequence[str]) -> dict[str, np.ndarray]:
        """Read a slab. The velocity has an empty key, and each mask has its name as its key."""
        entries = slice(number * self.slab_size, (number + 1) * self.slab_size)
        masks = {name: mask for name, mask in self.masks.items() if set(dims) <= set(mask.dims)}
        variables = {"": self.variable.variable, **masks}
        return {name: self._read(each, entries, dims) for name, each in variables.items()}

    def array(self, slab: dict[str, np.ndarray], k: int) -> np.ndarray:
        """Take frame k from a slab. It is in the file's unit, with NaN for missing values."""
        arrays = {name: each[k % len(each)] for name, each in slab.items()}
        values = np.asarray(arrays.pop(""), order="C")
        is_valid = conventions.is_valid(values, self.variable)
        for name, mask in arrays.items():
            is_valid &= _is_usable(name, self.masks[name], mask)
        if self._fill_value is not None:
            is_valid &= ~np.isclose(values, self._fill_value, rtol=1e-6, atol=0)
        values = np.where(is_valid, values, np.nan)
        if self._fill_value is None:
            self._require_no_fill(values)
        return values

    def _require_no_fill(self, values: np.ndarray) -> None:
        """Refuse a value such as -9999, which is far larger than all the others."""
        sizes = np.fmax(np.abs(values), 0.0)
        if (largest := sizes.max()) < 99:
            return
        rest = sizes[sizes < largest].max(initial=0)
        if 0 < 5 * rest < largest or (rest == 0 and largest >= 999):
            fill = values[sizes == largest][0]
            raise InputError(
                f"'{self.variable.name}' holds {fill:.7g}, which is far above its other speeds. If "
                f"that marks missing values, pass `fill_value={fill:.7g}`; if it is a true speed, "
                "pass `fill_value='none'`."
            )


def _grid_of(part: _Part) -> tuple[dict[str, int], dict[str, Any]]:
    """Return the sizes of a frame, and the coordinates that say where it lies."""
    sizes = {dim: size for dim, size in part.variable.sizes.items() if dim != part.times.dim}
    coordinates = {
        name: each
        for name, each in part.variable.coords.variables.items()
        if part.times.dim not in each.dims and name != part.times.name
    }
    return sizes, coordinates


def _require_room(part: _Part) -> None:
    """Refuse a grid that is too large. Any third dimension is refused later, by its name."""
    points = prod(sorted(_grid_of(part)[0].values())[-2:])
    fix = "Cut out a region first, as xarray's `sel` does."
    require_within_limit("grid points", points, fix)
    require_memory(_BYTES_PER_POINT * points, f"The grid of '{part.variable.name}'", fix)


def _layers(holders: Sequence[Any], name: str, options: ReadOptions) -> list[list[_Part]]:
    """For each dataset or forecast, return a part for each selected level, the nearest first."""
    runs = []
    for dataset in holders:
        levels = selected_levels(dataset, name, options.select)
        is_whole = options.time_axis or options.times
        cycles = (
            [dataset] if is_whole else file_times.forecast_cycles(dataset, name, levels[0].indices)
        )
        runs += [(cycle, levels) for cycle in cycles]
    nearest = [d.isel(levels[0].indices) if options.select else d for d, levels in runs]
    if options.times:
        times = file_times.given_times(nearest, name, options)
    else:
        times = [file_times.own_times(each, each[name], options) for each in nearest]
    return [
        [_Part(dataset, name, level, own, options) for level in levels]
        for (dataset, levels), own in zip(runs, times, strict=True)
    ]


class Component:
    """The variable of this `name`, joined from all the datasets that have it.

    Attributes:
        times: The increasing times of the frames.
        clock: The clock of those times. Unless it is given, it is that of the first dataset.
        variable, dataset: Those of the first dataset, with the `levels` selected.
        adjustments: Functions that are applied, in order, to each array that is read.
    """

    def __init__(
        self, datasets: Sequence[Any], name: str, options: ReadOptions, clock: Clock | None = None
    ) -> None:
        holders = _datasets_with(datasets, name)
        self.name = name
        self.levels = selected_levels(holders[0], name, options.select)[0].indices
        self._layers = _layers(holders, name, options)
        self._parts = [layers[0] for layers in self._layers]
        _require_room(self._parts[0])

        first = self._parts[0]
        self.variable = first.variable
        self.dataset = first.dataset
        self.masks = list(first.masks)
        self.time_name = first.times.name
        self.time_dim = first.times.dim
        self.clock = clock or first.times.clock
        for part in self._parts[1:]:
            self._require_joinable(part)
        times = [part.times for part in self._parts]
        values = [self.clock.convert(each.values, each.clock) for each in times]
        rounding = max(each.rounding * each.clock.seconds for each in times) / self.clock.seconds
        self._frames, self.overlaps = timeline.join(values, rounding, options.overlap or "last")
        self.times = np.array([frame.time for frame in self._frames])
        self.adjustments: list[Adjustment] = []
        self._slab = lru_cache(2 * len(self._layers[0]))(_Part.slab)

    def _require_joinable(self, part: _Part) -> None:
        first = self._parts[0]
        if part.times.name is None or first.times.name is None:
            raise InputError(
                f"Several files hold '{self.name}', but not all have a time by which to join them. "
                "Give the step between them, as in `times='6h'`, or list their times there; or "
                "name the time variable with `time_axis`."
            )
        sizes, ours = _grid_of(first)
        other_sizes, theirs = _grid_of(part)
        # Of the single values, only a level must agree. A forecast's start, for one, need not.
        moved = [
            name
            for name in {*ours} & {*theirs}
            if not ours[name].equals(theirs[name])
            and (ours[name].ndim or is_fixed_level(name, ours[name]))
        ]
        if sizes != other_sizes or moved:
            raise InputError(
                f"'{self.name}' lies on different grids or levels in '{source_of(first.dataset)}' "
                f"and '{source_of(part.dataset)}'. Give files of one grid. If each holds a piece "
                "of the domain, merge them first."
            )

    @property
    def dims(self) -> list[str]:
        """The dimensions that are neither time nor selected."""
        return [dim for dim in self.variable.dims if dim != self.time_dim]

    def require_only(self, dims: Sequence[str]) -> None:
        """Refuse any further dimension from which the user has not selected an entry."""
        for dim in self.dims:
            if dim not in dims and (size := self.variable.sizes[dim]) > 1:
                has_values = dim in self.dataset.variables and self.dataset[dim].ndim == 1
                example = self.dataset[dim].values[0] if has_values else 0
                raise InputError(
                    f"'{self.name}' has {size} entries along '{dim}', which is not x, y or time. "
                    f"Pick one, as in `select='{dim}={example!s:.7}'`; or if it is the time, say "
                    f"so with `time_axis='{dim}'`, and give its values with `times` if it has none."
                )

    @property
    def is_between_levels(self) -> bool:
        return len(self._layers[0]) > 1

    def is_forecast(self, frame: FrameAddress) -> bool:
        """Tell whether the frame's file states that it is one cycle of a forecast."""
        variables = self._parts[frame.part].dataset.variables.values()
        return any(v.attrs.get("standard_name") == "forecast_reference_time" for v in variables)

    def source(self, frame: FrameAddress) -> str:
        return source_of(self._parts[frame.part].dataset)

    def disagreement(self, dims: Sequence[str]) -> tuple[timeline.Overlap, float] | None:
        """Find the overlap in which two runs differ most, and their relative difference.

        It returns None if all the runs agree.
        """
        found = []
        for overlap in self.overlaps[:: -(-len(self.overlaps) // _MOST_COMPARISONS) or 1]:
            used, dropped = (np.nan_to_num(self._read(frame, dims)) for frame in overlap[:2])
            size = max(np.linalg.norm(used), np.linalg.norm(dropped))
            if (difference := np.linalg.norm(used - dropped)) > _AGREEMENT * size:
                found.append((overlap, float(difference / size)))
        return max(found, key=lambda pair: (pair[0].start_together, pair[1]), default=None)

    def variable_at(self, name: str, k: int) -> Any:
        """Read another variable at times[k], or return None if that frame's file lacks it."""
        _, number, entry = self._frames[k]
        part = self._parts[number]
        if name not in part.dataset.variables:
            return None
        found = part.dataset[name]
        return found.isel({part.times.dim: entry}) if part.times.dim in found.dims else found

    def array_at(self, k: int, dims: Sequence[str]) -> np.ndarray:
        """Read the frame at times[k] along `dims`, in m/s or rad/s. NaN marks missing values."""
        values = self._read(self._frames[k], dims)
        for adjust in self.adjustments:
            values = adjust(k, values)
        return values

    def _read(self, frame: FrameAddress, dims: Sequence[str]) -> np.ndarray:
        first, *others = (self._share(part, frame.entry, dims) for part in self._layers[frame.part])
        return sum(others, first)

    def _share(self, part: _Part, entry: int, dims: Sequence[str]) -> np.ndarray:
        """Return what one level adds to a frame."""
        number, k = divmod(entry, part.slab_size)
        slab = (self._slab if part.slab_size > 1 else _Part.slab)(part, number, tuple(dims))
        return part.array(slab, k) * (part.weight * part.scale)
