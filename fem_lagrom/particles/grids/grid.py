"""A rectilinear grid through which particles move, and the links between a grid's points.

The layouts of `netcdf` pack a file's velocity into spline frames here, and `grid_kernels` moves
the particles through them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_cdt
from scipy.sparse import csr_array

from fem_lagrom.core.shapes import fixed, width
from fem_lagrom.particles.grids import grid_kernels
from fem_lagrom.particles.grids.axes import Axis
from fem_lagrom.particles.grids.grid_kernels import GridKind, Hazards, Workspace, flag_moves
from fem_lagrom.particles.swarm import Particles, in_threads

_FAR = 255  # The largest clearance, in cells.
_SAMPLED_LINES = 16


@dataclass(frozen=True)
class Mixtures:
    """The frames `weights @ stored`, which are summed only at the particles that need them."""

    stored: np.ndarray  # (frames, rows, columns, width)
    weights: np.ndarray  # (instants, frames)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, instants: slice) -> "Mixtures":
        return Mixtures(self.stored, self.weights[instants])


class Grid:
    """The product of two axes of one degree, each of which may be periodic.

    Positions are pairs (x, y), and velocities their rates. If the grid `is_polar`, its axes are
    longitude and latitude, but positions and velocities are Cartesian, which carries them smoothly
    over the poles.
    """

    def __init__(self, x: Axis, y: Axis, is_polar: bool = False) -> None:
        self.x = x
        self.y = y
        self.is_polar = is_polar
        self.shape = (len(x), len(y))

    def _kind(self, frame: np.ndarray) -> GridKind:
        components = min(frame.shape[-1], 3)
        return GridKind(*map(fixed, (self.x.degree + 1, components, int(self.is_polar))))

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Make a frame from values (nodes, components), whose nodes have y running fastest."""
        components = values.shape[-1]
        across = self.x.coefficients(values.reshape(*self.shape, components))
        both = self.y.coefficients(across.swapaxes(0, 1)).swapaxes(0, 1)
        frame = np.zeros((*both.shape[:2], width(components)))
        frame[..., :components] = both
        return frame

    def _run(self, kernel: Any, frames: np.ndarray, *arguments: Any) -> None:
        """Call a kernel, with the axes and a workspace in the precision of the frames."""
        x, y = (axis.lookup(frames.dtype) for axis in (self.x, self.y))
        kernel(x, y, frames, *arguments, Workspace.new(frames.dtype), self._kind(frames))

    def evaluate(self, frame: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return a frame's values (n, components) at the positions."""
        points = np.ascontiguousarray(positions, dtype=float).ravel()
        values = np.empty((len(positions), min(frame.shape[-1], 3)))
        self._run(grid_kernels.evaluate, frame, points, values.ravel())
        return values

    def interpolation_error(self, frame: np.ndarray) -> float:
        """Estimate the spline's typical error between the nodes, relative to its typical value.

        With differences d of the coefficients, the error in the middle of an interval is about
        d^2 / 8 for a linear spline, and d^4 / 384 for a cubic one. The median ignores a coast.
        """
        order = self.x.degree + 1
        errors = []
        for lines in (frame, frame.swapaxes(0, 1)):
            some = lines[:: 1 + len(lines) // _SAMPLED_LINES]
            differences = np.abs(np.diff(some, order, axis=1)).sum(axis=-1)
            sizes = np.abs(some[:, order // 2 : -order // 2]).sum(axis=-1)
            if (is_moving := sizes > 1e-3 * sizes.max(initial=0)).any():
                errors.append(np.median(differences[is_moving] / sizes[is_moving]))
        return float(max(errors, default=0.0)) / (8 if order == 2 else 384)

    def _at_corners(self, values: np.ndarray) -> np.ndarray:
        """Return the nodes' values at all the cells' corners.

        A periodic axis repeats its first node.
        """
        repeats = [(0, int(bool(axis.period))) for axis in (self.x, self.y)]
        return np.pad(values.reshape(self.shape), repeats, "wrap")

    def contains(self, positions: np.ndarray) -> np.ndarray:
        """Tell which of the pairs (x, y) lie on the grid."""
        (x, y) = positions.T
        (west, east) = self.x.limits
        (south, north) = self.y.limits
        return (west <= x) & (x <= east) & (south <= y) & (y <= north)

    def jump(self, frame: np.ndarray, statuses: np.ndarray, particles: Particles) -> None:
        """Displace the particles by a frame. Unflagged ones take the nearest node's status."""
        on_nodes = self._at_corners(statuses)

        def move(share: Particles) -> None:
            self._run(grid_kernels.jump, frame, on_nodes, share.flat_positions, share.statuses)

        in_threads(move, particles)

    def hazards(self, bits: np.ndarray) -> "GridHazards":
        """Make the table that `advect` needs, from each node's BEACHED or GAP."""
        bits = self._at_corners(bits.astype(np.uint8))
        is_clear = (bits[:-1, :-1] | bits[1:, :-1] | bits[:-1, 1:] | bits[1:, 1:]) == 0
        clearance = np.full(is_clear.shape, _FAR, np.uint8)
        if not is_clear.all():  # A step across a seam counts as long, so distances need not wrap.
            clearance[:] = np.minimum(distance_transform_cdt(is_clear), _FAR)
        # A particle that has left is located in a cell on the edge, so those are always checked.
        clearance[[0, -1]] = clearance[:, [0, -1]] = 0
        return GridHazards(self, Hazards(bits, clearance))

    def advect(
        self,
        frames: np.ndarray | Mixtures,
        step: float,
        particles: Particles,
        hazards: "GridHazards",
    ) -> None:
        """Move the particles by RK4 through frames that lie half a `step` apart."""
        if not isinstance(frames, Mixtures):
            frames = Mixtures(frames, np.empty((len(frames), 0)))
        weights = np.ascontiguousarray(frames.weights)

        def move(share: Particles) -> None:
            arguments = float(step), hazards.table, share.flat_positions, share.statuses
            self._run(grid_kernels.advect, frames.stored, weights, *arguments)

        in_threads(move, particles)


class GridHazards(NamedTuple):
    """The land and the gaps of a grid."""

    grid: Grid
    table: Hazards

    def met_between(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return BEACHED, GAP, LEFT or 0 for each straight move between two positions."""
        x, y = (axis.lookup(starts.dtype) for axis in (self.grid.x, self.grid.y))
        statuses = np.zeros(len(starts), np.uint8)
        work = Workspace.new(starts.dtype)
        kind = self.grid._kind(starts)
        flag_moves(x, y, self.table, starts.ravel(), ends.ravel(), statuses, work, kind)
        return statuses


def grid_links(
    is_used: np.ndarray, is_periodic: Sequence[bool] = (False, False), poles: tuple[int, ...] = ()
) -> csr_array:
    """Return links from each used point of a grid to its used neighbours, for a `Stencil`.

    `poles` lists the columns, 0 or -1, whose points all lie on a pole. Their neighbours are four
    points of the next column, a quarter of a turn apart.
    """
    numbers = np.full(is_used.shape, -1, np.int32)
    numbers[is_used] = np.arange(count := int(is_used.sum()), dtype=np.int32)
    around = np.stack([np.roll(numbers, k, axis) for axis in (0, 1) for k in (1, -1)], axis=-1)
    if not is_periodic[0]:
        around[0, :, 0] = around[-1, :, 1] = -1
    if not is_periodic[1]:
        around[:, 0, 2] = around[:, -1, 3] = -1
    for pole in poles:
        ring = numbers[:, 1 if pole == 0 else -2]
        around[:, pole] = np.transpose([np.roll(ring, k * len(ring) // 4) for k in range(4)])
    around = around[is_used]
    is_link = around >= 0
    starts = np.concatenate([[0], np.cumsum(is_link.sum(axis=1))]).astype(np.int32)
    return csr_array((np.ones(starts[-1], np.int8), around[is_link], starts), shape=(count, count))


def triangle_links(triangles: np.ndarray, count: int) -> csr_array:
    """Return links along the sides of triangles (n, 3) between `count` points, for a `Stencil`."""
    first = triangles.ravel()
    second = np.roll(triangles, 1, axis=1).ravel()
    links = csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return csr_array(links + links.T)


def used_triangles(
    is_used: np.ndarray, is_closed: bool = False, poles: tuple[int, ...] = ()
) -> np.ndarray:
    """Return the triangles (n, 3) that halve the cells with four used corners.

    Their entries count only the used points.

    If the grid `is_closed`, cells also join its last row to its first. The points of each of the
    `poles` count as one.
    """
    numbers = np.where(is_used, np.cumsum(is_used).reshape(is_used.shape) - 1, -1)
    for pole in poles:
        numbers[:, pole] = numbers[:, pole].max()
    halves = numbers.ravel()[grid_triangles(is_used.shape, is_closed)].reshape(2, -1, 3)
    triangles = halves[:, (halves >= 0).all(axis=(0, 2))].reshape(-1, 3)
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


def grid_triangles(shape: tuple[int, ...], is_periodic: bool = False) -> np.ndarray:
    """Return two triangles (n, 3) for each cell of a grid whose points have y running fastest."""
    n = np.arange(np.prod(shape)).reshape(shape)
    if is_periodic:
        n = np.concatenate([n, n[:1]])
    halves = (n[:-1, :-1], n[1:, :-1], n[1:, 1:]), (n[:-1, :-1], n[1:, 1:], n[:-1, 1:])
    return np.concatenate([np.stack(half, axis=-1).reshape(-1, 3) for half in halves])
