"""Fields as pictures and as ParaView files."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import firedrake as fd
import meshio
import numpy as np

from fem_lagrom.core.files import PathLike, replacing
from fem_lagrom.core.plots import axes_or_new, draw_grid
from fem_lagrom.fem.arrays import (
    Function,
    Space,
    at_nodes,
    cell_values,
    global_numbers,
    node_points,
    reference_nodes,
    values_of,
)
from fem_lagrom.fem.sampling import Grid

_CELLS = {
    "interval": "line",
    "triangle": "triangle",
    "tetrahedron": "tetra",
    "quadrilateral": "quad",
    "hexahedron": "hexahedron",
}
_VTK_ORDER = {"quad": [0, 2, 3, 1], "hexahedron": [0, 4, 6, 2, 1, 5, 7, 3]}


def plot(field: Function, axes: Any = None, **style: Any) -> Any:
    """Draw a field (a vector's magnitude), and return the artist, for a colour bar.

    Under MPI every rank must call it, and each draws the whole field.
    """
    grid = Grid(field.function_space().mesh())
    return draw_grid(axes_or_new(axes), grid.axes, grid(field), **style)


def _sub_cells(space: Space, kind: str) -> np.ndarray:
    """Straight cells between one cell's nodes: (sub-cells, corners)."""
    nodes, degree = reference_nodes(space), space.ufl_element().degree()
    if degree == 1:
        return np.array([_VTK_ORDER.get(kind, range(len(nodes)))])
    barycentric = np.column_stack([nodes, 1 - nodes.sum(axis=1)]) * degree
    near = np.isclose(np.abs(barycentric[:, None] - barycentric).sum(axis=-1), 2)
    corners = combinations(range(len(nodes)), nodes.shape[1] + 1)
    return np.array([c for c in corners if all(near[pair] for pair in combinations(c, 2))])


def write_vtu(path: PathLike, fields: Mapping[str, Function], resolution: int) -> None:
    """One file for ParaView. Intervals and triangles are cut `resolution` times along each edge."""
    mesh = next(iter(fields.values())).function_space().mesh()
    kind = _CELLS[mesh.ufl_cell().cellname]
    degree = resolution if kind in ("line", "triangle") else 1
    element = fd.FiniteElement("Lagrange", mesh.ufl_cell(), degree, variant="equispaced")
    space = fd.FunctionSpace(mesh, element)

    def gathered(rows: np.ndarray) -> np.ndarray:
        return np.concatenate(mesh.comm.gather(rows) or [rows])

    def in_3d(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, ((0, 0), (0, max(0, 3 - rows.shape[1]))))

    def nodal(field: Function) -> np.ndarray:
        if not field.ufl_shape:
            return values_of(fd.Function(space).interpolate(field))
        return in_3d(at_nodes(space, field))

    numbers = cell_values(global_numbers(space))[..., 0].astype(int)
    cells = gathered(np.concatenate([numbers[:, corners] for corners in _sub_cells(space, kind)]))
    points = gathered(in_3d(node_points(space)))
    data = {name: gathered(nodal(field)) for name, field in fields.items()}
    if mesh.comm.rank == 0:
        with replacing(path) as partial:
            meshio.Mesh(points, [(kind, cells)], point_data=data).write(partial, "vtu")
