"""`fem-lagrom forecast`, which forecasts the FTLE past the end of the user's files."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import fem_lagrom as fl
from fem_lagrom.cli import options
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.terminal import say, stages
from fem_lagrom.readers.options import ReadOptions


@options.with_reading_flags
def forecast(
    files: Annotated[
        list[Path], Argument(help="NetCDF, Zarr, GRIB, VTK, XDMF, OpenFOAM or NumPy files.")
    ],
    horizon: options.Horizon,
    out: Annotated[Path, Option(help="A .nc file. A .png goes beside it.")],
    horizons: Annotated[int, Option(help="How many windows to forecast, one after another.")] = 1,
    modes: Annotated[int, Option(help="The most POD modes of the inferred model.")] = 10,
    members: Annotated[int, Option(help="The size of the ensemble for the probabilities.")] = 8,
    hindcasts: Annotated[int, Option(help="The most hindcasts that score the forecast.")] = 16,
    history: Annotated[int, Option(help="The most frames to learn from: the last ones.")] = 1000,
    steps: options.Steps = None,
    curves: Annotated[Path | None, Option(help="A .geojson or .vtu file for the ridges.")] = None,
    velocity_out: Annotated[
        Path | None, Option(help="A .nc file for the forecast velocity, which `paths` reads.")
    ] = None,
    resolution: options.Resolution = None,
    region: options.Region = None,
    seed: Annotated[int, Option(help="Fixes the ensemble.")] = 0,
    add: options.Added = None,
    overwrite: options.Overwrite = False,
    *,
    reading: ReadOptions,
) -> None:
    """Forecast the FTLE, its ridges and their probabilities past the end of your velocity data."""
    from fem_lagrom.cli.inputs import Inputs
    from fem_lagrom.cli.outputs import NETCDF, Output, claim_outputs
    from fem_lagrom.reduction.inference.forecast import forecast_flow
    from fem_lagrom.reduction.inference.reporting import print_skill, verdicts
    from fem_lagrom.transport.curves.curves import SUFFIXES, save_curves
    from fem_lagrom.transport.flows.file_flow import FileFlow
    from fem_lagrom.transport.pictures.drawing import save_picture
    from fem_lagrom.transport.pictures.forecast import forecast_figure

    inputs = Inputs(files, reading, add)
    if inputs.is_checkpoint:
        raise InputError(
            "`fem-lagrom forecast` does not read CheckpointFiles. Use a case with [data] and no "
            "equation, or Snapshots.from_files and infer from Python."
        )
    if not inputs.needs_this_rank:
        return
    outputs = [
        Output(out, NETCDF),
        Output(curves, SUFFIXES, "--curves"),
        Output(velocity_out, NETCDF, "--velocity-out"),
    ]
    picture = out.with_suffix(".png")
    with claim_outputs(inputs.files_read(), outputs, overwrite, [picture]) as claim:
        flow = inputs.flow()
        assert isinstance(flow, FileFlow)
        if (curves or velocity_out) and len(flow.coordinates.names) != 2:
            flag = "--curves" if curves else "--velocity-out"
            raise InputError(f"{flag} is for flows on a plane or a map. Leave it out.")
        limits: Any = region and region.split(",")
        duration = flow.clock.duration(horizon)
        ftle = fl.FTLE(duration, steps=steps, resolution=resolution, region=limits)
        with stages() as stage:
            found = forecast_flow(
                flow,
                ftle,
                stage,
                horizons=horizons,
                modes=modes,
                members=members,
                hindcasts=hindcasts,
                history=history,
                seed=seed,
            )
        series = found.dataset
        claim.write(velocity_out, lambda path: found.velocity().to_netcdf(path))
        claim.write(out, (series if horizons > 1 else series.isel(time=0, drop=True)).to_netcdf)

        field = fl.LagrangianField(series)
        lines = [fl.ridges(window) if "ridge" in series else fl.Curves([]) for window in field]
        claim.write(curves, partial(save_curves, lines, field.dates))
        claim.write(picture, partial(save_picture, forecast_figure(series, lines, verdicts(found))))
    print_skill(found, flow.clock)
    say(f"Wrote {claim}")
