"""Step-size control."""

import math
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import DivergenceError
from fem_lagrom.core.landmarks import is_instant, landmarks
from fem_lagrom.fem.arrays import norm, summed
from fem_lagrom.full.scheme import Scheme

NEGLIGIBLE = 1e-7
"""A step of this share of a run is too short to matter."""

_LARGEST_NORM = 1e60
_LEAST_STEPS = 100  # For an unsteady equation, whose forcing may lie dormant for a while.
_FORCING_SAMPLES = 64


class Position(NamedTuple):
    """All that the next step depends on."""

    time: float
    state: np.ndarray
    step: float
    error: float = 1.0


class Tolerance(NamedTuple):
    """A step's error may be absolute + relative * state, both as root mean squares."""

    relative: float
    absolute: float | None  # None for one that suits the initial state and the forcing.


class Stepper:
    """Steps a run from `initial` at the time `start` to the time `end`.

    With no `tolerance` the step is fixed. Steps shorten evenly to land on their target, and
    adaptive ones also land wherever the forcing switches or peaks.
    """

    def __init__(
        self,
        scheme: Scheme,
        tolerance: Tolerance | None,
        initial: np.ndarray,
        start: float,
        end: float,
    ) -> None:
        discrete = scheme.discrete
        self._scheme, self._tolerance, self._comm = scheme, tolerance, discrete.comm
        self._measured = slice(None) if discrete.evolving.all() else discrete.evolving
        self._span, self._longest = (end - start) or 1.0, np.inf
        self._landmarks = np.array([np.inf])
        if tolerance is None:
            return
        if discrete.time_formulas:
            found = landmarks(discrete.time_formulas, discrete.parameters, start, end)
            self._landmarks, self._longest = np.append(found, np.inf), self._span / _LEAST_STEPS
        if tolerance.absolute is None:
            self._absolute = 1e-3 * tolerance.relative * self._typical_size(initial, start, end)
        else:
            entries = summed(self._comm, int(discrete.evolving.sum()))
            self._absolute = tolerance.absolute * math.sqrt(entries)

    def _typical_size(self, initial: np.ndarray, start: float, end: float) -> float:
        """A cautious guess at the size that the state will have, even if it starts from rest.

        It is what the strongest change of the forcing would do in a thousandth of the run.
        """
        discrete, h = self._scheme.discrete, 1e-3 * self._span
        sizes = [1e-3 * norm(self._comm, initial[self._measured])]
        if discrete.time_formulas:
            solver = self._scheme.euler_solver(h, initial, start)
            marks = self._landmarks[: -1 : 1 + len(self._landmarks) // _FORCING_SAMPLES]
            first = discrete.load(initial, start).array.copy()
            for time in (*np.linspace(start, end, _FORCING_SAMPLES), *marks):
                moved = discrete.boundary(time) - discrete.boundary(start)
                response = solver.solve(h * (discrete.load(initial, time).array - first), moved)
                sizes.append(norm(self._comm, response[self._measured]))
        return max(size for size in sizes if np.isfinite(size))

    def state_at(self, time: float) -> np.ndarray:
        """At a time within the last step."""
        start, end, after = self._last
        if is_instant(time, end, self._span):
            return after
        return self._scheme.dense((time - start) / (end - start))

    def step(self, position: Position, target: float) -> Position:
        """One step toward `target`."""
        time = position.time
        target = min(target, self._landmarks[np.searchsorted(self._landmarks, time, "right")])
        if is_instant(time, target, self._span):
            state = self._scheme.carried_over(position.state, target, NEGLIGIBLE * self._span)
            position = position._replace(time=target, state=state)
        elif self._tolerance is None:
            position = self._fixed_step(position, target)
        else:
            position = self._adaptive_step(position, target, self._tolerance.relative)
        self._last = time, position.time, position.state
        return position

    def _attempt(
        self, position: Position, step: float, target: float
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The end, the state there, and the norms of the estimate, both states and all entries."""
        time, state = position.time, position.state
        pieces = math.ceil((target - time) / step * (1 - 1e-7))
        end = target if pieces <= 1 else time + (target - time) / pieces
        with np.errstate(all="ignore"):
            after, estimate = self._scheme.attempt(time, end, state)
            parts = [vector[self._measured] for vector in (estimate, state, after)] + [after]
            return end, after, np.sqrt(summed(self._comm, np.array([v @ v for v in parts])))

    def _fixed_step(self, position: Position, target: float) -> Position:
        end, after, norms = self._attempt(position, position.step, target)
        if not norms[2] < _LARGEST_NORM:
            advice = f"Shorten the fixed step ({position.step:g}), or leave it adaptive"
            raise _diverged(position.time, advice)
        return Position(end, after, position.step)

    def _adaptive_step(self, position: Position, target: float, relative: float) -> Position:
        time, step, order = position.time, position.step, self._scheme.error_order
        while True:
            step = min(step, self._longest)
            end, after, (gap, size_before, size, whole) = self._attempt(position, step, target)
            # Fields at rest under a large pressure are round-off, which no step can make accurate.
            allowed = relative * max(size_before, size) + self._absolute + 1e-14 * whole
            error = 1e8
            if size < _LARGEST_NORM and gap < _LARGEST_NORM:
                error = max(gap / max(allowed, 1e-300), 1e-8)
            if error <= 1:
                step = self._next_step(step, end - time, error, position.error)
                return Position(end, after, step, max(error, 1e-4))
            step = (end - time) * max(0.85 * error ** (-1 / order), 0.1)
            if step < 1e-13 * max(abs(time), abs(target)):
                raise _diverged(time, "Refine the mesh or add dissipation")

    def _next_step(self, step: float, taken: float, error: float, last_error: float) -> float:
        """Gustafsson's PI control, which stays calm at the edge of stability."""
        order, least_growth = self._scheme.error_order, self._scheme.least_growth
        growth = min(0.92 * error ** (-0.7 / order) * last_error ** (0.3 / order), 4.0)
        if least_growth > 1 and taken * growth <= least_growth * step:
            return step
        return taken * growth if growth < 1 else max(step, taken * growth)


def _diverged(time: float, advice: str) -> DivergenceError:
    return DivergenceError(
        f"The full model diverged at t = {time:g}. {advice}; check the signs in the form and the "
        "boundary conditions; and if the problem is stiff, use scheme = 'imex' or 'implicit'."
    )
