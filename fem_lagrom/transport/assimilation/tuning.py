"""The filter's own settings, and how it learns them from the innovations.

The innovations d should be normal, with a covariance S that depends on the settings. After each
analysis, their logarithms take one step of Fisher's scoring towards a higher likelihood of d (Dee,
1995). The curvature is the "average information" of Gilmour, Thompson and Cullis (1995), summed
over the recent analyses.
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

_BAND_EDGES = np.array([0.03, 0.17, 0.5])  # The shares of the patterns at which a new band begins.
FIRST_WIDTH = 1 / 8
"""The first localisation, as a share of the mesh's diameter."""
_MEMORY = 30.0  # The number of analyses over which the information is summed.
_LONGEST_STEP = 0.3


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


class Tuning(NamedTuple):
    """The `values` of the settings. The localisation is a share of the mesh's diameter."""

    values: np.ndarray
    is_free: np.ndarray  # Whether each is learnt.
    information: np.ndarray  # (settings, settings)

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
        return cls(np.where(is_free, _SETTINGS[:, 0], given), is_free, np.zeros((len(given),) * 2))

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
        return Tuning(values, self.is_free, information)
