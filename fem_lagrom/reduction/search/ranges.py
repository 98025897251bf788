"""The parameter ranges that a model must cover, and points in them for the full runs.

`greedy.py` chooses parameter values in the unit cube. This module maps that cube to the ranges.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np
from scipy.stats import qmc

from fem_lagrom.equation.equation import Equation
from fem_lagrom.reduction.galerkin.training import checked_ranges

Values = dict[str, float]
"""A value for each parameter that varies."""

_LOGARITHMIC = 4.0  # A positive range with a larger ratio is divided evenly in its logarithm.
_MOST_CORNERS = 32


class ParameterBox:
    """The checked `bounds` (low, high) of the parameters that vary.

    Distances between parameter values are measured between their points in the unit cube.

    Attributes:
        defaults: The equation's own parameter values, clipped to the ranges.
    """

    def __init__(
        self, equation: Equation, parameters: Mapping[str, tuple[float, float]] | None
    ) -> None:
        self.bounds: dict[str, tuple[float, float]] = {}
        self.defaults = dict(equation.parameters)
        for name, (low, high) in checked_ranges(equation, parameters).items():
            self.defaults[name] = min(max(self.defaults[name], low), high)
            if low < high:
                self.bounds[name] = low, high

    def __len__(self) -> int:
        return len(self.bounds)

    def is_logarithmic(self, name: str) -> bool:
        low, high = self.bounds[name]
        return low > 0 and high > _LOGARITHMIC * low

    def at(self, point: np.ndarray) -> Values:
        """Return the parameter values at a point in the unit cube."""
        values = {}
        for (name, (low, high)), share in zip(self.bounds.items(), point, strict=True):
            if self.is_logarithmic(name):
                values[name] = float(low ** (1 - share) * high**share)
            else:
                values[name] = float(low * (1 - share) + high * share)
        return values

    def point_of(self, values: Values) -> np.ndarray:
        """Return the inverse of `at`."""
        point = []
        for name, (low, high) in self.bounds.items():
            if self.is_logarithmic(name):
                point.append(np.log(values[name] / low) / np.log(high / low))
            else:
                point.append((values[name] - low) / (high - low))
        return np.array(point)

    def first_values(self, count: int) -> list[Values]:
        """Return the values of the first training runs: two opposite corners, or the centre."""
        shares = (0.0, 1.0) if count > 1 and self.bounds else (0.5,)
        return [self.at(np.full(len(self), share)) for share in shares]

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
        return self.point_of({name: generator.uniform(*ends) for name, ends in self.bounds.items()})

    def as_text(self, values: Values) -> str:
        """Write the values of the parameters that vary, such as "k = 0.1, speed = 2"."""
        return ", ".join(f"{name} = {values[name]:.4g}" for name in self.bounds)
