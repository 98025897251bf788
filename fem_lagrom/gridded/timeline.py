"""Finds the times of the frames in each file, and joins them into one increasing series.

`Component` calls `own_times` for each file, or `given_times` if the user gives them, and then
`join`. A *run* is a stretch of one file in which the times increase. A restart begins a new run.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.times import increasing_times
from fem_lagrom.gridded.clock import Clock
from fem_lagrom.gridded.sources import import_xarray
from fem_lagrom.gridded.units import size_in, unit_of

_TEXT_DATE = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)(?:[T_ ](\d\d[:_]\d\d[\d:_.]*))?\s*Z?")
_TIME_DIMENSIONS = r"t|\w*time\w*|frames?|records?|snapshots?"
_GAP = 1.6  # A step that is this many times as long as those around it has skipped a frame.


class FileTimes(NamedTuple):
    """The times of the frames in one file."""

    values: np.ndarray
    clock: Clock
    dim: str | None  # None if the file holds one frame and has no such dimension.
    name: str | None  # The name of the time variable, or None if the file has none.
    rounding: float = 0.0  # The error of the stored values, in the clock's unit.


def _text_dates(variable: Any) -> list[str] | None:
    """Return the values as ISO dates, if they are dates written as text, as in WRF and FVCOM."""
    if variable.dtype.kind not in "SUOT" or not variable.size:
        return None
    texts = [v.decode("latin-1") if isinstance(v, bytes) else v for v in variable.values.ravel()]
    matches = [_TEXT_DATE.fullmatch(t.strip("\0 ")) if isinstance(t, str) else None for t in texts]
    dates = [f"{m[1]}-{m[2]}-{m[3]}T{(m[4] or '00').replace('_', ':')}" for m in matches if m]
    return dates if len(dates) == len(texts) else None


def _is_decoded(variable: Any) -> bool:
    """Tell whether xarray has turned the values into dates or durations."""
    kind = variable.dtype.kind
    return kind in "Mm" or (kind == "O" and hasattr(variable.values.flat[0], "calendar"))


def _evidence_of_time(variable: Any) -> tuple[bool, ...]:
    """Rank a variable as the time, with the strongest evidence first. It is empty if none."""
    name, attributes = str(variable.name).lower(), variable.attrs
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


def _from_dates(dates: Sequence[Any], unit: str | None, calendar: str) -> tuple[np.ndarray, Clock]:
    clock = Clock(unit or f"seconds since {str(dates[0])[:10]}", calendar)
    return np.array([clock.instant(date) for date in dates]), clock


def _as_numbers(time: Any, unit: str | None) -> tuple[np.ndarray, Clock]:
    """Convert a time variable of any type to numbers. The user's `unit` overrides its own."""
    if _is_decoded(time):
        with warnings.catch_warnings(action="ignore"):
            time = import_xarray().conventions.encode_cf_variable(time.variable.to_base_variable())
    calendar = str(time.attrs.get("calendar", "standard"))
    if time.dtype.kind not in "fiu":
        if not (dates := _text_dates(time)):
            raise InputError(
                f"'{time.name}' holds neither numbers nor dates. Name another variable with "
                "--time-axis, or give the times with --times."
            )
        return _from_dates(dates, unit if unit and "since" in unit else None, calendar)
    values = np.atleast_1d(time.values).astype(float)
    if not unit and unit_of(time).startswith("day as %Y%m%d"):  # This is CDO's absolute time axis.
        days = [f"{d // 10_000:04}-{d // 100 % 100:02}-{d % 100:02}" for d in values.astype(int)]
        whole, clock = _from_dates(days, f"days since {days[0]}", calendar)
        return whole + values % 1, clock
    return values, Clock(unit or unit_of(time), calendar)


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
    values, rounding = times.values, times.rounding
    if times.dim is None:
        return times
    copies = _exact_copies(dataset, times.dim, times.clock)
    if len(values) > 2 and 1e-3 < rounding / np.abs(np.diff(values)).max(initial=rounding) < 0.9:
        copies.append(np.linspace(values[0], values[-1], len(values)))
    close = [copy for copy in copies if np.abs(copy - values).max() <= 1.5 * rounding]
    return times._replace(values=close[0]) if close else times


