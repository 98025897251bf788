"""Particles on a rectilinear grid, one from each wet point."""

import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from fem_lagrom.core.checks import InputError, TransportWarning, count, nonzero_horizon
from fem_lagrom.core.files import PathLike, header
from fem_lagrom.core.times import (
    Progress,
    interpolation_weights,
    no_progress,
    require_inside,
    warn_if_sparse,
)
from fem_lagrom.gridded.dataset import GriddedVelocity, import_xarray, open_dataset
from fem_lagrom.particles.stencil import lyapunov_exponent

_MOST_STEPS = 5000
_OVERSHOOT = 1e-2  # Of a cell. Less than this beyond the edge is round-off along a wall.


def gridded_ftle(
    path: PathLike,
    horizon: float | str,
    start: float | str | None = None,
    *,
    velocity: Sequence[str] | None = None,
    steps: int | None = None,
    progress: Progress = no_progress,
) -> Any:
    """An xarray Dataset with `ftle` and `escaped` on the coordinates of a NetCDF file.

    Plain numbers are in the unit of the file's time axis, and the FTLE is per that unit; "36h"
    and ISO dates work too. `start` defaults to the first time, or the last if horizon < 0.
    Land is at rest, and its FTLE is missing. A particle that leaves the grid stops at the edge.
    """
    with open_dataset(path) as dataset:
        data = GriddedVelocity(dataset, velocity)
        duration = nonzero_horizon(data.clock.duration(horizon))
        first = (
            data.times[-1 if duration < 0 else 0] if start is None else data.clock.instant(start)
        )
        window = first + np.array([0, duration])
        if len(data.times) > 1:
            require_inside((data.times[0], data.times[-1]), window)
            warn_if_sparse(data.times, window)
        wet = np.isfinite(data.frame(int(np.abs(data.times - first).argmin()))).all(axis=-1)
        if not wet.any():
            raise InputError(f"The velocity in '{path}' is missing everywhere at the start.")
        steps = _enough_steps(data, window) if steps is None else count("steps", steps)
        starts = np.stack(np.meshgrid(data.x, data.y, indexing="ij"))
        ends, escaped = starts.copy(), np.zeros(wet.shape, bool)
        times = np.linspace(first, first + duration, 2 * steps + 1)
        ends[:, wet], escaped[wet] = _advect(data, starts[:, wet], times, progress)
        field, flags = _exponents(data, starts, ends, wet, escaped, duration)
        if flags.any():
            warnings.warn(
                f"At {flags.sum()} of {wet.sum()} points, particles left the grid and were stopped "
                "at its edge. The variable `escaped` marks those points.",
                TransportWarning,
                stacklevel=2,
            )
        return _as_dataset(data, field, flags, horizon=duration, start=first, steps=steps)


def _enough_steps(data: GriddedVelocity, window: np.ndarray) -> int:
    """A cell a step for all but the fastest points, and two steps a frame."""
    cells = np.stack(np.meshgrid(np.gradient(data.x), np.gradient(data.y), indexing="ij"), axis=-1)
    frames = np.unique(np.abs(data.times[:, None] - [*window, window.mean()]).argmin(axis=0))
    rates = np.nan_to_num([np.abs(data.frame(int(k))) / cells for k in frames])
    crossed = np.quantile(rates, 0.999) * np.ptp(window)
    return int(np.clip(np.ceil(max(crossed, 2 * np.ptp(frames))), 20, _MOST_STEPS))


def _sampler(data: GriddedVelocity, time: float) -> Callable[[np.ndarray], np.ndarray]:
    near, weights = interpolation_weights(data.times, time)
    frames = map(data.frame, range(near.start, near.stop))
    x, values = data.x, sum(w * np.nan_to_num(f) for w, f in zip(weights, frames, strict=True))
    if data.period and x[-1] < x[0] + data.period:
        x, values = np.append(x, x[0] + data.period), np.concatenate([values, values[:1]])  # type: ignore[index]
    interpolator = RegularGridInterpolator((x, data.y), values, bounds_error=False, fill_value=None)
    return lambda points: interpolator(_confined(data, points).T).T


