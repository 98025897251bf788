"""The memory of a time series, by which `Stochastic` and studies tell bursts from flicker."""

import numpy as np
from scipy.signal import correlate


def memory_of(times: np.ndarray, values: np.ndarray) -> float:
    """The lag at which the autocorrelation first falls to one half. It is NaN for a constant.

    `values` is one series (times,), or an ensemble (members, times) whose members are pooled.
    """
    even = np.linspace(times[0], times[-1], len(times))
    series = np.array([np.interp(even, times, each) for each in np.atleast_2d(values)])
    deviations = series - series.mean()
    if not deviations.std() > 1e-9 * np.abs(series).max():
        return np.nan
    sums = np.sum([correlate(each, each)[len(times) - 1 :] for each in deviations], axis=0)
    correlations = np.append(sums / sums[0], 0.0)
    k = int(np.argmax(correlations <= 0.5))
    lag = k - (0.5 - correlations[k]) / (correlations[k - 1] - correlations[k])
    return float(lag * (even[1] - even[0]))
