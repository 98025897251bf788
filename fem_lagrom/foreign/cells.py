"""Another program's cells and nodes, matched with those of a Firedrake mesh by their places."""

from math import comb
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Function, Mesh, anywhere, cell_nodes, cell_values
from fem_lagrom.fem.elements import broken_element, cell_points, shaped_space
from fem_lagrom.foreign.readers import Frame
from fem_lagrom.particles.domain import point_tree

_PLEX_ORDER = {8: [0, 3, 2, 1, 4, 5, 6, 7]}  # PETSc turns a hexahedron's bottom face over.


class Layout(NamedTuple):
    """What kind of cell a frame has."""

    dimension: int
    corners: int
    degree: int
    axes: np.ndarray  # The coordinates along which the points spread.


def layout_of(frame: Frame) -> Layout:
    points, cells = frame.points.reshape(len(frame.points), -1), frame.cells
    if cells.ndim != 2 or cells.dtype.kind not in "iu" or not np.isfinite(points).all():
        raise InputError(f"{frame.source} needs finite points, and integers for cells.")
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(
            f"The cells of {frame.source} name the points {cells.min()} to {cells.max()}, but "
            f"there are {len(points)}. Count them from 0."
        )
    extent = np.ptp(points, axis=0)
    axes = np.flatnonzero(extent > 1e-7 * extent.max())
    for dimension in [frame.dimension] if frame.dimension else range(len(axes), 0, -1):
        for degree in range(1, 11):
            if cells.shape[1] == comb(degree + dimension, dimension):
                return Layout(dimension, dimension + 1, degree, axes)
            if cells.shape[1] == (degree + 1) ** dimension:
                return Layout(dimension, 2**dimension, degree, axes)
    raise InputError(
        f"The cells of {frame.source} have {cells.shape[1]} nodes, unlike any Lagrange line, "
        "triangle, quadrilateral, tetrahedron or hexahedron. Export linear cells."
    )


def _places(frame: Frame, axes: np.ndarray) -> np.ndarray:
    return frame.points.reshape(len(frame.points), -1)[:, axes].astype(float)


def _is_broken(frame: Frame) -> bool:
    """Whether each cell has points of its own, as for a discontinuous field."""
    return len(frame.cells) > 1 and len(np.unique(frame.cells)) == frame.cells.size


def mesh_from(frame: Frame) -> Mesh:
    """A mesh with straight cells. Points in one place become one vertex."""
    layout = layout_of(frame)
    corners = frame.cells[:, _PLEX_ORDER.get(layout.corners, slice(layout.corners))]
    places = _places(frame, layout.axes)[corners].reshape(corners.size, -1)
    near = 1e-6 * np.ptp(places.reshape(*corners.shape, -1), axis=1).max(axis=1).min()
    twins = point_tree(places).query_ball_point(places, near)
    firsts, cells = np.unique([min(group) for group in twins], return_inverse=True)
    cells = cells.reshape(corners.shape).astype(np.int32)
    return fd.Mesh(plex_from_cell_list(layout.dimension, cells, places[firsts], fd.COMM_WORLD))


class Matching:
    """Reads the fields of frames with one geometry as discontinuous fields on `mesh`."""

    def __init__(self, frame: Frame, mesh: Mesh) -> None:
        self._mesh, self._frame, self.layout = mesh, frame, layout_of(frame)
        self.is_broken = _is_broken(frame)
        axes = self.layout.axes
        if len(axes) != mesh.geometric_dimension:
            axes = np.arange(min(mesh.geometric_dimension, frame.points[0].size))
        theirs = _places(frame, axes)[frame.cells]
        ours = cell_points(fd.FunctionSpace(mesh, broken_element(mesh, 1)))
        total = mesh.comm.allreduce(len(ours))
        if (total, *ours.shape[1:]) != (len(theirs), self.layout.corners, len(axes)):
            raise self._mismatch(
                f"it has {len(theirs):,} cells of {self.layout.corners} corners in {len(axes)} "
                f"dimensions, not {total:,} of {ours.shape[1]} in {ours.shape[2]}"
            )
        centres = theirs[:, : self.layout.corners].mean(axis=1)
        self._cells = point_tree(centres).query(ours.mean(axis=1))[1]
        self._points = self._matched_nodes(theirs[self._cells])

    def _mismatch(self, cause: str) -> InputError:
        return InputError(
            f"{self._frame.source} is on another mesh than the equation or the first frame: "
            f"{cause}. Use the mesh that the fields were computed on, in the same units."
        )

    def _matched_nodes(self, theirs: np.ndarray) -> np.ndarray:
        """For each of our nodes in each cell, the number of their point: (cells, nodes a cell)."""
        mesh = self._mesh
        ours = cell_points(fd.FunctionSpace(mesh, broken_element(mesh, self.layout.degree)))
        gaps = np.linalg.norm(ours[:, :, None] - theirs[:, None], axis=-1)
        sizes = np.ptp(cell_values(mesh.coordinates), axis=1).max(axis=1)
        # Files often hold single precision, and a curved cell's inner nodes lie off our lattice.
        slack = 1e-3 if self.layout.degree == 1 else 0.3 / self.layout.degree
        misses = gaps.min(axis=2).max(axis=1) / sizes
        corner_misses = gaps[:, :, : self.layout.corners].min(axis=1).max(axis=1) / sizes
        if anywhere(mesh.comm, (misses > slack).any() or (corner_misses > 1e-2).any()):
            raise self._mismatch("its nodes lie in other places")
        return np.take_along_axis(self._frame.cells[self._cells], gaps.argmin(axis=2), axis=1)

    def fits(self, frame: Frame) -> bool:
        """Whether the frame's points and cells are those that were matched."""
        own = self._frame
        return np.array_equal(frame.cells, own.cells) and np.array_equal(frame.points, own.points)

    def is_cellwise(self, frame: Frame, name: str) -> bool:
        rows = len(frame.field(name))
        if rows not in (len(frame.points), len(frame.cells)):
            raise InputError(
                f"'{name}' in {frame.source} has {rows:,} values, but there are "
                f"{len(frame.points):,} points and {len(frame.cells):,} cells."
            )
        return rows != len(frame.points)

    def function(self, frame: Frame, name: str, shape: tuple[int, ...]) -> Function:
        """The field `name`, whose values have this shape but for padding to three dimensions."""
        cellwise = self.is_cellwise(frame, name)
        values = _unpadded(frame.field(name), shape, f"'{name}' in {frame.source}")
        element = broken_element(self._mesh, 0 if cellwise else self.layout.degree)
        function = fd.Function(shaped_space(self._mesh, element, shape))
        rows = self._cells[:, None] if cellwise else self._points
        function.dat.data_wo[cell_nodes(function.function_space())] = values[rows].reshape(
            *rows.shape, *function.dat.data_ro.shape[1:]
        )
        return function


def _unpadded(values: np.ndarray, shape: tuple[int, ...], what: str) -> np.ndarray:
    flat = values.reshape(len(values), -1).astype(float)
    if not np.isfinite(flat).all():
        raise InputError(f"{what} holds NaN or infinity. Drop that frame.")
    if flat.shape[1] == np.prod(shape):
        return flat
    if shape and flat.shape[1] == 3 ** len(shape) and max(shape) < 3:
        kept = flat.reshape(-1, *(3,) * len(shape))[:, *map(slice, shape)]
        if np.count_nonzero(kept) == np.count_nonzero(flat):
            return kept.reshape(len(flat), -1)
    raise InputError(f"{what} has {flat.shape[1]} components, but the shape {shape} is wanted.")
