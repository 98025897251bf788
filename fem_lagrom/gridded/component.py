"""One velocity component, as a series of planes in one file or many."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, TransportWarning, unknown
from fem_lagrom.core.times import increasing_times
from fem_lagrom.gridded.clock import Clock
from fem_lagrom.gridded.sources import import_xarray
from fem_lagrom.gridded.units import speed, unit_of

_MASKS = r"(wetdry_)?mask_(u|v|rho)|[uv]mask|wet_(cells|nodes)"  # Each is 0 on land.
_DEFAULT_FILL = 1e18  # Beyond it lie NetCDF's own fill value and the like.


class Choices(NamedTuple):
    """What the user says of the dimensions that are not horizontal."""

    select: Mapping[str, Any]
    time_axis: str | None
    time_unit: str | None


def _time_likeness(variable: Any) -> tuple[bool, ...]:
    """Evidence that it is the time, with the strongest first."""
    name, attributes = str(variable.name).lower(), variable.attrs
    has_dates = " since " in unit_of(variable).lower() or variable.dtype.kind in "MO"
    is_marked = attributes.get("axis") == "T" or attributes.get("standard_name") == "time"
    is_named = name == "t" or "time" in name
    if not (has_dates or is_marked or is_named) or variable.dtype.kind not in "fiuMmO":
        return ()
    if variable.dtype.kind == "O" and not hasattr(variable.values.flat[0], "calendar"):
        return ()
    # FVCOM's Itime holds whole days, and a forecast's reference time is not that of its fields.
    is_partial = name.startswith("itime") or "ref" in name
    return (
        variable.size > 1,
        not is_partial,
        has_dates,
        variable.dims == (variable.name,),
        is_marked,
    )


def _time_variable(dataset: Any, velocity: Any, name: str | None) -> Any:
    """Or None, for a steady flow."""
    if name is not None:
        if name not in dataset.variables or dataset[name].ndim > 1:
            raise unknown("time axis", name, [n for n in dataset.variables if dataset[n].ndim == 1])
        return dataset[name]
    candidates = [
        dataset[name]
        for name, each in dataset.variables.items()
        if (each.ndim == 1 and each.dims[0] in velocity.dims)
        or (each.size == 1 and (name in dataset.coords or name == "time"))
    ]
    return max(filter(_time_likeness, candidates), key=_time_likeness, default=None)


def _as_numbers(time: Any) -> Any:
    """Undo xarray's decoding of dates and durations."""
    if time.dtype.kind not in "MmO":
        return time
    xarray = import_xarray()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        encoded = xarray.conventions.encode_cf_variable(time.variable.to_base_variable())
    return xarray.DataArray(encoded, name=time.name)


def _level(dataset: Any, dim: str, wanted: Any) -> int:
    """The entry with the wanted coordinate; or with that number, where there is no coordinate."""
    size = dataset.sizes[dim]
    has_values = dim in dataset.variables and dataset[dim].dims == (dim,)
    values = dataset[dim].values if has_values else np.arange(size)
    listed = ", ".join(f"{v:g}" if np.isreal(v) else str(v) for v in values[:40].tolist())
    try:
        if str(wanted).startswith("#"):
            return range(size)[int(wanted[1:])]
        if values.dtype.kind not in "fiu":
            return list(map(str, values)).index(str(wanted))
        misses = np.abs(values - float(wanted))
        # Levels are rarely round numbers, so the nearest will do if it is clearly the one meant.
        if misses.min() <= 0.25 * (np.partition(misses, 1)[1] if size > 1 else abs(values[0])):
            return int(misses.argmin())
    except (ValueError, IndexError):
        pass
    raise InputError(
        f"'{dim}' has no level at {wanted}. Choose from {listed}{', ...' * (size > 40)}, or count "
        f"from 0 as in --select '{dim}=#0'."
    )


def _is_named(dim: str, key: str) -> bool:
    """NEMO has depthu and depthv, and either answers to depth or to the other's name."""
    return dim == key or (dim[:-1] in (key, key[:-1]) and dim[-1] in "uvt" and len(dim) > 2)


