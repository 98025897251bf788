"""Repeated solves with one matrix. A singular matrix is refused, unless a gauge fixes it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import petsctools
from petsc4py import PETSc
from scipy.sparse import csr_matrix, vstack

from fem_lagrom.core.checks import InputError, is_large
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import Buffer, Space, norm, summed
from fem_lagrom.fem.multigrid import Action, looks_positive_definite, multigrid_solver
from fem_lagrom.fem.panels import PanelCholesky

SolverParameters = Mapping[str, Any] | None

_LONE_RANK = 4  # One rank factorises so much more, as it has no others to share the work with.
_MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,  # An ordering without randomness, so that resumed runs repeat.
    "mat_mumps_icntl_14": 200,
}


class SingularError(InputError):
    """A linear problem has no unique solution."""


class Field(NamedTuple):
    """A part of the unknowns, for PETSc's fieldsplit."""

    name: str
    entries: slice  # Among those that this rank owns.


class Solver:
    """Solves by a direct method, or if the problem is large and symmetric by multigrid on its
    `space`, unless `parameters` for PETSc say otherwise.

    `what` names the problem in messages. `fields` are the parts of a mixed problem. Unless the
    factors will be `reused` many times, they are not repacked for speed. Multigrid multiplies by
    the matrix's `action`, if it has one.
    """

    def __init__(
        self,
        matrix: Any,
        what: str,
        parameters: SolverParameters = None,
        fields: Sequence[Field] = (),
        reused: bool = True,
        space: Space | None = None,
        action: Action | None = None,
    ) -> None:
        self._matrix, self._what, self._comm = matrix, what, matrix.comm.tompi4py()
        is_big = is_large(matrix.size[0] / (_LONE_RANK if self._comm.size == 1 else 1))
        self._panels = _panel_factors(matrix) if reused and not (parameters or is_big) else None
        if is_big and not parameters and looks_positive_definite(matrix):
            self.ksp = multigrid_solver(matrix, space, action)
        elif self._panels:
            self._own = slice(*matrix.getOwnershipRange())
            self._whole, self._counts = np.empty(matrix.size[0]), np.diff(matrix.owner_ranges)
        else:
            self.ksp = _krylov_solver(matrix, parameters, fields)
        self._is_direct = bool(self._panels) or self.ksp.getPC().getType() in ("lu", "cholesky")

    def solve(self, right: Buffer, solution: Buffer) -> None:
        if not self._panels:
            self._solve_by_petsc(right, solution)
        elif self._comm.size == 1:
            self._panels.solve(right.array, solution.array)
        else:
            self._comm.Allgatherv(right.array, (self._whole, self._counts))
            self._panels.solve(self._whole, self._whole)
            solution.array[:] = self._whole[self._own]

    def solved(self, right: np.ndarray) -> np.ndarray:
        """As `solve`, but from an array to a new one."""
        load, solution = Buffer(len(right), self._comm), Buffer(len(right), self._comm)
        load.array[:] = right
        self.solve(load, solution)
        return solution.array

    def require_regular(self) -> None:
        """Refuse a matrix from whose product with a vector that vector cannot be recovered."""
        if not self._is_direct:
            return
        planted = np.random.default_rng(0).uniform(1, 2, self._matrix.local_size[0])
        recovered = self.solved(apply(self._matrix, planted[None])[0])
        if not norm(self._comm, recovered - planted) < 1e-3 * norm(self._comm, planted):
            raise self._singular()

    def _singular(self) -> SingularError:
        return SingularError(
            f"{self._what} is singular: its solution is not unique. Add the boundary condition "
            "or the term that it lacks, and check that its elements are a stable choice."
        )

    def _solve_by_petsc(self, right: Buffer, solution: Buffer) -> None:
        self.ksp.solve(right.vec, solution.vec)
        reason, reasons = self.ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        if reason == reasons.DIVERGED_PCSETUP_FAILED and self._is_direct:
            raise self._singular()
        if reason < 0 and reason != reasons.DIVERGED_NANORINF:
            raise InputError(
                f"A linear solve failed (PETSc's KSPConvergedReason {reason}). Check that the "
                "boundary conditions make the problem well posed, and the solver_parameters."
            )


class Gauge(NamedTuple):
    """A constant that a problem leaves free, which is fixed by giving the solution zero mean."""

    constant: np.ndarray  # (owned,): the field that is 1.
    integral: np.ndarray  # (owned,): its product with a field is that field's integral.


