"""Moves particles on a structured grid by offsets in metres, as a random walk needs.

A move is made along one axis of the grid and then along the other, and a part that would touch land
is left out. A move and its reverse are then equally likely, so a well-mixed cloud stays uniform,
and a straight coast does not slow the spreading along it.
"""

import numpy as np

from fem_lagrom.particles.domain import compass_at
from fem_lagrom.particles.grids.grid import GridHazards
from fem_lagrom.particles.swarm import BEACHED, Particles
from fem_lagrom.readers.netcdf.layouts.layout import dual_basis
from fem_lagrom.readers.netcdf.layouts.structured import StructuredLayout

_NUDGE = 1e-3  # Tangents are differences over this fraction of a cell.
_OPEN_FLOW = 1e-3  # Flow crosses an edge if it exceeds this fraction of the fastest rate.


def is_closed_box(layout: StructuredLayout, velocities: list[np.ndarray]) -> bool:
    """Tell whether Cartesian velocities at the nodes move, but cross no edge of the grid."""
    if layout.grid.is_polar:
        return False
    rates = np.abs([layout.rates(layout.components(each)) for each in velocities]).max(axis=0)
    rates = rates.reshape(*layout.grid.shape, 2)
    across_edges = rates[[0, -1], :, 0].max(), rates[:, [0, -1], 1].max()
    outflow = np.where(layout.is_periodic, 0.0, across_edges).max()
    return bool(outflow < _OPEN_FLOW * rates.max())


def displace_on_grid(
    layout: StructuredLayout,
    particles: Particles,
    offsets: np.ndarray,
    hazards: GridHazards,
    is_closed: bool,
) -> None:
    """Move the particles by Cartesian offsets (n, axes). The edges are walls if it `is_closed`."""
    positions = particles.positions
    for part in _parts_along_axes(layout, positions, offsets):
        ends = positions + part
        if layout.grid.is_polar:
            ends = layout.domain.onto(ends)
        met = hazards.met_between(positions, ends)
        is_free = met != BEACHED
        if is_closed:
            low, high = _corners(layout)
            is_free &= ((part == 0) | ((low <= ends) & (ends <= high))).all(axis=1)
        np.copyto(positions, ends, where=is_free[:, None])
        particles.statuses |= met * is_free


def _corners(layout: StructuredLayout) -> np.ndarray:
    """Return the lowest and the highest position (2, 2). A periodic axis has no limits."""
    limits = np.column_stack([axis.ends[[0, -1]] for axis in (layout.grid.x, layout.grid.y)])
    return np.where(layout.is_periodic, [[-np.inf], [np.inf]], limits)


def _parts_along_axes(
    layout: StructuredLayout, positions: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Return two changes of position (2, n, coordinates), which together make up the offsets."""
    if layout.grid.is_polar:
        compass = compass_at(positions)
        return np.einsum("na,nca,ncb->cnb", offsets, compass, compass)
    nudges = _NUDGE * np.array([np.diff(axis.ends).min() for axis in layout.centres])
    low, high = _corners(layout)
    inside = np.clip(positions, low, high - nudges)
    near = layout.embed(inside)
    tangents = np.stack([layout.embed(inside + each) - near for each in np.diag(nudges)], axis=1)
    duals = dual_basis(tangents / nudges[:, None])
    targets = layout.domain.onto(layout.embed(positions) + offsets)
    changes = np.einsum("dna,na->nd", duals, offsets)
    # Without this correction, particles would drift wherever the grid is curved or stretched.
    changes += np.einsum("dna,na->nd", duals, targets - layout.embed(positions + changes))
    return np.eye(2)[:, None] * changes
