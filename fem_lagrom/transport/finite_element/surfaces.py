"""Converts between Firedrake's Functions and the plain arrays of a `LagrangianField`."""

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Function, Space, bounding_box, cell_rows, from_whole, values_of
from fem_lagrom.fem.fields.elements import node_points, reference_nodes
from fem_lagrom.fem.internals import nodes_per_cell, plex_from_cell_list
from fem_lagrom.fem.meshes.geometry import domain_of, shape_of
from fem_lagrom.particles.domain import point_tree
from fem_lagrom.particles.meshes.cells import Lattice
from fem_lagrom.particles.swarm import LEFT
from fem_lagrom.readers.solvers.tessellation import simplices_of
from fem_lagrom.transport.chart import Chart, into_box
from fem_lagrom.transport.finite_element.seeds import seed_space
from fem_lagrom.transport.seeds import Field


def _whole(space: Space, owned: np.ndarray) -> np.ndarray:
    return np.concatenate(space.comm.allgather(owned))


def _resolution(space: Space) -> int:
    """Return the number of parts into which the space's nodes divide an edge."""
    resolution = 1
    while len(shape_of(space.mesh()).exponents(resolution)) < nodes_per_cell(space):
        resolution += 1
    return resolution


def chart_of_space(space: Space) -> Chart:
    """Return evenly spaced nodes of a scalar space, and cells between them, on every rank."""
    if space.value_shape:
        raise InputError("A scalar field is needed. Interpolate one component, or the magnitude.")
    mesh = space.mesh()
    domain = domain_of(mesh)
    shape = shape_of(mesh)
    resolution = _resolution(space)
    space = seed_space(mesh, resolution)
    corners = Lattice(shape, resolution, reference_nodes(space)).sub_cells()
    cells = _whole(space, cell_rows(space)[:, corners].reshape(-1, corners.shape[1]))
    points = domain.onto(_whole(space, node_points(space)))
    points = into_box(points, bounding_box(mesh)[0], domain)
    return Chart(points, simplices_of(shape, cells), "xyz"[: points.shape[1]], domain)


def whole_field(function: Function, escaped: Function | None) -> Field:
    """Gather a Function at the points of its chart. By default it has its own `escaped`."""
    space = seed_space(function.function_space().mesh(), _resolution(function.function_space()))

    def gathered(each: Function) -> np.ndarray:
        if each.function_space() != space:
            each = fd.Function(space).interpolate(each)
        return _whole(space, values_of(each))

    values = gathered(function)
    reasons = np.zeros(len(values), np.uint8)
    if hasattr(function, "reasons"):
        reasons = _whole(space, function.reasons)
    escaped = getattr(function, "escaped", None) if escaped is None else escaped
    if escaped is not None:
        reasons = np.where(gathered(escaped) > 1e-9, np.where(reasons, reasons, LEFT), 0)
    ends = getattr(function, "end_point", None)
    return Field(values, reasons, None if ends is None else _whole(space, ends))


def function_on_chart(space: Space, values: np.ndarray, name: str) -> Function:
    """Make a Function from values at the points of `chart_of_space(space)`."""
    return from_whole(seed_space(space.mesh(), _resolution(space)), values, name)


def linear_space_on(chart: Chart) -> tuple[Space, np.ndarray]:
    """Mesh a chart. Return its linear space, and the chart's point at each node of this rank."""
    if chart.domain.radius:
        points = chart.surface.points
        simplices = chart.surface.triangles
        numbers = np.arange(len(points))
    else:
        points, simplices, numbers = chart.open_mesh()
    # Points that coincide, as at a pole, become one vertex, and the cells between them go.
    rounded = np.round(points / np.abs(points).max(), 12) + 0.0
    used = np.unique(simplices)
    _, firsts, merged = np.unique(rounded[used], return_index=True, return_inverse=True, axis=0)
    cells = merged.ravel()[np.searchsorted(used, simplices)].astype(np.int32)
    cells = cells[np.diff(np.sort(cells), axis=1).all(axis=1)]
    vertices = used[firsts]
    plex = plex_from_cell_list(cells.shape[1] - 1, cells, points[vertices], fd.COMM_WORLD)
    space = seed_space(fd.Mesh(plex), 1)
    return space, numbers[vertices[point_tree(points[vertices]).query(node_points(space))[1]]]
