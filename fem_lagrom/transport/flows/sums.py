"""Weighted sums of gridded velocities, such as currents plus 3% of the wind.

Particles move on the finest of the grids. Each stored frame of every other term is interpolated to
the nodes of that grid, and each term is interpolated in time between its own frames. So a sum is
as fast as a single file. The flow of a single file is a sum with one term. A velocity at a single
station counts everywhere.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, finite, warn
from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.particles.swarm import BEACHED, GAP
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.netcdf.layouts.layout import GridLayout, compass_directions
from fem_lagrom.readers.netcdf.layouts.unstructured import UnstructuredLayout
from fem_lagrom.readers.netcdf.reader import GriddedVelocity, read_velocity
from fem_lagrom.readers.netcdf.sources import import_xarray
from fem_lagrom.readers.netcdf.stored_frames import StoredFrames
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.transport.flows.file_flow import CACHE_BYTES, Blend

_CLEARLY_FINER = 1.5  # A later grid replaces the first only if its cells are this much narrower.
_SAMPLED_FRAMES = 8

Key = tuple[int, int]
"""The number of a term, and the number of one of its stored frames."""


class ScaledVelocity(NamedTuple):
    weight: float
    data: GriddedVelocity

    def __str__(self) -> str:
        return f"{self.weight:g} * ({', '.join(each.name for each in self.data.components)})"

    @property
    def is_steady(self) -> bool:
        return len(self.data.times) == 1

    @property
    def is_station(self) -> bool:
        return len(self.data.layout.points) == 1


def constant_term(velocity: Any) -> ScaledVelocity:
    """Return the term of one velocity, east and north in m/s, that holds everywhere and always."""
    if np.shape(velocity) != (2,):
        raise InputError(
            "Add another flow, or a constant velocity as two numbers: east and north in m/s."
        )
    east, north = (finite("A constant velocity", each) for each in velocity)
    parts = {f"east_{east:g}": east, f"north_{north:g}": north}
    station = import_xarray().Dataset({name: ((), parts[name], {"units": "m/s"}) for name in parts})
    return ScaledVelocity(
        1.0, read_velocity(station, ReadOptions.from_keywords(velocity=list(parts)))
    )


def common_clock(terms: Sequence[ScaledVelocity]) -> Clock:
    """Return the clock of the first term that changes in time."""
    return next((term for term in terms if not term.is_steady), terms[0]).data.clock


def _merged(times: Sequence[np.ndarray]) -> np.ndarray:
    """Return all the times in order, without those that differ only by round-off."""
    merged = np.sort(np.concatenate(times))
    least = min((np.diff(each).min() for each in times if len(each) > 1), default=0.0)
    return merged[np.diff(merged, prepend=-np.inf) > 1e-3 * least]


def common_times(terms: Sequence[ScaledVelocity], clock: Clock) -> np.ndarray:
    """Return the stored times of all the terms, within the span that they all cover."""
    unsteady = [term for term in terms if not term.is_steady]
    if not unsteady:
        return terms[0].data.times
    times = [clock.convert(term.data.times, term.data.clock) for term in unsteady]
    first = max(each[0] for each in times)
    last = min(each[-1] for each in times)
    if first >= last:
        spans = [f"{clock.date(each[0])} to {clock.date(each[-1])}" for each in times]
        raise InputError(
            f"The flows have no time in common: they cover {', and '.join(spans)}. Give files of "
            "the same period."
        )
    return _merged([each[(each >= first) & (each <= last)] for each in times])


def warn_of_distant_frames(
    terms: Sequence[ScaledVelocity], clock: Clock, times: np.ndarray
) -> None:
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


def finest(terms: Sequence[ScaledVelocity]) -> GriddedVelocity:
    """Return the data on whose grid the sum is formed."""
    terms = [term for term in terms if not term.is_station] or terms[:1]
    if len(terms) == 1:
        return terms[0].data
    if len({bool(term.data.layout.domain.radius) for term in terms}) > 1:
        raise InputError(
            "One flow is on the globe and another on a plane, so they cannot be added. Give the "
            "plane's file longitudes and latitudes, or a grid_mapping."
        )
    currents = max(terms, key=lambda term: abs(term.weight)).data
    if isinstance(currents.layout, UnstructuredLayout):  # No other grid knows its coast.
        return currents
    spacings = np.array([term.data.layout.spacing for term in terms])
    spacings[0] /= _CLEARLY_FINER
    return terms[int(spacings.argmin())].data


class _Resampled:
    """The `currents` of one term at the nodes of another `layout`, with the same members."""

    def __init__(self, currents: StoredFrames, layout: GridLayout) -> None:
        self._currents = currents
        self._source = currents.layout
        self._layout = layout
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


class _Station:
    """The frames of a station that the `span` needs, spread evenly over the `layout`.

    It has the members of `StoredFrames`.
    """

    def __init__(self, data: GriddedVelocity, layout: GridLayout, span: np.ndarray) -> None:
        self._compass = compass_directions(layout.points, layout.domain)
        unit_rates = [layout.rates(layout.components(self._compass[:, k])) for k in (0, 1)]
        self._unit_frames = np.array([layout.pack(each) for each in unit_rates])
        self._values = _station_values(data, span)
        self.frames = sorted(self._values)
        skips = np.flatnonzero(np.diff(self.frames) > 1)
        self.empty_spans = data.times[self.frames][np.column_stack([skips, skips + 1])]
        self.is_land = np.zeros(len(layout.points), bool)
        self.lasting_hazards = np.zeros(len(layout.points), np.uint8)
        speeds = np.linalg.norm([self._values[k] for k in self.frames], axis=1)
        crossings = np.hypot(*map(layout.crossings, unit_rates))
        self.crossing_rate = speeds.max() * np.quantile(crossings, 0.999, method="higher")
        self.energies = speeds**2 * np.mean(crossings**2) / 2

    def velocity(self, k: int) -> np.ndarray:
        return self._values[k] @ self._compass

    def rates(self, k: int) -> np.ndarray:
        return np.tensordot(self._values[k], self._unit_frames, 1)

    def has_gaps(self, k: int) -> bool:
        return False


def _station_values(data: GriddedVelocity, span: np.ndarray) -> dict[int, np.ndarray]:
    """Return east and north, in metres per unit of the clock, in the frames that the span needs.

    A frame with no measurement is skipped, and its neighbours are used.
    """
    read: dict[int, np.ndarray] = {}
    kept = np.arange(len(data.times))
    while len(kept) and data.times[kept[0]] <= span[0] and span[1] <= data.times[kept[-1]]:
        needed = kept[interpolation_matrix(data.times[kept], span)[0]].tolist()
        for k in set(needed) - set(read):
            read[k] = data.clock.seconds * np.ravel(data.layout.read(data.components, k))
        empty = [k for k in needed if np.isnan(read[k]).any()]
        if not empty:
            return {k: read[k] for k in needed}
        kept = np.setdiff1d(kept, empty)
    raise InputError(
        f"The station's '{data.components[0].name}' is missing at one end of these times, with no "
        "value beyond to bridge the gap. Move the start, or shorten the horizon."
    )


class Sum:
    """The stored frames of all the terms that the `extent` needs, on one layout and one clock.

    A node is land if it is land in any term. Where a term's grid ends, the sum has a gap.
    """

    def __init__(
        self, terms: Sequence[ScaledVelocity], layout: GridLayout, clock: Clock, extent: np.ndarray
    ) -> None:
        self._own: list[StoredFrames | _Station] = []  # Each term on its own grid.
        self._placed: list[Any] = []  # Each term on the common grid.
        self._times = []
        self._scales = []
        self.missing_spans = np.empty((0, 2))
        """The times between which a term lacks frames, unless the user has bridged those."""
        for term in terms:
            data = term.data
            span = data.times[[0, 0]] if term.is_steady else data.clock.convert(extent, clock)
            span = np.clip(span, data.times[0], data.times[-1])
            own: StoredFrames | _Station
            if term.is_station:
                own = _Station(data, layout, span)
                self._placed.append(own)
            else:
                own = StoredFrames(data.components, data.layout, data.clock, span)
                self._placed.append(own if data.layout is layout else _Resampled(own, layout))
            self._own.append(own)
            times = data.times[own.frames]
            self._times.append(extent[:1] if term.is_steady else clock.convert(times, data.clock))
            self._scales.append(term.weight * clock.seconds / data.clock.seconds)
            if not term.is_steady and data.options.gaps != "bridge":
                spans = clock.convert(np.vstack([data.missing_spans, own.empty_spans]), data.clock)
                self.missing_spans = np.vstack([self.missing_spans, spans])
        self._keys = [[(n, k) for k in own.frames] for n, own in enumerate(self._own)]

        self.times = _merged([each for each in self._times if len(each) > 1] or [extent[:1]])
        self.frames_an_instant = 5 * len(terms)
        self.is_land = np.any([each.is_land for each in self._placed], axis=0)
        rates = [each.crossing_rate for each in self._placed]
        self.crossing_rate = float(np.abs(self._scales) @ rates)
        """About the most cells that a particle crosses in a unit of time."""

    def strong_currents(self) -> Iterator[np.ndarray]:
        """Return the packed rates of a few of the strongest frames of the layout's own term."""
        pairs = zip(self._own, self._placed, strict=True)
        own = next(own for own, placed in pairs if own is placed and isinstance(own, StoredFrames))
        strong = np.array(own.frames)[own.energies >= own.energies.max() / 2]
        return map(own.rates, strong[:: 1 + (len(strong) - 1) // _SAMPLED_FRAMES].tolist())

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
