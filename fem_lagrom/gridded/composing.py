"""A series of overlapping windows, from flow maps that they share (Brunton and Rowley, 2010).

Each interval between two starts is crossed once, by particles on a lattice. A window's particles
then cross it by interpolation. That holds only if the lattice resolves the interval's flow map, so
the first window is also computed directly, and the two must agree.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from fem_lagrom.core.times import no_progress
from fem_lagrom.gridded.currents import Currents
from fem_lagrom.gridded.fields import Field, Fields
from fem_lagrom.gridded.structured import Structured, refined
from fem_lagrom.particles.axes import Axis
from fem_lagrom.particles.grid import Grid
from fem_lagrom.particles.swarm import Particles

_AGREEMENT = 0.015
_LEAST_OVERLAP = 6  # With fewer windows open at once, it saves too little.


class _Lattice:
    def __init__(self, layout: Structured, refine: int) -> None:
        x, y = (Axis(refined(axis, refine), axis.period, 3) for axis in layout.centres)
        self._grid = Grid(x, y)
        nodes = np.meshgrid(x.nodes, y.nodes, indexing="ij")
        self.particles = Particles.at(np.stack(nodes, axis=-1).reshape(-1, 2))

    def carry(self, moved: Particles, swarms: list[Particles]) -> None:
        """Move the swarms as the lattice's particles `moved`. Each takes the nearest one's fate."""
        frame = self._grid.pack(moved.positions - self.particles.positions)
        for swarm in swarms:
            self._grid.jump(frame, moved.fates, swarm)


def _windows(
    fields: Fields, currents: Currents, lattice: _Lattice, starts: np.ndarray, parts: int
) -> Iterator[Field]:
    """In the order of the starts, which runs the way that the particles do."""
    interval, swarms = fields.duration / parts, deque[Particles]()
    for k in range(len(starts) + parts - 1):
        if k < len(starts):
            swarms.append(fields.seeds.copy())
        moved = lattice.particles.copy()
        currents.advect(moved, starts[0] + k * interval, interval, -(-fields.steps // parts))
        lattice.carry(moved, list(swarms))
        if k >= parts - 1:
            yield fields.exponent(swarms.popleft())


def composed_series(
    fields: Fields, currents: Currents, starts: np.ndarray, refine: int
) -> Iterator[tuple[int, Field]]:
    """The number and the FTLE of each window that can be had in this way, which may be none."""
    layout = currents.layout
    if len(starts) < _LEAST_OVERLAP or not isinstance(layout, Structured) or layout.grid.is_polar:
        return
    parts = abs(fields.duration) / (starts[1] - starts[0])
    if parts < _LEAST_OVERLAP or abs(parts - round(parts)) > 1e-6:
        return
    order = np.arange(len(starts))[:: 1 if fields.duration > 0 else -1]
    windows = _windows(fields, currents, _Lattice(layout, refine), starts[order], round(parts))
    (exact, fates), (guess, _) = fields.ftle(starts[order[0]], no_progress), next(windows)
    yield order[0], (exact, fates)
    kept = fates == 0
    if np.linalg.norm((guess - exact)[kept]) <= _AGREEMENT * np.linalg.norm(exact[kept]):
        yield from zip(order[1:], windows, strict=True)
