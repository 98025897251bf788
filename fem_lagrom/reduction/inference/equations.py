"""The family of equations among which inference chooses, and their integration in NumPy.

For the deviation d of the coefficients from their mean, the equation is

    d' = sum over k of theta_k (b_k + A_k d + B_k(d, d)).

The factors theta_k depend on the parameters, and theta_0 is 1. `shooting.py` finds the operators b,
A and B, and `reduced_model.py` turns the result into a `ReducedModel`.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.sparse import csr_array

_LARGEST = 1e3  # States are clipped at this many times the size of the data.


class ModelForm(NamedTuple):
    """Which entries of the operators may differ from zero.

    Attributes:
        moved: The number of leading modes that the equation moves. The others only decay.
        coupled: B_ijk is kept if at least two of i, j and k are below this. 0 makes it linear.
        conserves: Whether d . B(d, d) = 0, as for advection in a closed domain.
    """

    moved: int
    coupled: int = 0
    conserves: bool = True

    @property
    def name(self) -> str:
        if not self.coupled:
            return "linear" if self.moved else "damped persistence"
        return "energy-conserving quadratic" if self.conserves else "quadratic"


class Monomials:
    """The monomials 1, d_j and d_j d_k of one form, each times each of the `factors` theta.

    An operator is an array (moved, monomials). Its allowed entries are listed row by row.

    Attributes:
        columns: For each row, the columns of its allowed entries.
        null_basis: A matrix (entries, unknowns) with orthonormal columns, which span the entries
            that meet the constraint of the form.
        degrees: The degree of each unknown's monomial, which sets its penalty. The diagonal of A_0
            counts as degree 0.
    """

    def __init__(self, form: ModelForm, factors: int) -> None:
        self.form = form
        self.factors = factors
        m = form.moved
        coupled = form.coupled
        pairs = [(j, k) for j in range(coupled) for k in range(j, m)]
        self.pairs = np.array(pairs, int).reshape(-1, 2).T
        terms = [(), *((j,) for j in range(m)), *pairs]
        self.width = len(terms)
        entries = [
            (i, factor, column, term)
            for i in range(m)
            for factor in range(factors)
            for column, term in enumerate(terms)
            if len(term) < 2 or min(i, term[1]) < coupled
        ]
        rows, factor, column = np.array([entry[:3] for entry in entries]).T
        self._places = rows, factor * self.width + column
        self.columns = [self._places[1][rows == i] for i in range(m)]
        self.null_basis, self.degrees = _unknowns(entries, form.conserves)

    def __call__(self, d: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Evaluate them for states (n, moved) and factors (n, factors), as (n, monomials)."""
        first, second = self.pairs
        values = np.concatenate([thetas[:, :1], d, d[:, first] * d[:, second]], axis=1)
        if self.factors == 1:
            return values
        return (thetas[:, :, None] * values[:, None]).reshape(len(d), -1)

    def operator(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the matrix (moved, monomials) that turns the monomials into the rate of change."""
        operator = np.zeros((self.form.moved, self.factors * self.width))
        operator[self._places] = self.null_basis @ unknowns
        return operator


def _unknowns(entries: list, conserves: bool) -> tuple[csr_array, np.ndarray]:
    """Return the `null_basis` and the `degrees` for these entries of the operator.

    Energy is conserved if the entries that multiply each d_i d_j d_k add up to zero. The rows of a
    Helmert matrix are an orthonormal basis of the vectors whose entries do so.
    """
    groups = defaultdict(list)
    for number, (i, factor, _, term) in enumerate(entries):
        is_tied = conserves and len(term) == 2
        groups[(factor, *sorted((i, *term))) if is_tied else number].append(number)
    contrasts = {size: helmert(size) for size in (1, 2, 3)}
    values = []
    rows = []
    columns = []
    degrees: list[int] = []
    for key, numbers in groups.items():
        i, factor, _, term = entries[numbers[0]]
        for vector in contrasts[len(numbers)] if isinstance(key, tuple) else [[1.0]]:
            values += list(vector)
            rows += numbers
            columns += [len(degrees)] * len(numbers)
            degrees.append(0 if term == (i,) and factor == 0 else len(term))
    shape = len(entries), len(degrees)
    return csr_array((values, (rows, columns)), shape=shape), np.array(degrees)


@dataclass(frozen=True, eq=False)
class InferredEquation:
    """One equation of the family. States have the shape (n, moved), and thetas (n, factors)."""

    monomials: Monomials
    unknowns: np.ndarray

    @cached_property
    def _operator(self) -> np.ndarray:
        return self.monomials.operator(self.unknowns)

    @cached_property
    def tensors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """b (factors, m), A (factors, m, m), and a symmetric B (factors, m, m, m)."""
        m = self.monomials.form.moved
        (first, second) = self.monomials.pairs
        parts = self._operator.reshape(m, self.monomials.factors, -1).swapaxes(0, 1)
        half = np.zeros((len(parts), m, m, m))
        half[:, :, first, second] = parts[:, :, 1 + m :] / 2
        return parts[:, :, 0], parts[:, :, 1 : 1 + m], half + half.swapaxes(2, 3)

    def rate(self, d: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        return self.monomials(d, thetas) @ self._operator.T

    def jacobian(self, d: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Return the derivative (n, m, m) of the rate with respect to the state."""
        _, linear, quadratic = self.tensors
        result = np.tensordot(thetas, linear, axes=1)
        if self.monomials.form.coupled:
            products = thetas[:, :, None] * d[:, None]
            result += 2 * np.tensordot(products, quadratic, axes=([1, 2], [0, 3]))
        return result

    def growth_bound(self, thetas: np.ndarray, radius: float) -> float:
        """Return an upper bound on d . d' / radius^2 in |d| <= radius, for all these factors.

        It is |b| / radius + the largest eigenvalue of A's symmetric part + radius |S|. Here S is
        the fully symmetric part of B, which is zero if B conserves energy.
        """
        bounds = []
        for b, A, B in zip(*(np.tensordot(thetas, x, axes=1) for x in self.tensors), strict=True):
            symmetric = (B + B.transpose(1, 2, 0) + B.transpose(2, 0, 1)) / 3
            linear = max(np.linalg.eigvalsh(A + A.T)[-1] / 2, 0.0)
            bounds.append(np.linalg.norm(b) / radius + linear + radius * np.linalg.norm(symmetric))
        return float(max(bounds))

    def step(
        self, d: np.ndarray, thetas: np.ndarray, h: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take one RK4 step of length h (n, 1).

        It returns the states at its middle and at its end.
        """
        k1 = self.rate(d, thetas)
        k2 = self.rate(d + h / 2 * k1, thetas)
        k3 = self.rate(d + h / 2 * k2, thetas)
        k4 = self.rate(d + h * k3, thetas)
        end = d + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        middle = (d + end) / 2 + h / 8 * (k1 - k4)
        return middle, np.fmax(np.fmin(end, _LARGEST), -_LARGEST)  # These also replace NaN.

    def paths(
        self, starts: np.ndarray, thetas: np.ndarray, intervals: np.ndarray, substeps: int
    ) -> np.ndarray:
        """Return the states (n, intervals, m) after the consecutive `intervals` (n, intervals)."""
        d = starts
        states = []
        with np.errstate(all="ignore"):
            for interval in intervals.T:
                for _ in range(substeps):
                    _, d = self.step(d, thetas, interval[:, None] / substeps)
                states.append(d)
        return np.stack(states, axis=1)
