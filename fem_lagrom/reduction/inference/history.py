"""Writes the frames of a file's flow as POD coordinates, and computes the FTLE of any such series.

A forecast is a linear combination of past frames, so `forecast.py` works with short vectors of
coordinates. Here they become frames again, and particles move through them on the file's own grid
or mesh. Firedrake is not needed.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.particles.domain import compass_at
from fem_lagrom.particles.stencil import lyapunov_exponent
from fem_lagrom.particles.swarm import GAP
from fem_lagrom.readers.meshes import simplex_sizes
from fem_lagrom.readers.units import in_frames, in_pixels
from fem_lagrom.reduction.inference.runs import principal_axes
from fem_lagrom.reduction.replay import Run
from fem_lagrom.transport.chart import chart_of
from fem_lagrom.transport.curves.ridges import is_near
from fem_lagrom.transport.curves.surface import Surface
from fem_lagrom.transport.datasets import FileSeeds
from fem_lagrom.transport.diagnostics import FTLE, description_of, prepare
from fem_lagrom.transport.flows.file_flow import FileFlow
from fem_lagrom.transport.flows.flow import Batch, Flow
from fem_lagrom.transport.flows.grid_flow import GridFlow
from fem_lagrom.transport.flows.sampling import flow_arrays
from fem_lagrom.transport.seeds import Field
from fem_lagrom.transport.skill.probability import LONG_NAMES
from fem_lagrom.transport.skill.ridge_skill import RidgeField
from fem_lagrom.transport.windows import Window

_BATCH_BYTES = 2**24
_CLIMATE_WINDOWS = 24


class History:
    """The frames at the `times`, with the seeds of the `ftle`.

    A `start` is the index of the last frame that a forecast may use. It is followed by `horizons`
    windows of the FTLE, one after another.

    Attributes:
        run: The frames' coordinates in an orthonormal basis, about their mean.
        leads: The time from a start to the end of each of its windows.
        surface: The surface on which ridges are traced, if the flow has two dimensions.
    """

    def __init__(self, flow: FileFlow, ftle: FTLE, times: np.ndarray, horizons: int = 1) -> None:
        self._ftle = ftle
        self._horizon = abs(ftle.horizon)
        self.leads = self._horizon * np.arange(1, horizons + 1)
        starts = np.array([times[0], times[-1] - self._horizon]) - min(ftle.horizon, 0)
        self._flow, self._seeds, (self._first_window, _) = prepare(ftle, flow, starts)
        self.seed_count = len(self._seeds.stencil.points)
        frame_bytes = self._instant(times[-1]).frames[0].nbytes
        require_memory(
            3.0 * len(times) * frame_bytes, "The frames to learn from", "Lower `history`."
        )

        mixtures, coordinates = _modes_and_coordinates(flow, times, ftle)
        self.run = Run(times, coordinates, {})
        self._mixtures = mixtures - mixtures.mean(axis=1, keepdims=True)
        frames = np.array([self._instant(time).frames[0] for time in times])
        self._mean = frames.mean(axis=0)
        self._modes = np.tensordot(mixtures.astype(frames.dtype), frames - self._mean, axes=1)

        self._move, self._is_in_hole = self._mover_and_holes(times)
        self.surface, self._seed_numbers = self._surface_and_its_seeds()
        self._truths: dict[int, list[RidgeField]] = {}

    def _instant(self, time: float) -> Batch:
        """Return the packed frame at one time, with the function that moves particles in it."""
        return next(self._flow.batches(Window(time, 0.0, 1)))

    def _mover_and_holes(self, times: np.ndarray) -> tuple[Callable[..., None], np.ndarray]:
        """Return the function that moves all particles here, and which seeds lie in holes.

        A forecast mixes all the frames, so a gap in any of them is a hole at all times. The truth
        gets the same holes, so that hindcasts are scored where the forecast can be trusted.
        """
        flow = self._flow
        move: Callable[..., None] = self._instant(times[-1]).move
        if not isinstance(flow, GridFlow):
            return move, np.zeros(self.seed_count, bool)
        bits = reduce(np.maximum, (flow.nodal_velocity(time)[1] for time in times))
        is_in_hole = flow.layout.weight_of(bits == GAP, self._seeds.release()) > 1e-2
        return partial(move, hazards=flow.layout.hazards(bits)), is_in_hole

    def _surface_and_its_seeds(self) -> tuple[Surface | None, np.ndarray]:
        """Return the surface of a result's map, and the seed at each point of it, or -1 on land."""
        if len(self._flow.coordinates.names) != 2:
            return None, np.arange(self.seed_count)
        assert isinstance(self._seeds, FileSeeds)
        blank = self._dataset([_unflagged(np.zeros(self.seed_count))], [0.0])
        chart, in_order = chart_of(blank)
        (numbers,) = in_order(blank["ftle"].copy(data=self._seeds.places.numbers[None]))
        return chart.surface, numbers

    def _window(self, earliest: float) -> Window:
        """Return the window of one horizon after the `earliest` time, forward or backward."""
        return self._first_window._replace(start=earliest - min(self._ftle.horizon, 0))

    def _earliest_times(self, start: int) -> np.ndarray:
        return self.run.times[start] + self._horizon * np.arange(len(self.leads))

    def _exponent(self, batches: Iterable[np.ndarray], window: Window) -> Field:
        """Return the FTLE at the seeds, with the particles' ends, from batches of frames."""
        particles = self._seeds.release()
        for frames in batches:
            self._move(frames, window.step, particles)
        self._flow.flag_untrusted_times(particles, window)
        ends = self._flow.points(particles)
        values = lyapunov_exponent(self._seeds.flow_map_gradient(ends), window.duration)
        return self._seeds.from_gradient(values, particles)._replace(ends=ends)

    def _frames_along(self, path: Run, window: Window) -> Iterator[np.ndarray]:
        """Yield the window's frames in batches. The velocity is cubic in time along the path."""
        near, weights = interpolation_matrix(path.times, window.times)
        knots = np.tensordot(path.coefficients[near].astype(self._mean.dtype), self._modes, axes=1)
        steps = max(1, _BATCH_BYTES // (2 * self._mean.nbytes))
        for first in range(0, 2 * window.steps, 2 * steps):
            shares = weights[first : first + 2 * steps + 1].astype(knots.dtype)
            yield self._mean + np.tensordot(shares, knots, axes=1)

    def _exponents(self, path: Run, start: int) -> list[Field]:
        windows = map(self._window, self._earliest_times(start))
        return [self._exponent(self._frames_along(path, window), window) for window in windows]

    def _with_ridges(self, field: Field) -> RidgeField:
        """Move the field to the points of the surface, which include land, and trace its ridges."""
        assert field.ends is not None
        seeds = self._seed_numbers
        is_trusted = (seeds >= 0) & (field.reasons[seeds] == 0)
        values = np.where(seeds >= 0, field.values[seeds], np.nan)
        return RidgeField.of(values, is_trusted, field.ends[seeds], self.surface)

    def _true_field(self, earliest: float) -> RidgeField:
        window = self._window(earliest)
        batches = (batch.frames for batch in self._flow.batches(window))
        return self._with_ridges(self._exponent(batches, window))

    def true_fields(self, start: int) -> list[RidgeField]:
        """Return the FTLE and the ridges of the data themselves, in each window."""
        if start not in self._truths:
            self._truths[start] = list(map(self._true_field, self._earliest_times(start)))
        return self._truths[start]

    def fields(self, path: Run, start: int) -> list[RidgeField]:
        """Return the FTLE and the ridges of the velocity with the coordinates in `path`."""
        return list(map(self._with_ridges, self._exponents(path, start)))

    def climate(self, last: int) -> np.ndarray:
        """Return the climatology, the mean FTLE of some windows that end before this frame."""
        times = self.run.times
        starts = np.linspace(times[0], times[last] - self._horizon, min(last, _CLIMATE_WINDOWS))
        return np.mean([self._true_field(start).values for start in starts], axis=0)

    def _dataset(self, fields: list[Field], earliest: Iterable[float]) -> Any:
        """Collect the fields in a Dataset with a time axis, as `FTLE.compute` does."""
        windows = list(map(self._window, earliest))
        description = description_of(FTLE(self._horizon), self._flow, windows, is_series=True)
        return self._seeds.result(description, enumerate(fields))

    def forecast_dataset(self, path: Run, probabilities: list[np.ndarray]) -> Any:
        """Return the FTLE after the last frame, with any ridges and their `probabilities`."""
        fields = self._exponents(path, -1)
        earliest = self._earliest_times(-1)
        result = self._dataset([field._replace(ends=None) for field in fields], earliest)
        if self.surface is None:
            return result
        is_ridge = [is_near(self.surface, self._with_ridges(field).ridges) for field in fields]
        for name, arrays in ("ridge", is_ridge), ("ridge_probability", probabilities):
            values = self._dataset(list(map(self._at_seeds, arrays)), earliest)["ftle"]
            result[name] = values.assign_attrs(long_name=LONG_NAMES[name], units="1")
        return result

    def _at_seeds(self, values: np.ndarray) -> Field:
        """Move values from the points of the surface back to the seeds."""
        is_seed = self._seed_numbers >= 0
        result = np.full(self.seed_count, np.nan)
        result[self._seed_numbers[is_seed]] = values[is_seed]
        return _unflagged(result)

    def velocity(self, path: Run) -> Any:
        """Return the velocity along a path at the seeds, as a Dataset that `open_flow` reads."""
        flow = self._flow
        shares = 1 / len(self.run.times) + path.coefficients @ self._mixtures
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
            series = self._dataset(list(map(_unflagged, values)), path.times)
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


def _unflagged(values: np.ndarray) -> Field:
    return Field(values, np.zeros(len(values), np.uint8))


def _speed_unit(flow: Flow) -> str:
    """Return the unit of speed that the flow works in. It is empty for plain numbers."""
    length = flow.coordinates.attributes[0].get("units", "")
    if not length:
        return ""
    return f"{'px' if in_pixels(length) else 'm'}/{'frame' if in_frames(flow.clock.unit) else 's'}"


def _modes_and_coordinates(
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
    variances, vectors = principal_axes(deviations @ deviations.T)
    is_kept = variances > 1e-12 * variances[0]
    lengths = np.sqrt(variances[is_kept])
    return vectors[is_kept] / lengths[:, None], vectors[is_kept].T * lengths
