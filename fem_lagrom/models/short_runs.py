"""Runs by which later stages fit and judge a model. They give arrays, and no warnings."""

import numpy as np

from fem_lagrom.core.times import increasing_times
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.stepping.driver import RunRequest, common_times, integrate
from fem_lagrom.models.stepping.integrators import RunResult


def trial_run(
    model: ReducedModel, start: np.ndarray, times: np.ndarray, budget: float
) -> RunResult:
    """Run from the state `start` at times[0], and end once the `budget` of work is spent."""
    return integrate([RunRequest(model.runnable, start, times, model.system.noise)], budget)[0]


def forecast_coefficients(
    model: ReducedModel, starts: np.ndarray, times: np.ndarray, noisy: bool = False
) -> np.ndarray:
    """Return the coefficients (n, times, r) of runs from `starts` (n, r) over rows of `times`.

    If the runs are `noisy`, each is another member of an ensemble.
    """
    noise = model.system.noise
    # The model's own noise belongs to its times, but a new member's is as good at any time.
    may_shift = noisy or noise is None or noise.is_silent
    common = common_times(model.runnable, times) if may_shift else None
    rows = (
        map(increasing_times, times) if common is None else [increasing_times(common)] * len(times)
    )
    requests = []
    for k, (start, row) in enumerate(zip(starts, rows, strict=True)):
        own = noise.for_member(k + 1, noise.seed) if noise and noisy else noise
        requests.append(RunRequest(model.runnable, model.runnable.checked_state(start), row, own))
    return np.array([result.coefficients for result in integrate(requests)])
