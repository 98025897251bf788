"""Finds the times of the frames in one dataset.

`Component` calls `own_times` for each file, or `given_times` if the user gives them. `timeline`
then joins them.
"""

import re
import warnings
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.dates import parse_date
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.readers.clock import Clock, split_duration
from fem_lagrom.readers.netcdf import conventions
from fem_lagrom.readers.netcdf.sources import import_xarray
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.units import size_in, unit_of

_TIME_DIMENSIONS = r"t|\w*time\w*|frames?|records?|snapshots?"


class FileTimes(NamedTuple):
    """The times of the frames in one file."""

    values: np.ndarray
    clock: Clock
    dim: str | None  # None if the file holds one frame and has no such dimension.
    name: str | None  # The name of the time variable, or None if the file has none.
    rounding: float = 0.0  # The error of the stored values, in the clock's unit.


def _day_of(text: str) -> str | None:
    """Return the day of a date in text, as in 2024-01-05, or None if the text is no date."""
    try:
        return None if text.isdigit() else "{:04}-{:02}-{:02}".format(*parse_date(text)[:3])
    except InputError:
        return None


def _text_dates(variable: Any) -> list[str] | None:
    """Return the values as text, if they are dates written as text, as in WRF and FVCOM."""
    if variable.dtype.kind not in "SUOT" or not variable.size:
        return None
    values = [v.decode("latin-1") if isinstance(v, bytes) else v for v in variable.values.ravel()]
    texts = [str(value).strip("\0 ") for value in values]
    return texts if _day_of(texts[0]) and _day_of(texts[-1]) else None


def _is_decoded(variable: Any) -> bool:
    """Tell whether xarray has turned the values into dates or durations."""
    kind = variable.dtype.kind
    return kind in "Mm" or (kind == "O" and hasattr(variable.values.flat[0], "calendar"))


def _evidence_of_time(variable: Any) -> tuple[bool, ...]:
    """Rank a variable as the time, with the strongest evidence first. It is empty if none."""
    name = str(variable.name).lower()
    attributes = variable.attrs
    is_number = variable.dtype.kind in "fiu" or _is_decoded(variable)
    if not is_number and not _text_dates(variable):
        return ()
    has_dates = bool(re.search(" since | as %y", unit_of(variable).lower()))
    has_dates |= variable.dtype.kind not in "fium"
    standard = attributes.get("standard_name")
    is_marked = "T" in (attributes.get("axis"), attributes.get("cartesian_axis"))
    is_marked |= standard == "time"
    if not (has_dates or is_marked or re.fullmatch(_TIME_DIMENSIONS, name)):
        return ()
    # FVCOM's Itime holds whole days, and a forecast's reference time is not that of its fields.
    is_partial = bool(re.search("^itime|ref|run", name)) or standard == "forecast_reference_time"
    is_axis = variable.dims == (variable.name,)
    has_scale = has_dates or (is_axis and bool(unit_of(variable)))
    return variable.size > 1, not is_partial, has_scale, is_number, has_dates, is_axis, is_marked


def _time_variable(dataset: Any, velocity: Any) -> Any:
    """Return the likeliest time variable, or None for a steady flow."""
    candidates = [
        dataset[name]
        for name, each in dataset.variables.items()
        if (each.ndim == 1 and each.dims[0] in velocity.dims and each.size)
        or (each.size == 1 and (name in dataset.coords or str(name).lower() == "time"))
    ]
    return max(filter(_evidence_of_time, candidates), key=_evidence_of_time, default=None)


def _from_dates(dates: Sequence[str], unit: str | None, calendar: str) -> tuple[np.ndarray, Clock]:
    clock = Clock(unit or f"seconds since {_day_of(dates[0])}", calendar)
    return np.array([clock.instant(date) for date in dates]), clock


