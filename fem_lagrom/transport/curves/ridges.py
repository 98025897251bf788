"""Ridges of a field on a `Surface`. NaN marks values that cannot be trusted.

The field is usually an FTLE. `finding` puts the lines that are found here on a map.
"""

import numpy as np

from fem_lagrom.particles.domain import point_tree
from fem_lagrom.transport.curves.surface import Surface

_SHORTEST_RIDGE = 5  # It is measured in seed spacings.
_FLAT = 1e-6  # A second difference below this fraction of the field's size is round-off.
_PARALLEL = 0.9  # The least cosine between the ridge's normals at the two ends of an edge.
_ASTRAY = 0.35  # The sine of the angle between a line and its crest, above which it has left it.


def length_of(line: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(line, axis=0), axis=1).sum())


def zero_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the fraction of the way at which a straight line between the values is zero."""
    return np.divide(first, first - second, out=np.zeros_like(first), where=first != second)


def find_ridges(
    surface: Surface, values: np.ndarray, least: float | None = None
) -> list[np.ndarray]:
    """Find the height ridges, where the field peaks along its direction of most negative curvature.

    With e the eigenvector of the Hessian's least eigenvalue, those are the lines e . grad = 0 on
    which that eigenvalue is negative, and the larger in size (Eberly; Furst and Pizer's marching
    ridges). Only their parts above `least` are kept; by default a fifth of the field is above it.
    """
    if not np.isfinite(values).any():
        return []
    least = float(np.nanquantile(values, 0.8)) if least is None else least
    stencil = surface.stencil
    slope = stencil.gradient(surface.smoothed(values)[:, None]) @ stencil.tangents
    hessian = stencil.surface_gradient(slope[:, 0])
    is_known = np.isfinite(hessian).all(axis=(1, 2)) & stencil.is_regular
    (xx, xy), (yx, yy) = np.nan_to_num(hessian).transpose(1, 2, 0)
    angle = np.arctan2(-(xy + yx), yy - xx)[:, None] / 2
    across = np.cos(angle) * stencil.tangents[:, 0] + np.sin(angle) * stencil.tangents[:, 1]
    rise = np.einsum("na,na->n", across, np.nan_to_num(slope[:, 0]))
    rise[rise == 0] = np.finfo(float).tiny

    # An eigenvector has no sign, so those at an edge's two ends are first made to agree.
    a, b = surface.edges.T
    agreement = np.sum(across[a] * across[b], axis=1)
    first = rise[a]
    second = np.where(agreement < 0, -rise[b], rise[b])
    shares = zero_between(first, second)
    flat = _FLAT * np.abs(values[is_known]).max(initial=0) / stencil.spacing**2
    is_crossed = is_known[a] & is_known[b] & ((first > 0) != (second > 0))
    is_crossed &= surface.along(xx + yy, shares) < -flat
    # Where a ridge ends in a round summit, "across" has no meaning, and the line would hook.
    is_crossed &= np.abs(agreement) > _PARALLEL
    is_crossed &= surface.along(values, shares) >= least
    normals = across[a] + np.sign(agreement)[:, None] * across[b]
    lines = []
    for chain in surface.trace(is_crossed):
        line = surface.line(chain, shares)
        if length_of(line) < _SHORTEST_RIDGE * stencil.spacing:
            continue
        parts = _on_the_crest(line, normals[chain], stencil.spacing)
        # A field that is highest on a wall has false ridges there, which branch off the wall.
        lines += [line[part] for part in parts if surface.is_inner_edge[chain[part]].any()]
    long = [line for line in lines if length_of(line) >= _SHORTEST_RIDGE * stencil.spacing]
    return sorted(long, key=length_of, reverse=True)


def _on_the_crest(line: np.ndarray, normals: np.ndarray, spacing: float) -> list[slice]:
    """Return the parts of a line that run along the crest, at right angles to the `normals`.

    Where a ridge fades, the line e . grad = 0 goes on sideways, over the ridge's shoulder. That
    makes a hook, or a fork. Brief departures between two long parts are only noise, and are kept.
    """
    along = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))])
    behind, ahead = (
        np.column_stack([np.interp(along + reach, along, column) for column in line.T])
        for reach in (-spacing, spacing)
    )
    sizes = np.linalg.norm(ahead - behind, axis=1) * np.linalg.norm(normals, axis=1)
    is_on = np.abs(np.sum((ahead - behind) * normals, axis=1)) <= _ASTRAY * sizes
    runs = np.flatnonzero(np.diff(is_on, prepend=False, append=False)).reshape(-1, 2)
    parts: list[list[int]] = []
    for first, end in runs[along[runs[:, 1] - 1] - along[runs[:, 0]] >= 3 * spacing].tolist():
        if parts and along[first] - along[parts[-1][1] - 1] <= _SHORTEST_RIDGE * spacing:
            parts[-1][1] = end
        else:
            parts.append([first, end])
    return [slice(*part) for part in parts]


def is_near(surface: Surface, lines: list[np.ndarray]) -> np.ndarray:
    """Mark the surface's points that lie within one seed spacing of a line."""
    return distances_to(lines, surface.points, surface) <= surface.stencil.spacing


def distances_to(lines: list[np.ndarray], points: np.ndarray, surface: Surface) -> np.ndarray:
    """Return the distance from each point (n, axes) to the lines, or infinity if there are none."""
    if not lines:
        return np.full(len(points), np.inf)
    domain = surface.domain
    middle = surface.points.mean(axis=0)
    images = domain.shortest(np.concatenate(lines) - middle)
    for axis in np.flatnonzero(np.isfinite(domain.periods)):
        shift = domain.periods[axis] * np.eye(images.shape[1])[axis]
        images = np.concatenate([images - shift, images, images + shift])
    return np.asarray(point_tree(images).query(domain.shortest(points - middle))[0])
