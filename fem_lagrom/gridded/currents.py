"""A file's velocity over a span of time: its land, its gaps, and frames at any instant."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, TransportWarning
from fem_lagrom.core.times import Progress, interpolation_matrix, interpolation_weights, no_progress
from fem_lagrom.gridded.clock import Clock
from fem_lagrom.gridded.component import Component
from fem_lagrom.gridded.layout import Layout
from fem_lagrom.particles.stencil import Stencil
from fem_lagrom.particles.swarm import BEACHED, GAP, Particles

_CACHE_BYTES = 2**26  # For each kind of frame, though never fewer than one instant needs.
_STRETCH_BYTES = 2**23
_FASTEST = 1000.0  # m/s, on the Earth.
_FEWEST_STEPS, _MOST_STEPS = 20, 5000


class Stretch(NamedTuple):
    """Some RK4 steps between the same two frames of the file."""

    times: np.ndarray  # Half a step apart.
    samples: list[int]  # The file's frames on which they depend.
    weights: np.ndarray  # (times, samples)

    def blend(self, frame: Callable[[int], np.ndarray]) -> np.ndarray:
        """Frames at the `times`, from those of the file."""
        samples = np.array([frame(k) for k in self.samples])
        blended = self.weights @ samples.reshape(len(samples), -1)
        return blended.reshape(len(self.times), *samples.shape[1:])


class Currents:
    """It reads the frames that the `span` needs once, to find land, gaps and absurd speeds.

    After that it holds only a few at a time. Land is what is missing in all of those frames.
    """

    def __init__(
        self, components: Sequence[Component], layout: Layout, clock: Clock, span: np.ndarray
    ) -> None:
        self.layout, self._components, self._clock = layout, components, clock
        self._times = components[0].times
        self._frame_bytes = 32 * len(layout.points)
        cached = lru_cache(max(5, _CACHE_BYTES // self._frame_bytes))
        self._planes = lru_cache(_CACHE_BYTES // self._frame_bytes)(self._read)
        self.rates, self.spin = cached(self._rates), cached(self._spin)
        self._gaps, self._hazards = cached(self._find_gaps), lru_cache(1)(self._find_hazards)
        self._is_missing = self._is_still = [np.True_, np.True_]
        self._missing_counts: dict[int, int] = {}
        self._crossings = 0.0
        self._kept = self._survey(span)
        self.is_land = layout.land(self._is_missing, self._is_still)  # type: ignore[arg-type]

    def _read(self, k: int) -> list[np.ndarray]:
        pairs = zip(self._components, self.layout.dims, strict=True)
        return [component.plane(k, dims) * self._clock.seconds for component, dims in pairs]

    def _survey(self, span: np.ndarray) -> np.ndarray:
        """The frames to use. One with no data at all is bridged by its neighbours."""
        kept, empty = np.arange(len(self._times)), []
        while len(kept):
            first, last = (interpolation_weights(self._times[kept], time)[0] for time in span)
            needed = kept[first.start : last.stop]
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
        warnings.warn(
            f"The velocity is missing everywhere at {dates}. It is interpolated across the gap.",
            TransportWarning,
            stacklevel=2,
        )
        return needed

    def _examine(self, k: int) -> bool:
        """Take note of frame k, and say whether it has any data."""
        planes = self._planes(k)
        is_missing = [np.isnan(plane) for plane in planes]
        if any(marks.all() for marks in is_missing):
            return False
        self._missing_counts[k] = sum(map(np.count_nonzero, is_missing))
        self._is_missing = list(map(np.logical_and, self._is_missing, is_missing))
        is_still = [~(np.abs(plane) > 0) for plane in planes]
        self._is_still = list(map(np.logical_and, self._is_still, is_still))
        nodal = self.layout.to_nodes(planes)
        fastest = np.abs(nodal).max() * self._longest_unit / self._clock.seconds
        if self.layout.domain.radius and fastest > _FASTEST:
            raise InputError(
                f"The speed reaches {fastest:,.0f} m/s at {self._clock.date(self._times[k])}, "
                "which is absurd. Check the velocity's unit, scale_factor and _FillValue."
            )
        crossings = self.layout.crossings(self.layout.rates(nodal))
        self._crossings = max(self._crossings, np.quantile(crossings, 0.999, method="higher"))
        return True

    @cached_property
    def _longest_unit(self) -> float:
        return float(np.linalg.norm(self.layout.directions[0, 1]))

    def enough_steps(self, duration: float) -> int:
        """Half a cell a step for all but the fastest points, and two steps a frame."""
        gaps = np.diff(self._times[self._kept])
        frequency = max(2 * self._crossings, 2 / np.median(gaps) if len(gaps) else 0.0)
        steps = max(int(np.ceil(frequency * abs(duration) - 1e-9)), _FEWEST_STEPS)
        if steps > _MOST_STEPS:
            warnings.warn(
                f"Half a cell a step would take {steps:,} steps; only {_MOST_STEPS:,} are taken. "
                "Check the units and the horizon, or set the steps yourself.",
                TransportWarning,
                stacklevel=2,
            )
        return min(steps, _MOST_STEPS)

    def _rates(self, k: int) -> np.ndarray:
        return self.layout.pack(self.layout.rates(self.layout.to_nodes(self._planes(k))))

    def velocity(self, k: int) -> np.ndarray:
        """Cartesian, at the nodes: (nodes, axes)."""
        nodal = self.layout.to_nodes(self._planes(k))
        return np.einsum("nc,nca->na", nodal, self.layout.directions)

    @cached_property
    def _stencil(self) -> Stencil:
        layout, is_wet = self.layout, ~self.is_land
        return Stencil(layout.points[is_wet], layout.links(is_wet), 2, layout.domain)

    @cached_property
    def _areas(self) -> np.ndarray:
        return self.layout.areas()[~self.is_land] * self._stencil.is_regular

    def _spin(self, k: int) -> np.ndarray:
        """A frame of the vorticity, less its mean over the water."""
        gradient = self._stencil.tangents @ self._stencil.gradient(self.velocity(k)[~self.is_land])
        vorticity = gradient[:, 1, 0] - gradient[:, 0, 1]
        deviation = np.zeros((len(self.is_land), 1))
        deviation[~self.is_land, 0] = vorticity - np.average(vorticity, weights=self._areas)
        return self.layout.pack(deviation)

    def _find_gaps(self, k: int) -> np.ndarray:
        pairs = zip(self._planes(k), self._is_missing, strict=True)
        return self.layout.touched([np.isnan(plane) & ~always for plane, always in pairs])

    def _find_hazards(self, gappy: tuple[int, ...]) -> tuple[np.ndarray, Any]:
        bits = np.zeros(len(self.is_land), np.uint8)
        for k in gappy:
            bits[self._gaps(k)] = GAP
        bits[self.is_land] = BEACHED
        return bits, self.layout.hazards(bits)

    def hazards(self, stretch: Stretch) -> tuple[np.ndarray, Any]:
        """Each node's BEACHED or GAP during the stretch; and the same for the layout's `advect`."""
        always = sum(map(np.count_nonzero, self._is_missing))
        return self._hazards(tuple(k for k in stretch.samples if self._missing_counts[k] > always))

    def stretch(self, times: np.ndarray) -> Stretch:
        near, weights = interpolation_matrix(self._times[self._kept], times)
        is_used = np.abs(weights).max(axis=0) > 1e-14
        return Stretch(times, self._kept[near][is_used].tolist(), weights[:, is_used])

    def stretches(self, start: float, duration: float, steps: int) -> Iterator[Stretch]:
        times = start + np.linspace(0, duration, 2 * steps + 1)
        intervals = np.searchsorted(self._times[self._kept], times[1::2])
        most = max(1, _STRETCH_BYTES // self._frame_bytes)
        for _, group in groupby(range(steps), intervals.__getitem__):
            run = list(group)
            for first in range(run[0], run[-1] + 1, most):
                yield self.stretch(times[2 * first : 2 * min(first + most, run[-1] + 1) + 1])

    def advect(
        self,
        particles: Particles,
        start: float,
        duration: float,
        steps: int,
        progress: Progress = no_progress,
    ) -> None:
        for stretch in self.stretches(start, duration, steps):
            frames, hazards = stretch.blend(self.rates), self.hazards(stretch)[1]
            self.layout.advect(frames, duration / steps, particles, hazards)
            progress((stretch.times[-1] - start) / duration)
