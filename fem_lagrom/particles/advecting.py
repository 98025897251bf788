"""Compiled evaluation and RK4 in cells.

A frame (cells, monomials, width) holds each cell's velocity as a polynomial in its reference
coordinates.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.compiling import compiled, helper, unsigned
from fem_lagrom.core.vectors import LANES, add_product, aligned_ones, load, store
from fem_lagrom.particles.buckets import Buckets, cells_near
from fem_lagrom.particles.locating import (
    NO_WALL,
    SLACK,
    Cells,
    Kind,
    dot,
    least_slack,
    moved,
    on_sphere,
    placed,
    point_at,
    reference,
    scaled,
    set_point,
    spare_row,
    walk,
)
from fem_lagrom.particles.shapes import Form, fetch_polynomial, polynomial
from fem_lagrom.particles.swarm import BLOCK, LEFT

WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
"""Of RK4's stages in the step."""
REACHES = (1 / 2, 1 / 2, 1.0, 1 / 6)
"""Of each stage's velocity in the next stage's point; the last goes on from the weighted sum."""

_CACHED = 30_000  # Entries of a frame. From a larger one, cells are fetched ahead of their use.
_AHEAD = 16  # Particles.


@compiled("contract")
def evaluate(frame: np.ndarray, cell: np.ndarray, refs: np.ndarray, form: Form) -> np.ndarray:
    """A frame's values, (n, components), at reference coordinates (n, dimension)."""
    dimension, components = len(form.dimension), len(form.components)
    values = np.empty((len(cell), components))
    for p in range(len(cell)):
        set_point(
            values, p, components, polynomial(frame, cell[p], point_at(refs, p, dimension), form)
        )
    return values


@helper
def _velocity(
    cells: Cells, frame: np.ndarray, c: int, ref: tuple, point: tuple, kind: Kind, form: Form
) -> tuple:
    velocity = polynomial(frame, c, ref, form)
    if len(kind.is_sphere) and len(kind.place.degree) == 1:
        # The particle is the shadow on the sphere of one on the flat cell, so it moves faster.
        velocity = scaled(dot(point, spare_row(cells, c, kind), 3), velocity)
    if len(kind.is_sphere):
        velocity = moved(velocity, -dot(velocity, point, 3) / dot(point, point, 3), point)
    return velocity


@compiled("contract")
def motions(
    cells: Cells,
    frame: np.ndarray,
    cell: np.ndarray,
    refs: np.ndarray,
    points: np.ndarray,
    kind: Kind,
    form: Form,
) -> np.ndarray:
    """The velocities (n, axes) of particles at the `points`. On a sphere they are tangent to it."""
    dimension, axes = len(form.dimension), len(form.components)
    values = np.empty((len(cell), axes))
    for p in range(len(cell)):
        ref, point = point_at(refs, p, dimension), point_at(points, p, axes)
        set_point(values, p, axes, _velocity(cells, frame, cell[p], ref, point, kind, form))
    return values


class _Room(NamedTuple):
    """Working arrays, for a block of particles."""

    starts: np.ndarray  # Flat, for (BLOCK, axes).
    points: np.ndarray  # Where the present stage is.
    velocities: np.ndarray
    totals: np.ndarray  # The weighted sum of the stages so far.
    walls: np.ndarray  # (BLOCK,)
    is_lost: np.ndarray
    lost: np.ndarray


@helper
def _add_scaled(base: np.ndarray, scale: float, more: np.ndarray, n: int, out: np.ndarray) -> None:
    """In whole vectors, for arrays of the room."""
    for k in range(0, n, LANES):
        store(out, k, add_product(load(base, k, LANES), scale, load(more, k, LANES)))


@helper
def _copy(source: np.ndarray, n: int, out: np.ndarray) -> None:
    for k in range(unsigned(n)):
        out.flat[k] = source.flat[k]


@helper
def _find_cells(
    cells: Cells, buckets: Buckets, room: _Room, refs: np.ndarray, cell: np.ndarray, kind: Kind
) -> None:
    """Update `cell` and `refs` for the room's points."""
    dimension, axes, missing = len(kind.place.dimension), len(kind.place.components), 0
    if len(buckets.cells):
        cells_near(buckets, room.points, axes, cell)
    for p in range(len(cell)):
        ref = reference(cells, cell[p], point_at(room.points, p, axes), kind)
        set_point(refs, p, dimension, ref)
    for p in range(len(cell)):
        room.is_lost[p] = least_slack(point_at(refs, p, dimension), kind.place) < -SLACK
    for p in range(len(cell)):
        room.lost[unsigned(missing)] = p
        missing += room.is_lost[p]
    walk(cells, room.points, cell, refs, room.walls, room.lost, missing, kind)


