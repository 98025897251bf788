"""The ranges of parameters and inputs to be covered, and points in them for the full runs.

`greedy.py` chooses parameter values in the unit cube. This module maps that cube to the ranges.
"""

from collections.abc import Mapping
from functools import partial
from itertools import product

import numpy as np
from scipy.stats import qmc

from fem_lagrom.core.checks import InputError, finite, unknown
from fem_lagrom.core.formulas.table import SymbolValues, Table, symbol_values
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.models.signals import SignalPace
from fem_lagrom.models.validity import Limits, Ranges
from fem_lagrom.reduction.galerkin.training import checked_pair, checked_ranges
from fem_lagrom.reduction.search.random_signals import random_signal, slot_edges

Values = SymbolValues
"""A value for each parameter that varies, and a signal for each such input."""

_LOGARITHMIC = 4.0  # A positive range with a larger ratio is divided evenly in its logarithm.
_MOST_CORNERS = 32
_FIRST_PACES = (0.3, 1.0)  # Those of the signals in the first two training runs.


def gaps_between(points: np.ndarray, taken: list[np.ndarray]) -> np.ndarray:
    """Return the distance of each of the `points` from the nearest of those that are `taken`."""
    return np.linalg.norm(points[:, None] - taken, axis=2).min(axis=1)


