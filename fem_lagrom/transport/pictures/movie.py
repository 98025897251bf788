"""The movie of a series of fields.

Matplotlib takes a tenth of a second to lay out and draw a figure. So one figure is drawn, with a
note of the value that each pixel of its map shows, and each frame only recolours those pixels.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize, to_rgba_array
from PIL import Image

from fem_lagrom.core.plots import PICTURE_MARK
from fem_lagrom.core.storage.files import replacing
from fem_lagrom.transport.curves.curves import Curves
from fem_lagrom.transport.pictures import drawing
from fem_lagrom.transport.pictures.canvas import Canvas

_DPI = 90
_MILLISECONDS = 200  # For each frame.
_COLOURS = "viridis"


class Scene(NamedTuple):
    """One frame of a movie: a chart's values and flags, with a title and any curves."""

    values: np.ndarray
    is_flagged: np.ndarray
    title: str
    curves: Curves | None


class _Screen:
    """A figure whose layout, colour bar and legend suit all the `scenes`."""

    def __init__(
        self, canvas: Canvas, scenes: Sequence[Scene], label: str, limits: tuple[float, float]
    ) -> None:
        self._canvas = canvas
        self._scale = Normalize(*limits)
        self._colours = colormaps[_COLOURS]
        self._axes = axes = drawing.new_axes(canvas)
        is_flagged = np.any([scene.is_flagged for scene in scenes], axis=0)
        curves = next((scene.curves for scene in scenes if scene.curves), None)
        title = max((scene.title for scene in scenes), key=len)
        keys = drawing.draw_panel(
            axes, canvas, scenes[0].values, is_flagged, title, label, limits, _COLOURS, curves
        )
        drawing.add_legend(axes.figure, keys)
        if canvas.y is None:
            margin = 0.05 * (limits[1] - limits[0])
            axes.set_ylim(limits[0] - margin, limits[1] + margin)
        axes.figure.set_dpi(_DPI)
        self._renderer = self._drawn_whole()
        self._pixels = np.asarray(self._renderer.buffer_rgba()).view(np.uint32).ravel()
        self._palette = self._image().quantize()
        self._background = self._without_scene()
        if canvas.y is not None:
            self._on_map, self._shown = self._pixels_of_values()

    def _drawn_whole(self) -> Any:
        """Draw the figure, fix its layout, and return the renderer that holds its pixels."""
        agg = FigureCanvasAgg(self._axes.figure)
        agg.draw()
        self._axes.figure.set_layout_engine("none")
        return agg.get_renderer()

    def _without_scene(self) -> np.ndarray:
        """Return the pixels that all the frames share."""
        for artist in (*self._axes.lines, *self._axes.collections):
            artist.remove()
        self._axes.title.set_alpha(0.0)
        self._axes.figure.canvas.draw()
        self._axes.title.set_alpha(1.0)
        return self._pixels.copy()

    def _pixels_of_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pixels of the map, and the number of the canvas's value that each shows.

        They are found by painting each value in the colour whose three bytes are its number.
        """
        x = self._canvas.x
        zeros = np.zeros(len(x) if self._canvas.has_triangles else x.shape)
        artist = drawing.paint(self._axes, self._canvas, zeros, _COLOURS, (0, 1))
        numbers = np.arange(zeros.size, dtype="<u4")
        artist.set(array=None, facecolor=numbers.view(np.uint8).reshape(-1, 4)[:, :3] / 255)
        self._renderer.clear()
        artist.draw(self._renderer)
        painted = self._pixels.view("<u4")
        on_map = np.flatnonzero(painted >> 24 == 255)
        shown = painted[on_map] & 0xFFFFFF
        is_on_grid = np.broadcast_to(self._canvas.is_on_grid, zeros.shape).ravel()[shown]
        return on_map[is_on_grid], shown[is_on_grid].astype(np.intp)

    def _image(self) -> Image.Image:
        return Image.fromarray(np.asarray(self._renderer.buffer_rgba())).convert("RGB")

    def frame(self, scene: Scene) -> Image.Image:
        axes = self._axes
        values = self._canvas.sample(scene.values).ravel()
        is_flagged = self._canvas.sample(scene.is_flagged).ravel() > 0
        self._pixels[:] = self._background
        if self._canvas.y is None:
            axes.plot(self._canvas.x, np.where(is_flagged, np.nan, values), "C0")
        else:
            colours = self._colours(self._scale(values), bytes=True)
            colours[~np.isfinite(values)] = np.rint(255 * to_rgba_array(drawing.LAND))
            colours[is_flagged] = np.rint(255 * to_rgba_array(drawing.FLAGGED))
            self._pixels[self._on_map] = colours.view(np.uint32).ravel()[self._shown]
            if scene.curves:
                drawing.draw_curves(axes, self._canvas, scene.curves)
        axes.title.set_text(scene.title + self._canvas.note)
        for artist in (*axes.lines, *axes.spines.values(), axes.title):
            artist.draw(self._renderer)
        for line in list(axes.lines):
            line.remove()
        return self._image().quantize(palette=self._palette, dither=Image.Dither.NONE)


def save_movie(
    canvas: Canvas, scenes: Sequence[Scene], label: str, limits: tuple[float, float], path: Path
) -> None:
    """Write a GIF of the `scenes`, whose colour bar has this `label` and these `limits`."""
    first, *rest = map(_Screen(canvas, scenes, label, limits).frame, scenes)
    options: dict[str, Any] = {
        "duration": _MILLISECONDS,
        "loop": 0,
        "comment": PICTURE_MARK,
        "optimize": False,
    }
    with replacing(path) as partial:
        first.save(partial, save_all=True, append_images=rest, **options)
