"""The seeds of a finite element flow: the nodes of a continuous space, linked to their neighbours.

A diagnostic on these seeds is a Function of that space.
"""

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import (
    Buffer,
    Function,
    Mesh,
    Space,
    anywhere,
    as_function,
    cell_rows,
    local_size,
    summed,
)
from fem_lagrom.fem.fields.elements import node_points, reference_nodes
from fem_lagrom.fem.meshes.geometry import domain_of, shape_of
from fem_lagrom.particles.meshes.cells import Lattice
from fem_lagrom.particles.stencil import Stencil
from fem_lagrom.transport.flows.tracker import Tracker
from fem_lagrom.transport.seeds import Description, Field, Seeds


def seed_space(mesh: Mesh, resolution: int) -> Space:
    """Return a space with resolution + 1 even nodes along each edge.

    On intervals and triangles it is linear between the nodes, so sharp ridges do not overshoot.
    """
    if resolution > 1 and mesh.ufl_cell().cellname in ("interval", "triangle"):
        return fd.FunctionSpace(mesh, "Lagrange", 1, variant=f"equispaced,iso({resolution})")
    return fd.FunctionSpace(mesh, "Lagrange", resolution, variant="equispaced")


class MeshSeeds(Seeds):
    """The nodes of `space` that this rank owns, at `points` (n, axes), and their `stencil`."""

    def __init__(self, tracker: Tracker, mesh: Mesh, resolution: int) -> None:
        self.space = seed_space(mesh, resolution)
        domain = domain_of(mesh)
        self.points = domain.onto(node_points(self.space))
        particles = tracker.release(self.points)
        if anywhere(mesh.comm, particles.statuses.any()):
            raise InputError("Some seeds lie outside the flow's mesh. Use a seed mesh inside it.")
        links, ghosts = _local_links(_adjacency(self.space, resolution))
        self._own = Buffer.on(self.space)
        self._ghosts = Buffer(len(ghosts), PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(ghosts, PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._own.vec, wanted, self._ghosts.vec, None)
        dimension = mesh.topological_dimension
        stencil = Stencil(self.with_ghosts(self.points), links, dimension, domain)
        super().__init__(particles, stencil)

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """Return values (n, components), followed by those of the neighbours on other ranks."""
        if self.space.comm.size == 1:
            return values
        ghosts = np.empty((len(self._ghosts.array), values.shape[1]))
        for column, target in zip(values.T, ghosts.T, strict=True):
            self._own.array[:] = column
            self._scatter.scatter(self._own.vec, self._ghosts.vec)
            target[:] = self._ghosts.array
        return np.concatenate([values, ghosts])

    def total(self, counts: np.ndarray) -> np.ndarray:
        return summed(self.space.comm, counts)

    def result(self, description: Description, fields: Iterable[tuple[int, Field]]) -> Any:
        """Return a Function with the attribute `escaped`, or for a series a list of them."""
        functions = [None] * len(description.windows)
        for k, field in fields:
            own = description._replace(windows=[description.windows[k]], is_series=False)
            functions[k] = function_of(self.space, own, field)
        return functions if description.is_series else functions[0]


def function_of(space: Space, description: Description, field: Field) -> Function:
    """Make the Function of one window. It carries what `LagrangianField` needs besides values."""
    function = as_function(space, field.values, description.name)
    function.escaped = as_function(space, 1.0 * (field.reasons != 0), "escaped")
    function.doubts = description.doubts
    function.description = description
    function.reasons = field.reasons
    function.end_point = field.ends
    return function


def _adjacency(space: Space, resolution: int) -> Any:
    """Return a matrix that counts, for each two seeds, the cells in which they are neighbours."""
    first, second = Lattice(shape_of(space.mesh()), resolution, reference_nodes(space)).neighbours()
    rows = cell_rows(space)
    sizes = (local_size(space), None)
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows[:, first].ravel(), rows[:, second].ravel())
    matrix.setValuesCOO(np.ones(len(rows) * len(first)))
    return matrix


def _local_links(adjacency: Any) -> tuple[csr_array, np.ndarray]:
    """Return the owned rows, with other ranks' columns numbered last, and those columns."""
    starts, columns, counts = adjacency.getValuesCSR()
    first, end = adjacency.getOwnershipRange()
    adjacency.destroy()
    is_ghost = (columns < first) | (columns >= end)
    ghosts, places = np.unique(columns[is_ghost], return_inverse=True)
    columns = columns - first
    columns[is_ghost] = end - first + places
    shape = (end - first, end - first + len(ghosts))
    return csr_array((counts, columns, starts), shape=shape), ghosts
