"""Scalar fields that describe transport over a window of time: the FTLE, the LAVD and the ILE.

Each is written once, against the `Flow` protocol, and gives its values and its flags from one run
of the particles. The flow's seeds then turn them into a Function or an xarray Dataset.
"""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np

from fem_lagrom.core import checks
from fem_lagrom.core.checks import InputError, TransportWarning
from fem_lagrom.core.parallel.threads import thread_map
from fem_lagrom.core.precision import allows_single, checked_precision
from fem_lagrom.core.times import Progress, no_progress
from fem_lagrom.particles.stencil import lyapunov_exponent, strain_rates
from fem_lagrom.particles.swarm import LEFT, STATUS_NAMES, Particles, describe_flags
from fem_lagrom.readers.clock import Clock
from fem_lagrom.transport.composition import composed_series
from fem_lagrom.transport.flows.flow import Flow, require_flow, warn_of_doubts
from fem_lagrom.transport.flows.frame_checks import checked_flow
from fem_lagrom.transport.seeds import Description, Field, Placement, Seeds
from fem_lagrom.transport.windows import Window, checked_steps, series_starts, unwrapped

USUAL_STEPS = 40
"""The fewest steps that a finite element flow takes by default."""


class Diagnostic(ABC):
    """A scalar at each seed, from the flow over [start, start + horizon]. See `FTLE`."""

    _long_name = ""
    _is_rate = True

    def __init__(
        self,
        horizon: float | str,
        *,
        steps: int | None = None,
        resolution: int | None = None,
        mesh: Any = None,
        region: Sequence[float] | None = None,
        precision: str = "auto",
    ) -> None:
        horizon = unwrapped(horizon)
        is_number = isinstance(horizon, Real) and not isinstance(horizon, np.timedelta64)
        # A horizon such as "36h" becomes a number only on the clock of a flow.
        self._horizon_with_unit = None if is_number else horizon
        self.horizon = checks.nonzero_horizon(
            horizon if is_number else Clock("s").duration(horizon)
        )
        self._lets_flow_choose_steps = steps is None
        self.steps = USUAL_STEPS if steps is None else checked_steps(steps)
        self.resolution = None if resolution is None else checks.count("resolution", resolution)
        self.mesh = mesh
        self.region = region
        self._attributes: dict[str, Any] = {}
        self.precision = checked_precision(precision)

    def __repr__(self) -> str:
        horizon = self._horizon_with_unit or f"{self.horizon:g}"
        settings = f"horizon={horizon}, steps={self.steps}, resolution={self.resolution}"
        return f"{type(self).__name__}({settings})"

    def compute(
        self,
        flow: Flow,
        start: Any = None,
        *,
        every: Any = None,
        last: Any = None,
        progress: Progress = no_progress,
    ) -> Any:
        """Compute the field for the window from `start`, and warn if any value is flagged.

        Args:
            flow: Any `Flow`.
            start: A number on the flow's time axis, or a date. For files it is by default the
                first time, or the last if the horizon is negative.
            every: The time between the starts of a series of windows.
            last: The last start of that series. By default it goes as far as the data allow.
            progress: It is called with the fraction of the work that is done.

        Returns:
            For a flow on a Firedrake mesh, a Function, or a list of them for a series. For other
                files, an xarray Dataset on the file's own coordinates, which has the dimension
                `time` for a series. Both have a member `escaped`, which is 1 where a value cannot
                be trusted. `LagrangianField(result)` saves and draws either.
        """
        flow, seeds, windows = prepare(self, flow, self._starts(flow, start, every, last))
        warn_of_doubts(flow)
        counts = np.zeros(sum(STATUS_NAMES) + 1, int)  # How many values have each status.

        def counted_fields() -> Iterator[tuple[int, Field]]:
            for k, field in self._fields(flow, seeds, windows, progress):
                counts[:] += np.bincount(field.reasons, minlength=len(counts))
                yield k, field

        description = description_of(self, flow, windows, every is not None)
        result = seeds.result(description, counted_fields())
        _warn_of_flags(seeds.total(counts))
        return result

    def escaped(self, flow: Flow, start: Any = None) -> Any:
        """Return `compute(flow, start).escaped`, but give no warning."""
        flow, seeds, windows = prepare(self, flow, self._starts(flow, start, None, None))
        fields = self._fields(flow, seeds, windows, no_progress)
        return seeds.result(description_of(self, flow, windows, False), fields).escaped

    @property
    def _is_backward(self) -> bool:
        return self.horizon < 0

    def _starts(self, flow: Flow, start: Any, every: Any, last: Any) -> np.ndarray:
        require_flow(flow)
        duration = horizon_on(flow.clock, self)
        if start is not None:
            first = flow.clock.instant(unwrapped(start))
        elif every is None:
            first = flow.default_start(self._is_backward)
        else:  # The starts of a series increase, whichever way its windows look.
            first = flow.default_start(False) - min(duration, 0)
        if every is not None:
            return series_starts(flow.default_span, flow.clock, duration, first, every, last)
        if last is not None:
            raise InputError("`last` ends a series. Give the time between its starts as `every`.")
        return np.array([first])

    def _fields(
        self, flow: Flow, seeds: Seeds, windows: Sequence[Window], progress: Progress
    ) -> Iterator[tuple[int, Field]]:
        """Yield the number and the field of each window, in any order."""
        for k, window in enumerate(windows):

            def advance(share: float, done: int = k) -> None:
                progress((done + share) / len(windows))

            yield k, self._evaluate(flow, seeds, window, seeds.release(), advance)

    @abstractmethod
    def _evaluate(
        self, flow: Flow, seeds: Seeds, window: Window, particles: Particles, progress: Progress
    ) -> Field:
        """Return the field of one window.

        The particles start on the seeds, and are moved in place.
        """


