"""Makes the GeoJSON geometries in which `Curves` are saved, by the rules of RFC 7946.

Positions are longitude and latitude (section 4), outer rings run anticlockwise (3.1.6), and a
geometry that crosses the antimeridian is cut there (3.1.9).
"""

from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry.polygon import orient

Geometry = dict[str, Any]


class MapProjection(NamedTuple):
    """The map projection of a field's x and y."""

    wkt: str
    metres: np.ndarray  # The metres in one unit of x and of y.

    def degrees(self, points: np.ndarray) -> np.ndarray:
        """Return the WGS 84 longitudes and latitudes of points (n, 2)."""
        import pyproj  # It comes with the extra that reads files with projections.

        crs = pyproj.CRS.from_wkt(self.wkt)
        x, y = (points * self.metres / crs.axis_info[0].unit_conversion_factor).T
        transformer = pyproj.Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)
        return np.column_stack(transformer.transform(x, y))


def lines(pieces: list[np.ndarray]) -> Geometry:
    coordinates = [piece.tolist() for piece in pieces]
    if len(coordinates) == 1:
        return {"type": "LineString", "coordinates": coordinates[0]}
    return {"type": "MultiLineString", "coordinates": coordinates}


def area(ring: np.ndarray) -> Geometry:
    return _polygons([shapely.Polygon(ring)])


def _polygons(polygons: list[Any]) -> Geometry:
    rings = [[shapely.get_coordinates(orient(each).exterior).tolist()] for each in polygons]
    if len(rings) == 1:
        return {"type": "Polygon", "coordinates": rings[0]}
    return {"type": "MultiPolygon", "coordinates": rings}


def _unwrapped(line: np.ndarray) -> np.ndarray:
    """Shift the line's longitudes, so that they continue past the antimeridian without a jump."""
    turns = np.cumsum(np.rint(np.diff(line[:, 0], prepend=line[0, 0]) / 360))
    return np.column_stack([line[:, 0] - 360 * turns, line[:, 1]])


def line_on_globe(line: np.ndarray) -> Geometry:
    """Cut a line into parts that end exactly on the antimeridian.

    We do not use Shapely for this, because it would also cut the line wherever it crosses itself.
    """
    line = _unwrapped(np.asarray(line, float))
    copies = np.floor((line[:, 0] + 180) / 360)  # Which copy of the map each point is on.
    crossings = np.flatnonzero(np.diff(copies))
    parts = np.split(line, crossings + 1)
    for number, k in enumerate(crossings):
        meridian = 360 * max(copies[k], copies[k + 1]) - 180
        share = (meridian - line[k, 0]) / (line[k + 1, 0] - line[k, 0])
        crossing = [meridian, line[k, 1] + share * (line[k + 1, 1] - line[k, 1])]
        parts[number] = np.vstack([parts[number], crossing])
        parts[number + 1] = np.vstack([crossing, parts[number + 1]])
    own_copies = copies[np.concatenate([[0], crossings + 1])]
    moved = [part - [360 * copy, 0] for part, copy in zip(parts, own_copies, strict=True)]
    return lines([part for part in moved if np.ptp(part, axis=0).any()])


def area_on_globe(ring: np.ndarray) -> Geometry:
    """Make the polygons within a closed line, which may surround a pole."""
    ring = _unwrapped(ring)
    if abs(ring[-1, 0] - ring[0, 0]) > 180:
        pole = np.copysign(90, ring[:, 1].mean())
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    whole = shapely.make_valid(shapely.Polygon(ring))
    west, east = np.floor((np.array([ring[:, 0].min(), ring[:, 0].max()]) + 180) / 360).astype(int)
    world = shapely.box(-180, -90, 180, 90)
    parts = [translate(whole, -360.0 * copy) & world for copy in range(west, east + 1)]
    joined = shapely.union_all(parts, grid_size=1e-9)  # The two ends of a polar cap meet again.
    return _polygons([part for part in shapely.get_parts(joined) if part.area > 0])
