"""`trajectories`: the paths of particles from given points and times, through any `Flow`.

The result follows the CF conventions for trajectories, as Parcels and OpenDrift do.
"""

import re
import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core import checks
from fem_lagrom.core.checks import InputError, TransportWarning
from fem_lagrom.core.files import header
from fem_lagrom.core.precision import allows_single
from fem_lagrom.core.times import Progress, no_progress
from fem_lagrom.gridded.sources import import_xarray
from fem_lagrom.lagrangian.coordinates import Coordinates
from fem_lagrom.lagrangian.file_flow import REASON_ATTRIBUTES, time_attributes
from fem_lagrom.lagrangian.flow import Flow, require_flow
from fem_lagrom.lagrangian.windows import Window, checked_steps, unwrapped
from fem_lagrom.particles.swarm import LEFT, Particles, count_flags, describe_flags

_DEFAULT_INTERVALS = 100


def trajectories(
    flow: Flow,
    points: ArrayLike,
    horizon: Any,
    start: Any = None,
    *,
    every: Any = None,
    steps: int | None = None,
    precision: str = "auto",
    progress: Progress = no_progress,
) -> Any:
    """Return the paths of particles that are released at the `points`.

    Args:
        flow: Any `Flow`.
        points: (particles, coordinates). They are longitude and latitude in degrees for files on
            the globe, and otherwise x, y and z in the flow's own unit.
        horizon: For how long each particle moves, as a number on the flow's time axis or as text
            such as "10d". A negative one follows the particles backward in time.
        start: The time or date of release: one for all, or one for each particle. The default is
            that of `FTLE.compute`.
        every: The time between the stored positions. The default is a hundredth of the horizon.
        steps: The least number of RK4 steps over the horizon. The default is that of `FTLE`.
        precision: "auto" or "double", as for `FTLE`.
        progress: It is called with the fraction of the work that is done.

    Returns:
        An xarray Dataset with `lon` and `lat` (or `x`, `y` and `z`), `time` and `reason`, each
            along the dimensions `trajectory` and `obs`. `reason` is 0 for as long as a path can be
            trusted. Its bits are 1 if the particle has left the domain, after which its position is
            missing, 2 if it has touched land, and 4 if it has met a gap in the data. Longitudes and
            periodic coordinates run on without a jump. Save it with `to_netcdf`.
    """
    require_flow(flow)
    import_xarray()
    may_round = allows_single(precision)
    released = _checked_positions(points, flow.coordinates)
    duration = checks.nonzero_horizon(flow.clock.duration(unwrapped(horizon)))
    starts = _release_times(flow, start, duration, len(released))
    ages = _ages(flow, duration, every, len(released))
    distinct = np.unique(starts)
    flow = flow.during([Window(time, duration) for time in distinct])
    steps = flow.default_steps(duration) if steps is None else checked_steps(steps)
    particles = flow.release(flow.coordinates.to_points(released))
    _check_release(released, particles.statuses != 0, flow.coordinates)
    if may_round:
        flow = flow.in_single_precision(particles, Window(distinct[0], duration, steps))

    positions = np.full((len(released), len(ages), released.shape[1]), np.nan)
    reasons = np.full(positions.shape[:2], LEFT, np.int8)
    positions[:, 0] = released
    for number, time in enumerate(distinct):
        group = np.flatnonzero((starts == time) & (particles.statuses == 0))
        if not len(group):
            continue
        near = released[group]
        for k, moved in enumerate(_stops(flow, particles[group], time, ages, steps)):
            near = flow.coordinates.from_points(flow.points(moved), near)
            reasons[group, k] = moved.statuses
            if k > 0:
                positions[group, k] = np.where(moved.statuses[:, None] & LEFT, np.nan, near)
            progress((number + k / (len(ages) - 1)) / len(distinct))
    _warn_of_flags(reasons[:, -1])
    result = _as_dataset(flow, positions, starts[:, None] + ages, reasons)
    return result.assign_attrs(horizon=duration, start=distinct[0], steps=steps)


def _checked_positions(points: ArrayLike, coordinates: Coordinates) -> np.ndarray:
    names = coordinates.names
    try:
        positions = np.array(points, float)
    except (TypeError, ValueError):
        positions = np.empty(0)
    if positions.ndim < 2:  # This is a single point, or several on a line.
        positions = positions.reshape(-1, 1) if len(names) == 1 else positions.reshape(1, -1)
    if positions.shape[1:] != (len(names),) or not positions.size:
        raise InputError(f"Give the points as rows of {len(names)} numbers: {', '.join(names)}.")
    if not np.isfinite(positions).all():
        row = np.flatnonzero(~np.isfinite(positions).all(axis=1))[0]
        raise InputError(f"Point {row} is not finite: {positions[row]}. Leave it out.")
    if coordinates.radius and np.abs(positions[:, 1]).max() > 90:
        raise InputError("A latitude lies beyond 90 degrees. Give each point as lon, lat.")
    return positions


