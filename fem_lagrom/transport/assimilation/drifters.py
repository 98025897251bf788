"""Predicts the fixes of drifters, each of which reports at its own times.

A drifter sets out anew from every fix. If an analysis comes before its next one, it is *adrift*:
its position is then a part of the filter's state, which the other observations correct.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array

from fem_lagrom.particles.domain import Domain
from fem_lagrom.transport.assimilation.observations import Fixes
from fem_lagrom.transport.assimilation.paths import Legs, Paths
from fem_lagrom.transport.assimilation.window import GUESSES, Predictions, Window

LONGEST_GAP = 8.0
"""A drifter is followed for this many of the usual intervals. A later fix only starts it anew."""


class Adrift(NamedTuple):
    """n drifters that are between two fixes."""

    labels: np.ndarray  # (n,)
    since: np.ndarray  # (n,): the time of the last fix.
    points: np.ndarray  # (n, GUESSES, axes)
    cells: np.ndarray  # (n,)
    variations: np.ndarray  # (n, variations, axes), in the order of `Window.variations`.
    noise: np.ndarray  # (n, axes, axes): the covariance that the last fix's error has left.

    @classmethod
    def at(cls, fixes: Fixes, noise: float, variations: int) -> "Adrift":
        """Return drifters that have just reported these `fixes`."""
        count, axes = fixes.points.shape
        return cls(
            fixes.labels,
            fixes.times,
            np.repeat(fixes.points[:, None], GUESSES, axis=1),
            fixes.cells,
            np.zeros((count, variations, axes)),
            np.tile(noise**2 * np.eye(axes), (count, 1, 1)),
        )

    def chosen(self, which: np.ndarray) -> "Adrift":
        return Adrift(*(array[which] for array in self))

    def joined(self, other: "Adrift") -> "Adrift":
        return Adrift(*map(np.concatenate, zip(self, other, strict=True)))


class Voyage(NamedTuple):
    """The drifters of one window, at their next fix or else at the window's end."""

    drifters: Adrift
    targets: np.ndarray  # (n,): the number of the fix at which each has arrived, or -1.
    predictions: Predictions  # Each drifter is one report.


class Drifters:
    """The `fixes`, whose error is `noise` and whose usual `interval` is this long."""

    def __init__(
        self, fixes: Fixes, noise: float, interval: float, paths: Paths, domain: Domain
    ) -> None:
        self.fixes = fixes
        self.is_wild = fixes.cells < 0
        """Whether each fix has been rejected."""
        self._noise = noise
        self._patience = LONGEST_GAP * interval
        self._paths = paths
        self._domain = domain
        good = np.flatnonzero(~self.is_wild)
        self._names, tracks = np.unique(fixes.labels[good], return_inverse=True)
        # Complex numbers sort by their real part first, so these keys rise by drifter and by time.
        self._keys = np.append(tracks + 1j * fixes.times[good], np.inf)
        self._good = np.append(good, -1)
        self._last_time = fixes.times.max(initial=-np.inf)

    def launched(self, after: float, until: float, variations: int) -> Adrift:
        """Return the drifters that set out from the fixes in the interval (after, until]."""
        times = self.fixes.times
        which = (times > after) & (times <= until) & ~self.is_wild
        return Adrift.at(self.fixes.chosen(which), self._noise, variations)

    def _next_fixes(self, drifters: Adrift) -> np.ndarray:
        """Return the number of each drifter's next fix, or -1 if it has none."""
        tracks = np.searchsorted(self._names, drifters.labels)
        found = np.searchsorted(self._keys, tracks + 1j * drifters.since, "right")
        fixes = self._good[found]
        is_own = np.append(self.fixes.labels, "")[fixes] == drifters.labels
        return np.where(is_own, fixes, -1)

    def voyage(self, adrift: Adrift, window: Window) -> Voyage | None:
        """Follow the drifters through the window. Return None if none of them moves in it."""
        first, last = window.times[[0, -1]]
        fresh = self.launched(first, np.nextafter(last, first), len(window.variations))
        drifters = adrift.joined(fresh)
        targets = self._next_fixes(drifters)
        # A drifter with no later fix may still report after these observations end.
        due = np.append(self.fixes.times, max(self._last_time, last))[targets]
        is_kept = due - drifters.since <= self._patience
        if not is_kept.any():
            return None
        drifters = drifters.chosen(is_kept)
        targets = np.where(due <= last, targets, -1)[is_kept]

        has_arrived = targets >= 0
        legs = self._legs(drifters, targets, first, last)
        ends = self._paths.ends_of(legs, window)
        backward = ends.gradients.swapaxes(1, 2)
        moved = drifters._replace(
            points=ends.points.swapaxes(0, 1),
            cells=ends.cells,
            variations=drifters.variations @ backward + ends.variations.swapaxes(0, 1),
            noise=ends.gradients @ drifters.noise @ backward,
        )
        count, axes = legs.targets.shape
        blocks = moved.noise + self._noise**2 * np.eye(axes) * has_arrived[:, None, None]
        predictions = Predictions(
            innovations=ends.innovations.ravel(),
            misses=self._domain.shortest(legs.targets - ends.points).reshape(GUESSES, -1),
            variations=moved.variations.swapaxes(0, 1).reshape(-1, count * axes),
            patterns=ends.patterns.reshape(-1, count * axes),
            stretches=np.repeat((legs.ends - drifters.since) / (legs.ends - legs.starts), axes),
            noise=bsr_array((blocks, np.arange(count), np.arange(count + 1))).toarray(),
            places=np.repeat(ends.middles, axes, axis=0),
            reports=np.repeat(np.arange(count), axes),
            kinds=np.zeros(count * axes, int),
        )
        return Voyage(moved, targets, predictions)

    def _legs(self, drifters: Adrift, targets: np.ndarray, first: float, last: float) -> Legs:
        has_arrived = targets >= 0
        fixes = self.fixes.chosen(targets[has_arrived])
        legs = Legs(
            starts=np.maximum(drifters.since, first),
            ends=np.full(len(targets), last),
            origins=drifters.points.swapaxes(0, 1),
            origin_cells=drifters.cells,
            targets=np.full_like(drifters.points[:, 0], np.nan),
            target_cells=drifters.cells.copy(),
        )
        legs.ends[has_arrived] = fixes.times
        legs.targets[has_arrived] = fixes.points
        legs.target_cells[has_arrived] = fixes.cells
        return legs

    def reject(self, voyage: Voyage, is_wild: np.ndarray) -> np.ndarray:
        """Mark the fixes at which the drifters that are `is_wild` (n,) have arrived.

        Return for each drifter whether it set out from such a fix. Its own is then not at fault.
        """
        drifters = voyage.drifters
        is_misled = np.zeros(len(is_wild), bool)
        for k in np.flatnonzero(is_wild):  # The legs of one drifter are in the order of time.
            if not is_misled[k]:
                fix = voyage.targets[k]
                self.is_wild[fix] = True
                is_same = drifters.labels == self.fixes.labels[fix]
                is_misled |= is_same & (drifters.since == self.fixes.times[fix])
        return is_misled
