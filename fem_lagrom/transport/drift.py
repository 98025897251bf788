"""Moves particles that each have their own times of release and of observation, in one pass.

All particles share the RK4 steps, so each frame is read once. A step ends on a particle's time
where it can. Where many such times crowd into one step, the step is also taken in thirds, and the
position at each time is interpolated cubically between those.

A random walk is split from the steps symmetrically: each particle walks until the middle of a step
before it takes that step, and until the time of an observation before it is observed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.particles.swarm import BEACHED, LEFT, Particles
from fem_lagrom.transport.flows.flow import Batch, Flow
from fem_lagrom.transport.windows import Window

_STOPPED = LEFT | BEACHED
_HALVINGS = 7  # A beached particle stops within 2 ** -7 of a step from the coast.
_THIRDS = np.linspace(0, 1, 4)


class RandomWalk(NamedTuple):
    """Brownian motion, under which the variance along each axis grows as 2 K t."""

    diffusivity: float  # K, in the flow's units of length and time.
    generator: np.random.Generator


class Observation(NamedTuple):
    """Some particles, and the entries of the table of times at which they are observed."""

    rows: np.ndarray
    columns: np.ndarray
    particles: Particles


class Drift:
    """The motion of the `particles` through the `flow`, in steps no longer than `step`.

    `elapsed` (particles, observations) holds the times since `origin` at which each particle is
    observed, in whichever direction the `step` has. A row starts with the release, which may follow
    some NaN. No release lies less than a step before the particle's next observation, unless the
    first particle to be released is observed then too. Times are counted in steps here.
    """

    def __init__(
        self,
        flow: Flow,
        particles: Particles,
        origin: float,
        elapsed: np.ndarray,
        step: float,
        walk: RandomWalk,
    ) -> None:
        self._flow = flow
        self._particles = particles
        self._origin = origin
        self._step = step
        self._walk = walk
        # Times that differ only by round-off become equal. The last column is never due.
        times = np.round(elapsed / abs(step), 10)
        self._times = np.pad(times, ((0, 0), (0, 1)), constant_values=np.inf)
        self._columns = np.isnan(times).sum(axis=1)
        self._due = times[np.arange(len(times)), self._columns]
        self._walked_until = self._due.copy()
        self._is_released = np.zeros(len(times), bool)

    def observations(self) -> Iterator[Observation]:
        """Move the particles in place, and yield them as their times come."""
        first_row = self._times[self._due.argmin()]
        now = self._due.min()
        while True:
            self._release(np.flatnonzero(~self._is_released & (self._due <= now)), now)
            while len(rows := np.flatnonzero(self._due <= now)):
                self._walk_until(rows, self._due[rows], now)
                yield self._observation(rows, self._particles[rows])
            if np.isinf(self._due).all():
                return
            within_a_step = self._due[self._due <= now + 1]
            then = within_a_step.max(initial=self._due.min())
            then = min(then, first_row[first_row > now].min())
            yield from self._observations_between(now, then)
            self._advance(now, then)
            yield from self._releases_between(now, then)
            now = then

    def _window(self, now: float, then: float, steps: int) -> Window:
        return Window(self._origin + now * self._step, (then - now) * self._step, steps)

    def _observation(self, rows: np.ndarray, particles: Particles) -> Observation:
        """Return the observation that is due for these rows, and make the next one due."""
        columns = self._columns[rows]
        self._columns[rows] += 1
        self._due[rows] = self._times[rows, columns + 1]
        return Observation(rows, columns, particles)

    def _release(self, rows: np.ndarray, now: float) -> None:
        """Set particles going. A step of no length flags those that start on land or in a gap."""
        if len(rows):
            self._is_released[rows] = True
            (batch,) = self._flow.batches_for(self._window(now, now, 1), len(rows))
            _take_steps(self._particles, rows, batch, 0.0)

    def _advance(self, now: float, then: float) -> None:
        """Move all the particles that are under way."""
        rows = np.flatnonzero(self._is_released & np.isfinite(self._due))
        steps = max(1, int(np.ceil(then - now - 1e-6)))
        window = self._window(now, then, steps)
        if (self._particles.statuses[rows] & _STOPPED).all():
            return
        if not self._walk.diffusivity:
            for batch in self._flow.batches_for(window, len(rows)):
                _take_steps(self._particles, rows, batch, window.step)
            return
        for k, batch in enumerate(self._flow.single_steps(window, len(rows))):
            middle = now + (k + 0.5) * (then - now) / steps
            self._walk_until(rows, middle, middle)
            _take_steps(self._particles, rows, batch, window.step)

    def _walk_until(self, rows: np.ndarray, times: np.ndarray | float, now: float) -> None:
        """Add the random walk that these particles have not yet made before the `times`."""
        if not self._walk.diffusivity:
            return
        durations = np.maximum(times - self._walked_until[rows], 0.0)
        self._walked_until[rows] += durations
        walks = (durations > 0) & (self._particles.statuses[rows] & _STOPPED == 0)
        if walks.any():
            walkers = self._particles[rows[walks]]
            deviations = np.sqrt(2 * self._walk.diffusivity * abs(self._step) * durations[walks])
            noise = self._walk.generator.standard_normal(
                (len(walkers), self._flow.coordinates.axes)
            )
            time = self._origin + now * self._step
            self._flow.displace(walkers, deviations[:, None] * noise, time)
            self._particles[rows[walks]] = walkers

    def _observations_between(self, now: float, then: float) -> Iterator[Observation]:
        """Observe the particles whose times lie inside the coming step, on copies of them."""
        window = self._window(now, then, 3)
        while len(rows := np.flatnonzero(self._is_released & (self._due < then))):
            self._walk_until(rows, self._due[rows], now)
            ends = [self._particles[rows]]
            for batch in self._flow.single_steps(window, len(rows)):
                ends.append(ends[-1].copy())
                _take_steps(ends[-1], np.arange(len(rows)), batch, window.step)
            observed = self._interpolate(ends, (self._due[rows] - now) / (then - now), window)
            has_stopped = observed.statuses & _STOPPED > 0
            self._particles[rows[has_stopped]] = observed[has_stopped]
            yield self._observation(rows, observed)

    def _releases_between(self, now: float, then: float) -> Iterator[Observation]:
        """Release the particles whose times lie inside the last step, and bring them to its end."""
        rows = np.flatnonzero(~self._is_released & (self._due < then))
        if not len(rows):
            return
        window = self._window(now, then, 3)
        shares = (self._due[rows] - now) / (then - now)
        self._release(rows, now)
        yield self._observation(rows, self._particles[rows])
        ends = self._particles[np.tile(rows, 4)]  # One copy starts at each third of the step.
        for k, batch in enumerate(self._flow.single_steps(window, 3 * len(rows))):
            _take_steps(ends, np.arange((k + 1) * len(rows)), batch, window.step)
        copies = [ends[part] for part in np.arange(len(ends)).reshape(4, -1)]
        self._particles[rows] = self._interpolate(copies, shares, window)

    def _interpolate(
        self, copies: list[Particles], shares: np.ndarray, window: Window
    ) -> Particles:
        """Return the particles at `shares` of a step, from their `copies` at its thirds.

        A particle of which any copy has stopped is not smooth in time, and takes the nearest copy.
        """
        result = copies[0].copy()
        nearest = np.rint(3 * shares)
        for k, each in enumerate(copies):
            result[nearest == k] = each[nearest == k]
        is_smooth = ~np.any([each.statuses & _STOPPED for each in copies], axis=0)
        if is_smooth.any():
            smooth = result[is_smooth]
            weights = interpolation_matrix(_THIRDS, shares[is_smooth])[1]
            points = np.array([self._flow.points(each[is_smooth]) for each in copies])
            offsets = np.einsum("nk,kna->na", weights, points - self._flow.points(smooth))
            self._flow.displace(smooth, offsets, window.start)
            result[is_smooth] = smooth
        return result


def _take_steps(particles: Particles, rows: np.ndarray, batch: Batch, step: float) -> None:
    """Move those of the rows that have not stopped through the batch, and add any new flags.

    Most particles meet nothing. The others go through the batch again, a step at a time.
    """
    rows = rows[particles.statuses[rows] & _STOPPED == 0]
    if not len(rows):
        return
    moved = _after_step(particles[rows], batch, step)
    if len(batch.frames) > 3:
        flagged = np.flatnonzero(moved.statuses)
        again = particles[rows[flagged]]
        for single in batch.single_steps() if len(flagged) else ():
            _take_steps(again, np.arange(len(again)), single, step)
        moved[flagged] = again
    elif (has_beached := moved.statuses & BEACHED > 0).any():
        moved[has_beached] = _at_coast(particles[rows[has_beached]], batch, step)
    moved.statuses |= particles.statuses[rows]
    particles[rows] = moved


def _after_step(particles: Particles, batch: Batch, step: float) -> Particles:
    """Move the particles in place, and return them with the flags of this step alone."""
    particles.statuses[:] = 0  # The kernels keep only a particle's first flag.
    batch.move(batch.frames, step, particles)
    return particles


def _at_coast(particles: Particles, batch: Batch, step: float) -> Particles:
    """Return particles that beach in this step, at the place where they do. It bisects the step."""
    for halving in range(1, _HALVINGS + 1):
        trial = _after_step(particles.copy(), batch, step / 2**halving)
        is_afloat = trial.statuses & _STOPPED == 0
        particles[is_afloat] = trial[is_afloat]
    particles.statuses[:] = BEACHED
    return particles
