"""A finite element model on one rank, as arrays and formulas that need no Firedrake.

The model is a list of operations on one long vector z. That vector starts with the state and its
tied fields, and also holds the loads and the rate of change. `equation/export/operations.py`
derives the operations from the forms, and `program.py` packs them for the compiled loop. The full
model's compiled steps and the models of `coarsen` both run in this way.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from fem_lagrom.core.jit.panels import PanelCholesky
from fem_lagrom.core.jit.quadrature import Batches, CellIntegrals, Integrator, in_single_precision
from fem_lagrom.core.precision import may_round


@dataclass(frozen=True, eq=False)
class Clear:
    """The operation z[start:stop] = 0."""

    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class AddVectors:
    """z[start:] gains the sum over k of formulas[k] * vectors[k]."""

    formulas: tuple[str, ...]
    start: int
    vectors: np.ndarray  # (formulas, length)


@dataclass(frozen=True, eq=False)
class AddProducts:
    """z gains the sum over k of formulas[k] * matrices[k] @ z. No row reads what another writes."""

    formulas: tuple[str, ...]
    matrices: tuple[csr_matrix, ...]  # Each has the shape (size, size).


@dataclass(frozen=True, eq=False)
class AddCellIntegrals:
    """z gains integrals whose weights (formulas, products, cells) are multiplied by `formulas`."""

    formulas: tuple[str, ...]
    integrals: CellIntegrals


@dataclass(frozen=True, eq=False)
class AddPointIntegrals:
    """z gains formula * test @ fluxes, for any integrand.

    The `steps` and `fluxes` are formulas, as in a `Rule`. Their jets are trial @ z.
    """

    formula: str
    steps: tuple[str, ...]
    fluxes: tuple[str, ...]
    jets: int
    trial: csr_matrix  # (jets * points, size)
    data: np.ndarray  # (functions, points)
    test: csr_matrix  # (size, fluxes * points)


@dataclass(frozen=True, eq=False)
class Solve:
    """The operation z[targets] = inverse(matrix) @ z[sources]."""

    matrix: csr_matrix
    sources: np.ndarray
    targets: np.ndarray
    known: PanelCholesky | None = field(default=None, repr=False)  # It is not stored in a file.

    @cached_property
    def cholesky(self) -> PanelCholesky | None:
        """The factors, if the matrix is symmetric and positive definite."""
        try:
            return self.known or PanelCholesky(self.matrix.tocsc())
        except (np.linalg.LinAlgError, RuntimeError):  # SuperLU's error for a zero pivot.
            return None

    def cholesky_within(self, accepted_error: float) -> PanelCholesky | None:
        """Return the factors, in single precision if that adds little to this relative error."""
        exact = self.cholesky
        if exact is None or not accepted_error:
            return exact
        rounded = exact.in_single_precision()
        planted = np.random.default_rng(0).uniform(1, 2, len(self.sources))
        recovered = np.empty_like(planted)
        rounded.solve(self.matrix @ planted, recovered)
        return rounded if may_round(np.ones(1), recovered / planted, accepted_error) else exact


Operation = Clear | AddVectors | AddProducts | AddCellIntegrals | AddPointIntegrals | Solve


@dataclass(frozen=True, eq=False)
class MeshSystem:
    """a' = f(a, t) for a state a = z[:unknowns], under Dirichlet conditions and constraints.

    Attributes:
        size: The length of z.
        unknowns: The length of the state.
        rate: The position of a' in z.
        slope: The operations that compute a'. They also set the state's multipliers.
        impose: The operations that project the state onto its conditions and constraints.
        mass: The operation, among those, that solves with the mass matrix.
        fields: (fields, 4): for each evolving scalar field its start, stop and stride in the
            state, and a number that the components of one vector share.
        is_stiff: Whether the equation asked for implicit steps.
        time_formulas: Formulas in the time that show where the forcing switches or peaks.
    """

    size: int
    unknowns: int
    rate: int
    slope: tuple[Operation, ...]
    impose: tuple[Operation, ...]
    mass: Solve
    fields: np.ndarray
    is_stiff: bool = False
    time_formulas: tuple[str, ...] = ()

    @cached_property
    def evolving(self) -> np.ndarray:
        """Whether each entry of the state has a time derivative, with the shape (unknowns,)."""
        evolving = np.zeros(self.unknowns, bool)
        for start, stop, stride, _ in self.fields:
            evolving[start:stop:stride] = True
        return evolving

    @cached_property
    def formulas(self) -> list[str]:
        """All the formulas through which the parameters and the time enter."""
        return [*formulas_in(self.slope + self.impose), *self.time_formulas]

    def inverse_mass(self) -> np.ndarray:
        """Return the dense matrix (unknowns, unknowns) that turns the state's loads into a'."""
        inverse = np.zeros((self.unknowns,) * 2)
        free = self.mass.targets - self.rate
        inverse[np.ix_(free, free)] = np.linalg.inv(self.mass.matrix.toarray())
        return inverse * np.outer(self.evolving, self.evolving)


def batches_within(batches: Batches, accepted_error: float) -> tuple[Batches, float] | None:
    """Return the integrals in single precision and their scale, if that adds little error."""
    if not accepted_error or not batches.weights.size:
        return None
    rounded, scale = in_single_precision(batches)
    whole = Integrator(batches)
    planted = np.random.default_rng(0).uniform(1, 2, whole.source_length)
    exact = whole.add(planted, np.zeros(whole.target_length))
    approximate = Integrator(rounded, scale).add(planted, np.zeros_like(exact))
    # Each test component is judged on its own, since they may have very different units.
    components = len(batches.first_tests) - 1
    for rows in batches.test_entries.reshape(batches.sizes[0], components, -1).swapaxes(0, 1):
        own = exact[rows.ravel()]
        if not may_round(own, approximate[rows.ravel()], accepted_error * np.abs(own).max()):
            return None
    return rounded, scale


def formulas_in(operations: tuple[Operation, ...]) -> list[str]:
    """Return every formula that the operations use."""
    found: list[str] = []
    for operation in operations:
        if isinstance(operation, AddPointIntegrals):
            found += [operation.formula, *operation.steps, *operation.fluxes]
        elif not isinstance(operation, Clear | Solve):
            found += operation.formulas
    return found
