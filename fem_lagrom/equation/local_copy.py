"""Gather the entries of distributed vectors that one rank's cells need, for batched quadrature."""

import numpy as np
from petsc4py import PETSc

from fem_lagrom.fem.arrays import Buffer, Space


class LocalCopy:
    """A `buffer` on this rank for some entries of several distributed vectors.

    Args:
        entries: Positions in the vectors, which are numbered globally, one after the other.
        spaces: The space of each vector.

    Attributes:
        entries: The positions of the same entries in the buffer.
        scatters: By the number of a vector, the PETSc scatter from it to the buffer.
    """

    def __init__(self, entries: np.ndarray, spaces: list[Space]) -> None:
        wanted, places = np.unique(entries, return_inverse=True)
        self.entries = places.reshape(entries.shape)
        self.buffer = Buffer(len(wanted), PETSc.COMM_SELF)
        self.scatters = {}
        first = 0
        for number, space in enumerate(spaces):
            here = np.flatnonzero((wanted >= first) & (wanted < first + space.dim()))
            if space.comm.allreduce(len(here)):
                whole, there = Buffer.on(space).vec, _index_set(wanted[here] - first)
                scatter = PETSc.Scatter().create(whole, there, self.buffer.vec, _index_set(here))
                self.scatters[number] = scatter
            first += space.dim()


def _index_set(entries: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(entries.astype(PETSc.IntType), PETSc.COMM_SELF)
