"""Describe a Firedrake mesh by the plain arrays that the `particles` package needs."""

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.shapes import Shape
from fem_lagrom.fem.arrays import (
    Mesh,
    Space,
    bounding_box,
    cell_rows,
    cell_values,
    degree_of,
    is_periodic,
)
from fem_lagrom.fem.fields.elements import broken_element, cell_points, reference_nodes
from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.meshes.cells import Lattice, side_keys


def shape_of(mesh: Mesh) -> Shape:
    """Return the shape of the mesh's cells."""
    base = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
    return Shape(mesh.topological_dimension, base.topological_dimension if base.is_simplex else 1)


def lattice_of(space: Space) -> Lattice:
    """Return the reference nodes of a Lagrange space."""
    return Lattice(shape_of(space.mesh()), degree_of(space), reference_nodes(space))


def cell_geometry(mesh: Mesh) -> tuple[Lattice, np.ndarray, np.ndarray]:
    """Return the reference nodes, their coordinates in each owned cell, and the `side_keys`."""
    if mesh.variable_layers:
        raise InputError("Particles need an extruded mesh to have the same layers everywhere.")
    degree = degree_of(mesh.coordinates.function_space())
    space = fd.FunctionSpace(mesh, broken_element(mesh, degree))
    vertices = fd.FunctionSpace(mesh, "Lagrange", 1)
    return (
        lattice_of(space),
        cell_points(space),
        side_keys(lattice_of(vertices), cell_rows(vertices)),
    )


def domain_of(mesh: Mesh) -> Domain:
    """Return the mesh's periods, or its radius if it is a sphere."""
    if is_periodic(mesh):
        return Domain(periods=_periods(mesh))
    if (mesh.topological_dimension, mesh.geometric_dimension) != (2, 3):
        return Domain()
    radii = np.linalg.norm(cell_points(fd.FunctionSpace(mesh, "Lagrange", 1)), axis=-1)
    least = min(mesh.comm.allgather(radii.min(initial=np.inf)))
    most = max(mesh.comm.allgather(radii.max(initial=0.0)))
    return Domain(radius=float(most)) if most - least < 1e-6 * most else Domain()


def _periods(mesh: Mesh) -> tuple[float, float, float]:
    """Find the periods from the distance between the positions that cells give to one vertex."""
    vertices = fd.FunctionSpace(mesh, "Lagrange", 1)
    own = fd.Function(fd.VectorFunctionSpace(mesh, "Lagrange", 1))
    own.interpolate(fd.SpatialCoordinate(mesh))
    jumps = np.abs(cell_points(vertices) - cell_values(own)).reshape(-1, mesh.geometric_dimension)
    low, high = bounding_box(mesh)
    periods = np.max(mesh.comm.allgather(jumps.max(axis=0, initial=0.0)), axis=0)
    near = 1e-9 * (high - low).max()
    is_square = ((jumps < near) | (np.abs(jumps - periods) < near)).all()
    if not all(mesh.comm.allgather(is_square)):
        raise InputError("Particles need a periodic mesh to repeat along the coordinate axes.")
    x, y, z = np.pad(np.where(periods > near, periods, np.inf), (0, 3), constant_values=np.inf)[:3]
    return float(x), float(y), float(z)
