"""Joins the times of several files into one increasing series, and finds its missing frames.

It works on plain numbers, so it serves files of every format. A *run* is a stretch of one file in
which the times increase. A restart begins a new run.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.times import increasing_times

_GAP = 1.6  # A step that is this many times as long as those around it has skipped a frame.


class FrameAddress(NamedTuple):
    """The time of a frame, and where it is stored."""

    time: float
    part: int  # The number of the file.
    entry: int  # The index on that file's time axis.


class Overlap(NamedTuple):
    """Two runs that share some times."""

    used: FrameAddress  # The last frame that they share, in the run that is used there.
    dropped: FrameAddress  # The same frame in the other run.
    start_together: bool


def _runs(times: np.ndarray, part: int, tolerance: float) -> list[list[FrameAddress]]:
    """Split one file's frames where a restart went back to a time that it had already written."""
    entries = np.flatnonzero(np.abs(times) < 1e30)  # A record that was never written has no time.
    if len(entries) and (np.diff(times[entries]) < 0).all():
        entries = entries[::-1]
    runs: list[list[FrameAddress]] = []
    for run in np.split(entries, np.flatnonzero(np.diff(times[entries]) <= 0) + 1):
        earlier = [frame.time for each in runs for frame in each]
        if not len(run) or (earlier and np.abs(earlier - times[run[0]]).min() > tolerance):
            try:
                increasing_times(times)
            except InputError as error:
                raise InputError(f"{error} Or give the times with `times`.") from None
        runs.append([FrameAddress(float(times[k]), part, int(k)) for k in run])
    return runs


def time_tolerance(times: Sequence[np.ndarray], rounding: float) -> float:
    """Return the difference within which two times are the same. It is well below any step."""
    steps = np.concatenate([np.abs(np.diff(each)) for each in times])
    shortest = np.min(steps[steps > 0], initial=np.inf)
    span = np.ptp(np.nan_to_num(np.concatenate(times)).clip(-1e18, 1e18))
    tolerance = 2 * rounding + (1e-3 * shortest if np.isfinite(shortest) else 1e-9 * span)
    return min(tolerance, shortest / 4)


def join(
    times: Sequence[np.ndarray], rounding: float, keep: str
) -> tuple[list[FrameAddress], list[Overlap]]:
    """Merge the frames of all the files in increasing time, and list where runs overlap.

    Where two runs share a time, `keep` says whether the one that starts "first" or "last" is used,
    for the whole of their overlap. So the order of the files matters only if runs start together.
    """
    tolerance = time_tolerance(times, rounding)

    runs = [run for part, each in enumerate(times) for run in _runs(each, part, tolerance)]
    runs.sort(key=lambda run: np.round(run[0].time / tolerance) if tolerance else run[0].time)
    if keep == "last":
        runs.reverse()
    ranked = sorted((frame, rank) for rank, run in enumerate(runs) for frame in run)
    breaks = np.flatnonzero(np.diff([frame.time for frame, _ in ranked]) > tolerance) + 1

    # At each time, the run of the lowest rank is used.
    chosen = []
    overlaps = {}
    stronger = defaultdict(set)
    for low, high in zip([0, *breaks], [*breaks, len(ranked)], strict=True):
        (used, winner), *others = sorted(ranked[low:high], key=lambda pair: pair[1])
        chosen.append((used, winner))
        for dropped, loser in others:
            together = abs(runs[winner][0].time - runs[loser][0].time) <= tolerance
            overlaps[winner, loser] = Overlap(used, dropped, together and used.part != dropped.part)
            stronger[loser].add(winner)
    # A run also loses its frames that lie between those of a preferred run.
    frames = [
        frame
        for frame, rank in chosen
        if not any(runs[k][0].time < frame.time < runs[k][-1].time for k in stronger[rank])
    ]
    return frames, list(overlaps.values())


def describe_gaps(times: np.ndarray, date: Callable[[float], str]) -> str:
    """Say where frames are missing. The text is empty if none are."""
    skips = missing_frames(times)
    spans = [f"between {date(times[k])} and {date(times[k + 1])}" for k in skips[:3]]
    return ", ".join(spans) + f", and in {len(skips) - 3} more places" * (len(skips) > 3)


def checked_gaps(times: np.ndarray, gaps: str | None) -> np.ndarray:
    """Return the times (n, 2) between which frames are missing, unless `gaps` bridges them."""
    if gaps == "refuse" and (where := describe_gaps(times, "{:g}".format)):
        raise InputError(f'Frames are missing {where}. Add them, or pass `gaps="bridge"`.')
    skips = np.empty(0, int) if gaps == "bridge" else missing_frames(times)
    return np.column_stack([times[skips], times[skips + 1]])


def missing_frames(times: np.ndarray) -> np.ndarray:
    """Find each k for which the step from times[k] is much longer than those on both sides.

    A forecast whose output changes from hourly to three-hourly has no such step.
    """
    steps = np.diff(times)
    suspects = np.flatnonzero(steps > _GAP * steps.min(initial=np.inf))
    sides = [(steps[max(k - 3, 0) : k], steps[k + 1 : k + 4]) for k in suspects]
    usual = [max(np.sort(s)[(len(s) - 1) // 2] for s in pair if len(s)) for pair in sides]
    return suspects[steps[suspects] > _GAP * np.array(usual)]
