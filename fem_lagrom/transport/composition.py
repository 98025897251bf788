"""The FTLE of many overlapping windows, by composing flow maps (Brunton and Rowley, 2010).

Particles on a lattice cross each interval between two starts once. The particles of every window
then cross that interval by interpolation. This is accurate only if the lattice resolves the flow
map of one interval, which is hardest where the flow is strongest. So the most energetic window is
also computed directly, and the composed fields are used only if the two agree there.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fem_lagrom.particles.grids.axes import Axis
from fem_lagrom.particles.grids.grid import Grid
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.readers.netcdf.layouts.structured import StructuredLayout, refined_nodes
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.flows.grid_flow import GridFlow
from fem_lagrom.transport.seeds import Field, Placement, Seeds
from fem_lagrom.transport.windows import Window

_AGREEMENT = 0.015
_LEAST_OVERLAP = 6  # With fewer windows open at once, composition saves too little.


class _Lattice:
    """Particles on all the points of a refined grid, on land too."""

    def __init__(self, layout: StructuredLayout, refine: int) -> None:
        x, y = (Axis(refined_nodes(axis, refine), axis.period, 3) for axis in layout.centres)
        self._grid = Grid(x, y)
        nodes = np.meshgrid(x.nodes, y.nodes, indexing="ij")
        self._particles = Particles.at(np.stack(nodes, axis=-1).reshape(-1, 2))

    def carry(self, swarms: Sequence[Particles], flow: Flow, interval: Window) -> None:
        """Move the swarms through the interval. A particle takes the nearest lattice flag."""
        moved = self._particles.copy()
        flow.advect(moved, interval)
        frame = self._grid.pack(moved.positions - self._particles.positions)
        for swarm in swarms:
            self._grid.jump(frame, moved.statuses, swarm)


def _composed_ends(
    flow: Flow, seeds: Seeds, lattice: _Lattice, windows: Sequence[Window], parts: int
) -> Iterator[Particles]:
    """Yield the particles at the end of each window.

    The windows are in the order of their motion.
    """
    start, duration, steps = windows[0]
    interval = duration / parts
    swarms = deque[Particles]()
    for k in range(len(windows) + parts - 1):
        if k < len(windows):
            swarms.append(seeds.release())
        lattice.carry(swarms, flow, Window(start + k * interval, interval, -(-steps // parts)))
        if k >= parts - 1:
            yield swarms.popleft()


def _intervals_in_a_window(windows: Sequence[Window]) -> int:
    """Return the number of intervals between starts in one window, or 0 if that is not whole."""
    parts = abs(windows[0].duration) / np.diff([window.start for window in windows])
    return round(parts[0]) if np.abs(parts - round(parts[0])).max() < 1e-6 else 0


def _agree(composed: Field, direct: Field) -> bool:
    kept = direct.reasons == 0
    error = np.linalg.norm((composed.values - direct.values)[kept])
    return bool(error < _AGREEMENT * np.linalg.norm(direct.values[kept]))


def composed_series(
    flow: Flow,
    seeds: Seeds,
    placement: Placement,
    windows: Sequence[Window],
    exponent: Callable[[Particles], Field],
) -> Iterator[tuple[int, Field]]:
    """Yield the number and the FTLE of each window that composition can give, which may be none."""
    if not isinstance(flow, GridFlow) or not isinstance(flow.layout, StructuredLayout):
        return
    refine = placement.resolution or 1
    if refine == 1 or placement.region is not None or not flow.layout.has_smooth_positions:
        return
    if len(windows) < _LEAST_OVERLAP or (parts := _intervals_in_a_window(windows)) < _LEAST_OVERLAP:
        return

    order = list(range(len(windows)))[:: 1 if windows[0].duration > 0 else -1]
    strongest = max(order, key=lambda k: flow.energy(windows[k]))
    lattice = _Lattice(flow.layout, refine)
    ends = _composed_ends(flow, seeds, lattice, [windows[k] for k in order], parts)
    composed = zip(order, map(exponent, ends), strict=True)
    # The windows before the strongest one are held back until it has passed the check.
    unchecked = dict(next(composed) for _ in range(order.index(strongest) + 1))
    flow.advect(particles := seeds.release(), windows[strongest])
    direct = exponent(particles)
    yield strongest, direct
    if _agree(unchecked.pop(strongest), direct):
        yield from unchecked.items()
        yield from composed
