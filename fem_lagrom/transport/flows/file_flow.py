"""The parts that the flows of all files share: stored frames, and results as xarray Datasets.

`grid_flow.py` and `solver_flow.py` build on the classes here.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np

from fem_lagrom.core.checks import require_memory
from fem_lagrom.core.storage.files import header
from fem_lagrom.core.times import interpolation_matrix, require_inside
from fem_lagrom.particles.stencil import Stencil
from fem_lagrom.particles.swarm import STATUS_NAMES, Particles, count_flags
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.netcdf.sources import import_xarray
from fem_lagrom.readers.timeline import missing_frames
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.seeds import Field, Request, Seeds
from fem_lagrom.transport.windows import Window, extent_of, whole_steps

# The limit for each kind of stored frame. The frames of one instant always fit.
CACHE_BYTES = 2**26
_BATCH_BYTES = 2**22
_FEWEST_STEPS = 20
_PLAIN_UNITS = re.compile(r"[a-z]+s since \d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")

CF_TIME_UNITS = {1.0: "seconds", 60.0: "minutes", 3600.0: "hours", 86_400.0: "days"}
REASON_ATTRIBUTES = {
    "long_name": "why the value is flagged",
    "flag_masks": np.array(list(STATUS_NAMES), np.int8),
    "flag_meanings": "left_domain beached met_gap",
}


class Blend(NamedTuple):
    """The stored frames that some instants depend on, and their weights in each instant."""

    keys: list[Any]
    weights: np.ndarray  # (instants, keys)

    @classmethod
    def cubic(cls, keys: Sequence[Hashable], stored: np.ndarray, times: np.ndarray) -> "Blend":
        """Make the cubic weights at the `times`, for frames with these keys at `stored` times."""
        near, weights = interpolation_matrix(stored, times)
        used = np.flatnonzero(np.abs(weights).max(axis=0) > 1e-14)
        return cls([keys[near.start + k] for k in used], weights[:, used])

    def of(self, frame: Callable[[Any], np.ndarray], dtype: type = np.float64) -> np.ndarray:
        """Return the frames at the instants, from a function that gives the stored ones."""
        stored: np.ndarray = np.array([frame(key) for key in self.keys], dtype)
        blended = self.weights.astype(dtype) @ stored.reshape(len(stored), -1)
        return blended.reshape(len(blended), *stored.shape[1:])


class FileFlow(Flow):
    """A velocity that is stored at `times`, and interpolated cubically between them.

    A single frame is a steady flow. Frames are read as they are needed, and few are kept.
    """

    times: np.ndarray

    @property
    def span(self) -> tuple[float, float]:
        if len(self.times) == 1:
            return -np.inf, np.inf
        return float(self.times[0]), float(self.times[-1])

    @property
    def frame_times(self) -> np.ndarray:
        return self.times

    def missing_spans(self) -> np.ndarray:
        return skipped_spans(self.times)

    def default_start(self, is_backward: bool) -> float:
        return float(self.times[-1 if is_backward else 0])

    def close(self) -> None:
        """Close the files. They open again if the flow is used once more."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        first, last = (self.clock.date(time) for time in self.times[[0, -1]])
        frames = "steady" if len(self.times) == 1 else f"{len(self.times)} times, {first} to {last}"
        return f"Flow({frames})"

    def _covered(self, windows: Sequence[Window]) -> np.ndarray:
        """Check the windows against the stored times, and return the interval to read."""
        extent = extent_of(windows)
        require_inside(self.span, extent, self.clock.date)
        return np.clip(extent, self.times[0], self.times[-1])


