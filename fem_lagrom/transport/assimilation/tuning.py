"""The filter's own settings, and how it learns them from the innovations.

The innovations d should be normal, with a covariance S that depends on the settings. After each
analysis, their logarithms take one step of Fisher's scoring towards a higher likelihood of d (Dee,
1995). The curvature is the "average information" of Gilmour, Thompson and Cullis (1995), summed
over the recent analyses.

A coarse model also errs in one direction: it piles up small eddies that are wrong. So each band of
patterns is damped towards the climate, by as much as leaves the innovations uncorrelated with it.
"""

from typing import NamedTuple

import numpy as np

INFLATION, LOCALISATION, UNRESOLVED, SAMPLING = range(4)
NOISE = slice(4, None)
"""The positions of the settings.

INFLATION multiplies the ensemble's covariance in each interval. LOCALISATION is the width of the
Gaussian that tapers it. An observation's error grows by the share UNRESOLVED of its variance in the
climate, for what the model cannot represent, and by the share SAMPLING of that in the ensemble. In
each interval, the model's NOISE is a share of the climate's variance, with one for each band.
"""

_BAND_EDGES = np.array([0.015, 0.06, 0.2, 0.4, 0.65])  # The shares of the patterns between bands.
FIRST_WIDTH = 1 / 8
"""The first localisation, as a share of the mesh's diameter."""
_WIDE = 2.0
_LEFT_OUT = 0.1  # The first noise of a model of modes, as a share of its least pattern's variance.
_LEAST_FIRST_NOISE = 3e-6
_TOLERATED_SURPLUS = 0.15  # Squared innovations may be this much larger than they should be.
_ALARM = 6.0  # What they have beyond that may add up to this.
_MEMORY = 30.0  # The number of analyses over which the information is summed.
_LONGEST_STEP = 0.3
_DAMPING_MEMORY = 15.0  # These two are to the damping as the memory and stiffness to the rest.
_DAMPING_STIFFNESS = 20.0
_DAMPING_PER_NOISE = 30.0  # A band's damping is at most this many times the noise up to it.
_MOST_DAMPING = 0.5
_DAMPING_RISE = 1.15, 0.002  # In one analysis it grows by at most this factor, and this amount.
_REPLACED = 0.5  # The share of the climate's variance in what is damped that comes back as noise.


class _Setting(NamedTuple):
    first: float
    least: float
    most: float
    stiffness: float  # It is added to the information, so that a few reports change little.


_SETTINGS = np.array(
    [
        _Setting(1.02, 1.0, 3.0, 200.0),
        _Setting(FIRST_WIDTH, 0.005, 10.0, 30.0),
        _Setting(1e-3, 1e-10, 1.0, 5.0),
        _Setting(0.05, 1e-3, 3.0, 30.0),
        *[_Setting(3e-3, 1e-10, 1.0, 5.0)] * (len(_BAND_EDGES) + 1),
    ]
)


def bands_of(patterns: int) -> np.ndarray:
    """Return the band of each pattern. A model errs most in those that are smallest."""
    return np.searchsorted(_BAND_EDGES * patterns, np.arange(patterns), "right")


def in_bands(rows: np.ndarray) -> list[np.ndarray]:
    """Split an array that has a row for each pattern. A band may be empty."""
    return np.split(rows, np.ceil(_BAND_EDGES * len(rows)).astype(int))


