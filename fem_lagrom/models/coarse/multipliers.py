"""What moving Dirichlet data add to a coarse model's multipliers, such as the pressure.

The slope gives the multipliers that a state would have if its data stood still. Imposing the data
on a fluid at rest takes an impulse, and the addition is that impulse's derivative in time. It does
not depend on the state, so no round-off of the state is divided by the short time of a difference.
"""

from functools import partial

import numpy as np

from fem_lagrom.core.times import shifts_clear_of_jumps
from fem_lagrom.models.coarse import mesh_kernel
from fem_lagrom.models.coarse.mesh_kernel import Program

# The derivative at 0 of the parabola through 1, 2 and 3. A corner next to 0 does not enter it.
_NODES = np.array([1.0, 2.0, 3.0])
_WEIGHTS = np.array([-2.5, 4.0, -1.5])
_SAME_TIME = 1e-12  # A corner this close to a time, relative to it, lies at that time.


def impulse_rates(
    program: Program, times: np.ndarray, corners: np.ndarray, time_scale: float, is_start: bool
) -> np.ndarray:
    """Return rows (times, r) whose multipliers are those that the data's rate causes.

    That is the rate before each time. It is the one after it where the data jump, and at the first
    time if that `is_start`. No difference passes one of the data's `corners`.
    """
    impulses = partial(_impulses, program)
    usual = 1e-4 * min(100 * time_scale, times[-1] - times[0] or time_scale)
    slack = _SAME_TIME * np.abs(times)
    sides = np.where((times == times[0]) & is_start, 1.0, -1.0)
    sides = np.sign(shifts_clear_of_jumps(impulses, times, sides * (1e-3 * usual + slack)))

    edges = np.concatenate([[-np.inf], times[:1], corners, [np.inf]])
    before = times - edges[np.searchsorted(edges, times - slack) - 1]
    after = edges[np.searchsorted(edges, times + slack, "right")] - times
    room = np.where(sides > 0, after, before) / (_NODES[-1] + 1)
    lengths = np.maximum(np.minimum(usual, room), slack / 4)
    # A power of two adds to a time exactly, and stays the same when a parameter changes a little.
    steps = sides * 2.0 ** np.floor(np.log2(lengths))
    samples = np.array([impulses(times + node * steps) for node in _NODES])
    return np.tensordot(_WEIGHTS, samples - samples[0], 1) / steps[:, None]


def _impulses(program: Program, times: np.ndarray) -> np.ndarray:
    """Return the changes (times, r) that take a state of zero to the conditions of each time."""
    changes = np.empty((len(times), program.length))
    for time, change in zip(times, changes, strict=True):
        mesh_kernel.impose(program, time, np.zeros(program.length))
        change[:] = program.memory[program.rate :][: program.length]
    return changes
