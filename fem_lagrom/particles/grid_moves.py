"""Compiled checks of straight moves on a grid, for the steps of a random walk.

They find land, gaps and edges by the same rule as the RK4 kernel of `grid_kernels`.
"""

import numpy as np

from fem_lagrom.core.compiling import compiled
from fem_lagrom.particles.axes import Lookup
from fem_lagrom.particles.grid_kernels import GridKind, Hazards, Workspace, _flag, _locate
from fem_lagrom.particles.swarm import BLOCK


@compiled("contract", "nnan", "nsz", allocates=False)
def flag_moves(
    x: Lookup,
    y: Lookup,
    hazards: Hazards,
    starts: np.ndarray,
    ends: np.ndarray,
    statuses: np.ndarray,
    work: Workspace,
    kind: GridKind,
) -> None:
    """Set each status to the first hazard between a start and an end, which are flat arrays."""
    axes = len(kind.components)
    for first in range(0, len(statuses), BLOCK):
        own = statuses[first : first + BLOCK]
        _locate(x, y, starts[first * axes :], len(own), work, kind)
        for p in range(len(own)):
            work.previous[0, p] = work.i[p]
            work.previous[1, p] = work.j[p]
            work.previous[2, p] = work.s[p]
            work.previous[3, p] = work.t[p]
        points = ends[first * axes :]
        _locate(x, y, points, len(own), work, kind)
        _flag(x, y, hazards, work.angles if len(kind.is_polar) else points, own, work)
