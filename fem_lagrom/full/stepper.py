"""Step-size control."""

import math
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import DivergenceError
from fem_lagrom.fem.arrays import summed
from fem_lagrom.full.schemes import Scheme

_LARGEST_NORM = 1e60


class Position(NamedTuple):
    """All that the next step depends on."""

    time: float
    state: np.ndarray
    step: float
    error: float = 1.0


class Stepper:
    """Takes steps whose estimated error is below `tolerance` times the state, in the 2-norm.

    With no tolerance the step is fixed. Steps shorten evenly to land on their target.
    """

    def __init__(
        self, scheme: Scheme, tolerance: float | None, measured: np.ndarray, comm: Any
    ) -> None:
        self._scheme, self._tolerance, self._comm = scheme, tolerance, comm
        self._measured = slice(None) if measured.all() else measured

    def step(self, position: Position, target: float) -> Position:
        time, state, step, last_error = position
        while True:
            pieces = math.ceil((target - time) / step * (1 - 1e-7))
            end = target if pieces <= 1 else time + (target - time) / pieces
            with np.errstate(all="ignore"):
                after, estimate = self._scheme.attempt(time, end, state)
                parts = [vector[self._measured] for vector in (estimate, state, after)]
                gap, *norms = np.sqrt(summed(self._comm, np.array([v @ v for v in parts])))
            bounded = norms[1] < _LARGEST_NORM
            if self._tolerance is None:
                if bounded:
                    return Position(end, after, step)
                raise _diverged(time, f"Shorten the fixed step ({step:g}), or leave it adaptive")
            error = max(gap / (self._tolerance * max(*norms, 1e-300)), 1e-8) if bounded else 1e8
            taken, order = end - time, self._scheme.error_order
            if error <= 1:
                # Gustafsson's PI control, which stays calm at the edge of stability.
                growth = min(0.92 * error ** (-0.7 / order) * last_error ** (0.3 / order), 4.0)
                if (
                    self._scheme.least_growth == 1
                    or taken * growth > self._scheme.least_growth * step
                ):
                    step = taken * growth if growth < 1 else max(step, taken * growth)
                return Position(end, after, step, max(error, 1e-4))
            step = taken * max(0.85 * error ** (-1 / order), 0.1)
            if step < 1e-13 * max(abs(time), abs(target)):
                raise _diverged(time, "Refine the mesh or add dissipation")


def _diverged(time: float, advice: str) -> DivergenceError:
    return DivergenceError(
        f"The full model diverged at t = {time:g}. {advice}; check the signs in the form and the "
        "boundary conditions; and if the problem is stiff, use scheme = 'imex'."
    )
