"""Compiled evaluation and RK4 in the cells of a mesh. `CellMesh` calls these kernels.

A frame (cells, monomials, width) holds each cell's velocity as a polynomial in its reference
coordinates, in single or double precision. Positions are always doubles. Each RK4 stage makes
several short passes over a block of particles, in which the processor overlaps their work.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.jit.compiling import compiled, helper, unsigned
from fem_lagrom.core.jit.particle_vectors import (
    GROUP,
    fetch_polynomial,
    polynomial,
    polynomials,
    references,
)
from fem_lagrom.core.jit.vectors import LANES, add_product, aligned_ones, load, store
from fem_lagrom.core.shapes import Form
from fem_lagrom.particles.meshes.buckets import Buckets, cells_near
from fem_lagrom.particles.meshes.locating import (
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
from fem_lagrom.particles.swarm import BLOCK, LEFT, RK4_ADVANCES, RK4_WEIGHTS

# The first read of a cell's polynomial waits for main memory, which took half of the time. So a
# frame that many particles use is read through once in order, and else cells are fetched ahead.
_SMALL_FRAME, _LARGE_FRAME = 2**14, 2**21  # They are measured in bytes.


@compiled("contract")
def evaluate(frame: np.ndarray, cell: np.ndarray, refs: np.ndarray, form: Form) -> np.ndarray:
    """Return a frame's values, (n, components), at reference coordinates (n, dimension)."""
    dimension = len(form.dimension)
    components = len(form.components)
    values = np.empty((len(cell), components))
    for p in range(len(cell)):
        set_point(
            values, p, components, polynomial(frame, cell[p], point_at(refs, p, dimension), form)
        )
    return values


@helper
def _along_sphere(cells: Cells, velocity: tuple, c: int, point: tuple, kind: Kind) -> tuple:
    """Return the velocity with which a particle moves.

    It differs from the given one on a sphere.
    """
    if len(kind.is_sphere) and len(kind.place.degree) == 1:
        # The particle is the radial projection of one on the flat cell, so it moves faster.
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
    """Return the velocities (n, axes) of particles at the `points`.

    On a sphere they are tangent to it.
    """
    dimension = len(form.dimension)
    axes = len(form.components)
    values = np.empty((len(cell), axes))
    for p in range(len(cell)):
        ref = point_at(refs, p, dimension)
        point = point_at(points, p, axes)
        velocity = polynomial(frame, cell[p], ref, form)
        set_point(values, p, axes, _along_sphere(cells, velocity, cell[p], point, kind))
    return values


class _Workspace(NamedTuple):
    """The working arrays for one block of particles. The first four are flat, for (BLOCK, axes)."""

    starts: np.ndarray  # The positions at the start of the step.
    points: np.ndarray  # Where the present RK4 stage is evaluated.
    velocities: np.ndarray
    totals: np.ndarray  # The start, plus the weighted stages so far.
    walls: np.ndarray  # The wall that each particle has met, or NO_WALL.
    is_lost: np.ndarray  # Whether a particle lies outside the cell that it has.
    lost: np.ndarray  # The numbers of those particles.


@helper
def _add_scaled(base: np.ndarray, scale: float, more: np.ndarray, n: int, out: np.ndarray) -> None:
    """Set out[:n] = base + scale * more, in whole vectors. The workspace has room for those."""
    for k in range(0, n, LANES):
        store(out, k, add_product(load(base, k, LANES), scale, load(more, k, LANES)))


@helper
def _copy(source: np.ndarray, n: int, out: np.ndarray) -> None:
    for k in range(unsigned(n)):
        out.flat[k] = source.flat[k]


