"""Draws fields as small pictures without axes, which are called tiles.

`page.py` needs one for every model and every forecast, and Matplotlib would be too slow for so
many.
"""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from PIL import Image

from fem_lagrom.core.plots import as_scalar, colour_scale
from fem_lagrom.study.report.tables import short

_SIZE = 1000  # Of the longer side, in the units of the SVG.


class Palette:
    """Holds one colour scale for some fields on the study's `grid`, and draws their tiles."""

    def __init__(
        self, grid: Sequence[np.ndarray], fields: Sequence[np.ndarray], **fixed: Any
    ) -> None:
        self._grid = grid
        scale = colour_scale([as_scalar(field, len(grid)) for field in fields]) | fixed
        self._low = scale["vmin"]
        self._high = scale["vmax"]
        self._colours = colormaps[scale["cmap"]]
        sides = np.array([np.ptp(axis) for axis in grid] if len(grid) > 1 else [3.0, 2.0])
        self.width, self.height = np.rint(_SIZE * sides / sides.max()).astype(int).tolist()

    @property
    def key(self) -> dict[str, Any]:
        stops = ", ".join(map(colors.to_hex, self._colours(np.linspace(0, 1, 9))))
        return {
            "low": short(self._low if abs(self._low) > 1e-9 * abs(self._high) else 0.0),
            "high": short(self._high),
            "stops": stops,
            "is_map": len(self._grid) > 1,
        }

    def _path(self, lines: Sequence[np.ndarray]) -> str:
        """Write an SVG path for lines (points, 2), given as shares of the width and height."""
        pieces = []
        for line in lines:
            points = np.rint([0, self.height] + line * [self.width, -self.height]).astype(int)
            pieces.append("M" + " ".join(f"{x},{y}" for x, y in points.tolist()))
        return "".join(pieces)

    def tile(self, field: np.ndarray | None, ridges: Sequence[Any] = ()) -> dict[str, Any]:
        """Draw a field with its ridges, or its graph in one dimension. None is a blow-up."""
        tile = {"width": self.width, "height": self.height, "image": "", "path": ""}
        if field is None or not np.isfinite(field).any():
            return tile
        shares = (as_scalar(field, len(self._grid)) - self._low) / (self._high - self._low or 1.0)
        if shares.ndim == 1:
            graph = np.column_stack([np.linspace(0, 1, len(shares)), 0.05 + 0.9 * shares])
            return tile | {"path": self._path([graph[np.isfinite(shares)].clip(-1, 2)])}
        image = Image.fromarray(self._colours(shares.T[::-1], bytes=True))
        buffer = io.BytesIO()
        image.save(buffer, "webp", quality=80, method=2)
        corner, sides = np.array([(axis[0], np.ptp(axis)) for axis in self._grid]).T
        lines = [(np.array(line) - corner) / sides for line in ridges]
        return tile | {
            "image": base64.b64encode(buffer.getvalue()).decode(),
            "path": self._path(lines),
        }
