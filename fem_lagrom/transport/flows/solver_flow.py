"""The flow of another solver's VTK, XDMF, OpenFOAM or NumPy files.

`solvers` reads the files as polynomials on cells. This module moves particles through those cells,
without Firedrake.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.stencil import Stencil
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.solvers.velocity import VelocitySeries
from fem_lagrom.readers.user_coordinates import Coordinates
from fem_lagrom.transport.datasets import FileSeeds, Places
from fem_lagrom.transport.flows.file_flow import (
    CACHE_BYTES,
    Blend,
    FileFlow,
    batch_times,
    enough_steps,
)
from fem_lagrom.transport.flows.flow import Batch
from fem_lagrom.transport.seeds import Placement
from fem_lagrom.transport.windows import Window


class SolverFlow(FileFlow):
    """The flow of solver files. Lengths and times are the plain numbers of the files."""

    def __init__(self, series: VelocitySeries) -> None:
        self._series = series
        self._cells = series.cells
        self.times = series.times
        self.clock = Clock(series.time_unit)
        self._frame_bytes = series.frame(0).nbytes
        self._frame = lru_cache(max(5, CACHE_BYTES // self._frame_bytes))(series.frame)
        self._mean_vorticity = lru_cache(None)(self._find_mean_vorticity)
        self._needed = range(len(self.times))

    @property
    def coordinates(self) -> Coordinates:
        names = self._series.axis_names
        return Coordinates(names, [{"axis": name.upper()} for name in names])

    def attributes(self) -> dict[str, Any]:
        return {f"input_{key}": text for key, text in self._series.attributes.items()}

    def missing_spans(self) -> np.ndarray:
        is_bridged = self._series.options.gaps == "bridge"
        return np.empty((0, 2)) if is_bridged else super().missing_spans()

    def during(self, windows: Sequence[Window]) -> Self:
        needed = interpolation_matrix(self.times, self._covered(windows))[0]
        ready = copy.copy(self)
        ready._needed = range(needed.start, needed.stop)
        return ready

    def default_steps(self, duration: float) -> int:
        def crossing_rate(k: int) -> float:
            # These are the speeds at the cells' centres.
            speeds = np.linalg.norm(self._frame(k)[:, 0], axis=1)
            return float(np.quantile(speeds / self._cells.sizes, 0.999, method="higher"))

        fastest = max(map(crossing_rate, self._needed))
        return enough_steps(duration, fastest, self.times[self._needed])

    def seeds(self, placement: Placement) -> FileSeeds:
        if placement.mesh is not None or placement.region is not None:
            raise InputError(
                "The seeds of a solver's files cover their whole mesh. Leave out the region and "
                "the seed mesh, and set the seeds with --resolution."
            )
        nodes = self._series.seeds(placement.resolution)
        dimension = self._cells.shape.dimension
        stencil = Stencil(nodes.points, nodes.links, dimension, self._cells.domain)
        domain = Domain(radius=self._cells.domain.radius)  # A periodic seam has nodes on each side.
        places = Places.of_mesh(nodes.points, nodes.simplices, self.coordinates.names, domain)
        particles = Particles.at(nodes.points, nodes.cells)
        return FileSeeds(particles, stencil, places, lambda: nodes.simplices)

    def release(self, points: np.ndarray) -> Particles:
        points = self._cells.domain.onto(points)
        return Particles.at(points, self._cells.find(points))

    def _blend(self, times: np.ndarray) -> Blend:
        return Blend.cubic(range(len(self.times)), self.times, times)

    def _move(self, frames: np.ndarray, step: float, particles: Particles) -> None:
        degree = self._series.degree
        is_open = self._cells.open_walls(frames, degree) & ~self._series.mesh.is_closed
        self._cells.advect(frames, degree, step, particles, is_open)

    @property
    def cell_width(self) -> float:
        return self._cells.width

    def displace(self, particles: Particles, offsets: np.ndarray, time: float) -> None:
        frames = self._blend(np.array([time])).of(self._frame)
        is_open = self._cells.clearly_open_walls(frames, self._series.degree)
        self._cells.displace(particles, offsets, is_open & ~self._series.mesh.is_closed)

    def batches(self, window: Window) -> Iterator[Batch]:
        for times in batch_times(window, self.times, self._frame_bytes):
            yield Batch(self._blend(times).of(self._frame), self._move)

    def velocity(self, particles: Particles, time: float) -> np.ndarray:
        frame = self._blend(np.array([time])).of(self._frame)[0]
        return self._cells.evaluate(frame, self._series.degree, particles)

    def _vorticity(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        """Return the vorticity, as (n, 1) on a plane or a sphere and as (n, 3) in a volume."""
        cells = self._cells
        if cells.shape.dimension == 1:
            raise InputError("A flow in one dimension has no vorticity. Use the FTLE or the ILE.")
        if cells.shape.dimension < cells.axes and not cells.domain.radius:
            raise InputError(
                "The LAVD needs a flat mesh or a sphere. Use the FTLE on other surfaces."
            )
        gradient = cells.gradients(frame, self._series.degree, particles)
        spin = gradient - gradient.transpose(0, 2, 1)
        if cells.axes == 2:
            return spin[:, 1, :1]
        curl = spin[:, [2, 0, 1], [1, 2, 0]]
        if cells.domain.radius:
            return np.sum(curl * particles.positions, axis=1, keepdims=True) / cells.domain.radius
        return curl

    @cached_property
    def _quadrature(self) -> tuple[Particles, np.ndarray]:
        """The centres of the simplices between the nodes, and their volumes."""
        nodes = self._series.seeds(None)
        corners = nodes.points[nodes.simplices]
        edges = corners[:, 1:] - corners[:, :1]
        centres = self.release(corners.mean(axis=1))
        volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
        return centres[centres.statuses == 0], volumes[centres.statuses == 0]

    def _find_mean_vorticity(self, k: int) -> np.ndarray:
        centres, volumes = self._quadrature
        return np.average(self._vorticity(self._frame(k), centres), axis=0, weights=volumes)

    def vorticity_deviation(self, particles: Particles, time: float) -> np.ndarray:
        blend = self._blend(np.array([time]))
        vorticity = self._vorticity(blend.of(self._frame)[0], particles)
        return np.linalg.norm(vorticity - blend.of(self._mean_vorticity), axis=1)
