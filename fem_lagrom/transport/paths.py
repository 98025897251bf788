"""`trajectories`: the paths of particles from given points and times, through any `Flow`.

The result follows the CF conventions for trajectories, as Parcels and OpenDrift do.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core import checks
from fem_lagrom.core.checks import InputError, TransportWarning
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.precision import allows_single
from fem_lagrom.core.storage.files import header
from fem_lagrom.core.times import Progress, no_progress
from fem_lagrom.particles.swarm import GAP, LEFT, count_flags, describe_flags
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.netcdf.sources import import_xarray
from fem_lagrom.readers.user_coordinates import Coordinates
from fem_lagrom.transport.datasets import CF_TIME_UNITS, REASON_ATTRIBUTES, time_attributes
from fem_lagrom.transport.drift import Drift, RandomWalk
from fem_lagrom.transport.flows.flow import Flow, require_flow, warn_of_doubts
from fem_lagrom.transport.flows.frame_checks import checked_flow
from fem_lagrom.transport.windows import Window, checked_steps, overlaps, unwrapped, whole_steps

_DEFAULT_INTERVALS = 100
_FEWEST_WALKS = 100  # A wall disturbs a walk as far as one step reaches: a tenth of the cloud.
_BYTES_PER_POSITION = 80


class _Timetable(NamedTuple):
    """When the particles are released and observed."""

    origin: float  # The first release, in the direction of the motion.
    duration: float  # That of the longest path. It is negative backward in time.
    interval: float  # The time between stored positions.
    elapsed: np.ndarray  # (particles, observations): the time since `origin`, or NaN.

    @property
    def times(self) -> np.ndarray:
        return self.origin + np.sign(self.duration) * self.elapsed

    @property
    def windows(self) -> list[Window]:
        """The first and the last window as long as the longest path. They bound all the paths."""
        delay = np.sign(self.duration) * self.elapsed[:, -1].max() - self.duration
        return [Window(self.origin, self.duration), Window(self.origin + delay, self.duration)]


def trajectories(
    flow: Flow,
    points: ArrayLike,
    horizon: Any = None,
    start: Any = None,
    *,
    end: Any = None,
    every: Any = None,
    diffusivity: float = 0.0,
    seed: int = 0,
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
        end: In place of `horizon`, a time or date at which all the paths end. They are then stored
            at common times, and are missing before their release.
        every: The time between the stored positions. The default is a hundredth of the horizon.
        diffusivity: K adds a random walk, whose variance along each axis grows as 2 K t. It is in
            m^2/s if the flow has units, and else in the flow's own numbers.
        seed: It fixes the random walk.
        steps: The least number of RK4 steps over the horizon. The default is that of `FTLE`, and
            enough that a step of the random walk is about one cell at most.
        precision: "auto" or "double", as for `FTLE`.
        progress: It is called with the fraction of the work that is done.

    Returns:
        An xarray Dataset with `lon` and `lat` (or `x`, `y` and `z`), `time` and `reason`, each
            along the dimensions `trajectory` and `obs`. `reason` is 0 for as long as a path can be
            trusted. Its bits are 1 if the particle has left the domain, after which its position is
            missing, 2 if it has beached, after which it stays at the coast, and 4 if it has met a
            gap in the data. Longitudes and periodic coordinates run on without a jump. Save it with
            `to_netcdf`.
    """
    require_flow(flow)
    import_xarray()
    may_round = allows_single(precision)
    diffusivity = checks.positive("diffusivity", diffusivity, or_zero=True)
    generator = np.random.default_rng(checks.count("seed", seed, least=0))
    walk = RandomWalk(diffusivity * flow.clock.seconds, generator)
    released = _checked_positions(points, flow.coordinates)
    table = _timetable(flow, len(released), start, horizon, end, every)
    flow = checked_flow(flow, table.windows)
    steps = _default_steps(flow, table.duration, walk) if steps is None else checked_steps(steps)
    particles = flow.release(flow.coordinates.to_points(released))
    _check_release(released, particles.statuses != 0, flow.coordinates)
    if may_round:
        flow = flow.in_single_precision(particles, Window(table.origin, table.duration, steps))

    step = np.copysign(min(abs(table.duration) / steps, table.interval), table.duration)
    drift = Drift(flow, particles, table.origin, table.elapsed, step, walk)
    positions, reasons = _recorded_paths(flow, drift, released, table, progress)
    _warn_of_flags(reasons[:, -1])
    warn_of_doubts(flow)
    settings = {"horizon": table.duration, "start": table.origin, "steps": steps}
    if diffusivity:
        settings |= {"diffusivity": diffusivity, "seed": seed}
    return _as_dataset(flow, positions, table.times, reasons).assign_attrs(settings)


def _checked_positions(points: ArrayLike, coordinates: Coordinates) -> np.ndarray:
    names = coordinates.names
    if isinstance(points, list | tuple) or np.ndim(points):
        require_within_limit("seeds", len(points), "Release fewer particles.")  # type: ignore[arg-type]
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


def _release_times(flow: Flow, start: Any, is_backward: bool, count: int) -> np.ndarray:
    if start is None:
        return np.full(count, flow.default_start(is_backward))
    given = list(start) if np.ndim(start) else [start]
    if len(given) not in (1, count):
        raise InputError(
            f"There are {len(given)} starts for {count} points. Give one, or one each."
        )
    return np.broadcast_to([flow.clock.instant(unwrapped(each)) for each in given], count)


