"""Compiled evaluation and RK4 in cells.

A frame (cells, monomials, width) holds each cell's velocity as a polynomial in its reference
coordinates.
"""

import numpy as np

from fem_lagrom.core.compiling import compiled, helper, unsigned
from fem_lagrom.particles.buckets import Buckets, cell_near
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
from fem_lagrom.particles.shapes import Form, polynomial
from fem_lagrom.particles.swarm import BLOCK, LEFT

WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
"""Of RK4's stages in the step."""
REACHES = (1 / 2, 1 / 2, 1.0, 1 / 6)
"""Of each stage's velocity in the next stage's point; the last goes on from the weighted sum."""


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


@helper
def _add_scaled(base: np.ndarray, scale: float, moves: np.ndarray, n: int, out: np.ndarray) -> None:
    for k in range(unsigned(n)):
        out.flat[k] = base.flat[k] + scale * moves.flat[k]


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
    points, totals = np.empty((BLOCK, axes)), np.empty((BLOCK, axes))
    walls, lost = np.full(BLOCK, NO_WALL, np.int32), np.empty(BLOCK + 1, np.uint32)
    moves = np.empty((BLOCK, axes))
    needs_ending = is_open.any() or axes > dimension
    for step in range(len(frames) // 2):
        for first in range(0, len(homes), BLOCK):
            block = slice(first, first + BLOCK)
            starts, refs, cell, fate = (
                positions[block],
                references[block],
                homes[block],
                fates[block],
            )
            for stage in range(4):
                frame, missing = frames[2 * step + (stage + 1) // 2], 0
                weight, reach = WEIGHTS[stage], REACHES[stage]
                previous = points if stage else starts
                sums = totals if stage else starts
                origins = totals if stage == 3 else starts
                targets = starts if stage == 3 else points
                # In short passes, the processor overlaps many particles.
                for p in range(len(cell)):
                    ref, point = point_at(refs, p, dimension), point_at(previous, p, axes)
                    velocity = _velocity(cells, frame, cell[p], ref, point, kind, form)
                    set_point(moves, p, axes, scaled(0.0 if fate[p] & LEFT else h, velocity))
                _add_scaled(origins, reach, moves, len(cell) * axes, targets)
                _add_scaled(sums, weight, moves, len(cell) * axes, totals)
                for p in range(len(cell) if len(buckets.cells) else 0):
                    cell[p] = cell_near(buckets, point_at(targets, p, axes), axes)
                for p in range(len(cell)):
                    ref = reference(cells, cell[p], point_at(targets, p, axes), kind)
                    set_point(refs, p, dimension, ref)
                for p in range(len(cell)):
                    lost[unsigned(missing)] = p
                    missing += least_slack(point_at(refs, p, dimension), form) < -SLACK
                if stage == 3 and needs_ending:
                    walls[:] = NO_WALL
                walk(cells, targets, cell, refs, walls, lost, missing, kind)
            for p in range(len(cell) if needs_ending else 0):
                if walls[p] != NO_WALL and is_open[walls[p]]:
                    fate[p] |= LEFT
                if axes > dimension:
                    _return_to_surface(
                        cells, starts, p, cell[p], point_at(refs, p, dimension), kind
                    )


@helper
def _return_to_surface(
    cells: Cells, points: np.ndarray, p: int, c: int, ref: tuple, kind: Kind
) -> None:
    axes = len(kind.place.components)
    point = point_at(points, p, axes)
    if len(kind.is_sphere):
        set_point(points, p, axes, on_sphere(point, cells.radius))
    else:
        set_point(points, p, axes, placed(cells, c, ref, point, kind))
