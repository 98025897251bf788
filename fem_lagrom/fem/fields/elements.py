"""Facts about Lagrange elements: where their nodes lie, and the values of their basis functions.

Storage, sampling and the particle engine use them to treat a field as values at points.
"""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np

from fem_lagrom.fem.arrays import Expression, Mesh, Space, cell_values, values_of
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
    coordinates = space.mesh().coordinates
    return tabulate(coordinates.function_space(), reference_nodes(space)).T @ cell_values(
        coordinates
    )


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
