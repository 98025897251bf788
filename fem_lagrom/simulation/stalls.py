"""Notice that an adaptive run has stalled, and then go on by another scheme or stop.

The pace is judged from counts of attempted steps, and never from a clock. So every rank, and every
repetition of a run, decides alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import DivergenceError
from fem_lagrom.core.limits import LIMITS
from fem_lagrom.simulation.stepper import Position, Stepper

_STRETCH = 200  # The pace is measured over this many attempts.
_COLLAPSED = 1e-3  # Steps have collapsed if they are this much shorter than they have been.


class _Patience(NamedTuple):
    """The remaining work, in explicit steps, at which a run tries its rival or stops."""

    before_trial: float
    before_stop: float
    stretches: int  # A run stops after this many hopeless stretches in a row.


_AT_A_JUMP = _Patience(1e4, 1e7, 5)
_ELSEWHERE = _Patience(1e7, LIMITS["steps"], 50)


class StallGuard:
    """Advances a `Stepper`, and compares it with a rival when its pace is very slow.

    The rival takes some trial steps, and finishes the run if it covers much more time for the same
    work. Both meet the same tolerance. `make_rival` is None if the user's choices rule out another
    scheme, and returns None if the equation does. `may_jump` says whether a term may jump.
    """

    def __init__(
        self,
        stepper: Stepper,
        make_rival: Callable[[], Stepper | None] | None,
        end: float,
        may_jump: bool,
    ) -> None:
        self.stepper = stepper
        self._make_rival = make_rival
        self._rival: Stepper | None = None
        self._end = end
        self._may_jump = may_jump
        self._longest = 0.0
        self._covered = 0.0
        self._slow_stretches = 0
        self._hopeless_paces: list[float] = []

    def advance(self, position: Position, target: float, pause: float) -> Position:
        """Do as `Stepper.advance` does, after a review of the pace if one is due."""
        if self.stepper.attempts >= _STRETCH:
            self._review(_pace_of(self.stepper, self._covered), position)
            self._covered = 0.0
        after = self.stepper.advance(position, target, pause)
        self._covered += after.time - position.time
        self._longest = max(self._longest, min(position.step, after.time - position.time))
        return after

    def _review(self, pace: float, position: Position) -> None:
        """Change the scheme or stop, if the run would take too long at this time per attempt."""
        needed = (self._end - position.time) / pace
        work = needed * self.stepper.cost
        is_at_jump = self._may_jump and pace < _COLLAPSED * self._longest
        patience = _AT_A_JUMP if is_at_jump else _ELSEWHERE
        paces = self._hopeless_paces
        if work > patience.before_trial:
            self._slow_stretches += 1
            is_due = self._slow_stretches.bit_count() == 1  # Trials become rarer and rarer.
            if is_due and self._changes_scheme(pace, position):
                paces.clear()
                return
        is_recovering = bool(paces) and pace > 10 * paces[0]
        if work <= patience.before_stop or is_recovering:
            paces.clear()
            return
        paces.append(pace)
        if len(paces) >= patience.stretches:
            raise _stalled(position.time, pace, needed, is_at_jump, self._make_rival is None)

    def _changes_scheme(self, pace: float, position: Position) -> bool:
        """Try the rival from `position`, and let it take over if it is twice as fast."""
        if self._make_rival is None:
            return False
        rival = self._rival = self._rival or self._make_rival()
        if rival is None:
            return False
        trial = position._replace(jacobian_point=None)
        try:
            while rival.attempts < _STRETCH and trial.time < self._end:
                trial = rival.advance(trial, self._end, np.inf)
        except DivergenceError:
            self._rival = None
            self._make_rival = lambda: None
            return False
        rival_pace = _pace_of(rival, trial.time - position.time)
        if rival_pace / rival.cost < 2 * pace / self.stepper.cost:
            return False
        self._rival = self.stepper
        self.stepper = rival
        return True


def _pace_of(stepper: Stepper, covered: float) -> float:
    """Return the time that was `covered` by each attempt, and start a new count."""
    pace = covered / max(stepper.attempts, 1)
    stepper.attempts = 0
    return pace


def _stalled(
    time: float, pace: float, needed: float, is_at_jump: bool, is_chosen: bool
) -> DivergenceError:
    cause = "End the run sooner, or check the units of the coefficients and of the times"
    if is_at_jump:
        cause = (
            "Steps collapse like this where a term jumps with the state. Smooth that term, for "
            "example with tanh in place of conditional"
        )
    if is_chosen:
        cause += ". To let another scheme be tried, leave out `scheme` and `solver_parameters`"
    return DivergenceError(
        f"The full model stalled at t = {time:g}. Each step advances it by {pace:.1e}, so it "
        f"would need {needed:.0e} more. {cause}."
    )
