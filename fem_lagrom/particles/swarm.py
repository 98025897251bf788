"""Particles, and the reasons not to trust one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_lagrom.core.threads import free_threads, thread_map

LEFT, BEACHED, GAP = 1, 2, 4
"""Bits of a particle's fate: it left the domain, touched land, or met missing data."""

FATE_NAMES = {LEFT: "left the domain", BEACHED: "beached", GAP: "met a gap in the data"}

BLOCK = 256
"""Particles in each pass of a kernel. A pass has few branches, so the processor overlaps them."""


@dataclass
class Particles:
    positions: np.ndarray  # (n, axes). They are not wrapped into a periodic domain.
    cells: np.ndarray  # (n,): where the search for each starts. Grids need none.
    fates: np.ndarray  # (n,): 0, or bits that say why the particle cannot be trusted.

    @classmethod
    def at(cls, positions: np.ndarray, cells: np.ndarray | None = None) -> "Particles":
        """Particles whose cell is -1 lie outside the mesh. They are marked LEFT, in cell 0."""
        cells = np.zeros(len(positions), np.int32) if cells is None else cells
        fates = np.where(cells < 0, LEFT, 0).astype(np.uint8)
        return cls(np.array(positions, float, order="C"), cells.clip(0).astype(np.int32), fates)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, part: slice | np.ndarray) -> "Particles":
        return Particles(*(array[part] for array in vars(self).values()))

    def copy(self) -> "Particles":
        return Particles(*(array.copy() for array in vars(self).values()))


def count_fates(fates: np.ndarray) -> dict[int, int]:
    """The number of particles that have each bit."""
    return {bit: int(np.count_nonzero(fates & bit)) for bit in FATE_NAMES}


def describe_fates(counts: dict[int, int]) -> str:
    """For a message, from the number of particles that have each bit."""
    return " or ".join(f"{FATE_NAMES[bit]} ({count})" for bit, count in counts.items() if count)


def in_threads(move: Callable[[Particles], None], particles: Particles) -> None:
    """Let each thread move its share of the particles in place."""
    threads = free_threads()
    size = max(BLOCK, -(-len(particles) // threads))
    if threads == 1 or size >= len(particles):
        move(particles)
        return
    list(thread_map(move, [particles[k : k + size] for k in range(0, len(particles), size)]))
