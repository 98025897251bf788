"""The diagnostics of one window of a file's velocity."""

import numpy as np

from fem_lagrom.core.times import Progress
from fem_lagrom.gridded.currents import Currents
from fem_lagrom.gridded.layout import Seeding
from fem_lagrom.particles.stencil import Stencil, lyapunov_exponent, strain_rates
from fem_lagrom.particles.swarm import BEACHED, GAP

Field = tuple[np.ndarray, np.ndarray]
"""The value at each seed, and the fates of the particles on which it rests."""


class Fields:
    """Windows of this `duration`, each in so many RK4 `steps`."""

    def __init__(self, currents: Currents, seeding: Seeding, duration: float, steps: int) -> None:
        self._currents, self._layout, self._seeds = currents, currents.layout, seeding.particles
        self._duration, self._steps = duration, steps
        points = self._layout.embed(self._seeds.positions)
        self._stencil = Stencil(points, seeding.links, 2, self._layout.domain)

    def _from_neighbours(self, values: np.ndarray, fates: np.ndarray) -> Field:
        """A seed in a creek has too few neighbours for a gradient."""
        is_regular, fates = self._stencil.is_regular, self._stencil.spread(fates)
        return np.where(is_regular, values, np.nan), np.where(is_regular, fates, BEACHED)

    def ftle(self, start: float, progress: Progress) -> Field:
        currents, particles = self._currents, self._seeds.copy()
        for stretch in currents.stretches(start, self._duration, self._steps):
            frames, hazards = stretch.blend(currents.rates), currents.hazards(stretch)[1]
            self._layout.advect(frames, self._duration / self._steps, particles, hazards)
            progress((stretch.times[-1] - start) / self._duration)
        gradient = self._stencil.flow_map_gradient(self._layout.embed(particles.positions))
        return self._from_neighbours(lyapunov_exponent(gradient, self._duration), particles.fates)

    def lavd(self, start: float, progress: Progress) -> Field:
        currents, layout, particles = self._currents, self._layout, self._seeds.copy()
        step, total = self._duration / self._steps, np.zeros(len(particles))
        for stretch in currents.stretches(start, self._duration, self._steps):
            frames, spins = stretch.blend(currents.rates), stretch.blend(currents.spin)
            hazards = currents.hazards(stretch)[1]
            before = np.abs(layout.evaluate(spins[0], particles)[:, 0])
            for k in range(2, len(frames), 2):
                layout.advect(frames[k - 2 : k + 1], step, particles, hazards)
                after = np.abs(layout.evaluate(spins[k], particles)[:, 0])
                total += abs(step) * (before + after) / 2
                before = after
            progress((stretch.times[-1] - start) / self._duration)
        return total, particles.fates

    def ile(self, start: float, progress: Progress) -> Field:
        layout, instant = self._layout, self._currents.stretch(np.array([start]))
        velocity = layout.pack(instant.blend(self._currents.velocity)[0])
        rates = strain_rates(self._stencil, layout.evaluate(velocity, self._seeds))
        bits, fates = self._currents.hazards(instant)[0], np.zeros(len(self._seeds), np.uint8)
        for bit in (GAP, BEACHED):
            weight = layout.evaluate(layout.pack(1.0 * (bits == bit)[:, None]), self._seeds)
            fates[np.abs(weight[:, 0]) > 1e-2] = bit
        progress(1.0)
        return self._from_neighbours(rates[:, -1] if self._duration > 0 else -rates[:, 0], fates)
