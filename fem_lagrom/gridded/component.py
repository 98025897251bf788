"""Reads one component of the velocity, from one file or from many.

It stands between the opened datasets and the layouts. It selects the user's level, joins the files
in time, and reads the array of one frame at a time. Arrays are in SI units, with NaN for missing
values.
"""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.notices import warn
from fem_lagrom.gridded import file_times, timeline
from fem_lagrom.gridded.clock import Clock
from fem_lagrom.gridded.file_times import FileTimes
from fem_lagrom.gridded.options import ReadOptions
from fem_lagrom.gridded.sources import source_of
from fem_lagrom.gridded.timeline import FrameAddress
from fem_lagrom.gridded.units import speed
from fem_lagrom.gridded.variables import is_named

_MASKS = r"(wetdry_)?mask_(u|v|rho)|wet_(cells|nodes|u|v)|mask[WS]"  # Each is 0 on land.
_DRY_FLAGS = r"dryFlag(Node|Element)|wetdry_(node|elem)"  # SCHISM's are 1 where it is dry.
_HUGE = 1e18  # Larger values are fill values, such as NetCDF's default for floats.
_DEFAULT_FILLS = {"int16": -32_767, "uint16": 65_535, "int32": -2_147_483_647}
_AGREEMENT = 0.01  # Repeated frames that differ by less than this share are the same frame.
_MOST_COMPARISONS = 32
_SLAB_BYTES = 2**21

Adjustment = Callable[[int, np.ndarray], np.ndarray]
"""A function that changes the array of frame k, after it has been read."""


def _level(dataset: Any, dim: str, wanted: Any) -> int:
    """Find the index of a level from its coordinate, or from text such as "#-1".

    On a dimension that has no coordinate, the indices serve as coordinates.
    """
    size = dataset.sizes[dim]
    has_values = dim in dataset.variables and dataset[dim].dims == (dim,)
    values = dataset[dim].values if has_values else np.arange(size)
    is_numeric = values.dtype.kind in "fiu"
    try:
        if str(wanted).startswith("#"):
            return range(size)[int(wanted[1:])]
        if not is_numeric:
            return list(map(str, values)).index(str(wanted))
        misses = np.abs(values - float(wanted))
        # Levels are rarely round numbers, so the nearest will do if it is clearly the one meant.
        if misses.min() <= 0.25 * (np.partition(misses, 1)[1] if size > 1 else abs(values[0])):
            return int(misses.argmin())
    except (ValueError, IndexError):
        pass
    listed = ", ".join(f"{value:g}" if is_numeric else str(value) for value in values[:40])
    raise InputError(
        f"'{dim}' has no level at {wanted}. Choose from {listed}{', ...' * (size > 40)}, or count "
        f"from 0 as in --select '{dim}=#0'."
    )


def _levels(dataset: Any, name: str, options: ReadOptions) -> dict[str, int]:
    """Find the selected index along each of the variable's dimensions that the user named."""
    own, levels = [str(dim) for dim in dataset[name].dims], {}
    for key, wanted in options.select.items():
        dims = [key] if key in own else [dim for dim in own if is_named(dim, key)]
        if not dims:
            raise unknown(f"dimension of '{name}'", key, own)
        levels[dims[0]] = _level(dataset, dims[0], wanted)
    return levels


def _is_valid(values: np.ndarray, variable: Any) -> np.ndarray:
    """Apply the rules of CF and NetCDF that xarray leaves out: valid ranges and default fills."""
    attributes, packing = variable.attrs, variable.encoding
    limits = [attributes.get("valid_min"), attributes.get("valid_max")]
    if np.size(attributes.get("valid_range")) == 2:
        limits = list(attributes["valid_range"])
    scale, offset = packing.get("scale_factor", 1.0), packing.get("add_offset", 0.0)
    bounds = [-_HUGE, _HUGE]
    for side, limit in enumerate(limits):
        if isinstance(limit, int | np.integer) and "scale_factor" in packing:
            # Whole numbers bound the packed values. Half a step allows for rounding.
            bounds[side if scale > 0 else 1 - side] = (limit + side - 0.5) * scale + offset
        elif isinstance(limit, float | int | np.number):
            bounds[side] = float(limit)
    is_valid = (values >= bounds[0]) & (values <= bounds[1])
    fill = _DEFAULT_FILLS.get(np.dtype(packing.get("dtype", float)).name)
    if fill and packing.get("_FillValue") is None:
        is_valid &= np.abs((values - offset) / scale - fill) > max(0.5, 1e-6 * abs(fill))
    return is_valid


def _datasets_with(datasets: Sequence[Any], name: str) -> list[Any]:
    holders = [dataset for dataset in datasets if name in dataset.data_vars]
    for dataset in holders:
        if not dataset.variables[name].size:
            raise InputError(
                f"'{name}' is empty in '{source_of(dataset)}', perhaps because the model stopped "
                "before its first frame. Leave that file out."
            )
    return holders


