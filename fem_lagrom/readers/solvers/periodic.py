"""Joins the opposite sides of a solver's mesh, along the axes that the user calls periodic.

Some files repeat their first plane of points at the far side, and others leave it out. In the
second case the period comes from the user, and a layer of cells is added to fill it.
"""

from collections.abc import Collection, Mapping

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.particles.domain import point_tree
from fem_lagrom.readers.meshes import first_coincident
from fem_lagrom.readers.options import unclear_period
from fem_lagrom.readers.solvers.mesh_data import FileField, spanned_axes

_SAME = 1e-5  # Lengths that differ by less than this fraction of the period are equal.


def periods_of(field: FileField, wanted: Mapping[str, float | None]) -> np.ndarray:
    """Return the periods along x, y and z, for the axes that the user named."""
    points = field.geometry.points
    names = ["xyz"[axis] for axis in spanned_axes(points)]
    periods = np.full(3, np.inf)
    for name, given in wanted.items():
        if name not in names:
            raise unknown("periodic axis", name, names)
        axis = "xyz".index(name)
        extent, step = _extent_and_step(points[:, axis])
        period = given or extent
        # Points at half a step from 0 are the centres of cells, whose two ends may agree by chance.
        are_centres = abs(points[:, axis].min() / step % 1 - 0.5) < 1e-3 and not field.is_on_cells
        if not given and are_centres:
            raise unclear_seam(field, axis)
        if abs(period - extent) < 0.01 * step:
            period = extent
        elif field.is_on_cells or not extent < period < extent + 2 * step:
            raise InputError(
                f"The period {period:g} does not fit {field.label}, which spans {extent:.8g} along "
                f"{name}."
            )
        periods[axis] = period
    return periods


def stated_periods(field: FileField, cyclic_patches: Collection[str]) -> np.ndarray:
    """Return the periods along x, y and z of a box whose opposite sides are these patches."""
    points = field.geometry.points
    faces = [each for name in cyclic_patches for each in field.geometry.patches.get(name, [])]
    corners = np.concatenate([np.empty((0, 3)), *(each.reshape(-1, 3) for each in faces)])
    extents = np.ptp(points, axis=0)
    slack = _SAME * extents
    is_cyclic = np.zeros(len(points), bool)
    if len(corners):
        is_cyclic = point_tree(corners).query(points)[0] <= slack.min()
    on_sides = np.minimum(points - points.min(axis=0), points.max(axis=0) - points) <= slack
    is_periodic = (is_cyclic[:, None] | ~on_sides).all(axis=0)
    is_explained = on_sides[is_cyclic][:, is_periodic].any(axis=1).all()
    if not (is_explained and set(cyclic_patches) <= field.geometry.patches.keys()):
        raise InputError(
            f"The cyclic patches of {field.label} are not whole, opposite sides of one box. Name "
            "the axes that repeat with `periodic`, or pass `periodic='none'` to flag the particles "
            "that reach those patches."
        )
    return np.where(is_periodic, extents, np.inf)


def _extent_and_step(coordinates: np.ndarray) -> tuple[float, float]:
    """Return the range of the coordinates, and the distance from the lowest to the next."""
    heights = coordinates - coordinates.min()
    return heights.max(), heights[heights > _SAME * heights.max()].min()


def unclear_seam(field: FileField, axis: int) -> InputError:
    return unclear_period(field.label, axis, *_extent_and_step(field.geometry.points[:, axis]))


def with_whole_periods(field: FileField, periods: np.ndarray) -> FileField:
    """Add a layer of cells along each axis whose period is longer than the mesh."""
    for axis in np.flatnonzero(np.isfinite(periods)).tolist():
        if periods[axis] > np.ptp(field.geometry.points[:, axis]) * (1 + _SAME):
            field = _with_a_layer(field, axis, periods[axis])
    return field


def _with_a_layer(field: FileField, axis: int, period: float) -> FileField:
    """Copy the first layer of cells beyond the last, where it ends on the first plane's image."""
    geometry = field.geometry
    points = geometry.points
    heights = points[:, axis] - points[:, axis].min()
    is_first = heights < _SAME * period
    first = np.flatnonzero(is_first)
    last = np.flatnonzero(heights > heights.max() - _SAME * period)
    across = np.delete(points, axis, axis=1)
    misses, in_first = point_tree(across[first]).query(across)
    other_misses, in_last = point_tree(across[last]).query(across)
    layers = [block.rows(is_first[block.nodes].any(axis=1)) for block in geometry.blocks]
    count = geometry.cell_count
    added = []
    for layer in (each for each in layers if len(each.nodes)):
        is_straight = layer.shape is not None and layer.degree == 1
        if not is_straight or (misses + other_misses)[layer.nodes].max() > _SAME * period:
            raise InputError(
                f"The cells of {field.label} do not lie in layers along {'xyz'[axis]}, so its "
                "period cannot be filled. Write it with its last plane of points."
            )
        nodes = np.where(is_first, last[in_last], len(points) + in_first)[layer.nodes]
        added.append(layer._replace(nodes=nodes, owners=count + np.arange(len(nodes))))
        count += len(nodes)
    points = np.vstack([points, points[first] + period * np.eye(3)[axis]])
    geometry = geometry._replace(points=points, blocks=geometry.blocks + added, cell_count=count)
    return field._replace(geometry=geometry, values=np.vstack([field.values, field.values[first]]))


def first_images(points: np.ndarray, periods: np.ndarray, tolerance: float) -> np.ndarray:
    """For each point (n, axes), return the first that is the same place in a periodic domain."""
    is_far = points - points.min(axis=0) > periods - tolerance
    return first_coincident(np.where(is_far, points.min(axis=0), points), tolerance)
