"""Draw fields with Matplotlib, and convert them for ParaView. Reports and commands use this."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import meshio
import numpy as np

from fem_lagrom.core.plots import axes_or_new, draw_grid
from fem_lagrom.fem.arrays import (
    Function,
    cell_rows,
    is_periodic,
    values_of,
)
from fem_lagrom.fem.fields.elements import at_nodes, broken_element, node_points
from fem_lagrom.fem.fields.sampling import SamplingGrid
from fem_lagrom.fem.meshes.geometry import lattice_of
from fem_lagrom.particles.grids.grid import grid_triangles


def plot(field: Function, axes: Any = None, **style: Any) -> Any:
    """Draw a `field` on `axes`, in a Matplotlib `style`, and return the artist for a colour bar.

    A vector is drawn as its magnitude, and a sphere is drawn as a map. Under MPI every rank must
    call this, and each one draws the whole field.
    """
    grid = SamplingGrid(field.function_space().mesh())
    return draw_grid(axes_or_new(axes), grid.axes, grid(field), grid.labels, **style)


def vtu_mesh(fields: Mapping[str, Function], resolution: int) -> meshio.Mesh:
    """Gather the fields on rank 0 for ParaView. Each cell edge is cut into `resolution` parts."""
    mesh = next(iter(fields.values())).function_space().mesh()
    if is_periodic(mesh):  # A node on the seam is in two places.
        space = fd.FunctionSpace(mesh, broken_element(mesh, resolution))
    else:
        space = fd.FunctionSpace(mesh, "Lagrange", resolution, variant="equispaced")
    lattice = lattice_of(space)

    def gathered(rows: np.ndarray) -> np.ndarray:
        return np.concatenate(mesh.comm.gather(rows) or [rows])

    def in_3d(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, ((0, 0), (0, max(0, 3 - rows.shape[1]))))

    def nodal(field: Function) -> np.ndarray:
        if not field.ufl_shape:
            return values_of(fd.Function(space).interpolate(field))
        return in_3d(at_nodes(space, field))

    corners = lattice.sub_cells()
    cells = gathered(cell_rows(space)[:, corners].reshape(-1, corners.shape[1]))
    data = {name: gathered(nodal(field)) for name, field in fields.items()}
    points = gathered(in_3d(node_points(space)))
    return meshio.Mesh(points, [(lattice.shape.name, cells)], point_data=data)


def grid_mesh(grid: SamplingGrid, fields: Mapping[str, Function]) -> meshio.Mesh:
    """Sample the fields on a regular grid for ParaView, which gives a small file for any mesh."""
    planes = np.meshgrid(*grid.axes, indexing="ij")
    points = np.zeros((planes[0].size, 3))
    numbers = np.arange(planes[0].size)
    points[:, : len(planes)] = np.column_stack([plane.ravel() for plane in planes])
    cells = ("line", np.column_stack([numbers[:-1], numbers[1:]]))
    if len(planes) == 2:
        cells = ("triangle", grid_triangles(planes[0].shape))
    data = {name: grid(field).reshape(len(points), -1) for name, field in fields.items()}
    return meshio.Mesh(points, [cells], point_data=data)
