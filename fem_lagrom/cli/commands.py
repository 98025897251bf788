"""Declares the commands and their arguments, and passes each to the module that does its work.

Each command imports only what it needs, so that `predict`, for example, never loads Firedrake.
"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from fem_lagrom import __version__
from fem_lagrom.cli.reading_flags import with_reading_flags
from fem_lagrom.core.checks import unknown
from fem_lagrom.core.terminal import say
from fem_lagrom.readers.options import ReadOptions

_OUTSIDE_TOLERANCE = 3

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a value. Repeatable.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already at --out.")]
VelocityFiles = Annotated[
    list[Path],
    Argument(help="NetCDF, Zarr, GRIB, VTK, XDMF, OpenFOAM, NumPy or Firedrake checkpoint files."),
]
Horizon = Annotated[
    str,
    Option(help="A duration in the file's time unit, or such as 36h. A negative one looks back."),
]
Start = Annotated[str | None, Option(help="A time or an ISO date [default: the first time].")]
Resolution = Annotated[
    int | None, Option("--refine", "--resolution", help="The number of seeds per edge of a cell.")
]
Region = Annotated[
    str | None, Option(metavar="W,E,S,N", help="Where the seeds lie, in gridded files.")
]
Steps = Annotated[int | None, Option(help="The number of RK4 steps over the horizon.")]
Precision = Annotated[str, Option(help="Either auto, or double to forbid single precision.")]
Added = Annotated[
    list[str] | None,
    Option(
        metavar="FACTOR*FILE",
        help="Add a velocity, as in '0.03*wind.nc', or a constant one, '0.03*5,-2'. Repeatable.",
    ),
]


def _version(wanted: bool) -> None:
    if wanted:
        say(f"fem-lagrom {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Lagrangian reduced order models of transport, on Firedrake."""


