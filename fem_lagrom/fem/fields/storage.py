"""Fields in HDF5 files, for snapshots, bases and restart files.

The values are stored with the positions of their nodes, so they load under any numbering and on any
number of ranks. Unlike a CheckpointFile, these files hold no pickle, and load onto the caller's own
mesh. Lagrange fields load bit for bit, and others to round-off.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage.files import HDF5_LAYOUT, PathLike, header, replacing_together, reserve
from fem_lagrom.core.storage.seals import seal
from fem_lagrom.fem.arrays import Mesh, Space, anywhere, bounding_box, local_size, parts_of
from fem_lagrom.fem.fields.elements import scalar_element
from fem_lagrom.fem.fields.embedding import Embedding
from fem_lagrom.fem.fields.node_keys import matching_rows, node_keys, position_keys
from fem_lagrom.fem.fields.series import FieldSeries, allocate

_ROWS = 64  # The number of fields that are read or written at a time.
_NODES = 50_000  # Nodes are read in blocks of this size, so that no rank holds a whole large mesh.


@contextmanager
def writing_fields(
    path: PathLike,
    kind: str,
    fields: dict[str, FieldSeries],
    case: str = "",
    made_from: Mapping[str, Any] | None = None,
) -> Iterator[h5py.File]:
    """Write the fields from all ranks, and yield the open file.

    The caller may add data that are the same on every rank. The file gets its name only when it is
    complete.
    """
    comm = next(iter(fields.values())).space.comm
    embeddings = {}
    size = 0
    for name, series in fields.items():
        embeddings[name] = [Embedding(part) for part, _ in parts_of(series.space)]
        size += sum(8 * part.nodal.dim() * (len(series) + 9) for part in embeddings[name])
    # No other process knows the partial file, and some file systems have no locks.
    options = {"driver": "mpio", "comm": comm} if comm.size > 1 else {"locking": False}
    with replacing_together(path, comm) as partial:
        on_root(comm, lambda: reserve(Path(path), size))
        with h5py.File(partial, "w", libver=HDF5_LAYOUT, **options) as file:
            file.attrs.update(header(kind, case))
            for name, series in fields.items():
                for k, (_, entries) in enumerate(parts_of(series.space)):
                    group = file.create_group(f"{name}/{k}")
                    _write_part(group, embeddings[name][k], series.values[:, entries])
            yield file
        comm.barrier()
        on_root(comm, lambda: _seal(partial, made_from))


def _seal(path: Path, made_from: Mapping[str, Any] | None) -> None:
    with h5py.File(path, "r+", locking=False) as file:
        seal(file, made_from)


def _write_part(group: h5py.Group, embedding: Embedding, values: np.ndarray) -> None:
    space = embedding.nodal
    keys = node_keys(space)
    element = scalar_element(space)
    first = space.comm.exscan(len(keys)) or 0
    nodes = space.dim() // space.block_size
    own = slice(first, first + len(keys))
    dimension = space.mesh().geometric_dimension
    group.attrs.update(family=element.family(), degree=element.degree(), variant=_variant(element))
    group.attrs["element"] = _description(embedding)
    group.create_dataset("nodes", (nodes, dimension), float)[own] = keys[:, :dimension]
    group.create_dataset("keys", (nodes, 2 * dimension), float)[own] = keys[:, dimension:]
    stored = group.create_dataset("values", (len(values), nodes, space.block_size), float)
    for row in range(0, len(values), _ROWS):
        block = embedding.to_nodal(values[row : row + _ROWS])
        stored[row : row + _ROWS, own] = block.reshape(len(block), len(keys), space.block_size)


def _variant(element: Any) -> str:
    return getattr(element, "factor_elements", [element])[0].variant() or ""


def _description(embedding: Embedding) -> str:
    """Describe the element. A Lagrange element needs no text, because its nodes identify it."""
    if embedding.nodal is embedding.space:
        return ""
    element = scalar_element(embedding.space)
    return f"{element.family()} {element.degree()}"


def read_fields(
    group: h5py.Group, space: Space, name: str, chosen: slice = slice(None)
) -> FieldSeries:
    """Read the `chosen` stored fields onto `space`, which must have the same nodes in any order."""
    parts = parts_of(space)
    rows = range(len(group["0/values"]))[chosen]
    result = allocate(len(rows), space)
    for k, (part, entries) in enumerate(parts):
        embedding = Embedding(part)
        order = _stored_order(group[str(k)], embedding) if len(group) == len(parts) else None
        if anywhere(space.comm, order is None) or order is None:
            raise InputError(
                f"The {name} fields in '{group.file.filename}' belong to another mesh or element. "
                "Load them with the mesh and degree that they were computed on."
                + _version_1_advice(group)
            )
        stored = group[f"{k}/values"]
        for row in range(0, len(rows), _ROWS):
            part_rows = rows[row : row + _ROWS]
            block = _at_nodes(stored, part_rows, order)
            block = block.reshape(len(block), local_size(embedding.nodal))
            result[row : row + len(block), entries] = embedding.from_nodal(block)
    return FieldSeries(space, result, name)


def _at_nodes(stored: h5py.Dataset, rows: range, nodes: np.ndarray) -> np.ndarray:
    """Read stored[rows, nodes], where the nodes may be in any order."""
    values = np.empty((len(rows), len(nodes), stored.shape[2]))
    for first in np.unique(nodes // _NODES) * _NODES:
        inside = np.flatnonzero((nodes >= first) & (nodes < first + _NODES))
        part = stored[rows.start : rows.stop, first : first + _NODES]
        values[:, inside] = part[:, nodes[inside] - first]
    return values


def _keys_near(group: h5py.Group, wanted: np.ndarray, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the stored rows that lie in the bounding box of the `wanted` keys, and their keys."""
    low, high = bounding_box(mesh)
    margin = 1e-6 * (high - low).max() + 1e-12 * np.abs([low, high]).max()
    places = wanted[:, : len(low)]
    least = places.min(axis=0, initial=np.inf)
    most = places.max(axis=0, initial=-np.inf)
    datasets = [group[name] for name in ("nodes", "keys") if name in group]
    rows = []
    keys = []
    for first in range(0, len(group["nodes"]), _NODES):
        part = np.hstack([dataset[first : first + _NODES] for dataset in datasets])
        places = part[:, : len(low)]
        is_near = ((places > least - margin) & (places < most + margin)).all(axis=1)
        rows.append(first + np.flatnonzero(is_near))
        keys.append(part[is_near])
    return np.concatenate(rows), np.concatenate(keys)


