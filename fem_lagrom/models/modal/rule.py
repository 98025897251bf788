"""A term of a reduced model that is integrated by an empirical quadrature rule.

`reduction/galerkin/empirical_quadrature.py` chooses the points and weights, and `packing.py`
packs the term for the compiled loop. Terms that are at most quadratic need no rule: see `term.py`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_lagrom.core.formulas.formula import evaluate as evaluate_formula


@dataclass(frozen=True, eq=False)
class Rule:
    """Adds theta * sum over fluxes f and points p of flux_f(p) test[f, p, i] to mode i's equation.

    The fluxes are formulas in the parameters, the time, and these values at each point: `_jK`, a
    field or one of its derivatives; `_cK`, a function of space; and `_vK`, the result of step K.

    In a file of version 3, multipliers may have m modes that the basis lacks. Their coefficients
    are the same sum over all rules, with `multiplier_test` in place of `test`.
    """

    formula: str  # The factor theta.
    steps: tuple[str, ...]
    fluxes: tuple[str, ...]
    trial: np.ndarray  # (jets, points, r + 1): its product with (1, a) gives the `_jK`.
    data: np.ndarray  # (functions, points): the `_cK`.
    test: np.ndarray  # (fluxes, points, r): the test functions' jets, times the points' weights.
    error: float = 0.0  # The relative error on snapshots outside the training, or NaN if unknown.
    multiplier_trial: np.ndarray | None = None  # (jets, points, m): what they add to the `_jK`.
    multiplier_test: np.ndarray | None = None  # (fluxes, points, m)

    @property
    def multipliers(self) -> int:
        return 0 if self.multiplier_test is None else self.multiplier_test.shape[2]

    @property
    def all_trials(self) -> np.ndarray:
        """The trial values of the modes and the multipliers: (jets, points, 1 + r + m)."""
        return _joined(self.trial, self.multiplier_trial)

    @property
    def all_tests(self) -> np.ndarray:
        """The test values of the modes and the multipliers: (fluxes, points, r + m)."""
        return _joined(self.test, self.multiplier_test)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The rule's arrays by name. The points run along the second axis of each."""
        names = ("trial", "data", "test", "multiplier_trial", "multiplier_test")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def with_arrays(self, arrays: Mapping[str, Any]) -> "Rule":
        return replace(self, **arrays)

    @property
    def points(self) -> int:
        return self.test.shape[1]

    @property
    def formulas(self) -> tuple[str, ...]:
        return (self.formula, *self.steps, *self.fluxes)

    def truncated(self, r: int) -> "Rule":
        error = self.error if r == self.test.shape[2] or self.error == 0 else np.nan
        return replace(self, trial=self.trial[..., : r + 1], test=self.test[..., :r], error=error)

    def among(self, entries: np.ndarray) -> "Rule":
        """Return the rule of only these coefficients, in this order."""
        trial = self.trial[..., np.append(0, entries + 1)]
        return replace(self, trial=trial, test=self.test[..., entries])

    def fluxes_at(
        self,
        jets: Any,
        symbols: Mapping[str, Any],
        evaluate: Callable[[str, Mapping[str, Any]], Any] = evaluate_formula,
    ) -> list[Any]:
        """Return the fluxes, from the jets' values and those of the parameters and the time."""
        return fluxes_of(self, jets, self.data, symbols, evaluate)


def fluxes_of(
    integrand: Any,
    jets: Any,
    data: np.ndarray,
    symbols: Mapping[str, Any],
    evaluate: Callable[[str, Mapping[str, Any]], Any],
) -> list[Any]:
    """Evaluate the `steps` of an integrand in turn, and then its `fluxes`."""
    names = dict(symbols)
    names |= {f"_j{k}": jet for k, jet in enumerate(jets)}
    names |= {f"_c{k}": values for k, values in enumerate(data)}
    for k, step in enumerate(integrand.steps):
        names[f"_v{k}"] = evaluate(step, names)
    return [evaluate(flux, names) for flux in integrand.fluxes]


def _joined(own: np.ndarray, more: np.ndarray | None) -> np.ndarray:
    return own if more is None else np.concatenate([own, more], axis=2)
