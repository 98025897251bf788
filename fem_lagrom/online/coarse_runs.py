"""Runs of a coarse model, which controls its steps as the full model does.

`ReducedModel` comes here if its system is on a mesh. Such a model has no training states, so the
sizes by which errors are judged come from the run itself.
"""

from typing import TYPE_CHECKING

import numpy as np

from fem_lagrom.online import radau
from fem_lagrom.online.dynamics import Dynamics
from fem_lagrom.online.integrators import Runs, by_radau, by_runge_kutta
from fem_lagrom.online.noise import Noise
from fem_lagrom.online.runge_kutta import FADED, LARGEST_NORM, LEAST_STEPS, Control

if TYPE_CHECKING:
    from fem_lagrom.online.model import ReducedModel

_RADAU_STEPS = 100  # A stiff run needs about this many factorisations.
# It is a fraction of the model's tolerance, as this norm averages the fields.
_RADAU_TOLERANCE = 0.1


def coarse_runs(
    model: "ReducedModel",
    dynamics: Dynamics,
    starts: np.ndarray,
    times: np.ndarray,
    noises: list[Noise],
    may_be_implicit: bool,
) -> Runs:
    """Integrate from `starts` (1 or LANES, r).

    Implicit steps are taken only if they are cheaper.
    """
    mesh, span, tolerance = model.system.mesh, float(times[-1] - times[0]), model.tolerance or 0.0
    assert mesh is not None
    breaks = model.system.breakpoints(model.parameters, times[0], times[-1])
    longest = span / LEAST_STEPS if model.system.is_unsteady else np.inf
    longest = min([longest, *(noise.memory for noise in noises if not noise.is_silent)])

    explicit_work = span / model.step * 2 * dynamics.work
    implicit_work = _RADAU_STEPS * model.rank * (5 * model.rank**2 + dynamics.work)
    if may_be_implicit and implicit_work < explicit_work:
        floors = _floors(dynamics, starts[0], times[0], model.step)
        implicit = radau.Control(_RADAU_TOLERANCE * tolerance, floors, longest, LARGEST_NORM)
        runs = by_radau(dynamics, starts, times, breaks, implicit, model.step)
    else:
        control = Control(span, LARGEST_NORM)
        if tolerance:
            floors, faded = np.zeros(len(mesh.fields)), FADED * tolerance
            control = Control(span, LARGEST_NORM, tolerance, longest, mesh.fields, floors, faded)
        runs = by_runge_kutta(dynamics, starts, times, breaks, control, float(model.step), noises)

    if not mesh.evolving.all():
        for states in runs.coefficients.swapaxes(0, 1):
            states[:] = dynamics.with_multipliers(times, states, 1e-4 * model.step)
    return runs


def _floors(dynamics: Dynamics, start: np.ndarray, time: float, step: float) -> np.ndarray:
    """Return for each of the r entries the size below which its error is not relative."""
    assert dynamics.mesh is not None
    reach = np.abs(start) + step * np.abs(dynamics.slopes(time, start[None])[0])
    sizes = np.full(len(start), reach.max())
    for first, stop, stride, _ in dynamics.mesh.fields:
        sizes[first:stop:stride] = np.sqrt(np.mean(reach[first:stop:stride] ** 2))
    return np.where(sizes > 0, sizes, FADED * (reach.max() or 1.0))
