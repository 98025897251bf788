"""Measures the memory of a time series, which tells slow bursts from fast flicker.

`Stochastic` is fitted to the memory of the energy, and a study writes it to errors.csv.
"""

import numpy as np
from scipy.signal import correlate


def memory_of(times: np.ndarray, values: np.ndarray) -> float:
    """The lag at which the sample autocorrelation of `values` (times,) first falls to one half.

    Uneven times are first interpolated to even ones. The result is NaN for a constant series.
    """
    even = np.linspace(times[0], times[-1], len(times))
    series = np.interp(even, times, values)
    deviations = series - series.mean()
    if not deviations.std() > 1e-9 * np.abs(series).max():
        return np.nan
    covariances = correlate(deviations, deviations)[len(times) - 1 :]
    correlations = np.append(covariances / covariances[0], 0.0)
    k = int(np.argmax(correlations <= 0.5))
    lag = k - (0.5 - correlations[k]) / (correlations[k - 1] - correlations[k])
    return float(lag * (even[1] - even[0]))