def _timetable(
    flow: Flow, count: int, start: Any, horizon: Any, end: Any, every: Any
) -> _Timetable:
    if (horizon is None) == (end is None):
        raise InputError("Give either the `horizon` of each particle, or the `end` of them all.")
    if end is None:
        duration = checks.nonzero_horizon(flow.clock.duration(unwrapped(horizon)))
        starts = _release_times(flow, start, duration < 0, count)
    else:
        starts = _release_times(flow, start, False, count)
        duration = _longest_duration(flow.clock, starts, end)
    origin = float(starts.min() if duration > 0 else starts.max())
    interval = abs(duration) / _DEFAULT_INTERVALS
    if every is not None:
        interval = checks.positive("every", flow.clock.duration(unwrapped(every), "interval"))
    ages = _ages(abs(duration), interval, count)
    delays = np.abs(starts - origin)
    if end is None:
        return _Timetable(origin, duration, interval, delays[:, None] + ages)
    # The release takes the place of the last common time before it.
    columns = np.searchsorted(ages, delays + 1e-6 * interval, "right") - 1
    elapsed = np.where(np.arange(len(ages)) < columns[:, None], np.nan, ages)
    elapsed[np.arange(count), columns] = delays
    return _Timetable(origin, duration, interval, elapsed)


def _longest_duration(clock: Clock, starts: np.ndarray, end: Any) -> float:
    """Return the time from the most distant release to the `end`."""
    durations = clock.instant(unwrapped(end)) - starts
    if np.sign(durations.min()) + np.sign(durations.max()) == 0:
        raise InputError(
            f"The releases are from {clock.date(starts.min())} to {clock.date(starts.max())}. Give "
            "an `end` after them all, or one before them all to go backward in time."
        )
    return float(durations[np.abs(durations).argmax()])


def _ages(duration: float, interval: float, count: int) -> np.ndarray:
    """Return the times since release at which positions are stored. The last is the `duration`."""
    intervals = duration / interval
    fix = "Raise `every`."
    require_within_limit("output times", intervals, fix)
    require_within_limit("steps of a particle", intervals, fix)
    checks.require_memory(_BYTES_PER_POSITION * count * intervals, "The paths", fix)
    return np.append(interval * np.arange(max(1, np.ceil(intervals - 1e-6))), duration)


def _default_steps(flow: Flow, duration: float, walk: RandomWalk) -> int:
    steps = flow.default_steps(duration)
    if not walk.diffusivity:
        return steps
    variance = 2 * walk.diffusivity * abs(duration)
    return whole_steps(variance / flow.cell_width**2, max(steps, _FEWEST_WALKS))


def _recorded_paths(
    flow: Flow, drift: Drift, released: np.ndarray, table: _Timetable, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Run the drift. Return positions (particles, observations, coordinates) and their reasons."""
    times = table.times
    positions = np.full((*times.shape, released.shape[1]), np.nan)
    reasons = np.zeros(times.shape, np.int8)
    latest = released.copy()
    total = np.count_nonzero(~np.isnan(times))
    done = 0
    for rows, columns, particles in drift.observations():
        latest[rows] = flow.coordinates.from_points(flow.points(particles), latest[rows])
        positions[rows, columns] = latest[rows]
        reasons[rows, columns] = particles.statuses
        done += len(rows)
        progress(done / total)
    releases = np.arange(len(times)), np.isnan(times).sum(axis=1)
    if len(flow.untrusted_spans):
        reasons[overlaps(flow.untrusted_spans, times[releases][:, None], times)] |= GAP
    reasons = np.bitwise_or.accumulate(reasons, axis=1)
    positions[reasons & LEFT > 0] = np.nan
    positions[releases] = released
    return positions, reasons


def _warn_of_flags(reasons: np.ndarray) -> None:
    if flagged := np.count_nonzero(reasons):
        counts = count_flags(reasons)
        warnings.warn(
            f"Of {len(reasons)} particles, {flagged} {describe_flags(counts)}. The variable "
            "`reason` marks their paths from then on.",
            TransportWarning,
            stacklevel=3,
        )


def _cf_times(clock: Clock, times: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """Return the times and their attributes.

    Few tools read MATLAB's day numbers, or count in months.
    """
    attributes = {"long_name": "time"} | time_attributes(clock)
    if not clock.has_dates or (clock.seconds in CF_TIME_UNITS and clock.date(0.0) >= "0001"):
        return times, attributes
    origin = clock.date(np.nanmin(times))
    seconds = (times - clock.instant(origin)) * clock.seconds
    return seconds, attributes | {"units": f"seconds since {origin}"}


def _as_dataset(flow: Flow, positions: np.ndarray, times: np.ndarray, reasons: np.ndarray) -> Any:
    dims = ("trajectory", "obs")
    axes = flow.coordinates
    numbers = np.arange(len(positions), dtype=np.int32)
    coordinates = {
        "trajectory": (
            "trajectory",
            numbers,
            {"long_name": "particle", "cf_role": "trajectory_id"},
        ),
        "time": (dims, *_cf_times(flow.clock, times)),
    }
    for k, (name, about) in enumerate(zip(axes.names, axes.attributes, strict=True)):
        coordinates[name] = (dims, positions[..., k], about)
    attributes = header("paths") | {"featureType": "trajectory", "title": "Particle paths"}
    attributes["history"] = "Computed by fem-lagrom"
    if flow.clock.has_dates:  # CF knows no time without a date.
        attributes["Conventions"] = "CF-1.8"
    variables = {"reason": (dims, reasons, REASON_ATTRIBUTES)}
    return import_xarray().Dataset(variables, coordinates, attributes | flow.attributes())
