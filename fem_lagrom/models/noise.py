"""The random forcing that a closure adds to a reduced model, as a seeded function of time.

The noise is linear between independent normal values, called knots, that lie one `memory` apart. It
has no state, so a run that is restarted, or that stops at other times, meets the same noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_lagrom.core.checks import require_memory
from fem_lagrom.models.modal.modal_kernel import Forcing

_BLOCK = 64  # The number of knots from each seeding of the generator.


def _knots(stream: tuple[int, ...], first: int, end: int, width: int) -> np.ndarray:
    """Return the knots numbered from `first` up to `end`, as an array (knots, width)."""
    blocks = range(first // _BLOCK, (end - 1) // _BLOCK + 1)
    seeds = ([*stream, abs(block), int(block < 0)] for block in blocks)
    values = [np.random.default_rng(seed).normal(size=(_BLOCK, width)) for seed in seeds]
    return np.concatenate(values)[first % _BLOCK :][: end - first]


@dataclass(frozen=True, eq=False)
class Noise:
    """a' gains mixing @ z(t) + surge y(t) (a - centre), for quick noise z and slow noise y."""

    mixing: np.ndarray  # (r, r)
    memory: float
    centre: np.ndarray  # (r,)
    surge: float = 0.0
    surge_memory: float = 1.0
    seed: int = 0
    member: int = 0
    spares_first: bool = False
    """Whether member 0 gets no noise, so that it is the best single forecast."""

    @property
    def is_silent(self) -> bool:
        return self.spares_first and self.member == 0

    def for_member(self, member: int, seed: int) -> "Noise":
        """Return the noise of one member of an ensemble. Member 0 keeps the model's own noise."""
        return replace(self, member=member, seed=seed) if member else self

    def knots(self, first: int, end: int) -> np.ndarray:
        """Return the added force and then the rate of growth, with the shape (knots, r + 1)."""
        if self.is_silent:
            return np.zeros((end - first, len(self.centre) + 1))
        force = _knots((self.seed, self.member, 0), first, end, len(self.centre)) @ self.mixing.T
        places = np.arange(first, end) * self.memory / self.surge_memory
        low = int(np.floor(places[0]))
        high = int(np.ceil(places[-1])) + 1
        slow = _knots((self.seed, self.member, 1), low, high, 1)[:, 0]
        return np.column_stack([force, self.surge * np.interp(places, np.arange(low, high), slow)])


def forcing_of(noises: list[Noise], start: float, end: float) -> Forcing:
    """Pack the knots between two times for the compiled loop, with one member for each noise."""
    if all(noise.is_silent for noise in noises):
        return Forcing(np.empty((0, 0)), 0.0, 1.0, np.empty(0))
    memory = noises[0].memory
    count = (end - start) / min(memory, noises[0].surge_memory) + memory / noises[0].surge_memory
    size = 24.0 * count * len(noises) * (len(noises[0].centre) + 1)
    require_memory(size, "The model's noise", "Its memory is too short for the model's step.")
    first = int(np.floor(start / memory)) - 1
    last = int(np.ceil(end / memory)) + 2
    knots = np.stack([noise.knots(first, last) for noise in noises], axis=-1)
    return Forcing(knots.reshape(len(knots), -1), first * memory, memory, noises[0].centre)
