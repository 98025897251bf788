"""The code that rectilinear and curvilinear layouts share.

Both have two axes, on which the components may be staggered. Frames are tensor-product splines on a
`particles.Grid`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.particles.grids.axes import Axis
from fem_lagrom.particles.grids.grid import Grid, grid_links
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.readers.netcdf.layouts.layout import BYTES_PER_SEED, GridLayout, dual_basis


def _union(axes: Sequence[Axis], centres: Axis, degree: int) -> Axis:
    """Merge the nodes of all the axes, within the extent of the centres."""
    nodes = np.concatenate([axis.nodes for axis in (centres, *axes)])
    low = centres.ends[0]
    high = centres.ends[-1]
    near = 1e-2 * np.diff(centres.ends).min()
    if centres.period:
        nodes = low + (nodes - low + near) % centres.period - near
    nodes = np.sort(nodes[(nodes > low - near) & (nodes < high + near)])
    return Axis(nodes[np.diff(nodes, prepend=-np.inf) > near], centres.period, degree)


def refined_nodes(axis: Axis, refine: int) -> np.ndarray:
    """Return the nodes of an axis, with each interval divided into `refine` parts."""
    require_memory(BYTES_PER_SEED * len(axis.ends) * refine, "The seeds", "Lower `resolution`.")
    places = np.arange((len(axis.ends) - 1) * refine + (not axis.period)) / refine
    return np.interp(places, np.arange(len(axis.ends)), axis.ends)


class StructuredLayout(GridLayout):
    """A grid whose nodes are the union of the nodes of both components' `axes`.

    A spline on these nodes equals each component's own spline, so staggered data lose no accuracy.
    For each component and axis, `file_indices` gives the index in the file of each node.
    """

    def __init__(
        self,
        centres: Sequence[Axis],
        axes: Sequence[Sequence[Axis]],
        file_indices: Sequence[Sequence[np.ndarray]],
        degree: int,
    ) -> None:
        self.centres = centres
        self._axes = axes
        self._file_indices = file_indices
        x, y = (_union([own[k] for own in axes], centres[k], degree) for k in (0, 1))
        self.is_staggered = (len(x), len(y)) != (len(centres[0]), len(centres[1]))
        self.grid = Grid(x, y)
        self._particle_grid = self.grid  # A subclass may add nodes to it, on the poles.
        self._filling: tuple[np.ndarray, Any] = (np.empty(0), None)

    @property
    def is_periodic(self) -> tuple[bool, bool]:
        return bool(self.grid.x.period), bool(self.grid.y.period)

    @property
    def has_smooth_positions(self) -> bool:
        """Whether positions are coordinates on the two axes, which never jump along a path."""
        return not self.grid.is_polar

    @abstractmethod
    def tangents(self) -> np.ndarray:
        """Return the derivatives of position along the two axes: (nodes, 2, axes)."""

    def _on_grid_nodes(self, arrays: Sequence[np.ndarray], degree: int) -> list[np.ndarray]:
        """Interpolate each array to the grid's nodes, by splines of this degree."""
        spread = []
        for array, axes, file_indices in zip(arrays, self._axes, self._file_indices, strict=True):
            array = array.take(file_indices[0], axis=0).take(file_indices[1], axis=1)
            for own, target in zip(axes, (self.grid.x, self.grid.y), strict=True):
                if self.is_staggered:
                    spline = Axis(own.nodes, own.period, degree)
                    array = spline.resample(array.astype(float), target.nodes)
                array = array.T
            spread.append(array)
        return spread

    def array_indices(self, nodes: np.ndarray) -> list[np.ndarray]:
        """For each component, return the fractional indices (2, n) of these nodes in its array."""
        numbers = np.divmod(nodes, len(self.grid.y))
        places = (self.grid.x.nodes, self.grid.y.nodes)
        return [
            np.array(
                [np.interp(places[k], axes[k].nodes, file_indices[k])[numbers[k]] for k in (0, 1)]
            )
            for axes, file_indices in zip(self._axes, self._file_indices, strict=True)
        ]

    def to_nodes(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        if self.is_staggered:  # No water crosses a masked face.
            arrays = [np.nan_to_num(array) for array in arrays]
        values = np.stack(self._on_grid_nodes(arrays, self.grid.x.degree), axis=-1)
        is_missing = np.isnan(values[..., 0] + values[..., 1])
        if self.grid.x.degree == 1 or is_missing.all():
            values[is_missing] = 0.0
        # Land takes the nearest value in water. A jump to zero would make a cubic spline oscillate.
        elif is_missing.any():
            if not np.array_equal(is_missing, self._filling[0]):
                nearest = ndimage.distance_transform_edt(is_missing, None, False, True)
                self._filling = is_missing, tuple(nearest[:, is_missing])
            values[is_missing] = values[self._filling[1]]
        return values.reshape(-1, 2)

    def land(
        self, is_missing: Sequence[np.ndarray], always_zero: Sequence[np.ndarray]
    ) -> np.ndarray:
        def both(marks: Sequence[np.ndarray]) -> np.ndarray:
            u, v = self._on_grid_nodes(marks, 1)
            return (u > 0.999) & (v > 0.999)

        is_land = both(is_missing) if self.is_staggered else self.nodes_affected_by(is_missing)
        is_land = is_land.reshape(self.grid.shape)
        if self.has_zeros_on_land and not (is_zero := both(always_zero)).all():
            # Many ocean products write zeros on land. A single point or line may just be calm.
            is_land = is_land | ndimage.binary_opening(is_zero, np.ones((2, 2)))
        return is_land.ravel()

    def nodes_affected_by(self, is_marked: Sequence[np.ndarray]) -> np.ndarray:
        u, v = self._on_grid_nodes(is_marked, 1)
        return ((u > 1e-3) | (v > 1e-3)).ravel()

    @cached_property
    def _conversion(self) -> np.ndarray:
        """The matrix (2, rates, nodes) that turns the two components into rates of position."""
        if self.grid.is_polar:
            return np.ascontiguousarray(self.directions.transpose(1, 2, 0))
        return np.einsum("nca,rna->crn", self.directions, dual_basis(self.tangents()), order="C")

    def rates(self, components: np.ndarray) -> np.ndarray:
        u, v = np.ascontiguousarray(components.T)
        rates = u * self._conversion[0]
        rates += v * self._conversion[1]
        return rates.T

    def crossings(self, rates: np.ndarray) -> np.ndarray:
        x, y = (np.gradient(axis.nodes) for axis in (self.grid.x, self.grid.y))
        if self.grid.is_polar:  # The narrow cells near a pole hold no finer detail.
            cell = np.radians(min(np.median(x), np.median(y))) * self.domain.radius
            return np.linalg.norm(rates, axis=1) / cell
        u, v = np.abs(rates).T.reshape(2, *self.grid.shape)
        return np.maximum(u / x[:, None], v / y).ravel() / (1 + self.is_staggered)

    def pack(self, values: np.ndarray) -> np.ndarray:
        return self._particle_grid.pack(values)

    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        return self._particle_grid.evaluate(frame, particles.positions)

    def hazards(self, bits: np.ndarray) -> Any:
        return self._particle_grid.hazards(bits)

    def advect(self, frames: np.ndarray, step: float, particles: Particles, hazards: Any) -> None:
        self._particle_grid.advect(frames, step, particles, hazards)

    def poles(self, y: np.ndarray) -> tuple[int, ...]:
        """Return the ends of this list of y that lie on a pole, as the indices 0 and -1."""
        return ()

    def links(self, is_used: np.ndarray) -> csr_array:
        poles = self.poles(self.grid.y.nodes)
        return grid_links(is_used.reshape(self.grid.shape), self.is_periodic, poles)

    def areas(self) -> np.ndarray:
        tangents = self.tangents()
        widths = np.outer(np.gradient(self.grid.x.nodes), np.gradient(self.grid.y.nodes))
        metric = np.linalg.det(tangents @ tangents.swapaxes(1, 2))
        return np.sqrt(np.maximum(metric, 0)) * widths.ravel()

    def seeds_in_water(
        self, x: np.ndarray, y: np.ndarray, is_land: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find which points of the grid x by y are in water, and their coordinates (n, 2)."""
        if min(len(x), len(y)) < 3:
            raise InputError(
                "The region holds fewer than 3 by 3 seeds. Check that it is west, east, south, "
                "north and lies on the grid; then widen it, or raise `resolution`."
            )
        require_memory(BYTES_PER_SEED * len(x) * len(y), "The seeds", "Lower `resolution`.")
        weight = is_land.reshape(self.grid.shape).astype(float)
        for axis, points in ((self.grid.x, x), (self.grid.y, y)):
            weight = Axis(axis.nodes, axis.period).resample(weight, points).T
        is_wet = weight < 0.5
        rows, columns = np.nonzero(is_wet)
        return is_wet, np.column_stack([x[rows], y[columns]])
