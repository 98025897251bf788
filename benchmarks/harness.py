"""Timing for the benchmarks. Sides take turns, so that a busy machine slows both alike."""

import resource
import time
import tracemalloc
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np


def report(title: str, figure: str) -> None:
    """A line of the table that all.py gathers."""
    print(f"| {title} | {figure} |", flush=True)


def best_of(work: Callable[[], Any], rounds: int = 3) -> float:
    """Seconds, after a first call that compiles."""
    work()
    return min(timed(work)[1] for _ in range(rounds))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    clock = time.perf_counter()
    return work(), time.perf_counter() - clock


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def relative_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def _array_megabytes(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def race(
    title: str,
    ours: Callable[[], Any],
    peer: Callable[[], Any],
    agreement: float,
    rounds: int = 5,
    gap: Callable[[Any, Any], float] = relative_gap,
) -> None:
    """Check that the answers agree, and print the median of the rounds' ratios."""
    (mine, my_first), (theirs, their_first) = timed(ours), timed(peer)
    if not (difference := gap(mine, theirs)) <= agreement:
        raise SystemExit(f"{title}: the answers differ by {difference:.1e}, above {agreement:g}")
    pairs = np.array([(timed(ours)[1], timed(peer)[1]) for _ in range(rounds)])
    ratios, (my_time, their_time) = pairs[:, 1] / pairs[:, 0], np.median(pairs, axis=0)
    report(title, f"{median(ratios):.1f}x ({ratios.min():.1f} to {ratios.max():.1f})")
    print(
        f"  seconds: ours {my_time:.4g}, peer {their_time:.4g}; answers {difference:.1e} apart\n"
        f"  compiling or loading code, first call only: ours {max(my_first - my_time, 0):.1f} s, "
        f"peer {max(their_first - their_time, 0):.1f} s\n"
        f"  peak MB of Python arrays: ours {_array_megabytes(ours):.1f}, "
        f"peer {_array_megabytes(peer):.1f}; {peak_megabytes():.0f} MB for the whole process",
        flush=True,
    )
