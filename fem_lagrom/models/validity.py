"""What a reduced model was trained and measured on, and the doubts about use beyond that.

`galerkin` and `reduce` fill these limits in. They are saved with the model, and `solve`,
`with_parameters`, `with_inputs` and `predict` compare each request with them.
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fem_lagrom.core.checks import StudyWarning
from fem_lagrom.core.formulas.table import Table
from fem_lagrom.models.signals import SignalPace, are_alike, part_of, weakest_peak

Ranges = dict[str, tuple[float, float]]
"""The lowest and the highest value of each parameter."""

TRAINING = "the training data"
ALL_TIMES = -1e300, 1e300
"""It stands for the span of a model that has none."""
WEAK_SIGNALS = (
    "The inputs stay below a tenth of the weakest signals that this nonlinear model was trained "
    "on. Its relative error there is not known. Train it on a narrower range."
)
_WEAK = 0.1
_BRIEF = 0.25  # Over less than this share of the span, an ordinary signal may be weak too.
_ROUND_OFF = 1e-9


class LimitWarning(StudyWarning):
    """A reduced model is inaccurate, or is used where its accuracy is not known."""


@dataclass(frozen=True)
class Limits:
    """Where a model can be trusted. By default nothing is known, and nothing is doubted.

    Attributes:
        ranges: The lowest and highest value of each parameter in training, and of each input
            whose signal varied from run to run.
        span: The first and last time for which the error holds.
        error: The worst relative L2 error, over a whole run, of any field that evolves.
        measured_on: The runs that gave this error, such as "unseen runs".
        paces: How fast the signals of those inputs varied.
        signals: For each other input, the one signal of all the runs.
    """

    ranges: Ranges = field(default_factory=dict)
    span: tuple[float, float] | None = None
    error: float | None = None
    measured_on: str = ""
    paces: dict[str, SignalPace] = field(default_factory=dict)
    signals: dict[str, Table] = field(default_factory=dict)

    def ranges_only(self) -> "Limits":
        """Return the limits of a model that was changed after its error was measured."""
        return Limits(self.ranges, paces=self.paces, signals=self.signals)

    def doubts_about_parameters(self, values: Mapping[str, float]) -> list[str]:
        """Return a message for each of the parameter `values` that lies outside its range."""
        doubts = []
        for name in outside(self.ranges, values):
            low, high = self.ranges[name]
            trained = f"at {name} = {low:g}" if low == high else f"for {low:g} to {high:g}"
            doubts.append(
                f"{name} = {values[name]:g} is outside the range of this model, which was trained "
                f"{trained}. Its error there is not known. Train it on a wider range."
            )
        return doubts

    def doubts_about_inputs(
        self, inputs: Mapping[str, Table], first: float, last: float
    ) -> list[str]:
        """Return a message for each way in which the `inputs` leave training, between two times."""
        doubts = []
        for name, signal in inputs.items():
            if name in self.signals and not are_alike(self.signals[name], signal, first, last):
                doubts.append(
                    f"This signal of {name} is outside the range of this model, which was trained "
                    "on one other signal. Its error there is not known. Train it with "
                    f"reduce(..., inputs={{'{name}': (low, high)}})."
                )
            if name in self.paces:
                doubts += self._doubts_about_signal(name, part_of(signal, first, last))
        return doubts

    def _doubts_about_signal(self, name: str, signal: Table) -> list[str]:
        farthest = signal.values[np.abs(signal.values - np.mean(self.ranges[name])).argmax()]
        doubts = self.doubts_about_parameters({name: farthest})
        trained = self.paces[name]
        travel = SignalPace.of([signal], trained.interval).travel
        if not is_within((0.0, trained.travel), travel):
            doubts.append(
                f"{name} varies faster than the signals that this model was trained on: by "
                f"{travel:.3g} within a time of {trained.interval:.3g}, against "
                f"{trained.travel:.3g}. Its error there is not known. Train it with times that are "
                "closer together."
            )
        return doubts

    def strength_of(self, inputs: Mapping[str, Table], first: float, last: float) -> float:
        """Return the highest peak of any input between two times, over its weakest in training."""
        strength = 0.0
        for name in self.paces if last > first else ():
            peak = np.abs(part_of(inputs[name], first, last).values).max()
            strength = max(strength, float(peak) / weakest_peak(*self.ranges[name]))
        return strength

    def is_too_weak(self, strength: float, duration: float) -> bool:
        """Tell whether a run is driven far more weakly than those by which `reduce` judged it."""
        if self.span is None or self.error is None or self.measured_on.startswith(TRAINING):
            return False
        return 0 < strength < _WEAK and duration >= _BRIEF * (self.span[1] - self.span[0])

    def doubts_about_times(self, first: float, last: float) -> list[str]:
        """Return a message if a run from `first` to `last` leaves the span."""
        if self.span is None or (is_within(self.span, first) and is_within(self.span, last)):
            return []
        return [
            f"The times reach outside the span of this model, {self.span[0]:g} to "
            f"{self.span[1]:g}. Its error there is not known. Train it on a longer span."
        ]


def warn_of_limits(doubts: Iterable[str]) -> None:
    """Give a `LimitWarning` for each of the `doubts`, at the line that called our caller."""
    for doubt in doubts:
        warnings.warn(doubt, LimitWarning, stacklevel=3)


def is_within(ends: tuple[float, float], value: float) -> bool:
    slack = _ROUND_OFF * max(abs(ends[0]), abs(ends[1]))
    return bool(ends[0] - slack <= value <= ends[1] + slack)


def outside(ranges: Ranges, values: Mapping[str, float]) -> list[str]:
    """Return the names of the parameters whose values lie outside their ranges."""
    return [name for name in values if name in ranges and not is_within(ranges[name], values[name])]
