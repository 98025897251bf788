"""Distributed vectors, rearranged so that a kernel can read them a batch of cells at a time."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_lagrom.core.vectors import LANES, ROWS
from fem_lagrom.fem.arrays import Buffer, Space


class Slot(NamedTuple):
    """One scalar component of one field."""

    field: int
    component: int


class CellLayout:
    """A local copy, `buffer`, of the entries that this rank's cells touch.

    `index` (batches, slots, nodes, LANES) points into it, with a cell in each lane. Padding
    points at entry 0. `scatters` connect the buffer with each field's distributed vector.
    """

    def __init__(self, rows: dict[Slot, np.ndarray], spaces: dict[int, Space]) -> None:
        """`rows` are each slot's global rows, (cells, nodes a cell)."""
        self.slots = list(rows)
        global_index = _batched(list(rows.values()))
        slot_fields = np.array([slot.field for slot in rows])[:, None, None]
        self.index: np.ndarray = np.zeros(global_index.shape, np.uint32)
        size, copies = 1, {}
        for field in sorted({slot.field for slot in rows}):
            used = (global_index >= 0) & (slot_fields == field)
            entries, places = np.unique(global_index[used], return_inverse=True)
            self.index[used] = size + places
            copies[field] = entries, size + np.arange(len(entries))
            size += len(entries)
        self.buffer = Buffer(size, PETSc.COMM_SELF)
        self.scatters = {}
        for field, (there, here) in copies.items():
            whole = Buffer.on(spaces[field]).vec
            self.scatters[field] = PETSc.Scatter().create(
                whole, _index_set(there), self.buffer.vec, _index_set(here)
            )


def _batched(tables: list[np.ndarray]) -> np.ndarray:
    """Tables (cells, nodes) as one array (batches, tables, nodes, LANES), padded with -1."""
    cells, nodes = len(tables[0]), max(table.shape[1] for table in tables)
    index = np.full((cells + -cells % LANES, len(tables), nodes + -nodes % ROWS), -1, PETSc.IntType)
    for k, table in enumerate(tables):
        index[:cells, k, : table.shape[1]] = table
    return index.reshape(-1, LANES, *index.shape[1:]).transpose(0, 2, 3, 1)


def _index_set(entries: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(entries.astype(PETSc.IntType), PETSc.COMM_SELF)
