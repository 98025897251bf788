"""Interpolate the basis functions of a coarse mesh onto a fine mesh of the same domain.

`coarsen` uses the results as the modes of its basis.
"""

import firedrake as fd
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Mesh, Space, anywhere, bounding_box, local_size, parts_of
from fem_lagrom.fem.fields.elements import at_nodes, broken_element, shaped_space, tabulate
from fem_lagrom.fem.fields.embedding import Embedding
from fem_lagrom.fem.internals import cell_nodes
from fem_lagrom.fem.meshes.geometry import cell_geometry, domain_of
from fem_lagrom.particles.meshes.cells import CellMesh

_INWARD = 1e-4  # A node moves this fraction of the way to its cell's centre, to choose a side.
_BOX_TOLERANCE = 0.1  # The fraction of their size by which the two bounding boxes may differ.
_FARTHEST = 1.0  # A point may lie this many cell widths outside a coarse, curved boundary.


def prolongation(coarse: Space, fine: Space) -> np.ndarray:
    """Return the interpolated coarse basis functions, with shape (coarse unknowns, owned).

    This rank must hold the whole coarse mesh. The result is exact if the spaces are nested.
    """
    result = np.zeros((coarse.dim(), local_size(fine)))
    for (source, rows), (target, columns) in zip(parts_of(coarse), parts_of(fine), strict=True):
        old = Embedding(source)
        new = Embedding(target)
        matrix = _point_evaluation(old.nodal, new.nodal)
        result[rows, columns] = new.from_nodal(old.to_nodal(np.eye(source.dim())) @ matrix.T)
    return result


def require_same_domain(coarse: Mesh, fine: Mesh) -> None:
    """Refuse meshes whose extents or periods differ. Curved boundaries may differ a little."""
    boxes = np.array([bounding_box(coarse), bounding_box(fine)])
    is_alike = np.abs(boxes[0] - boxes[1]).max() <= _BOX_TOLERANCE * np.ptp(boxes[1], axis=0).max()
    if not is_alike or not np.allclose(domain_of(coarse).periods, domain_of(fine).periods):
        raise _other_domain()


def _other_domain() -> InputError:
    return InputError(
        "The coarse mesh does not cover the same domain as the equation's mesh. Give one with the "
        "same shape, units and periodic directions."
    )


def _moved_nodes(space: Space, fraction: float) -> np.ndarray:
    """Return the owned nodes, each moved by this fraction of the way to the centre of its cell."""
    mesh = space.mesh()
    x = fd.SpatialCoordinate(mesh)
    centres = fd.Function(shaped_space(mesh, broken_element(mesh, 0), x.ufl_shape)).interpolate(x)
    return at_nodes(space, x + fd.Constant(fraction) * (centres - x))


def _located_nodes(coarse: Mesh, fine: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return the coarse cell of each fine node, and the node's reference coordinates in that cell.

    A discontinuous field has two values on the side of a coarse cell, and a fine node there needs
    the value from the side of its own cell. So we locate two points just inside the fine cell, and
    extrapolate their reference coordinates back to the node.
    """
    lattice, corners, keys = cell_geometry(coarse)
    mesh = CellMesh(lattice, corners, keys, domain_of(coarse))
    points = _moved_nodes(fine, _INWARD)
    cells = mesh.find(points)
    reached = np.array(points)
    is_outside = cells < 0
    cells[is_outside] = KDTree(corners.mean(axis=1)).query(points[is_outside])[1]
    near, _ = mesh.locate(reached, cells)  # A point outside is moved to the boundary.
    distances = np.linalg.norm(reached - points, axis=1) / mesh.sizes[cells]
    if anywhere(fine.comm, (distances[is_outside] > _FARTHEST).any()):
        raise _other_domain()
    far, _ = mesh.locate(_moved_nodes(fine, 2 * _INWARD), far_cells := cells.copy())
    return cells, np.where((far_cells == cells)[:, None], 2 * near - far, near)


def _point_evaluation(space: Space, fine: Space) -> sparse.csr_matrix:
    """Return the matrix that evaluates a field of a Lagrange `space` at the `fine` nodes."""
    cells, references = _located_nodes(space.mesh(), fine)
    values = tabulate(space, references).T
    nodes = cell_nodes(space)[cells]
    rows = np.repeat(np.arange(len(cells)), nodes.shape[1])
    shape = len(cells), space.dim() // space.block_size
    scalar = sparse.csr_matrix((values.ravel(), (rows, nodes.ravel())), shape)
    return sparse.kron(scalar, sparse.identity(space.block_size), "csr")
