"""`fem-lagrom paths`, which writes particle paths as a CF trajectory file and draws them."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import fem_lagrom as fl
from fem_lagrom.cli import options
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.terminal import say, stages
from fem_lagrom.readers.options import ReadOptions


@options.with_reading_flags
def paths(
    files: options.FlowFiles,
    out: Annotated[Path, Option(help="A .nc file for the paths. A .png is drawn beside it.")],
    horizon: Annotated[
        str | None, Option(help="How long each particle moves, such as 10d. Negative is backward.")
    ] = None,
    end: Annotated[
        str | None, Option(help="A time or date at which all the paths end, in place of --horizon.")
    ] = None,
    at: Annotated[
        list[str] | None, Option(metavar="X,Y", help="A release point, as lon,lat. Repeatable.")
    ] = None,
    points: Annotated[
        Path | None,
        Option(
            help="A table of release points (lon,lat or x,y, perhaps time), or CF trajectories."
        ),
    ] = None,
    start: options.Start = None,
    every: Annotated[
        str | None, Option(help="The time between stored positions [default: horizon / 100].")
    ] = None,
    diffusivity: Annotated[
        float, Option(help="Adds a random walk. It is in m2/s if the files have units.")
    ] = 0.0,
    seed: Annotated[int, Option(help="The seed of the random walk.")] = 0,
    steps: options.Steps = None,
    add: options.Added = None,
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    settings: options.ModelChanges = None,
    table: options.InputTable = None,
    *,
    reading: ReadOptions,
) -> None:
    """Follow particles from given points and times through your own velocity data."""
    from fem_lagrom.cli.inputs import Inputs
    from fem_lagrom.cli.outputs import NETCDF, Output, claim_outputs
    from fem_lagrom.transport.pictures.drawing import save_picture
    from fem_lagrom.transport.pictures.paths import paths_figure

    if bool(at) == bool(points):
        raise InputError("Give the release points either with --at X,Y or with --points FILE.csv.")
    if (horizon is None) == (end is None):
        raise InputError("Give either the --horizon of each particle, or the --end of them all.")
    inputs = Inputs(files, reading, add, settings, table)
    if not inputs.needs_this_rank:
        return
    read = inputs.files_read() | ({points} if points else set())
    picture = out.with_suffix(".png")
    with claim_outputs(read, [Output(out, NETCDF)], overwrite, [picture]) as claim:
        flow = inputs.flow()
        places, starts = _releases(flow, at or [], points, start)
        with stages() as stage:
            result = fl.trajectories(
                flow,
                places,
                horizon,
                starts,
                end=end,
                every=every,
                diffusivity=diffusivity,
                seed=seed,
                steps=steps,
                precision=precision,
                progress=stage("Particles"),
            )
        claim.write(out, result.to_netcdf)
        claim.write(picture, partial(save_picture, paths_figure(flow, result)))
    say(f"Wrote {claim}")


def _releases(
    flow: "fl.Flow", at: list[str], table: Path | None, start: str | None
) -> tuple[Any, Any]:
    """Return the release points, and one start for all of them or a start for each."""
    from fem_lagrom.readers.positions import read_positions

    if table is None:
        return [_point(text, flow.coordinates.names) for text in at], start
    found = read_positions(table, flow.coordinates, flow.clock).first_of_each_track()
    if found.times is None:
        return found.points, start
    if start is not None:
        raise InputError(f"'{table}' gives each point's time, so leave out --start.")
    return found.points, found.times


def _point(text: str, names: Sequence[str]) -> list[float]:
    words = text.replace("\N{MINUS SIGN}", "-").split(",")
    if len(words) == len(names):
        with suppress(ValueError):
            return list(map(float, words))
    raise InputError(f"--at must give {','.join(names)} as numbers, not '{text}'.")
