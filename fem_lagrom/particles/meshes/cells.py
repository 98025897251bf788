"""A mesh of cells of one shape, through which particles move.

Finite element flows, other solvers' files and unstructured ocean files all build a `CellMesh`. It
prepares the tables with which `locating` finds cells, and calls `mesh_kernels` to move particles.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.jit.particle_vectors import GROUP
from fem_lagrom.core.jit.vectors import aligned
from fem_lagrom.core.shapes import SIDES, Form, Shape, fixed, width
from fem_lagrom.particles.domain import Domain, point_tree
from fem_lagrom.particles.meshes import locating, mesh_kernels
from fem_lagrom.particles.meshes.buckets import NO_BUCKETS, Buckets, buckets_over
from fem_lagrom.particles.swarm import LEFT, Particles, in_threads

_OPEN_FLOW = 1e-3  # A wall is open if its normal velocity exceeds this fraction of the top speed.
_SLIGHT_ANGLE = 0.05  # It is measured in radians.
NUDGE = 1e-5 * np.array([0.8191, 0.5736, 0.3907])  # It picks one cell for a point on a side.
_LONG_STEP = 0.4  # For steps above this fraction of a cell, a lookup is faster than a walk.
_SAMPLED_CELLS = 300  # The number of cells in which the length of a step is estimated.
MOST_BOUNCES = 8  # A displaced particle stops on a wall after this many.
_NEAR = 1e-6  # A point that is this fraction of a cell outside the mesh counts as inside.


class Lattice(NamedTuple):
    """The nodes of a Lagrange element."""

    shape: Shape
    degree: int
    nodes: np.ndarray  # (nodes, dimension), in the reference cell.

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return polynomials (..., monomials, width) from nodal values (..., nodes, components)."""
        nodes, components = values.shape[-2:]
        inverse = np.linalg.inv(self.shape.monomials(self.degree, self.nodes))
        both = np.kron(inverse.T, np.eye(components, width(components)))
        flat = values.reshape(-1, nodes * components) @ both
        return flat.reshape(*values.shape[:-1], width(components))

    def neighbours(self) -> tuple[np.ndarray, ...]:
        """Return the pairs of even nodes that are one step apart along an edge of the cell."""
        steps = self.degree * (self.nodes[:, None] - self.nodes)
        simplex = self.shape.simplex
        # Within a simplex, one step to a neighbour changes two barycentric coordinates.
        within = np.abs(steps[..., :simplex]).sum(-1) + np.abs(steps[..., :simplex].sum(-1))
        return np.nonzero(np.isclose(within / 2 + np.abs(steps[..., simplex:]).sum(-1), 1))

    def sub_cells(self) -> np.ndarray:
        """Return the straight cells between even nodes: (sub-cells, corners), in VTK's order."""
        steps = np.rint(self.nodes * self.degree).astype(int)
        numbers = {tuple(node): k for k, node in enumerate(steps.tolist())}
        pieces = _cut_simplex(self.shape.simplex, self.degree)
        for _ in range(self.shape.dimension - self.shape.simplex):
            pieces = [_extruded(piece, level) for piece in pieces for level in range(self.degree)]
        return np.array([[numbers[corner] for corner in piece] for piece in pieces])


_Corners = list[tuple[int, ...]]


def _cut_simplex(dimension: int, parts: int) -> list[_Corners]:
    """Cut a simplex by Freudenthal's subdivision.

    Each piece is a path along the axes, in cumulative coordinates.
    """
    pieces = []
    units = np.eye(dimension, dtype=int)
    for base in product(range(parts), repeat=dimension):
        for order in permutations(range(dimension)):
            path = np.cumsum([base, *units[list(order)]], axis=0)
            corners = -np.diff(path, axis=1, append=0)
            if corners.min() >= 0:
                pieces.append(list(map(tuple, corners.tolist())))
    return pieces


def _extruded(piece: _Corners, level: int) -> _Corners:
    bottom, top = ([(*corner, height) for corner in piece] for height in (level, level + 1))
    return bottom + (top[::-1] if len(piece) == 2 else top)  # A quadrilateral's corners go round.


def side_keys(corners: Lattice, vertices: np.ndarray) -> np.ndarray:
    """Return each side's sorted vertex numbers (cells, SIDES, 4), padded with -1."""
    keys = np.full((len(vertices), SIDES, 4), -1, np.int64)
    for side, is_on in enumerate(np.abs(corners.shape.slacks(corners.nodes).T) < 1e-12):
        keys[:, side, : is_on.sum()] = np.sort(vertices[:, is_on], axis=1)
    return keys


