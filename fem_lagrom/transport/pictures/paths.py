"""Draws particle paths over the speed of their flow."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fem_lagrom.particles.swarm import LEFT
from fem_lagrom.transport.diagnostics import Speed
from fem_lagrom.transport.field import LagrangianField
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.pictures.canvas import Canvas, canvas_of
from fem_lagrom.transport.pictures.drawing import (
    add_legend,
    draw_field,
    label_axes,
    limits_of,
    new_axes,
)

_MOST_DRAWN = 2000  # The picture shows at most this many paths.


def paths_figure(flow: Flow, result: Any) -> Figure:
    """Draw the Dataset that `trajectories` returned. Under MPI every rank must call this."""
    clock = flow.clock
    count = result.sizes["trajectory"]
    horizon = result.attrs["horizon"]
    drawn = result.isel(trajectory=slice(None, None, -(-count // _MOST_DRAWN)))
    times = drawn["time"].values
    first = result.attrs["start"]
    positions = np.stack([drawn[name].values for name in flow.coordinates.names], axis=-1)
    speed = LagrangianField(Speed().compute(flow, first))
    canvas = canvas_of(speed.chart)
    title = (
        f"{count:,} path{'s' * (count > 1)} from {clock.date(first)} over {clock.length(horizon)}"
    )
    if canvas.y is None:
        axes = new_axes(canvas)
        label_axes(axes, canvas, title)
        axes.plot(positions[..., 0].T, times.T)
        axes.set_ylabel("time")
        return axes.figure

    if canvas.is_geographic and positions.shape[-1] == 3:
        positions = speed.chart.place(positions)
    places = canvas.place(positions)[..., :2]
    reasons = drawn["reason"].values
    releases = np.arange(len(times)), np.isnan(times).sum(axis=1)
    is_inside = reasons[releases] & LEFT == 0  # A point released far outside must not set the view.
    low, high = _view(canvas, places[is_inside | ~is_inside.any()].reshape(-1, 2))
    axes = new_axes(canvas, canvas.aspect * (high - low)[1] / (high - low)[0])
    label_axes(axes, canvas, title)
    speeds = canvas.sample(speed.values)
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
    add_legend(axes.figure, keys)
    return axes.figure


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