def _as_numbers(time: Any, options: ReadOptions) -> tuple[np.ndarray, Clock]:
    """Convert a time variable of any type to numbers. The user's unit and calendar come first."""
    if _is_decoded(time):
        with warnings.catch_warnings(action="ignore"):
            time = import_xarray().conventions.encode_cf_variable(time.variable.to_base_variable())
    unit = options.time_unit
    calendar = options.calendar or conventions.calendar_of(time)
    if time.dtype.kind not in "fiu":
        if not (dates := _text_dates(time)):
            raise InputError(
                f"'{time.name}' holds neither numbers nor dates. Name another variable with "
                "`time_axis`, or give the times with `times`."
            )
        return _from_dates(dates, unit if unit and "since" in unit else None, calendar)
    values = np.atleast_1d(time.values).astype(float)
    if not unit and unit_of(time).startswith("day as %Y%m%d"):  # This is CDO's absolute time axis.
        days = [f"{d // 10_000:04}-{d // 100 % 100:02}-{d % 100:02}" for d in values.astype(int)]
        whole, clock = _from_dates(days, f"days since {days[0]}", calendar)
        return whole + values % 1, clock
    return values, Clock(unit or unit_of(time), calendar)


def _at_middle_of_bounds(times: FileTimes, dataset: Any, options: ReadOptions) -> FileTimes:
    """Move time means to the middle of their bounds, wherever in those they are stamped."""
    time = dataset[times.name]
    name = time.attrs.get("bounds", time.encoding.get("bounds"))
    if name not in dataset.variables or dataset[name].size != 2 * time.size:
        return times
    bounds = dataset[name].transpose(*time.dims, ...)
    if not _is_decoded(bounds):  # By CF, bounds take what they do not state from their axis.
        inherited = {"units": unit_of(time) or times.clock.units, "calendar": times.clock.calendar}
        is_own = " since " in unit_of(bounds)
        bounds = bounds.assign_attrs(inherited | ({"units": unit_of(bounds)} if is_own else {}))
    ends = times.clock.convert(*_as_numbers(bounds, options)).reshape(-1, 2)
    middles = ends.mean(axis=1)
    if (np.abs(times.values - middles) > 0.51 * np.ptp(ends, axis=1) + 2 * times.rounding).any():
        raise InputError(
            f"The velocity is a mean over the bounds '{name}', but '{times.name}' lies outside "
            "them. Give the middle of each interval with `times`."
        )
    return times._replace(values=np.where(np.isnan(middles), times.values, middles))


def _exact_copies(dataset: Any, dim: str, clock: Clock) -> list[np.ndarray]:
    """Find exact copies of the times in other variables: as text, or as days and milliseconds."""
    along = [dataset[name] for name, each in dataset.variables.items() if each.dims == (dim,)]
    counts = [each for each in along if each.dtype.kind in "iu" and " since " in unit_of(each)]
    copies = []
    try:
        for pair in combinations(counts, 2):
            sizes = [size_in(unit_of(each).split()[0], "s") or 0.0 for each in pair]
            whole, rest = pair if sizes[0] > sizes[1] else pair[::-1]
            days = clock.convert(whole.values.astype(float), Clock(unit_of(whole), clock.calendar))
            copies.append(days + rest.values * min(sizes) / clock.seconds)
        for dates in filter(None, map(_text_dates, along)):
            copies.append(np.array([clock.instant(date) for date in dates]))
    except InputError:  # The copy is on another clock, so it is of no use.
        pass
    return copies


def _without_rounding(times: FileTimes, dataset: Any) -> FileTimes:
    """Undo the rounding of times that were stored in single precision, where that is possible."""
    values = times.values
    rounding = times.rounding
    if times.dim is None:
        return times
    copies = _exact_copies(dataset, times.dim, times.clock)
    if len(values) > 2 and 1e-3 < rounding / np.abs(np.diff(values)).max(initial=rounding) < 0.9:
        copies.append(np.linspace(values[0], values[-1], len(values)))
    close = [copy for copy in copies if np.abs(copy - values).max() <= 1.5 * rounding]
    return times._replace(values=close[0]) if close else times