@app.command()
def study(
    case: Annotated[str, Argument(help="A built-in name or a TOML file.")],
    out: Annotated[Path, Option(help="The folder for the results.")],
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Run or resume a study: full model, bases, reduced models and report."""
    from fem_lagrom.study.case import load_case

    loaded = load_case(case, settings or ())

    # It is imported late, since Firedrake is slow to load.
    from fem_lagrom.study.run import run_case

    say(str(run_case(loaded, out, overwrite)))


@app.command()
def reduce(
    case: Annotated[str, Argument(help="A built-in name or a TOML file.")],
    out: Annotated[Path, Option(help="The model's file, such as model.h5.")],
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Make a reduced model that meets a tolerance, and measure its error. A stopped run resumes."""
    from fem_lagrom.study.case import load_case

    loaded = load_case(case, settings or ())

    # It is imported late, since Firedrake is slow to load.
    from fem_lagrom.cli.reduce import reduce_case

    if not reduce_case(loaded, out, overwrite):
        raise typer.Exit(_OUTSIDE_TOLERANCE)


@app.command()
def init(case: Annotated[str, Argument(help="A built-in name.")] = "four-gyre-quick") -> None:
    """Print a built-in case as commented TOML."""
    from fem_lagrom.study.case import built_in_cases

    if case not in (cases := built_in_cases()):
        raise unknown("case", case, cases)
    say(cases[case].read_text(encoding="utf-8").rstrip())


@app.command()
def predict(
    model: Annotated[Path, Argument(help="A file from a study's models folder.")],
    until: Annotated[float, Option(help="The time to stop at.")],
    out: Annotated[Path, Option(help="A .h5, .npz or .csv file.")],
    settings: Settings = None,
    every: Annotated[
        float | None, Option(help="The time between outputs [default: a thousandth of the run].")
    ] = None,
    step: Annotated[float | None, Option(help="The RK4 step [default: the model's].")] = None,
    overwrite: Overwrite = False,
    precision: Annotated[
        str | None, Option(help="Either auto, or double to forbid single precision.")
    ] = None,
) -> None:
    """Integrate a saved reduced model, at other parameter values if you --set them."""
    from fem_lagrom.cli.predict import predict

    predict(model, until, out, settings or [], every, step, overwrite, precision)


@app.command()
@with_reading_flags
def ftle(
    files: VelocityFiles,
    horizon: Horizon,
    out: Annotated[Path, Option(help="A .nc or .vtu file. A .png is drawn beside it.")],
    start: Start = None,
    steps: Steps = None,
    diagnostic: Annotated[str, Option(help="The field to compute: ftle, lavd or ile.")] = "ftle",
    curves: Annotated[
        Path | None, Option(help="A .geojson or .vtu file for the ridges, or the LAVD's vortices.")
    ] = None,
    resolution: Resolution = None,
    region: Region = None,
    every: Annotated[
        str | None, Option(help="The time between the starts of a series. It also draws a .gif.")
    ] = None,
    last: Annotated[str | None, Option(help="The last start of that series.")] = None,
    add: Added = None,
    precision: Precision = "auto",
    overwrite: Overwrite = False,
    *,
    reading: ReadOptions,
) -> None:
    """Compute the FTLE of your own velocity data."""
    from fem_lagrom.cli.ftle import write_ftle
    from fem_lagrom.cli.ftle_request import FtleRequest
    from fem_lagrom.cli.inputs import Inputs

    request = FtleRequest(
        horizon, start, every, last, steps, diagnostic, resolution, region, out, curves, precision
    )
    write_ftle(Inputs(files, reading, add), request, overwrite)


@app.command()
@with_reading_flags
def forecast(
    files: Annotated[
        list[Path], Argument(help="NetCDF, Zarr, GRIB, VTK, XDMF, OpenFOAM or NumPy files.")
    ],
    horizon: Horizon,
    out: Annotated[Path, Option(help="A .nc file. A .png goes beside it.")],
    horizons: Annotated[int, Option(help="How many windows to forecast, one after another.")] = 1,
    modes: Annotated[int, Option(help="The most POD modes of the inferred model.")] = 10,
    members: Annotated[int, Option(help="The size of the ensemble for the probabilities.")] = 8,
    hindcasts: Annotated[int, Option(help="The most hindcasts that score the forecast.")] = 16,
    history: Annotated[int, Option(help="The most frames to learn from: the last ones.")] = 1000,
    steps: Steps = None,
    curves: Annotated[Path | None, Option(help="A .geojson or .vtu file for the ridges.")] = None,
    velocity_out: Annotated[
        Path | None, Option(help="A .nc file for the forecast velocity, which `paths` reads.")
    ] = None,
    resolution: Resolution = None,
    region: Region = None,
    seed: Annotated[int, Option(help="Fixes the ensemble.")] = 0,
    add: Added = None,
    overwrite: Overwrite = False,
    *,
    reading: ReadOptions,
) -> None:
    """Forecast the FTLE, its ridges and their probabilities past the end of your velocity data."""
    from fem_lagrom.cli.forecast import write_forecast
    from fem_lagrom.cli.ftle_request import FtleRequest
    from fem_lagrom.cli.inputs import Inputs
    from fem_lagrom.reduction.inference.forecast import Settings

    request = FtleRequest(horizon, None, None, None, steps, "ftle", resolution, region, out, curves)
    settings = Settings(horizons, modes, members, hindcasts, history, seed)
    write_forecast(Inputs(files, reading, add), request, settings, velocity_out, overwrite)


@app.command()
@with_reading_flags
def paths(
    files: VelocityFiles,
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
    start: Start = None,
    every: Annotated[
        str | None, Option(help="The time between stored positions [default: horizon / 100].")
    ] = None,
    diffusivity: Annotated[
        float, Option(help="Adds a random walk. It is in m2/s if the files have units.")
    ] = 0.0,
    seed: Annotated[int, Option(help="The seed of the random walk.")] = 0,
    steps: Steps = None,
    add: Added = None,
    precision: Precision = "auto",
    overwrite: Overwrite = False,
    *,
    reading: ReadOptions,
) -> None:
    """Follow particles from given points and times through your own velocity data."""
    from fem_lagrom.cli.inputs import Inputs
    from fem_lagrom.cli.paths import PathsRequest, write_paths

    request = PathsRequest(
        at or [], points, horizon, start, every, steps, out, precision, end, diffusivity, seed
    )
    write_paths(Inputs(files, reading, add), request, overwrite)


@app.command()
@with_reading_flags
def inspect(
    files: VelocityFiles,
    out: Annotated[
        Path | None, Option(help="A .png file [default: FILE_inspect.png, in this folder].")
    ] = None,
    start: Annotated[str | None, Option(help="The time or ISO date of the frame to draw.")] = None,
    overwrite: Overwrite = False,
    *,
    reading: ReadOptions,
) -> None:
    """Show how your velocity files would be read, and draw one frame."""
    from fem_lagrom.cli.inspect import inspect_files

    inspect_files(files, reading, out, start, overwrite)


@app.command()
def doctor() -> None:
    """Check the installation, and say how to fix any problem."""
    from fem_lagrom.cli.doctor import examine

    raise typer.Exit(0 if examine() else 1)
