"""The picture and the movie that go beside a field."""

import warnings
from collections.abc import Iterable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from fem_lagrom.core.files import replacing
from fem_lagrom.structures import Curves

_MARK = "fem-lagrom"
_LAND, _FLAGGED = "#cdbf9f", "#e4e4e4"


class Canvas(NamedTuple):
    """What all the pictures of a series share."""

    x: np.ndarray  # (nx, ny) on a grid; (nodes,) on a mesh or a line.
    y: np.ndarray | None
    triangles: np.ndarray | None
    labels: Sequence[str]  # Of x, y and the values.
    is_geographic: bool
    limits: tuple[float, float]


def limits_of(trusted: np.ndarray) -> tuple[float, float]:
    """Of the colours. They are never so close that round-off shows as structure."""
    known = trusted[np.isfinite(trusted)]
    low, high = np.quantile(known, [0.001, 0.999]) if known.size else (0.0, 1.0)
    least = 1e-3 * max(abs(low), abs(high), 1e-9)
    return (low, high) if high - low > least else (low - least, high + least)


def _paint(axes: Any, canvas: Canvas, values: np.ndarray, **style: Any) -> Any:
    """Missing values are left unpainted."""
    if canvas.x.ndim == 2:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of bent grids.
            return axes.pcolormesh(canvas.x, canvas.y, values, shading="nearest", **style)
    triangles = np.asarray(canvas.triangles)
    means = values[triangles].mean(axis=1)
    return axes.tripcolor(canvas.x, canvas.y, triangles, facecolors=means, **style)


def figure_of(
    canvas: Canvas, values: np.ndarray, is_flagged: np.ndarray, curves: Curves, title: str
) -> Figure:
    """`values` are NaN on land."""
    figure = Figure(figsize=(8, 6), layout="compressed")
    axes, trusted = figure.subplots(), np.where(is_flagged, np.nan, values)
    axes.set_title(title, parse_math=False)
    axes.set_xlabel(canvas.labels[0], parse_math=False)
    axes.set_ylabel(canvas.labels[1 if canvas.y is not None else 2], parse_math=False)
    if canvas.y is None:
        axes.plot(canvas.x, trusted)
        return figure
    is_wet = np.isfinite(values) | is_flagged
    _paint(axes, canvas, 1.0 * is_wet, cmap=ListedColormap([_LAND, _FLAGGED]), vmin=0, vmax=1)
    artist = _paint(axes, canvas, trusted, vmin=canvas.limits[0], vmax=canvas.limits[1])
    figure.colorbar(artist, extend="both").set_label(canvas.labels[2], parse_math=False)
    middle = np.radians(canvas.y.min() + canvas.y.max()) / 2
    axes.set_aspect(1 / max(np.cos(middle), 0.2) if canvas.is_geographic else 1.0)
    keys = [Patch(color=_LAND, label="land" if canvas.is_geographic else "no flow")] * (
        not is_wet.all()
    )
    keys += [Patch(color=_FLAGGED, label="flagged")] * bool(is_flagged.any())
    if len(curves):
        keys.append(curves.plot(axes, label=curves.kind, scalex=False, scaley=False))
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def save_picture(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=150, bbox_inches="tight", metadata={"Software": _MARK})


def save_movie(figures: Iterable[Figure], path: Path) -> None:
    def image(figure: Figure) -> Image.Image:
        figure.savefig(stream := BytesIO(), dpi=90, format="png")
        return Image.open(stream).convert("RGB").quantize()

    first, *rest = map(image, figures)
    with replacing(path) as partial:
        first.save(partial, save_all=True, append_images=rest, duration=200, loop=0, comment=_MARK)


def is_our_picture(path: Path) -> bool:
    """By its mark; or for the first release, which left none, by its maker, dpi and company."""
    try:
        with Image.open(path) as image:
            about = image.info
    except OSError:
        return False
    if _MARK in (about.get("Software"), about.get("comment", b"").decode("latin-1")):
        return True
    is_alike = "Matplotlib" in about.get("Software", "") and round(about.get("dpi", [0])[0]) == 150
    fields = [path.with_suffix(suffix) for suffix in (".nc", ".nc4", ".vtu")]
    delays = [path.stat().st_mtime - field.stat().st_mtime for field in fields if field.exists()]
    return is_alike and any(0 <= delay < 60 for delay in delays)
