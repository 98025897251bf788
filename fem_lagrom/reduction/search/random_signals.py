"""The random signals on which `reduce` trains and checks a model that has inputs.

A signal holds a level, ramps to the next one, or jumps there. Two shares from 0 to 1 choose its
kind, so that the search can spread signals as it spreads parameter values.
"""

from math import ceil

import numpy as np

from fem_lagrom.core.formulas.table import Table
from fem_lagrom.models.signals import NARROWEST_BAND

_LEAST_SLOTS = 40  # A run has at least about this many snapshots, however few the times are.
# A jump lies between these shares of a slot. No snapshot does, so each has settled a little.
_JUMP = np.array([0.02, 0.12])


def slot_edges(times: np.ndarray) -> np.ndarray:
    """Return the ends of the intervals that the runs resolve. Each has at most one change."""
    parts = ceil(_LEAST_SLOTS / (len(times) - 1))
    starts = times[:-1, None] + np.outer(np.diff(times), np.arange(parts) / parts)
    return np.append(starts, times[-1])


def random_signal(
    ends: tuple[float, float],
    edges: np.ndarray,
    pace: float,
    level: float,
    generator: np.random.Generator,
) -> Table:
    """Draw a signal between the `ends` of a range, for the slots that have these `edges`.

    Args:
        ends, edges, generator: As above, and the source of the random numbers.
        pace: With 0 it changes twice. With 1 it changes in every other slot, and its largest
            change is a jump.
        level: With 0.5 it covers the whole range, and with 0 or 1 only the lowest or highest part.
    """
    slots = len(edges) - 1
    count = round(2 * (slots / 4) ** pace)
    chosen = np.sort(generator.choice(slots, count, replace=False))
    begins, finishes = edges[chosen] + np.outer(_JUMP, np.diff(edges)[chosen])
    shares = generator.uniform(size=count + 1)
    is_jump = generator.uniform(size=count) < 0.5
    # One change goes from end to end, so that every signal covers its band.
    widest = generator.integers(count)
    shares[widest : widest + 2] = generator.permutation(2)
    is_jump[widest] = generator.uniform() < pace

    lowest = (1 - NARROWEST_BAND) * max(2 * level - 1, 0.0)
    highest = 1 - (1 - NARROWEST_BAND) * max(1 - 2 * level, 0.0)
    values = np.interp(lowest + (highest - lowest) * shares, (0, 1), ends)
    points = np.concatenate([edges[:1], finishes, begins[is_jump]])
    order = np.argsort(points)
    return Table(points[order], np.append(values, values[:-1][is_jump])[order])