def own_times(dataset: Any, velocity: Any, axis: str | None, unit: str | None) -> FileTimes:
    """Return the times that the dataset gives to the velocity. `axis` and `unit` are the user's."""
    if axis is None:
        time = _time_variable(dataset, velocity)
    elif axis in velocity.dims or (axis in dataset.variables and dataset[axis].ndim <= 1):
        time = dataset[axis]  # xarray numbers the entries of a dimension that has no variable.
    else:
        raise unknown("time axis", axis, [n for n in dataset.variables if dataset[n].ndim == 1])
    if time is None:
        return FileTimes(np.zeros(1), Clock(unit or ""), None, None)
    dim = next((str(dim) for dim in time.dims if dim in velocity.dims), None)
    if dim is None and time.size > 1:
        raise InputError(
            f"'{time.name}' does not lie along a dimension of '{velocity.name}', which has "
            f"{velocity.dims}. Name another variable with --time-axis."
        )
    times = FileTimes(*_as_numbers(time, unit), dim, str(time.name))
    if time.encoding.get("dtype", time.dtype) != np.float32:
        return times
    rounding = float(np.spacing(np.float32(np.nanmax(np.abs(times.values)))))
    return _without_rounding(times._replace(rounding=rounding), dataset)


def _frames_of(dataset: Any, velocity: Any, axis: str | None) -> tuple[str | None, Any]:
    """Find the dimension of the frames, and the time variable. Either may be None."""
    time = _time_variable(dataset, velocity) if axis is None else dataset.get(axis)
    if axis is not None and time is None:
        raise unknown("time axis", axis, velocity.dims)
    dims = [] if time is None else [str(dim) for dim in time.dims if dim in velocity.dims]
    dims += [str(dim) for dim in velocity.dims if re.fullmatch(_TIME_DIMENSIONS, str(dim).lower())]
    return next(iter(dims), None), time


def given_times(
    datasets: Sequence[Any], name: str, given: Sequence[Any], axis: str | None, unit: str | None
) -> list[FileTimes]:
    """Divide the user's times among the datasets, in their order. A single value is the step."""
    dims, variables = zip(*(_frames_of(d, d[name], axis) for d in datasets), strict=True)
    counts = [d.sizes[dim] if dim else 1 for d, dim in zip(datasets, dims, strict=True)]
    texts = [str(value).strip() for value in given]
    calendar = getattr(variables[0], "attrs", {}).get("calendar", "standard")
    if is_dated := bool(_TEXT_DATE.match(texts[0])):
        values, clock = _from_dates(texts, unit or f"days since {texts[0][:10]}", calendar)
    else:
        suffix = re.search(r"[\d.]\s*([a-z]+)$", texts[-1].lower())
        own = "" if variables[0] is None else unit_of(variables[0])
        spelt = suffix and {"d": "days", "h": "hours"}.get(suffix[1], suffix[1])
        clock = Clock(unit or spelt or own, calendar)
        values = np.array([clock.duration(text, "value of --times") for text in texts])
    if len(values) == 1 < sum(counts) and not is_dated:
        if values[0] <= 0:
            raise InputError(f"The step between frames must be positive, not --times {texts[0]}.")
        values = values[0] * np.arange(sum(counts))
    if len(values) != sum(counts):
        raise InputError(
            f"--times lists {len(values)} times, but the files hold {sum(counts)} frames of "
            f"'{name}'. Give one time for each frame, or the step alone. If the frames lie along "
            "a dimension, name it with --time-axis."
        )
    shares = np.split(values, np.cumsum(counts)[:-1])
    return [
        FileTimes(share, clock, dim, "--times") for share, dim in zip(shares, dims, strict=True)
    ]


def forecast_cycles(dataset: Any, velocity: Any) -> list[Any]:
    """Split a dataset into its forecasts, if the time depends on the forecast and its lead."""
    for name, time in dataset.variables.items():
        is_table = time.ndim == 2 and set(time.dims) <= set(velocity.dims)
        if is_table and (time.dtype.kind == "M" or " since " in unit_of(time)):
            outer = time.dims[0] if time.shape[1] > 1 else time.dims[1]
            return [dataset.set_coords(name).isel({outer: k}) for k in range(time.sizes[outer])]
    return [dataset]


