"""Solve a linear diffusion problem with steady data at all times at once, with no time steps.

For M u' = A u + f, the change w = u - u(0) obeys Z w' = (Z - 1) w / h + v, for any length h. Here
Z = inverse(M - h A) M, and v is inverse(M - h A) times the first load. If M and A are symmetric, a
few dozen Lanczos vectors of Z and v hold w at all times, whatever the mesh (van den Eshof and
Hochbruck, SIAM Journal on Scientific Computing 27, 2006). Their small system has a closed form. So
a run costs one factorisation, where adaptive steps from a rough start need about twenty.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import summed
from fem_lagrom.fem.solvers.failures import SingularError
from fem_lagrom.models.stepping.step_control import LARGEST_NORM, StepControl, least_error
from fem_lagrom.simulation.schemes.scheme import Scheme, rounded_step

_MOST_VECTORS = 80
_MOST_UNKNOWNS = 1_500_000  # The vectors then take a gigabyte at most.
_BATCH = 5  # The error is estimated by the change that so many further vectors make.
_SAFETY = 0.1  # That change must be below this fraction of the error that one step may have.
_CHECKED_TIMES = 12
_SHIFT = 0.15  # h, over the geometric mean of the first and the last time.


class Exponential(NamedTuple):
    """The solution first + sum over k of amounts[k] (exp(rates[k] t) - 1) / rates[k] shapes[k].

    Shape k is rotation[:, k] @ vectors. The time t is counted from the `first` state.
    """

    first: np.ndarray  # (owned,)
    vectors: np.ndarray  # (k, owned)
    rotation: np.ndarray  # (k, k)
    rates: np.ndarray  # (k,)
    amounts: np.ndarray  # (k,)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the states (times, owned)."""
        sizes = self.amounts * times[:, None] * exprel(np.outer(times, self.rates))
        return self.first + sizes @ self.rotation.T @ self.vectors


def may_be_exponential(discrete: Discretisation) -> bool:
    """Tell whether the equation is linear in one field, with steady data and a regular mass."""
    is_plain = len(discrete.space.subspaces) == 1 and not discrete.ties
    if not is_plain or not discrete.is_linear or discrete.time_formulas:
        return False
    return discrete.space.dim() <= _MOST_UNKNOWNS and discrete.mass.getDiagonal().min()[1] > 0


def exponential_solution(
    scheme: Scheme, control: StepControl, state: np.ndarray, start: float, times: np.ndarray
) -> Exponential | None:
    """Return the solution from `state`, if it meets the `control` at these positive `times`.

    The `times` are counted from `start`. The result is None if the equation is not symmetric.
    """
    rows = np.searchsorted(times, np.geomspace(times[0], times[-1], _CHECKED_TIMES)[:-1])
    checked = times[np.union1d(rows.clip(max=len(times) - 1), [len(times) - 1])]
    h = rounded_step(_SHIFT * np.sqrt(times[0] * times[-1]))
    before = np.full((len(checked), len(state)), np.nan)
    try:
        lanczos = _Lanczos(scheme, state, start, h)
    except SingularError:  # The steps will say why, unless only this h is to blame.
        return None
    with np.errstate(all="ignore"):
        while lanczos.size < _MOST_VECTORS:
            lanczos.extend(_BATCH)
            if (solution := lanczos.solution(1e-3 * control.tolerance)) is None:
                return None
            states = solution.at(checked)
            gaps = 0 * states if lanczos.is_complete else states - before
            if _is_accurate(scheme, control, state, states, gaps):
                return solution
            if lanczos.is_complete:
                return None
            before = states
    return None


def _is_accurate(
    scheme: Scheme, control: StepControl, first: np.ndarray, states: np.ndarray, gaps: np.ndarray
) -> bool:
    """Tell whether the estimated errors `gaps` of the `states` are small in every field."""
    norms = scheme.norms(first, *states)
    least = least_error(control, control.floors, np.maximum.accumulate(norms)[1:])
    allowed = control.tolerance * scheme.norms.sizes(norms[1:]) + least
    return bool((scheme.norms(*gaps) <= _SAFETY * allowed).all() and norms.max() < LARGEST_NORM)


class _Lanczos:
    """Vectors that are orthonormal under the mass, and the matrix of Z in them.

    Attributes:
        size: The number of vectors whose product with Z is known.
        is_complete: Whether Z leads to no further vector, so that the solution is exact.
    """

    def __init__(self, scheme: Scheme, state: np.ndarray, start: float, h: float) -> None:
        self._discrete = scheme.discrete
        self._state = state
        self._h = h
        self._solver = scheme.euler_solver(h, state, start)
        self._vectors = np.empty((_MOST_VECTORS + 1, len(state)))
        self._matrix = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
        self.size = 0
        self.is_complete = False
        load = scheme.discrete.load(state, start).array
        self._length = self._append(self._solver.solve(load).copy())[0]

    def extend(self, count: int) -> None:
        for _ in range(count):
            if not self.is_complete:
                self.size += 1
                product = self._solver.solve(self._dual).copy()
                self._matrix[: self.size + 1, self.size - 1] = self._append(product)

    def solution(self, asymmetry: float) -> Exponential | None:
        """Solve the small system, unless it has this relative `asymmetry`, or is not positive."""
        small = self._matrix[: self.size, : self.size]
        largest = np.abs(small).max(initial=0.0)
        is_symmetric = np.abs(small - small.T).max(initial=0.0) <= asymmetry * largest
        if not (is_symmetric and np.isfinite(self._length)):
            return None
        values, rotation = np.linalg.eigh(small)
        if (values < -1e-12 * largest).any():
            return None
        values = np.maximum(values, 1e-16 * largest)
        amounts = self._length * rotation[:1].ravel() / values
        rates = (values - 1) / (self._h * values)
        return Exponential(self._state, self._vectors[: self.size], rotation, rates, amounts)

    def _append(self, vector: np.ndarray) -> np.ndarray:
        """Add the part of the `vector` that is new, and return its coordinates in all vectors."""
        comm = self._discrete.comm
        earlier = self._vectors[: self.size]
        coordinates = np.zeros(self.size)
        dual = apply(self._discrete.mass, vector[None])[0]
        squares = []
        for _ in range(2):
            products = summed(comm, earlier @ dual)
            coordinates += products
            vector -= products @ earlier
            dual = apply(self._discrete.mass, vector[None])[0]
            squares.append(summed(comm, vector @ dual))
        # If the second pass removes much, the first has left only round-off.
        self.is_complete = bool(abs(squares[1]) <= abs(squares[0]) / 4)
        if self.is_complete:
            return np.append(coordinates, 0.0)
        length = np.sqrt(squares[1]) if squares[1] > 0 else np.nan
        self._vectors[self.size] = vector / length
        self._dual = dual / length
        return np.append(coordinates, length)
