"""`gridded_ftle`: one call that opens gridded files as a flow and computes a diagnostic of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from fem_lagrom.core import checks
from fem_lagrom.core.times import Progress, no_progress
from fem_lagrom.readers.netcdf.reader import read_velocity
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.transport.diagnostics import DIAGNOSTICS, named_diagnostic
from fem_lagrom.transport.flows.grid_flow import GridFlow
from fem_lagrom.transport.windows import unwrapped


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
    precision: str = "auto",
    **options: Any,
) -> Any:
    """Return the FTLE of a model's or a satellite's velocity, on the data's own coordinates.

    It is short for `FTLE(horizon, ...).compute(open_flow(path, ...), start)`.

    Args:
        path: A NetCDF file, an xarray Dataset, or a list of them that splits the data by time or
            by component. One of them may hold only the grid.
        horizon: A number in the unit of the time axis, or text such as "36h". A negative one
            looks backward.
        start: A number on the time axis or an ISO date. By default it is the first time, or the
            last if the horizon is negative.
        velocity: The names of the two components, if they are not the usual ones.
        steps: RK4 steps over the horizon. By default a step crosses at most about half a cell.
        progress: Called with the fraction of the work that is done.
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
        precision: "auto" or "double", as for `FTLE`.
        options: Any other reading option of `open_flow`.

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
    with GridFlow.of(read_velocity(path, reading)) as flow:
        duration = flow.clock.duration(unwrapped(horizon))
        field = named_diagnostic(
            diagnostic, duration, steps, precision, resolution=refine, region=region
        )
        return field.compute(flow, start, every=every, last=last, progress=progress)
