"""Fields in HDF5, keyed by where their nodes lie, so that they outlive numbering and partition.

Unlike a CheckpointFile, these files hold no pickle and load bit for bit onto the caller's own mesh.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from scipy.spatial import KDTree

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import PathLike, header, partial_path, publish, reserve
from fem_lagrom.fem.arrays import (
    Mesh,
    Space,
    at_nodes,
    bounding_box,
    is_lagrange,
    local_size,
    scalar_element,
)
from fem_lagrom.fem.series import FieldSeries


def require_storable(space: Space) -> None:
    if not is_lagrange(space):
        raise InputError(
            f"Fields in {space.ufl_element()} cannot be stored: only Lagrange elements, "
            "continuous or not, can. Keep them in memory, or save them to a CheckpointFile."
        )


def _keys(space: Space) -> np.ndarray:
    """Node positions. Discontinuous nodes lean to their cell's centre, to tell them apart."""
    mesh = space.mesh()
    x = fd.SpatialCoordinate(mesh)
    if space.ufl_element().sobolev_space.name == "L2":
        x = 0.75 * x + 0.25 * fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
    return at_nodes(space, x)


def _parts(space: Space) -> Iterator[tuple[Space, slice]]:
    """Each part of a mixed space, with its place among the owned entries."""
    first = 0
    for part in space.subspaces:
        part = part.collapse()
        yield part, slice(first, first := first + local_size(part))


@contextmanager
def writing_fields(
    path: PathLike, kind: str, fields: dict[str, FieldSeries], case: str = ""
) -> Iterator[h5py.File]:
    """Write the fields from all ranks; the block adds what is the same on every rank."""
    for series in fields.values():
        require_storable(series.space)
    comm, target = next(iter(fields.values())).space.comm, Path(path)
    if comm.rank == 0:
        reserve(target, sum(8 * s.space.dim() * (len(s) + 3) for s in fields.values()))
    comm.barrier()
    parallel = {"driver": "mpio", "comm": comm} if comm.size > 1 else {}
    with h5py.File(partial_path(target), "w", **parallel) as file:
        file.attrs.update(header(kind, case))
        for name, series in fields.items():
            _write(file.create_group(name), series)
        yield file
    comm.barrier()
    if comm.rank == 0:
        publish(target)
    comm.barrier()


def _write(group: h5py.Group, series: FieldSeries) -> None:
    for k, (space, entries) in enumerate(_parts(series.space)):
        keys, element = _keys(space), scalar_element(space)
        first, nodes = space.comm.exscan(len(keys)) or 0, space.dim() // space.block_size
        own = slice(first, first + len(keys))
        part = group.create_group(str(k))
        part.attrs.update(
            family=element.family(), degree=element.degree(), variant=element.variant() or ""
        )
        part.create_dataset("nodes", (nodes, keys.shape[1]), float)[own] = keys
        values = part.create_dataset("values", (len(series), nodes, space.block_size), float)
        for row, field in enumerate(series._values):
            values[row, own] = field[entries].reshape(-1, space.block_size)


def read_fields(group: h5py.Group, space: Space, name: str) -> FieldSeries:
    """The stored fields on `space`, which must have the same nodes in any order."""
    result = np.empty((len(group["0/values"]), local_size(space)))
    parts = list(_parts(space))
    for k, (part, entries) in enumerate(parts):
        shape = (part.dim() // part.block_size, part.block_size)
        matches = len(group) == len(parts) and group[f"{k}/values"].shape[1:] == shape
        if matches := matches and group[f"{k}/nodes"].shape[1] == part.mesh().geometric_dimension:
            gaps, order = KDTree(group[f"{k}/nodes"][()]).query(_keys(part))
            low, high = bounding_box(part.mesh())
            matches = gaps.max(initial=0) < 1e-9 * (high - low).max() + 1e-14 * np.abs(high).max()
        if not all(space.comm.allgather(matches)):
            raise InputError(
                f"The {name} fields in '{group.file.filename}' belong to another mesh or element. "
                "Load them with the mesh and degree that they were computed on."
            )
        first, last = order.min(initial=shape[0]), order.max(initial=-1)
        stored = group[f"{k}/values"]
        for row, field in enumerate(result if len(order) else []):
            field[entries] = stored[row, first : last + 1][order - first].ravel()
    return FieldSeries(space, result, name)


def stored_space(group: h5py.Group, mesh: Mesh) -> Any:
    """The space of stored scalar fields, on `mesh`."""
    element = group["0"].attrs
    variant = element["variant"] or None
    return fd.FunctionSpace(mesh, element["family"], int(element["degree"]), variant=variant)
