"""One term of a reduced model."""

from dataclasses import dataclass, replace

import numpy as np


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

    def solved(self, mass: np.ndarray) -> "Term":
        """The term times the inverse of the reduced mass matrix."""
        b, A, B = (
            np.linalg.solve(mass, tensor.reshape(len(mass), -1)).reshape(tensor.shape)
            for tensor in self.tensors
        )
        return Term(self.formula, b, A, B)
