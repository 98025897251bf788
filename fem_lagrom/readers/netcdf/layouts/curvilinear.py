"""The layout of grids with two-dimensional coordinates, as in NEMO, ROMS and WRF.

Particles move in the grid's indices (i, j). A cubic spline X(i, j) through the centres of the cells
gives their points in space, and the rates solve (dX/di) i' + (dX/dj) j' = velocity.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.domain import point_tree, to_degrees
from fem_lagrom.particles.grids.axes import Axis
from fem_lagrom.particles.grids.grid import Grid, grid_links, used_triangles
from fem_lagrom.particles.swarm import GAP, LEFT, Particles
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair, checked_region
from fem_lagrom.readers.netcdf.layouts.fold import MIRRORED_ROWS, find_fold
from fem_lagrom.readers.netcdf.layouts.layout import Seeding, dual_basis, numbers_of_used
from fem_lagrom.readers.netcdf.layouts.structured import StructuredLayout, refined_nodes

_NEWTON_STEPS = 6
_POLAR_ERROR = 0.02  # Near its own pole, a grid may distort the velocity by this share.


def filled_points(pair: CoordinatePair, dims: Sequence[str]) -> np.ndarray:
    """Return the points (*dims, axes), with unknown ones interpolated linearly along grid lines.

    Models that skip their dry tiles leave the coordinates of those tiles missing, or all the same.
    """
    points = pair.points(dims)
    is_same = [(np.diff(points, axis=axis) == 0).all(axis=-1) for axis in (0, 1)]
    is_hole = ~np.isfinite(points).all(axis=-1)
    for point in np.unique(points[:-1, :-1][is_same[0][:, :-1] & is_same[1][:-1]], axis=0):
        is_hole |= (points == point).all(axis=-1)
    for lines, holes in ((points, is_hole), (points.swapaxes(0, 1), is_hole.T)):
        for k in np.flatnonzero(holes.any(axis=1) & ((~holes).sum(axis=1) > 1)):
            straight = scipy.interpolate.make_interp_spline(
                np.flatnonzero(~holes[k]), lines[k, ~holes[k]], k=1
            )
            lines[k, holes[k]] = pair.domain.onto(straight(np.flatnonzero(holes[k])))
            holes[k] = False
    if is_hole.any() or min(is_hole.shape) < 3:
        raise InputError(f"'{pair.x.name}' and '{pair.y.name}' need 3 by 3 or more real points.")
    return points


def index_offset(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the offset (2,) of the other points from those of equal index, rounded to halves."""
    common = tuple(slice(min(a, b)) for a, b in zip(points.shape[:2], others.shape, strict=False))
    tangents = np.stack(np.gradient(points, axis=(0, 1)), axis=-2)[common]
    along = np.sum(tangents * (others[common] - points[common])[:, :, None], axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.round(2 * np.nanmedian(along / np.sum(tangents**2, axis=-1), axis=(0, 1))) / 2


def _period_in_rows(points: np.ndarray) -> int:
    """Return the number of rows after which the grid returns to its first row, or 0 if it does not.

    A periodic grid may repeat up to two rows at its end.
    """
    width = np.linalg.norm(points[1] - points[0], axis=-1)
    ahead = np.concatenate([points, 2 * points[-1:] - points[-2:-1]])
    for rows in range(max(len(points) - 2, 8), len(points) + 1):
        if np.median(np.linalg.norm(ahead[rows] - points[0], axis=-1) - 0.4 * width) < 0:
            return rows
    return 0


def _rows_near_a_pole(widths: np.ndarray) -> np.ndarray:
    """Mark the rows whose `widths` shrink too fast, as they do round the pole of a rotated grid.

    Rates vary as 1 / width. Halfway between rows of the widths a and b, their linear interpolant
    is too large by the share (a - b)^2 / (4 a b).
    """
    is_distorted = np.diff(widths) ** 2 > 4 * _POLAR_ERROR * widths[1:] * widths[:-1]
    return np.append(is_distorted, False) | np.append(False, is_distorted)


class CurvilinearLayout(StructuredLayout):
    """A grid whose cells' centres have these `coordinates`, along `own_dims`.

    The two components lie along `dims` and have these `shapes`. Their first entries lie at these
    `offsets` in the indices of the centres. At first, the `directions` follow the grid's lines.
    """

    def __init__(
        self,
        coordinates: CoordinatePair,
        own_dims: Sequence[str],
        dims: Sequence[Sequence[str]],
        shapes: Sequence[Sequence[int]],
        offsets: Sequence[np.ndarray],
        degree: int,
        may_wrap: bool = True,
    ) -> None:
        self.coordinates = coordinates
        self.domain = coordinates.domain
        self.dims = dims
        self._own_dims = tuple(own_dims)
        corners = filled_points(coordinates, own_dims)
        self._shape = corners.shape[:2]
        turn = _period_in_rows(corners) if may_wrap else 0
        if any(shape[0] < turn for shape in shapes):
            turn = 0
        corners = corners[: turn or None]
        self._fold = find_fold(corners) if turn else None
        self._offsets = offsets
        more = MIRRORED_ROWS if self._fold else 0
        if self._fold:
            corners = self._fold.over_fold(corners, np.zeros(2))
        file_indices = [
            [np.arange(turn or shape[0]), np.arange(shape[1] + more)] for shape in shapes
        ]
        axes = [
            [Axis(rows + offset[0], turn), Axis(columns + offset[1])]
            for (rows, columns), offset in zip(file_indices, offsets, strict=True)
        ]
        centres = Axis(np.arange(len(corners)), turn, 3), Axis(np.arange(corners.shape[1]), 0, 3)
        super().__init__(centres, axes, file_indices, degree)
        self._index_grid = Grid(*centres)
        self._point_spline = self._index_grid.pack(corners)
        self.points = self.domain.onto(self._derivative(0, 0))
        tangents = self.tangents()
        lengths = np.linalg.norm(tangents, axis=2)
        self.directions = tangents / np.maximum(lengths, 1e-300)[..., None]
        widths = lengths[:, 0].reshape(self.grid.shape).mean(axis=0)
        has_poles = bool(self.domain.radius) and self._fold is None
        self.is_near_own_pole = np.tile(_rows_near_a_pole(widths) & has_poles, len(self.grid.x))
        self._is_off_pole = np.tile(widths > 1e-6 * widths.max(), len(self.grid.x))

    def rates(self, components: np.ndarray) -> np.ndarray:
        rates = super().rates(components)
        rates[~self._is_off_pole] = 0.0  # No finite rate goes round a point.
        return rates

    def crossings(self, rates: np.ndarray) -> np.ndarray:
        return super().crossings(rates) * ~self.is_near_own_pole

    def hazards(self, bits: np.ndarray) -> Any:
        return super().hazards(np.where(self.is_near_own_pole & (bits == 0), GAP, bits))

    def _derivative(self, across: int, along: int) -> np.ndarray:
        """Return a derivative (nodes, axes) of position, of these orders along the two indices."""
        values = self._point_spline[..., :3]
        for centres, own, order in zip(
            self.centres, (self.grid.x, self.grid.y), (across, along), strict=True
        ):
            columns = centres.matrix(own.nodes, order) @ values.reshape(len(values), -1)
            values = columns.reshape(len(own), *values.shape[1:]).swapaxes(0, 1)
        return values.reshape(-1, values.shape[-1])

    def tangents(self) -> np.ndarray:
        return np.stack([self._derivative(1, 0), self._derivative(0, 1)], axis=1)

    def embed(self, positions: np.ndarray) -> np.ndarray:
        return self.domain.onto(self._index_grid.evaluate(self._point_spline, positions))

    def locate(self, points: np.ndarray) -> Particles:
        """Find the points' indices by Newton's method, starting from the nearest node."""
        rows, columns = np.divmod(point_tree(self.points).query(points)[1], len(self.grid.y))
        positions = np.column_stack([self.grid.x.nodes[rows], self.grid.y.nodes[columns]])
        # Positions stay on the grid, so a point beyond its edge is never reached.
        low = np.where(self.is_periodic, -np.inf, 0)
        high = np.where(self.is_periodic, np.inf, np.array(self._index_grid.shape) - 1)
        for _ in range(_NEWTON_STEPS):
            here = self.embed(positions)
            nudges = np.where(positions + 1e-3 > high, -1e-3, 1e-3)
            changes = [self.embed(positions + nudges * unit) - here for unit in np.eye(2)]
            tangents = np.stack(changes, axis=1) / nudges[..., None]
            moves = np.einsum("dna,na->nd", dual_basis(tangents), points - here)
            positions = np.clip(positions + moves.clip(-1, 1), low, high)
        misses = np.linalg.norm(self.embed(positions) - points, axis=1)
        particles = Particles.at(positions)
        particles.statuses[misses > 1e-2 * np.linalg.norm(tangents, axis=2).max(axis=1)] = LEFT
        return particles

    @cached_property
    def _mirrored_nodes(self) -> tuple[int, int]:
        """A node beyond the fold, and the node of the real grid that is in the same place."""
        assert self._fold is not None
        x = self.grid.x.nodes
        y = self.grid.y.nodes
        i = int(np.argmax(np.linalg.norm(self.tangents()[len(y) - 1 :: len(y), 1], axis=1)))
        image = (self._fold.i_sum - x[i]) % self.grid.x.period, self._fold.j_sum - y[-1]
        nearest = np.abs(x - image[0]).argmin(), np.abs(y - image[1]).argmin()
        return (i + 1) * len(y) - 1, int(nearest[0] * len(y) + nearest[1])

    def _on_grid_nodes(self, arrays: Sequence[np.ndarray], degree: int) -> list[np.ndarray]:
        if self._fold:
            # Components along the grid change sign over the fold. East and north do not.
            beyond, real = self.directions[list(self._mirrored_nodes)]
            signs = np.ones(2) if arrays[0].dtype == bool else np.sum(beyond * real, axis=1)
            arrays = [
                self._fold.over_fold(array[: len(self.centres[0])], offset, sign)
                for array, offset, sign in zip(arrays, self._offsets, signs, strict=True)
            ]
        return super()._on_grid_nodes(arrays, degree)

    @property
    def has_smooth_positions(self) -> bool:
        return self._fold is None

    def advect(self, frames: np.ndarray, step: float, particles: Particles, hazards: Any) -> None:
        if self._fold is None:
            super().advect(frames, step, particles, hazards)
            return
        for k in range(0, len(frames) - 1, 2):
            self._fold.reflect_positions(particles.positions)
            super().advect(frames[k : k + 3], step, particles, hazards)

    def areas(self) -> np.ndarray:
        areas = super().areas().reshape(self.grid.shape)
        if self._fold:  # The mirrored rows count for nothing, and a row on the fold for half.
            areas *= (1 + np.sign(self._fold.j_sum / 2 - self.grid.y.nodes)) / 2
        return areas.ravel()

    def _seeds_in_region(
        self, x: np.ndarray, y: np.ndarray, region: Sequence[float]
    ) -> list[np.ndarray]:
        """Keep the seeds in the smallest range of indices that covers the region."""
        west, east, south, north = checked_region(region, bool(self.domain.radius))
        across, along = self.coordinates.positions(self.points).T.reshape(2, *self.grid.shape)
        if self.domain.radius:
            across = west + (across - west) % 360
        is_in = (across >= west) & (across <= east) & (along >= south) & (along <= north)
        rows = self.grid.x.nodes[is_in.any(axis=1)]
        columns = self.grid.y.nodes[is_in.any(axis=0)]
        return [
            seeds[(seeds > nodes.min(initial=np.inf) - 1) & (seeds < nodes.max(initial=-2) + 1)]
            for seeds, nodes in ((x, rows), (y, columns))
        ]

    def seeding(self, is_land: np.ndarray, refine: int, region: Sequence[float] | None) -> Seeding:
        x, y = (refined_nodes(axis, refine) for axis in self.centres)
        y = y[y < self._shape[1] - 1 + 1e-9]  # No seeds lie on the rows added beyond a fold.
        if region is not None:
            x, y = self._seeds_in_region(x, y, region)
        is_wet, positions = self.seeds_in_water(x, y, is_land)
        numbers = numbers_of_used(is_wet)
        place = self.coordinates
        others = {}
        if refine == 1 and region is None:
            numbers = numbers[np.arange(self._shape[0]) % len(x)]
            others = {name: c.variable for name, c in place.x.coords.items() if c.ndim}
        else:
            everywhere = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
            points = self.embed(everywhere.reshape(-1, 2))
            mapped = (to_degrees(points) if self.domain.radius else points).T.reshape(2, len(x), -1)
            place = place.at_positions(mapped[0], mapped[1], self._own_dims)
        is_closed = self.is_periodic[0] and region is None
        links = grid_links(is_wet, (is_closed, False))
        particles = Particles.at(positions)
        triangles = partial(used_triangles, is_wet, is_closed)
        return Seeding(particles, links, numbers, self._own_dims, place, others, triangles)
