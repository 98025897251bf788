"""Ridges and vortex boundaries of a field on a `Surface`. NaN marks what cannot be trusted."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from fem_lagrom.particles.domain import point_tree
from fem_lagrom.particles.surface import Surface

_SHORTEST_RIDGE = 5  # Seed spacings.
_SHORTEST_LOOP = 12
_FLAT = 1e-6  # Of the field's size: a second difference that is only round-off.
_PARALLEL = 0.9  # The least cosine between the ridge's normals at the two ends of an edge.
_LEVELS = 100
_NESTED = 3  # Closed contours that a vortex must hold, its boundary among them.


def length_of(line: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(line, axis=0), axis=1).sum())


def _zero_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The share of the way at which a straight line between the values is zero."""
    return np.divide(first, first - second, out=np.zeros_like(first), where=first != second)


def find_ridges(
    surface: Surface, values: np.ndarray, least: float | None = None
) -> list[np.ndarray]:
    """Height ridges: where the field peaks along the direction in which it curves down the most.

    With e the eigenvector of the Hessian's least eigenvalue, those are the lines e . grad = 0 on
    which that eigenvalue is negative, and the larger in size (Eberly; Furst and Pizer's marching
    ridges). Only their parts above `least` are kept; by default a fifth of the field is above it.
    """
    if not np.isfinite(values).any():
        return []
    least = float(np.nanquantile(values, 0.8)) if least is None else least
    stencil = surface.stencil
    slope = stencil.gradient(surface.smoothed(values)[:, None]) @ stencil.tangents
    hessian = stencil.tangents @ stencil.gradient(slope[:, 0])
    is_known = np.isfinite(hessian).all(axis=(1, 2)) & stencil.is_regular
    (xx, xy), (yx, yy) = np.nan_to_num(hessian).transpose(1, 2, 0)
    angle = np.arctan2(-(xy + yx), yy - xx)[:, None] / 2
    across = np.cos(angle) * stencil.tangents[:, 0] + np.sin(angle) * stencil.tangents[:, 1]
    rise = np.einsum("na,na->n", across, np.nan_to_num(slope[:, 0]))
    rise[rise == 0] = np.finfo(float).tiny

    # An eigenvector has no sign, so those at an edge's two ends are first made to agree.
    a, b = surface.edges.T
    agreement = np.sum(across[a] * across[b], axis=1)
    first, second = rise[a], np.where(agreement < 0, -rise[b], rise[b])
    shares = _zero_between(first, second)
    flat = _FLAT * np.abs(values[is_known]).max(initial=0) / stencil.spacing**2
    is_crossed = is_known[a] & is_known[b] & ((first > 0) != (second > 0))
    is_crossed &= surface.along(xx + yy, shares) < -flat
    # Where a ridge ends in a round summit, "across" has no meaning, and the line would hook.
    is_crossed &= np.abs(agreement) > _PARALLEL
    is_crossed &= surface.along(values, shares) >= least
    lines = [surface.line(chain, shares) for chain in surface.trace(is_crossed)]
    long = [line for line in lines if length_of(line) >= _SHORTEST_RIDGE * stencil.spacing]
    return sorted(long, key=length_of, reverse=True)


def is_near(surface: Surface, lines: list[np.ndarray]) -> np.ndarray:
    """Which of the surface's points lie within one seed spacing of a line."""
    return distances_to(lines, surface.points, surface) <= surface.stencil.spacing


def distances_to(lines: list[np.ndarray], points: np.ndarray, surface: Surface) -> np.ndarray:
    """From each point (n, axes) to the nearest point of the lines; infinite if there are none."""
    if not lines:
        return np.full(len(points), np.inf)
    domain, middle = surface.domain, surface.points.mean(axis=0)
    images = domain.shortest(np.concatenate(lines) - middle)
    for axis in np.flatnonzero(np.isfinite(domain.periods)):
        shift = domain.periods[axis] * np.eye(images.shape[1])[axis]
        images = np.concatenate([images - shift, images, images + shift])
    return np.asarray(point_tree(images).query(domain.shortest(points - middle))[0])


class _Loop:
    """A closed line, seen in the plane that fits it best."""

    def __init__(self, line: np.ndarray, surface: Surface) -> None:
        self.line, self._domain, self._centre = line, surface.domain, line[1:].mean(axis=0)
        self._plane = np.linalg.svd(line - self._centre, full_matrices=False)[2][:2].T
        self._flat = (line - self._centre) @ self._plane

    def deficiency(self) -> float:
        """The area between it and its convex hull, as a share of its own."""
        x, y = self._flat.T
        try:
            return ConvexHull(self._flat).volume / abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) * 2 - 1
        except QhullError:
            return np.inf

    def holds(self, point: np.ndarray) -> bool:
        offset = self._domain.shortest(point - self._centre)
        if self._domain.radius and point @ self._centre < 0:
            return False
        x, y = (self._flat - offset @ self._plane).T
        turned = np.unwrap(np.arctan2(y, x))
        return bool(abs(turned[-1] - turned[0]) > np.pi)


class _Contour(NamedTuple):
    level: int  # Counted from the lowest.
    line: np.ndarray
    hill: _Loop | None  # None if it is very short, or goes round a pit.


def _closed_contours(surface: Surface, values: np.ndarray) -> Iterator[_Contour]:
    """From the lowest level upwards."""
    first, second = values[surface.edges.T]
    higher_ends = np.where(first > second, *surface.edges.T)
    spacing = surface.stencil.spacing
    for k, level in enumerate(np.linspace(np.nanmin(values), np.nanmax(values), _LEVELS + 2)[1:-1]):
        is_crossed = ((first > level) != (second > level)) & np.isfinite(first + second)
        shares = _zero_between(first - level, second - level)
        for chain in surface.trace(is_crossed):
            line = surface.line(chain, shares)
            goes_round_the_domain = np.linalg.norm(line[-1] - line[0]) > spacing
            if chain[0] != chain[-1] or goes_round_the_domain:
                continue
            loop = _Loop(line, surface) if length_of(line) >= _SHORTEST_LOOP * spacing else None
            is_hill = loop is not None and loop.holds(surface.points[higher_ends[chain[0]]])
            yield _Contour(k, line, loop if is_hill else None)


def _holds_several_peaks(nested: list[_Contour]) -> bool:
    """Whether they are still apart halfway down. Lesser bumps belong to one vortex."""
    halfway = (nested[0].level + nested[-1].level) // 2
    return sum(each.level == halfway and each.hill is not None for each in nested) > 1


def find_vortices(surface: Surface, values: np.ndarray, deficiency: float) -> list[np.ndarray]:
    """The outermost closed contours that are convex to within `deficiency`, around one peak each.

    On the LAVD these are the boundaries of Haller, Hadjighasem, Farazmand and Huhn.
    """
    if not np.isfinite(values).any():
        return []
    contours, boundaries = list(_closed_contours(surface, values)), []
    while contours:
        outer = contours.pop(0)
        if outer.hill is None or outer.hill.deficiency() > deficiency:
            continue
        is_inside = [outer.hill.holds(each.line[0]) for each in contours]
        nested = [outer, *compress(contours, is_inside)]
        if len(nested) >= _NESTED and not _holds_several_peaks(nested):
            boundaries.append(outer.line)
            contours = list(compress(contours, np.logical_not(is_inside)))
    return boundaries
