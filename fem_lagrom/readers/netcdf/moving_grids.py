"""Reads grids whose coordinates change with time, such as a WRF nest that follows a storm.

The layouts need a fixed grid. So if a grid slides along its own lines, `reader.py` uses the grid of
the first frame, and each later array is shifted to its true place on that grid.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import ndimage

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.domain import point_tree
from fem_lagrom.readers.netcdf.component import Component
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair

_RIGID = 0.1  # In a sliding grid, the points' shifts differ by less than this many cells.


def _at(component: Component, pair: CoordinatePair, k: int) -> CoordinatePair:
    x, y = (component.variable_at(str(each.name), k).squeeze() for each in pair.both)
    return pair._replace(x=x.assign_attrs(pair.x.attrs), y=y.assign_attrs(pair.y.attrs))


def _moves(component: Component, pair: CoordinatePair) -> bool:
    """Tell whether the grid moves.

    It compares one corner in every frame, and all points in the last.
    """
    stored = component.dataset.variables.get(pair.x.name)
    if stored is None or component.time_dim not in stored.dims:
        return False
    corner = dict.fromkeys((*pair.x.dims, *pair.y.dims), 0)
    last = len(component.times) - 1
    for k in range(last, 0, -1):
        for first, later in zip(pair.both, _at(component, pair, k).both, strict=True):
            at = {} if k == last else {dim: corner[dim] for dim in first.dims}
            slack = 1e-4 * float(first.max() - first.min())
            if (np.abs(later.isel(at).values - first.isel(at).values) > slack).any():
                return True
    return False


def _shift(first: np.ndarray, later: np.ndarray) -> np.ndarray | None:
    """Find the indices (2,) that the first grid's point (0, 0) has in the later grid.

    They are NaN if the grids do not overlap. The result is None if the grid has changed its shape.
    """
    shape = np.array(first.shape[:2])
    own = np.indices(first.shape[:2]).reshape(2, -1).T[:: max(1, shape.prod() // 400)]
    places = first[tuple(own.T)]
    nearest = point_tree(later.reshape(shape.prod(), -1)).query(places)[1]
    found = np.column_stack(np.unravel_index(nearest, shape))
    is_inside = ((found > 0) & (found < shape - 1)).all(axis=1)
    if not is_inside.any():
        return np.full(2, np.nan)
    tangents = np.stack(np.gradient(later, axis=(0, 1)), axis=-1)[tuple(found.T)]
    rest = np.einsum("nia,na->ni", np.linalg.pinv(tangents), places - later[tuple(found.T)])
    shifts = (found + rest - own)[is_inside]
    shift = np.median(shifts, axis=0)
    if np.abs(shifts - shift).max() > _RIGID:
        return None
    return np.where(np.abs(shift - shift.round()) < 0.02, shift.round(), shift)


def follow(
    components: Sequence[Component],
    pair: CoordinatePair,
    dims: Sequence[str] | None,
    choice: str | None,
) -> str:
    """Make the components allow for any motion of the grid, and return the fact.

    `pair` holds the coordinates of the first frame. `dims` are its dimensions along x and y, or
    None on a mesh.
    """
    u = components[0]
    if not _moves(u, pair):
        return "fixed"
    if choice == "freeze":
        return "it moves, but every frame is placed on the grid of the first"
    refusal = InputError(
        f"The grid '{pair.x.name}' changes with time, and does not just slide along its own lines. "
        "Interpolate the data onto a fixed grid, or pass `moving_grid='freeze'` to ignore the "
        "motion."
    )
    if dims is None or pair.x.ndim == 1:
        raise refusal
    first = pair.points(dims)

    @cache
    def shift_of(k: int) -> np.ndarray:
        if (shift := _shift(first, _at(u, pair, k).points(dims))) is None:
            raise refusal
        return shift

    def on_first_grid(k: int, array: np.ndarray) -> np.ndarray:
        if np.isnan(shift := shift_of(k)).any():
            return np.full_like(array, np.nan)
        order = 0 if (shift == shift.round()).all() else 1
        return ndimage.shift(array, -shift, order=order, cval=np.nan)

    for component in components:
        component.adjustments.append(on_first_grid)
    shift_of(len(u.times) - 1)
    return "it moves, and each frame is put in its true place on the grid of the first"