def equal_pairs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of keys (n, 4) that are equal to each other, and not empty."""
    real = np.flatnonzero(keys[:, 0] >= 0)
    order = real[np.lexsort(keys[real].T)]
    same = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    return order[:-1][same], order[1:][same]


def _sampled(frames: np.ndarray) -> np.ndarray:
    """Return the numbers of about six of the frames."""
    return np.arange(0, len(frames), max(1, len(frames) // 6), dtype=np.int32)


def _with_room(rows: np.ndarray) -> np.ndarray:
    """Return the rows, followed by zeros, because the kernel works on whole groups of particles."""
    return np.concatenate([rows, np.zeros((GROUP, *rows.shape[1:]), rows.dtype)])


def shape_slopes(shape: Shape, degree: int, refs: np.ndarray) -> np.ndarray:
    """Return the monomials' derivatives (n, dimension, monomials) at reference points."""
    derivatives = np.array([shape.derivative(degree, axis) for axis in range(shape.dimension)])
    return np.einsum("nm,dmk->ndk", shape.monomials(degree, refs), derivatives)


def _duals(tangents: np.ndarray) -> np.ndarray:
    """Return the gradients (..., dimension, axes) of the reference coordinates."""
    return np.linalg.solve(tangents @ tangents.swapaxes(-1, -2), tangents)


