"""The trial and test spaces of a projection, at one set of parameter values.

The trial space is the basis, with its tied fields and multipliers solved for. The test functions
are the modes themselves, or the energy's derivative. `projector.py` projects the forms with them.
"""

from functools import cached_property

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.fem.algebra import apply, with_fixed_rows
from fem_lagrom.fem.arrays import norm, part_slices, summed
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.fem.solvers.solver import Solver
from fem_lagrom.reduction.bases.span import Span
from fem_lagrom.reduction.galerkin.constraints import Constraints, ConstraintTerms

PROJECTIONS = ("l2", "energy")


def require_projection(discrete: Discretisation, projection: str) -> None:
    """Refuse, before any long work, a projection that the equation cannot have."""
    if projection not in PROJECTIONS:
        raise unknown("projection", projection, PROJECTIONS)
    if projection == "energy":
        discrete.derived(_EnergyDerivative)


class ProjectionSpaces:
    """The trial space and the test functions for a `span` of modes.

    Attributes:
        span: The trial space. It differs from the given one only where the constraints need that.
        tests: The test functions (r, owned).
        symbols: The parameters on which the trial space or the test functions depend.
        test_symbols: The parameters on which the test functions depend.
        is_orthogonal: Whether the tests are the basis's own modes, so that a state's L2 projection
            is the model's start.
        constraints: The matrices of the constraints, if they were needed.
    """

    def __init__(self, discrete: Discretisation, span: Span, projection: str) -> None:
        require_projection(discrete, projection)
        self.discrete = discrete
        self.span = span
        self.symbols = frozenset().union(*(tie.symbols for tie in discrete.ties))
        self.test_symbols: frozenset[str] = frozenset()
        self.is_orthogonal = projection == "l2"
        self.constraints = None
        terms = discrete.derived(ConstraintTerms)
        may_vary = terms.symbols or (terms.parts and discrete.read_as_numbers)
        if may_vary or terms.is_nonlinear or terms.are_in_energy:
            self.constraints = Constraints(discrete, span)
            self._meet_constraints(self.constraints, terms)
        self.tests = self.span.tests if projection == "l2" else self._energy_tests()
        if self.constraints and terms.is_nonlinear:
            self.tests = self.constraints.eliminating_tests(self.tests)
            self.test_symbols |= terms.operator_symbols
        self.symbols |= self.test_symbols

    @cached_property
    def modes(self) -> list[np.ndarray]:
        """The offset and the modes of the state, and then those of each tied field."""
        return self.discrete.extended_modes(self.span.offset, self.span.modes)

    def _meet_constraints(self, constraints: Constraints, terms: ConstraintTerms) -> None:
        """Change the trial space so that it meets the constraints at the present values."""
        moving = terms.symbols_in_rows(constraints.undetermined)
        if constraints.undetermined and (moving or self.discrete.read_as_numbers):
            self.span = constraints.nearest_span(self.span)
            self.is_orthogonal = False
            self.test_symbols |= moving
        # The tests alone remove a multiplier that appears only in linear terms.
        if constraints.determined and (terms.needs_own_modes or not terms.is_nonlinear):
            self.span = constraints.span_with_multipliers(self.span)
            self.symbols |= terms.symbols_in_rows(constraints.determined)

    def _energy_tests(self) -> np.ndarray:
        """Return the test functions of the energy projection, and check that it is well posed."""
        discrete = self.discrete
        modes = self.span.modes
        energy = discrete.derived(Energy)
        slopes = energy.hessian(modes)
        determined = []
        if self.constraints and self.constraints.determined:
            slopes = self.constraints.total_slopes(slopes)
            determined = self.constraints.determined
        tests = discrete.derived(_EnergyDerivative).tests(slopes)
        products = summed(discrete.comm, tests @ apply(discrete.mass, modes).T)
        if np.linalg.eigvalsh(products + products.T)[0] <= 0 and not discrete.needs_lifting:
            raise _not_positive("some linear combination of the modes")
        undetermined = [k for k in discrete.multiplier_parts if k not in determined]
        _require_constraints(discrete, modes, tests, undetermined)
        self.test_symbols |= self.symbols | energy.symbols | discrete.mass_symbols
        return tests


def _not_positive(where: str) -> InputError:
    return InputError(
        f"The energy projection needs an energy that is positive, but this one is not for {where}. "
        "Let energy(fields) hold a positive square of every field that has a time derivative."
    )


def _require_constraints(
    discrete: Discretisation, modes: np.ndarray, tests: np.ndarray, parts: list[int]
) -> None:
    """Refuse test functions that violate these constraints, since the multipliers would do work."""
    if not parts:
        return
    rows = np.zeros(modes.shape[1], bool)
    for k in parts:
        rows[part_slices(discrete.space)[k]] = True
    free = np.ones(modes.shape[1])
    free[discrete.boundary.rows] = 0.0
    origin = discrete.load(0 * free, 0.0).array.copy()

    def missed(state: np.ndarray) -> float:
        return norm(discrete.comm, (discrete.load(state, 0.0).array - origin)[rows])

    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(free))
    for mode, test in zip(modes, tests, strict=True):
        is_lift = norm(discrete.comm, mode * (1 - free)) > 0
        if not is_lift and missed(test) > 1e-5 * missed(signs * test):
            raise InputError(
                "The energy's derivative does not meet the constraints, so the multipliers would "
                "do work on the reduced model. Use the projection 'l2'."
            )


class _EnergyDerivative:
    """The test functions of the energy projection.

    For the energy's Hessian H and the mass M, a mode's test function is inverse(M) H mode. The
    reduced energy then changes exactly as the full model's would at the same state. For the ocean,
    the test function of a vorticity mode is its streamfunction.
    """

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete
        self._hessian = discrete.derived(Energy).hessian
        self._fixed = np.union1d(discrete.boundary.rows, np.flatnonzero(~discrete.evolving))
        self._mass = Solver(with_fixed_rows(discrete.mass, self._fixed).transpose(), "The mass")
        if not discrete.derived(ConstraintTerms).are_in_energy:
            self._require_positive()

    def _require_positive(self) -> None:
        discrete = self._discrete
        noise = smooth_noise(discrete.space, np.random.default_rng(0))
        noise[self._fixed] = 0.0
        parts = part_slices(discrete.space)
        for name, entries in zip(discrete.statement.names, parts, strict=True):
            probe = np.zeros((1, len(noise)))
            probe[0, entries] = noise[entries]
            value = summed(discrete.comm, np.sum(probe * self._hessian(probe)))
            if name not in discrete.statement.multipliers and not value > 0:
                raise _not_positive(f"'{name}'")

    def tests(self, slopes: np.ndarray) -> np.ndarray:
        """Solve M w = slope for each row of `slopes`, which are H times the modes."""
        loads = slopes.copy()
        loads[:, self._fixed] = 0.0
        return np.array(list(map(self._mass.solution_of, loads)))
