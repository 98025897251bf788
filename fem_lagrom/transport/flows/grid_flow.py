"""The flow of ocean, weather and PIV files, and of weighted sums of such files.

`netcdf` reads the files and knows their grid. This module moves particles through that data.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, partial
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core import checks
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.precision import CACHED_BYTES, SHARE_OF_ERROR
from fem_lagrom.core.times import require_inside
from fem_lagrom.particles.grids.grid import Mixtures
from fem_lagrom.particles.stencil import Stencil
from fem_lagrom.particles.swarm import BEACHED, GAP, Particles
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair
from fem_lagrom.readers.netcdf.layouts.displacement import displace_on_grid, is_closed_box
from fem_lagrom.readers.netcdf.layouts.layout import GridLayout
from fem_lagrom.readers.netcdf.layouts.structured import StructuredLayout
from fem_lagrom.readers.netcdf.layouts.unstructured import UnstructuredLayout
from fem_lagrom.readers.netcdf.reader import GriddedVelocity
from fem_lagrom.readers.user_coordinates import Coordinates
from fem_lagrom.transport.datasets import FileSeeds, Places
from fem_lagrom.transport.flows.file_flow import (
    CACHE_BYTES,
    FileFlow,
    batch_times,
    enough_steps,
)
from fem_lagrom.transport.flows.flow import Batch, Flow
from fem_lagrom.transport.flows.sums import (
    ScaledVelocity,
    Sum,
    common_clock,
    common_times,
    constant_term,
    finest,
    warn_of_distant_frames,
)
from fem_lagrom.transport.seeds import Placement
from fem_lagrom.transport.windows import Window, extent_of

_ROUNDINGS = 5
_NODES_PER_PARTICLE = 20  # With fewer particles, it is cheaper to blend frames only where they are.


def _labelled_axes(place: CoordinatePair) -> dict[str, Any]:
    """Return a result's two coordinates with the names that CF asks for. It has no bounds."""
    axes = {}
    for axis, angle in zip(place.both, ("longitude", "latitude"), strict=True):
        about = {"standard_name": angle} if place.is_geographic else {"long_name": str(axis.name)}
        about |= {key: value for key, value in axis.attrs.items() if key != "bounds"}
        axes[str(axis.name)] = (axis.dims, axis.values, about)
    return axes


