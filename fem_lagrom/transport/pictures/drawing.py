"""Draws fields and curves on a `Canvas`, and saves pictures and movies."""

import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fem_lagrom.core.plots import PICTURE_MARK
from fem_lagrom.core.storage.files import replacing
from fem_lagrom.transport.curves.curves import Curves, on_other_map
from fem_lagrom.transport.pictures.canvas import Canvas

_THIN = 0.02  # A domain with a smaller ratio of its sides is stretched, so that it can be seen.
LAND = "#cdbf9f"
FLAGGED = "#e4e4e4"


def limits_of(trusted: np.ndarray) -> tuple[float, float]:
    """Choose the limits of the colours, never so close that round-off looks like structure."""
    known = trusted[np.isfinite(trusted)]
    low, high = np.quantile(known, [0.001, 0.999]) if known.size else (0.0, 1.0)
    least = 1e-3 * max(abs(low), abs(high), 1e-9)
    return (low, high) if high - low > least else (low - least, high + least)


def paint(axes: Any, canvas: Canvas, values: np.ndarray, colours: Any, limits: Any) -> Any:
    """Draw values on the canvas, and leave the missing ones unpainted."""
    if canvas.has_triangles:
        corners: Any = np.stack([canvas.x, np.asarray(canvas.y)], axis=-1)
        artist = PolyCollection(corners, array=values, cmap=colours, clim=limits, antialiased=False)
        axes.add_collection(artist)
        axes.margins(0)
        axes.autoscale_view()
        return artist
    # It warns of curved grids.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        style = {"shading": "nearest", "cmap": colours, "clim": limits}
        return axes.pcolormesh(canvas.x, canvas.y, values, **style)


def new_axes(
    canvas: Canvas, shape: float | None = None, make_figure: Callable[..., Figure] = Figure
) -> Any:
    """Make the axes of a new figure. `shape` is the height over the width of the view."""
    height = np.clip(1.3 + 6.2 * (shape or canvas.shape), 3, 6.5)
    return make_figure(figsize=(8, height), layout="compressed").subplots()


def label_axes(axes: Any, canvas: Canvas, title: str) -> None:
    axes.set_title(title and title + canvas.note, parse_math=False)
    axes.set_xlabel(canvas.labels[0], parse_math=False)
    axes.set_ylabel(canvas.labels[1], parse_math=False)
    axes.locator_params(axis="x", nbins=6)


def add_legend(figure: Figure, keys: Iterable[Any]) -> None:
    """Put a legend under the figure's axes, with one entry for each label."""
    if handles := list({key.get_label(): key for key in keys}.values()):
        figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)


def draw_field(
    axes: Any,
    canvas: Canvas,
    values: np.ndarray,
    is_flagged: np.ndarray,
    limits: Any,
    colours: str = "viridis",
) -> tuple[Any, list[Any]]:
    """Draw values that are NaN on land. Return the artist, and the entries for a legend."""
    is_land = ~(np.isfinite(values) | is_flagged) & canvas.is_on_grid
    if is_flagged.any() or is_land.any():
        kinds = np.select([is_land, is_flagged], [0.0, 1.0], np.nan)
        paint(axes, canvas, kinds, ListedColormap([LAND, FLAGGED]), (0, 1))
    artist = paint(axes, canvas, np.where(is_flagged, np.nan, values), colours, limits)
    axes.set_aspect(canvas.aspect if _THIN <= canvas.shape <= 1 / _THIN else "auto")
    keys = []
    if is_land.any():
        keys.append(Patch(color=LAND, label="land" if canvas.is_geographic else "no flow"))
    if is_flagged.any():
        keys.append(Patch(color=FLAGGED, label="flagged"))
    return artist, keys


def draw_panel(
    axes: Any,
    canvas: Canvas,
    values: np.ndarray,
    is_flagged: np.ndarray,
    title: str,
    label: str,
    limits: tuple[float, float],
    colours: str = "viridis",
    curves: Curves | None = None,
) -> list[Any]:
    """Draw a chart's values as a line, or as a map with a colour bar. Return the legend's keys."""
    label_axes(axes, canvas, title)
    values = canvas.sample(values)
    is_flagged = canvas.sample(is_flagged) > 0
    if canvas.y is None:
        axes.plot(canvas.x, np.where(is_flagged, np.nan, values))
        axes.set_ylabel(label, parse_math=False)
        return []
    artist, keys = draw_field(axes, canvas, values, is_flagged, limits, colours)
    extend = "neither" if limits == (0, 1) else "both"
    axes.figure.colorbar(artist, ax=axes, extend=extend).set_label(label, parse_math=False)
    if curves:
        keys.append(draw_curves(axes, canvas, curves))
    return keys


def draw_curves(axes: Any, canvas: Canvas, curves: Curves) -> Any:
    """Draw curves over a map, and return their key for a legend."""
    placed = on_other_map(curves, canvas.place, (canvas.period, np.inf))
    return placed.plot(axes, label=curves.kind, scalex=False, scaley=False)


def field_figure(
    canvas: Canvas,
    values: np.ndarray,
    is_flagged: np.ndarray,
    title: str,
    label: str,
    limits: tuple[float, float],
) -> Figure:
    """Draw one panel in a new figure."""
    axes = new_axes(canvas)
    add_legend(axes.figure, draw_panel(axes, canvas, values, is_flagged, title, label, limits))
    return axes.figure


def save_picture(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=150, metadata={"Software": PICTURE_MARK})
