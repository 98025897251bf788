"""Compiled point location, evaluation and RK4 on straight triangles.

A frame (cells, 2, monomials) holds each cell's velocity as a polynomial in the reference
coordinates (xi, eta). `order` is a tuple of length degree + 1: its length is known when Numba
compiles, so Horner's rule unrolls. Each pass runs over a block of particles without branches,
which lets the processor overlap them.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

_compiled = njit(cache=True, nogil=True, fastmath={"contract", "nnan"}, error_model="numpy")
_inlined = njit(inline="always")
_index = np.uint64  # Signed indices make Numba emit wrap-around checks.

BLOCK = 256
_SLACK = 1e-9  # Of a cell: points this near to it count as inside.
_LONGEST_WALK = 10_000


class Cells(NamedTuple):
    to_reference: np.ndarray  # (cells, 6): vertex 0, then the inverse Jacobian by rows.
    edges: np.ndarray  # (cells, 2, 2): vertices 1 and 2, less vertex 0.
    neighbours: np.ndarray  # (cells, 3): the cell across from each vertex, or -1 - wall number.


def exponents(degree: int) -> list[tuple[int, int]]:
    """The powers of xi and eta, in the order that `_polynomial` reads."""
    return [(i, j) for i in range(degree, -1, -1) for j in range(degree - i, -1, -1)]


@_inlined
def _polynomial(frame: np.ndarray, c: int, xi: float, eta: float, order: tuple) -> tuple:
    u, v, m = frame[c, 0, 0], frame[c, 1, 0], 1
    for terms in range(1, len(order)):
        inner_u, inner_v = frame[c, 0, m], frame[c, 1, m]
        for k in range(1, terms + 1):
            inner_u = inner_u * eta + frame[c, 0, m + k]
            inner_v = inner_v * eta + frame[c, 1, m + k]
        u, v, m = u * xi + inner_u, v * xi + inner_v, m + terms + 1
    return u, v


@_inlined
def _reference(maps: np.ndarray, c: int, x: float, y: float) -> tuple:
    dx, dy = x - maps[c, 0], y - maps[c, 1]
    return maps[c, 2] * dx + maps[c, 3] * dy, maps[c, 4] * dx + maps[c, 5] * dy


@_inlined
def _locate(
    mesh: Cells,
    xy: np.ndarray,
    cell: np.ndarray,
    ref: np.ndarray,
    wall: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Walk from `cell` to the points xy (2, n), and fill in their reference coordinates.

    A point beyond the boundary is moved onto it, and the wall's number goes into `wall`.
    """
    maps, edges, neighbours = mesh
    missing = _index(0)
    for p in range(_index(len(cell))):
        xi, eta = _reference(maps, _index(cell[p]), xy[0, p], xy[1, p])
        ref[0, p], ref[1, p] = xi, eta
        lost[missing] = p
        missing += _index(min(xi, eta, 1.0 - xi - eta) < -_SLACK)
    for hop in range(_LONGEST_WALK + 1):
        if missing == 0:
            break
        pending, missing = missing, _index(0)
        for entry in range(pending):
            p = lost[entry]
            c, xi, eta = _index(cell[p]), ref[0, p], ref[1, p]
            zeta = 1.0 - xi - eta
            side = _index(min(xi, eta) < zeta) + _index(eta < min(xi, zeta))
            ahead = neighbours[c, side]
            if ahead < 0 or hop == _LONGEST_WALK:
                beyond = ahead
                for other, weight in enumerate((zeta, xi, eta)):
                    if weight < -_SLACK and neighbours[c, other] >= 0:
                        ahead = neighbours[c, other]
                if ahead < 0 or hop == _LONGEST_WALK:
                    total = max(xi, 0.0) + max(eta, 0.0) + max(zeta, 0.0)
                    xi, eta = max(xi, 0.0) / total, max(eta, 0.0) / total
                    ref[0, p], ref[1, p], wall[p] = xi, eta, -1 - beyond
                    for axis in range(2):
                        xy[axis, p] = (
                            maps[c, axis] + xi * edges[c, 0, axis] + eta * edges[c, 1, axis]
                        )
                    continue
            cell[p] = ahead
            xi, eta = _reference(maps, _index(ahead), xy[0, p], xy[1, p])
            ref[0, p], ref[1, p] = xi, eta
            lost[missing] = p
            missing += _index(min(xi, eta, 1.0 - xi - eta) < -_SLACK)


@_compiled
def locate(mesh: Cells, xy: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Update `cell` (n,) for the points xy (2, n); give their reference coordinates (2, n)."""
    n = len(cell)
    ref = np.empty((2, n))
    _locate(mesh, xy, cell, ref, np.empty(n, np.int32), np.empty(n + 1, np.uint32))
    return ref


@_compiled
def evaluate(frame: np.ndarray, order: tuple, cell: np.ndarray, ref: np.ndarray) -> np.ndarray:
    values = np.empty_like(ref)
    for p in range(_index(len(cell))):
        values[0, p], values[1, p] = _polynomial(
            frame, _index(cell[p]), ref[0, p], ref[1, p], order
        )
    return values


@_compiled
def advect(
    mesh: Cells,
    frames: np.ndarray,
    order: tuple,
    h: float,
    is_open: np.ndarray,
    positions: np.ndarray,
    cells: np.ndarray,
    escaped: np.ndarray,
) -> None:
    """RK4 in place for positions (2, n), through frames that lie half a step h apart.

    Particles slide along walls. One that ends a step beyond an open wall stops on it.
    """
    xy, total, ref = np.empty((2, BLOCK)), np.empty((2, BLOCK)), np.empty((2, BLOCK))
    wall, lost = np.empty(BLOCK, np.int32), np.empty(BLOCK + 1, np.uint32)
    references = locate(mesh, positions, cells)
    steps = np.where(escaped, 0.0, h)
    any_open = is_open.any()
    for step in range(len(frames) // 2):
        for first in range(0, len(cells), BLOCK):
            block = slice(first, first + BLOCK)
            cell, dt, x, y = cells[block], steps[block], positions[0, block], positions[1, block]
            xi, eta = references[0, block], references[1, block]
            n = _index(len(cell))
            for p in range(n):
                total[0, p], total[1, p], ref[0, p], ref[1, p] = x[p], y[p], xi[p], eta[p]
            for stage in range(4):
                frame = frames[2 * step + (stage + 1) // 2]
                for p in range(n):
                    xy[0, p], xy[1, p] = _polynomial(
                        frame, _index(cell[p]), ref[0, p], ref[1, p], order
                    )
                if stage < 3:
                    weight, reach = (1 / 3 if stage else 1 / 6), (1.0 if stage == 2 else 0.5)
                    for p in range(n):
                        dx, dy = dt[p] * xy[0, p], dt[p] * xy[1, p]
                        total[0, p] += weight * dx
                        total[1, p] += weight * dy
                        xy[0, p], xy[1, p] = x[p] + reach * dx, y[p] + reach * dy
                else:
                    for p in range(n):
                        xy[0, p] = total[0, p] + dt[p] / 6 * xy[0, p]
                        xy[1, p] = total[1, p] + dt[p] / 6 * xy[1, p]
                        wall[p] = -1
                _locate(mesh, xy, cell, ref, wall, lost)
            for p in range(n):
                x[p], y[p], xi[p], eta[p] = xy[0, p], xy[1, p], ref[0, p], ref[1, p]
            for p in range(len(cell) if any_open else 0):
                if wall[p] >= 0 and is_open[wall[p]]:
                    escaped[first + p], dt[p] = True, 0.0
