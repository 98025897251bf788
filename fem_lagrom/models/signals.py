"""The signals of a model's inputs: how they are measured, compared and joined.

`Limits` compares each run's signals with those of training by these measures.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.formulas.table import Table

NARROWEST_BAND = 0.25
"""The weakest signals of `reduce` fill this share of their range, at one of its ends."""
_HISTORY_SAMPLES = 1025


class SignalPace(NamedTuple):
    """How fast signals vary: they move up and down by at most `travel` in any `interval` of time.

    Unlike a slope, this is finite for a jump, and it grows with the frequency of an oscillation.
    """

    travel: float
    interval: float

    @classmethod
    def of(cls, signals: Iterable[Table], interval: float) -> "SignalPace":
        """Measure the fastest of the signals."""
        return cls(max(_longest_travel(signal, interval) for signal in signals), interval)


def _longest_travel(signal: Table, interval: float) -> float:
    interval *= 1 - 1e-6  # Two jumps that are just one interval apart count separately.
    distance = np.append(0.0, np.cumsum(np.abs(np.diff(signal.values))))
    # The window with the most movement begins or ends at a row of the table.
    later = np.interp(signal.points + interval, signal.points, distance)
    earlier = np.interp(signal.points - interval, signal.points, distance)
    return float(max(np.max(later - distance), np.max(distance - earlier)))


def weakest_peak(low: float, high: float) -> float:
    """Return the magnitude that each signal of `reduce` reaches, in the range from low to high."""
    band = NARROWEST_BAND * (high - low)
    return min(max(abs(low), abs(low + band)), max(abs(high), abs(high - band)))


def part_of(signal: Table, first: float, last: float) -> Table:
    """Return the signal between two times. Beyond them, the result is constant."""
    is_inside = (signal.points > first) & (signal.points < last)
    points = np.unique([first, *signal.points[is_inside], last])
    return Table(points, signal.at(points))


def switched(earlier: Table, later: Table, time: float) -> Table:
    """Return the signal that follows `earlier` up to the `time`, and then jumps to `later`."""
    before = earlier.points < time
    after = later.points > time
    points = [*earlier.points[before], time, time, *later.points[after]]
    values = [*earlier.values[before], earlier.at(time), later.at(time), *later.values[after]]
    return Table(points, values)


def are_alike(one: Table, other: Table, first: float, last: float) -> bool:
    """Tell whether two signals differ only by round-off between two times."""
    points = np.union1d(one.points, other.points).clip(first, last)
    size = np.abs(one.values).max()
    return bool(np.abs(one.at(points) - other.at(points)).max() <= 1e-9 * size)


def start_values(values: Mapping[str, Any], start: float) -> dict[str, float]:
    """Return the numbers on which a state at the time `start` depends.

    An input becomes a weighted mean of its signal up to then, which for a start at 0 is its first
    value. For a later start, that number only serves to notice another history.
    """
    times = np.linspace(0.0, start, _HISTORY_SAMPLES if start else 1)
    weights = np.arange(1, len(times) + 1)
    return {
        name: float(np.average(v.at(times), weights=weights)) if isinstance(v, Table) else v
        for name, v in values.items()
    }