def _check_release(positions: np.ndarray, is_outside: np.ndarray, coordinates: Coordinates) -> None:
    """Check that the points are in the domain. Swapped coordinates are the usual mistake."""
    advice = f"Give each as {', '.join(coordinates.names)}, in that order."
    if is_outside.all():
        raise InputError(f"All the points lie outside the flow's domain. {advice}")
    if is_outside.any():
        first = ", ".join(f"{value:g}" for value in positions[is_outside.argmax()])
        warnings.warn(
            f"The flow's domain does not hold {is_outside.sum()} of the points, such as ({first}), "
            f"so they have no paths. {advice}",
            TransportWarning,
            stacklevel=3,
        )


def _release_times(flow: Flow, start: Any, duration: float, count: int) -> np.ndarray:
    if start is None:
        return np.full(count, flow.default_start(duration < 0))
    given = list(start) if np.ndim(start) else [start]
    if len(given) not in (1, count):
        raise InputError(
            f"There are {len(given)} starts for {count} points. Give one, or one each."
        )
    return np.broadcast_to([flow.clock.instant(unwrapped(each)) for each in given], count)


def _ages(flow: Flow, duration: float, every: Any, count: int) -> np.ndarray:
    """Return the times since release at which positions are stored.

    The last is the whole duration.
    """
    gap = abs(duration) / _DEFAULT_INTERVALS
    if every is not None:
        gap = checks.positive("every", flow.clock.duration(unwrapped(every), "interval"))
    intervals = abs(duration) / gap
    checks.require_memory(80 * count * intervals, "The paths", "Raise --every.")
    ages = gap * np.arange(max(1, np.ceil(intervals - 1e-6)))
    return np.append(np.sign(duration) * ages, duration)


def _stops(
    flow: Flow, particles: Particles, start: float, ages: np.ndarray, steps: int
) -> Iterator[Particles]:
    """Move the particles in place, and yield them at each age."""
    flow.velocity(particles, start)  # This flags those that start on land or in a gap.
    yield particles
    for before, after in pairwise(ages):
        own_steps = int(np.ceil(steps * (after - before) / ages[-1] - 1e-9))
        flow.advect(particles, Window(start + before, after - before, max(own_steps, 1)))
        yield particles


def _warn_of_flags(reasons: np.ndarray) -> None:
    if flagged := np.count_nonzero(reasons):
        counts = count_flags(reasons)
        warnings.warn(
            f"Of {len(reasons)} particles, {flagged} {describe_flags(counts)}. The variable "
            "`reason` marks their paths from then on.",
            TransportWarning,
            stacklevel=3,
        )


def _cf_times(flow: Flow, times: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """Return the times and their attributes.

    Few tools read MATLAB's day numbers, or count in months.
    """
    clock, attributes = flow.clock, {"standard_name": "time"} | time_attributes(flow)
    if not re.search(r"(?i)since\s+0000|^(month|year)s?\s+since", clock.units):
        return times, attributes
    origin = clock.date(times.min())
    seconds = (times - clock.instant(origin)) * clock.seconds
    return seconds, attributes | {"units": f"seconds since {origin}"}


def _as_dataset(flow: Flow, positions: np.ndarray, times: np.ndarray, reasons: np.ndarray) -> Any:
    dims, axes = ("trajectory", "obs"), flow.coordinates
    numbers = np.arange(len(positions), dtype=np.int32)
    coordinates = {
        "trajectory": ("trajectory", numbers, {"cf_role": "trajectory_id"}),
        "time": (dims, *_cf_times(flow, times)),
    }
    for k, (name, about) in enumerate(zip(axes.names, axes.attributes, strict=True)):
        coordinates[name] = (dims, positions[..., k], about)
    attributes = header("paths") | {"Conventions": "CF-1.8", "featureType": "trajectory"}
    attributes["title"] = "Particle paths"
    variables = {"reason": (dims, reasons, REASON_ATTRIBUTES)}
    return import_xarray().Dataset(variables, coordinates, attributes | flow.attributes())
