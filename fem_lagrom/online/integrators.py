"""The two ways to integrate a reduced model: RK4 with a fixed step, and adaptive Radau IIA.

Both loops are compiled. The functions here call them for a few hundredths of a second at a time,
because Python handles a signal such as Ctrl-C only between those calls.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.online import kernel, radau
from fem_lagrom.online.dynamics import Dynamics
from fem_lagrom.online.noise import Noise, forcing_of

_WORK_PER_CALL = 1e8  # In multiplications, as `Dynamics.work` counts them.
_MOST_STEPS = 1e15
_MOST_EVALUATIONS = 1e8  # Adaptive steps that need more between two stops have stalled.
_STIFF = 500  # RK4 steps in the longest step that would still follow the snapshots.
_STIFF_DECAY = 2.5  # The same bound, as a rate times that step, for a mode that only decays.
_FAMILIAR = 1.5  # A state this many times as far out as any in training is unlike them.


class Runs(NamedTuple):
    """The results of an integration. Coefficients that were not reached are NaN."""

    coefficients: np.ndarray  # (times, members, r)
    blow_up: np.ndarray  # (members,): the time at which each blew up, or NaN.
    work: float  # In multiplications, roughly.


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
        """The `sizes`, or `scale` for every mode of a model that was stored without them."""
        return np.full(self.states.shape[1], scale or 1.0) if self.sizes is None else self.sizes

    def is_unfamiliar(self, starts: np.ndarray, scale: float) -> bool:
        """Whether any of the `starts` (members, r) lies far outside the training states."""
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
        """Well inside RK4's limit of 2.8 / rate, for the fastest rate at the samples."""
        dynamics, sizes = dynamics.private(), self.mode_sizes(scale)
        samples = zip(self.times[::stride], self.states[::stride], strict=True)
        jacobians = np.array([dynamics.jacobian(time, a, sizes) for time, a in samples])
        rates = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0)).ravel()
        fastest = rates[np.abs(rates).argmax()]
        rate = max(float(abs(fastest)), 1e-300)
        if self.presumed and rate * self.longest < 2:
            return replace(self, step=self.longest)
        decay = rate if -fastest.real > abs(fastest.imag) else 0.0
        return replace(self, step=min(0.25 / rate, self.longest), decay=decay)


def _begun(
    dynamics: Dynamics, starts: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    history = np.full((len(times), *starts.shape), np.nan)
    history[0] = dynamics.imposed(np.full(len(starts), times[0]), starts)
    return history, np.full(len(starts), np.nan)


def by_rk4(
    dynamics: Dynamics,
    starts: np.ndarray,
    times: np.ndarray,
    step: float,
    limit: float,
    noises: list[Noise],
    budget: float = np.inf,
) -> Runs:
    """For starts (1 or LANES, r). A member has blown up once a coefficient passes `limit`.

    `noises` has one for each member, or is empty. The run ends at the last time that it can reach
    within its `budget` of work.
    """
    history, blow_up = _begun(dynamics, starts, times)
    state, step_work = history[0].T.flatten(), 4 * dynamics.work * np.sqrt(len(starts))
    with np.errstate(over="ignore"):
        steps = np.maximum(np.ceil(np.diff(times) / step * (1 - 1e-9)), 1)
        steps = steps[np.cumsum(steps) * step_work <= budget]
    if steps.sum() > _MOST_STEPS:
        raise InputError(f"That is more than {_MOST_STEPS:g} steps of {step:g}. Stop sooner.")
    most = max(1, int(_WORK_PER_CALL / step_work))
    for first, part, counts in _portions(times, steps.astype(np.int64), most):
        forcing = forcing_of(noises, part[0], part[-1])
        stored = np.empty((1, *starts.shape)) if first is None else history[first + 1 :]
        kernel.advance(*dynamics, forcing, state, part, counts, limit, stored, blow_up)
        if not np.isnan(blow_up).any():
            break
    return Runs(history, blow_up, float(steps.sum() * step_work))


def _portions(
    times: np.ndarray, steps: np.ndarray, most: int
) -> Iterator[tuple[int | None, np.ndarray, np.ndarray]]:
    """Cut a run, with steps[n] steps in interval n, into portions of at most `most` steps.

    Each has the number of its first interval, its times and its counts of steps. The number is
    None if the portion ends inside a long interval, where no state is to be stored.
    """
    totals, n = np.cumsum(steps), 0
    while n < len(steps):
        end = int(np.searchsorted(totals, totals[n] - steps[n] + most, side="right"))
        if end > n:
            yield n, times[n : end + 1], steps[n:end]
            n = end
            continue
        h = (times[n + 1] - times[n]) / steps[n]
        for done in range(0, steps[n], most):
            count = min(most, steps[n] - done)
            part = times[n] + h * np.array([done, done + count])
            if is_last := done + count == steps[n]:
                part[1] = times[n + 1]
            yield n if is_last else None, part, np.array([count])
        n += 1


def by_radau(
    dynamics: Dynamics,
    starts: np.ndarray,
    times: np.ndarray,
    landmarks: np.ndarray,
    control: radau.Control,
    first_step: float,
    budget: float = np.inf,
) -> Runs:
    """Adaptive runs, whose steps also land on the forcing's `landmarks`.

    They end early if they have spent their `budget` of work.
    """
    history, blow_up = _begun(dynamics, starts, times)
    stops = np.union1d(times, landmarks)
    per_call, work = int(_WORK_PER_CALL / dynamics.work) + 20 * starts.shape[1], 0.0
    for member in range(len(starts)):
        state, states = history[0, member].copy(), np.full((len(stops), starts.shape[1]), np.nan)
        done, time, step, since_stop = 0, float(times[0]), float(first_step), 0
        while done < len(stops) and work < budget:
            reached, time, step, spent = radau.advance(
                *dynamics, control, state, time, step, stops[done:], states[done:], per_call
            )
            done, work = done + reached, work + spent * dynamics.work
            since_stop = 0 if reached else since_stop + spent
            if step == 0 or since_stop > _MOST_EVALUATIONS:
                blow_up[member] = time
                break
        history[1:, member] = dynamics.imposed(times[1:], states[np.searchsorted(stops, times[1:])])
    return Runs(history, blow_up, work)
