"""A check of forecasts that reach further than the next report.

The filter takes the model's errors as new in every interval, so their effect grows as the square
root of time. That of a wrong equation grows in proportion to time. One interval hides the gap.
"""

import numpy as np

from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.stepping.driver import RunRequest, integrate
from fem_lagrom.transport.assimilation.climate import Metric

_SHORT_LEAD = 3  # A wave of the wrong speed may be back in phase after the long lead.
_LONG_LEAD = 10  # A hindcast spans this many analyses, or a third of a short record.
_STARTS = 4
_MEMBERS = 8


def error_over_spread(
    model: ReducedModel, times: np.ndarray, members: np.ndarray, metric: Metric, seed: int
) -> float:
    """Return by how many times their spread the latest hindcasts miss the later analyses.

    The `model` has the filter's damping and noise, and `members` is (times, members, r). The result
    is the least of several hindcasts, so that chance does not count, at the worse of two leads.
    It is 0 if the record is too short.
    """
    lead = min(_LONG_LEAD, len(times) // 3)
    if lead < _SHORT_LEAD:
        return 0.0
    earliest = max(len(times) - 1 - _STARTS * lead, len(times) // 3)
    noise = model.system.noise
    ratios = []
    for first in np.linspace(earliest, len(times) - 1 - lead, _STARTS).astype(int):
        rows = np.unique(first + np.array([0, _SHORT_LEAD, lead]))
        span = times[rows]
        starts = [members[first].mean(axis=0), *members[first, :_MEMBERS]]
        requests = [
            RunRequest(model.runnable, state, span, noise and noise.for_member(k, seed))
            for k, state in enumerate(starts)
        ]
        best, *others = (run.coefficients[1:] for run in integrate(requests))
        errors = metric.squares(members[rows[1:]].mean(axis=1) - best)
        variances = np.mean([metric.squares(run - best) for run in others], axis=0)
        ratios.append(np.sqrt(errors / np.where(variances > 0, variances, np.inf)))
    return float(np.nan_to_num(ratios).min(axis=0).max())
