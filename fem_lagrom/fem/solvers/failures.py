"""Turn the failures of PETSc's solvers into errors and warnings that name the cause and the fix.

`krylov.py` and `form_solver.py` call these functions around each solve.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import petsctools
from petsc4py import PETSc

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.internals import unread_options


class SingularError(InputError):
    """A linear problem has no unique solution."""

    @classmethod
    def of(cls, what: str) -> "SingularError":
        return cls(
            f"{what} is singular: its solution is not unique. Add the boundary condition "
            "or the term that it lacks. Check that its elements are a stable choice, and that no "
            "quadrature degree is too low for them."
        )


_OTHER_METHOD = "Use gmres with another preconditioner, or a direct solver."
_KRYLOV_CAUSES = {
    "DIVERGED_MAX_IT": "it reached its limit of iterations. Raise ksp_max_it, or use a stronger "
    "preconditioner.",
    "DIVERGED_DTOL": "its residual grew. The method or the preconditioner does not suit this "
    f"matrix. {_OTHER_METHOD}",
    "DIVERGED_BREAKDOWN": f"the Krylov method broke down. {_OTHER_METHOD}",
    "DIVERGED_BREAKDOWN_BICG": f"the Krylov method broke down. {_OTHER_METHOD}",
    "DIVERGED_NULL": "the preconditioned matrix is singular. Check the boundary conditions and "
    "the preconditioner.",
    "DIVERGED_NONSYMMETRIC": "the method needs a symmetric matrix, and this one is not. Use gmres.",
    "DIVERGED_INDEFINITE_PC": "the method needs a positive definite preconditioner, and this one "
    "is not. Use gmres, or another preconditioner.",
    "DIVERGED_INDEFINITE_MAT": "the method needs a positive definite matrix, and this one is not. "
    "Use minres or gmres.",
    "DIVERGED_NANORINF": "it produced NaN or infinity from a finite load. The matrix or the "
    f"preconditioner is not finite. {_OTHER_METHOD}",
}
_PRECONDITIONER_CAUSES = {
    "FACTOR_STRUCT_ZEROPIVOT": "the factorisation met a missing diagonal entry. Use MUMPS, which "
    "pivots, or a fieldsplit preconditioner.",
    "FACTOR_NUMERIC_ZEROPIVOT": "the factorisation met a zero pivot. Use MUMPS, which pivots, or "
    "a fieldsplit preconditioner.",
    "FACTOR_OUTMEMORY": "the factorisation ran out of memory or workspace. For MUMPS, raise "
    "mat_mumps_icntl_14. Otherwise use more ranks or an iterative solver.",
    "FACTOR_OTHER": "the factorisation failed. Add -ksp_error_if_not_converged to see why.",
    "SUBPC_ERROR": "a solver inside the preconditioner failed. Add ksp_converged_reason under "
    "that solver's prefix to see why.",
    "SETUP_ERROR": "the preconditioner could not be set up for this matrix. Choose another.",
}
_PIVOTING = ("mumps", "umfpack", "klu", "superlu", "superlu_dist", "pastix")


def solve_failure(ksp: Any, what: str) -> InputError:
    """Return the error for a KSP that has diverged. Call this on every rank."""
    reason = _name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
    cause = _KRYLOV_CAUSES.get(reason, "see PETSc's manual on KSPConvergedReason.")
    if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
        pc = ksp.getPC()
        code = max(ksp.comm.tompi4py().allgather(pc.getFailedReason()), key=abs)
        reason = _name(PETSc.PC.FailedReason, code)
        is_direct = pc.getType() in ("lu", "cholesky")
        if "ZEROPIVOT" in reason and is_direct and pc.getFactorSolverType() in _PIVOTING:
            return SingularError.of(what)
        cause = _PRECONDITIONER_CAUSES.get(reason, "the preconditioner failed. Choose another.")
    return InputError(
        f"{what}: a linear solve failed after {ksp.getIterationNumber()} iterations of "
        f"{ksp.getType()} with {ksp.getPC().getType()} (PETSc's {reason}), because {cause}"
    )


def _name(enumeration: type, value: int) -> str:
    names = [name for name, each in vars(enumeration).items() if name.isupper() and each == value]
    return names[0] if names else f"reason {value}"


@contextmanager
def petsc_errors(parameters: Any) -> Iterator[None]:
    """Raise the exception of a Python callback, which petsc4py hides behind an error of its own.

    If the user gave `parameters`, any other error of PETSc is reported as a refusal of them.
    """
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        if not isinstance(cause, PETSc.Error):
            raise cause from None
        if not parameters:
            raise
        detail = str(cause).strip().splitlines()[-1].partition("] ")[2] or str(cause)
        raise InputError(f"PETSc refuses the solver_parameters {parameters}: {detail}") from None


def warn_of_unread_options(solver: Any, parameters: Any) -> None:
    """Warn of the user's `parameters` that the solver has not read. Call this after its set-up."""
    unread = unread_options(solver).intersection(petsctools.flatten_parameters(dict(parameters)))
    # Firedrake reads the types of the matrices itself, and not through PETSc.
    if names := sorted(key for key in unread if not key.endswith("mat_type")):
        warnings.warn(
            f"PETSc did not read the solver_parameters {', '.join(names)}, so they have no effect. "
            "Check their spelling, and that they belong to the chosen ksp_type and pc_type.",
            stacklevel=2,
        )
