"""Dirichlet data as linear conditions on a reduced model's coefficients.

`reduction` builds them from the boundary values of the modes. The compiled right-hand side imposes
them at every stage of a step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_lagrom.core.formulas import formula

_ROUND_OFF = 1e-6  # Boundary values below this fraction of a mode's largest entry count as zero.


@dataclass(frozen=True, eq=False)
class DirichletConditions:
    """The conditions trace @ a = sum over k of theta_k(parameters, t) targets[:, k].

    The rows are coordinates of the values on the Dirichlet boundary. These conditions fix some
    combinations of the coefficients, and the equation is tested only with the others.
    """

    trace: np.ndarray  # (rows, r), in units of the modes' largest entry.
    formulas: tuple[str, ...]
    targets: np.ndarray  # (rows, formulas)
    size: float  # The size of the basis's offset on the boundary, in the units of the targets.
    times: np.ndarray  # The times at which `is_met` compares the data.
    slack: float = 1e-5  # The fraction of the data that the modes may miss.

    def truncated(self, r: int) -> "DirichletConditions":
        return replace(self, trace=self.trace[:, :r])

    @cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        """The pseudo-inverse of the trace, and a matrix whose columns span its null space."""
        left, sizes, right = np.linalg.svd(self.trace, len(self.trace) < self.trace.shape[1])
        fixed = int(np.sum(sizes > _ROUND_OFF))
        return right[:fixed].T / sizes[:fixed] @ left[:, :fixed].T, right[fixed:].T

    @property
    def free(self) -> np.ndarray:
        return self._split[1]

    def meeting(self, targets: np.ndarray) -> np.ndarray:
        """Return the smallest coefficients (n, r) that have the boundary values (n, rows)."""
        return targets @ self._split[0].T

    def is_met(self, parameters: Mapping[str, float]) -> bool:
        """Tell whether any coefficients can meet the data at these parameter values."""
        values = {**parameters, formula.TIME: self.times}
        thetas = np.array([formula.evaluate(f, values) + 0 * self.times for f in self.formulas])
        wanted = self.targets @ thetas
        missed = wanted - self.trace @ self._split[0] @ wanted
        return np.abs(missed).max() <= self.slack * (np.abs(wanted).max() + self.size)

    def imposing(self, mass: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return K (r, r) and L (formulas, r) such that K a + theta @ L meets the data.

        The change is invisible to the free combinations' equations, whose `mass` has this
        `inverse`. So imposing it at every stage needs no time derivative of the data.
        """
        lifting = (np.eye(len(mass)) - inverse @ mass) @ self._split[0]
        return np.eye(len(mass)) - lifting @ self.trace, (lifting @ self.targets).T
