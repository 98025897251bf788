"""The rule by which adaptive steps are accepted and chosen, for Python and compiled loops alike.

A step is accepted if the estimated error of every field is within its allowed error. The next step
follows from the ratio of the two (Hairer and Wanner, Solving Ordinary Differential Equations II,
section IV.2). Compiled loops give these functions one field's numbers, and Python gives arrays.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from numba.extending import register_jitable

VERY_SHORT = 1e-6
"""If a field starts from zero, a step of this fraction of a run is judged by the largest field."""
COMPONENT_SLACK = 10.0
"""A component's error is relative to its vector, or to this many times its own norm if less."""
ROUND_OFF = 1e-12
"""An error of this fraction of the whole state may be nothing but round-off."""
TIME_SHIFT = 1e-11
"""An error is accepted if a shift of the time by this fraction of itself would cause as much.
Without that, a source that switches on over a field of zero could never meet a relative tolerance.
"""
FADED = 1e-6
"""A field that has fallen to this fraction of its peak is no longer held to its own size."""
LARGEST_NORM = 1e60
LEAST_STEPS = 100
"""An unsteady equation takes this many steps, since its forcing may be dormant for a while."""
FAILED = 1e8
"""The error of an attempt that gave no finite state."""

Norms = TypeVar("Norms", float, np.ndarray)
_shared = register_jitable(error_model="numpy")


class StepControl(NamedTuple):
    """A step's error in a field may be tolerance * its norm + max(floor, faded * its peak).

    Radau IIA judges each coefficient a_i instead, and allows tolerance * (sizes[i] + |a_i|).
    """

    span: float  # The length of the whole run.
    limit: float = LARGEST_NORM  # A run has blown up once an entry passes this.
    tolerance: float = 0.0  # With 0 the step is fixed.
    longest: float = np.inf  # No step is longer.
    fields: np.ndarray = np.empty((0, 4), np.int64)  # As in `MeshSystem`.
    floors: np.ndarray = np.empty(0)  # (fields,)
    faded: float = 0.0
    sizes: np.ndarray = np.empty(0)  # (r,)
    hands_back: bool = False
    """Whether to return before a step that fails or meets round-off, and leave it to the caller."""


@_shared
def component_size(vector_norm: Norms, own_norm: Norms) -> Norms:
    """Return the size with which the error in one component of a vector is compared."""
    return np.minimum(vector_norm, COMPONENT_SLACK * own_norm)


@_shared
def starts_from_zero(
    control: StepControl, before: Norms, after: Norms, h: float
) -> bool | np.ndarray:
    """Tell whether a field's error is to be compared with the largest field, and not with itself.

    A field that grows from zero as a high power of t has the same relative error in its first step,
    however short that is. Its norms are `before` and `after` a step of length h.
    """
    return (h <= 1.01 * VERY_SHORT * control.span) & (before <= 1e-3 * after)


@_shared
def least_error(control: StepControl, floor: Norms, peak: Norms) -> Norms:
    """Return the error that a field may have however small it is, if its norm once was `peak`."""
    return np.maximum(floor, control.faded * peak)


@_shared
def allowed_error(
    control: StepControl, size: Norms, least: Norms, change: Norms, time: float, h: float
) -> Norms:
    """Return the error allowed to a step from `time` to time + h, which makes this `change`."""
    shifted = TIME_SHIFT * min(abs(time), control.span) * np.abs(change) / h
    return control.tolerance * size + (least + shifted) + 1e-300


@_shared
def step_after_success(
    step: float, taken: float, error: float, last_error: float, order: int
) -> float:
    """Choose the next step by Gustafsson's PI control, which is steady at the stability limit."""
    growth = min(0.92 * error ** (-0.7 / order) * last_error ** (0.3 / order), 4.0)
    return taken * growth if growth < 1 else max(step, taken * growth)


@_shared
def step_after_failure(taken: float, error: float, order: int) -> float:
    """Return the step to try after one whose `error` was that many times the allowed one."""
    return taken * max(0.85 * error ** (-1 / order), 0.1)


@_shared
def shortest_step(control: StepControl, time: float) -> float:
    """Return the step below which a run cannot go on."""
    return max(1e-13 * abs(time), 1e-19 * control.span)
