"""Decide when Newton's method has solved a stage of the scheme in `implicit.py`.

If the updates shrink by the factor q in each iteration, the remaining error is about q / (1 - q)
times the last update (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

import math
from enum import Enum, auto

import numpy as np

from fem_lagrom.equation.norms import FieldNorms
from fem_lagrom.models.stepping.step_control import StepControl

_FRACTION = 0.03  # Newton's method may cause this fraction of the error that a step is allowed.
_UNKNOWN_RATE = 0.5
_STALLED_RATE = 0.7
_ROUND_OFF = 1e-12  # It is relative to the whole state.


class Verdict(Enum):
    CONVERGED = auto()
    FAILED = auto()
    CONTINUE = auto()


class NewtonTest:
    """The convergence test for all the stages of one step. `worst_rate` is the largest q so far."""

    def __init__(self, norms: FieldNorms, control: StepControl, is_adaptive: bool) -> None:
        self._norms = norms
        self._control = control
        self._most_iterations = 8 if is_adaptive else 40  # An adaptive step can shorten instead.
        # The multipliers' errors have no effect on the other fields, so they may be larger.
        self._inner_weights = norms.evolving / _FRACTION
        self._last_weights = np.where(norms.evolving, 1 / _FRACTION, _FRACTION)
        self._is_measured = False
        self.worst_rate = 0.0

    def begin_stage(self, is_last: bool) -> None:
        """Start a stage. The last one gives the result, so it does not trust earlier rates."""
        self._weights = self._last_weights if is_last else self._inner_weights
        self._rate = _UNKNOWN_RATE
        self._errors = list[float]()
        if self._is_measured and not is_last:
            self._rate = min(3 * self.worst_rate + 1e-3, _UNKNOWN_RATE)

    def verdict(self, change: np.ndarray, iterate: np.ndarray, allows_growth: bool) -> Verdict:
        """Judge the latest `change`. With `allows_growth`, the changes may grow for a while."""
        changes, norms = self._norms(change, iterate)
        allowed = self._control.tolerance * self._norms.sizes(norms) + self._control.floors
        errors = self._weights * changes / (allowed + 1e-300)
        error = float(errors.max())
        earlier = self._errors
        if not math.isfinite(error):
            return Verdict.FAILED
        if earlier:
            self._rate = error / earlier[-1]
        earlier.append(error)
        if self._rate < 1 and error * self._rate <= 1 - self._rate:
            self._note_rate()
            return Verdict.CONVERGED
        is_stalled = self._rate > _STALLED_RATE
        if is_stalled and self._is_round_off(errors, changes, norms):
            return Verdict.CONVERGED
        self._note_rate()
        if len(earlier) >= self._most_iterations or (
            is_stalled and earlier[2:] and not allows_growth
        ):
            return Verdict.FAILED
        return Verdict.CONTINUE

    def _note_rate(self) -> None:
        if len(self._errors) > 1:
            self._is_measured = True
            self.worst_rate = max(self.worst_rate, self._rate)

    def _is_round_off(self, errors: np.ndarray, changes: np.ndarray, norms: np.ndarray) -> bool:
        """Tell whether only round-off is left. The round-off of a multiplier grows like 1 / h."""
        evolving = self._norms.evolving
        is_noise = changes <= _ROUND_OFF * np.linalg.norm(norms)
        is_still = bool(np.all(((errors <= 1) | is_noise)[evolving]))
        return is_still and (len(self._errors) > 2 or bool(np.all((errors <= 1) | is_noise)))
