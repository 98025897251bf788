"""Draws an `Analysis`: the evidence for it, and its observations beside its estimate."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.collections import LineCollection

from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.transport.assimilation.checks import Checks
from fem_lagrom.transport.diagnostics import Speed
from fem_lagrom.transport.field import LagrangianField
from fem_lagrom.transport.pictures.canvas import canvas_of
from fem_lagrom.transport.pictures.drawing import draw_panel, limits_of

if TYPE_CHECKING:
    from fem_lagrom.transport.assimilation.analysis import Analysis

_POINTS = 60  # The errors of neighbouring analyses are pooled, to give about so many points.
_TAIL = 6  # The tracks are drawn over so many of the last analyses.
_MOST_SENSORS = 4


def draw_analysis(analysis: "Analysis", figure: Any = None) -> Any:
    """Draw a panel for the errors, and one each for any drifters, sensors and parameters."""
    panels = [_draw_errors]
    panels += [_draw_tracks] * bool(analysis.reports.fixes.times.size)
    panels += [_draw_readings] * bool(analysis.reports.readings.times.size)
    panels += [_draw_parameters] * bool(analysis.parameters)
    figure = figure or pyplot.figure(figsize=(4.8 * len(panels), 4.6), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for draw, axes in zip(panels, row, strict=True):
        draw(axes, analysis)
    if analysis.doubts:
        figure.suptitle("This analysis is untrusted: see its doubts", color="firebrick")
    return figure


def _draw_errors(axes: Any, analysis: "Analysis") -> None:
    checks = analysis.checks
    checked = np.flatnonzero(checks.counts.sum(axis=1))
    groups = np.array_split(checked, min(_POINTS, len(checked))) if len(checked) else []
    pooled = [Checks(*(array[rows].sum(axis=0) for array in checks)) for rows in groups]
    times = [analysis.times[rows].mean() for rows in groups]
    for name, label, style in (
        ("free_errors", "a run with no observations", "C1"),
        ("climate_errors", "the prior's mean", "C7"),
        ("errors", "the filter", "C0"),
        ("variances", "what the filter expected", "C0:"),
    ):
        errors = [np.sqrt(each.pooled(getattr(each, name))) for each in pooled]
        axes.plot(times, errors, style, label=label)
    axes.set(yscale="log", xlabel="time", ylabel="error, over that of the noise alone")
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.set_title("Forecasts of reports not yet used")
    axes.legend(fontsize="small")


def _draw_tracks(axes: Any, analysis: "Analysis") -> None:
    now = analysis.times[-1]
    flow = Trajectory(analysis.model, analysis.times[-1:], analysis.mean[-1:]).flow()
    speed = LagrangianField(Speed().compute(flow, now))
    canvas = canvas_of(speed.chart)
    limits = 0.0, 1.5 * limits_of(speed.values)[1]  # The tracks must show on the darkest part.
    title = f"The estimated flow at t = {now:g}"
    draw_panel(axes, canvas, speed.values, speed.escaped, title, "speed", limits, "Blues")
    if canvas.y is None:
        return
    is_late = analysis.reports.fixes.times >= analysis.times[-_TAIL:][0]
    fixes = analysis.reports.fixes.chosen(is_late)
    is_wild = analysis.reports.is_wild_fix[is_late]
    periods = np.array(speed.chart.domain.periods[: fixes.points.shape[1]])
    corner = speed.points.min(axis=0)
    wrapped = np.where(
        np.isfinite(periods), corner + (fixes.points - corner) % periods, fixes.points
    )
    places = canvas.place(wrapped)[:, :2]
    order = np.lexsort((fixes.times, fixes.labels))
    order = order[~is_wild[order]]
    is_step = fixes.labels[order[1:]] == fixes.labels[order[:-1]]
    steps: Any = np.stack([places[order[:-1]], places[order[1:]]], axis=1)[is_step]
    is_short = (np.ptp(steps, axis=1) < np.divide(np.ptp([canvas.x, canvas.y], (1, 2)), 2)).all(1)
    view = {"scalex": False, "scaley": False}
    tracks = LineCollection(steps[is_short], color="k", linewidth=0.6, label="latest tracks")
    axes.add_collection(tracks, autolim=False)
    axes.plot(*places[order[np.append(~is_step, True)[: len(order)]]].T, "k.", ms=4, **view)
    if is_wild.any():
        axes.plot(*places[is_wild].T, "rx", label="rejected", **view)
    axes.legend(loc="lower right", fontsize="small")


def _draw_readings(axes: Any, analysis: "Analysis") -> None:
    readings = analysis.reports.readings
    estimates = analysis.model.outputs(analysis.mean, analysis.times, analysis.parameters)
    for k, name in enumerate(np.unique(readings.labels)[:_MOST_SENSORS]):
        own = readings.chosen((readings.labels == name) & ~analysis.reports.is_wild_reading)
        axes.plot(own.times, own.values, f"C{k}.", markersize=3, alpha=0.5)
        axes.plot(analysis.times, estimates[name], f"C{k}", linewidth=1, label=name)
    axes.set(xlabel="time", title="Readings, and their estimates")
    _add_legend_of_names(axes)


def _draw_parameters(axes: Any, analysis: "Analysis") -> None:
    for name, values in analysis.parameters.items():
        spread = analysis.parameter_spreads[name]
        axes.plot(analysis.times, values, label=name)
        axes.fill_between(analysis.times, values - spread, values + spread, alpha=0.25)
    axes.set(xlabel="time", title="Parameters, with their spread")
    _add_legend_of_names(axes)


def _add_legend_of_names(axes: Any) -> None:
    for text in axes.legend(fontsize="small").get_texts():
        text.set_parse_math(False)
