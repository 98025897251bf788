"""Writes the frames of a file's flow as POD coordinates, and computes the FTLE of any such series.

A forecast is a linear combination of past frames, so `forecast.py` works with short vectors of
coordinates. Here they become frames again, and particles move through them on the file's own grid
or mesh. Firedrake is not needed.
"""

import warnings
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.particles.domain import compass_at
from fem_lagrom.particles.stencil import lyapunov_exponent
from fem_lagrom.particles.swarm import GAP
from fem_lagrom.readers.meshes import simplex_sizes
from fem_lagrom.readers.units import in_frames, in_pixels
from fem_lagrom.reduction.inference.runs import Run
from fem_lagrom.transport.curves.surface import Surface
from fem_lagrom.transport.diagnostics import FTLE, description_of, evaluate, prepare
from fem_lagrom.transport.field import LagrangianField
from fem_lagrom.transport.flows.file_flow import FileFlow
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.flows.grid_flow import GridFlow
from fem_lagrom.transport.flows.sampling import flow_arrays
from fem_lagrom.transport.seeds import Field
from fem_lagrom.transport.skill.ridge_skill import RidgeField
from fem_lagrom.transport.windows import Window

_BATCH_BYTES = 2**24


class History:
    """The frames at the `times`, with the seeds and the windows of the `ftle`.

    Attributes:
        run: The frames' coordinates in an orthonormal basis, about their mean.
        horizon: The length of a window, which is positive.
    """

    def __init__(self, flow: FileFlow, ftle: FTLE, times: np.ndarray) -> None:
        self._ftle = ftle
        self.horizon = abs(ftle.horizon)
        starts = np.array([times[0], times[-1] - self.horizon]) - min(ftle.horizon, 0)
        self._flow, self._seeds, (self._window, _) = prepare(ftle, flow, starts)
        last, self._move = next(self._flow.batches(Window(times[-1], 0.0, 1)))
        need = 3.0 * len(times) * last[0].nbytes
        require_memory(need, "The frames to learn from", "Lower --history.")

        self._is_in_hole = np.zeros(len(self._seeds.stencil.points), bool)
        if isinstance(self._flow, GridFlow):
            self._flag_holes(self._flow, times)

        mixtures, coordinates = _principal_components(flow, times, ftle)
        self._mixtures = mixtures - mixtures.mean(axis=1, keepdims=True)
        self.run = Run(times, coordinates, {})
        frames = np.array([next(self._flow.batches(Window(t, 0.0, 1))).frames[0] for t in times])
        self._mean = frames.mean(axis=0)
        self._modes = np.tensordot(mixtures.astype(frames.dtype), frames - self._mean, axes=1)

    def _flag_holes(self, flow: GridFlow, times: np.ndarray) -> None:
        """Flag particles wherever any of the frames has a gap, since a forecast mixes them all."""
        bits = reduce(np.maximum, (flow.nodal_velocity(time)[1] for time in times))
        self._move = partial(self._move, hazards=flow.layout.hazards(bits))  # type: ignore[call-arg]
        self._is_in_hole = flow.layout.weight_of(bits == GAP, self._seeds.release()) > 1e-2

    def window(self, earliest: float) -> Window:
        """Return the window of one horizon after the `earliest` time, forward or backward."""
        return self._window._replace(start=earliest - min(self._window.duration, 0))

    def true_field(self, earliest: float) -> RidgeField:
        """Return the FTLE and the ridges of the data themselves."""
        field, particles = evaluate(self._ftle, self._flow, self._seeds, self.window(earliest))
        return self.with_ridges(field, self._flow.points(particles))

    def field(self, path: Run, earliest: float) -> RidgeField:
        """Return the FTLE and the ridges of the velocity with the coordinates in `path`."""
        return self.with_ridges(*self.exponent(path, earliest))

    def exponent(self, path: Run, earliest: float) -> tuple[Field, np.ndarray]:
        """Return the FTLE of a velocity that is cubic in time along the path, and the ends."""
        window = self.window(earliest)
        seeds = self._seeds
        near, weights = interpolation_matrix(path.times, window.times)
        knots = np.tensordot(path.values[near].astype(self._mean.dtype), self._modes, axes=1)
        particles = seeds.release()
        steps = max(1, _BATCH_BYTES // (2 * self._mean.nbytes))
        for first in range(0, 2 * window.steps, 2 * steps):
            shares = weights[first : first + 2 * steps + 1].astype(knots.dtype)
            self._move(self._mean + np.tensordot(shares, knots, axes=1), window.step, particles)
        ends = self._flow.points(particles)
        values = lyapunov_exponent(seeds.flow_map_gradient(ends), window.duration)
        return seeds.from_gradient(values, particles), ends

    def dataset(self, fields: list[Field], earliest: list[float]) -> Any:
        """Collect the fields in a Dataset with a time axis, as `FTLE.compute` does."""
        windows = list(map(self.window, earliest))
        description = description_of(FTLE(self.horizon), self._flow, windows, is_series=True)
        return self._seeds.result(description, enumerate(fields))

    @property
    def seed_count(self) -> int:
        return len(self._is_in_hole)

    def velocity(self, path: Run) -> Any:
        """Return the velocity along a path at the seeds, as a Dataset that `open_flow` reads."""
        flow = self._flow
        shares = 1 / len(self.run.times) + path.values @ self._mixtures
        particles = self._seeds.release()
        points = self._seeds.stencil.points
        require_memory(32.0 * len(shares) * points.size, "The velocity", "Narrow the region.")
        vectors = np.zeros((len(shares), *points.shape))
        for share, time in zip(shares.T, self.run.times, strict=True):
            vectors += share[:, None, None] * flow.velocity(particles, time)
        directions = "x", "y"
        if flow.coordinates.radius:
            vectors = np.einsum("tna,nca->tnc", vectors, compass_at(points))
            directions = "eastward", "northward"
        vectors[:, self._is_in_hole] = np.nan

        unit = _speed_unit(flow)
        components = {}
        for k, name in enumerate("uv"):
            values = vectors[..., k] / (flow.clock.seconds if unit else 1.0)
            fields = [Field(each, np.zeros(len(points), np.uint8)) for each in values]
            series = self.dataset(fields, list(path.times))
            component = series["ftle"]
            component.attrs = {"long_name": f"{directions[k]} velocity"}
            if unit:
                component.attrs["units"] = unit
            components[name] = component
        about = component["time"].attrs | {"long_name": "time"} if unit else {}
        result = series.coords.to_dataset().assign(components)
        result = result.assign_coords(time=("time", path.times, about))
        for name in result.indexes:  # CF forbids missing values on an axis.
            result[name].encoding = {"_FillValue": None}
        if flow.clock.has_dates:  # CF knows no time without a date.
            result.attrs["Conventions"] = "CF-1.8"
        return result.assign_attrs(title="Forecast velocity")

    @cached_property
    def _chart(self) -> tuple[Surface | None, np.ndarray]:
        """The surface on which ridges are traced, and the seed at each of its points, or -1."""
        numbers = np.arange(len(self._seeds.stencil.points))
        result = self.dataset([Field(1.0 * numbers, np.zeros(len(numbers), np.uint8))], [0.0])
        if len(self._flow.coordinates.names) != 2:
            return None, numbers
        field = LagrangianField(result)
        return field.surface, np.nan_to_num(field.values, nan=-1).astype(int)

    @property
    def surface(self) -> Surface | None:
        """The surface on which ridges are traced. It is None unless the flow has two dimensions."""
        return self._chart[0]

    def with_ridges(self, field: Field, ends: np.ndarray) -> RidgeField:
        """Move the field to the points of the surface, which include land, and trace its ridges."""
        surface, seeds = self._chart
        is_trusted = (seeds >= 0) & (field.reasons[seeds] == 0)
        values = np.where(seeds >= 0, field.values[seeds], np.nan)
        return RidgeField.of(values, is_trusted, ends[seeds], surface)

    def at_seeds(self, values: np.ndarray) -> Field:
        """Move values from the points of the surface back to the seeds."""
        seeds = self._chart[1]
        result = np.full(len(self._seeds.stencil.points), np.nan)
        result[seeds[seeds >= 0]] = values[seeds >= 0]
        return Field(result, np.zeros(len(result), np.uint8))


def _speed_unit(flow: Flow) -> str:
    """Return the unit of speed that the flow works in. It is empty for plain numbers."""
    length = flow.coordinates.attributes[0].get("units", "")
    if not length:
        return ""
    return f"{'px' if in_pixels(length) else 'm'}/{'frame' if in_frames(flow.clock.unit) else 's'}"


def _principal_components(
    flow: FileFlow, times: np.ndarray, ftle: FTLE
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the POD by the method of snapshots, where each point is weighted by its area.

    It returns each mode as a mixture (modes, times) of the frames less their mean, and the frames'
    coordinates (times, modes).
    """
    with warnings.catch_warnings():  # The result itself flags the gaps.
        warnings.filterwarnings("ignore", ".* the velocity is missing at some of the times")
        data = flow_arrays(flow, list(times), None, ftle.region)
    sizes = np.repeat(simplex_sizes(data.points[data.cells]), data.cells.shape[1])
    weights = np.bincount(data.cells.ravel(), sizes) / sizes.sum()
    deviations = (data.velocities - data.velocities.mean(axis=0)) * np.sqrt(weights)[:, None]
    deviations = deviations.reshape(len(times), -1)
    if np.abs(deviations).max() <= 1e-12 * np.abs(data.velocities).max():
        raise InputError("The velocity does not change in time. Use `fem-lagrom ftle` for it.")
    variances, vectors = np.linalg.eigh(deviations @ deviations.T)
    kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1]
    lengths = np.sqrt(variances[kept])
    return (vectors[:, kept] / lengths).T, vectors[:, kept] * lengths
