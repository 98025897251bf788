"""From NetCDF files to a dataset of Lagrangian fields."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fem_lagrom.core import checks
from fem_lagrom.core.checks import InputError, TransportWarning
from fem_lagrom.core.files import header
from fem_lagrom.core.times import Progress, no_progress, require_inside, warn_if_sparse
from fem_lagrom.gridded.clock import Clock
from fem_lagrom.gridded.composing import composed_series
from fem_lagrom.gridded.currents import Currents
from fem_lagrom.gridded.fields import Field, Fields
from fem_lagrom.gridded.layout import Seeding
from fem_lagrom.gridded.options import ReadOptions
from fem_lagrom.gridded.reader import read_velocity
from fem_lagrom.gridded.sources import import_xarray
from fem_lagrom.particles.swarm import BEACHED, GAP, LEFT

DIAGNOSTICS = {
    "ftle": "finite-time Lyapunov exponent",
    "lavd": "Lagrangian-averaged vorticity deviation",
    "ile": "instantaneous Lyapunov exponent",
}
_REASONS = {LEFT: "left the grid", BEACHED: "beached", GAP: "met a gap in the data"}


def gridded_ftle(
    path: Any,
    horizon: float | str,
    start: float | str | None = None,
    *,
    velocity: Sequence[str] | str | None = None,
    steps: int | None = None,
    progress: Progress = no_progress,
    select: Mapping[str, Any] | None = None,
    interpolation: str = "linear",
    refine: int = 1,
    region: Sequence[float] | None = None,
    every: float | str | None = None,
    last: float | str | None = None,
    diagnostic: str = "ftle",
    components: str | None = None,
    time_axis: str | None = None,
    time_unit: str | None = None,
    **options: Any,
) -> Any:
    """The FTLE of a model's or a satellite's velocity, on the data's own coordinates.

    Args:
        path: A NetCDF file, an xarray Dataset, or a list of them that splits the data by time or
            by component. One of them may hold only the grid.
        horizon: A number in the unit of the time axis, or text such as "36h". A negative one
            looks backward.
        start: A number on the time axis or an ISO date. By default it is the first time, or the
            last if the horizon is negative.
        velocity: The names of the two components, if they are not the usual ones.
        steps: RK4 steps over the horizon. By default a step crosses at most about half a cell.
        progress: Called with the share of the work that is done.
        select: A level on each further dimension, as in {"depth": 0.5}; "#-1" is the last.
        interpolation: "linear" or "cubic", in space. In time it is always cubic.
        refine: Seeds to each edge of a cell.
        region: West, east, south and north of the seeds, in the coordinates' units.
        every: The time between the starts of a series. The result then has a dimension `time`.
        last: The series' last start. By default it goes as far as the data allow.
        diagnostic: "ftle", "lavd" or "ile", which also names the result's variable.
        components: "grid" or "east-north", if the file does not say which way they point.
        time_axis: The name of the time variable, if it is not found.
        time_unit: Its unit, if the file has none, as in "days since 2020-01-01".

    Returns:
        An xarray Dataset. `ftle` is per unit of the time axis, and missing on land. `escaped` is 1
        where it cannot be trusted, and the bits of `reason` say why: 1 for a particle that left
        the grid, 2 for one that beached, and 4 for one that met a gap.
    """
    if diagnostic not in DIAGNOSTICS:
        raise checks.unknown("diagnostic", diagnostic, DIAGNOSTICS)
    reading = ReadOptions.from_keywords(
        velocity=velocity,
        select=select,
        interpolation=interpolation,
        components=components,
        time_axis=time_axis,
        time_unit=time_unit,
        **options,
    )
    refine = checks.count("refine", refine)
    with read_velocity(path, reading) as data:
        pair, layout, clock, times = data.components, data.layout, data.clock, data.times
        duration = checks.nonzero_horizon(clock.duration(horizon))
        reach = 0.0 if diagnostic == "ile" else duration
        starts = _starts(clock, times, duration < 0, reach, start, every, last)
        span = np.array([min(starts) + min(reach, 0), max(starts) + max(reach, 0)])
        if len(times) > 1:
            require_inside((times[0], times[-1]), span, clock.date)
            warn_if_sparse(times, starts[0] + np.array([0, reach]), clock.length)
            span = np.clip(span, times[0], times[-1])
        else:
            span = times[[0, 0]]
        currents = Currents(pair, layout, clock, span)
        steps = currents.enough_steps(duration) if steps is None else checks.count("steps", steps)
        seeding = layout.seeding(currents.is_land, refine, region)
        if not len(seeding.particles):
            raise InputError("All the seeds lie on land. Choose another region or level.")
        size = 10.0 * len(starts) * seeding.numbers.size
        checks.require_memory(2 * size, "The series", "Raise --every, or narrow --region.")

        fields = Fields(currents, seeding, duration, steps)
        # Fine seeds everywhere are themselves the lattice on which windows can share their work.
        shares_work = diagnostic == "ftle" and region is None and refine > 1
        shared = composed_series(fields, currents, starts, refine) if shares_work else ()
        values = np.empty((len(starts), *seeding.numbers.shape))
        reasons = np.empty(values.shape, np.int8)
        for k, (field, fates) in _windows(getattr(fields, diagnostic), starts, shared, progress):
            values[k] = np.append(field, np.nan)[seeding.numbers]
            reasons[k] = np.append(fates, np.uint8(0))[seeding.numbers]
        _warn_of_flags(reasons, len(starts) * int(np.sum(seeding.numbers >= 0)))

        result = _as_dataset(diagnostic, values, reasons, seeding, clock, starts)
        result.attrs |= {"horizon": duration, "start": starts[0], "steps": steps}
        result.attrs |= {"interpolation": interpolation} | data.attributes()
        as_in_file = [dim for dim in pair[0].dims if dim in seeding.dims]
        order = as_in_file if len(as_in_file) == len(seeding.dims) else seeding.dims[::-1]
        result = result.transpose("time", *order, ...)
        return result.isel(time=0, drop=True) if every is None else result


def _starts(
    clock: Clock,
    times: np.ndarray,
    is_backward: bool,
    reach: float,
    start: Any,
    every: Any,
    last: Any,
) -> np.ndarray:
    """The starts of windows that each `reach` so far."""
    if every is None:
        if last is not None:
            raise InputError("--last ends a series. Give the time between its starts with --every.")
        return np.array(
            [times[-1 if is_backward else 0] if start is None else clock.instant(start)]
        )
    gap = checks.positive("every", clock.duration(every, "interval"))
    first = times[0] - min(reach, 0) if start is None else clock.instant(start)
    final = max(first, times[-1] - max(reach, 0)) if last is None else clock.instant(last)
    if final < first:
        raise InputError(f"The last start must not be before the first, {clock.date(first)}.")
    checks.require_memory(8 * (final - first) / gap, "The series", "Raise --every.")
    return first + gap * np.arange(int((final - first) / gap + 1e-9) + 1)


def _windows(
    compute: Callable[[float, Progress], Field],
    starts: np.ndarray,
    shared: Iterable[tuple[int, Field]],
    progress: Progress,
) -> Iterator[tuple[int, Field]]:
    """Each window's number and field: first the `shared` ones, and then the rest one by one."""
    pending = set(range(len(starts)))

    def advance(share: float) -> None:
        progress((len(starts) - len(pending) + share) / len(starts))

    for k, field in shared:
        pending.remove(k)
        advance(0.0)
        yield k, field
    for k in sorted(pending):
        yield k, compute(starts[k], advance)
        pending.remove(k)


