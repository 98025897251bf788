"""Facts about Lagrange elements: where their nodes lie, and the values of their basis functions.

Storage, sampling and the particle engine use them to treat a field as values at points.
"""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np

from fem_lagrom.fem.arrays import (
    Expression,
    Mesh,
    Space,
    anywhere,
    cell_values,
    degree_of,
    values_of,
)
from fem_lagrom.fem.internals import dual_points, reference_element, tabulated

_MOMENTS = ("integral", "fdm", "hierarchical", "demkowicz")


def scalar_element(space: Space) -> Any:
    """Return the element of one component of a vector or tensor space, or else the space's own."""
    element = space.ufl_element()
    repeats = isinstance(element, fd.VectorElement | fd.TensorElement)
    return element.sub_elements[0] if repeats else element


def is_lagrange(space: Space) -> bool:
    """Tell whether every degree of freedom is the value of one component at a point."""
    for part in space.subspaces:
        # A symmetric tensor stores fewer components than it has.
        if not _has_point_values(scalar_element(part)) or part.value_size != part.block_size:
            return False
    return True


def _has_point_values(element: Any) -> bool:
    if isinstance(element, fd.TensorProductElement):
        return all(map(_has_point_values, element.factor_elements))
    families = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
    if not isinstance(element, fd.FiniteElement) or element.family() not in families:
        return False
    return not any(kind in (element.variant() or "") for kind in _MOMENTS)


def broken_element(mesh: Mesh, degree: int) -> Any:
    """Return the discontinuous Lagrange element with equally spaced nodes, on any type of cell."""
    cell = mesh.ufl_cell()
    if mesh.extruded:
        return fd.TensorProductElement(*(_broken_on(factor, degree) for factor in cell.sub_cells))
    return _broken_on(cell, degree)


def _broken_on(cell: Any, degree: int) -> Any:
    return fd.FiniteElement("DG" if cell.is_simplex else "DQ", cell, degree, variant="equispaced")


def shaped_space(mesh: Mesh, element: Any, shape: tuple[int, ...]) -> Space:
    """Return the space of scalars, vectors or tensors of this `shape` for a scalar element."""
    if not shape:
        return fd.FunctionSpace(mesh, element)
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, element, dim=shape[0])
    return fd.TensorFunctionSpace(mesh, element, shape=shape)


def at_nodes(space: Space, vector: Expression) -> np.ndarray:
    """Return a vector expression (nodes, components) at a Lagrange space's owned nodes."""
    target = shaped_space(space.mesh(), scalar_element(space), vector.ufl_shape)
    return values_of(fd.Function(target).interpolate(vector)).reshape(-1, *vector.ufl_shape)


def node_points(space: Space) -> np.ndarray:
    """Return the coordinates (nodes, dimension) of a Lagrange space's owned nodes."""
    return at_nodes(space, fd.SpatialCoordinate(space.mesh()))


def tabulate(space: Space, points: np.ndarray) -> np.ndarray:
    """Evaluate a Lagrange element's basis functions at reference points, giving (nodes, points)."""
    return tabulated(reference_element(space), points)


def reference_nodes(space: Space) -> np.ndarray:
    """Return the reference coordinates (nodes, dimension) of a Lagrange element's nodes."""
    return _nodes_of(reference_element(space))


@cache
def _nodes_of(element: Any) -> np.ndarray:
    points = dual_points(element)
    return points[tabulated(element, points).argmax(axis=1)]


def cell_points(space: Space) -> np.ndarray:
    """Return the coordinates (cells, nodes, dimension) of a Lagrange space's nodes in each cell.

    On a periodic mesh, the cells that share a node may give it different coordinates.
    """
    return _in_each_cell(space.mesh(), reference_nodes(space))


def is_affine(mesh: Mesh) -> bool:
    """Tell whether all the cells are straight simplices or parallelograms that fill their space."""
    is_flat = mesh.topological_dimension == mesh.geometric_dimension
    if not is_flat or degree_of(mesh.coordinates.function_space()) != 1:
        return False
    if mesh.ufl_cell() != fd.quadrilateral:
        return mesh.ufl_cell().is_simplex
    corners = _in_each_cell(mesh, np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]))
    twists = np.array([1, -1, 1, -1]) @ corners
    round_off = 1e-14 * np.abs(corners).max(axis=1)
    return not anywhere(mesh.comm, (np.abs(twists) > round_off).any())


def cell_jacobians(mesh: Mesh) -> np.ndarray:
    """Return the derivative (cells, dimension, dimension) of each cell's map, if it `is_affine`."""
    vertices = _in_each_cell(mesh, np.eye(mesh.topological_dimension + 1)[:, 1:])
    return (vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)


def _in_each_cell(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Return the coordinates (cells, points, dimension) of reference points in every cell.

    The nodes of the coordinates need not be the vertices, as in Firedrake's default DG1.
    """
    return tabulate(mesh.coordinates.function_space(), points).T @ cell_values(mesh.coordinates)


def distinct_cell_values(scalars: list[Any], mesh: Mesh) -> np.ndarray:
    """Return the distinct rows (rows, scalars) of the expressions' values at the cells' centres.

    The rows are sorted, and every rank gets all of them.
    """
    space = shaped_space(mesh, broken_element(mesh, 0), (len(scalars),))
    own = fd.Function(space).interpolate(fd.as_vector(scalars)).dat.data_ro
    rows = np.concatenate(mesh.comm.allgather(np.unique(own.reshape(-1, len(scalars)), axis=0)))
    # Rows that differ only by round-off count as one.
    _, kept = np.unique(rows.astype(np.float32), axis=0, return_index=True)
    return rows[kept]
