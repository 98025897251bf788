"""Compiled interpolation and RK4 on rectilinear grids, where a cell is found by arithmetic.

`Grid` calls these kernels. A frame (rows, columns, width) holds the coefficients of a
tensor-product spline, in single or double precision. Positions are always doubles. Each RK4 stage
makes three passes over a block of particles: it finds their cells, interpolates, and moves them.
The first and the last pass are plain loops, which the compiler turns into vector instructions.

Points and velocities are flat arrays, in which the components of one particle are adjacent. The
kernels allocate no arrays and call few library functions, because each of those must be compiled
before a user's first result.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.jit.compiling import compiled, helper, unsigned
from fem_lagrom.core.jit.particle_vectors import store_spline
from fem_lagrom.particles.grids.axes import Lookup
from fem_lagrom.particles.swarm import BEACHED, BLOCK, GAP, LEFT, RK4_ADVANCES, RK4_WEIGHTS

_TOUCH = 1e-2  # A particle has met land or a gap once that has this weight in its velocity.


class GridKind(NamedTuple):
    """The numbers for which a kernel is compiled. Each is the length of a tuple: see `Form`."""

    taps: tuple  # The coefficients along one axis that a value depends on.
    components: tuple
    is_polar: tuple  # Positions and velocities are Cartesian, and the axes are in degrees.


class Hazards(NamedTuple):
    """The places at which a particle is flagged."""

    bits: np.ndarray  # (rows + 1, columns + 1): BEACHED or GAP at each corner of the cells.
    clearance: np.ndarray  # (rows, columns): how many cells a step may cross without a check.


class Workspace(NamedTuple):
    """The working arrays for one block of particles."""

    i: np.ndarray  # The cell of each particle, along x and along y.
    j: np.ndarray
    s: np.ndarray  # The particle's place in that cell, from 0 to 1.
    t: np.ndarray
    previous: np.ndarray  # (4, BLOCK): i, j, s and t at the start of the step.
    angles: np.ndarray  # On a polar grid, the longitude and the latitude of each particle.
    points: np.ndarray  # Where the present RK4 stage is evaluated.
    totals: np.ndarray  # The start of the step, plus the weighted stages so far.
    velocities: np.ndarray
    mixed: np.ndarray  # The weighted sum of the velocities in several frames.

    @classmethod
    def new(cls, dtype: np.dtype) -> "Workspace":
        """Make a workspace for frames of this `dtype`."""
        i, j = np.zeros((2, BLOCK), np.int32)
        (s, t) = np.zeros((2, BLOCK), dtype)
        velocities, mixed = np.zeros((2, 4 * BLOCK), dtype)
        angles, points, totals = np.zeros((3, 3 * BLOCK))
        previous = np.zeros((4, BLOCK), np.float32)
        return cls(i, j, s, t, previous, angles, points, totals, velocities, mixed)


@helper
def _find_intervals(
    axis: Lookup, pairs: np.ndarray, k: int, n: int, intervals: np.ndarray, shares: np.ndarray
) -> None:
    """Find the interval of entry k of each of n pairs, and its place there. It stops at an end."""
    first = axis.nodes[0]
    last = len(axis.nodes) - 2.0
    length = axis.nodes[-1] - first
    period = axis.period
    density = axis.density
    turns_a_length = 1 / period if period else 0.0
    if not len(axis.bins):  # This loop has no branch, so it becomes vector instructions.
        for p in range(n):
            distance = pairs[unsigned(2 * p + k)] - first
            distance -= period * np.floor(distance * turns_a_length)
            place = min(max(0.0, distance), length) * density
            interval = min(np.floor(place), last)
            intervals[p] = np.int32(interval)
            shares[p] = place - interval
        return
    for p in range(n):
        distance = pairs[unsigned(2 * p + k)] - first
        distance = min(max(0.0, distance - period * np.floor(distance * turns_a_length)), length)
        i = np.intp(axis.bins[unsigned(distance * density)])
        while i < last and first + distance > axis.nodes[i + 1]:
            i += 1
        intervals[p] = i
        shares[p] = (first + distance - axis.nodes[i]) / (axis.nodes[i + 1] - axis.nodes[i])


@helper
def _locate(
    x: Lookup, y: Lookup, points: np.ndarray, n: int, work: Workspace, kind: GridKind
) -> None:
    """Put the cells of n points into the workspace."""
    pairs = points
    if len(kind.is_polar):
        pairs = work.angles
        middle = (x.nodes[0] + x.nodes[-1]) / 2
        for p in range(n):
            a = points[3 * p]
            b = points[3 * p + 1]
            c = points[3 * p + 2]
            longitude = np.degrees(np.arctan2(b, a))
            pairs[2 * p] = longitude - 360 * np.rint((longitude - middle) / 360)
            pairs[2 * p + 1] = np.degrees(np.arctan2(c, np.sqrt(a * a + b * b)))
    _find_intervals(x, pairs, 0, n, work.i, work.s)
    _find_intervals(y, pairs, 1, n, work.j, work.t)


@helper
def _interpolate(
    x: Lookup, y: Lookup, frame: np.ndarray, n: int, work: Workspace, kind: GridKind
) -> None:
    """Put the frame's values at the n located points into the workspace's velocities."""
    for p in range(n):
        at = len(kind.components) * p
        cell = (np.intp(work.i[p]), np.intp(work.j[p]))
        offset = (work.s[p], work.t[p])
        store_spline(frame, x.weights, y.weights, cell, offset, kind, work.velocities, at)


@compiled("contract", "nnan", "nsz", allocates=False)
def evaluate(
    x: Lookup,
    y: Lookup,
    frame: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    work: Workspace,
    kind: GridKind,
) -> None:
    """Fill in a frame's `values` at the points. Beyond an edge they are those on the edge."""
    axes = 2 + len(kind.is_polar)
    components = len(kind.components)
    for first in range(0, len(points) // axes, BLOCK):
        n = min(BLOCK, len(points) // axes - first)
        _locate(x, y, points[first * axes :], n, work, kind)
        _interpolate(x, y, frame, n, work, kind)
        for k in range(n * components):
            values[unsigned(first * components + k)] = work.velocities[k]


@compiled("contract", "nnan", "nsz", allocates=False)
def jump(
    x: Lookup,
    y: Lookup,
    frame: np.ndarray,
    node_statuses: np.ndarray,
    positions: np.ndarray,
    statuses: np.ndarray,
    work: Workspace,
    kind: GridKind,
) -> None:
    """Add a frame of displacements to the positions. Unflagged particles take a node's status."""
    for first in range(0, len(statuses), BLOCK):
        n = min(BLOCK, len(statuses) - first)
        _locate(x, y, positions[2 * first :], n, work, kind)
        _interpolate(x, y, frame, n, work, kind)
        for k in range(2 * n):
            positions[unsigned(2 * first + k)] += work.velocities[k]
        for p in range(n):
            if not statuses[first + p]:
                nearest = work.i[p] + (work.s[p] > 0.5), work.j[p] + (work.t[p] > 0.5)
                statuses[first + p] = node_statuses[nearest]


@helper
def _cells_moved(axis: Lookup, start: float, end: float) -> float:
    """Return the displacement between two places, in cells. A period is crossed the short way."""
    cells = len(axis.nodes) - 1.0
    return end - start - (cells * np.floor((end - start) / cells + 0.5) if axis.period else 0.0)


@compiled("contract", allocates=False)
def _first_hazard(bits: np.ndarray, x: float, y: float, dx: float, dy: float) -> int:
    """Return BEACHED, GAP or 0 for the segment from (x, y) to (x + dx, y + dy), in cells."""
    rows = bits.shape[0] - 1.0
    columns = bits.shape[1] - 1.0
    samples = int(2 * max(abs(dx), abs(dy))) + 2
    for k in range(1, samples + 1):
        across = x + dx * k / samples
        along = y + dy * k / samples
        across += rows * ((across < -1e-3) - (across > rows + 1e-3))  # It has crossed a seam.
        along += columns * ((along < -1e-3) - (along > columns + 1e-3))
        i = int(min(across, rows - 1))
        j = int(min(along, columns - 1))
        s = across - i
        t = along - j
        for bit in (BEACHED, GAP):
            low = (1 - t) * (bits[i, j] & bit) + t * (bits[i, j + 1] & bit)
            high = (1 - t) * (bits[i + 1, j] & bit) + t * (bits[i + 1, j + 1] & bit)
            if (1 - s) * low + s * high > _TOUCH * bit:
                return bit
    return 0


@helper
def _flag(
    x: Lookup, y: Lookup, hazards: Hazards, pairs: np.ndarray, statuses: np.ndarray, work: Workspace
) -> None:
    """Flag the particles that met a hazard or left the grid in the step that ended at `pairs`."""
    before = work.previous
    for p in range(len(statuses)):
        i = work.i[p]
        j = work.j[p]
        crossed = max(abs(i - before[0, p]), abs(j - before[1, p]))
        if (crossed < hazards.clearance[unsigned(i), unsigned(j)]) | (statuses[p] != 0):
            continue
        across = np.float64(before[0, p]) + before[2, p]
        along = np.float64(before[1, p]) + before[3, p]
        dx = _cells_moved(x, across, i + work.s[p])
        dy = _cells_moved(y, along, j + work.t[p])
        statuses[p] = _first_hazard(hazards.bits, across, along, dx, dy)
        is_inside = x.low <= pairs[2 * p] <= x.high and y.low <= pairs[2 * p + 1] <= y.high
        if not (statuses[p] or is_inside):
            statuses[p] = LEFT


@helper
def _make_tangent(velocities: np.ndarray, points: np.ndarray, n: int) -> None:
    """Remove the part of each Cartesian velocity that points along the sphere's radius."""
    for p in range(0, 3 * n, 3):
        a = points[p]
        b = points[p + 1]
        c = points[p + 2]
        radial = velocities[p] * a + velocities[p + 1] * b + velocities[p + 2] * c
        for k in range(p, p + 3):
            velocities[k] -= radial / (a * a + b * b + c * c) * points[k]


@helper
def _mix(
    x: Lookup,
    y: Lookup,
    frames: np.ndarray,
    weights: np.ndarray,
    n: int,
    work: Workspace,
    kind: GridKind,
) -> None:
    """Interpolate the weighted sum of the first frames, or with no weights the first alone."""
    for k in range(max(1, len(weights))):
        _interpolate(x, y, frames[k], n, work, kind)
        for m in range(n * len(kind.components) if len(weights) else 0):
            work.mixed[m] = (work.mixed[m] if k else 0.0) + weights[k] * work.velocities[m]
            work.velocities[m] = work.mixed[m]


@compiled("contract", "nnan", "nsz", allocates=False)
def advect(
    x: Lookup,
    y: Lookup,
    frames: np.ndarray,
    weights: np.ndarray,
    h: float,
    hazards: Hazards,
    positions: np.ndarray,
    statuses: np.ndarray,
    work: Workspace,
    kind: GridKind,
) -> None:
    """Move the positions in place by the RK4 method, through instants that lie h / 2 apart.

    Each instant is the sum of the `frames` with one row of the `weights`. If those rows are empty,
    each instant has a frame of its own.

    A particle's status is the first flag that it receives. A flagged particle still moves, beyond
    an edge with the velocity on that edge, so that its neighbours' gradients remain smooth.
    """
    axes = len(kind.components)
    points = work.points
    totals = work.totals
    for first in range(0, len(statuses), BLOCK):
        own = statuses[first : first + BLOCK]
        n = len(own)
        starts = positions[first * axes :]
        for k in range(n * axes):
            points[k] = totals[k] = starts[k]
        # One more stage than the steps have finds the cells in which the last step ends.
        for count in range(4 * (len(weights) // 2) + 1):
            step = count // 4
            stage = count % 4
            _locate(x, y, points, n, work, kind)
            if stage == 0:
                if step > 0:
                    _flag(x, y, hazards, work.angles if len(kind.is_polar) else points, own, work)
                if step == len(weights) // 2:
                    break
                for p in range(n):
                    work.previous[0, p], work.previous[1, p] = work.i[p], work.j[p]
                    work.previous[2, p], work.previous[3, p] = work.s[p], work.t[p]
            instant = 2 * step + (stage + 1) // 2
            used = frames[0 if weights.size else instant :]
            _mix(x, y, used, weights[instant], n, work, kind)
            if len(kind.is_polar):
                _make_tangent(work.velocities, points, n)
            weight = RK4_WEIGHTS[stage] * h
            advance = RK4_ADVANCES[stage] * h
            if stage < 3:
                for k in range(n * axes):
                    totals[k] += weight * work.velocities[k]
                    points[k] = starts[k] + advance * work.velocities[k]
            else:
                for k in range(n * axes):
                    starts[k] = points[k] = totals[k] = totals[k] + weight * work.velocities[k]


@compiled("contract", "nnan", "nsz", allocates=False)
def flag_moves(
    x: Lookup,
    y: Lookup,
    hazards: Hazards,
    starts: np.ndarray,
    ends: np.ndarray,
    statuses: np.ndarray,
    work: Workspace,
    kind: GridKind,
) -> None:
    """Set each status to the first hazard between a start and an end, which are flat arrays."""
    axes = len(kind.components)
    for first in range(0, len(statuses), BLOCK):
        own = statuses[first : first + BLOCK]
        _locate(x, y, starts[first * axes :], len(own), work, kind)
        for p in range(len(own)):
            work.previous[0, p] = work.i[p]
            work.previous[1, p] = work.j[p]
            work.previous[2, p] = work.s[p]
            work.previous[3, p] = work.t[p]
        points = ends[first * axes :]
        _locate(x, y, points, len(own), work, kind)
        _flag(x, y, hazards, work.angles if len(kind.is_polar) else points, own, work)