@helper
def _read_into_cache(frame: np.ndarray) -> float:
    """Read one entry of each cache line. The caller must store the sum, or the loop is dropped."""
    total = 0.0
    for k in range(0, frame.size, 64 // frame.itemsize):
        total += frame.flat[unsigned(k)]
    return total


@helper
def _find_cells(
    cells: Cells, buckets: Buckets, work: _Workspace, refs: np.ndarray, cell: np.ndarray, kind: Kind
) -> None:
    """Update the cells and the reference coordinates `refs` for the workspace's points."""
    dimension = len(kind.place.dimension)
    axes = len(kind.place.components)
    missing = 0
    if len(buckets.cells):
        cells_near(buckets, work.points, axes, cell)
    if axes == dimension == 2 and not len(kind.is_bent) and not len(kind.is_periodic):
        for p in range(0, len(cell), GROUP):
            references(cells.charts, cell, work.points, refs, p, kind.place)
    else:
        for p in range(len(cell)):
            ref = reference(cells, cell[p], point_at(work.points, p, axes), kind)
            set_point(refs, p, dimension, ref)
    for p in range(len(cell)):
        work.is_lost[p] = least_slack(point_at(refs, p, dimension), kind.place) < -SLACK
    for p in range(len(cell)):
        work.lost[unsigned(missing)] = p
        missing += work.is_lost[p]
    walk(cells, work.points, cell, refs, work.walls, work.lost, missing, kind)


@helper
def _step(
    cells: Cells,
    buckets: Buckets,
    frames: np.ndarray,
    h: float,
    fetches: bool,
    work: _Workspace,
    block: tuple,
    kind: Kind,
    form: Form,
) -> None:
    """Move a block of particles by one RK4 step, through the first three frames."""
    positions, refs, cell, status = block
    starts, points, velocities, totals = work[:4]
    axes = len(form.components)
    size = len(cell) * axes
    any_status = 0
    for p in range(len(cell)):
        any_status |= status[p]
    _copy(positions, size, starts)
    _copy(positions, size, points)
    _copy(positions, size, totals)
    for stage in range(4):
        frame = frames[(stage + 1) // 2]
        if fetches:
            for p in range(len(cell)):
                fetch_polynomial(frame, cell[p], form)
        for p in range(0, len(cell), GROUP):
            polynomials(frame, cell, refs, velocities, p, form)
        if len(kind.is_sphere):
            for p in range(len(cell)):
                velocity = point_at(velocities, p, axes)
                point = point_at(points, p, axes)
                set_point(velocities, p, axes, _along_sphere(cells, velocity, cell[p], point, kind))
        if any_status:
            for p in range(len(cell)):
                if status[p] & LEFT:
                    set_point(velocities, p, axes, (0.0, 0.0, 0.0))
        origin = totals if stage == 3 else starts
        _add_scaled(origin, h * RK4_ADVANCES[stage], velocities, size, points)
        _add_scaled(totals, h * RK4_WEIGHTS[stage], velocities, size, totals)
        if stage == 3:  # Only a wall that the whole step reaches can stop a particle.
            for p in range(len(cell)):
                work.walls[p] = NO_WALL
        _find_cells(cells, buckets, work, refs, cell, kind)
    _copy(points, size, positions)


@compiled("contract", "nnan", "nsz")
def advect(
    cells: Cells,
    buckets: Buckets,
    frames: np.ndarray,
    h: float,
    is_open: np.ndarray,
    positions: np.ndarray,
    all_refs: np.ndarray,
    homes: np.ndarray,
    statuses: np.ndarray,
    kind: Kind,
    form: Form,
) -> None:
    """Move positions (n, axes) in place by the RK4 method, through frames that lie h / 2 apart.

    `homes` and `all_refs` are the particles' cells and their coordinates there. Both are padded to
    a whole GROUP. Particles slide along walls, and one that meets an open wall at the end of a step
    stops on it. If there are `buckets`, each search for a cell starts from them, and not from the
    particle's last cell.
    """
    dimension = len(form.dimension)
    axes = len(form.components)
    # Rows that lay a whole page apart would compete for the same places in the cache.
    vectors = aligned_ones(4 * (BLOCK + 40) * axes).reshape(4, -1)
    walls = np.full(BLOCK, NO_WALL, np.int32)
    lost = np.empty(BLOCK + 1, np.uint32)
    work = _Workspace(
        vectors[0], vectors[1], vectors[2], vectors[3], walls, np.empty(BLOCK, np.int64), lost
    )
    any_is_open = is_open.any()
    size = frames[0].size * frames.itemsize
    reads_ahead = _SMALL_FRAME < size <= _LARGE_FRAME and len(homes) > frames.shape[1]
    fetches = size > _SMALL_FRAME and not reads_ahead
    for step in range(len(frames) // 2):
        if reads_ahead:
            work.totals[0] = _read_into_cache(frames[2 * step + (step > 0) : 2 * step + 3])
        for first in range(0, len(positions), BLOCK):
            part = slice(first, min(first + BLOCK, len(positions)))
            block = starts, refs, cell, status = (
                positions[part], all_refs[part], homes[part], statuses[part]
            )  # fmt: skip
            _step(cells, buckets, frames[2 * step :], h, fetches, work, block, kind, form)
            if any_is_open:
                for p in range(len(cell)):
                    if walls[p] != NO_WALL and is_open[walls[p]]:
                        status[p] |= LEFT
            if axes > dimension:
                return_to_surface(cells, starts, cell, refs, kind)


@compiled("contract")
def return_to_surface(
    cells: Cells, points: np.ndarray, cell: np.ndarray, refs: np.ndarray, kind: Kind
) -> None:
    """Move points (n, axes), which a step has taken off a surface, back onto it."""
    dimension = len(kind.place.dimension)
    axes = len(kind.place.components)
    for p in range(len(cell)):
        point = point_at(points, p, axes)
        if len(kind.is_sphere):
            point = on_sphere(point, cells.radius)
        else:
            point = placed(cells, cell[p], point_at(refs, p, dimension), point, kind)
        set_point(points, p, axes, point)
