"""The mesh that a reduced model keeps, as plain arrays. It finds the cell of any point."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.meshes.cells import CellMesh, Lattice, shape_slopes


class CellPoints(NamedTuple):
    """Points of a mesh, each given by its cell and its reference coordinates there."""

    cells: np.ndarray  # (n,), with -1 for a point outside the mesh.
    refs: np.ndarray  # (n, dimension)


@dataclass(frozen=True, eq=False)
class ModelMesh:
    """The arguments of a `CellMesh`, which is made when it is first needed."""

    geometry: Lattice
    points: np.ndarray  # (cells, nodes, axes)
    sides: np.ndarray  # The `side_keys`.
    domain: Domain

    @cached_property
    def cells(self) -> CellMesh:
        return CellMesh(self.geometry, self.points, self.sides, self.domain)

    def checked_points(self, points: ArrayLike) -> np.ndarray:
        """Return the points as an array (..., axes). On an interval they may be plain numbers."""
        axes = self.points.shape[-1]
        wanted = f"Give each point as {axes} finite coordinates, in an array (..., {axes})"
        try:
            array = np.array(points, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{wanted}.") from None
        if axes == 1 and array.ndim < 2:
            array = array[..., None]
        if array.shape[-1:] != (axes,):
            raise InputError(f"{wanted}, not one of shape {array.shape}.")
        if not np.isfinite(array).all():
            raise InputError(f"{wanted}. These hold NaN or infinity.")
        return array

    def locate(self, points: np.ndarray) -> CellPoints:
        """Find points (n, axes). One within half a cell of a sphere is moved onto that sphere."""
        is_near = np.ones(len(points), bool)
        if radius := self.domain.radius:
            heights = np.linalg.norm(points, axis=1) - radius
            is_near = np.abs(heights) < min(self.cells.width, radius) / 2
        cells = np.full(len(points), -1, np.int32)
        cells[is_near] = self.cells.find(self.domain.onto(points[is_near]))
        is_inside = cells >= 0
        found = cells[is_inside]
        refs = np.zeros((len(points), self.geometry.shape.dimension))
        refs[is_inside], _ = self.cells.locate(self.domain.onto(points[is_inside]), found)
        cells[is_inside] = found
        return CellPoints(cells, refs)

    def in_every_cell(self, refs: np.ndarray) -> CellPoints:
        """Return the points that have these reference coordinates, one cell after the other."""
        cells = np.arange(len(self.points))
        return CellPoints(np.repeat(cells, len(refs)), np.tile(refs, (len(cells), 1)))

    def jacobians(self, at: CellPoints) -> np.ndarray:
        """Return the factor (n,) by which the map from the reference cell enlarges volumes."""
        shape, degree, _ = self.geometry
        axes = self.points.shape[-1]
        places = self.geometry.coefficients(self.points)[at.cells, :, :axes]
        tangents = shape_slopes(shape, degree, at.refs) @ places
        return np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(1, 2)))
