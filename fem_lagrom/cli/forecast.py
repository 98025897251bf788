"""`fem-lagrom forecast`: check the request, write the forecast, and print its skill.

The forecast itself is made in `reduction/inference/forecast.py`.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_lagrom.cli.ftle_request import FtleRequest
from fem_lagrom.cli.inputs import Inputs
from fem_lagrom.cli.outputs import Claim, Output, claim_outputs
from fem_lagrom.cli.pictures import draw_field, limits_of, save_picture
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.terminal import is_first_mpi_rank, say, stages
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.readers.clock import Clock
from fem_lagrom.reduction.inference.forecast import (
    BASELINES,
    OURS,
    Forecast,
    Settings,
    forecast_flow,
)
from fem_lagrom.reduction.inference.reduced_model import describe_model
from fem_lagrom.transport.curves.curves import SUFFIXES, Curves, on_other_map, save_curves
from fem_lagrom.transport.curves.finding import ridges
from fem_lagrom.transport.diagnostics import FTLE
from fem_lagrom.transport.flows.file_flow import FileFlow
from fem_lagrom.transport.pictures.canvas import canvas_of
from fem_lagrom.transport.skill.probability import WELL_FILLED, describe_bin, worst_bin

_NETCDF = ".nc", ".nc4"
_MOST_ROWS = 4  # The picture shows at most so many windows.
_FEW_HINDCASTS = 8
_CALIBRATED = 0.1  # A probability that is further from its frequency gives a warning.


def write_forecast(
    inputs: Inputs,
    request: FtleRequest,
    settings: Settings,
    velocity_out: Path | None,
    overwrite: bool,
) -> None:
    settings.check()
    if inputs.is_checkpoint:
        raise InputError(
            "`fem-lagrom forecast` does not read CheckpointFiles. Use a case with [data] and no "
            "equation, or Snapshots.from_files and infer from Python."
        )
    if not is_first_mpi_rank():
        return
    outputs = [
        Output(request.out, _NETCDF),
        Output(request.curves, SUFFIXES, "--curves"),
        Output(velocity_out, _NETCDF, "--velocity-out"),
    ]
    with claim_outputs(inputs.files_read(), outputs, overwrite, [request.picture]) as claim:
        flow = inputs.flow()
        assert isinstance(flow, FileFlow)
        if (request.curves or velocity_out) and len(flow.coordinates.names) != 2:
            flag = "--curves" if request.curves else "--velocity-out"
            raise InputError(f"{flag} is for flows on a plane or a map. Leave it out.")
        found = _forecast(flow, request, settings)
        if velocity_out:
            with claim.replacing(velocity_out) as partial:
                found.velocity().to_netcdf(partial)
        _write(found, request, flow.clock, claim)
    _print_skill(found, flow.clock)
    say(f"Wrote {claim}")


def _forecast(flow: FileFlow, request: FtleRequest, settings: Settings) -> Forecast:
    ftle = FTLE(
        flow.clock.duration(request.horizon),
        steps=request.steps,
        resolution=request.resolution,
        region=None if request.region is None else request.region.split(","),  # type: ignore[arg-type]
    )
    with stages() as stage:
        return forecast_flow(flow, ftle, settings, stage)


def _write(found: Forecast, request: FtleRequest, clock: Clock, claim: Claim) -> None:
    series = found.dataset
    fields = [series.isel(time=k) for k in range(series.sizes["time"])]
    with claim.replacing(request.out) as partial:
        (series if len(fields) > 1 else series.isel(time=0, drop=True)).to_netcdf(partial)
    curves = [ridges(field) if "ridge" in field else Curves([]) for field in fields]
    dates = [clock.date(float(field["time"])) for field in fields]
    if request.curves:
        with claim.replacing(request.curves) as partial:
            save_curves(curves, dates, partial)
    horizon = clock.length(series.attrs["horizon"])
    titles = [
        f"Forecast from {date} over {horizon}, " + _verdict(row)
        for date, row in zip(dates, _own_rows(found), strict=True)
    ]
    save_picture(_figure(fields[:_MOST_ROWS], curves, titles), request.picture)


def _own_rows(found: Forecast) -> list[dict[str, Any]]:
    """Return the forecast's row of scores for each window, without those of the baselines."""
    return [row for row in found.skill if row["forecast"] == OURS]


def _verdict(row: dict[str, Any]) -> str:
    """Return the picture's title, which states the skill for a reader who lacks the table."""
    verdict = "with skill" if set(row["beats"]) == set(BASELINES) else "with no skill shown"
    return f"{verdict}\n(its anomaly correlation in hindcasts is {row['anomaly_correlation']:.2f})"


