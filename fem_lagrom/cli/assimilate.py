"""`fem-lagrom assimilate`, which goes from drifters and sensors to a forecast of the ridges."""

import textwrap
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import fem_lagrom as fl
from fem_lagrom.cli import options
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.terminal import is_first_mpi_rank, say, stages


def assimilate(
    path: Annotated[Path, Argument(metavar="MODEL", help="The file of a saved model.")],
    horizon: Annotated[float, Option(help="The length of the FTLE's window, in the model's time.")],
    out: Annotated[Path, Option(help="A .nc file. A .png goes beside it.")],
    drifters: Annotated[
        Path | None, Option(help="A CF trajectory file, or a table of id, time, x and y.")
    ] = None,
    sensors: Annotated[
        Path | None, Option(help="A table with a column time, and one for each sensor's output.")
    ] = None,
    noise: Annotated[
        list[str] | None,
        Option(metavar="[NAME=]NUMBER", help="The error of a fix or a reading. Repeatable."),
    ] = None,
    parameters: Annotated[
        list[str] | None,
        Option("--estimate", metavar="NAME=LOW,HIGH", help="A parameter to estimate. Repeatable."),
    ] = None,
    prior: Annotated[
        Path | None, Option(help="A .h5 run of `predict` that stands for the climate.")
    ] = None,
    kept: Annotated[
        Path | None,
        Option("--analysis", help="A .h5 file for the analysis. If it exists, go on from it."),
    ] = None,
    members: Annotated[int, Option(help="The runs whose FTLE is computed.")] = 12,
    hindcasts: Annotated[int, Option(help="The most hindcasts that check the forecast.")] = 12,
    steps: options.Steps = None,
    resolution: options.Resolution = None,
    curves: Annotated[Path | None, Option(help="A .geojson or .vtu file for the ridges.")] = None,
    settings: options.ModelChanges = None,
    table: options.InputTable = None,
    seed: Annotated[int, Option(help="Fixes the ensemble.")] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Estimate a saved model's state from drifters or sensors, and forecast the ridges."""
    from fem_lagrom.cli.outputs import NETCDF, Output, claim_outputs
    from fem_lagrom.cli.saved_model import changed_model
    from fem_lagrom.transport.assimilation.ridges import check_request, checks_in_words
    from fem_lagrom.transport.curves.curves import SUFFIXES, save_curves
    from fem_lagrom.transport.pictures.drawing import save_picture
    from fem_lagrom.transport.pictures.forecast import assimilation_figure

    model, _ = changed_model(path, settings, table)
    ftle = fl.FTLE(horizon, steps=steps, resolution=resolution)
    check_request(model, ftle, members, hindcasts)
    if not is_first_mpi_rank():
        return
    read = [each for each in (path, drifters, sensors, prior, table) if each]
    outputs = [Output(out, NETCDF), Output(curves, SUFFIXES, "--curves")]
    picture = out.with_suffix(".png")
    reports: dict[str, Any] = {"drifters": drifters, "sensors": sensors}
    with (
        claim_outputs(read, outputs, overwrite, [picture]) as claim,
        # What is there must load as an analysis, and is replaced only by a longer one.
        claim_outputs(read, [Output(kept, (".h5",), "--analysis")], overwrite=True) as record,
        stages() as stage,
    ):
        if kept and kept.exists():
            analysis = fl.Analysis.load(kept, model)
            _require_same_choices(analysis, _errors(noise), _ranges(parameters), model)
            analysis = analysis.update(**reports, progress=stage("Reports"))
        elif not noise:
            raise InputError("Give the standard deviation of the observations' error: --noise.")
        else:
            analysis = fl.assimilate(
                model,
                **reports,
                noise=_errors(noise),
                prior=prior and fl.Trajectory.load(prior, model),
                parameters=_ranges(parameters),
                seed=seed,
                progress=stage("Reports"),
            )
        record.write(kept, analysis.save)
        forecast = analysis.forecast_ftle(
            ftle, members=members, hindcasts=hindcasts, progress=stage("Hindcasts")
        )
        claim.write(out, forecast.to_netcdf)
        field = fl.LagrangianField(forecast)
        lines = fl.ridges(field) if "ridge" in forecast else fl.Curves([])
        claim.write(curves, partial(save_curves, [lines], field.dates))
        claim.write(picture, partial(save_picture, assimilation_figure(analysis, forecast, lines)))
    say(str(analysis))
    for line in checks_in_words(forecast):
        say(textwrap.fill(line, 96))
    say(f"Wrote {claim}")


def _errors(texts: list[str] | None) -> Any:
    """Read the values of --noise: one number, or a number for each name."""
    pairs = [text.rpartition("=") for text in texts or ()]
    try:
        errors = {name.strip(): float(number) for name, _, number in pairs}
    except ValueError:
        raise InputError(f"--noise takes NUMBER or NAME=NUMBER, not {texts}.") from None
    return errors[""] if list(errors) == [""] else errors


def _ranges(texts: list[str] | None) -> dict[str, tuple[float, float]]:
    ranges = {}
    for text in texts or ():
        name, _, ends = text.partition("=")
        try:
            low, high = map(float, ends.split(","))
        except ValueError:
            raise InputError(f"--estimate takes NAME=LOW,HIGH, not '{text}'.") from None
        ranges[name.strip()] = low, high
    return ranges


def _require_same_choices(
    analysis: "fl.Analysis", errors: Any, ranges: dict, model: "fl.ReducedModel"
) -> None:
    """Refuse options that an analysis which goes on would pass over."""
    given = errors if isinstance(errors, dict) else dict.fromkeys(analysis.noise, errors)
    is_same = {
        "--noise": given in ({}, analysis.noise),
        "--estimate": ranges in ({}, analysis.ranges),
        "--set": model.parameters == analysis.model.parameters,
    }
    for flag in (flag for flag, holds in is_same.items() if not holds):
        raise InputError(
            f"The file of --analysis began with another {flag}. Give that again, or start anew "
            "under another name."
        )
