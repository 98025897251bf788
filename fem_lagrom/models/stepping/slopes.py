"""The compiled right-hand side that the integrators see.

A model has terms in modes (`modal_kernel.py`), terms on a mesh (`mesh_kernel.py`), or both, as a
coarse model with a closure does. What it lacks is None, and Numba then compiles no code for it.
"""

from typing import Any

import numpy as np

from fem_lagrom.core.jit.compiling import compiled, helper, inlined
from fem_lagrom.core.jit.vectors import LANES, aligned_ones, store, zeros
from fem_lagrom.models.coarse import mesh_kernel
from fem_lagrom.models.modal import modal_kernel

SHIFT = 1e-7
"""The relative change of a coefficient in the differences that give a Jacobian."""


def room_for(length: int, members: int = 1) -> int:
    """Return the length of an array for the state of all members, padded to whole vectors."""
    return length + -length % LANES + (3 * LANES if members > 1 else 0)


def room_for_slopes(length: int) -> np.ndarray:
    """Return the workspace (2, padded length) that `slope_into` needs for a state and its slope."""
    return aligned_ones(2 * room_for(length)).reshape(2, -1)


@helper
def require_shape(modal: Any, mesh: Any, members: int, r: int) -> None:
    """Refuse states (members, r) other than those for which the equations were packed."""
    fits = members in (1, LANES)
    if modal is not None:
        fits &= modal.members == members and modal.rank == r
    if mesh is not None:
        fits &= mesh.members == members and mesh.length == members * r
    if not fits:
        raise ValueError("The states do not have the shape that the equations were packed for.")


# Numba optimises a function again with each caller, so the layers of the slope are inlined first.
@inlined
def evaluate_slope(modal: Any, mesh: Any, time: float, a: np.ndarray, out: np.ndarray) -> None:
    """Make `a` meet the boundary conditions, and set `out` to a'. Both arrays are padded."""
    for i in range(0, len(out), LANES):
        store(out, i, zeros(LANES))
    if mesh is not None:
        mesh_kernel.add_slope(mesh, time, a, out)
    if modal is not None:
        modal_kernel.add_slope(modal, time, a, out)


@compiled(allocates=False)
def slope_into(
    modal: Any, mesh: Any, room: np.ndarray, time: float, state: np.ndarray, out: np.ndarray
) -> None:
    """Set `out` (r,) to a' for one member, without the change of the boundary values.

    `room` is the workspace from `room_for_slopes`.
    """
    require_shape(modal, mesh, 1, len(state))
    if len(out) != len(state) or room.shape[1] < len(state):
        raise ValueError("The slope and the workspace do not fit the state.")
    for i in range(len(state)):
        room[0, i] = state[i]
    evaluate_slope(modal, mesh, time, room[0], room[1])
    for i in range(len(state)):
        out[i] = room[1, i]


@compiled()
def solve_rows(modal: Any, room: np.ndarray, times: np.ndarray, states: np.ndarray) -> None:
    """Make each of the `states` (times, r) meet the Dirichlet data and the algebraic equations."""
    if len(states) != len(times):
        raise ValueError("The times do not fit the states.")
    slope = np.empty(states.shape[1])
    for n in range(len(times)):
        slope_into(modal, None, room, times[n], states[n], slope)
        for i in range(len(slope)):
            states[n, i] = room[0, i]


@compiled()
def jacobian(
    modal: Any,
    mesh: Any,
    room: np.ndarray,
    time: float,
    state: np.ndarray,
    sizes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set `out` (r, r) to the slope's Jacobian, by forward differences on the modes' `sizes`."""
    r = len(state)
    if len(sizes) != r or out.shape != (r, r):
        raise ValueError("The sizes and the Jacobian do not fit the state.")
    shifted = state.copy()
    here = np.empty(r)
    there = np.empty(r)
    slope_into(modal, mesh, room, time, state, here)
    for j in range(r):
        shift = SHIFT * (sizes[j] + abs(state[j]))
        shifted[j] = state[j] + shift
        slope_into(modal, mesh, room, time, shifted, there)
        shifted[j] = state[j]
        for i in range(r):
            out[i, j] = (there[i] - here[i]) / shift
