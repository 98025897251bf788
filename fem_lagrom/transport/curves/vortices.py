"""Vortex boundaries from the LAVD on a `Surface`. NaN marks values that cannot be trusted.

A boundary is the outermost nearly convex contour around a peak of the LAVD (Haller, Hadjighasem,
Farazmand and Huhn, 2016). Such a contour can still be torn apart by the flow. So where the end
points of the particles are known, the boundary must also stay together. `finding` puts the
results on a map.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy

from fem_lagrom.transport.curves.ridges import length_of, zero_between
from fem_lagrom.transport.curves.surface import Surface

_MOST_SPREAD = 1.4  # The growth of a coherent boundary's convex hull, in length or in area.
_MOST_STRETCH = 2.0  # The growth of its own length, where that can be measured.
_SMALLEST = 0.65  # The fraction of its length to which a boundary may shrink to meet that.
_DENTED = 0.1  # The convexity deficiency that the outline of a torn vortex may have.
_LEVELS = 100
_SMOOTHINGS = 3  # Together they average over about one seed spacing.
_SHORTEST_LOOP = 12  # It is measured in seed spacings.
_NARROWEST = 4  # In seed spacings, as a narrower loop surrounds an unresolved filament.
_NESTED = 3  # The number of closed contours that a vortex must hold, including its boundary.


class Vortex(NamedTuple):
    line: np.ndarray  # (points, axes), closed.
    peak: float  # The level of the highest contour within it.
    is_coherent: bool


def _in_best_plane(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' centre, and two axes (axes, 2) of the plane that fits them best."""
    centre = points.mean(axis=0)
    return centre, np.linalg.svd(points - centre, full_matrices=False)[2][:2].T


def _hull_size(points: np.ndarray) -> np.ndarray:
    """Return the perimeter and the area of the points' convex hull."""
    centre, plane = _in_best_plane(points)
    try:
        hull = scipy.spatial.ConvexHull((points - centre) @ plane)
    except scipy.spatial.QhullError:  # They lie on a line.
        return np.array([2 * np.ptp((points - centre) @ plane[:, 0]), 0.0])
    return np.array([hull.area, hull.volume])


class _Loop:
    """A closed line, seen in the plane that fits it best."""

    def __init__(self, line: np.ndarray, surface: Surface) -> None:
        self._domain = surface.domain
        self._centre, self._plane = _in_best_plane(line[1:])
        self._flat = (line - self._centre) @ self._plane
        self.width = float(np.ptp(self._flat, axis=0).min())

    def deficiency(self) -> float:
        """Return the area between it and its convex hull, as a fraction of its own."""
        x, y = self._flat.T
        area = abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
        return float(_hull_size(self._flat)[1] / area - 1) if area else np.inf

    def holds(self, point: np.ndarray) -> bool:
        offset = self._domain.shortest(point - self._centre)
        if self._domain.radius and point @ self._centre < 0:
            return False
        x, y = (self._flat - offset @ self._plane).T
        turned = np.unwrap(np.arctan2(y, x))
        return bool(abs(turned[-1] - turned[0]) > np.pi)


class _Contour(NamedTuple):
    number: int  # The number of its level, counted from the lowest.
    level: float
    line: np.ndarray
    seeds: np.ndarray  # (points, 2): the seeds on either side of each point.
    shares: np.ndarray  # (points,): how far each point is from the first seed to the second.
    hill: _Loop | None  # None if it is very short, or goes around a pit.


_Test = Callable[[_Contour], bool]


def _closed_contours(surface: Surface, values: np.ndarray) -> Iterator[_Contour]:
    """Return the closed contours of the field, from the lowest level upwards."""
    first, second = values[surface.edges.T]
    higher_ends = np.where(first > second, *surface.edges.T)
    spacing = surface.stencil.spacing
    for k, level in enumerate(np.linspace(np.nanmin(values), np.nanmax(values), _LEVELS + 2)[1:-1]):
        is_crossed = ((first > level) != (second > level)) & np.isfinite(first + second)
        shares = zero_between(first - level, second - level)
        for chain in surface.trace(is_crossed):
            line = surface.line(chain, shares)
            goes_round_the_domain = np.linalg.norm(line[-1] - line[0]) > spacing
            if chain[0] != chain[-1] or goes_round_the_domain:
                continue
            is_long = length_of(line) >= _SHORTEST_LOOP * _spacing_of(surface, surface.edges[chain])
            loop = _Loop(line, surface) if is_long else None
            is_hill = loop is not None and loop.holds(surface.points[higher_ends[chain[0]]])
            hill = loop if is_hill else None
            yield _Contour(k, level, line, surface.edges[chain], shares[chain], hill)


def _spacing_of(surface: Surface, pairs: np.ndarray) -> float:
    """Return the usual distance between the seeds along a contour, as a mesh may be graded."""
    spans = surface.domain.shortest(np.subtract(*surface.points[pairs.T]))
    return float(np.quantile(np.linalg.norm(spans, axis=1), 0.4))


def _holds_several_peaks(nested: list[_Contour]) -> bool:
    """Tell whether the peaks are still apart halfway down. Lesser bumps are one vortex."""
    halfway = (nested[0].number + nested[-1].number) // 2
    return sum(each.number == halfway and each.hill is not None for each in nested) > 1


def _before_and_after(contour: _Contour, surface: Surface, ends: np.ndarray) -> list[np.ndarray]:
    """Return the particles (points, 2, axes) on either side of a contour, at the start and end."""
    starts = surface.points[contour.seeds]
    before = surface.domain.shortest(starts - starts[0, 0])
    return [before, before + ends[contour.seeds] - starts]  # This also holds across a seam.


