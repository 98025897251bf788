"""The two ways to integrate a reduced model: explicit Runge-Kutta steps, and implicit Radau IIA.

Both loops are compiled. The functions here call them for a few hundredths of a second at a time,
because Python handles a signal such as Ctrl-C only between those calls.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.precision import SHARE_OF_ERROR
from fem_lagrom.online import radau, runge_kutta
from fem_lagrom.online.dynamics import Dynamics
from fem_lagrom.online.noise import Noise, forcing_of
from fem_lagrom.online.slopes import room_for_slopes

_WORK_PER_CALL = 1e8  # It is counted in multiplications, as in `Dynamics.work`.
_MOST_STEPS = 1e15
_MOST_EVALUATIONS = 1e8  # Adaptive steps that need more between two stops have stalled.
_STIFF = 500  # A model is stiff if this many RK4 steps fit in the step that follows the snapshots.
_STIFF_DECAY = 2.5  # The same bound, as a rate times that step, for a mode that only decays.
_TRIAL_STEPS = 20
_FAMILIAR = 1.5  # A state is unfamiliar if it is this many times as far out as any in training.


class Runs(NamedTuple):
    """The results of an integration. Coefficients that were not reached are NaN."""

    coefficients: np.ndarray  # (times, members, r)
    blow_up: np.ndarray  # (members,): the time at which each blew up, or NaN.
    work: float  # The approximate number of multiplications.


@dataclass(frozen=True, eq=False)
class AutomaticStep:
    """How a step was chosen, so that it can be chosen again at other parameter values."""

    times: np.ndarray  # (samples,)
    states: np.ndarray  # (samples, r): some of the training snapshots.
    longest: float  # The longest step that follows the snapshots.
    step: float = np.inf  # The one that was chosen.
    presumed: bool = False
    """Format 1 does not say who chose its step, so that one changes only if it is unstable."""
    decay: float = 0.0
    """The fastest rate, if its mode decays more than it oscillates."""
    sizes: np.ndarray | None = None
    """(r,): the amount of each mode that changes some field by that field's own size."""

    def truncated(self, r: int) -> "AutomaticStep":
        sizes = None if self.sizes is None else self.sizes[:r]
        return replace(self, states=self.states[:, :r], sizes=sizes)

    @property
    def is_stiff(self) -> bool:
        return self.longest > _STIFF * self.step or self.decay * self.longest > _STIFF_DECAY

    def mode_sizes(self, scale: float) -> np.ndarray:
        """Return the `sizes`, or `scale` for every mode of a model that was stored without them."""
        return np.full(self.states.shape[1], scale or 1.0) if self.sizes is None else self.sizes

    def is_unfamiliar(self, starts: np.ndarray, scale: float) -> bool:
        """Tell whether any of the `starts` (members, r) lies far outside the training states."""
        centre, sizes = self.states.mean(axis=0), self.mode_sizes(scale)
        trained, asked = (
            np.linalg.norm((states - centre) / sizes, axis=1).max()
            for states in (self.states, starts)
        )
        return bool(asked > _FAMILIAR * trained + 0.05)

    def including(self, time: float, starts: np.ndarray) -> "AutomaticStep":
        times = np.append(self.times, np.full(len(starts), time))
        return replace(self, times=times, states=np.vstack([self.states, starts]))

    def chosen_for(self, dynamics: Dynamics, scale: float, stride: int = 1) -> "AutomaticStep":
        """Choose a step well inside RK4's stability limit, 2.8 over the fastest rate at the
        samples.
        """
        sizes = self.mode_sizes(scale)
        samples = zip(self.times[::stride], self.states[::stride], strict=True)
        jacobians = np.array([dynamics.jacobian(time, a, sizes) for time, a in samples])
        rates = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0)).ravel()
        fastest = rates[np.abs(rates).argmax()]
        rate = max(float(abs(fastest)), 1e-300)
        if self.presumed and rate * self.longest < 2:
            return replace(self, step=self.longest)
        decay = rate if -fastest.real > abs(fastest.imag) else 0.0
        return replace(self, step=min(0.25 / rate, self.longest), decay=decay)


