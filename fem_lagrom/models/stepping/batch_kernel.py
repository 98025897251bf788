"""Compiled loops over the members of a sweep, so that Python does nothing for each of them.

The equations are packed once. A member's parameter values are written into the tape's memory, from
the entry `place` on.
"""

import numpy as np

from fem_lagrom.core.jit.compiling import compiled
from fem_lagrom.models.modal.modal_kernel import Modal, impose_on_rows
from fem_lagrom.models.stepping import radau, slopes


@compiled()
def jacobians(
    modal: Modal, room: np.ndarray, place: int, values: np.ndarray, sample: tuple, out: np.ndarray
) -> None:
    """Set `out` (members, r, r) to the Jacobians at one `sample`: a time, a state and its sizes."""
    time, state, sizes = sample
    for member in range(len(values)):
        for k in range(values.shape[1]):
            modal.taped.memory[place + k] = values[member, k]
        slopes.jacobian(modal, None, room, time, state, sizes, out[member])


@compiled()
def implicit_runs(
    modal: Modal,
    work: radau.RadauWorkspace,
    place: int,
    values: np.ndarray,
    steps: np.ndarray,
    stops: np.ndarray,
    history: np.ndarray,
    budget: int,
) -> None:
    """Fill `history` (members, stops, r) from its first rows, with these first `steps`.

    The rows that a member does not reach stay as they are. Once one has spent the `budget` of
    evaluations, no later one is run.
    """
    fresh = work.memory.copy()
    for member in range(len(values)):
        rows = history[member]
        for k in range(values.shape[1]):
            modal.taped.memory[place + k] = values[member, k]
        if len(modal.taped.keep):
            impose_on_rows(modal, stops[:1], rows[:1])
        work.memory[0] = fresh[0]
        for i in range(len(work.state)):
            work.state[i] = rows[0, i]
        work.previous.fill(0.0)
        outcome = radau.advance(modal, None, work, stops[0], steps[member], stops, rows, budget)
        if len(modal.taped.keep):
            impose_on_rows(modal, stops[1:], rows[1:])
        if outcome[-1] >= budget:
            return