def _warn_of_flags(counts: np.ndarray) -> None:
    """Warn of flagged values, given the number of values with each status from 0 up."""
    if flagged := counts[1:].sum():
        statuses = np.arange(len(counts))
        reasons = describe_flags({bit: counts[statuses & bit > 0].sum() for bit in STATUS_NAMES})
        warnings.warn(
            f"At {flagged} of {counts.sum()} seeds, particles {reasons}. The result's `escaped` "
            "marks those seeds.",
            TransportWarning,
            stacklevel=3,
        )


class FTLE(Diagnostic):
    """The finite-time Lyapunov exponent: log(largest singular value of grad(flow map)) / |T|.

    Args:
        horizon: T, as a number on the flow's time axis or as text such as "36h". A negative one
            looks backward in time.
        steps: The RK4 steps of each particle. For files, the default is enough that a step crosses
            at most about half a cell. For a finite element flow it is 40, or more if the flow turns
            or changes too fast for that.
        resolution: The seeds divide each cell edge into this many parts. The default is the
            velocity's degree + 1 on a Firedrake mesh, and the file's own points otherwise.
        mesh: A Firedrake mesh for the seeds, which must lie inside the flow's mesh.
        region: For gridded files, the west, east, south and north limits of the seeds.
        precision: With "auto", large velocity frames are read in single precision where that is
            measured to add less than a tenth to the error. "double" forbids that.
    """

    _long_name = "finite-time Lyapunov exponent"

    def _evaluate(
        self, flow: Flow, seeds: Seeds, window: Window, particles: Particles, progress: Progress
    ) -> Field:
        flow.advect(particles, window, progress)
        return _exponent(flow, seeds, particles, window.duration)

    def _fields(
        self, flow: Flow, seeds: Seeds, windows: Sequence[Window], progress: Progress
    ) -> Iterator[tuple[int, Field]]:
        """Compute the fields. A series shares work between windows, or runs one in each thread."""

        def exponent(particles: Particles) -> Field:
            return _exponent(flow, seeds, particles, windows[0].duration)

        def moved(window: Window) -> Particles:
            flow.advect(particles := seeds.release(), window)
            return particles

        if len(windows) == 1:
            yield from super()._fields(flow, seeds, windows, progress)
            return
        pending = set(range(len(windows)))
        for k, field in composed_series(flow, seeds, _placement(self), windows, exponent):
            pending.remove(k)
            progress(1 - len(pending) / len(windows))
            yield k, field
        numbers = sorted(pending)
        ends = (thread_map if flow.is_threadsafe else map)(moved, [windows[k] for k in numbers])
        for k, particles in zip(numbers, ends, strict=True):
            pending.remove(k)
            progress(1 - len(pending) / len(windows))
            yield k, exponent(particles)


def _exponent(flow: Flow, seeds: Seeds, particles: Particles, duration: float) -> Field:
    gradient = seeds.flow_map_gradient(flow.points(particles))
    return seeds.from_gradient(lyapunov_exponent(gradient, duration), particles)


class ILE(Diagnostic):
    """The instantaneous Lyapunov exponent of Nolan, Serra and Ross: the FTLE as T goes to 0.

    Args:
        backward: Forward in time, the ILE is the largest eigenvalue of the rate of strain.
            Backward, it is minus the least one.
        resolution: The number of parts into which the seeds divide a cell edge, as for `FTLE`.
        mesh: A Firedrake mesh for the seeds, as for `FTLE`.
        region: The limits of the seeds in gridded files, as for `FTLE`.
    """

    _long_name = "instantaneous Lyapunov exponent"

    def __init__(
        self,
        *,
        backward: bool = False,
        resolution: int | None = None,
        mesh: Any = None,
        region: Sequence[float] | None = None,
    ) -> None:
        super().__init__(1.0, resolution=resolution, mesh=mesh, region=region)
        self.horizon = 0.0
        self.steps = 0
        self.backward = backward

    def __repr__(self) -> str:
        return f"ILE(backward={self.backward}, resolution={self.resolution})"

    @property
    def _is_backward(self) -> bool:
        return self.backward

    def _evaluate(
        self, flow: Flow, seeds: Seeds, window: Window, particles: Particles, progress: Progress
    ) -> Field:
        velocity = seeds.with_ghosts(flow.velocity(particles, window.start))
        flow.flag_untrusted_times(particles, window)
        rates = strain_rates(seeds.stencil, velocity)
        progress(1.0)
        return seeds.from_gradient(-rates[:, 0] if self.backward else rates[:, -1], particles)


