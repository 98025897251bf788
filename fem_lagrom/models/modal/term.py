"""One polynomial term of a reduced model: its tensors, and the formula that multiplies them.

Galerkin projection, the closures and `infer` all produce such terms. A `ModalSystem` sums them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fem_lagrom.core.formulas import formula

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
    def zero(cls, rank: int) -> "Term":
        """Return a term of zeros. Its B is a read-only view, which takes no memory at any r."""
        nothing = np.broadcast_to(0.0, (rank,) * 3)
        return cls("1", np.zeros(rank), np.zeros((rank,) * 2), nothing)

    @property
    def is_quadratic(self) -> bool:
        return any(self.quadratic.strides) and bool(self.quadratic.any())

    def plus(self, other: "Term", factor: float = 1.0) -> "Term":
        """Return the term with the tensors of the `other`, times a `factor`, added to its own."""
        quadratic = self.quadratic
        if other.is_quadratic:
            quadratic = quadratic + factor * other.quadratic
        constant = self.constant + factor * other.constant
        return Term(self.formula, constant, self.linear + factor * other.linear, quadratic)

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

    def among(self, entries: np.ndarray) -> "Term":
        """Return the term of only these coefficients, in this order."""
        quadratic = Term.zero(len(entries)).quadratic
        if self.is_quadratic:
            quadratic = self.quadratic[np.ix_(entries, entries, entries)]
        linear = self.linear[np.ix_(entries, entries)]
        return Term(self.formula, self.constant[entries], linear, quadratic)

    def times(self, matrix: np.ndarray) -> "Term":
        """Return the term with each tensor multiplied from the left by the matrix."""
        quadratic = self.quadratic
        if self.is_quadratic:
            quadratic = np.tensordot(matrix, quadratic, axes=1)
        return Term(self.formula, matrix @ self.constant, matrix @ self.linear, quadratic)


def summed_terms(terms: Iterable[Term], rank: int, values: Mapping[str, float]) -> Term:
    """Return the sum, with each theta worked out from the `values` of its symbols."""
    total = Term.zero(rank)
    for term in terms:
        total = total.plus(term, formula.evaluate(term.formula, values))
    return total
