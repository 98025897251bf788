"""Step-size control. `run.py` calls a `Stepper`, which drives a `Scheme` to each target time.

The rule by which steps are accepted and chosen is that of `models/stepping/step_control.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import DivergenceError
from fem_lagrom.core.formulas.breakpoints import is_instant
from fem_lagrom.models.stepping.step_control import (
    FAILED,
    LARGEST_NORM,
    ROUND_OFF,
    StepControl,
    allowed_error,
    least_error,
    shortest_step,
    starts_from_zero,
    step_after_failure,
    step_after_success,
)
from fem_lagrom.simulation.schemes.scheme import JacobianPoint, Scheme

NEGLIGIBLE = 1e-7
"""A step of this fraction of a run is too short to matter."""

_NEARLY_EXACT = StepControl(
    1.0, tolerance=1e-9, floors=np.zeros(1)
)  # For the stages of fixed steps.


class Position(NamedTuple):
    """Everything that the next step depends on. A run restarts from it bit for bit."""

    time: float
    state: np.ndarray
    step: float
    error: float = 1.0
    peaks: np.ndarray | float = 0.0  # The largest norm that each field has had.
    jacobian_point: JacobianPoint | None = None


class _Attempt(NamedTuple):
    end: float
    state: np.ndarray
    estimate: np.ndarray  # The estimated error of the state.


class Stepper:
    """Takes the steps of one run by a `scheme`.

    If the `control` has no tolerance, the step is fixed. Steps are shortened evenly so that one
    ends at the target, and at each of the sorted `breakpoints`.

    Attributes:
        attempts: A count of the adaptive steps whose length the error control chose.
        cost: The rough cost of an attempt, where one of the explicit scheme in Python costs 1.
    """

    def __init__(self, scheme: Scheme, control: StepControl, breakpoints: np.ndarray) -> None:
        self._scheme = scheme
        self._control = control
        self._norms = scheme.norms
        self._span = control.span
        self._breakpoints = np.append(breakpoints, np.inf)
        self.attempts = 0
        self.cost = scheme.cost

    def first_step(self, state: np.ndarray, time: float) -> float:
        return self._scheme.first_step(state, time, self._control)

    def state_at(self, time: float) -> np.ndarray:
        """Interpolate the state at a time within the last step."""
        start, end, after = self._last
        if is_instant(time, end, self._span):
            return after
        return self._scheme.dense((time - start) / (end - start))

    def advance(self, position: Position, target: float, pause: float) -> Position:
        """Take at least one step towards `target`, and none after the step that reaches `pause`."""
        time = position.time
        self._scheme.jacobian_point = position.jacobian_point
        target = self._next_stop(time, target)
        with np.errstate(all="ignore"):
            if is_instant(time, target, self._span):
                state = self._scheme.across_switch(position.state, target, NEGLIGIBLE * self._span)
                position = position._replace(time=target, state=state)
            elif not self._control.tolerance:
                position = self._fixed_step(position, target)
            else:
                position = self._adaptive_step(position, target)
        self._last = time, position.time, position.state
        return position

    def _next_stop(self, time: float, target: float) -> float:
        return min(target, self._breakpoints[self._breakpoints.searchsorted(time, "right")])

    def _attempt(self, time: float, state: np.ndarray, step: float, target: float) -> _Attempt:
        pieces = math.ceil((target - time) / step * (1 - 1e-7))
        end = target if pieces <= 1 else time + (target - time) / pieces
        return _Attempt(end, *self._scheme.attempt(time, end, state))

    def _fixed_step(self, position: Position, target: float) -> Position:
        self._scheme.control = _NEARLY_EXACT
        end, after, _ = self._attempt(position.time, position.state, position.step, target)
        if not self._norms(after).max() < LARGEST_NORM:
            advice = f"Shorten the fixed step ({position.step:g}), or leave it adaptive"
            raise self._diverged(position.time, advice)
        return Position(
            end, after, position.step, jacobian_point=self._scheme.next_jacobian_point()
        )

    def _adaptive_step(self, position: Position, target: float) -> Position:
        """Attempt shorter and shorter steps until one meets the tolerance in every field."""
        time = position.time
        step = position.step
        order = self._scheme.tableau.error_order
        (before,) = self._norms(position.state)
        peaks = np.maximum(position.peaks, before)
        least = least_error(self._control, self._control.floors, peaks)
        self._scheme.control = self._control._replace(floors=least)
        while True:
            step = min(step, self._control.longest)
            attempt = self._attempt(time, position.state, step, target)
            errors, is_tiny = self._errors(attempt, time, before, least)
            # A field that is all round-off would hold the step back even when its error passes.
            is_limiting = errors > np.where(before <= ROUND_OFF * np.linalg.norm(before), 0.01, 1)
            if is_limiting.any() and is_tiny[is_limiting].all():
                attempt, is_noise = self._repeated_with_other_round_off(attempt, position)
                errors[is_noise & is_tiny] = 0.0
            error = max(float(errors.max()), 1e-8)
            taken = attempt.end - time
            self.attempts += attempt.end < target or error > 1
            if error <= 1:
                step = self._next_step(step, taken, error, position.error)
                jacobian_point = self._scheme.next_jacobian_point()
                return Position(
                    attempt.end, attempt.state, step, max(error, 1e-4), peaks, jacobian_point
                )
            step = step_after_failure(taken, error, order)
            if self._scheme.least_growth > 1:  # A margin saves the next factorisation.
                step *= 0.7
            if step < shortest_step(self._control, time):
                raise self._diverged(time, "Refine the mesh or add dissipation")

    def _errors(
        self, attempt: _Attempt, start: float, before: np.ndarray, least: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each field's error over its allowed error, and whether it may be round-off."""
        gaps, after = self._norms(attempt.estimate, attempt.state)
        whole = math.sqrt(after @ after)
        evolving = self._norms.evolving
        if not whole + gaps.sum() < LARGEST_NORM:
            return np.full(len(gaps), FAILED), np.zeros(len(gaps), bool)
        sizes = self._norms.sizes(np.maximum(before, after))
        h = attempt.end - start
        is_new = starts_from_zero(self._control, before, after, h)
        sizes = np.where(is_new, sizes[evolving].max(), sizes)
        allowed = allowed_error(self._control, sizes, least, after - before, start, h)
        return evolving * gaps / allowed, gaps <= ROUND_OFF * whole

    def _repeated_with_other_round_off(
        self, first: _Attempt, position: Position
    ) -> tuple[_Attempt, np.ndarray]:
        """Repeat the step from a state that differs in its last bits.

        Return that attempt, and mark the fields whose error estimate changed. Their error is
        round-off. For example, a fluid at rest under a large pressure has a velocity that is all
        round-off, which no step can make accurate. A field that is small only because of its units
        is not marked.
        """
        last_bits = 1 + 4e-16 * np.random.default_rng(0).choice([-1, 1], len(position.state))
        last_bits[self._scheme.discrete.boundary.rows] = 1.0
        state = position.state * last_bits
        second = _Attempt(first.end, *self._scheme.attempt(position.time, first.end, state))
        gaps, changes = self._norms(first.estimate, second.estimate - first.estimate)
        return second, changes >= 0.1 * gaps

    def _next_step(self, step: float, taken: float, error: float, last_error: float) -> float:
        order = self._scheme.tableau.error_order
        least_growth = self._scheme.least_growth
        if least_growth > 1:  # Each new step size costs a factorisation, so it changes seldom.
            wanted = taken * min(0.85 * error ** (-1 / order), 10.0)
            return wanted if wanted > least_growth * step else step
        return step_after_success(step, taken, error, last_error, order)

    def _diverged(self, time: float, advice: str) -> Exception:
        return self._scheme.failure or DivergenceError(
            f"The full model diverged at t = {time:g}. {advice}, and check the signs in the form "
            f"and the boundary conditions. {self._scheme.advice}"
        )