def _first_history(
    dynamics: Dynamics, starts: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    history = np.full((len(times), *starts.shape), np.nan)
    history[0] = dynamics.imposed(np.full(len(starts), times[0]), starts)
    return history, np.full(len(starts), np.nan)


def by_runge_kutta(
    dynamics: Dynamics,
    starts: np.ndarray,
    times: np.ndarray,
    breakpoints: np.ndarray,
    control: runge_kutta.Control,
    step: float,
    noises: list[Noise],
    budget: float = np.inf,
) -> Runs:
    """Integrate from `starts` (1 or LANES, r), with steps that land on the `breakpoints`.

    The classical RK4 method takes the fixed `step`. With a tolerance, the 3/8 rule adapts it.
    `noises` has one for each member, or is empty. The run ends early if it has spent its `budget`.
    """
    if not control.tolerance and not times[-1] - times[0] <= _MOST_STEPS * step:
        raise InputError(f"That is more than {_MOST_STEPS:g} steps of {step:g}. Stop sooner.")
    method = runge_kutta.THREE_EIGHTHS if control.tolerance else runge_kutta.CLASSICAL
    stops = np.union1d(times, breakpoints) if len(breakpoints) else times
    history, _ = _first_history(dynamics, starts, stops)
    modal, mesh = dynamics.kernels(len(starts))
    workspace = runge_kutta.workspace_for(history[0], len(control.fields))
    clock, step_work = (
        runge_kutta.Clock(float(times[0]), step),
        4 * dynamics.work * len(starts) ** 0.5,
    )
    done, work, pause = 1, 0.0, np.inf
    while done < len(stops) and work < budget and np.isnan(workspace.blow_up).any():
        attempts = max(int(min(_WORK_PER_CALL, budget - work) / step_work), 1)
        if modal and noises:  # The noise is drawn only as far as this call can go.
            longest = control.longest if control.tolerance else step
            pause = clock.time + attempts * longest
            forcing = forcing_of(noises, clock.time, min(pause + longest, times[-1]))
            modal = modal._replace(forcing=forcing)
        reached, attempts, moment = runge_kutta.advance(
            modal, mesh, method, control, workspace, clock, stops[done:], history[done:], pause,
            attempts,
        )  # fmt: skip
        clock = runge_kutta.Clock(*moment)
        done, work = done + reached, work + attempts * step_work
    if len(breakpoints):
        history = history[np.searchsorted(stops, times)]
    return Runs(history, workspace.blow_up, work)


def in_cheapest_precision(
    dynamics: Dynamics, start: np.ndarray, time: float, step: float, accepted_per_step: float
) -> Dynamics:
    """Return the dynamics with single-precision tensors, if a short run shows that they do no harm.

    They may add a tenth of the error of RK4 with this `step`, or of the relative error that is
    already accepted in each step, whichever is larger.
    """
    if (rounded := dynamics.in_single_precision()) is None or not np.isfinite(step):
        return dynamics
    times = time + np.array([0, _TRIAL_STEPS * step])
    control = runge_kutta.Control(float(np.ptp(times)), np.inf)

    def final_state(candidate: Dynamics, h: float) -> np.ndarray:
        runs = by_runge_kutta(candidate, start[None], times, times[:0], control, h, [])
        return runs.coefficients[-1, 0]

    exact = final_state(dynamics, step)
    added, step_error = (
        np.linalg.norm(final_state(*other) - exact)
        for other in ((rounded, step), (dynamics, step / 2))
    )
    accepted = max(step_error, _TRIAL_STEPS * accepted_per_step * np.linalg.norm(exact))
    return rounded if added < SHARE_OF_ERROR * accepted else dynamics


def by_radau(
    dynamics: Dynamics,
    starts: np.ndarray,
    times: np.ndarray,
    breakpoints: np.ndarray,
    control: radau.Control,
    first_step: float,
    budget: float = np.inf,
) -> Runs:
    """Integrate by adaptive Radau IIA steps, which also land on the forcing's `breakpoints`.

    They end early if they have spent their `budget` of work.
    """
    history, blow_up = _first_history(dynamics, starts, times)
    stops = np.union1d(times, breakpoints)
    kernels = (*dynamics.kernels(), room_for_slopes(dynamics.rank))
    per_call, work = int(_WORK_PER_CALL / dynamics.work) + 20 * starts.shape[1], 0.0
    for member in range(len(starts)):
        state, states = history[0, member].copy(), np.full((len(stops), starts.shape[1]), np.nan)
        done, time, step, since_stop = 0, float(times[0]), float(first_step), 0
        while done < len(stops) and work < budget:
            reached, time, step, spent = radau.advance(
                *kernels, control, state, time, step, stops[done:], states[done:], per_call
            )
            done, work = done + reached, work + spent * dynamics.work
            since_stop = 0 if reached else since_stop + spent
            if step == 0 or since_stop > _MOST_EVALUATIONS:
                blow_up[member] = time
                break
        history[1:, member] = dynamics.imposed(times[1:], states[np.searchsorted(stops, times[1:])])
    return Runs(history, blow_up, work)
