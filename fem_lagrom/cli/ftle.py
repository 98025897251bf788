"""`fem-lagrom ftle`, which computes a diagnostic of the user's files."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

import fem_lagrom as fl
from fem_lagrom.cli import options
from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.terminal import say, stages
from fem_lagrom.readers.options import ReadOptions


@options.with_reading_flags
def ftle(
    files: options.FlowFiles,
    horizon: options.Horizon,
    out: Annotated[Path, Option(help="A .nc or .vtu file. A .png is drawn beside it.")],
    start: options.Start = None,
    steps: options.Steps = None,
    diagnostic: Annotated[str, Option(help="The field to compute: ftle, lavd or ile.")] = "ftle",
    curves: Annotated[
        Path | None, Option(help="A .geojson or .vtu file for the ridges, or the LAVD's vortices.")
    ] = None,
    resolution: options.Resolution = None,
    region: options.Region = None,
    every: Annotated[
        str | None, Option(help="The time between the starts of a series. It also draws a .gif.")
    ] = None,
    last: Annotated[str | None, Option(help="The last start of that series.")] = None,
    add: options.Added = None,
    precision: options.Precision = "auto",
    draw: Annotated[bool, Option(help="Whether to draw the .png, and a series' .gif.")] = True,
    overwrite: options.Overwrite = False,
    settings: options.ModelChanges = None,
    table: options.InputTable = None,
    *,
    reading: ReadOptions,
) -> None:
    """Compute the FTLE of your own velocity data."""
    from fem_lagrom.cli.inputs import Inputs
    from fem_lagrom.cli.outputs import NETCDF, Output, claim_outputs
    from fem_lagrom.transport.curves.curves import SUFFIXES, save_curves
    from fem_lagrom.transport.curves.finding import has_map
    from fem_lagrom.transport.diagnostics import DIAGNOSTICS, named_diagnostic
    from fem_lagrom.transport.field import write_field

    if diagnostic not in DIAGNOSTICS:
        raise unknown("diagnostic", diagnostic, DIAGNOSTICS)
    if every is not None and out.suffix.lower() == ".vtu":
        raise InputError("A series needs a time axis, so give --out a name that ends in .nc.")
    inputs = Inputs(files, reading, add, settings, table)
    if not inputs.needs_this_rank:
        return
    outputs = [Output(out, (*NETCDF, ".vtu")), Output(curves, SUFFIXES, "--curves")]
    pictures = [out.with_suffix(".png")] + [out.with_suffix(".gif")] * (every is not None)
    pictures = pictures if draw else []
    with claim_outputs(inputs.files_read(), outputs, overwrite, pictures) as claim:
        flow = inputs.flow()
        if curves and not has_map(flow):
            raise InputError("Curves are found on a plane or a sphere. Leave out --curves.")
        chosen = named_diagnostic(
            diagnostic,
            flow.clock.duration(horizon),
            steps,
            precision,
            resolution=resolution,
            region=region and region.split(","),
        )
        with stages() as stage:
            progress = stage("Particles")
            result = chosen.compute(flow, start, every=every, last=last, progress=progress)
        field = fl.LagrangianField(result)
        claim.write(out, partial(write_field, field))

        find = fl.vortex_boundaries if diagnostic == "lavd" else fl.ridges
        lines = [find(window) if curves else fl.Curves([]) for window in field]
        claim.write(curves, partial(save_curves, lines, field.dates))
        for picture in pictures:
            claim.write(picture, partial(write_field, field, curves=lines))
    say(f"Wrote {claim}")
