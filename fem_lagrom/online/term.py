"""One term of a reduced model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fem_lagrom.core import formula

TENSOR_NAMES = ("b", "A", "B")


@dataclass(frozen=True, eq=False)
class Term:
    """theta (b + A a + B(a, a)), where theta is a formula in the parameters and the time t.

    b is (r,), A is (r, r), and B is (r, r, r) with B(a, a)_i = sum_jk B_ijk a_j a_k.
    """

    formula: str
    constant: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    @classmethod
    def zero(cls, rank: int, formula: str = "1") -> "Term":
        return cls(formula, np.zeros(rank), np.zeros((rank,) * 2), np.zeros((rank,) * 3))

    @property
    def tensors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.constant, self.linear, self.quadratic

    def truncated(self, r: int) -> "Term":
        return replace(
            self,
            constant=self.constant[:r],
            linear=self.linear[:r, :r],
            quadratic=self.quadratic[:r, :r, :r],
        )

    def times(self, matrix: np.ndarray) -> "Term":
        """The term, multiplied from the left."""
        return Term(self.formula, *(np.tensordot(matrix, part, axes=1) for part in self.tensors))


def summed_terms(terms: Iterable[Term], rank: int, values: Mapping[str, float]) -> Term:
    """The sum, with each theta worked out from the `values` of its symbols."""
    total = Term.zero(rank)
    for term in terms:
        theta = formula.evaluate(term.formula, values)
        for target, tensor in zip(total.tensors, term.tensors, strict=True):
            target += theta * tensor
    return total