class CellMesh:
    """Cells with these `points` (cells, nodes, axes) at the nodes of the `geometry` lattice.

    `keys` are the `side_keys`, by which neighbours are found. A side that has none is a wall,
    unless it `is_shared` (cells, SIDES) with a cell that another rank holds.
    """

    def __init__(
        self,
        geometry: Lattice,
        points: np.ndarray,
        keys: np.ndarray,
        domain: Domain,
        is_shared: np.ndarray | None = None,
    ) -> None:
        self.shape = geometry.shape
        self.axes = points.shape[-1]
        self.domain = domain
        self._geometry = geometry
        self._points = points
        self._places = geometry.coefficients(points)
        charts, bends = self._charts(points)
        self.centres = charts[:, 0]
        self.sizes = np.linalg.norm(points - self.centres[:, None], axis=-1).max(axis=1, initial=0)
        neighbours, own_walls = self._neighbours(keys, is_shared)
        self._cells = locating.Cells(
            aligned(charts),
            self._places,
            bends,
            neighbours,
            domain.periods,
            domain.radius,
            own_walls,
        )
        self._kind = locating.Kind(
            place=Form.of(self.shape, geometry.degree, self.axes),
            bend=Form.of(self.shape, geometry.degree, self.shape.dimension),
            is_bent=fixed(int(bends.size > 0)),
            is_periodic=fixed(int(domain.is_periodic)),
            is_sphere=fixed(int(domain.radius > 0)),
        )
        self._wall_midpoints, self._wall_normals = self._wall_geometry(own_walls)

    def _tangents(self, cells: np.ndarray | slice, refs: np.ndarray) -> np.ndarray:
        """Return the tangents (n, dimension, axes) at reference points (n, dimension)."""
        slopes = shape_slopes(self.shape, self._geometry.degree, refs)
        return slopes @ self._places[cells, :, : self.axes]

    def points_at(self, refs: np.ndarray) -> np.ndarray:
        """Return the points (cells, n, axes) that lie at these reference points in every cell."""
        shape, degree, nodes = self._geometry
        return (
            shape.monomials(degree, refs)
            @ np.linalg.inv(shape.monomials(degree, nodes))
            @ self._points
        )

    def duals_at(self, refs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `_duals` (cells, n, dimension, axes) and the Jacobians at reference points."""
        tangents = np.stack([self._tangents(slice(None), ref[None]) for ref in refs], axis=1)
        return _duals(tangents), np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(-1, -2)))

    def _charts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's affine chart, and the nonlinear remainder, if there is one."""
        shape = self.shape
        degree = self._geometry.degree
        centres = self._places[:, 0, : self.axes]
        tangents = self._tangents(slice(None), shape.centre[None])
        inverses = _duals(tangents)
        spare = np.zeros_like(centres)
        if self.domain.radius:
            normals = np.cross(tangents[:, 0], tangents[:, 1])
            spare = normals / np.sum(normals * centres, axis=1, keepdims=True)
            points = points / (points @ spare[..., None])
        charted = (points - centres[:, None]) @ inverses.transpose(0, 2, 1)
        bends = np.empty((0, 0, 0, 0))
        noise = 1e-14 * np.abs(points).max(initial=0) * np.abs(inverses).max(initial=0)
        if np.abs(charted - (self._geometry.nodes - shape.centre)).max(initial=0) > 1e-12 + noise:
            bend = self._geometry.coefficients(charted)
            slopes = [shape.derivative(degree, axis) @ bend for axis in range(shape.dimension)]
            bends = np.stack([bend, *slopes], axis=1)
            if self.axes == shape.dimension == 2 and degree == 1:
                spare = bend[:, -1]  # The coefficient of xi eta.
        columns = inverses.transpose(0, 2, 1).reshape(inverses.shape)
        return np.concatenate([centres[:, None], columns, spare[:, None]], axis=1), bends

    def _neighbours(self, keys: np.ndarray, is_shared: np.ndarray | None) -> tuple[np.ndarray, int]:
        """Return the table of `locating.Cells`, and the number of true walls.

        It also lists the walls.
        """
        flat = keys.reshape(-1, keys.shape[-1])
        left, right = equal_pairs(flat)
        across = np.full(len(flat), -1, np.int32)
        across[left] = right // SIDES
        across[right] = left // SIDES
        is_wall = (across < 0) & (flat[:, 0] >= 0)
        shared = np.zeros_like(is_wall) if is_shared is None else is_shared.ravel()
        own = np.flatnonzero(is_wall & ~shared)
        foreign = np.flatnonzero(is_wall & shared)
        walls = np.concatenate([own, foreign])
        across[walls] = -1 - np.arange(len(walls))
        self.wall_cells, self.wall_sides = np.divmod(walls.astype(np.int32), SIDES)
        return across.reshape(-1, SIDES), len(own)

    def _wall_geometry(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the true walls' midpoints in reference coordinates, and their unit normals."""
        shape = self.shape
        nodes = self._geometry.nodes
        is_on = np.abs(shape.slacks(nodes).T) < 1e-12
        midpoints = (is_on @ nodes / np.maximum(is_on.sum(axis=1), 1)[:, None])[
            self.wall_sides[:count]
        ]
        at_origin = np.nan_to_num(shape.slacks(np.zeros((1, shape.dimension))), posinf=0)
        slopes = np.nan_to_num(shape.slacks(np.eye(shape.dimension)), posinf=0) - at_origin
        tangents = self._tangents(self.wall_cells[:count], midpoints)
        duals = _duals(tangents)
        normals = np.einsum("wd,wda->wa", slopes.T[self.wall_sides[:count]], duals)
        return midpoints, normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def locate(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Walk from `cells` to `points`, updating both; give reference coordinates and walls."""
        return locating.locate(self._cells, points, cells, self._kind)

    def _nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the cells in which walks to the points end, from the nearest centres."""
        nudged = np.ascontiguousarray(points + NUDGE[: self.axes] * self.sizes.min())
        cells = point_tree(self.centres).query(nudged)[1].astype(np.int32)
        self.locate(nudged, cells)
        return cells

    def find(self, points: np.ndarray) -> np.ndarray:
        """Return the cell of each point (n, axes), or -1 if it is in none."""
        if not len(self.centres) or not len(points):
            return np.full(len(points), -1, np.int32)
        cells = self._confirmed(points, self._nearest(points))
        # The nearest centre can lie across an island or a headland: try every cell within reach.
        lost = np.flatnonzero(cells < 0)
        if len(lost):
            tree = point_tree(points[lost])
            near = tree.query_ball_point(self.domain.onto(self.centres), 1.1 * self.sizes)
            tried = lost[np.concatenate(near).astype(int)]
            starts = np.repeat(np.arange(len(near), dtype=np.int32), list(map(len, near)))
            np.maximum.at(cells, tried, self._confirmed(points[tried], starts))
        return cells

    def _confirmed(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the cells that walks from `cells` end in, or -1 where the point is not there."""
        found = np.array(points, float, order="C")
        refs, _ = self.locate(found, cells)
        is_inside = self.shape.slacks(refs).min(axis=1) > -0.02
        if self.axes == self.shape.dimension:
            is_inside = self.shape.slacks(refs).min(axis=1) > -_NEAR
        is_inside &= np.linalg.norm(found - points, axis=1) <= _NEAR * self.sizes[cells]
        if not self.domain.radius:
            reach = np.linalg.norm(self.domain.shortest(points - self.centres[cells]), axis=1)
            is_inside &= reach <= 1.1 * self.sizes[cells]
        return np.where(is_inside, cells, -1).astype(np.int32)

    def values(
        self, frame: np.ndarray, degree: int, cells: np.ndarray, refs: np.ndarray
    ) -> np.ndarray:
        """Return a frame's values (n, components) in these cells at these reference coordinates."""
        components = min(frame.shape[-1], 3)
        return mesh_kernels.evaluate(frame, cells, refs, Form.of(self.shape, degree, components))

    def evaluate(self, frame: np.ndarray, degree: int, particles: Particles) -> np.ndarray:
        """Return a frame's values (n, components) at the particles."""
        refs, _ = self.locate(particles.positions, particles.cells)
        return self.values(frame, degree, particles.cells, refs)

    def motions(
        self,
        frame: np.ndarray,
        degree: int,
        cells: np.ndarray,
        refs: np.ndarray,
        points: np.ndarray,
    ) -> np.ndarray:
        """Return the velocities (n, axes) with which `advect` moves particles at the `points`."""
        form = Form.of(self.shape, degree, self.axes)
        return mesh_kernels.motions(self._cells, frame, cells, refs, points, self._kind, form)

    def return_to_surface(self, points: np.ndarray, cells: np.ndarray, refs: np.ndarray) -> None:
        """Put points back onto a curved surface, as `advect` does after each step."""
        if self.axes > self.shape.dimension:
            mesh_kernels.return_to_surface(self._cells, points, cells, refs, self._kind)

    def at_walls(
        self, frames: np.ndarray, degree: int, chosen: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the frames' values (frames, walls, axes) on the true walls, and their normals."""
        chosen = np.arange(len(frames), dtype=np.int32) if chosen is None else chosen
        cells = chosen[:, None] * frames.shape[1] + self.wall_cells[: len(self._wall_normals)]
        refs = np.tile(self._wall_midpoints, (len(chosen), 1))
        values = self.values(frames.reshape(-1, *frames.shape[2:]), degree, cells.ravel(), refs)
        return values.reshape(*cells.shape, self.axes), self._wall_normals

    def _wall_speeds(self, frames: np.ndarray, degree: int) -> tuple[np.ndarray, float]:
        """Return the fastest flow through each true wall, and their top speed, in a few frames."""
        at_walls, normals = self.at_walls(frames, degree, _sampled(frames))
        through = np.abs(np.einsum("fwa,wa->fw", at_walls, normals)).max(axis=0)
        return through, np.abs(at_walls).max(initial=0)

    def open_walls(
        self, frames: np.ndarray, degree: int, largest: Callable[[float], float] = float
    ) -> np.ndarray:
        """Mark the true walls through which the frames flow.

        `largest` takes a maximum over MPI ranks.
        """
        through, on_walls = self._wall_speeds(frames, degree)
        top_speed = largest(on_walls)
        # Otherwise all the walls are closed.
        if largest(through.max(initial=0)) > _OPEN_FLOW * top_speed:
            top_speed = max(
                top_speed, largest(np.abs(frames[_sampled(frames), :, 0]).max(initial=0))
            )
        return through > _OPEN_FLOW * top_speed

    def clearly_open_walls(
        self, frames: np.ndarray, degree: int, largest: Callable[[float], float] = float
    ) -> np.ndarray:
        """Mark the `open_walls` that a random walk may cross.

        An interpolated flow crosses a curved wall at a slight angle, which must not drain a basin.
        """
        at_walls, normals = self.at_walls(frames, degree)
        through = np.abs(np.einsum("fwa,wa->fw", at_walls, normals))
        is_steep = (through > _SLIGHT_ANGLE * np.linalg.norm(at_walls, axis=2)).any(axis=0)
        return self.open_walls(frames, degree, largest) & is_steep

    @cached_property
    def _buckets(self) -> Buckets:
        """The lookup table of a convex mesh. In any other, a particle could jump over a wall."""
        is_plain = self.axes == self.shape.dimension and not self.domain.is_periodic
        if not is_plain or len(self._wall_normals) < len(self.wall_cells):
            return NO_BUCKETS
        walls = self.values(
            self._places, self._geometry.degree, self.wall_cells, self._wall_midpoints
        )
        for first in range(0, len(walls), 256):
            normals = self._wall_normals[first : first + 256]
            own = walls[first : first + 256]
            heights = normals @ walls.T - np.sum(normals * own, axis=1, keepdims=True)
            if heights.min() < -_NEAR * self.sizes.min():  # The normals point inward.
                return NO_BUCKETS
        return buckets_over(walls.min(axis=0), walls.max(axis=0), len(self.sizes), self._nearest)

    def errors_of_a_step(
        self, frame: np.ndarray, single: np.ndarray, degree: int, step: float, particles: Particles
    ) -> tuple[float, float]:
        """Measure the typical error of one RK4 step in this frame, and that of single precision.

        The first is the change when the step is halved. The second is the change in velocity when
        the frame is rounded to `single`, times the step. The particles themselves do not move.
        """
        whole = particles.copy()
        halves = particles.copy()
        refs, _ = self.locate(whole.positions, whole.cells)
        exact, rounded = (self.values(each, degree, whole.cells, refs) for each in (frame, single))
        frames = np.array([single] * 3)
        is_open = np.zeros(len(self.wall_cells), bool)
        for moved, size in ((whole, step), (halves, step / 2), (halves, step / 2)):
            self.advect(frames, degree, size, moved, is_open)
        stepping = np.median(np.linalg.norm(whole.positions - halves.positions, axis=1))
        return float(stepping), float(np.linalg.norm(step * (exact - rounded), axis=1).mean())

    def advect(
        self,
        frames: np.ndarray,
        degree: int,
        step: float,
        particles: Particles,
        is_open: np.ndarray | None = None,
    ) -> None:
        """Move the particles by RK4 through frames that lie half a `step` apart.

        Unless `is_open` says otherwise, a wall is open if these frames flow through it.
        """
        if is_open is None:
            is_open = self.open_walls(frames, degree)
        form = Form.of(self.shape, degree, self.axes)
        some = slice(None, None, 1 + len(self.sizes) // _SAMPLED_CELLS)
        reach = abs(step) * np.abs(frames[0, some, 0]).max(axis=-1, initial=0)
        buckets = self._buckets if np.mean(reach / self.sizes[some]) > _LONG_STEP else NO_BUCKETS

        def move(share: Particles) -> None:
            refs, _ = self.locate(share.positions, share.cells)
            refs, cells = (_with_room(array) for array in (refs, share.cells))
            mesh_kernels.advect(
                self._cells, buckets, frames, step, is_open, share.positions, refs, cells,
                share.statuses, self._kind, form,
            )  # fmt: skip
            share.cells[:] = cells[: len(share)]

        in_threads(move, particles)

    @cached_property
    def width(self) -> float:
        """The usual width of a cell. It is infinite if there are no cells."""
        return 1.5 * float(np.median(self.sizes)) if len(self.sizes) else np.inf

    def steep_gradient(self, frames: np.ndarray, degree: int) -> float:
        """Return the norm of the gradient that the frames exceed in only 1% of the cells."""
        if not len(self.sizes):
            return 0.0
        count = min(len(self.sizes), _SAMPLED_CELLS)
        some = np.linspace(0, len(self.sizes) - 1, count).astype(int)
        centre = self.shape.centre[None]
        slopes = shape_slopes(self.shape, degree, centre)
        duals = _duals(self._tangents(some, centre))
        gradients = duals.transpose(0, 2, 1) @ slopes @ frames[:, some, :, : self.axes]
        return float(np.quantile(np.linalg.norm(gradients, axis=(2, 3)).max(axis=0), 0.99))

    def along_surface(self, offsets: np.ndarray, particles: Particles) -> np.ndarray:
        """Return the parts of offsets (n, axes) that are tangent to the mesh at the particles."""
        if self.axes == self.shape.dimension:
            return offsets
        if self.domain.radius:
            upward = particles.positions / self.domain.radius
            return offsets - upward * np.sum(offsets * upward, axis=1, keepdims=True)
        refs, _ = self.locate(particles.positions, particles.cells)
        tangents = self._tangents(particles.cells, refs)
        duals = _duals(tangents)
        return np.einsum("na,nda,ndb->nb", offsets, duals, tangents)

    def mirror_images(
        self, points: np.ndarray, on_walls: np.ndarray, walls: np.ndarray
    ) -> np.ndarray:
        """Reflect points (n, axes) in the planes of true `walls`, which pass through `on_walls`."""
        normals = self._wall_normals[walls]
        heights = np.sum((points - on_walls) * normals, axis=1, keepdims=True)
        return points - 2 * heights * normals

    def displace(self, particles: Particles, offsets: np.ndarray, is_open: np.ndarray) -> None:
        """Move the particles by offsets (n, axes). They leave by open walls, and others reflect."""
        points = particles.positions + self.along_surface(offsets, particles)
        rows = np.arange(len(particles))
        for _ in range(MOST_BOUNCES):
            reached = points.copy()
            cells = particles.cells[rows]
            refs, walls = self.locate(reached, cells)
            self.return_to_surface(reached, cells, refs)
            particles.positions[rows] = reached
            particles.cells[rows] = cells
            has_left = np.append(is_open, False)[walls]  # NO_WALL picks the last entry.
            particles.statuses[rows[has_left]] |= LEFT
            bounces = (walls != locating.NO_WALL) & ~has_left
            if not bounces.any():
                break
            points = self.mirror_images(points[bounces], reached[bounces], walls[bounces])
            rows = rows[bounces]
