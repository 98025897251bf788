"""A term that is reduced by a sparse quadrature rule."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_lagrom.core.formula import evaluate as evaluate_formula


@dataclass(frozen=True, eq=False)
class Rule:
    """Adds theta * sum over fluxes f and points p of flux_f(p) test[f, p, i] to mode i's equation.

    The fluxes are formulas in the parameters, the time, and these values at each point: `_jK`, a
    field or one of its derivatives; `_cK`, a function of space; and `_vK`, the result of step K.
    """

    formula: str  # theta.
    steps: tuple[str, ...]
    fluxes: tuple[str, ...]
    trial: np.ndarray  # (jets, points, r + 1): its product with (1, a) gives the `_jK`.
    data: np.ndarray  # (functions, points): the `_cK`.
    test: np.ndarray  # (fluxes, points, r): the test functions' jets, times the points' weights.
    error: float = 0.0  # Relative, on snapshots that the rule was not trained on; NaN if unknown.

    @property
    def points(self) -> int:
        return self.test.shape[1]

    @property
    def formulas(self) -> tuple[str, ...]:
        return (self.formula, *self.steps, *self.fluxes)

    def truncated(self, r: int) -> "Rule":
        error = self.error if r == self.test.shape[2] or self.error == 0 else np.nan
        return replace(self, trial=self.trial[..., : r + 1], test=self.test[..., :r], error=error)

    def evaluated(
        self,
        jets: Any,
        symbols: Mapping[str, Any],
        evaluate: Callable[[str, Mapping[str, Any]], Any] = evaluate_formula,
    ) -> list[Any]:
        """The fluxes, from the jets' values and those of the parameters and the time."""
        names = dict(symbols)
        names |= {f"_j{k}": jet for k, jet in enumerate(jets)}
        names |= {f"_c{k}": values for k, values in enumerate(self.data)}
        for k, step in enumerate(self.steps):
            names[f"_v{k}"] = evaluate(step, names)
        return [evaluate(flux, names) for flux in self.fluxes]
