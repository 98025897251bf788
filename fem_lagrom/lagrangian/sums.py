"""Weighted sums of gridded velocities, such as currents plus 3% of the wind.

Particles move on the finest of the grids. Each stored frame of every other term is interpolated to
the nodes of that grid, and each term is interpolated in time between its own frames. So a sum is
as fast as a single file. The flow of a single file is a sum with one term.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.notices import warn
from fem_lagrom.gridded.clock import Clock
from fem_lagrom.gridded.layout import GridLayout
from fem_lagrom.gridded.reader import GriddedVelocity
from fem_lagrom.gridded.stored_frames import StoredFrames
from fem_lagrom.lagrangian.file_flow import CACHE_BYTES, Blend
from fem_lagrom.particles.swarm import BEACHED, GAP

_CLEARLY_FINER = 1.5  # A later grid replaces the first only if its cells are this much narrower.

Key = tuple[int, int]
"""The number of a term, and the number of one of its stored frames."""


class Term(NamedTuple):
    weight: float
    data: GriddedVelocity

    def __str__(self) -> str:
        return f"{self.weight:g} * ({', '.join(each.name for each in self.data.components)})"

    @property
    def is_steady(self) -> bool:
        return len(self.data.times) == 1


def common_clock(terms: Sequence[Term]) -> Clock:
    """Return the clock of the first term that changes in time."""
    return next((term for term in terms if not term.is_steady), terms[0]).data.clock


def _merged(times: Sequence[np.ndarray]) -> np.ndarray:
    """Return all the times in order, without those that differ only by round-off."""
    merged = np.sort(np.concatenate(times))
    least = min((np.diff(each).min() for each in times if len(each) > 1), default=0.0)
    return merged[np.diff(merged, prepend=-np.inf) > 1e-3 * least]


def common_times(terms: Sequence[Term], clock: Clock) -> np.ndarray:
    """Return the stored times of all the terms, within the span that they all cover."""
    unsteady = [term for term in terms if not term.is_steady]
    if not unsteady:
        return terms[0].data.times
    times = [clock.convert(term.data.times, term.data.clock) for term in unsteady]
    first, last = max(each[0] for each in times), min(each[-1] for each in times)
    if first >= last:
        spans = [f"{clock.date(each[0])} to {clock.date(each[-1])}" for each in times]
        raise InputError(
            f"The flows have no time in common: they cover {', and '.join(spans)}. Give files of "
            "the same period."
        )
    return _merged([each[(each >= first) & (each <= last)] for each in times])


def warn_of_distant_frames(terms: Sequence[Term], clock: Clock, times: np.ndarray) -> None:
    """Warn of a single dated frame from another period, which is probably a mistake."""
    if len(times) == 1 or not clock.has_dates:
        return
    for term in (term for term in terms if term.is_steady and term.data.clock.has_dates):
        date = term.data.clock.date(term.data.times[0])
        if not clock.date(times[0])[:10] <= date[:10] <= clock.date(times[-1])[:10]:
            warn(
                f"{term} has one frame, from {date}, which is outside the other flows' times. It "
                "is added as a steady flow. Check that it is the right file."
            )


def finest(terms: Sequence[Term]) -> GriddedVelocity:
    """Return the data on whose grid the sum is formed."""
    if len(terms) == 1:
        return terms[0].data
    if len({bool(term.data.layout.domain.radius) for term in terms}) > 1:
        raise InputError(
            "One flow is on the globe and another on a plane, so they cannot be added. Give the "
            "plane's file longitudes and latitudes, or a grid_mapping."
        )
    spacings = np.array([term.data.layout.spacing for term in terms])
    spacings[0] /= _CLEARLY_FINER
    return terms[int(spacings.argmin())].data


class _Resampled:
    """The `currents` of one term at the nodes of another `layout`, with the same members."""

    def __init__(self, currents: StoredFrames, layout: GridLayout) -> None:
        self._currents, self._source, self._layout = currents, currents.layout, layout
        self._nodes = self._source.locate(layout.points)
        is_outside = self._nodes.statuses != 0
        if is_outside.all():
            raise InputError("The grids of the flows do not overlap. Give files of one region.")
        self._is_inside = ~is_outside
        land = self._source.weight_of(currents.is_land, self._nodes) * self._is_inside
        self.is_land = land > 0.5
        self.lasting_hazards = np.select([is_outside, land > 1e-2], [GAP, BEACHED]).astype(np.uint8)
        self.crossing_rate = currents.crossing_rate * self._source.spacing / layout.spacing
        self.rates = lru_cache(max(5, CACHE_BYTES // (32 * len(layout.points))))(self._rates)

    def velocity(self, k: int) -> np.ndarray:
        frame = self._source.pack(self._currents.velocity(k))
        return self._source.evaluate(frame, self._nodes) * self._is_inside[:, None]

    def _rates(self, k: int) -> np.ndarray:
        return self._layout.pack(self._layout.rates(self._layout.components(self.velocity(k))))

    def gaps(self, k: int) -> np.ndarray:
        return self._source.weight_of(self._currents.gaps(k), self._nodes) > 1e-2


class Sum:
    """The stored frames of all the terms that the `extent` needs, on one layout and one clock.

    A node is land if it is land in any term. Where a term's grid ends, the sum has a gap.
    """

    def __init__(
        self, terms: Sequence[Term], layout: GridLayout, clock: Clock, extent: np.ndarray
    ) -> None:
        self._own: list[StoredFrames] = []  # Each term on its own grid.
        self._placed: list[StoredFrames | _Resampled] = []  # Each term on the common grid.
        self._times, self._scales = [], []
        for term in terms:
            data = term.data
            span = data.times[[0, 0]] if term.is_steady else data.clock.convert(extent, clock)
            span = np.clip(span, data.times[0], data.times[-1])
            own = StoredFrames(data.components, data.layout, data.clock, span)
            self._own.append(own)
            self._placed.append(own if data.layout is layout else _Resampled(own, layout))
            times = data.times[own.frames]
            self._times.append(extent[:1] if term.is_steady else clock.convert(times, data.clock))
            self._scales.append(term.weight * clock.seconds / data.clock.seconds)
        self._keys = [[(n, k) for k in own.frames] for n, own in enumerate(self._own)]

        self.times = _merged([each for each in self._times if len(each) > 1] or [extent[:1]])
        self.frames_an_instant = 5 * len(terms)
        self.is_land = np.any([each.is_land for each in self._placed], axis=0)
        rates = [each.crossing_rate for each in self._placed]
        self.crossing_rate = float(np.abs(self._scales) @ rates)
        """About the most cells that a particle crosses in a unit of time."""

    def blend(self, times: np.ndarray) -> Blend:
        blends = [Blend.cubic(*each, times) for each in zip(self._keys, self._times, strict=True)]
        weights = [scale * each.weights for scale, each in zip(self._scales, blends, strict=True)]
        return Blend([key for each in blends for key in each.keys], np.hstack(weights))

    def rates(self, key: Key) -> np.ndarray:
        """Return a packed frame of the rates at which the layout's positions change."""
        return self._placed[key[0]].rates(key[1])

    def velocity(self, key: Key) -> np.ndarray:
        """Return the Cartesian velocity at the nodes: (nodes, axes)."""
        return self._placed[key[0]].velocity(key[1])

    def with_gaps(self, keys: Sequence[Key]) -> tuple[Key, ...]:
        """Select the frames in which some of the water is missing."""
        return tuple((n, k) for n, k in keys if self._own[n].has_gaps(k))

    def hazard_bits(self, gappy: Sequence[Key]) -> np.ndarray:
        """Return each node's status bits at a time that depends on these frames with gaps."""
        lasting = np.bitwise_or.reduce([each.lasting_hazards for each in self._placed])
        bits = lasting & GAP
        for n, k in gappy:
            bits[self._placed[n].gaps(k)] = GAP
        bits[lasting & BEACHED > 0] = BEACHED
        return bits

    def energy(self, times: np.ndarray) -> float:
        """Return the mean square speed over these times, in cells per unit of time."""
        parts = zip(self._scales, self._times, self._own, strict=True)
        return sum(s**2 * np.interp(times, stored, own.energies).mean() for s, stored, own in parts)
