"""The two ways to integrate a reduced model: RK4 with a fixed step, and LSODA."""

import threading
import warnings
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from fem_lagrom.core.landmarks import is_instant
from fem_lagrom.online import kernel
from fem_lagrom.online.dynamics import Dynamics
from fem_lagrom.online.noise import Noise, forcing_of

_STEPS_PER_CALL = 100_000  # Lets Ctrl-C through.
_STIFF = 500  # RK4 steps in the longest step that would still follow the snapshots.
_TOLERANCE = 1e-8
_LSODA = threading.Lock()  # It keeps its state in globals.

Runs = tuple[np.ndarray, np.ndarray]
"""Coefficients (times, members, r), and the time at which each member blew up, or NaN."""


@dataclass(frozen=True, eq=False)
class AutomaticStep:
    """How a step was chosen, so that it can be chosen again at other parameter values."""

    times: np.ndarray  # (samples,)
    states: np.ndarray  # (samples, r): some of the training snapshots.
    longest: float  # The longest step that follows the snapshots.
    step: float = np.inf  # The one that was chosen.
    presumed: bool = False
    """Format 1 does not say who chose its step, so that one changes only if it is unstable."""

    def truncated(self, r: int) -> "AutomaticStep":
        return replace(self, states=self.states[:, :r])

    @property
    def is_stiff(self) -> bool:
        return self.longest > _STIFF * self.step

    def chosen_for(self, dynamics: Dynamics, scale: float) -> "AutomaticStep":
        """Well inside RK4's limit of 2.8 / rate, for the fastest rate at the samples."""
        rate, dynamics = 1e-300, dynamics.private()
        for time, a in zip(self.times, self.states, strict=True):
            jacobian = np.nan_to_num(dynamics.jacobian(time, a, scale), posinf=0, neginf=0)
            rate = max(rate, np.abs(np.linalg.eigvals(jacobian)).max())
        if self.presumed and rate * self.longest < 2:
            return replace(self, step=self.longest)
        return replace(self, step=float(min(0.25 / rate, self.longest)))


def _begun(dynamics: Dynamics, starts: np.ndarray, times: np.ndarray) -> Runs:
    history = np.full((len(times), *starts.shape), np.nan)
    history[0] = [dynamics.imposed(times[0], start) for start in starts]
    return history, np.full(len(starts), np.nan)


def by_rk4(
    dynamics: Dynamics,
    starts: np.ndarray,
    times: np.ndarray,
    step: float,
    limit: float,
    noises: list[Noise],
) -> Runs:
    """For starts (1 or LANES, r). A member has blown up once a coefficient passes `limit`.

    `noises` has one for each member, or is empty.
    """
    history, blow_up = _begun(dynamics, starts, times)
    state = history[0].T.flatten()
    steps = np.maximum(np.ceil(np.diff(times) / step * (1 - 1e-9)), 1).astype(np.int64)
    stride = max(1, _STEPS_PER_CALL // steps.max(initial=1))
    for n in range(0, len(steps), stride):
        part, counts = times[n : n + stride + 1], steps[n : n + stride]
        forcing = forcing_of(noises, part[0], part[-1])
        kernel.advance(*dynamics, forcing, state, part, counts, limit, history[n + 1 :], blow_up)
        if not np.isnan(blow_up).any():
            break
    return history, blow_up


class _BlowUp(Exception):
    """Its argument is the time."""


class Lsoda:
    """Adaptive steps of at most `longest`, which are implicit where the model is stiff.

    `scale` is the size of the coefficients, and a run has blown up once they pass `limit`.
    """

    def __init__(self, dynamics: Dynamics, longest: float, scale: float, limit: float) -> None:
        self._dynamics, self._limit = dynamics, limit
        self._options = {"rtol": _TOLERANCE, "atol": 1e-2 * _TOLERANCE * scale, "hmax": longest}

    def runs(self, starts: np.ndarray, times: np.ndarray, landmarks: np.ndarray) -> Runs:
        """It starts afresh at each of the forcing's `landmarks`."""
        history, blow_up = _begun(self._dynamics, starts, times)
        edges = np.concatenate([times[:1], landmarks, times[-1:]])
        for member, state in enumerate(history[0]):
            for start, end in pairwise(edges):
                inside = np.flatnonzero((times > start) & (times <= end))
                grid = np.concatenate([[start], times[inside], [end]])
                states, blow_up[member] = self._surviving(state, grid)
                for k, found in zip(inside, states[1:], strict=False):
                    history[k, member] = self._dynamics.imposed(times[k], found)
                if not np.isnan(blow_up[member]):
                    break
                state = states[-1]
        return history, blow_up

    def _surviving(self, state: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, float]:
        """The states at the times of `grid` before a blow-up, and its time or NaN."""
        try:
            return self._integrated(state, grid), np.nan
        except _BlowUp as failure:
            (time,) = failure.args
            earlier = grid[: max(1, np.searchsorted(grid, min(time, grid[-1])))]
            states, sooner = self._surviving(state, earlier)
            return states, np.fmin(time, sooner)

    def _integrated(self, state: np.ndarray, grid: np.ndarray) -> np.ndarray:
        states = np.tile(state, (len(grid), 1))
        first = sum(is_instant(grid[0], time, 1.0) for time in grid[:3])
        if first == len(grid):
            return states
        polynomial, taped = self._dynamics
        latest, largest = [grid[0]], self._limit**2

        def slope(time: float, a: np.ndarray) -> np.ndarray:
            latest[0] = time
            if not a @ a < largest:
                raise _BlowUp(time)
            return kernel.slope(polynomial, taped, time, a)

        times = np.append(grid[0], grid[first:])
        with _LSODA, warnings.catch_warnings(action="ignore", category=ODEintWarning):
            found, report = odeint(
                slope, state, times, tfirst=True, tcrit=np.full(len(times), grid[-1]),
                mxstep=10**7, full_output=True, **self._options,
            )  # fmt: skip
        if "successful" not in report["message"] or not np.isfinite(found).all():
            raise _BlowUp(latest[0])
        states[first:] = found[1:]
        return states
