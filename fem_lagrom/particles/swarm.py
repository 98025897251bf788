"""A set of particles, their status flags, and the constants that both RK4 kernels share.

Every flow hands `Particles` to the kernels, which move them in place and set their flags.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_lagrom.core.parallel.threads import free_threads, thread_map

LEFT, BEACHED, GAP = 1, 2, 4
"""The bits of a particle's status: it left the domain, touched land, or met missing data."""

STATUS_NAMES = {LEFT: "left the domain", BEACHED: "beached", GAP: "met a gap in the data"}

BLOCK = 256
"""The number of particles in each pass of a kernel. Their working arrays fit in the cache."""

RK4_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
"""The Butcher weights of the classical RK4 method."""
RK4_ADVANCES = (1 / 2, 1 / 2, 1.0, 1 / 6)
"""The fraction of a step by which each stage's velocity leads to the next stage's point.

The first three start from the beginning of the step. The last completes the weighted sum.
"""


@dataclass
class Particles:
    positions: np.ndarray  # (n, axes). They are not wrapped into a periodic domain.
    cells: np.ndarray  # (n,): where the search for each starts. Grids need none.
    statuses: np.ndarray  # (n,): 0, or bits that say why the particle cannot be trusted.

    @classmethod
    def at(cls, positions: np.ndarray, cells: np.ndarray | None = None) -> "Particles":
        """Make the particles.

        Those in cell -1 are outside, so they are marked LEFT and put in cell 0.
        """
        cells = np.zeros(len(positions), np.int32) if cells is None else cells
        statuses = np.where(cells < 0, LEFT, 0).astype(np.uint8)
        return cls(np.array(positions, float, order="C"), cells.clip(0).astype(np.int32), statuses)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, part: slice | np.ndarray) -> "Particles":
        if isinstance(part, slice) or part.dtype == bool:
            return Particles(*(array[part] for array in vars(self).values()))
        return Particles(*(array.take(part, axis=0) for array in vars(self).values()))

    def __setitem__(self, rows: np.ndarray, others: "Particles") -> None:
        # NumPy moves a short row many times faster as one item than as several numbers.
        row = np.dtype((np.void, 8 * self.positions.shape[1]))
        self.flat_positions.view(row)[rows] = others.flat_positions.view(row)
        self.cells[rows] = others.cells
        self.statuses[rows] = others.statuses

    @property
    def flat_positions(self) -> np.ndarray:
        """A one-dimensional view of the positions, which must be contiguous."""
        assert self.positions.flags.c_contiguous
        return self.positions.ravel()

    def copy(self) -> "Particles":
        return Particles(*(array.copy() for array in vars(self).values()))


def count_flags(statuses: np.ndarray) -> dict[int, int]:
    """Return the number of particles that have each bit."""
    return {bit: int(np.count_nonzero(statuses & bit)) for bit in STATUS_NAMES}


def describe_flags(counts: dict[int, int]) -> str:
    """Put the numbers of particles that have each bit into words, for a message."""
    return " or ".join(f"{STATUS_NAMES[bit]} ({count})" for bit, count in counts.items() if count)


def in_threads(move: Callable[[Particles], None], particles: Particles) -> None:
    """Let each thread move its share of the particles in place."""
    threads = free_threads()
    size = max(BLOCK, -(-len(particles) // threads))
    if threads == 1 or size >= len(particles):
        move(particles)
        return
    list(thread_map(move, [particles[k : k + size] for k in range(0, len(particles), size)]))
