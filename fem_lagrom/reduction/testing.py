"""The test functions of a projection: the modes themselves, or the energy's derivative."""

import numpy as np

from fem_lagrom.bases.span import Span
from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.fem.algebra import apply, with_fixed_rows
from fem_lagrom.fem.arrays import norm, parts_of, summed
from fem_lagrom.fem.noise import smooth_noise
from fem_lagrom.fem.solver import Solver

PROJECTIONS = ("l2", "energy")


def require_projection(discrete: Discretisation, projection: str) -> None:
    """Refuse, before any long work, a projection that the equation cannot have."""
    if projection not in PROJECTIONS:
        raise unknown("projection", projection, PROJECTIONS)
    if projection == "energy":
        discrete.derived(_EnergyDerivative)


def tests_of(discrete: Discretisation, span: Span, projection: str) -> np.ndarray:
    """One for each mode: (r, owned)."""
    require_projection(discrete, projection)
    if projection == "l2":
        return span.tests
    tests = discrete.derived(_EnergyDerivative).tests(span.modes)
    products = summed(discrete.comm, tests @ apply(discrete.mass, span.modes).T)
    if np.linalg.eigvalsh(products + products.T)[0] <= 0 and not discrete.needs_lifting:
        raise _not_positive("some mixture of the modes")
    _require_constraints(discrete, span.modes, tests)
    return tests


def _not_positive(where: str) -> InputError:
    return InputError(
        f"The energy projection needs an energy that is positive, but this one is not for {where}. "
        "Let energy(fields) hold a positive square of every field that has a time derivative."
    )


def _require_constraints(discrete: Discretisation, modes: np.ndarray, tests: np.ndarray) -> None:
    """Otherwise the multipliers would do work on the reduced flow."""
    if not discrete.multiplier_parts:
        return
    free = np.ones(modes.shape[1])
    free[discrete.boundary.rows] = 0.0
    origin = discrete.load(0 * free, 0.0).array.copy()

    def missed(state: np.ndarray) -> float:
        return norm(discrete.comm, (discrete.load(state, 0.0).array - origin)[~discrete.evolving])

    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(free))
    for mode, test in zip(modes, tests, strict=True):
        is_lift = norm(discrete.comm, mode * (1 - free)) > 0
        if not is_lift and missed(test) > 1e-5 * missed(signs * test):
            raise InputError(
                "The energy's derivative does not meet the constraints, so the multipliers would "
                "do work on the reduced model. Use the projection 'l2'."
            )


class _EnergyDerivative:
    """For the energy's Hessian H and the mass M, a mode's test function is inverse(M) H mode.

    The reduced energy then changes exactly as the full model's would at the same state. For the
    ocean, the test function of a vorticity mode is its streamfunction.
    """

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete, self._hessian = discrete, discrete.derived(Energy).hessian
        self._fixed = np.union1d(discrete.boundary.rows, np.flatnonzero(~discrete.evolving))
        self._mass = Solver(with_fixed_rows(discrete.mass, self._fixed).transpose(), "The mass")
        self._require_positive()

    def _require_positive(self) -> None:
        discrete = self._discrete
        noise = smooth_noise(discrete.space, np.random.default_rng(0))
        noise[self._fixed] = 0.0
        for name, (_, entries) in zip(
            discrete.statement.names, parts_of(discrete.space), strict=True
        ):
            probe = np.zeros((1, len(noise)))
            probe[0, entries] = noise[entries]
            value = summed(discrete.comm, np.sum(probe * self._hessian(probe)))
            if name not in discrete.statement.multipliers and not value > 0:
                raise _not_positive(f"'{name}'")

    def tests(self, modes: np.ndarray) -> np.ndarray:
        loads = self._hessian(modes)
        loads[:, self._fixed] = 0.0
        return np.array(list(map(self._mass.solved, loads)))