class ParameterBox:
    """The checked `bounds` (low, high) of the parameters that vary.

    Distances between parameter values are measured between their points in the unit cube. An
    input adds two coordinates to the cube: the pace and the level of a random signal.

    Attributes:
        input_bounds: The ranges of the inputs that vary.
        defaults: The equation's own parameter values and signals, clipped to the ranges.
        times: The times of the runs. If an input varies, they begin at 0, because the state at
            any later time depends on the signal.
    """

    def __init__(
        self,
        equation: Equation,
        times: np.ndarray,
        parameters: Mapping[str, tuple[float, float]] | None,
        inputs: Mapping[str, tuple[float, float]] | None = None,
        seed: int = 0,
    ) -> None:
        self.bounds: dict[str, tuple[float, float]] = {}
        self.defaults = symbol_values(equation)
        for name, (low, high) in checked_ranges(equation, parameters).items():
            self.defaults[name] = min(max(self.defaults[name], low), high)
            if low < high:
                self.bounds[name] = low, high
        self.input_bounds: Ranges = {}
        for name, (low, high) in _checked_input_ranges(equation, inputs).items():
            own = self.defaults[name]
            self.defaults[name] = Table(own.points, own.values.clip(low, high))
            if low < high:
                self.input_bounds[name] = low, high
        self.times = _from_zero(times) if self.input_bounds else times
        self._seed = seed
        self._shares: dict[Table, np.ndarray] = {}  # The pace and the level of each signal.

    def __len__(self) -> int:
        return len(self.bounds) + 2 * len(self.input_bounds)

    def limits(self) -> Limits:
        """Return the limits of a model that covers these ranges, and nothing else."""
        fixed = {n: v for n, v in self.defaults.items() if n not in self.input_bounds}
        signals = {name: value for name, value in fixed.items() if isinstance(value, Table)}
        ranges = {name: (value, value) for name, value in fixed.items() if name not in signals}
        # The fastest signal in training crosses the whole range within one slot.
        paces = {
            name: SignalPace(high - low, float(np.diff(slot_edges(self.times)).mean()))
            for name, (low, high) in self.input_bounds.items()
        }
        return Limits(ranges | self.bounds | self.input_bounds, paces=paces, signals=signals)

    def is_logarithmic(self, name: str) -> bool:
        low, high = self.bounds[name]
        return low > 0 and high > _LOGARITHMIC * low

    def at(self, point: np.ndarray) -> Values:
        """Return the parameter values and the signals at a point in the unit cube."""
        values = self._signals_at(np.asarray(point, float))
        for (name, (low, high)), share in zip(self.bounds.items(), point, strict=False):
            if self.is_logarithmic(name):
                values[name] = float(low ** (1 - share) * high**share)
            else:
                values[name] = float(low * (1 - share) + high * share)
        return values

    def _signals_at(self, point: np.ndarray) -> Values:
        """Draw the signals. The point seeds them, so every other point has other signals."""
        generator = np.random.default_rng([self._seed, *point.view(np.uint64).tolist()])
        pairs = point[len(self.bounds) :].reshape(-1, 2)
        signals = {}
        for (name, ends), (pace, level) in zip(self.input_bounds.items(), pairs, strict=True):
            signals[name] = random_signal(ends, slot_edges(self.times), pace, level, generator)
            self._shares[signals[name]] = np.array([pace, level])
        return signals

    def point_of(self, values: Values) -> np.ndarray:
        """Return the inverse of `at`."""
        shares = [self._shares[values[name]] for name in self.input_bounds]
        return np.concatenate([self._parameter_shares(values), *shares])

    def _parameter_shares(self, values: Values) -> np.ndarray:
        point = []
        for name, (low, high) in self.bounds.items():
            if self.is_logarithmic(name):
                point.append(np.log(values[name] / low) / np.log(high / low))
            else:
                point.append((values[name] - low) / (high - low))
        return np.array(point)

    def first_values(self, count: int) -> list[Values]:
        """Return the values of the first training runs: two opposite corners, or the centre.

        Their signals cover the whole range. The last one is as fast as any.
        """
        shares = (0.0, 1.0) if count > 1 and len(self) else (0.5,)
        return [
            self.at(np.array([share] * len(self.bounds) + [pace, 0.5] * len(self.input_bounds)))
            for share, pace in zip(shares, _FIRST_PACES[-len(shares) :], strict=True)
        ]

    def spread_points(self, generator: np.random.Generator) -> np.ndarray:
        """Return the corners of the cube and Sobol points inside it, as (points, parameters)."""
        if 2 ** len(self) <= _MOST_CORNERS:
            corners = np.array(list(product((0.0, 1.0), repeat=len(self))))
        else:
            corners = generator.integers(2, size=(_MOST_CORNERS, len(self)))
        inner = qmc.Sobol(len(self), seed=generator).random_base2(5)
        return np.vstack([corners, inner])

    def random_point(self, generator: np.random.Generator) -> np.ndarray:
        """Draw each parameter uniformly from its range, and return the point in the cube."""
        values = {name: generator.uniform(*ends) for name, ends in self.bounds.items()}
        signal_shares = generator.uniform(size=2 * len(self.input_bounds))
        return np.append(self._parameter_shares(values), signal_shares)

    def texts(self, values: Values) -> dict[str, str]:
        """Describe the value of each parameter, and the signal of each input, that varies."""
        texts = {name: f"{values[name]:.4g}" for name in self.bounds}
        for name in self.input_bounds:
            levels = values[name].values
            changes = np.count_nonzero(np.diff(levels))
            texts[name] = f"{changes} changes in [{levels.min():.3g}, {levels.max():.3g}]"
        return texts

    def as_text(self, values: Values) -> str:
        """Write the values of the parameters that vary, such as "k = 0.1, speed = 2"."""
        return ", ".join(f"{name} = {text}" for name, text in self.texts(values).items())


def _from_zero(times: np.ndarray) -> np.ndarray:
    """Return the times, after earlier ones from 0 on that have about the same spacing."""
    count = int(np.ceil(times[0] / np.diff(times).mean() - 1e-9))
    require_within_limit("snapshots", count, "With inputs the runs begin at 0. Give fewer times.")
    return np.append(np.linspace(0.0, times[0], count, endpoint=False), times)


def _checked_input_ranges(
    equation: Equation, ranges: Mapping[str, tuple[float, float]] | None
) -> Ranges:
    if not isinstance(ranges, Mapping | None):
        raise InputError(
            f"inputs must map names to ranges, like {{'flux': (0, 3)}}, not {ranges!r}."
        )
    checked = {}
    for name, ends in (ranges or {}).items():
        if name not in equation.inputs:
            raise unknown("input", name, equation.inputs)
        if name in discretise(equation).read_as_numbers:
            raise InputError(
                f"The equation reads the table of {name}, which a reduced model could not replace. "
                f"Write self.{name} in the forms."
            )
        checked[name] = checked_pair(name, ends, partial(finite, f"The range of {name}"))
    return checked