@helper
def _step(
    cells: Cells,
    buckets: Buckets,
    frames: np.ndarray,
    h: float,
    room: _Room,
    block: tuple,
    kind: Kind,
    form: Form,
) -> None:
    """One step through three frames. In short passes, the processor overlaps many particles."""
    positions, refs, cell, fate = block
    starts, points, velocities, totals = room[:4]
    dimension, axes = len(form.dimension), len(form.components)
    size, any_fate = len(cell) * axes, 0
    for p in range(len(cell)):
        any_fate |= fate[p]
    _copy(positions, size, starts)
    _copy(positions, size, points)
    _copy(positions, size, totals)
    for stage in range(4):
        frame = frames[(stage + 1) // 2]
        for p in range(len(cell)):
            if frame.size > _CACHED:
                fetch_polynomial(frame, cell[unsigned(min(p + _AHEAD, len(cell) - 1))], form)
            ref, point = point_at(refs, p, dimension), point_at(points, p, axes)
            set_point(velocities, p, axes, _velocity(cells, frame, cell[p], ref, point, kind, form))
        for p in range(len(cell) if any_fate else 0):
            if fate[p] & LEFT:
                set_point(velocities, p, axes, (0.0, 0.0, 0.0))
        _add_scaled(totals if stage == 3 else starts, h * REACHES[stage], velocities, size, points)
        _add_scaled(totals, h * WEIGHTS[stage], velocities, size, totals)
        for p in range(len(cell) if stage == 3 else 0):
            room.walls[p] = NO_WALL
        _find_cells(cells, buckets, room, refs, cell, kind)
    _copy(points, size, positions)


@compiled("contract", "nnan", "nsz")
def advect(
    cells: Cells,
    buckets: Buckets,
    frames: np.ndarray,
    h: float,
    is_open: np.ndarray,
    positions: np.ndarray,
    references: np.ndarray,
    homes: np.ndarray,
    fates: np.ndarray,
    kind: Kind,
    form: Form,
) -> None:
    """RK4 in place for positions (n, axes), through frames that lie half a step h apart.

    `homes` and `references` are their cells and coordinates there. Particles slide along walls.
    One that meets an open wall at the end of a step stops on it. With `buckets`, each search starts
    from them and not from the particle's last cell.
    """
    dimension, axes = len(form.dimension), len(form.components)
    # Rows a whole page apart would compete for the same places in the cache.
    vectors = aligned_ones(4 * (BLOCK + 40) * axes).reshape(4, -1)
    walls, lost = np.full(BLOCK, NO_WALL, np.int32), np.empty(BLOCK + 1, np.uint32)
    room = _Room(
        vectors[0], vectors[1], vectors[2], vectors[3], walls, np.empty(BLOCK, np.int64), lost
    )
    any_is_open = is_open.any()
    for step in range(len(frames) // 2):
        for first in range(0, len(homes), BLOCK):
            part = slice(first, first + BLOCK)
            block = starts, refs, cell, fate = (
                positions[part], references[part], homes[part], fates[part]
            )  # fmt: skip
            _step(cells, buckets, frames[2 * step :], h, room, block, kind, form)
            for p in range(len(cell) if any_is_open else 0):
                if walls[p] != NO_WALL and is_open[walls[p]]:
                    fate[p] |= LEFT
            if axes > dimension:
                return_to_surface(cells, starts, cell, refs, kind)


@compiled("contract")
def return_to_surface(
    cells: Cells, points: np.ndarray, cell: np.ndarray, refs: np.ndarray, kind: Kind
) -> None:
    """Move points (n, axes), which a step has taken off a surface, back onto it."""
    dimension, axes = len(kind.place.dimension), len(kind.place.components)
    for p in range(len(cell)):
        point = point_at(points, p, axes)
        if len(kind.is_sphere):
            point = on_sphere(point, cells.radius)
        else:
            point = placed(cells, cell[p], point_at(refs, p, dimension), point, kind)
        set_point(points, p, axes, point)