def batch_times(window: Window, stored: np.ndarray, frame_bytes: int) -> Iterator[np.ndarray]:
    """Yield the window's times, in runs of steps that lie between the same two `stored` times."""
    times = window.times
    most = max(1, _BATCH_BYTES // frame_bytes)
    intervals = np.searchsorted(stored, times[1::2])
    for _, group in groupby(range(window.steps), intervals.__getitem__):
        run = list(group)
        for first in range(run[0], run[-1] + 1, most):
            yield times[2 * first : 2 * min(first + most, run[-1] + 1) + 1]


def enough_steps(duration: float, crossing_rate: float, stored: np.ndarray) -> int:
    """Return two steps for each cell that a particle crosses, and two for each stored frame."""
    gaps = np.diff(stored)
    frequency = max(2 * crossing_rate, 2 / np.median(gaps) if len(gaps) else 0.0)
    return whole_steps(frequency * abs(duration), _FEWEST_STEPS)


def skipped_spans(times: np.ndarray) -> np.ndarray:
    """Return the times (n, 2) between which a series of frames skips some."""
    skips = missing_frames(times)
    return np.column_stack([times[skips], times[skips + 1]])


def time_attributes(clock: Clock) -> dict[str, str]:
    """Return the CF attributes of a variable that holds times on the clock.

    A CF time needs a date to count from. That date is spelt so that every reader gets it right.
    """
    if not clock.has_dates:
        return {"units": clock.unit} if clock.unit else {}
    units = clock.units
    if not _PLAIN_UNITS.fullmatch(units):
        units = f"{CF_TIME_UNITS.get(clock.seconds, clock.unit)} since {clock.date(0.0)}"
    return {"standard_name": "time", "units": units, "calendar": clock.calendar}


class Places(NamedTuple):
    """Where the values of the seeds go in a Dataset."""

    numbers: np.ndarray  # Along the `dims`: the seed of each entry, or -1 on land.
    dims: Sequence[str]
    variables: dict[str, Any]  # The Dataset's coordinates.
    axes: Sequence[str]  # Those coordinates on which a map is drawn.


class FileSeeds(Seeds):
    """Seeds whose result is an xarray Dataset. `simplices` gives cells that join them."""

    def __init__(
        self,
        flow: Flow,
        particles: Particles,
        stencil: Stencil,
        places: Places,
        simplices: Callable[[], np.ndarray],
    ) -> None:
        super().__init__(particles, stencil)
        self._flow = flow
        self.simplices = simplices
        self._numbers, self._dims, self._variables, self._axes = places

    def result(self, request: Request, fields: Iterable[tuple[int, Field]]) -> Any:
        """Gather the fields into a Dataset, with their flags and the attributes of the request."""
        shape = (len(request.windows), *self._numbers.shape)
        require_memory(20.0 * np.prod(shape), "The series", "Raise `every`, or narrow `region`.")
        values = np.empty(shape)
        reasons = np.empty(shape, np.int8)
        ends: dict[str, np.ndarray] = {}
        for k, field in fields:
            values[k] = np.append(field.values, np.nan)[self._numbers]
            reasons[k] = np.append(field.reasons, np.uint8(0))[self._numbers]
            for axis, column in zip(
                "xyz", () if field.ends is None else field.ends.T, strict=False
            ):
                if k == 0:
                    ends[axis] = np.empty(shape)
                ends[axis][k] = np.append(column, np.nan)[self._numbers]

        dims = ("time", *self._dims)
        clock = self._flow.clock
        about = {
            "long_name": request.long_name,
            "units": clock.rate_unit if request.is_rate else "1",
        }
        escaped = {"long_name": "1 where the value cannot be trusted"}
        starts = [window.start for window in request.windows]
        time = {"long_name": "start of the window"} | time_attributes(clock)
        result = import_xarray().Dataset(
            {
                request.name: (dims, values, about),
                "escaped": (dims, (reasons != 0).astype(np.int8), escaped),
                "reason": (dims, reasons, REASON_ATTRIBUTES),
            },
            coords=self._variables | {"time": ("time", starts, time)},
            attrs=self._attributes(request),
        )
        for axis, column in ends.items():
            about = {"long_name": f"Cartesian {axis} at which the particle ends"}
            result[f"end_{axis}"] = (dims, column, about)
        for name in result.indexes:  # CF forbids missing values on an axis.
            result[name].encoding = {"_FillValue": None}
        return result if request.is_series else result.isel(time=0, drop=True)

    def _attributes(self, request: Request) -> dict[str, Any]:
        clock = self._flow.clock
        (start, horizon, steps) = request.windows[0]
        attributes = header("ftle") | {
            f"{k}_axis": name for k, name in zip("xyz", self._axes, strict=False)
        }
        attributes |= {"title": request.long_name, "history": "Computed by fem-lagrom"}
        attributes |= {"diagnostic": request.name, "time_units": clock.units}
        attributes |= {
            "calendar": clock.calendar,
            "horizon": horizon,
            "start": start,
            "steps": steps,
        }
        return attributes | self._flow.attributes()

    def flag_counts(self, result: Any) -> tuple[int, int, dict[int, int]]:
        reasons = result["reason"].values
        total = reasons.size // self._numbers.size * np.count_nonzero(self._numbers >= 0)
        return int(total), int(np.count_nonzero(reasons)), count_flags(reasons)