class _Part:
    """The share of a component that one dataset holds."""

    def __init__(self, dataset: Any, name: str, choices: Choices) -> None:
        self.dataset, whole = dataset, dataset[name]
        self.levels = {}
        for key, wanted in choices.select.items():
            dims = [dim for dim in whole.dims if _is_named(str(dim), key)]
            if not dims:
                raise unknown(f"dimension of '{name}'", key, whole.dims)
            self.levels[dims[0]] = _level(dataset, dims[0], wanted)
        self.variable = whole.isel(self.levels)
        self.time = _time_variable(dataset, self.variable, choices.time_axis)
        self.time_dim, self.times, units, calendar = None, np.zeros(1), "", "standard"
        if self.time is not None:
            self.time = _as_numbers(self.time)
            self.time_dim = next((dim for dim in self.time.dims if dim in self.variable.dims), None)
            self.times = np.atleast_1d(self.time.values).astype(float)
            units, calendar = unit_of(self.time), str(self.time.attrs.get("calendar", calendar))
        self.clock = Clock(choices.time_unit or units, calendar)
        increasing_times(self.times[::-1] if (np.diff(self.times) < 0).all() else self.times)
        self.scale = speed(whole)
        self._masks = [
            dataset[mask].variable
            for mask in dataset.variables
            if re.fullmatch(_MASKS, str(mask)) and set(dataset[mask].dims) <= set(whole.dims)
        ]
        if any(re.fullmatch("[uv]mask", str(mask)) for mask in dataset.variables):
            self._masks = []  # NEMO's share their dimensions, and its land holds zeros anyway.

    def plane(self, k: int, dims: Sequence[str]) -> np.ndarray:
        """Entry k on the time axis, in the file's unit and NaN where it is missing."""
        at = dict.fromkeys(set(self.variable.dims) - set(dims), 0) | {self.time_dim: k}

        def read(variable: Any) -> np.ndarray:
            chosen = variable.isel(self.levels | at, missing_dims="ignore")
            return np.asarray(chosen.transpose(*dims).values, dtype=float)

        try:
            values = read(self.variable.variable)
        except (OSError, RuntimeError) as error:
            source = self.dataset.encoding.get("source", "The dataset")
            raise InputError(f"'{source}' is damaged ({error}). Copy it again.") from None
        low, high = self._valid_range()
        is_valid = (values >= low) & (values <= high)
        for mask in self._masks:
            if set(dims) <= set(mask.dims):
                is_valid &= read(mask) > 0.5
        return np.where(is_valid, values, np.nan)

    def _valid_range(self) -> tuple[float, float]:
        attributes, packing = self.variable.attrs, self.variable.encoding
        limits = [attributes.get("valid_min"), attributes.get("valid_max")]
        if np.size(attributes.get("valid_range")) == 2:
            limits = list(attributes["valid_range"])
        scale, offset = packing.get("scale_factor", 1.0), packing.get("add_offset", 0.0)
        bounds = [-_DEFAULT_FILL, _DEFAULT_FILL]
        for side, limit in enumerate(limits):
            if isinstance(limit, int | np.integer) and "scale_factor" in packing:
                # Whole numbers bound the packed values. Half a step allows for rounding.
                bounds[side if scale > 0 else 1 - side] = (limit + side - 0.5) * scale + offset
            elif isinstance(limit, float | int | np.number):
                bounds[side] = float(limit)
        return bounds[0], bounds[1]


class Component:
    """The variable of this `name`, in all the datasets that have it.

    Its `times` increase, on the `clock` that is given, or else on that of its first dataset.
    """

    def __init__(
        self, datasets: Sequence[Any], name: str, choices: Choices, clock: Clock | None = None
    ) -> None:
        parts = [_Part(dataset, name, choices) for dataset in datasets if name in dataset.data_vars]
        first = parts[0]
        self.name, self.variable, self.dataset = name, first.variable, first.dataset
        self.time, self.time_dim, self.clock = first.time, first.time_dim, clock or first.clock
        for part in parts[1:]:
            self._require_joinable(part)
        times = np.concatenate([self.clock.convert(part.times, part.clock) for part in parts])
        entries = [(part, k) for part in parts for k in range(len(part.times))]
        order = np.argsort(times, kind="stable")
        # Restarted runs repeat a frame where their files meet.
        order = order[np.diff(times[order], prepend=-np.inf) > 1e-9 * np.ptp(times)]
        if len(order) == 1 < len(parts):
            raise InputError(f"All the files hold '{name}' at one time. Give only one of them.")
        self.times, self._entries = times[order], [entries[k] for k in order]
        self._fills: set[float] = set()

    def _require_joinable(self, part: _Part) -> None:
        if part.time is None or self.time is None:
            raise InputError(
                f"Several files hold '{self.name}', but not all have a time by which to join "
                "them. Name it with --time-axis, or give one file."
            )

        def grid(variable: Any, time_dim: str | None) -> Any:
            plane = variable.isel({time_dim: 0}, drop=True, missing_dims="ignore")
            return dict(plane.sizes), {n: c.variable for n, c in plane.coords.items() if c.ndim}

        (sizes, ours), (other_sizes, theirs) = (grid(p.variable, p.time_dim) for p in (self, part))
        if sizes != other_sizes or not all(ours[n].equals(theirs[n]) for n in {*ours} & {*theirs}):
            sources = [each.dataset.encoding.get("source", "a dataset") for each in (self, part)]
            raise InputError(
                f"'{self.name}' lies on different grids in '{sources[0]}' and '{sources[1]}'. "
                "Give files of one grid."
            )

    @property
    def dims(self) -> list[str]:
        """Those that are neither time nor selected."""
        return [dim for dim in self.variable.dims if dim != self.time_dim]

    def require_only(self, dims: Sequence[str]) -> None:
        for dim in set(self.dims) - set(dims):
            if (size := self.variable.sizes[dim]) > 1:
                has_values = dim in self.dataset.variables and self.dataset[dim].ndim == 1
                example = self.dataset[dim].values[0] if has_values else 0
                raise InputError(
                    f"'{self.name}' has {size} entries along '{dim}', which is not x, y or time. "
                    f"Pick one, as in --select {dim}={example!s:.7}; or if it is the time, say so "
                    f"with --time-axis {dim}."
                )

    def plane(self, k: int, dims: Sequence[str]) -> np.ndarray:
        """At times[k], along these dimensions, in m/s or rad/s, and NaN where it is missing."""
        part, entry = self._entries[k]
        return self._without_fills(part.plane(entry, dims)) * part.scale

    def _without_fills(self, values: np.ndarray) -> np.ndarray:
        """Mask values such as -9999, which stand far above all others but were not declared."""
        sizes = np.nan_to_num(np.abs(values))
        while (largest := sizes.max()) >= 99:
            is_fill = sizes == largest
            rest = sizes[~is_fill].max(initial=0)
            if not (0 < 5 * rest < largest or (rest == 0 and largest >= 999)):
                break
            if (fill := float(values[is_fill][0])) not in self._fills:
                self._fills.add(fill)
                warnings.warn(
                    f"'{self.name}' holds {fill:g}, which is absurd beside its other speeds, so "
                    "it is taken for a missing value. Declare it as the _FillValue.",
                    TransportWarning,
                    stacklevel=2,
                )
            values[is_fill], sizes[is_fill] = np.nan, 0.0
        return values
