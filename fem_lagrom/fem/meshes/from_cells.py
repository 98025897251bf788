"""Make Firedrake meshes and functions from the cells and values in another solver's files.

The `solvers` package reads the files into a `Tessellation`, and `simulation/snapshots/importing.py`
makes snapshots of the functions. Firedrake numbers cells and nodes in its own way, so the two
meshes are matched by their coordinates.
"""

from typing import Any

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Function, Mesh, anywhere, cell_nodes
from fem_lagrom.fem.fields.elements import (
    broken_element,
    cell_points,
    reference_nodes,
    shaped_space,
    tabulate,
)
from fem_lagrom.fem.internals import plex_from_cell_list
from fem_lagrom.particles.domain import point_tree
from fem_lagrom.readers.solvers.boundaries import TaggedBoundary, named_boundaries
from fem_lagrom.readers.solvers.mesh_data import corner_nodes, lattice
from fem_lagrom.readers.solvers.tessellation import Tessellation

_PLEX_ORDER = {8: [0, 3, 2, 1, 4, 5, 6, 7]}  # PETSc turns a hexahedron's bottom face over.


def mesh_from(theirs: Tessellation) -> Mesh:
    """Build a mesh with named boundaries. Its cells are curved if those of the file are."""
    corners = theirs.vertices[theirs.corners]
    corners = corners[:, _PLEX_ORDER.get(corners.shape[1], slice(None))]
    vertices, cells = np.unique(corners, return_inverse=True)
    cells = cells.reshape(corners.shape).astype(np.int32)
    plex = plex_from_cell_list(
        theirs.shape.dimension, cells, theirs.points[vertices], fd.COMM_WORLD
    )
    boundaries = named_boundaries(theirs)
    _mark(plex, boundaries, vertices)
    mesh = fd.Mesh(plex)
    if theirs.is_curved:
        places = Matching(theirs, mesh, "The mesh").function(theirs.points, theirs.axes.shape)
        space = fd.VectorFunctionSpace(mesh, "Lagrange", theirs.degree)
        mesh = fd.Mesh(fd.Function(space).interpolate(places))
    mesh.boundary_names = {name: boundary.tag for name, boundary in boundaries.items()}
    return mesh


def _mark(plex: Any, boundaries: dict[str, TaggedBoundary], vertices: np.ndarray) -> None:
    """Tag the facets. The first rank holds the whole mesh until Firedrake distributes it."""
    plex.createLabel("Face Sets")
    first, end = plex.getDepthStratum(0)
    for tag, facets in boundaries.values() if end > first else ():
        for corners in (first + np.searchsorted(vertices, facets)).tolist():
            facet = corners[0] if len(corners) == 1 else plex.getFullJoin(corners)[0]
            plex.setLabelValue("Face Sets", facet, tag)


class Matching:
    """Makes discontinuous functions on `mesh` from values on the file's tessellation, `theirs`."""

    def __init__(self, theirs: Tessellation, mesh: Mesh, label: str) -> None:
        self.theirs = theirs
        self._mesh = mesh
        self._label = label
        self.axes = theirs.axes
        if len(self.axes) < mesh.geometric_dimension:
            self.axes = np.arange(mesh.geometric_dimension)
        linear = fd.FunctionSpace(mesh, broken_element(mesh, 1))
        ours = cell_points(linear)
        corners = theirs.locations[:, self.axes][theirs.corners]
        total = mesh.comm.allreduce(len(ours))
        if (total, *ours.shape[1:]) != corners.shape:
            raise self._mismatch(
                "it has {:,} cells of {} corners in {} dimensions, ".format(*corners.shape)
                + f"not {total:,} of {ours.shape[1]} in {ours.shape[2]}"
            )
        self._cells = point_tree(corners.mean(axis=1)).query(ours.mean(axis=1))[1]
        gaps = np.linalg.norm(ours[:, :, None] - corners[self._cells, None], axis=-1)
        misses = gaps.min(axis=2).max(axis=1) / np.ptp(ours, axis=1).max(axis=1)
        if anywhere(mesh.comm, (misses > 1e-2).any()):  # Files often hold single precision.
            raise self._mismatch("its nodes lie in other places")
        self._nodes = self._matched_nodes(linear, gaps.argmin(axis=2))

    def _mismatch(self, cause: str) -> InputError:
        return InputError(
            f"{self._label} is on another mesh than the equation or the first frame: "
            f"{cause}. Use the mesh that the fields were computed on, in the same units."
        )

    def _matched_nodes(self, linear: Any, corners: np.ndarray) -> np.ndarray:
        """Return the file's node for each of ours (cells, nodes), given the same for the `corners`.

        The corners fix the map between the two reference cells. So the other nodes are matched
        exactly, however thin or curved the cell is.
        """
        shape = self.theirs.shape
        degree = self.theirs.degree
        ours = reference_nodes(fd.FunctionSpace(self._mesh, broken_element(self._mesh, degree)))
        their_corners = lattice(shape, 1).nodes[corner_nodes(shape, 1)]
        in_their_cell = tabulate(linear, ours).T @ their_corners[corners]
        numbers = point_tree(lattice(shape, degree).nodes).query(in_their_cell)[1]
        return np.take_along_axis(self.theirs.cells[self._cells], numbers, axis=1)

    def function(
        self, values: np.ndarray, shape: tuple[int, ...], is_on_cells: bool = False
    ) -> Function:
        """Make a function of this `shape` from the file's `values` at the nodes or in the cells."""
        element = broken_element(self._mesh, 0 if is_on_cells else self.theirs.degree)
        function = fd.Function(shaped_space(self._mesh, element, shape))
        rows = self._cells[:, None] if is_on_cells else self._nodes
        function.dat.data_wo[cell_nodes(function.function_space())] = values[rows].reshape(
            *rows.shape, *function.dat.data_ro.shape[1:]
        )
        return function