class GridFlow(FileFlow):
    """The sum of the `terms`, on the finest of their grids. Most flows have a single term.

    It reads the frames that the `extent` of time needs, and by default all of them.
    """

    _dtype: type = np.float64
    """The precision of the frames through which particles move."""

    def __init__(self, terms: Sequence[ScaledVelocity], extent: np.ndarray | None = None) -> None:
        self._terms = list(terms)
        self.clock = common_clock(terms)
        self.times = common_times(terms, self.clock)
        self._data = finest(terms)
        self.layout = self._data.layout
        self._extent = self.times[[0, -1]] if extent is None else extent
        self._frame_bytes = 32 * len(self.layout.points)

    @classmethod
    def of(cls, data: GriddedVelocity) -> "GridFlow":
        return cls([ScaledVelocity(1.0, data)])

    def __add__(self, other: Flow | ArrayLike) -> Flow:
        if isinstance(other, GridFlow):
            total = GridFlow(self._terms + other._terms)
        elif isinstance(other, Flow):
            return super().__add__(other)
        else:
            total = GridFlow([*self._terms, constant_term(other)])
        warn_of_distant_frames(total._terms, total.clock, total.times)
        return total

    def __mul__(self, factor: float) -> Flow:
        if not isinstance(factor, Real):
            return NotImplemented
        factor = checks.finite("The factor of a flow", factor)
        return GridFlow([ScaledVelocity(factor * weight, data) for weight, data in self._terms])

    def close(self) -> None:
        for term in self._terms:
            term.data.close()

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates.of_grid(self.layout.coordinates)

    def attributes(self) -> dict[str, Any]:
        attributes = {"interpolation": self._data.options.interpolation} | self._data.attributes()
        attributes["precision"] = "single" if self._dtype is np.float32 else "double"
        if len(self._terms) > 1 or self._terms[0].weight != 1:
            attributes["input_sum"] = " + ".join(map(str, self._terms))
        return attributes

    def during(self, windows: Sequence[Window]) -> Self:
        extent = extent_of(windows)
        require_inside(self.span, extent, self.clock.date)
        return type(self)(self._terms, np.clip(extent, self.times[0], self.times[-1]))

    @cached_property
    def _sum(self) -> Sum:
        """Return the sum of the terms over an extent of time. Land is what all its frames lack."""
        return Sum(self._terms, self.layout, self.clock, self._extent)

    @property
    def is_land(self) -> np.ndarray:
        """Which nodes of the layout are land."""
        return self._sum.is_land

    @property
    def frame_times(self) -> np.ndarray:
        return self._sum.times

    @property
    def cell_width(self) -> float:
        return self.layout.spacing

    def missing_spans(self) -> np.ndarray:
        return self._sum.missing_spans

    def default_steps(self, duration: float) -> int:
        return enough_steps(duration, self._sum.crossing_rate, self._sum.times)

    def in_single_precision(self, particles: Particles, window: Window) -> Self:
        """Round the frames if that adds little to the error of interpolating between nodes."""
        if not isinstance(self.layout, StructuredLayout) or self._frame_bytes <= CACHED_BYTES:
            return self
        blend = self._sum.blend(np.array([window.start]))
        exact, rounded = (blend.of(self._sum.rates, each)[0] for each in (np.float64, np.float32))
        # The spline's own arithmetic rounds a few times more, as the tests measure.
        rounding = _ROUNDINGS * np.abs(rounded - exact).sum()
        accepted = self.layout.grid.interpolation_error(exact) * np.abs(exact).sum()
        if rounding < SHARE_OF_ERROR * accepted:
            self._dtype = np.float32  # `during` made this copy of the flow, and its seeds share it.
        return self

    def energy(self, window: Window) -> float:
        """Return a measure of the kinetic energy during the window, by which windows are ranked."""
        return self._sum.energy(window._replace(steps=8).times)

    def seeds(self, placement: Placement) -> FileSeeds:
        if placement.mesh is not None:
            raise InputError("A seed mesh needs a finite element flow. For files, give a region.")
        layout = self.layout
        refine = placement.resolution or 1
        if placement.region is None:
            nodes = len(layout.points) / (4 if layout.is_staggered else 1)
            require_within_limit(
                "seeds", nodes * refine**2, "Lower `resolution`, or give `region`."
            )
        seeding = layout.seeding(self.is_land, refine, placement.region)
        if not len(seeding.particles):
            raise InputError("All the seeds lie on land. Choose another region or level.")
        stencil = Stencil(self.points(seeding.particles), seeding.links, 2, layout.domain)

        # The result keeps the file's order of dimensions. Files usually end with y and x.
        dims = [dim for dim in self._data.components[0].dims if dim in seeding.dims]
        if len(dims) != len(seeding.dims):
            dims = list(seeding.dims[::-1])
        numbers = seeding.numbers.transpose([seeding.dims.index(dim) for dim in dims])
        axes = _labelled_axes(seeding.place)
        places = Places(numbers, dims, seeding.variables | axes, list(axes))
        return FileSeeds(seeding.particles, stencil, places, seeding.triangles)

    def release(self, points: np.ndarray) -> Particles:
        return self.layout.locate(points)

    def points(self, particles: Particles) -> np.ndarray:
        return self.layout.embed(particles.positions)

    @cached_property
    def _hazards(self) -> Any:
        """The layout's table of land and gaps. It is made again only when the gaps change."""
        layout = self.layout
        total = self._sum
        return lru_cache(1)(lambda gappy: layout.hazards(total.hazard_bits(gappy)))

    @cached_property
    def _bounded_layout(self) -> GridLayout:
        """The layout, with a mesh's open boundary. Only the currents show where that lies."""
        if isinstance(self.layout, UnstructuredLayout):
            return self.layout.with_open_boundary(self._sum.strong_currents())
        return self.layout

    @cached_property
    def _is_closed(self) -> bool:
        """Whether the edges of a structured grid are walls, since the flow never crosses them."""
        assert isinstance(self.layout, StructuredLayout)
        times = self._extent[0] + np.ptp(self._extent) * np.array([0.0, 0.382, 0.707, 1.0])
        return is_closed_box(self.layout, [self.nodal_velocity(time)[0] for time in times])

    def displace(self, particles: Particles, offsets: np.ndarray, time: float) -> None:
        layout = self._bounded_layout
        hazards = self._hazards(self._sum.with_gaps(self._sum.blend(np.array([time])).keys))
        if isinstance(layout, StructuredLayout):
            displace_on_grid(layout, particles, offsets, hazards, self._is_closed)
        else:
            assert isinstance(layout, UnstructuredLayout)
            layout.displace(particles, offsets, hazards)

    @cached_property
    def _stack(self) -> Any:
        """A function from keys and a dtype to those stored frames. Many steps share each result."""
        rates = self._sum.rates
        return lru_cache(1)(lambda keys, dtype: np.array([rates(key) for key in keys], dtype))

    def batches(self, window: Window) -> Iterator[Batch]:
        return self.batches_for(window, len(self.layout.points))

    def batches_for(self, window: Window, count: int) -> Iterator[Batch]:
        are_few = count * _NODES_PER_PARTICLE < len(self.layout.points)
        is_local = are_few and isinstance(self.layout, StructuredLayout)
        for times in batch_times(window, self._sum.times, 1 if is_local else self._frame_bytes):
            blend = self._sum.blend(times)
            hazards = self._hazards(self._sum.with_gaps(blend.keys))
            stored = self._stack(tuple(blend.keys), self._dtype)
            frames = Mixtures(stored, blend.weights) if is_local else blend.of_stack(stored)
            yield Batch(frames, partial(self._bounded_layout.advect, hazards=hazards))

    def nodal_velocity(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the Cartesian velocity at the layout's nodes, and each node's BEACHED or GAP."""
        blend = self._sum.blend(np.array([time]))
        bits = self._sum.hazard_bits(self._sum.with_gaps(blend.keys))
        return blend.of(self._sum.velocity)[0], bits

    def velocity(self, particles: Particles, time: float) -> np.ndarray:
        velocity, bits = self.nodal_velocity(time)
        for bit in (BEACHED, GAP):
            if (bits == bit).any():
                is_touched = self.layout.weight_of(bits == bit, particles) > 1e-2
                particles.statuses[is_touched & (particles.statuses == 0)] = bit
        return self.layout.evaluate(self.layout.pack(velocity), particles)

    @cached_property
    def _vorticity(self) -> Any:
        """Return a function from the key of a stored frame to its vorticity deviation, packed."""
        layout = self.layout
        total = self._sum
        is_wet = ~self.is_land
        stencil = Stencil(layout.points[is_wet], layout.links(is_wet), 2, layout.domain)
        areas = layout.areas()[is_wet] * stencil.is_regular

        @lru_cache(max(total.frames_an_instant, CACHE_BYTES // self._frame_bytes))
        def deviation(key: Any) -> np.ndarray:
            gradient = stencil.surface_gradient(total.velocity(key)[is_wet])
            vorticity = gradient[:, 1, 0] - gradient[:, 0, 1]
            nodal = np.zeros((len(is_wet), 1))
            nodal[is_wet, 0] = vorticity - np.average(vorticity, weights=areas)
            return layout.pack(nodal)

        return deviation

    def vorticity_deviation(self, particles: Particles, time: float) -> np.ndarray:
        frame = self._sum.blend(np.array([time])).of(self._vorticity)[0]
        return np.abs(self.layout.evaluate(frame, particles)[:, 0])