class LAVD(Diagnostic):
    """The Lagrangian-averaged vorticity deviation of Haller, Hadjighasem, Farazmand and Huhn.

    It is the integral over the window of |vorticity - its mean over the domain| along each path.
    It takes the same arguments as `FTLE`.
    """

    _long_name = "Lagrangian-averaged vorticity deviation"
    _is_rate = False

    def _evaluate(
        self, flow: Flow, seeds: Seeds, window: Window, particles: Particles, progress: Progress
    ) -> Field:
        mean = np.zeros(len(particles))
        for time, weight in flow.follow(particles, window, progress):
            is_inside = particles.statuses & LEFT == 0
            mean += weight * flow.vorticity_deviation(particles, time) * is_inside
        # Vortex boundaries are tested with the particles' ends, to see that they stay coherent.
        return Field(abs(window.duration) * mean, particles.statuses, flow.points(particles))


class Speed(ILE):
    """The size of the velocity at the start. Pictures of paths have it as their background."""

    _long_name = "speed"
    _is_rate = False

    def _evaluate(
        self, flow: Flow, seeds: Seeds, window: Window, particles: Particles, progress: Progress
    ) -> Field:
        speeds = np.linalg.norm(flow.velocity(particles, window.start), axis=1)
        return Field(speeds, np.zeros(len(speeds), np.uint8))


DIAGNOSTICS = ("ftle", "lavd", "ile")


def named_diagnostic(
    name: str, horizon: float, steps: int | None, precision: str = "auto", **placement: Any
) -> Diagnostic:
    """Return the diagnostic that a command names. The ILE uses only the sign of the horizon."""
    if name not in DIAGNOSTICS:
        raise checks.unknown("diagnostic", name, DIAGNOSTICS)
    checked_precision(precision)
    if name == "ile":
        ile = ILE(backward=checks.nonzero_horizon(horizon) < 0, **placement)
        ile._attributes = {"horizon": horizon}  # Its sign tells a file's reader the direction.
        return ile
    return (FTLE if name == "ftle" else LAVD)(
        horizon, steps=steps, precision=precision, **placement
    )


def description_of(
    diagnostic: Diagnostic, flow: Flow, windows: Sequence[Window], is_series: bool
) -> Description:
    return Description(
        name=type(diagnostic).__name__.lower(),
        long_name=diagnostic._long_name,
        unit=flow.clock.rate_unit if diagnostic._is_rate else "1",
        windows=windows,
        is_series=is_series,
        clock=flow.clock,
        reading=flow.attributes() | diagnostic._attributes,
        doubts=flow.doubts,
    )


def horizon_on(clock: Clock, diagnostic: Diagnostic) -> float:
    """Return the diagnostic's horizon as a number on the clock."""
    if diagnostic._horizon_with_unit is None:
        return diagnostic.horizon
    return clock.duration(diagnostic._horizon_with_unit)


def with_fixed_steps(diagnostic: Diagnostic) -> Diagnostic:
    """Return a copy of the diagnostic that takes its own `steps` in every flow."""
    fixed = copy.copy(diagnostic)
    fixed._lets_flow_choose_steps = False
    return fixed


def _placement(diagnostic: Diagnostic) -> Placement:
    return Placement(diagnostic.resolution, diagnostic.mesh, diagnostic.region)


def prepare(
    diagnostic: Diagnostic, flow: Flow, starts: Sequence[float] | np.ndarray
) -> tuple[Flow, Seeds, list[Window]]:
    """Prepare the flow for the windows from these starts. Return it, its seeds and the windows."""
    duration = horizon_on(flow.clock, diagnostic)
    flow = checked_flow(flow, [Window(start, duration) for start in starts])
    steps = diagnostic.steps
    if duration and diagnostic._lets_flow_choose_steps:
        steps = flow.default_steps(duration)
    windows = [Window(float(start), duration, steps) for start in starts]
    seeds = flow.seeds(_placement(diagnostic))
    if duration:
        flow = flow.prepared_for(windows)
    if duration and allows_single(diagnostic.precision):
        flow = flow.in_single_precision(seeds.sample(), windows[0])
    return flow, seeds, windows


def fields_of(
    diagnostic: Diagnostic, flow: Flow, seeds: Seeds, windows: Sequence[Window]
) -> Iterator[tuple[int, Field]]:
    """Yield the number and the plain arrays of each window.

    Only gridded files change their order.
    """
    return diagnostic._fields(flow, seeds, windows, no_progress)


def evaluate(
    diagnostic: Diagnostic, flow: Flow, seeds: Seeds, window: Window
) -> tuple[Field, Particles]:
    """Return the plain arrays of one window's field, and the particles at its end."""
    particles = seeds.release()
    return diagnostic._evaluate(flow, seeds, window, particles, no_progress), particles
