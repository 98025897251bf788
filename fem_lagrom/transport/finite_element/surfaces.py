"""A scalar space in two dimensions, as triangles between its nodes.

Ridges and vortices are traced on those triangles, by `particles.curves` and `particles.vortices`.
"""

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import (
    Function,
    Space,
    bounding_box,
    cell_rows,
    from_whole,
    values_of,
)
from fem_lagrom.fem.fields.elements import node_points, reference_nodes
from fem_lagrom.fem.internals import nodes_per_cell
from fem_lagrom.fem.meshes.geometry import domain_of, shape_of
from fem_lagrom.particles.domain import to_degrees
from fem_lagrom.particles.meshes.cells import Lattice
from fem_lagrom.transport.curves.surface import Surface
from fem_lagrom.transport.finite_element.seeds import seed_space


class MeshMap:
    """The `surface` of a space, and its place on a map. Every rank holds the whole surface."""

    def __init__(self, space: Space) -> None:
        mesh = space.mesh()
        self._comm = space.comm
        self._domain = domain_of(mesh)
        shape = shape_of(mesh)
        is_flat = mesh.geometric_dimension == 2
        if shape.dimension != 2 or space.value_shape or not (is_flat or self._domain.radius):
            raise InputError("Curves are found in scalar fields on a plane or a sphere.")
        nodes = nodes_per_cell(space)
        resolution = 1
        while len(shape.exponents(resolution)) < nodes:
            resolution += 1
        self._space = seed_space(mesh, resolution)
        self._low = bounding_box(mesh)[0]
        corners = Lattice(shape, resolution, reference_nodes(self._space)).sub_cells()
        if corners.shape[1] == 4:
            corners = np.concatenate([corners[:, :3], corners[:, [0, 2, 3]]])
        triangles = self.gathered(cell_rows(self._space)[:, corners].reshape(-1, 3))
        points = self._domain.onto(self.gathered(node_points(self._space)))
        self.surface = Surface(points, triangles, self._domain)

    def gathered(self, owned: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(owned))

    def values(self, field: Function) -> np.ndarray:
        """Return a Function's values at all the points of the surface."""
        if field.function_space() != self._space:
            field = fd.Function(self._space).interpolate(field)
        return self.gathered(values_of(field))

    def function(self, values: np.ndarray, name: str) -> Function:
        """Make a Function from values at all the points of the surface."""
        return from_whole(self._space, values, name)

    def place(self, points: np.ndarray) -> np.ndarray:
        """Return the places of points (n, axes) of the surface in the mesh's box, or in degrees."""
        if self._domain.radius:
            return to_degrees(points)
        periods = np.array(self._domain.periods[:2])
        wrapped = self._low + (points - self._low) % np.where(np.isfinite(periods), periods, 1.0)
        return np.where(np.isfinite(periods), wrapped, points)