def own_times(dataset: Any, velocity: Any, options: ReadOptions) -> FileTimes:
    """Return the times that the dataset gives to the velocity."""
    axis = options.time_axis
    if axis is None:
        time = _time_variable(dataset, velocity)
    elif axis in velocity.dims or (axis in dataset.variables and dataset[axis].ndim <= 1):
        time = dataset[axis]  # xarray numbers the entries of a dimension that has no variable.
    else:
        raise unknown("time axis", axis, [n for n in dataset.variables if dataset[n].ndim == 1])
    if time is None:
        return FileTimes(np.zeros(1), Clock(options.time_unit or ""), None, None)
    dim = next((str(dim) for dim in time.dims if dim in velocity.dims), None)
    if dim is None and time.size > 1:
        raise InputError(
            f"'{time.name}' does not lie along a dimension of '{velocity.name}', which has "
            f"{velocity.dims}. Name another variable with `time_axis`."
        )
    require_within_limit("snapshots", time.size, "Give a file with fewer frames.")
    times = FileTimes(*_as_numbers(time, options), dim, str(time.name))
    if time.encoding.get("dtype", time.dtype) == np.float32:
        rounding = float(np.spacing(np.float32(np.nanmax(np.abs(times.values)))))
        times = times._replace(rounding=rounding)
    if conventions.is_time_mean(velocity, {dim, times.name, "time"}):
        times = _at_middle_of_bounds(times, dataset, options)
    return _without_rounding(times, dataset) if times.rounding else times


def _frames_of(dataset: Any, velocity: Any, axis: str | None) -> tuple[str | None, Any]:
    """Find the dimension of the frames, and the time variable. Either may be None."""
    time = _time_variable(dataset, velocity) if axis is None else dataset.get(axis)
    if axis is not None and time is None:
        raise unknown("time axis", axis, velocity.dims)
    dims = [] if time is None else [str(dim) for dim in time.dims if dim in velocity.dims]
    dims += [str(dim) for dim in velocity.dims if re.fullmatch(_TIME_DIMENSIONS, str(dim).lower())]
    return next(iter(dims), None), time


def given_times(datasets: Sequence[Any], name: str, options: ReadOptions) -> list[FileTimes]:
    """Divide the user's times among the datasets, in their order. A single value is the step."""
    frames = [_frames_of(dataset, dataset[name], options.time_axis) for dataset in datasets]
    dims, variables = zip(*frames, strict=True)
    counts = [d.sizes[dim] if dim else 1 for d, dim in zip(datasets, dims, strict=True)]
    require_within_limit("snapshots", sum(counts), "Give fewer frames.")
    texts = [str(value).strip() for value in options.times]
    has_time = variables[0] is not None
    calendar = options.calendar or (conventions.calendar_of(variables[0]) if has_time else "")
    unit = options.time_unit
    if is_dated := _day_of(texts[0]):
        values, clock = _from_dates(texts, unit or f"days since {_day_of(texts[0])}", calendar)
    else:
        suffix = split_duration(texts[-1], "value of `times`")[1]
        spelt = {"d": "days", "h": "hours"}.get(suffix, suffix)
        clock = Clock(unit or spelt or (unit_of(variables[0]) if has_time else ""), calendar)
        values = np.array([clock.duration(text, "value of `times`") for text in texts])
    if len(values) == 1 < sum(counts) and not is_dated:
        if values[0] <= 0:
            raise InputError(f"The step between frames must be positive, not `times='{texts[0]}'`.")
        values = values[0] * np.arange(sum(counts))
    if len(values) != sum(counts):
        raise InputError(
            f"`times` lists {len(values)} times, but the files hold {sum(counts)} frames of "
            f"'{name}'. Give one time for each frame, or the step alone. If the frames lie along a "
            "dimension, name it with `time_axis`."
        )
    shares = np.split(values, np.cumsum(counts)[:-1])
    return [
        FileTimes(share, clock, dim, "`times`") for share, dim in zip(shares, dims, strict=True)
    ]


def forecast_cycles(dataset: Any, velocity: str, selected: Collection[str]) -> list[Any]:
    """Split a dataset into its forecasts, if the time depends on the forecast and its lead."""
    dims = set(dataset.variables[velocity].dims) - set(selected)
    for name, time in dataset.variables.items():
        is_table = time.ndim == 2 and set(time.dims) <= dims
        if is_table and (time.dtype.kind == "M" or " since " in unit_of(time)):
            outer = time.dims[0] if time.shape[1] > 1 else time.dims[1]
            return [dataset.set_coords(name).isel({outer: k}) for k in range(time.sizes[outer])]
    return [dataset]
