"""`gridded_ftle`: one call that opens gridded files as a flow and computes a diagnostic of it."""

from collections.abc import Sequence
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
    steps: int | None = None,
    progress: Progress = no_progress,
    refine: int = 1,
    region: Sequence[float] | None = None,
    every: float | str | None = None,
    last: float | str | None = None,
    diagnostic: str = "ftle",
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
        steps: RK4 steps over the horizon. By default a step crosses at most about half a cell.
        progress: Called with the fraction of the work that is done.
        refine: Seeds to each edge of a cell.
        region: West, east, south and north of the seeds, in the coordinates' units.
        every: The time between the starts of a series. The result then has a dimension `time`.
        last: The series' last start. By default it goes as far as the data allow.
        diagnostic: "ftle", "lavd" or "ile", which also names the result's variable.
        precision: "auto" or "double", as for `FTLE`.
        options: Any reading option of `open_flow`, such as `velocity`, `select` or `time_unit`.

    Returns:
        An xarray Dataset. `ftle` is per unit of the time axis, and missing on land. `escaped` is 1
            where it cannot be trusted, and the bits of `reason` say why: 1 for a particle that left
            the grid, 2 for one that beached, and 4 for one that met a gap.
    """
    if diagnostic not in DIAGNOSTICS:
        raise checks.unknown("diagnostic", diagnostic, DIAGNOSTICS)
    reading = ReadOptions.from_keywords(**options)
    refine = checks.count("refine", refine)
    with GridFlow.of(read_velocity(path, reading)) as flow:
        duration = flow.clock.duration(unwrapped(horizon))
        field = named_diagnostic(
            diagnostic, duration, steps, precision, resolution=refine, region=region
        )
        return field.compute(flow, start, every=every, last=last, progress=progress)