def _figure(fields: list[Any], curves: list[Curves], titles: list[str]) -> Figure:
    """Return a row for each window: the FTLE with its ridges, and the probability of a ridge."""
    canvas = canvas_of(fields[0])
    unit = fields[0]["ftle"].attrs["units"]
    trusted = np.concatenate([field["ftle"].values[field["escaped"] == 0] for field in fields])
    panels = [("ftle", "FTLE" + f" ({unit})" * (unit != "1"), limits_of(trusted), "viridis")]
    if "ridge_probability" in fields[0]:
        panels.append(("ridge_probability", "probability of a ridge", (0, 1), "Blues"))
    shape = 0.6 if canvas.y is None else canvas.aspect * np.ptp(canvas.y) / np.ptp(canvas.x)
    size = 6 * len(panels), len(fields) * np.clip(1.2 + 4.4 * shape, 2.5, 5.8) + 0.4
    figure = Figure(figsize=size, layout="compressed")
    keys: list[Any] = []  # The entries of the legend, from all the rows.
    rows = figure.subplots(len(fields), len(panels), squeeze=False)
    for row, field, lines, title in zip(rows, fields, curves, titles, strict=False):
        row[0].set_title(title + canvas.note, parse_math=False, fontsize=10)
        is_flagged = canvas.sample(field["escaped"]) > 0
        for axes, (name, label, limits, colours) in zip(row, panels, strict=True):
            axes.set_xlabel(canvas.labels[0], parse_math=False)
            axes.set_ylabel(label if canvas.y is None else canvas.labels[1], parse_math=False)
            axes.locator_params(axis="x", nbins=6)
            values = canvas.sample(field[name])
            if canvas.y is None:
                axes.plot(canvas.x, np.where(is_flagged, np.nan, values))
                continue
            artist, masks = draw_field(axes, canvas, values, is_flagged, limits, colours)
            keys += masks
            figure.colorbar(artist).set_label(label, parse_math=False)
        if len(lines):
            placed = on_other_map(lines, canvas.place, (canvas.period, np.inf))
            keys.append(placed.plot(row[0], label="ridge", scalex=False, scaley=False))
    if handles := list({key.get_label(): key for key in keys}.values()):
        figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _print_skill(found: Forecast, clock: Clock) -> None:
    ours = _own_rows(found)
    starts = int(ours[0]["starts"])
    say(f"The forecast combines the last two frames with {describe_model(found.model)}.")
    say(f"Skill in {starts} hindcast{'s' * (starts > 1)} of frames that were held out:")
    say(f"{'lead':>12}  {'':12}{'FTLE anomaly':>14}{'ridge':>10}{'velocity':>10}")
    say(f"{'':26}{'correlation':>14}{'distance':>10}{'error':>10}")
    for row in found.skill:
        lead = clock.length(row["lead"]) if row["forecast"] == OURS else ""
        numbers = "{anomaly_correlation:14.2f}{ridge_distance:10.3g}{velocity_error:10.2f}"
        cells = numbers.format(**row).replace("nan", "  -").replace("inf", "  -")
        say(f"{lead:>12}  {row['forecast']:12}{cells}")
    say(
        "Distances are in metres if the file has units. The velocity's error is relative to its "
        "fluctuation."
    )
    for row in ours:
        lead = clock.length(row["lead"])
        if unbeaten := [name for name in BASELINES if name not in row["beats"]]:
            _warn(
                f"The forecast has shown no skill at a lead of {lead}: in hindcasts it was not "
                f"clearly better than the {' or the '.join(unbeaten)}."
            )
        else:
            say(f"At a lead of {lead}, the forecast beat both the frozen flow and the mean flow.")
    if starts < _FEW_HINDCASTS:
        say("So few hindcasts give only rough scores. A longer record would give better ones.")
    _print_reliability(found, clock)
    say(
        "If the frames were smoothed in time, as gridded altimetry is, each holds some of its own "
        "future. That flatters hindcasts, and a real forecast will be worse."
    )


def _print_reliability(found: Forecast, clock: Clock) -> None:
    """Say how well the probabilities held, and which of them the hindcasts could not test."""
    if "ridge_probability" not in found.dataset:
        return
    filled = [row["probability"] for row in found.reliability if row["seeds"] >= WELL_FILLED]
    tested = max(filled, default=0.0)
    worst = worst_bin(found.reliability)
    if worst is None:
        _warn(f"The probabilities are untested, since no bin had {WELL_FILLED} trusted seeds.")
        return
    text = f"at a lead of {clock.length(worst['lead'])}, {describe_bin(worst)}"
    if abs(worst["probability"] - worst["frequency"]) > _CALIBRATED:
        _warn(f"The probabilities were off by more than {_CALIBRATED} in hindcasts: {text}.")
    # A probability of 0 far from all ridges is right, but shows no skill.
    elif tested > _CALIBRATED:
        say(f"The probabilities held in hindcasts. The worst bin was {text}.")
    if max(float(found.dataset["ridge_probability"].max()) - _CALIBRATED, _CALIBRATED) > tested:
        _warn(
            f"Probabilities above {max(tested, _CALIBRATED):.2f} are untested, since no higher bin "
            f"had {WELL_FILLED} seeds. Raise --hindcasts or --refine, or give a longer record."
        )


def _warn(text: str) -> None:
    warnings.warn(text, LimitWarning, stacklevel=1)