def _stored_order(group: h5py.Group, embedding: Embedding) -> np.ndarray | None:
    """Return the stored row of each owned node, or None if the file has another mesh or element."""
    space = embedding.nodal
    shape = (space.dim() // space.block_size, space.block_size)
    same_element = group.attrs.get("element", "") == _description(embedding)
    if not same_element or group["values"].shape[1:] != shape:
        return None
    if group["nodes"].shape[1] != space.mesh().geometric_dimension:
        return None
    wanted = node_keys(space) if "keys" in group else position_keys(space)
    rows, keys = _keys_near(group, wanted, space.mesh())
    found = matching_rows(keys, wanted, space.mesh())
    return None if found is None else rows[found]


def _version_1_advice(group: h5py.Group) -> str:
    if "keys" in group["0"]:
        return ""
    return (
        " If that mesh is periodic or has a slit, a file of format 1 opens only on one rank, under "
        "the numbering that wrote it; saving it again lifts that limit."
    )


def stored_space(group: h5py.Group, mesh: Mesh) -> Space:
    """Return the space on `mesh` that holds the stored scalar Lagrange fields."""
    element = group["0"].attrs
    family = element["family"]
    variant = element["variant"] or None
    if family == "TensorProductElement":
        family = "Lagrange"
    return fd.FunctionSpace(mesh, family, int(np.max(element["degree"])), variant=variant)