class Tuning(NamedTuple):
    """The `values` of the settings. The localisation is a share of the mesh's diameter."""

    values: np.ndarray
    is_free: np.ndarray  # Whether each is learnt.
    information: np.ndarray  # (settings, settings)
    damping: np.ndarray  # (bands,): the share of each band that is taken out in an interval.
    damping_information: np.ndarray  # (bands,)
    is_hopeful: bool = False  # Whether the small noise of `for_modes` is still on trial.
    excess: float = 0.0  # The evidence against it.

    @classmethod
    def first(
        cls, inflation: float | None, localisation: float | None, model_noise: float | None
    ) -> "Tuning":
        """Return the settings before any observation. Those that are given stay as they are."""
        given = np.full(len(_SETTINGS), np.nan)
        if inflation is not None:
            given[INFLATION] = inflation
        if localisation is not None:
            given[LOCALISATION] = localisation
        if model_noise is not None:  # It is then the model's only error.
            given[[UNRESOLVED, SAMPLING]] = 0.0
            given[NOISE] = model_noise**2
        is_free = np.isnan(given)
        values = np.where(is_free, _SETTINGS[:, 0], given)
        damping = np.zeros(len(given[NOISE]))
        return cls(values, is_free, np.zeros((len(given),) * 2), damping, damping)

    def widened(self) -> "Tuning":
        """Return the settings with a localisation that tapers little, unless that was given."""
        values = self.values.copy()
        if self.is_free[LOCALISATION]:
            values[LOCALISATION] = _WIDE
        return self._replace(values=values)

    def for_modes(self, patterns: np.ndarray) -> "Tuning":
        """Return the settings with the first noise for a model of modes, unless that was given.

        If its equation is right, it errs by what its modes leave out, which is less than the last
        of the climate's `patterns` (k, r). Too little noise sets off `_with_alarm`. Too much hides
        behind the errors of poor sensors, and would stay for thousands of analyses.

        A coarse model whose climate is only a few patterns counts as a model of those modes.
        """
        if not self.is_free[NOISE].all():
            return self
        variances = np.sum(patterns**2, axis=1)
        noise = max(_LEFT_OUT * variances.min() / variances.max(), _LEAST_FIRST_NOISE)
        values = self.values.copy()
        values[NOISE] = np.minimum(values[NOISE], noise)
        return self._replace(values=values, is_hopeful=True)

    @property
    def noise(self) -> np.ndarray:
        """The model's noise in each band. What is damped out of the forecast becomes unknown."""
        return self.values[NOISE] + _REPLACED * self.damping * (2 - self.damping)

    def learnt(
        self, pulls: np.ndarray, traces: np.ndarray, d: np.ndarray, inverse: np.ndarray
    ) -> "Tuning":
        """Return the settings after the innovations `d` (m,), whose covariance has this `inverse`.

        If D is the derivative of S by a setting's logarithm, that setting's row of the `pulls` is
        D @ inverse @ d, and its entry of the `traces` is that of inverse @ D.
        """
        _, least, most, stiffness = _SETTINGS.T
        weighted = pulls @ inverse
        slopes = (weighted @ d - traces) / 2
        information = (1 - 1 / _MEMORY) * self.information + weighted @ pulls.T / 2
        is_held = np.where(slopes > 0, self.values >= most, self.values <= least)
        free = np.flatnonzero(self.is_free & ~is_held)
        steps = np.linalg.solve(
            (information + np.diag(stiffness))[np.ix_(free, free)], slopes[free]
        )
        values = self.values.copy()
        values[free] *= np.exp(np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP))
        values[free] = np.clip(values[free], least[free], most[free])
        tuning = self._replace(values=values, information=information)
        return tuning._with_alarm(2 * slopes[NOISE].sum(), traces[NOISE].sum())

    def _with_alarm(self, surplus: float, expected: float) -> "Tuning":
        """Give up the noise of `for_modes`, if the innovations keep exceeding what is `expected`.

        The slope by the logarithm of a small noise is small too, so scoring would never raise it.
        The `surplus` over the `expected` square does not depend on its size, and is summed as in
        Page's (1954) test.
        """
        if not (self.is_hopeful and expected > 0):
            return self
        excess = max(self.excess + surplus / expected - _TOLERATED_SURPLUS, 0.0)
        if excess < _ALARM:
            return self._replace(excess=excess)
        values = self.values.copy()
        values[NOISE] = np.maximum(values[NOISE], _SETTINGS[NOISE, 0])
        return self._replace(values=values, is_hopeful=False)

    def with_damping(self, effects: np.ndarray, d: np.ndarray, inverse: np.ndarray) -> "Tuning":
        """Return the damping after the innovations `d`, whose covariance has this `inverse`.

        The `effects` (bands, m) are what each band of the state has added to the forecast. If the
        innovations keep opposing one, the model holds too much of it.
        """
        weighted = effects @ inverse
        information = (1 - 1 / _DAMPING_MEMORY) * self.damping_information
        information += np.sum(weighted * effects, axis=1)
        damping = self.damping - weighted @ d / (information + _DAMPING_STIFFNESS)
        # A model that makes no errors needs none, and chance would give it some.
        most = np.minimum(
            _DAMPING_PER_NOISE * np.maximum.accumulate(self.values[NOISE]), _MOST_DAMPING
        )
        most = np.minimum(most, np.polyval(_DAMPING_RISE, self.damping))
        damping = np.clip(damping, 0, most) * self.is_free[NOISE]
        return self._replace(damping=damping, damping_information=information)
