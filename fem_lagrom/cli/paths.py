"""`fem-lagrom paths`, which writes particle paths as a CF trajectory file and draws them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fem_lagrom.cli.inputs import Inputs
from fem_lagrom.cli.outputs import Output, claim_outputs
from fem_lagrom.cli.pictures import (
    draw_field,
    limits_of,
    new_figure,
    save_picture,
)
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.terminal import is_first_mpi_rank, say, stages
from fem_lagrom.particles.swarm import LEFT
from fem_lagrom.readers.positions import read_positions
from fem_lagrom.transport.diagnostics import Speed
from fem_lagrom.transport.flows.file_flow import FileFlow
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.paths import trajectories
from fem_lagrom.transport.pictures.canvas import Canvas, canvas_of

_MOST_DRAWN = 2000  # The picture shows at most this many paths.


class PathsRequest(NamedTuple):
    at: list[str]
    points: Path | None
    horizon: str | None
    start: str | None
    every: str | None
    steps: int | None
    out: Path
    precision: str
    end: str | None = None
    diffusivity: float = 0.0
    seed: int = 0


def write_paths(inputs: Inputs, request: PathsRequest, overwrite: bool) -> None:
    if bool(request.at) == bool(request.points):
        raise InputError("Give the release points either with --at X,Y or with --points FILE.csv.")
    if (request.horizon is None) == (request.end is None):
        raise InputError("Give either the --horizon of each particle, or the --end of them all.")
    if not inputs.needs_this_rank:
        return
    read = inputs.files_read() | ({request.points} if request.points else set())
    picture = request.out.with_suffix(".png")
    with claim_outputs(read, [Output(request.out, (".nc", ".nc4"))], overwrite, [picture]) as claim:
        flow = inputs.flow()
        result = _paths(flow, request)
        if is_first_mpi_rank():
            with claim.replacing(request.out) as partial:
                result.to_netcdf(partial)
        figure = _figure(flow, result)
        if is_first_mpi_rank():
            save_picture(figure, picture)
    say(f"Wrote {claim}")


def _paths(flow: Flow, request: PathsRequest) -> Any:
    points, start = _release(request, flow)
    with stages() as stage:
        return trajectories(
            flow,
            points,
            request.horizon,
            start,
            end=request.end,
            every=request.every,
            diffusivity=request.diffusivity,
            seed=request.seed,
            steps=request.steps,
            precision=request.precision,
            progress=stage("Particles"),
        )


def _release(request: PathsRequest, flow: Flow) -> tuple[np.ndarray, Any]:
    """Return the release points, and one start for all of them or a start for each."""
    if request.points is None:
        return np.array(
            [_point(text, flow.coordinates.names) for text in request.at]
        ), request.start
    found = read_positions(request.points, flow.coordinates, flow.clock).first_of_each_track()
    if found.times is None:
        return found.points, request.start
    if request.start is not None:
        raise InputError(f"'{request.points}' gives each point's time, so leave out --start.")
    return found.points, found.times


def _point(text: str, names: Sequence[str]) -> list[float]:
    words = text.replace("\N{MINUS SIGN}", "-").split(",")
    if len(words) == len(names):
        with suppress(ValueError):
            return list(map(float, words))
    raise InputError(f"--at must give {','.join(names)} as numbers, not '{text}'.")


def _background(flow: Flow, time: float) -> tuple[Canvas, np.ndarray]:
    """Return a canvas over the flow, and the speed on it."""
    field = Speed().compute(flow, time)
    if isinstance(flow, FileFlow):
        canvas = canvas_of(field)
        return canvas, canvas.sample(field["speed"])
    from fem_lagrom.cli.mesh_results import canvas_of_mesh  # It loads Firedrake.

    canvas = canvas_of_mesh(field.function_space().mesh())
    return canvas, canvas.sample(field)


def _figure(flow: Flow, result: Any) -> Figure:
    clock = flow.clock
    count = result.sizes["trajectory"]
    horizon = result.attrs["horizon"]
    drawn = result.isel(trajectory=slice(None, None, -(-count // _MOST_DRAWN)))
    times = drawn["time"].values
    first = result.attrs["start"]
    positions = np.stack([drawn[name].values for name in flow.coordinates.names], axis=-1)
    canvas, speeds = _background(flow, first)
    title = (
        f"{count:,} path{'s' * (count > 1)} from {clock.date(first)} over {clock.length(horizon)}"
    )
    if canvas.y is None:
        figure, axes = new_figure(canvas, title)
        axes.plot(positions[..., 0].T, times.T)
        axes.set_ylabel("time")
        return figure

    places = canvas.place(positions)[..., :2]
    reasons = drawn["reason"].values
    releases = np.arange(len(times)), np.isnan(times).sum(axis=1)
    is_inside = reasons[releases] & LEFT == 0  # A point released far outside must not set the view.
    low, high = _view(canvas, places[is_inside | ~is_inside.any()].reshape(-1, 2))
    figure, axes = new_figure(canvas, title, canvas.aspect * (high - low)[1] / (high - low)[0])
    limits = limits_of(speeds)[1] * np.array([-0.2, 1.6])  # Still water is pale, but not white.
    keys = draw_field(axes, canvas, speeds, np.zeros(speeds.shape, bool), limits, "Blues")[1]
    width = 1.5 if len(places) < 50 else 0.6
    _draw_paths(axes, places, times, canvas.period, clock.length(abs(horizon)), width)
    keys.append(Patch(color="#9ecae1", label="speed at the start"))
    keys += axes.plot(*places[releases].T, "ko", markersize=2.5 * width, label="release")
    if len(flagged := np.flatnonzero(reasons[:, -1])):
        first_flagged = (reasons[flagged] != 0).argmax(axis=1)
        has_no_place = np.isnan(places[flagged, first_flagged, 0])
        marks = places[flagged, first_flagged - has_no_place].T
        keys += axes.plot(*marks, "rx", markersize=5, label="flagged from here on")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_paths(
    axes: Any, places: np.ndarray, times: np.ndarray, period: float, duration: str, width: float
) -> None:
    """Draw paths (paths, times, 2), coloured by their age. `duration` is text such as "10 days"."""
    segments: Any = np.stack([places[:, :-1], places[:, 1:]], axis=2)
    is_drawn = np.abs(np.diff(places[..., 0], axis=1)) < period / 2  # Others cross the map's edge.
    length, _, unit = duration.partition(" ")
    ages = np.nancumsum(np.abs(np.diff(times, axis=1)), axis=1)
    ages *= float(length) / (ages.max() or 1.0)
    lines = LineCollection(segments[is_drawn], array=ages[is_drawn], cmap="plasma", linewidth=width)
    lines.set_clim(0, float(length))
    label = f"time since release ({unit})" if unit else "time since release"
    axes.figure.colorbar(axes.add_collection(lines), label=label)


def _view(canvas: Canvas, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a box around the paths, with a margin inside the flow's domain."""
    low = np.nanmin(places, axis=0)
    high = np.nanmax(places, axis=0)
    whole = np.array([[np.min(each), np.max(each)] for each in (canvas.x, np.asarray(canvas.y))]).T
    margin = max(0.3 * (high - low).max(), 0.02 * np.ptp(whole, axis=0).max())
    wide = np.maximum(low - margin, whole[0]), np.minimum(high + margin, whole[1])
    return np.minimum(low, wide[0]), np.maximum(high, wide[1])