class _Part:
    """The part of a component that one dataset holds, with its level already selected.

    A *slab* is a run of consecutive frames that are read together.
    """

    def __init__(self, dataset: Any, name: str, times: FileTimes, options: ReadOptions) -> None:
        self.dataset, self.variable, self.times = dataset, dataset[name], times
        if options.velocity_unit:
            self.variable = self.variable.assign_attrs(units=options.velocity_unit)
        self.scale = speed(self.variable)
        self.masks = {
            str(mask): each
            for mask, each in dataset.variables.items()
            if re.fullmatch(f"{_MASKS}|{_DRY_FLAGS}", str(mask))
            and set(each.dims) <= set(self.variable.dims)
        }
        if options.land:
            self.masks = {}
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
        values = np.ascontiguousarray(arrays.pop(""))
        is_valid = _is_valid(values, self.variable)
        for name, mask in arrays.items():
            is_valid &= ~(mask > 0.5) if re.fullmatch(_DRY_FLAGS, name) else mask > 0.5
        return np.where(is_valid, values, np.nan)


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
        self.name, self.levels = name, _levels(holders[0], name, options)
        if options.select:
            holders = [dataset.isel(_levels(dataset, name, options)) for dataset in holders]
        if not (options.time_axis or options.times):
            holders = [each for d in holders for each in file_times.forecast_cycles(d, d[name])]
        if options.times:
            times = file_times.given_times(holders, name, options)
        else:
            times = [file_times.own_times(each, each[name], options) for each in holders]
        self._parts = [_Part(d, name, t, options) for d, t in zip(holders, times, strict=True)]

        first = self._parts[0]
        self.variable, self.dataset, self.masks = first.variable, first.dataset, list(first.masks)
        self.time_name, self.time_dim = first.times.name, first.times.dim
        self.clock = clock or first.times.clock
        for part in self._parts[1:]:
            self._require_joinable(part)
        values = [self.clock.convert(each.values, each.clock) for each in times]
        rounding = max(each.rounding * each.clock.seconds for each in times) / self.clock.seconds
        self._frames, self.overlaps = timeline.join(values, rounding, options.overlap or "last")
        self.times = np.array([frame.time for frame in self._frames])
        self.adjustments: list[Adjustment] = []
        self._slab = lru_cache(2)(_Part.slab)
        self._fills: set[float] = set()

    def _require_joinable(self, part: _Part) -> None:
        first = self._parts[0]
        if part.times.name is None or first.times.name is None:
            raise InputError(
                f"Several files hold '{self.name}', but not all have a time by which to join "
                "them. Give the step between them, as in --times 6h, or list their times there; "
                "or name the time variable with --time-axis."
            )

        def fixed_grid(each: _Part) -> tuple[dict[str, int], dict[str, Any]]:
            sizes = {dim: n for dim, n in each.variable.sizes.items() if dim != each.times.dim}
            coordinates = each.variable.coords.variables.items()
            return sizes, {n: c for n, c in coordinates if c.ndim and each.times.dim not in c.dims}

        (sizes, ours), (other_sizes, theirs) = fixed_grid(first), fixed_grid(part)
        if sizes != other_sizes or not all(ours[n].equals(theirs[n]) for n in {*ours} & {*theirs}):
            raise InputError(
                f"'{self.name}' lies on different grids in '{source_of(first.dataset)}' and "
                f"'{source_of(part.dataset)}'. Give files of one grid. If each holds a piece of "
                "the domain, merge them first."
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
                    f"Pick one, as in --select {dim}={example!s:.7}; or if it is the time, say so "
                    f"with --time-axis {dim}, and give its values with --times if it has none."
                )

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
        part = self._parts[frame.part]
        number, k = divmod(frame.entry, part.slab_size)
        slab = (self._slab if part.slab_size > 1 else _Part.slab)(part, number, tuple(dims))
        return self._without_fills(part.array(slab, k)) * part.scale

    def _without_fills(self, values: np.ndarray) -> np.ndarray:
        """Mask undeclared fill values such as -9999, which are far larger than all the others."""
        sizes = np.fmax(np.abs(values), 0.0)
        while (largest := sizes.max()) >= 99:
            is_fill = sizes == largest
            rest = sizes[~is_fill].max(initial=0)
            if not (0 < 5 * rest < largest or (rest == 0 and largest >= 999)):
                break
            if (fill := float(values[is_fill][0])) not in self._fills:
                self._fills.add(fill)
                warn(
                    f"'{self.name}' holds {fill:g}, which is far above its other speeds, so "
                    "it is taken for a missing value. Declare it as the _FillValue."
                )
            values[is_fill], sizes[is_fill] = np.nan, 0.0
        return values
