"""Many short runs of one reduced model, integrated side by side.

A study's forecasts and the windows of an FTLE series each need hundreds of short runs. If the
equations do not depend on the time, LANES of those runs can share each vector instruction.
"""

import numpy as np

from fem_lagrom.core.llvm.vectors import LANES
from fem_lagrom.online.model import ReducedModel, Trajectory, is_adaptive, with_noise_of

_MOST_COEFFICIENTS = 2**24  # `restarted` holds no more than this many.


def forecasts(
    model: ReducedModel, starts: np.ndarray, times: np.ndarray, noisy: bool = False
) -> np.ndarray:
    """Return the coefficients (n, times, r) of runs from `starts` (n, r) over rows of `times`.

    If the runs are `noisy`, each is another member of an ensemble.
    """
    seed = model.system.noise.seed if model.system.noise else 0
    models = [with_noise_of(model, noisy * (k + 1), seed) for k in range(len(starts))]
    if (noisy or not _has_noise(model)) and _may_share_steps(models[0], times):
        runs = model._solve_in_groups(starts, times[0], models)
    else:
        requests = zip(models, starts, times, strict=True)
        runs = [each._solve(start[None], own, [each])[0] for each, start, own in requests]
    return np.array([run.coefficients for run in runs])


def restarted(run: Trajectory, times: np.ndarray) -> np.ndarray | None:
    """Return `run.at(row)` for each row of `times`, as an array (windows, frames, r).

    Return None if the windows cannot be integrated side by side, or if that would gain nothing.
    """
    model, origin = run.model, run.coefficients[:1]
    if len(times) < LANES or times.size * model.rank > _MOST_COEFFICIENTS or model.system.mesh:
        return None
    if _has_noise(model) or not _may_share_steps(model, times) or model._is_unfamiliar(origin):
        return None
    numbers = np.searchsorted(run.times, times[:, 0]).clip(max=len(run.times) - 1)
    starts, is_forward = run.coefficients[numbers], times[0, -1] > times[0, 0]
    is_stored = np.array_equal(run.times[numbers], times[:, 0])
    if not (is_forward and is_stored and np.isfinite(starts).all()):
        return None
    runs = model._solve_in_groups(starts, times[0], [model] * len(starts), origin)
    return np.array([each.coefficients for each in runs])


def _has_noise(model: ReducedModel) -> bool:
    return model.system.noise is not None and not model.system.noise.is_silent


def _may_share_steps(model: ReducedModel, times: np.ndarray) -> bool:
    """Tell whether runs over the rows of `times` can all take the steps of the first row."""
    if model.system.is_unsteady or is_adaptive(model):
        return False
    leads = times - times[:, :1]
    return np.allclose(leads, leads[0], rtol=1e-9, atol=0)
