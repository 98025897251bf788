"""The protocol between the sources of velocity and the diagnostics.

A finite element run, a reduced model, another solver's files and an ocean model's files each give a
`Flow`. The FTLE, the LAVD, the ILE and particle paths are written once, in terms of its methods.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.times import Progress, no_progress
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.particles.swarm import GAP, Particles
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.user_coordinates import Coordinates
from fem_lagrom.transport.seeds import Placement, Seeds
from fem_lagrom.transport.windows import Window, overlaps


class Batch(NamedTuple):
    """The velocity during a few consecutive RK4 steps."""

    frames: Any  # The packed velocity at times half a step apart, as an array or as `Mixtures`.
    # It takes the frames, the step and the particles.
    move: Callable[[np.ndarray, float, Particles], None]

    def single_steps(self) -> Iterator["Batch"]:
        for first in range(0, len(self.frames) - 1, 2):
            yield Batch(self.frames[first : first + 3], self.move)


class Flow(ABC):
    """A velocity field over a span of time, from any source.

    Get one from `open_flow`, `Snapshots.flow`, `PrescribedFlow`, `SampledFlow` or `ReducedFlow`.
    Pass it to `FTLE.compute`, to another diagnostic, or to `trajectories`. Flows from gridded
    files can be scaled and added, as in `currents + 0.03 * wind`. A pair of numbers, east and
    north in m/s, can be added as a constant wind.

    Only `span` and that arithmetic are public. The other members serve the diagnostics.
    """

    clock = Clock()
    """The unit and the calendar of the times. Velocities are lengths per unit of this clock."""
    is_threadsafe = False
    """Whether several threads may call `advect` at once."""
    untrusted_spans = np.empty((0, 2))
    """The spans of time in which particles are flagged with GAP. See `frame_checks.py`."""
    doubts: tuple[str, ...] = ()
    """The reasons why a model's accuracy is not known in the windows that the flow is ready for."""
    __array_ufunc__ = None  # NumPy then leaves `array + flow` to the flow.

    @property
    @abstractmethod
    def span(self) -> tuple[float, float]:
        """The first and the last time at which the velocity is known."""

    @property
    @abstractmethod
    def coordinates(self) -> Coordinates:
        """The coordinates in which the user gives and receives positions."""

    @property
    @abstractmethod
    def frame_times(self) -> np.ndarray:
        """The times of the stored frames that are ready for use. A formula has none."""

    @property
    @abstractmethod
    def cell_width(self) -> float:
        """The usual width of a cell."""

    @abstractmethod
    def during(self, windows: Sequence[Window]) -> Self:
        """Check that the flow covers the windows, and return it ready for use in them."""

    @abstractmethod
    def default_start(self, is_backward: bool) -> float:
        """Return the start of a window for which the user gave none."""

    @property
    def default_span(self) -> tuple[float, float]:
        """The times that a series fills if the user gave no last start."""
        return self.span

    @abstractmethod
    def default_steps(self, duration: float) -> int:
        """Return the number of RK4 steps for a window for which the user gave none."""

    @abstractmethod
    def seeds(self, placement: Placement) -> Seeds:
        """Return the points at which a diagnostic is computed."""

    @abstractmethod
    def release(self, points: np.ndarray) -> Particles:
        """Make particles at Cartesian points (n, axes).

        Those outside the domain are marked LEFT.
        """

    @abstractmethod
    def batches(self, window: Window) -> Iterator[Batch]:
        """Yield the velocity over the window, a few steps at a time to fit in the cache."""

    def batches_for(self, window: Window, count: int) -> Iterator[Batch]:
        """Yield the `batches` in the form that is cheapest for this `count` of particles."""
        return self.batches(window)

    @abstractmethod
    def displace(self, particles: Particles, offsets: np.ndarray, time: float) -> None:
        """Move the particles by Cartesian offsets (n, axes), along the surface if there is one.

        Coasts and closed walls turn them back. Open boundaries and gaps flag them.
        """

    @abstractmethod
    def velocity(self, particles: Particles, time: float) -> np.ndarray:
        """Return the Cartesian velocity (n, axes).

        It flags the particles at which data are missing.
        """

    @abstractmethod
    def vorticity_deviation(self, particles: Particles, time: float) -> np.ndarray:
        """Return the size (n,) of the vorticity minus its spatial mean, at the particles."""

    def points(self, particles: Particles) -> np.ndarray:
        """Return the Cartesian points (n, axes) of particles, which may use other coordinates."""
        return particles.positions

    def missing_spans(self) -> np.ndarray:
        """Return the times (n, 2) between which the files lack frames."""
        return np.empty((0, 2))

    def flag_untrusted_times(self, particles: Particles, window: Window) -> None:
        """Flag the particles if the window overlaps any of the `untrusted_spans`."""
        if overlaps(self.untrusted_spans, *window.ends):
            particles.statuses |= GAP

    def prepared_for(self, windows: Sequence[Window]) -> Self:
        """Return the flow after any work that these windows, whose steps are known, can share."""
        return self

    def in_single_precision(self, particles: Particles, window: Window) -> Self:
        """Return the flow with frames in single precision, or itself if that would not do.

        Single precision must be measured, at the start of the window, to add less than a tenth to
        an error that the flow already has. It is tried only on frames too large for the cache.
        """
        return self

    def attributes(self) -> dict[str, Any]:
        """Describe how the flow was read, for the attributes of a result."""
        return {}

    def advect(
        self, particles: Particles, window: Window, progress: Progress = no_progress
    ) -> None:
        """Move the particles through the window, in place, by the classical RK4 method."""
        done = 0
        for frames, move in self.batches_for(window, len(particles)):
            move(frames, window.step, particles)
            done += len(frames) // 2
            progress(done / window.steps)
        self.flag_untrusted_times(particles, window)

    def single_steps(self, window: Window, count: int) -> Iterator[Batch]:
        """Yield the velocity over the window, one step at a time, for this `count` of particles."""
        for batch in self.batches_for(window, count):
            yield from batch.single_steps()

    def follow(
        self, particles: Particles, window: Window, progress: Progress = no_progress
    ) -> Iterator[tuple[float, float]]:
        """Move the particles as `advect` does, but pause at the start and after every step.

        Each pause yields the time and its weight in the trapezoidal rule. The weights sum to 1.
        """
        times = window.times[::2]
        yield times[0], 0.5 / window.steps
        for done, (frames, move) in enumerate(self.single_steps(window, len(particles)), 1):
            move(frames, window.step, particles)
            yield times[done], (0.5 if done == window.steps else 1.0) / window.steps
            progress(done / window.steps)
        self.flag_untrusted_times(particles, window)

    def close(self) -> None:  # noqa: B027 (Most flows hold no file open.)
        """Close any files. They open again if the flow is used once more."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __add__(self, other: "Flow | ArrayLike") -> "Flow":
        raise InputError(
            "Only flows from gridded files can be scaled and added. On a mesh, combine the "
            "velocities themselves, as in PrescribedFlow(u + 0.03 * w)."
        )

    def __mul__(self, factor: float) -> "Flow":
        return Flow.__add__(self, self)  # This raises the same error.

    def __rmul__(self, factor: float) -> "Flow":
        return self * factor

    def __radd__(self, other: ArrayLike) -> "Flow":
        return self + other

    def __sub__(self, other: "Flow | ArrayLike") -> "Flow":
        return (self * -1.0 + other) * -1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}(t in [{self.span[0]:g}, {self.span[1]:g}])"


def warn_of_doubts(flow: Flow) -> None:
    for doubt in flow.doubts:
        warnings.warn(doubt, LimitWarning, stacklevel=3)


def require_flow(flow: object) -> None:
    if not isinstance(flow, Flow):
        raise InputError(
            f"A flow is needed, not a {type(flow).__name__}. Use open_flow(...) for files and "
            "datasets, snapshots.flow() for a run, or PrescribedFlow(...) for a formula."
        )
