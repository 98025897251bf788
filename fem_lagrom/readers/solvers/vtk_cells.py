"""Converts a VTK dataset to a `MeshPiece`, for `vtk_files`.

VTK itself gives the shape functions of each type of cell, so no table of node orders is needed.
This is the only module that imports VTK when it is loaded.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkTriangleFilter

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.solvers.mesh_data import (
    HEXAHEDRON,
    LINE,
    PRISM,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    CellBlock,
    MeshPiece,
    face_blocks,
    in_space,
    lattice,
)

# The keys are the dimension and the number of edges. Other cells are read as polytopes.
_SHAPES = {
    (1, 0): LINE, (2, 3): TRIANGLE, (2, 4): QUADRILATERAL,
    (3, 6): TETRAHEDRON, (3, 9): PRISM, (3, 12): HEXAHEDRON,
}  # fmt: skip
_GHOSTS = model.vtkDataSetAttributes
_LEFT_OUT = _GHOSTS.DUPLICATECELL | _GHOSTS.REFINEDCELL | _GHOSTS.HIDDENCELL


def piece_from(dataset: Any, name: str, source: str) -> MeshPiece:
    """Convert the cells of a dataset, except for ghost cells and blanked cells."""
    grid = _unstructured(dataset)
    on_points = _arrays(grid.GetPointData())
    on_cells = _arrays(grid.GetCellData())
    if grid.GetPointData().GetRationalWeights() is not None:
        raise InputError(f"{source} has rational Bezier cells. Export it with Lagrange cells.")
    blocks = list(_blocks(grid, source))
    is_kept = np.ones(grid.GetNumberOfCells(), bool)
    if "vtkGhostType" in on_cells:
        is_kept = on_cells.pop("vtkGhostType").astype(int) & _LEFT_OUT == 0
    is_hidden = on_points.pop("vtkGhostType", np.zeros(1)).astype(int) & _GHOSTS.HIDDENPOINT > 0
    for block in blocks if is_hidden.any() else []:
        is_kept[block.owners[is_hidden[block.nodes].any(axis=1)]] = False
    blocks = [block.rows(is_kept[block.owners]) for block in blocks]
    points = in_space(vtk_to_numpy(grid.GetPoints().GetData()))
    return MeshPiece(name, points, blocks, len(is_kept), on_points, on_cells)


def _unstructured(dataset: Any) -> Any:
    if dataset.IsA("vtkUnstructuredGrid"):
        return dataset
    if dataset.IsA("vtkPolyData") and dataset.GetNumberOfStrips():
        dataset = _filter_output(vtkTriangleFilter(), dataset)
    converter = vtkAppendFilter()
    converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
    return _filter_output(converter, dataset)


def _filter_output(algorithm: Any, dataset: Any) -> Any:
    algorithm.SetInputData(dataset)
    algorithm.Update()
    return algorithm.GetOutput()


def _arrays(data: Any) -> dict[str, np.ndarray]:
    """Copy the numerical arrays, since a reader overwrites its own at the next step."""
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {
        str(array.GetName()): vtk_to_numpy(array).copy()
        for array in arrays
        if not array.IsA("vtkBitArray")
    }


def _lists(cell_array: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets (lists + 1,) and the entries of the lists in a vtkCellArray."""
    arrays = cell_array.GetOffsetsArray(), cell_array.GetConnectivityArray()
    starts, entries = (vtk_to_numpy(array).astype(np.int64) for array in arrays)
    return starts, entries


def _blocks(grid: Any, source: str) -> Iterator[CellBlock]:
    """Group the cells by their type, their number of nodes and their degrees."""
    starts, entries = _lists(grid.GetCells())
    if len(entries) and not 0 <= entries.min() <= entries.max() < grid.GetNumberOfPoints():
        raise InputError(f"The cells of {source} name points that it lacks. Write it again.")
    types = vtk_to_numpy(_cell_types(grid)).astype(np.int64)
    sizes = np.diff(starts)
    kinds = 256 * sizes + types
    if (degrees := grid.GetCellData().GetHigherOrderDegrees()) is not None:
        kinds = 32**3 * kinds + vtk_to_numpy(degrees).astype(int) @ [32**2, 32, 1]
    if (is_polyhedron := types == model.VTK_POLYHEDRON).any():
        yield from _polyhedra(grid)
    for kind in np.unique(kinds[~is_polyhedron]):
        owners = np.flatnonzero(kinds == kind)
        nodes = entries[starts[owners, None] + np.arange(sizes[owners[0]])]
        yield from _cells_like(grid.GetCell(owners[0]), nodes, owners, source)


def _cell_types(grid: Any) -> Any:
    try:
        return grid.GetCellTypes()
    except TypeError:  # This is the interface before VTK 9.6.
        return grid.GetCellTypesArray()


def _polyhedra(grid: Any) -> Iterator[CellBlock]:
    """Return the faces of the polyhedra, in one block for each number of corners."""
    starts, entries = _lists(grid.GetPolyhedronFaces())
    firsts, faces = _lists(grid.GetPolyhedronFaceLocations())
    owners = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    sizes = np.diff(starts)[faces]
    for size in np.unique(sizes):
        chosen = sizes == size
        yield CellBlock(3, entries[starts[faces[chosen], None] + np.arange(size)], owners[chosen])


def _cells_like(cell: Any, nodes: np.ndarray, owners: np.ndarray, source: str) -> list[CellBlock]:
    """Make the blocks for cells of the same type as `cell`. Single points are left out."""
    dimension = cell.GetCellDimension()
    kind = cell.GetCellType()
    if dimension == 0:
        return []
    if kind == model.VTK_POLY_LINE:
        pairs = [nodes[:, k : k + 2] for k in range(nodes.shape[1] - 1)]
        return [CellBlock(1, pair, owners, LINE) for pair in pairs]
    if kind == model.VTK_POLYGON:
        return [CellBlock(2, nodes, owners)]
    if kind == model.VTK_TRIANGLE_STRIP:
        return [CellBlock(2, nodes[:, k : k + 3], owners) for k in range(nodes.shape[1] - 2)]
    if shape := _SHAPES.get((dimension, cell.GetNumberOfEdges())):
        degree = _degree_of(cell, shape)
        weights = np.zeros((len(lattice(shape, degree).nodes), nodes.shape[1]))
        for row, node in zip(weights, in_space(lattice(shape, degree).nodes), strict=True):
            cell.InterpolateFunctions(node, row)
        return [CellBlock(dimension, nodes, owners, shape, degree, weights)]
    if not cell.IsLinear():
        raise InputError(f"{source} has {cell.GetClassName()} cells. Export it with linear cells.")
    own = {cell.GetPointId(k): k for k in range(nodes.shape[1])}
    faces = (cell.GetFace(k).GetPointIds() for k in range(cell.GetNumberOfFaces()))
    corners = [tuple(own[ids.GetId(k)] for k in range(ids.GetNumberOfIds())) for ids in faces]
    return face_blocks(nodes, owners, corners)


def _degree_of(cell: Any, shape: Any) -> int:
    """Return the lowest degree that represents the cell's edges, and has at least as many nodes."""
    edges = range(cell.GetNumberOfEdges())
    degree = max((cell.GetEdge(k).GetNumberOfPoints() - 1 for k in edges), default=1)
    while len(shape.exponents(degree)) < cell.GetNumberOfPoints():
        degree += 1
    return degree