def _warn_of_flags(reasons: np.ndarray, total: int) -> None:
    if flagged := np.count_nonzero(reasons):
        counts = {why: np.count_nonzero(reasons & bit) for bit, why in _REASONS.items()}
        causes = " or ".join(f"{why} ({count})" for why, count in counts.items() if count)
        warnings.warn(
            f"At {flagged} of {total} points, particles {causes}. The variables `escaped` and "
            "`reason` mark those points.",
            TransportWarning,
            stacklevel=3,
        )


def _as_dataset(
    name: str,
    values: np.ndarray,
    reasons: np.ndarray,
    seeding: Seeding,
    clock: Clock,
    starts: np.ndarray,
) -> Any:
    dims, place = ("time", *seeding.dims), seeding.place
    about = {"long_name": DIAGNOSTICS[name], "units": "1" if name == "lavd" else clock.rate_unit}
    escaped = {"long_name": "1 where the value cannot be trusted"}
    reason = {
        "long_name": "what befell the particles on which the value rests",
        "flag_masks": np.array(list(_REASONS), np.int8),
        "flag_meanings": "left_domain beached met_gap",
    }
    time = {"units": clock.units, "calendar": clock.calendar} if clock.units else {}
    coordinates = {axis.name: (axis.dims, axis.values, axis.attrs) for axis in place.both}
    coordinates["time"] = ("time", starts, {"long_name": "start of the window"} | time)
    settings = {"x_axis": place.x.name, "y_axis": place.y.name, "diagnostic": name}
    settings |= {"time_units": clock.units, "calendar": clock.calendar}
    return import_xarray().Dataset(
        {
            name: (dims, values, about),
            "escaped": (dims, (reasons != 0).astype(np.int8), escaped),
            "reason": (dims, reasons, reason),
        },
        coords=seeding.variables | coordinates,
        attrs=header("ftle") | settings,
    )
