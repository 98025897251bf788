"""Continuation, by which full and reduced steady models reach a solution from a distant guess."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 100
_SHORTEST_STEP = 1e-10
_TURNING = 1e-3  # Steps this short, beside the way behind them, mean that the solutions turn back.


def solution_by_continuation(
    solve: Callable[[float, np.ndarray], np.ndarray | None], first: np.ndarray
) -> np.ndarray | None:
    """Follow a family of problems from s = 0, which `first` solves, and return the solution at 1.

    `solve(s, guess)` returns the solution at s, or None if it fails. The whole way is tried at
    once. A step that fails is shortened, and one that succeeds is doubled. The result is None if
    no step is short enough.
    """
    state = first
    reached = 0.0
    step = 1.0
    for _ in range(_MOST_STEPS):
        share = min(reached + step, 1.0)
        trial = solve(share, state)
        if trial is None:
            step = (share - reached) / 4
            if step < max(_SHORTEST_STEP, _TURNING * reached):
                break
        elif share == 1:
            return trial
        else:
            state = trial
            reached = share
            step *= 2
    return None
