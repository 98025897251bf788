"""Draws a forecast: its FTLE with the ridges, and the probability of a ridge."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_lagrom.transport.curves.curves import Curves
from fem_lagrom.transport.field import LagrangianField, colour_limits, draw_window
from fem_lagrom.transport.pictures.canvas import canvas_of
from fem_lagrom.transport.pictures.drawing import add_legend, draw_panel

_MOST_ROWS = 4


def forecast_figure(
    series: Any, curves: Sequence[Curves], verdicts: Sequence[str], figure: Any = None
) -> Figure:
    """Draw a row for each of the Dataset's first windows, whose title ends in its verdict."""
    field = LagrangianField(series)
    canvas = canvas_of(field.chart)
    count = min(len(field), _MOST_ROWS)
    columns = 2 if "ridge_probability" in series else 1
    height = count * np.clip(1.2 + 4.4 * canvas.shape, 2.5, 5.8) + 0.4
    figure = figure or Figure(figsize=(6 * columns, height), layout="compressed")
    rows = figure.subplots(count, columns, squeeze=False)
    keys = []
    for k, row in enumerate(rows):
        keys += draw_window(field[k], row[0], curves[k], colour_limits(field))
        title = row[0].get_title().replace("FTLE", "Forecast", 1)
        row[0].set_title(f"{title}, {verdicts[k]}", parse_math=False, fontsize=10)
    if columns == 2:
        chances = LagrangianField(series.assign_attrs(diagnostic="ridge_probability"))
        label = "probability of a ridge"
        for axes, chance in zip(rows[:, 1], chances, strict=False):
            draw_panel(axes, canvas, chance.values, chance.escaped, "", label, (0, 1), "Blues")
    add_legend(figure, keys)
    return figure


def assimilation_figure(analysis: Any, forecast: Any, curves: Curves) -> Figure:
    """Draw the evidence for an analysis, above the forecast that was made from it."""
    figure = Figure(figsize=(10, 10), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[1, 1.15], squeeze=False)[:, 0]
    analysis.plot(above)
    forecast_figure(forecast, [curves], ["as the runs' mean"], below)
    return figure
