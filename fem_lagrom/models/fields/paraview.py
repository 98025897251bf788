"""Writes the fields of a reduced run for ParaView, without Firedrake or VTK.

A series goes into one VTKHDF file, which holds the mesh once. So it is whole or absent, as a .pvd
file with its many pieces could not be.
"""

from contextlib import suppress
from pathlib import Path

import h5py
import meshio
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.storage.files import reserve
from fem_lagrom.models.fields.cell_field import CellField
from fem_lagrom.models.fields.model_fields import fields_of
from fem_lagrom.models.fields.nodes import RunOnNodes, available_fields
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory

SUFFIXES = (".vtkhdf", ".vtu")
_VTK_TYPES = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13}
_VALUES_AT_ONCE = 2**22


def fields_to_write(model: ReducedModel) -> tuple[dict[str, CellField], list[str]]:
    """Return the `available_fields` with any velocity that is not among them. Refuse none."""
    fields, reasons = available_fields(model)
    if not fields:
        raise InputError(reasons[0])
    with suppress(InputError):  # Many equations have no velocity.
        velocity = fields_of(model).velocity_at(model.parameters)
        if velocity not in fields.values():
            fields.setdefault("velocity", velocity)
    return fields, reasons


def write_fields(run: Trajectory, stride: int, path: Path) -> None:
    """Write the last time as .vtu, or else every `stride`-th time and the last as VTKHDF."""
    nodes = RunOnNodes(run, fields_to_write(run.model)[0])
    if path.suffix.lower() == ".vtu":
        data = {name: _in_vtk_shape(nodes, name, nodes.rows[-1:]) for name in nodes.fields}
        if run.doubts:
            data["untrusted"] = np.ones(len(nodes.points), np.int8)
        cells = [(nodes.mesh.geometry.shape.name, nodes.cells)]
        meshio.Mesh(_in_3d(nodes.points), cells, data).write(path, "vtu")
    else:
        _write_series(nodes, np.union1d(nodes.rows[::stride], nodes.rows[-1:]), path)


def _in_3d(values: np.ndarray) -> np.ndarray:
    """Pad each axis after the first with zeros, to a length of three."""
    return np.pad(values, [(0, 0), *((0, 3 - length) for length in values.shape[1:])])


def _in_vtk_shape(nodes: RunOnNodes, name: str, rows: np.ndarray) -> np.ndarray:
    """Return a field, one time after the other. Vectors in space get 3 columns, and tensors 9."""
    shape = nodes.fields[name].shape
    values = nodes.values(name, rows).reshape(-1, *shape)
    if set(shape) == {nodes.points.shape[1]}:
        values = _in_3d(values)
    return values.reshape(len(values), -1) if shape else values


def _write_series(nodes: RunOnNodes, rows: np.ndarray, path: Path) -> None:
    count = len(nodes.points)
    shapes = {name: _in_vtk_shape(nodes, name, rows[:1]).shape[1:] for name in nodes.fields}
    columns = 1 + sum(int(np.prod(shape)) for shape in shapes.values())
    reserve(path, 8 * count * (3 + columns * len(rows)) + 16 * nodes.cells.size)
    with h5py.File(path, "w") as file:
        root = file.create_group("VTKHDF")
        _write_mesh(root, nodes)
        at_once = max(1, _VALUES_AT_ONCE // (count * columns))
        for name, shape in shapes.items():
            stored = root.create_dataset(f"PointData/{name}", (len(rows) * count, *shape), float)
            for first in range(0, len(rows), at_once):
                values = _in_vtk_shape(nodes, name, rows[first : first + at_once])
                stored[first * count : first * count + len(values)] = values
        offsets = dict.fromkeys(shapes, count * np.arange(len(rows)))
        if nodes.run.doubts:
            root["PointData/untrusted"] = np.ones(count, np.int8)
            offsets["untrusted"] = np.zeros(len(rows), int)
        _write_steps(root.create_group("Steps"), nodes.run.times[rows], offsets)


def _write_mesh(root: h5py.Group, nodes: RunOnNodes) -> None:
    cells = nodes.cells.astype(np.int64)
    root.attrs["Version"] = 2, 0
    root.attrs["Type"] = np.bytes_("UnstructuredGrid")  # VTK reads only text of a fixed length.
    root.update(
        NumberOfPoints=[len(nodes.points)],
        NumberOfCells=[len(cells)],
        NumberOfConnectivityIds=[cells.size],
        Points=_in_3d(nodes.points),
        Connectivity=cells.ravel(),
        Offsets=np.arange(0, cells.size + 1, cells.shape[1]),
        Types=np.full(len(cells), _VTK_TYPES[nodes.mesh.geometry.shape.name], np.uint8),
    )


def _write_steps(steps: h5py.Group, times: np.ndarray, offsets: dict[str, np.ndarray]) -> None:
    """Say where each time's values begin. All times share the one mesh."""
    steps.attrs["NSteps"] = len(times)
    steps.update(Values=times, NumberOfParts=np.ones(len(times), int))
    for name in ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets"):
        steps[name] = np.zeros(len(times), int)
    steps.create_group("PointDataOffsets").update(offsets)