def _stays_together(contour: _Contour, surface: Surface, ends: np.ndarray) -> bool:
    """Tell whether the contour's convex hull keeps its size, as it would not with a filament."""
    before, after = (p.reshape(-1, p.shape[-1]) for p in _before_and_after(contour, surface, ends))
    if not np.isfinite(after).all():
        return False
    return bool((_hull_size(after) <= _MOST_SPREAD * _hull_size(before)).all())


def _keeps_its_length(contour: _Contour, surface: Surface, ends: np.ndarray) -> bool:
    """Tell whether the flow is seen not to wind the contour up around the vortex."""
    after = _before_and_after(contour, surface, ends)[1]
    return length_of(_between(after, contour.shares)) <= _MOST_STRETCH * length_of(contour.line)


def _between(pairs: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the points (n, 2) at these fractions between pairs (n, 2, axes) around a vortex.

    Neighbours circle the vortex at different rates, and end far apart. The way between them is
    therefore an arc, which is interpolated in polar coordinates on the ellipse that fits them.
    """
    points = pairs.reshape(-1, pairs.shape[-1])
    centre, plane = _in_best_plane(points)
    flat = (pairs - centre) @ plane
    low = flat.min(axis=(0, 1))
    high = flat.max(axis=(0, 1))
    radii = np.maximum(high - low, np.finfo(float).tiny)
    first, second = (((flat - (low + high) / 2) / radii) @ [1, 1j]).T
    sizes = (1 - shares) * np.abs(first) + shares * np.abs(second)
    arcs = sizes * np.exp(1j * (np.angle(first) + shares * np.angle(second * first.conj())))
    return np.column_stack([arcs.real, arcs.imag]) * radii


def _smoothed(surface: Surface, values: np.ndarray) -> np.ndarray:
    """Remove the noise of filaments that the seeds do not resolve. NaN does not spread."""
    for _ in range(_SMOOTHINGS):
        smooth = surface.smoothed(values)
        values = np.where(np.isfinite(smooth), smooth, values)
    return values


def find_vortices(
    surface: Surface, values: np.ndarray, deficiency: float, ends: np.ndarray | None = None
) -> list[Vortex]:
    """Return the vortices, each with a boundary that is convex to within `deficiency`.

    Args:
        ends: Where the particle from each of the surface's points ends. A vortex that has no
            coherent contour is then dropped. But if it is stronger than every coherent one, a
            reader of the map would look for it, so it is kept and marked as not coherent.
    """
    if not np.isfinite(values).any():
        return []
    contours = list(_closed_contours(surface, _smoothed(surface, values)))

    def is_outline(contour: _Contour, deficiency: float = deficiency) -> bool:
        """Tell whether it is convex, and wide enough for the seeds to resolve."""
        if contour.hill is None or contour.hill.deficiency() > deficiency:
            return False
        # Smoothing widens a streak, but the seeds within that wider contour are still low.
        if np.mean(values[contour.seeds].max(axis=1) > contour.level) < 0.4:
            return False
        return contour.hill.width >= _NARROWEST * _spacing_of(surface, contour.seeds)

    vortices: list[Vortex] = []
    for nested in _outermost(contours, is_outline):
        plain = Vortex(nested[0].line, nested[-1].level, is_coherent=ends is None)
        coherent = [] if ends is None else list(_coherent(nested, is_outline, surface, ends))
        vortices += coherent or [plain]
    if ends is not None:
        # On fine seeds, the filaments of a vortex that is torn apart dent all its contours.
        highest = max((each.peak for each in vortices), default=-np.inf)
        dented = _outermost(contours, partial(is_outline, deficiency=max(deficiency, _DENTED)))
        torn = (each for each in dented if not _stays_together(each[0], surface, ends))
        found = [_Loop(each.line, surface) for each in vortices]
        for nested in torn:
            if nested[-1].level > highest and not any(f.holds(nested[-1].line[0]) for f in found):
                vortices.append(Vortex(nested[0].line, nested[-1].level, is_coherent=False))
    strongest = max((each.peak for each in vortices if each.is_coherent), default=-np.inf)
    return [each for each in vortices if each.is_coherent or each.peak > strongest]


def _coherent(
    contours: list[_Contour], is_outline: _Test, surface: Surface, ends: np.ndarray
) -> Iterator[Vortex]:
    """Yield the vortices among these contours that stay together, with most of their contents."""

    def qualifies(contour: _Contour) -> bool:
        return is_outline(contour) and _stays_together(contour, surface, ends)

    for nested in _outermost(contours, qualifies):
        if np.mean([_stays_together(each, surface, ends) for each in nested if each.hill]) < 0.5:
            continue
        # A slightly smaller contour that keeps its length is better. If there is none, then shear
        # has parted neighbouring seeds by more than half a turn, and lengths cannot be judged.
        least = _SMALLEST * length_of(nested[0].line)
        large = (each for each in nested if length_of(each.line) >= least and qualifies(each))
        best = next((each for each in large if _keeps_its_length(each, surface, ends)), nested[0])
        yield Vortex(best.line, nested[-1].level, is_coherent=True)


def _outermost(contours: list[_Contour], qualifies: _Test) -> Iterator[list[_Contour]]:
    """Yield each outermost contour that qualifies and holds one peak, and then those within it."""
    contours = list(contours)
    while contours:
        outer = contours.pop(0)
        if outer.hill is None or not qualifies(outer):
            continue
        is_inside = [outer.hill.holds(each.line[0]) for each in contours]
        nested = [outer, *compress(contours, is_inside)]
        if len(nested) >= _NESTED and not _holds_several_peaks(nested):
            yield nested
            contours = list(compress(contours, np.logical_not(is_inside)))
