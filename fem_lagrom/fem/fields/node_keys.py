"""Keys that identify a space's nodes under any numbering and any MPI partition.

`storage.py` saves them with each field, and `transfer.py` uses them to match two copies of a mesh.
"""

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from fem_lagrom.fem.arrays import Buffer, Mesh, Space, bounding_box, cell_rows, cell_values
from fem_lagrom.fem.fields.elements import at_nodes, cell_points, scalar_element
from fem_lagrom.particles.domain import point_tree


def node_keys(space: Space) -> np.ndarray:
    """Return the keys (owned nodes, 3 dimension) of a Lagrange space's nodes.

    A key holds three means over the cells around the node. The first is the node's position. The
    second is that of the cells' centres, which differs between the two sides of a slit or a jump.
    The third is that of the squared position, which tells a periodic seam from the middle of the
    domain.
    """
    mesh = space.mesh()
    scalars = fd.FunctionSpace(mesh, scalar_element(space))
    low, high = bounding_box(mesh)
    points = cell_points(scalars)
    centres = np.broadcast_to(cell_values(mesh.coordinates).mean(axis=1)[:, None], points.shape)
    squares = (points - low) ** 2 / (high - low).max()
    rows = cell_rows(scalars).ravel()

    def sums(values: np.ndarray) -> np.ndarray:
        total = Buffer.on(scalars)
        total.vec.setValues(rows, values.ravel(), addv=PETSc.InsertMode.ADD_VALUES)
        total.vec.assemble()
        return total.array

    columns = np.concatenate([points, centres, squares], axis=-1).transpose(2, 0, 1)
    return (np.array([sums(column) for column in columns]) / sums(np.ones(len(rows)))).T


def position_keys(space: Space) -> np.ndarray:
    """Return the keys of file format 1, which are the positions of the nodes.

    In a discontinuous space, each node is first moved towards the centre of its cell.
    """
    mesh = space.mesh()
    x = fd.SpatialCoordinate(mesh)
    if space.ufl_element().sobolev_space.name == "L2":
        x = 0.75 * x + 0.25 * fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
    return at_nodes(space, x)


def matching_rows(stored: np.ndarray, wanted: np.ndarray, mesh: Mesh) -> np.ndarray | None:
    """Return the row of `stored` that equals each wanted key, or None if a match is not unique."""
    low, high = bounding_box(mesh)
    tolerance = 1e-9 * (high - low).max() + 1e-14 * np.abs([low, high]).max()
    if stored.shape[1] != wanted.shape[1]:
        return None
    # Usually the numbering is the same. That needs no search, and allows keys that occur twice.
    if stored.shape == wanted.shape and np.abs(stored - wanted).max(initial=0) < tolerance:
        return np.arange(len(wanted))
    gaps, rows = point_tree(stored).query(wanted, k=2)
    if (gaps[:, 0] > tolerance).any() or (gaps[:, 1] <= tolerance).any():
        return None
    return rows[:, 0]
