"""Finds the spans of time in which the stored frames do not determine the velocity.

Either frames are missing there, or they are so far apart that each says nothing of the next. Every
path and field whose window overlaps such a span is flagged.
"""

import copy
from collections.abc import Sequence

import numpy as np

from fem_lagrom.core.checks import warn
from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.windows import Window, extent_of, overlaps

_FRAMES_PER_HORIZON = 10


def checked_flow(flow: Flow, windows: Sequence[Window]) -> Flow:
    """Return the flow, ready for use in the windows and with its `untrusted_spans`."""
    ready = flow.during(windows)
    spans = np.concatenate([ready.missing_spans(), _unresolved_spans(ready, windows)])
    if len(spans):
        ready = copy.copy(ready)
        ready.untrusted_spans = spans
    return ready


def _unresolved_spans(flow: Flow, windows: Sequence[Window]) -> np.ndarray:
    """Warn of frames that are sparse for the horizon. Return their spans if they are unrelated."""
    times = flow.frame_times
    horizon = abs(windows[0].duration)
    spans = np.column_stack([times[:-1], times[1:]])
    is_long = _FRAMES_PER_HORIZON * np.diff(times) > 1.001 * horizon
    is_needed = np.array([overlaps(span[None], *extent_of(windows)) for span in spans], bool)
    sparse = np.flatnonzero(is_long & is_needed)
    if not horizon or not len(sparse):
        return spans[:0]
    is_unrelated = len(times) > 2 and _is_unrelated_to_neighbours(flow, max(sparse[0], 1))
    verdict = ". They do not follow the flow's changes, so the result is flagged"
    warn(
        f"Frames are up to {flow.clock.length(np.diff(times)[sparse].max())} apart, too far for a "
        f"horizon of {flow.clock.length(horizon)}"
        f"{verdict if is_unrelated else ' unless the flow changes slowly'}. Aim for "
        f"{_FRAMES_PER_HORIZON} frames per horizon."
    )
    return spans[sparse] if is_unrelated else spans[:0]


def _is_unrelated_to_neighbours(flow: Flow, k: int) -> bool:
    """Tell whether the frames around frame k predict it worse than a flow at rest does."""

    def frame_at(time: float) -> np.ndarray:
        return next(flow.batches(Window(time, 0.0, 1))).frames[0].ravel()

    time = flow.frame_times[k]
    others = np.delete(flow.frame_times, k)
    near, (weights,) = interpolation_matrix(others, np.array([time]))
    miss = frame_at(time).copy()
    sizes = [np.linalg.norm(miss)]
    for weight, other in zip(weights[weights != 0], others[near][weights != 0], strict=True):
        frame = frame_at(other)
        miss -= weight * frame
        sizes.append(np.linalg.norm(frame))
    return bool(np.linalg.norm(miss) > 1.001 * max(sizes))