class FrameAddress(NamedTuple):
    """The time of a frame, and where it is stored."""

    time: float
    part: int  # The number of the file.
    entry: int  # The index on that file's time axis.


class Overlap(NamedTuple):
    """Two runs that share some times."""

    used: FrameAddress  # The last frame that they share, in the run that is used there.
    dropped: FrameAddress  # The same frame in the other run.
    start_together: bool


def _runs(times: np.ndarray, part: int, tolerance: float) -> list[list[FrameAddress]]:
    """Split one file's frames where a restart went back to a time that it had already written."""
    entries = np.flatnonzero(np.abs(times) < 1e30)  # A record that was never written has no time.
    if len(entries) and (np.diff(times[entries]) < 0).all():
        entries = entries[::-1]
    runs: list[list[FrameAddress]] = []
    for run in np.split(entries, np.flatnonzero(np.diff(times[entries]) <= 0) + 1):
        earlier = [frame.time for each in runs for frame in each]
        if not len(run) or (earlier and np.abs(earlier - times[run[0]]).min() > tolerance):
            try:
                increasing_times(times)
            except InputError as error:
                raise InputError(f"{error} Or give the times with --times.") from None
        runs.append([FrameAddress(float(times[k]), part, int(k)) for k in run])
    return runs


def _time_tolerance(times: Sequence[np.ndarray], rounding: float) -> float:
    """Return the difference within which two times are the same. It is well below any step."""
    steps = np.concatenate([np.abs(np.diff(each)) for each in times])
    shortest = np.min(steps[steps > 0], initial=np.inf)
    span = np.ptp(np.nan_to_num(np.concatenate(times)).clip(-1e18, 1e18))
    tolerance = 2 * rounding + (1e-3 * shortest if np.isfinite(shortest) else 1e-9 * span)
    return min(tolerance, shortest / 4)


def join(
    times: Sequence[np.ndarray], rounding: float, keep: str
) -> tuple[list[FrameAddress], list[Overlap]]:
    """Merge the frames of all the files in increasing time, and list where runs overlap.

    Where two runs share a time, `keep` says whether the one that starts "first" or "last" is used,
    for the whole of their overlap. So the order of the files matters only if runs start together.
    """
    tolerance = _time_tolerance(times, rounding)

    runs = [run for part, each in enumerate(times) for run in _runs(each, part, tolerance)]
    runs.sort(key=lambda run: np.round(run[0].time / tolerance) if tolerance else run[0].time)
    if keep == "last":
        runs.reverse()
    ranked = sorted((frame, rank) for rank, run in enumerate(runs) for frame in run)
    breaks = np.flatnonzero(np.diff([frame.time for frame, _ in ranked]) > tolerance) + 1

    # At each time, the run of the lowest rank is used.
    chosen, overlaps, stronger = [], {}, defaultdict(set)
    for low, high in zip([0, *breaks], [*breaks, len(ranked)], strict=True):
        (used, winner), *others = sorted(ranked[low:high], key=lambda pair: pair[1])
        chosen.append((used, winner))
        for dropped, loser in others:
            together = abs(runs[winner][0].time - runs[loser][0].time) <= tolerance
            overlaps[winner, loser] = Overlap(used, dropped, together and used.part != dropped.part)
            stronger[loser].add(winner)
    # A run also loses its frames that lie between those of a preferred run.
    frames = [
        frame
        for frame, rank in chosen
        if not any(runs[k][0].time < frame.time < runs[k][-1].time for k in stronger[rank])
    ]
    return frames, list(overlaps.values())


def missing_frames(times: np.ndarray) -> np.ndarray:
    """Find each k for which the step from times[k] is much longer than those on both sides.

    A forecast whose output changes from hourly to three-hourly has no such step.
    """
    steps = np.diff(times)
    suspects = np.flatnonzero(steps > _GAP * steps.min(initial=np.inf))
    sides = [(steps[max(k - 3, 0) : k], steps[k + 1 : k + 4]) for k in suspects]
    usual = [max(np.sort(s)[(len(s) - 1) // 2] for s in pair if len(s)) for pair in sides]
    return suspects[steps[suspects] > _GAP * np.array(usual)]
