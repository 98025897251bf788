"""Curves on a map. `finding` returns them, and they are drawn or saved as GeoJSON or VTK."""

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.plots import axes_or_new
from fem_lagrom.core.storage.files import PathLike, header, replacing, write_text
from fem_lagrom.transport.curves import geojson

SUFFIXES = (".geojson", ".json", ".vtu", ".vtk")
_EMPTY = {
    ".vtk": "# vtk DataFile Version 4.2\nNo curves\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    "POINTS 0 double\nCELLS 0 0\nCELL_TYPES 0\n",
    ".vtu": '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1">'
    '<UnstructuredGrid><Piece NumberOfPoints="0" NumberOfCells="0"/></UnstructuredGrid>'
    "</VTKFile>\n",
}


def _cut(line: np.ndarray, widths: np.ndarray) -> list[np.ndarray]:
    """Cut a line wherever it jumps from one side of a map of these `widths` to the other."""
    jumps = np.flatnonzero((np.abs(np.diff(line, axis=0)) > widths / 2).any(axis=1))
    return [piece for piece in np.split(line, jumps + 1) if len(piece) > 1]


class Curves:
    """A list of lines, each an array (points, 2) in the coordinates of the field's map.

    On a sphere, the coordinates are longitude and latitude. A closed line ends with its first
    point.

    Args:
        lines: The arrays.
        kind: What the lines are, such as "ridge".
        periods: The periods of the map along x and y. They are infinite if it does not repeat.
        is_geographic: Whether the map shows a sphere.

    Attributes:
        is_coherent: For each vortex boundary, whether the flow keeps it together. It is None
            where that was not tested, and for other curves.
    """

    def __init__(
        self,
        lines: Sequence[np.ndarray],
        kind: str = "curve",
        periods: Sequence[float] = (np.inf, np.inf),
        is_geographic: bool = False,
    ) -> None:
        self.lines = list(lines)
        self.kind = kind
        self.is_geographic = is_geographic
        self._periods = np.array((360, np.inf) if is_geographic else periods)
        self.is_coherent: list[bool | None] = [None] * len(self.lines)
        self._projection: geojson.MapProjection | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self.lines)

    def __getitem__(self, k: int) -> np.ndarray:
        return self.lines[k]

    def __repr__(self) -> str:
        return f"Curves({len(self)} of kind {self.kind!r})"

    def pieces(self) -> list[np.ndarray]:
        """Return the lines, cut where they cross the map's seam."""
        return [piece for line in self for piece in _cut(line, self._periods)]

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draw the lines over what is already on `axes`, and return the Matplotlib artist.

        `style` takes the keywords of Matplotlib's `plot`. A boundary that is not coherent is
        dashed.
        """
        axes = axes_or_new(axes)
        gap = np.full((1, 2), np.nan)
        solid = [gap]
        dashed = [gap]
        for line, is_coherent in _with_coherence(self):
            for piece in _cut(line, self._periods):
                (dashed if is_coherent is False else solid).extend([piece, gap])
        style = normalize_kwargs(style, Line2D)
        style = {"color": "red", "linewidth": 0.8} | style
        if len(dashed) > 1:
            axes.plot(
                *np.concatenate(dashed).T, **style | {"linestyle": "--", "label": "not coherent"}
            )
        return axes.plot(*np.concatenate(solid).T, **style)[0]

    def save(self, path: PathLike) -> None:
        """Write the lines to a `path` that ends in .geojson, or in .vtu or .vtk for ParaView."""
        save_curves([self], [None], path)

    def geometries(self) -> Iterator[dict[str, Any]]:
        """Yield each line as a GeoJSON geometry. The boundary of a vortex is a polygon.

        On a sphere or a map projection it is in degrees, and is cut at the antimeridian.
        """
        for line in self:
            is_ring = self.kind == "vortex" and len(line) > 3 and (line[0] == line[-1]).all()
            if self._projection or self.is_geographic:
                line = self._projection.degrees(line) if self._projection else line
                yield geojson.area_on_globe(line) if is_ring else geojson.line_on_globe(line)
            else:
                pieces = _cut(line, self._periods)
                is_whole = is_ring and len(pieces) == 1 and len(pieces[0]) == len(line)
                yield geojson.area(line) if is_whole else geojson.lines(pieces)


def _with_coherence(curves: Curves) -> Iterator[tuple[np.ndarray, bool | None]]:
    """Pair each line with its `is_coherent`, or with None if the user has changed the list."""
    is_known = len(curves.is_coherent) == len(curves)
    return zip(curves, curves.is_coherent if is_known else [None] * len(curves), strict=True)


def on_other_map(
    curves: Curves,
    place: Callable[[np.ndarray], np.ndarray],
    periods: Sequence[float] = (np.inf, np.inf),
) -> Curves:
    """Cut the curves at their seam, and move them by `place` to a map with these periods."""
    pieces = [
        (p, mark) for line, mark in _with_coherence(curves) for p in _cut(line, curves._periods)
    ]
    moved = Curves([place(piece) for piece, _ in pieces], curves.kind, periods)
    moved.is_coherent = [mark for _, mark in pieces]
    return moved


def save_curves(series: Sequence[Curves], starts: Sequence[str | None], path: PathLike) -> None:
    """Save the curves of several windows in one file. `starts` are the labels of the windows."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(
            f"Curves are saved as {', '.join(SUFFIXES)}, but '{path}' has another suffix."
        )
    if suffix.endswith("json"):
        features = [f for pair in zip(series, starts, strict=True) for f in _features(*pair)]
        collection = {"type": "FeatureCollection", "features": features} | header("curves")
        write_text(path, json.dumps(collection))
        return
    with replacing(path) as partial:
        mesh = _vtk_lines(series)
        if mesh is None:  # meshio cannot write a mesh with no cells.
            partial.write_text(_EMPTY[suffix])
        else:
            mesh.write(partial, suffix[1:])


def _features(curves: Curves, start: str | None) -> Iterator[dict[str, Any]]:
    for geometry, (_, is_coherent) in zip(
        curves.geometries(), _with_coherence(curves), strict=True
    ):
        properties: dict[str, Any] = {"kind": curves.kind, "start": start}
        properties |= {} if is_coherent is None else {"coherent": is_coherent}
        yield {"type": "Feature", "geometry": geometry, "properties": properties}


def _vtk_lines(series: Sequence[Curves]) -> meshio.Mesh | None:
    """Make a mesh of segments, labelled with their window, their curve and its coherence."""
    points = []
    segments = []
    labels = []
    count = 0
    for window, curves in enumerate(series):
        for number, (piece, mark) in enumerate(_with_coherence(on_other_map(curves, np.asarray))):
            numbers = count + np.arange(len(piece))
            points.append(piece)
            segments.append(np.column_stack([numbers[:-1], numbers[1:]]))
            labels.append(np.tile([window, number, mark is not False], (len(piece) - 1, 1)))
            count += len(piece)
    if not points:
        return None
    columns = dict(zip(("window", "curve", "coherent"), np.concatenate(labels).T, strict=True))
    if all(mark is None for curves in series for mark in curves.is_coherent):
        del columns["coherent"]
    return meshio.Mesh(
        np.pad(np.concatenate(points), ((0, 0), (0, 1))),
        [("line", np.concatenate(segments))],
        cell_data={name: [column] for name, column in columns.items()},
    )
