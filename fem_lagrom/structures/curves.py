"""Curves on a map, to draw and to save."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import PathLike, header, replacing, write_text
from fem_lagrom.core.plots import axes_or_new

SUFFIXES = (".geojson", ".json", ".vtu", ".vtk")


def _cut(line: np.ndarray, widths: np.ndarray) -> list[np.ndarray]:
    """The pieces between the places where a line jumps across a map of these widths."""
    jumps = np.flatnonzero((np.abs(np.diff(line, axis=0)) > widths / 2).any(axis=1))
    return [piece for piece in np.split(line, jumps + 1) if len(piece) > 1]


class Curves:
    """A list of lines, each an array (points, 2) in the coordinates of the field's map.

    Those are longitude and latitude on a sphere. A closed line ends with its first point.

    Args:
        lines: The arrays.
        kind: What they are, such as "ridge".
        periods: The map's, along x and y; infinite where it has none.
        is_geographic: Whether the map is of a sphere.
    """

    def __init__(
        self,
        lines: Sequence[np.ndarray],
        kind: str = "curve",
        periods: Sequence[float] = (np.inf, np.inf),
        is_geographic: bool = False,
    ) -> None:
        self.lines, self.kind, self.is_geographic = list(lines), kind, is_geographic
        self._periods = np.array((360, np.inf) if is_geographic else periods)

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self.lines)

    def __getitem__(self, k: int) -> np.ndarray:
        return self.lines[k]

    def __repr__(self) -> str:
        return f"Curves({len(self)} of kind {self.kind!r})"

    def pieces(self) -> list[np.ndarray]:
        """The lines, cut where they cross the map's seam."""
        return [piece for line in self for piece in _cut(line, self._periods)]

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draw them on `axes`, over what is there, in a Matplotlib `style`; return the artist."""
        gap = np.full((1, 2), np.nan)
        points = np.concatenate([gap, *(part for piece in self.pieces() for part in (piece, gap))])
        return axes_or_new(axes).plot(*points.T, **{"color": "red", "linewidth": 0.8} | style)[0]

    def save(self, path: PathLike) -> None:
        """Write them to a `path` that ends in .geojson, or in .vtu or .vtk for ParaView."""
        save_curves([self], [None], path)

    def geometries(self) -> Iterator[dict[str, Any]]:
        """Each line as a GeoJSON geometry. It is a polygon if it is a vortex's whole boundary."""
        for line in self:
            if self.is_geographic:
                line = np.column_stack([(line[:, 0] + 180) % 360 - 180, line[:, 1]])
            pieces = [piece.tolist() for piece in _cut(line, self._periods)]
            if len(pieces) != 1:
                yield {"type": "MultiLineString", "coordinates": pieces}
            elif self.kind == "vortex" and pieces[0][0] == pieces[0][-1]:
                x, y = (line - line[0]).T
                turn = 1 if x[:-1] @ y[1:] > x[1:] @ y[:-1] else -1  # Rings go anticlockwise.
                yield {"type": "Polygon", "coordinates": [pieces[0][::turn]]}
            else:
                yield {"type": "LineString", "coordinates": pieces[0]}


def save_curves(series: Sequence[Curves], starts: Sequence[str | None], path: PathLike) -> None:
    """The curves of several windows in one file. `starts` name the windows."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"Curves are saved as {', '.join(SUFFIXES)}, unlike '{path}'.")
    if suffix.endswith("json"):
        features = [
            {"type": "Feature", "geometry": shape, "properties": {"kind": c.kind, "start": start}}
            for c, start in zip(series, starts, strict=True)
            for shape in c.geometries()
        ]
        collection = {"type": "FeatureCollection", "features": features} | header("curves")
        write_text(path, json.dumps(collection))
        return
    points, segments, labels = [np.empty((0, 2))], [np.empty((0, 2), int)], [np.empty((0, 2), int)]
    for window, curves in enumerate(series):
        for number, piece in enumerate(curves.pieces()):
            numbers = sum(map(len, points)) + np.arange(len(piece))
            points.append(piece)
            segments.append(np.column_stack([numbers[:-1], numbers[1:]]))
            labels.append(np.tile([window, number], (len(piece) - 1, 1)))
    windows, numbers = np.concatenate(labels).T
    mesh = meshio.Mesh(
        np.pad(np.concatenate(points), ((0, 0), (0, 1))),
        [("line", np.concatenate(segments))],
        cell_data={"window": [windows], "curve": [numbers]},
    )
    with replacing(path) as partial:
        mesh.write(partial, suffix[1:])
