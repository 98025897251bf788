"""Firedrake's own linear solver, with the interface of `Solver`.

Python preconditioners, geometric multigrid and matrix-free operators need the bilinear form and the
mesh, and not only a matrix. Time steps and tied fields use this solver if the options ask for one
of those.
"""

import re
from typing import Any

import firedrake as fd
import numpy as np
import petsctools

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import (
    Buffer,
    Form,
    anywhere,
    as_function,
    assign,
    boundary_rows,
    parts_of,
    summed,
    values_of,
)
from fem_lagrom.fem.internals import global_quadrature
from fem_lagrom.fem.solvers.failures import petsc_errors, solve_failure, warn_of_unread_options
from fem_lagrom.fem.solvers.solver import Gauge, SolverParameters

_ALGEBRAIC = {
    "lu", "cholesky", "ilu", "icc", "svd", "jacobi", "pbjacobi", "bjacobi", "sor", "asm", "gamg",
    "none", "ksp", "redundant", "fieldsplit",
}  # fmt: skip
_KEYWORDS = ("appctx", "near_nullspace")


def needs_form(parameters: SolverParameters) -> bool:
    """Tell whether the solver options may need more than an assembled matrix."""
    if any(key in (parameters or ()) for key in _KEYWORDS):
        return True
    for key, value in petsctools.flatten_parameters(dict(parameters or {})).items():
        if re.fullmatch("(.*_)?pc_type", key) and value not in _ALGEBRAIC:
            return True
        if key in ("mat_type", "pmat_type") and value != "aij":
            return True
    return False


class FormSolver:
    """Solves lhs(x, v) = right(v) for all v. In the Dirichlet rows, x equals the right side.

    If the `gauges` name free constants, the mean of the right side is removed and x gets zero mean.
    PETSc is told of that null space, unless the form `is_regularised` by a tiny term such as 1e-11
    p q.
    """

    def __init__(
        self,
        lhs: Form,
        conditions: list[Any],
        gauges: list[Gauge],
        what: str,
        parameters: SolverParameters,
        is_regularised: bool = False,
    ) -> None:
        self._is_singular = bool(gauges) and not is_regularised
        self._lhs = lhs
        self._gauges = gauges
        self._what = what
        self._parameters = dict(parameters or {})
        self._are_options_checked = False
        self._space = lhs.arguments()[1].function_space()
        self._conditions = [condition.reconstruct(g=0) for condition in conditions]
        self._rows = boundary_rows(self._space, conditions)
        self._load = fd.Cofunction(self._space.dual())
        self._solution = fd.Function(self._space)
        self._solver: Any = None  # It is made for the first solve.

    def _new_solver(self) -> Any:
        problem = fd.LinearVariationalProblem(
            self._lhs,
            self._load,
            self._solution,
            self._conditions,
            form_compiler_parameters=global_quadrature() or None,
            constant_jacobian=True,
        )
        options = dict(self._parameters)
        keywords = {key: options.pop(key) for key in _KEYWORDS if key in options}
        free = self._nullspace()
        return fd.LinearVariationalSolver(
            problem, solver_parameters=options, nullspace=free, transpose_nullspace=free, **keywords
        )

    def _nullspace(self) -> Any:
        if not self._is_singular:
            return None
        bases = []
        for k, (part, entries) in enumerate(parts_of(self._space)):
            constants = [gauge.constant[entries] for gauge in self._gauges]
            own = [as_function(part, c) for c in constants if anywhere(part.comm, c.any())]
            bases.append(fd.VectorSpaceBasis(own) if own else self._space.sub(k))
            if own:
                bases[-1].orthonormalize()
        return fd.MixedVectorSpaceBasis(self._space, bases) if len(bases) > 1 else bases[0]

    @property
    def ksp(self) -> Any:
        self._solver = self._solver or self._new_solver()
        return self._solver.snes.getKSP()

    def reassemble(self) -> None:
        """Call this after a coefficient of the form has changed."""
        if self._solver is not None:
            self._solver.invalidate_jacobian()

    def require_regular(self) -> None:
        """Do nothing. There is no matrix to test, and a singular problem fails in `solve`."""

    def solve(self, right: Buffer, solution: Buffer) -> None:
        solution.array[:] = self.solution_of(right.array)

    def solution_of(self, right: np.ndarray) -> np.ndarray:
        """Solve for a right side that is a plain array. One that is not finite gives NaN."""
        comm = self._space.comm
        load = right.copy()
        if anywhere(comm, not np.isfinite(right).all()):
            return np.full(len(right), np.nan)
        for constant, integral in self._gauges:
            load -= summed(comm, constant @ load) / summed(comm, constant @ integral) * integral
        assign(self._load, load)
        self._solution.zero()
        self._run()
        # A Krylov method does not set up its inner solvers if the load is zero.
        if not self._are_options_checked and self.ksp.getIterationNumber():
            self._are_options_checked = True
            options = {k: v for k, v in self._parameters.items() if k not in _KEYWORDS}
            warn_of_unread_options(self._solver, options)
        solution = values_of(self._solution)
        for constant, integral in self._gauges:
            mean = summed(comm, integral @ solution) / summed(comm, integral @ constant)
            solution -= mean * constant
        solution[self._rows] = right[self._rows]
        return solution

    def _run(self) -> None:
        try:
            with petsc_errors(self._parameters):
                self._solver = self._solver or self._new_solver()
                self._solver.solve()
        except fd.ConvergenceError as error:
            if self.ksp.getConvergedReason() < 0:
                raise solve_failure(self.ksp, self._what) from None
            raise InputError(f"{self._what}: a linear solve failed. {error}") from None
        except BaseException:  # PETSc leaves the vectors of an interrupted solver locked.
            self._solver = None
            raise
