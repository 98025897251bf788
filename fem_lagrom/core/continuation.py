"""Continuation, by which full and reduced steady models reach a solution from a distant guess."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 100
_SHORTEST_STEP = 1e-10
_TURNING = 1e-3  # Steps this short, beside the way behind them, mean that the solutions turn back.
_SURE_STEP = 1e-4  # A step this short is taken on trust, since the equation itself may jump.
_CORRECTIONS = (0.02, 0.2)  # A smaller correction is always accepted, and a larger one never.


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


def solution_on_branch(
    solve: Callable[[float, np.ndarray], np.ndarray | None],
    first: np.ndarray,
    distance: Callable[[np.ndarray, np.ndarray], float],
) -> np.ndarray | None:
    """Do as `solution_by_continuation` does, but stay on the branch of the `first` solution.

    From a poor guess, Newton's method may converge to another branch. So each guess continues the
    line through the last two solutions, and a step counts only if its correction is at most half
    the predicted change. `distance(a, b)` measures both, relative to the size of those states.
    """
    state = first
    slope = np.zeros_like(first)
    reached = 0.0
    step = _SURE_STEP  # The first step only finds the slope.
    for _ in range(2 * _MOST_STEPS):
        share = min(reached + step, 1.0)
        step = min(step, 1.0 - reached)
        guess = state + step * slope
        trial = solve(share, guess)
        if trial is None:
            step /= 4
            if step < max(_SHORTEST_STEP, _SURE_STEP * reached):
                break
            continue
        allowed = np.clip(distance(state, guess) / 2, *_CORRECTIONS)
        excess = distance(guess, trial) / allowed
        is_first = reached == 0
        if excess <= 1 or step <= _SURE_STEP:
            if share == 1:
                return trial
            slope = (trial - state) / step
            state = trial
            reached = share
        growth = 0.8 / np.sqrt(np.clip(excess, 0.04, 64))  # A correction grows as the step squared.
        step = 1.0 if is_first else max(growth * step, _SURE_STEP)
    return None
