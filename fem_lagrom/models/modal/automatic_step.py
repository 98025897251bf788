"""The step that a modal model chooses for itself, from its Jacobians at some training states."""

import json
from dataclasses import dataclass, replace
from functools import cached_property

import h5py
import numpy as np

from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.stepping.dynamics import Dynamics

_STIFF = 500  # A model is stiff if this many RK4 steps fit in the step that follows the snapshots.
_STIFF_DECAY = 2.5  # The same bound, as a rate times that step, for a mode that only decays.
_FAMILIAR = 1.5  # A state is unfamiliar if it is this many times as far out as any in training.
_RATE_TIMES_STEP = 0.25  # It is well inside RK4's stability limit of 2.8.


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
    hardest: int = 0
    """The sample that had the fastest rate, after `chosen_for`."""

    def truncated(self, r: int) -> "AutomaticStep":
        sizes = None if self.sizes is None else self.sizes[:r]
        return replace(self, states=self.states[:, :r], sizes=sizes)

    @property
    def is_stiff(self) -> bool:
        return self.longest > _STIFF * self.step or self.decay * self.longest > _STIFF_DECAY

    def mode_sizes(self, scale: float) -> np.ndarray:
        """Return the `sizes`, or `scale` for every mode of a model that was stored without them."""
        return np.full(self.states.shape[1], scale or 1.0) if self.sizes is None else self.sizes

    @cached_property
    def _centre_and_radius(self) -> tuple[np.ndarray, float]:
        """The ball round the training states, in units of the `sizes` if there are any."""
        centre = self.states.mean(axis=0)
        distances = np.linalg.norm((self.states - centre) / self.mode_sizes(1.0), axis=1)
        return centre, float(distances.max())

    def is_unfamiliar(self, state: np.ndarray, scale: float, evolving: np.ndarray) -> bool:
        """Tell whether the `evolving` part of the `state` (r,) lies far from those of training."""
        centre, radius = self._centre_and_radius
        if self.sizes is None:
            radius /= scale or 1.0
        offset = evolving * (state - centre) / self.mode_sizes(scale)
        return bool(offset @ offset > (_FAMILIAR * radius + 0.05) ** 2)

    def chosen_for(self, dynamics: Dynamics, scale: float, stride: int = 1) -> "AutomaticStep":
        """Return a copy whose step suits the fastest rate at every `stride`th sample."""
        sizes = self.mode_sizes(scale)
        samples = zip(self.times[::stride], self.states[::stride], strict=True)
        jacobians = np.array([dynamics.jacobian(time, a, sizes) for time, a in samples])
        rates = fastest_rates(jacobians)
        hardest = int(np.abs(rates).argmax())
        return replace(self.for_rate(rates[hardest]), hardest=hardest * stride)

    def for_rate(self, fastest: complex) -> "AutomaticStep":
        """Return a copy whose step suits this `fastest` eigenvalue."""
        rate = max(float(abs(fastest)), 1e-300)
        if self.presumed and rate * self.longest < 2:
            return replace(self, step=self.longest)
        decay = rate if -fastest.real > abs(fastest.imag) else 0.0
        return replace(self, step=min(_RATE_TIMES_STEP / rate, self.longest), decay=decay)

    def step_for(self, dynamics: Dynamics, scale: float, time: float, state: np.ndarray) -> float:
        """Return the step, halved until it also suits this `state`, so that near states agree."""
        there = replace(self, times=np.array([time]), states=state[None])
        halvings = np.ceil(np.log2(self.step / there.chosen_for(dynamics, scale).step))
        return float(self.step / 2 ** max(halvings, 0))

    def write(self, file: h5py.File) -> None:
        group = file.create_group("automatic_step")
        group.attrs.update(longest=self.longest, step=self.step, presumed=self.presumed)
        group.attrs["decay"] = self.decay
        group.update(times=self.times, states=self.states)
        if self.sizes is not None:
            group["sizes"] = self.sizes

    @classmethod
    def read(cls, file: StoredGroup, r: int) -> "AutomaticStep | None":
        """Read how a model's step was chosen, or return None if the user gave it."""
        if "automatic_step" not in file:
            if file.whole_number("format_version") > 1 or _case_gave_step(file.text("case")):
                return None
            step = file.positive("step")
            start = np.array([file.number("start")])
            return cls(start, file.array("initial", (r,))[None], step, step, presumed=True)
        group = file.group("automatic_step")
        times = group.array("times", (None,))
        sizes = group.array("sizes", (r,)) if "sizes" in group else None
        if not times.size:
            raise group.damaged("times", "is empty")
        if sizes is not None and not sizes.min() > 0:
            raise group.damaged("sizes", "are not all positive")
        return cls(
            times=times,
            states=group.array("states", (len(times), r)),
            longest=group.positive("longest"),
            step=group.positive("step"),
            presumed=bool(group.whole_number("presumed")),
            decay=group.number("decay", 0.0),
            sizes=sizes,
        )


def fastest_rates(jacobians: np.ndarray) -> np.ndarray:
    """Return the eigenvalue (...) of the largest size, for each of the `jacobians` (..., r, r)."""
    rates = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))
    return np.take_along_axis(rates, np.abs(rates).argmax(axis=-1, keepdims=True), -1)[..., 0]


def _case_gave_step(case: str) -> bool:
    try:
        return json.loads(case)["models"]["step"] is not None
    except (ValueError, KeyError, TypeError, RecursionError):
        return False