def _confined(data: GriddedVelocity, points: np.ndarray) -> np.ndarray:
    x, y = points
    west, east = data.x[[0, -1]]
    x = west + (x - west) % data.period if data.period else np.clip(x, west, east)
    return np.array([x, np.clip(y, data.y[0], data.y[-1])])


def _advect(
    data: GriddedVelocity, points: np.ndarray, times: np.ndarray, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    sampler = lru_cache(maxsize=2)(lambda k: _sampler(data, times[k]))
    margins = np.array(
        [[np.inf if data.period else np.diff(data.x).min()], [np.diff(data.y).min()]]
    )
    escaped = np.zeros(points.shape[1], bool)
    for k in range(0, len(times) - 1, 2):
        moved = rk4_step(lambda half, at: sampler(k + half)(at), points, times[2] - times[0])  # noqa: B023
        inside = _confined(data, moved)
        points = np.where(escaped, points, inside)
        escaped |= (np.abs(moved - inside) > _OVERSHOOT * margins).any(axis=0)
        progress((k + 2) / (len(times) - 1))
    return points, escaped


def _exponents(
    data: GriddedVelocity,
    starts: np.ndarray,
    ends: np.ndarray,
    wet: np.ndarray,
    escaped: np.ndarray,
    horizon: float,
) -> tuple[np.ndarray, np.ndarray]:
    """By central differences between wet neighbours, and one-sided ones at coasts and edges."""
    before, after = data.embed(*starts), data.embed(*ends)
    columns, flags, usable = [], escaped.copy(), wet.copy()
    for axis in (0, 1):
        difference, length = np.zeros_like(after), np.zeros(wet.shape)
        for shift in (-1, 1):
            linked = np.roll(wet, shift, axis)
            if axis == 1 or not data.period:
                np.moveaxis(linked, axis, 0)[0 if shift == 1 else -1] = False
            difference += shift * linked * (after - np.roll(after, shift, axis + 1))
            length += linked * np.linalg.norm(before - np.roll(before, shift, axis + 1), axis=0)
            flags |= linked & np.roll(escaped, shift, axis)
        usable &= length > 1e-9 * length.max()
        columns.append(difference / np.where(usable, length, 1.0))
    field = np.full(wet.shape, np.nan)
    field[usable] = lyapunov_exponent(
        np.stack(columns, axis=1)[..., usable].transpose(2, 0, 1), horizon
    )
    return field, flags & wet


def _as_dataset(
    data: GriddedVelocity, field: np.ndarray, flags: np.ndarray, **settings: float
) -> Any:
    dims = (data.dims["X"], data.dims["Y"])
    original = np.ix_(*(np.argsort(data.order[role]) for role in "XY"))
    unit = f"{data.clock.unit.removesuffix('s') or 's'}-1" if data.clock.unit else "1"
    ftle = {"long_name": "finite-time Lyapunov exponent", "units": unit}
    escaped = {"long_name": "1 where the FTLE rests on a particle that left the grid"}
    axes = [data.axes[role] for role in "XY"]
    return (
        import_xarray()
        .Dataset(
            {
                "ftle": (dims, field[original], ftle),
                "escaped": (dims, flags[original].astype(np.int8), escaped),
            },
            coords={axis.name: (axis.dims, axis.values, axis.attrs) for axis in axes},
            attrs=header("ftle") | settings | {"x_axis": axes[0].name, "y_axis": axes[1].name},
        )
        .transpose(*(dim for dim in data.components[0].dims if dim in dims))
    )


def rk4_step(velocity: Any, points: np.ndarray, h: float) -> np.ndarray:
    k1 = velocity(0, points)
    k2 = velocity(1, points + h / 2 * k1)
    k3 = velocity(1, points + h / 2 * k2)
    k4 = velocity(2, points + h * k3)
    return points + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
