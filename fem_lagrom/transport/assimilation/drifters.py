"""Predicts the fixes of drifters, each of which reports at its own times.

A drifter sets out anew from every fix. If an analysis comes before its next one, it is *adrift*:
its position is then a part of the filter's state, which the other observations correct.
"""

from typing import Literal, NamedTuple

import numpy as np

from fem_lagrom.particles.domain import Domain
from fem_lagrom.transport.assimilation.observations import Fixes
from fem_lagrom.transport.assimilation.paths import Legs, Paths
from fem_lagrom.transport.assimilation.update import KalmanUpdate, Unknowns, Update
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
    gradients: np.ndarray  # (n, axes, axes): the derivative of its position by that at the start.
    predictions: Predictions  # Their `reports` are the targets.

    def chosen(self, which: np.ndarray) -> "Voyage":
        predictions = self.predictions.chosen(np.repeat(which, self.gradients.shape[-1]))
        return Voyage(
            self.drifters.chosen(which), self.targets[which], self.gradients[which], predictions
        )


class Drifters:
    """The `fixes`, whose error is `noise` and whose usual `interval` is this long."""

    def __init__(
        self, fixes: Fixes, noise: float, interval: float, paths: Paths, domain: Domain
    ) -> None:
        self.fixes = fixes
        self._noise = noise
        self._patience = LONGEST_GAP * interval
        self._paths = paths
        self._domain = domain
        self._order = np.argsort(fixes.times, kind="stable")
        self._sorted_times = fixes.times[self._order]
        # These arrays have one more entry, at -1, which stands for a fix that we do not have.
        inside = np.flatnonzero(fixes.cells >= 0)
        self._inside = np.append(inside, -1)
        self._is_wild = np.append(fixes.cells < 0, False)
        self._labels = np.append(fixes.labels, "")
        self._times = np.append(fixes.times, fixes.times.max(initial=-np.inf))
        # Complex numbers sort by their real part first, so these keys rise by drifter and by time.
        self._names, tracks = np.unique(fixes.labels[inside], return_inverse=True)
        self._keys = tracks + 1j * fixes.times[inside]

    @property
    def is_wild(self) -> np.ndarray:
        """Whether each fix has been rejected."""
        return self._is_wild[:-1]

    def within(self, after: float, until: float) -> np.ndarray:
        """Return the numbers of the fixes in the interval (after, until], in the order of time."""
        return self._order[slice(*np.searchsorted(self._sorted_times, [after, until], "right"))]

    def launched(self, after: float, until: float, variations: int) -> Adrift:
        """Return the drifters that set out from the fixes in the interval (after, until]."""
        which = self.within(after, until)
        return Adrift.at(self.fixes.chosen(which[~self._is_wild[which]]), self._noise, variations)

    def _fixes_from(self, drifters: Adrift, side: Literal["left", "right"]) -> np.ndarray:
        """Return each drifter's first fix from ("left") or after ("right") its start, or -1."""
        keys = np.searchsorted(self._names, drifters.labels) + 1j * drifters.since
        fixes = self._inside[np.searchsorted(self._keys, keys, side)]
        return np.where(self._labels[fixes] == drifters.labels, fixes, -1)

    def _origins(self, drifters: Adrift) -> np.ndarray:
        """Return the fix from which each set out, or -1 if that was before these observations."""
        fixes = self._fixes_from(drifters, "left")
        return np.where(self._times[fixes] == drifters.since, fixes, -1)

    def voyage(self, adrift: Adrift, window: Window) -> Voyage | None:
        """Follow the drifters through the window. Return None if none of them moves in it."""
        first, last = window.times[[0, -1]]
        fresh = self.launched(first, np.nextafter(last, first), len(window.variations))
        drifters = adrift.joined(fresh)
        targets = self._fixes_from(drifters, "right")
        # A drifter with no later fix may still report after these observations end.
        due = np.where(targets < 0, max(self._times[-1], last), self._times[targets])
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
        noise = np.zeros((count, axes, count, axes))
        noise[np.arange(count), :, np.arange(count)] = blocks
        predictions = Predictions(
            innovations=ends.innovations.ravel(),
            misses=self._domain.shortest(legs.targets - ends.points).reshape(GUESSES, -1),
            variations=moved.variations.swapaxes(0, 1).reshape(-1, count * axes),
            patterns=ends.patterns.reshape(-1, count * axes),
            stretches=np.repeat((legs.ends - drifters.since) / (legs.ends - legs.starts), axes),
            noise=noise.reshape(count * axes, -1),
            places=np.repeat(ends.middles, axes, axis=0),
            reports=np.repeat(targets, axes),
            kinds=np.zeros(count * axes, int),
        )
        return Voyage(moved, targets, ends.gradients, predictions)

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

    def reject(self, voyage: Voyage, is_off: np.ndarray) -> np.ndarray:
        """Mark the wild fixes, and tell which of the drifters that arrived are not to be used.

        Each of those `is_off` or not. One that set out from a wild fix is no witness against its
        next one.
        """
        arrived = voyage.targets >= 0
        origins = self._origins(voyage.drifters)[arrived]
        for origin, target in zip(origins[is_off], voyage.targets[arrived][is_off], strict=True):
            self._is_wild[target] = not self._is_wild[origin]  # Legs come in the order of time.
        return is_off | self._is_wild[origins]

    def updated(
        self, voyage: Voyage | None, window: Window, update: Update, shift: np.ndarray
    ) -> Adrift:
        """Return the drifters after an `update` at the window's end, whose parameters `shift`."""
        end = window.times[-1]
        adrift = self.launched(np.nextafter(end, -np.inf), end, len(window.variations))
        if voyage is None:
            return adrift
        gradients = np.broadcast_to(np.eye(adrift.points.shape[-1]), adrift.noise.shape)
        is_misled = self._is_wild[self._origins(voyage.drifters)]
        if (is_adrift := (voyage.targets < 0) & ~is_misled).any():
            voyage = voyage.chosen(is_adrift)
            change, variations = _corrections(voyage.predictions, update, shift)
            moved = voyage.drifters._replace(variations=variations)
            adrift = moved.joined(adrift)
            adrift.points[: len(change), 0] += change
            gradients = np.concatenate([voyage.gradients, gradients])
        if isinstance(update, KalmanUpdate):
            self._refine_origins(adrift, gradients, update, shift)
        return adrift

    def _refine_origins(
        self, adrift: Adrift, gradients: np.ndarray, update: KalmanUpdate, shift: np.ndarray
    ) -> None:
        """Move the drifters as if each had set out from the best estimate of its last fix.

        That fix has just been assimilated, so its error would otherwise count twice. If R is the
        covariance of its miss for a given state, the share noise^2 / R of that miss is its error.
        """
        predictions = update.covariance.predictions
        origins = self._origins(adrift)
        is_wanted = (predictions.kinds == 0) & np.isin(predictions.reports, origins)
        if not is_wanted.any():
            return
        numbers = np.flatnonzero(is_wanted).reshape(-1, gradients.shape[-1])
        order = np.argsort(origins)
        rows = order[np.searchsorted(origins[order], predictions.reports[numbers[:, 0]])]
        errors = update.covariance.errors[numbers[:, :, None], numbers[:, None]]
        shares = gradients[rows] @ np.linalg.inv(errors) * self._noise**2
        change, variations = _corrections(predictions.chosen(is_wanted), update, shift)
        misses = update.innovations[numbers] - change
        adrift.points[rows, 0] -= np.einsum("nab,nb->na", shares, misses)
        adrift.variations[rows] += variations @ shares.swapaxes(1, 2)
        adrift.noise[rows] -= self._noise**2 * shares @ gradients[rows].swapaxes(1, 2)


def _corrections(
    predictions: Predictions, update: Update, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the change (n, axes) of predicted positions, and their variations as in `Adrift`."""
    unknowns = Unknowns(predictions.variations, predictions.patterns, predictions.places)
    change, variations = update.applied(unknowns, shift)
    change = change.reshape(-1, predictions.places.shape[1])
    return change, variations.reshape(-1, *change.shape).swapaxes(0, 1)
