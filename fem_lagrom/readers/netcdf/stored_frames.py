"""Reads the frames that a span of time needs, and finds their land and their gaps.

This is the last step of reading. `transport.flows` interpolates these frames for the particles.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from fem_lagrom.core.checks import InputError, warn
from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.particles.swarm import BEACHED
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.netcdf.component import Component
from fem_lagrom.readers.netcdf.layouts.layout import GridLayout

_CACHE_BYTES = 2**26  # The size of each cache. It always holds the frames that one instant needs.
_FASTEST = 1000.0  # On the Earth, a speed above this many m/s is refused.


class StoredFrames:
    """The frames of one velocity that the `span` needs, in metres per unit of the clock.

    They are all read once, to find land, gaps and impossible speeds. After that, only a few are
    held at a time.

    Attributes:
        frames: The indices of the file's frames that the span needs and that have data.
        empty_spans: The times (n, 2) of those frames between which others have no data.
        is_land: Which nodes are missing in all of those frames.
        crossing_rate: The cells crossed in a unit of time, at all but the fastest 0.1% of nodes.
        energies: For each of the frames, the mean square of the nodes' crossing rates.
    """

    def __init__(
        self, components: Sequence[Component], layout: GridLayout, clock: Clock, span: np.ndarray
    ) -> None:
        self.layout = layout
        self._components = components
        self._clock = clock
        self._times = components[0].times
        room = _CACHE_BYTES // (32 * len(layout.points))
        cached = lru_cache(max(5, room))
        self._arrays = lru_cache(room)(self._read)
        self.rates = cached(self._rates)
        self.gaps = cached(self._find_gaps)
        self._is_missing: list[np.ndarray] = [np.array(True)] * 2
        self._always_zero: list[np.ndarray] = [np.array(True)] * 2
        self._missing_counts: dict[int, int] = {}
        self._energies: dict[int, float] = {}
        self.crossing_rate = 0.0
        self.frames: list[int] = self._needed_frames(span).tolist()
        skips = np.flatnonzero(np.diff(self.frames) > 1)
        self.empty_spans = self._times[self.frames][np.column_stack([skips, skips + 1])]
        self.energies = np.array([self._energies[k] for k in self.frames])
        if not self.energies.any():
            warn(
                f"'{components[0].name}' and '{components[1].name}' are zero everywhere at these "
                "times, so nothing moves. Check `velocity`, `select` and `start`."
            )
        self.is_land = layout.land(self._is_missing, self._always_zero)
        self.lasting_hazards = (BEACHED * self.is_land).astype(np.uint8)
        self._always_missing = sum(map(np.count_nonzero, self._is_missing))

    def _read(self, k: int) -> list[np.ndarray]:
        return [array * self._clock.seconds for array in self.layout.read(self._components, k)]

    def _needed_frames(self, span: np.ndarray) -> np.ndarray:
        """Find the frames to use. One that has no data is skipped, and its neighbours are used."""
        kept = np.arange(len(self._times))
        empty = []
        while len(kept):
            needed = kept[interpolation_matrix(self._times[kept], span)[0]]
            unseen = [k for k in needed.tolist() if k not in self._missing_counts]
            if not unseen:
                break
            empty += [k for k in unseen if not self._examine(k)]
            kept = np.setdiff1d(kept, empty)
        if not empty:
            return needed
        dates = ", ".join(self._clock.date(self._times[k]) for k in sorted(empty)[:5])
        dates += ", ..." * (len(empty) > 5)
        if not len(kept) or self._times[kept[0]] > span[0] or self._times[kept[-1]] < span[1]:
            raise InputError(
                f"The velocity is missing everywhere at {dates}, with no frame beyond to bridge "
                "the gap. Move the start, shorten the horizon, or select another level."
            )
        return needed

    def _examine(self, k: int) -> bool:
        """Record frame k's missing values and speeds, and return whether it has any data."""
        arrays = self._arrays(k)
        is_missing = [np.isnan(array) for array in arrays]
        if any(marks.all() for marks in is_missing):
            return False
        self._missing_counts[k] = sum(map(np.count_nonzero, is_missing))
        self._is_missing = list(map(np.logical_and, self._is_missing, is_missing))
        always_zero = [~(np.abs(array) > 0) for array in arrays]
        self._always_zero = list(map(np.logical_and, self._always_zero, always_zero))
        nodal = self.layout.to_nodes(arrays)
        fastest = np.abs(nodal).max() * self._longest_unit / self._clock.seconds
        if self.layout.domain.radius and fastest > _FASTEST:
            raise InputError(
                f"The speed reaches {fastest:,.0f} m/s at {self._clock.date(self._times[k])}, "
                "which is absurd. Check the velocity's unit, scale_factor and _FillValue."
            )
        crossings = self.layout.crossings(self.layout.rates(nodal))
        most = np.quantile(crossings, 0.999, method="higher")
        self.crossing_rate = max(self.crossing_rate, most)
        self._energies[k] = crossings @ crossings / len(crossings)
        return True

    @cached_property
    def _longest_unit(self) -> float:
        return float(np.linalg.norm(self.layout.directions[0, 1]))

    def _rates(self, k: int) -> np.ndarray:
        return self.layout.pack(self.layout.rates(self.layout.to_nodes(self._arrays(k))))

    def velocity(self, k: int) -> np.ndarray:
        """Return the Cartesian velocity (nodes, axes) of frame k."""
        return self.layout.cartesian_velocity(self._arrays(k))

    def has_gaps(self, k: int) -> bool:
        """Tell whether frame k lacks values that other frames have."""
        return self._missing_counts[k] > self._always_missing

    def _find_gaps(self, k: int) -> np.ndarray:
        pairs = zip(self._arrays(k), self._is_missing, strict=True)
        return self.layout.nodes_affected_by([np.isnan(array) & ~always for array, always in pairs])
