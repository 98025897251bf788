"""The explicit Runge-Kutta methods, as the tables that `runge_kutta.py` steps by.

The last stage of each is the new state. Its slope completes the error estimate, and is the first
slope of the next step (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I,
section II.4).
"""

from typing import NamedTuple

import numpy as np


class ExplicitTableau(NamedTuple):
    """A Butcher tableau. Row s of `weights` gives stage s from the slopes before it."""

    nodes: tuple[float, ...]  # As a tuple, its length is a constant of the compiled loop.
    weights: np.ndarray  # (stages, stages - 1)
    error_weights: np.ndarray  # (stages,)
    error_order: int  # The error estimate falls as this power of the step.


def explicit_tableau(
    rows: list[list[float]], error_weights: list[float], error_order: int
) -> ExplicitTableau:
    """Return the tableau whose stages after the first have these `rows` of weights."""
    weights = np.array([row + [0.0] * (len(rows) - len(row)) for row in [[], *rows]])
    nodes = tuple(weights.sum(axis=1).round(15).tolist())
    return ExplicitTableau(nodes, weights, np.array(error_weights), error_order)


CLASSICAL = explicit_tableau(
    rows=[[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
    error_weights=[0, 0, 0, 1 / 6, -1 / 6],
    error_order=4,
)
THREE_EIGHTHS = explicit_tableau(
    rows=[[1 / 3], [-1 / 3, 1], [1, -1, 1], [1 / 8, 3 / 8, 3 / 8, 1 / 8]],
    error_weights=[1 / 24, -1 / 8, 1 / 8, 1 / 8, -1 / 6],
    error_order=4,
)
