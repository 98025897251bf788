"""The layout of grids with one-dimensional axes: x and y, or longitude and latitude.

Particles move in the axes' own coordinates. On a grid that comes near a pole, they move in
Cartesian coordinates instead.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.domain import Domain, east_and_north, from_degrees, to_degrees
from fem_lagrom.particles.grids.axes import Axis
from fem_lagrom.particles.grids.grid import Grid, grid_links, used_triangles
from fem_lagrom.particles.swarm import LEFT, Particles
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair, around_the_globe, checked_region
from fem_lagrom.readers.netcdf.layouts.layout import Seeding, numbers_of_used
from fem_lagrom.readers.netcdf.layouts.structured import StructuredLayout, refined_nodes
from fem_lagrom.readers.units import metres

_POLAR = 80.0  # Beyond this latitude, longitude changes too fast to be a good coordinate.


def _sorted_axis(
    pair: CoordinatePair, k: int, period: float, may_wrap: bool
) -> tuple[Axis, np.ndarray, np.ndarray]:
    """Sort coordinate k into an `Axis`.

    It also returns the file's index for each node of the axis, and the node for each of the file's
    indices.
    """
    values = pair.values(pair.both[k])
    is_whole = False
    if len(values) < 3 or not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise InputError(f"The axis '{pair.both[k].name}' needs 3 or more distinct values.")
    if pair.is_geographic and k == 1 and np.abs(values).max() > 90.001:
        raise InputError(f"The latitudes '{pair.y.name}' go beyond 90. Check their unit.")
    keys = values
    if pair.is_geographic and k == 0:
        values, is_whole = around_the_globe(values)
        is_whole &= may_wrap
        keys = np.round(values, 4) if is_whole else values  # 0 and 360 are one meridian.
    elif period:  # The last few nodes may be images of the first.
        ordered = np.sort(values)
        count = np.count_nonzero(ordered - ordered[0] < period - 0.1 * np.diff(ordered).min())
        keys = np.searchsorted(ordered, values) % count
        values = ordered[keys]
    _, file_indices, nodes = np.unique(keys, return_index=True, return_inverse=True)
    return Axis(values[file_indices], 360.0 if is_whole else period), file_indices, nodes


class RectilinearLayout(StructuredLayout):
    """A grid on which each component has its own pair of axes, in `pairs`.

    The centres of the cells, where the seeds lie, have the x of v and the y of u. On a plane,
    `periods` are the lengths in metres after which x and y repeat, or 0. On a sphere, longitudes
    that go all the way round are periodic if `may_wrap` is true.
    """

    def __init__(
        self,
        pairs: Sequence[CoordinatePair],
        degree: int,
        periods: Sequence[float] = (0.0, 0.0),
        may_wrap: bool = True,
    ) -> None:
        self.coordinates = CoordinatePair(pairs[1].x, pairs[0].y, pairs[0].is_geographic)
        self.dims = [pair.dims for pair in pairs]
        self.domain = self.coordinates.domain
        if any(periods):
            self.domain = Domain((periods[0] or np.inf, periods[1] or np.inf, np.inf))
        (ux, uy), (vx, vy) = (
            [_sorted_axis(pair, k, periods[k], may_wrap) for k in (0, 1)] for pair in pairs
        )
        if self.domain.radius:  # Staggered longitudes may start on either side of the date line.
            turns = np.round((vx[0].nodes[0] - ux[0].nodes[0]) / 360)
            ux = (Axis(ux[0].nodes + 360 * turns, ux[0].period), *ux[1:])
        self._entries = vx[2], uy[2]
        axes, file_indices = ([[ux[k], uy[k]], [vx[k], vy[k]]] for k in (0, 1))
        super().__init__([vx[0], uy[0]], axes, file_indices, degree)  # type: ignore[arg-type]
        if self.domain.radius and np.abs(self.grid.y.nodes).max() > _POLAR:
            self._particle_grid = self._grid_with_poles()
            self.grid = Grid(self.grid.x, self.grid.y, is_polar=True)
        x = self.grid.x.nodes[:, None]
        y = self.grid.y.nodes
        if self.domain.radius:
            self.points = from_degrees(x, y, self.domain.radius).reshape(-1, 3)
            self.directions = east_and_north(x, y).reshape(-1, 2, 3)
        else:
            self.points = np.stack(np.broadcast_arrays(x, y), axis=-1).reshape(-1, 2)
            self.directions = np.tile(np.eye(2), (len(self.points), 1, 1))

    def _grid_with_poles(self) -> Grid:
        """Make the grid that particles move on. It adds any pole that the grid just misses."""
        y = self.grid.y.nodes
        gaps = 90 - np.array([-y[0], y[-1]])
        widths = np.diff(y)[[0, -1]]
        self._adds_pole = (gaps > 1e-3) & (gaps < 1.01 * widths) & bool(self.grid.x.period)
        nodes = np.concatenate(
            [[-90.0][: int(self._adds_pole[0])], y, [90.0][: int(self._adds_pole[1])]]
        )
        return Grid(self.grid.x, Axis(nodes, degree=self.grid.y.degree), is_polar=True)

    def _with_poles(self, values: np.ndarray, combine: Any) -> np.ndarray:
        """Add values at the added poles, by applying `combine` to the ring of nodes around each."""
        if self._particle_grid.shape == self.grid.shape:
            return values
        rings = values.reshape(*self.grid.shape, -1)
        rings = np.pad(rings, ((0, 0), self._adds_pole.astype(int), (0, 0)), "edge")
        for pole in np.array([0, -1])[self._adds_pole]:
            rings[:, pole] = combine(rings[:, pole], axis=0)
        return rings

    def pack(self, values: np.ndarray) -> np.ndarray:
        return self._particle_grid.pack(self._with_poles(values, np.mean))

    def hazards(self, bits: np.ndarray) -> Any:
        return self._particle_grid.hazards(self._with_poles(bits, np.max))

    def tangents(self) -> np.ndarray:
        if not self.domain.radius:
            return self.directions
        x = self.grid.x.nodes[:, None]
        y = self.grid.y.nodes
        tangents = np.radians(self.domain.radius) * east_and_north(x, y)
        tangents[:, :, 0] *= np.cos(np.radians(y))[:, None]
        return tangents.reshape(-1, 2, 3)

    @cached_property
    def _conversion(self) -> np.ndarray:
        """The matrix is diagonal here, as each component points along its own axis."""
        if self.grid.is_polar:
            return super()._conversion
        diagonal = np.sqrt(np.einsum("nca,nca->cn", self.directions, self.directions))
        if self.domain.radius:
            diagonal /= np.radians(self.domain.radius)
            diagonal[0] /= np.tile(np.cos(np.radians(self.grid.y.nodes)), len(self.grid.x))
        return np.eye(2)[..., None] * diagonal

    def embed(self, positions: np.ndarray) -> np.ndarray:
        if self.grid.is_polar or not self.domain.radius:
            return self.domain.onto(positions)
        return from_degrees(positions[:, 0], positions[:, 1], self.domain.radius)

    def poles(self, y: np.ndarray) -> tuple[int, ...]:
        is_global = self.grid.is_polar and self.grid.x.period
        return tuple(end for end in (0, -1) if is_global and abs(y[end]) > 90 - 1e-3)

    def _grid_longitudes(self, x: np.ndarray) -> np.ndarray:
        """Shift longitudes by whole turns into the grid's range, so that -70 may become 290."""
        if not self.domain.radius or self.grid.x.period:
            return x
        return x - 360 * np.round((x - self.grid.x.nodes[[0, -1]].mean()) / 360)

    def locate(self, points: np.ndarray) -> Particles:
        positions = to_degrees(points) if self.domain.radius else points.copy()
        positions[:, 0] = self._grid_longitudes(positions[:, 0])
        particles = Particles.at(points if self.grid.is_polar else positions)
        particles.statuses[~self._particle_grid.contains(positions)] = LEFT
        return particles

    def _longitudes_between(self, x: np.ndarray, west: float, east: float) -> np.ndarray:
        """Select the longitudes x between west and east, and shift them into that range."""
        slack = 1e-6 * (east - west)
        counted = west - slack + (x - west + slack) % 360
        if self.grid.x.period:
            return np.sort(counted[counted <= east + slack])
        inside = np.flatnonzero(counted <= east + slack)
        run = x[inside.min(initial=len(x)) : inside.max(initial=0) + 1]
        return run + 360 * np.round(((west + east) / 2 - run.mean()) / 360) if len(run) else run

    def seeding(self, is_land: np.ndarray, refine: int, region: Sequence[float] | None) -> Seeding:
        place = self.coordinates
        scales = [1.0 if place.is_geographic else metres(axis) for axis in place.both]
        x, y = all_x, all_y = [refined_nodes(axis, refine) for axis in self.centres]
        if region is not None:
            west, east, south, north = checked_region(region, place.is_geographic)
            if place.is_geographic:
                x = self._longitudes_between(x, west, east)
            else:
                x = _between(x, west, east, scales[0])
            y = _between(y, south, north, scales[1])
        wraps_x = self.is_periodic[0] and len(x) == len(all_x)
        wraps_y = self.is_periodic[1] and len(y) == len(all_y)
        is_wet, positions = self.seeds_in_water(self._grid_longitudes(x), y, is_land)
        if self.grid.is_polar:
            positions = from_degrees(positions[:, 0], positions[:, 1], self.domain.radius)
        numbers = numbers_of_used(is_wet)
        if refine == 1 and region is None:
            numbers = numbers[np.ix_(*self._entries)]
        else:
            place = place.at_positions(x, y)
        poles = self.poles(y) if wraps_x else ()
        links = grid_links(is_wet, (wraps_x, wraps_y), poles)
        triangles = partial(used_triangles, is_wet, wraps_x and place.is_geographic, poles)
        return Seeding(Particles.at(positions), links, numbers, place.dims, place, {}, triangles)


def _between(values: np.ndarray, low: float, high: float, scale: float) -> np.ndarray:
    slack = 1e-6 * (high - low)
    return values[(values >= (low - slack) * scale) & (values <= (high + slack) * scale)]
