"""The diagnostics of one window of a file's velocity."""

import numpy as np

from fem_lagrom.core.times import Progress
from fem_lagrom.gridded.currents import Currents
from fem_lagrom.gridded.layout import Seeding
from fem_lagrom.particles.stencil import Stencil, lyapunov_exponent, strain_rates
from fem_lagrom.particles.swarm import BEACHED, GAP, Particles

Field = tuple[np.ndarray, np.ndarray]
"""The value at each seed, and the fates of the particles on which it rests."""


class Fields:
    """Windows of this `duration`, each in so many RK4 `steps`."""

    def __init__(self, currents: Currents, seeding: Seeding, duration: float, steps: int) -> None:
        self._currents, self._layout, self.seeds = currents, currents.layout, seeding.particles
        self.duration, self.steps = duration, steps
        points = self._layout.embed(self.seeds.positions)
        self._stencil = Stencil(points, seeding.links, 2, self._layout.domain)

    def _from_neighbours(self, values: np.ndarray, fates: np.ndarray) -> Field:
        """A seed in a creek has too few neighbours for a gradient."""
        is_regular, fates = self._stencil.is_regular, self._stencil.spread(fates)
        return np.where(is_regular, values, np.nan), np.where(is_regular, fates, BEACHED)

    def ftle(self, start: float, progress: Progress) -> Field:
        particles = self.seeds.copy()
        self._currents.advect(particles, start, self.duration, self.steps, progress)
        return self.exponent(particles)

    def exponent(self, particles: Particles) -> Field:
        """The FTLE, from the seeds' particles at a window's end."""
        gradient = self._stencil.flow_map_gradient(self._layout.embed(particles.positions))
        return self._from_neighbours(lyapunov_exponent(gradient, self.duration), particles.fates)

    def lavd(self, start: float, progress: Progress) -> Field:
        currents, layout, particles = self._currents, self._layout, self.seeds.copy()
        step, total = self.duration / self.steps, np.zeros(len(particles))
        for stretch in currents.stretches(start, self.duration, self.steps):
            frames, spins = stretch.blend(currents.rates), stretch.blend(currents.spin)
            hazards = currents.hazards(stretch)[1]
            before = np.abs(layout.evaluate(spins[0], particles)[:, 0])
            for k in range(2, len(frames), 2):
                layout.advect(frames[k - 2 : k + 1], step, particles, hazards)
                after = np.abs(layout.evaluate(spins[k], particles)[:, 0])
                total += abs(step) * (before + after) / 2
                before = after
            progress((stretch.times[-1] - start) / self.duration)
        return total, particles.fates

    def ile(self, start: float, progress: Progress) -> Field:
        layout, instant = self._layout, self._currents.stretch(np.array([start]))
        velocity = layout.pack(instant.blend(self._currents.velocity)[0])
        rates = strain_rates(self._stencil, layout.evaluate(velocity, self.seeds))
        bits, fates = self._currents.hazards(instant)[0], np.zeros(len(self.seeds), np.uint8)
        for bit in (GAP, BEACHED):
            weight = layout.evaluate(layout.pack(1.0 * (bits == bit)[:, None]), self.seeds)
            fates[np.abs(weight[:, 0]) > 1e-2] = bit
        progress(1.0)
        return self._from_neighbours(rates[:, -1] if self.duration > 0 else -rates[:, 0], fates)