class GaugedSolver(Solver):
    """Solves A x + sum of lambda_k m_k = b and m_k . x = 0, for the gauges' integrals m_k.

    So b loses its mean and x has none. To keep the matrix sparse, and definite if it was
    semidefinite, one diagonal entry a gauge is raised, and a small system undoes that.
    """

    def __init__(self, matrix: Any, gauges: list[Gauge], *arguments: Any, **options: Any) -> None:
        comm, raised = matrix.comm.tompi4py(), matrix.copy()
        pins = np.array([_unit_vector(comm, gauge.constant) for gauge in gauges])
        heights = np.array([norm(comm, column) for column in apply(matrix, pins)])
        heights[heights == 0] = 1.0
        diagonal = matrix.getDiagonal()
        diagonal.array_w[:] = heights @ pins
        raised.setDiagonal(diagonal, addv=PETSc.InsertMode.ADD_VALUES)
        self._corrections = None
        super().__init__(raised, *arguments, **options)

        integrals = np.array([gauge.integral for gauge in gauges])
        responses = np.array([self.solved(load) for load in (*integrals, *pins)])
        # x = x_b + c @ responses has no mean if c cancels these measures of x_b.
        self._measures = np.vstack([integrals, heights[:, None] * pins])
        coupling = summed(comm, self._measures @ responses.T)
        coupling -= np.diag(np.repeat([0.0, 1.0], len(gauges)))
        self._corrections = -np.linalg.solve(coupling.T, responses)

    def solve(self, right: Buffer, solution: Buffer) -> None:
        super().solve(right, solution)
        if self._corrections is not None:
            measured = summed(self._comm, self._measures @ solution.array)
            solution.array += measured @ self._corrections

    def require_regular(self) -> None:
        corrections, self._corrections = self._corrections, None
        super().require_regular()
        self._corrections = corrections


def solver_for(matrix: Any, gauges: list[Gauge], *arguments: Any, **options: Any) -> Solver:
    """The other arguments are those of `Solver`."""
    if gauges:
        return GaugedSolver(matrix, gauges, *arguments, **options)
    return Solver(matrix, *arguments, **options)


def _unit_vector(comm: Any, constant: np.ndarray) -> np.ndarray:
    """1 at one entry, on one rank, at which `constant` is largest."""
    unit = np.zeros(len(constant))
    if comm.rank == np.argmax(comm.allgather(np.abs(constant).max(initial=0.0))):
        unit[np.abs(constant).argmax()] = 1.0
    return unit


def _panel_factors(matrix: Any) -> PanelCholesky | None:
    """None unless the matrix is symmetric and positive definite. Each rank gets it whole."""
    comm, size = matrix.comm.tompi4py(), matrix.size[0]
    if not matrix.getDiagonal().min()[1] > 0:
        return None
    own = csr_matrix(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], size))
    whole = vstack(comm.allgather(own), format="csc")
    if abs(whole - whole.T).max() > 1e-14 * abs(whole).max():
        return None
    try:
        return PanelCholesky(whole)
    except (np.linalg.LinAlgError, RuntimeError):
        return None


def _krylov_solver(matrix: Any, parameters: SolverParameters, fields: Sequence[Field]) -> Any:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    options = petsctools.flatten_parameters(dict(parameters or _MUMPS))
    options.pop("mat_type", None)  # Firedrake's own key; our matrices are always assembled.
    try:
        if options.get("pc_type") == "fieldsplit":
            _split_fields(ksp.getPC(), matrix, fields, options)
        petsctools.set_from_options(ksp, options)
        with petsctools.inserted_options(ksp):
            ksp.setUp()
            if parameters:  # Inner solvers read their options only when they first run.
                solution, right = matrix.createVecs()
                right.set(1.0)
                ksp.getPC().apply(right, solution)
    except PETSc.Error as error:
        if not parameters:
            raise
        cause = str(error).splitlines()[-1].removeprefix("[0] ")
        raise InputError(f"PETSc refuses the solver_parameters {parameters}: {cause}") from None
    return ksp


def _split_fields(pc: Any, matrix: Any, fields: Sequence[Field], options: dict[str, Any]) -> None:
    """One split a field, or the groups that pc_fieldsplit_K_fields name, as in Firedrake."""
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    groups: dict[str, list[Field]] = {}
    while listed := str(options.pop(f"pc_fieldsplit_{len(groups)}_fields", "")):
        numbers = [int(number) for number in listed.strip("()[]").split(",") if number.strip()]
        groups[str(len(groups))] = [fields[number] for number in numbers]
    pc.setType("fieldsplit")
    for name, members in (groups or {field.name: [field] for field in fields}).items():
        entries = np.concatenate([rows[field.entries] for field in members])
        pc.setFieldSplitIS((name, PETSc.IS().createGeneral(entries, matrix.comm)))
