"""The trial and test spaces of a projection, at one set of parameter values.

The trial space is the basis, with its tied fields and multipliers solved for. The test functions
are the modes themselves, or the energy's derivative. `projector.py` projects the forms with them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.equation.constraint_terms import ConstraintTerms
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.fem.algebra import apply, with_fixed_rows
from fem_lagrom.fem.arrays import norm, part_slices, summed
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.fem.solvers.solver import Solver
from fem_lagrom.models.modal.term import Term
from fem_lagrom.reduction.bases.multipliers import NO_OWNER, mode_owners
from fem_lagrom.reduction.bases.span import Span
from fem_lagrom.reduction.bases.supremizers import free_entries
from fem_lagrom.reduction.galerkin.constraints import Constraints

PROJECTIONS = ("l2", "energy")


def require_projection(discrete: Discretisation, projection: str) -> None:
    """Refuse, before any long work, a projection that the equation cannot have."""
    if projection not in PROJECTIONS:
        raise unknown("projection", projection, PROJECTIONS)
    if projection == "energy":
        discrete.derived(_EnergyDerivative)


def typical_state(span: Span, owners: np.ndarray) -> np.ndarray:
    """Return a state with the size of each field: the first mode, and the multipliers' own."""
    return np.abs(span.modes[0]) + np.abs(span.modes[owners != NO_OWNER]).max(axis=0, initial=0.0)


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
        owners: As `mode_owners` gives them.
        is_read_out: A mask (r,) of the modes whose multiplier is linear in the evolving fields. The
            trial space holds that multiplier exactly, so they have no trial or test function.
        read_out: The term that makes their coefficients the projection of that multiplier.

    A multiplier's own modes test its constraint, unless it has `supremizers`.
    """

    def __init__(
        self,
        discrete: Discretisation,
        span: Span,
        projection: str,
        supremizers: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        require_projection(discrete, projection)
        self.discrete = discrete
        self.span = span
        self.symbols = frozenset().union(*(tie.symbols for tie in discrete.ties))
        self.test_symbols: frozenset[str] = frozenset()
        self.is_orthogonal = projection == "l2"
        self.constraints = None
        self.owners = mode_owners(discrete, span)
        self._owners = np.full(len(span.modes), NO_OWNER) if self.owners is None else self.owners
        self.is_read_out = np.zeros(len(span.modes), bool)
        self.read_out: Term | None = None

        terms = discrete.derived(ConstraintTerms)
        has_own_modes = self.owners is not None
        # The trial space cannot hold a multiplier that is not an affine function of the others.
        self._is_affine = not (terms.is_nonlinear or (has_own_modes and terms.has_moving_data))
        may_vary = terms.symbols or (terms.parts and discrete.read_as_numbers)
        if may_vary or terms.is_nonlinear or terms.are_in_energy or has_own_modes:
            self.constraints = Constraints(discrete, typical_state(span, self._owners))
            self._meet_constraints(self.constraints, terms)

        self.tests = self.span.tests
        if has_own_modes or projection == "energy":
            self.tests = self.tests.copy()
        if projection == "energy":
            self.tests[self._owners == NO_OWNER] = self._energy_tests()
        for part, rows in (supremizers or {}).items():
            self.tests[self._owners == part] = rows
        if self.constraints and self.constraints.determined and not terms.implicit_parts:
            self._eliminate_multipliers(self.constraints, terms)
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
        if constraints.determined and self._is_affine:
            self._hold_multipliers(constraints)
            self.symbols |= terms.symbols_in_rows(constraints.determined)

    def _hold_multipliers(self, constraints: Constraints) -> None:
        """Put the determined multipliers into the trial space, and read out their own modes."""
        given = self.span
        self.is_read_out = is_read_out = np.isin(self._owners, constraints.determined)
        others = constraints.span_with_multipliers(given._replace(modes=given.modes[~is_read_out]))
        modes = np.zeros_like(given.modes)
        modes[~is_read_out] = others.modes
        self.span = others._replace(modes=modes)
        if is_read_out.any():
            constant = given.coefficients(others.offset)
            linear = given.coefficients(given.offset + modes).T - np.eye(len(modes))
            term = replace(Term.zero(len(modes)), constant=constant, linear=linear)
            self.read_out = term.times(np.diag(1.0 * is_read_out))

    def _eliminate_multipliers(self, constraints: Constraints, terms: ConstraintTerms) -> None:
        """Make the tests blind to the determined multipliers, but for each one's own rows."""
        if self._is_affine:
            if self.owners is not None:  # The trial space meets their constraints already.
                self.tests *= 1 - free_entries(self.discrete, constraints.determined)
            return
        is_own = np.isin(self._owners, constraints.determined)
        self.tests = constraints.eliminating_tests(self.tests)
        if is_own.any():  # Each of these rows gives the exact multiplier's projection on its mode.
            duals = apply(self.span.mass, self.span.modes[is_own])
            self.tests[is_own] = constraints.transposed_response(duals)
        self.test_symbols |= terms.operator_symbols

    def _energy_tests(self) -> np.ndarray:
        """Return the evolving modes' tests for the energy projection, if that is well posed."""
        discrete = self.discrete
        modes = self.span.modes[self._owners == NO_OWNER]
        energy = discrete.derived(Energy)
        slopes = energy.hessian(modes)
        determined = []
        if self.constraints and self.constraints.determined:
            if discrete.derived(ConstraintTerms).are_in_energy:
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
