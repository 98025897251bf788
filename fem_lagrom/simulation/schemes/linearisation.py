"""Assemble the matrix J that a time scheme treats implicitly.

J holds either the steady linear terms or the whole Jacobian, and `stage_solver.py` solves with it.
Each scheme evaluates the whole right-hand side itself. So J decides how stable and how fast a step
is, but an error in J cannot make the scheme converge to a wrong solution.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import pre_traversal

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.terms.pieces import Summand, derivative_forms
from fem_lagrom.equation.terms.polynomial import terminal
from fem_lagrom.fem.algebra import assemble_matrix
from fem_lagrom.fem.arrays import Expression, Form
from fem_lagrom.fem.internals import assembler_of

Derivatives = dict[int, Any]
"""Matrices by the index of the field that they multiply. The state is 0, and tied fields follow."""


class Linearisation(NamedTuple):
    """The derivatives of the right-hand side and of the tied problems' loads, as matrices."""

    rhs: Derivatives
    ties: list[Derivatives]  # This is empty unless `rhs` acts through tied fields.
    form: Form  # The bilinear form of rhs[0].

    def is_finite(self) -> bool:
        matrices = [matrix for each in (self.rhs, *self.ties) for matrix in each.values()]
        return bool(np.isfinite([matrix.norm() for matrix in matrices]).all())


NO_TERMS = Linearisation({}, [], ufl.Form([]))


def linear_terms(discrete: Discretisation, has_own_solver: bool) -> Linearisation:
    """Assemble the steady linear terms, including those that act through linear tied problems."""
    forms = derivative_forms(discrete.steady_linear_form, discrete.functions)
    ties = []
    are_linear = all(tie.is_linear for tie in discrete.ties)
    if set(forms) - {0} and are_linear and couples_ties(discrete, has_own_solver):
        ties = [derivative_forms(tie.form, discrete.functions) for tie in discrete.ties]
    return _assembled(forms, ties, assemble_matrix)


class Jacobian:
    """Assembles the derivative of the right-hand side. Each call overwrites the last matrices."""

    def __init__(self, discrete: Discretisation, has_own_solver: bool) -> None:
        self._discrete = discrete
        self._couples_ties = couples_ties(discrete, has_own_solver)
        self._assemblers: dict[int, tuple[Form, Any, Any]] = {}
        uses_ties = any(
            field in discrete.rhs_form.coefficients() for field in discrete.functions[1:]
        )
        self.is_exact_everywhere = discrete.is_linear and (self._couples_ties or not uses_ties)

    def at(self, state: np.ndarray, time: float) -> Linearisation:
        discrete = self._discrete
        ties = []
        fields = discrete.complete(state, time)
        forms = discrete.rhs.derivatives(fields, time)
        if set(forms) - {0} and self._couples_ties:
            ties = [tie.load.derivatives(fields, time) for tie in discrete.ties]
        return _assembled(forms, ties, self._matrix)

    def _matrix(self, form: Form) -> Any:
        if id(form) not in self._assemblers:
            assembler = assembler_of(form, mat_type="aij")
            self._assemblers[id(form)] = form, assembler, assembler.assemble()
        else:
            _, assembler, matrix = self._assemblers[id(form)]
            assembler.assemble(tensor=matrix)
        return self._assemblers[id(form)][2].petscmat


def _assembled(rhs: dict[int, Form], ties: list[dict[int, Form]], assemble: Any) -> Linearisation:
    """Assemble the forms. Without `ties`, only the derivative with respect to the state is kept."""
    return Linearisation(
        {k: assemble(form) for k, form in rhs.items() if k == 0 or ties},
        [{k: assemble(form) for k, form in forms.items()} for forms in ties],
        rhs.get(0, NO_TERMS.form),
    )


def couples_ties(discrete: Discretisation, has_own_solver: bool) -> bool:
    """Tell whether the tied fields are among the unknowns of a Runge-Kutta stage.

    A user's own solver was chosen for the state alone. So with such a solver, they are included
    only if a stiff term acts through them.
    """
    if not has_own_solver:
        return True
    summands = [summand for piece in discrete.pieces for summand in piece.summands]
    tied = [s for s in summands if any(map(s.depends_on, discrete.functions[1:]))]
    return any(_order(summand, discrete) > 0 for summand in tied)


def _order(summand: Summand, discrete: Discretisation) -> int:
    """Return the order of a term as a differential operator on the state, through tied fields.

    The left side of a tied problem smooths its field, so its derivatives count as negative.
    """
    order = _derivatives(*summand.monomial.test_variables)
    for tie, problem in zip(discrete.ties, discrete.statement.ties, strict=True):
        if summand.depends_on(problem.field):
            variables = [
                variable
                for variable in summand.monomial.field_variables
                if terminal(variable) is problem.field
            ]
            loads = [s.monomial.variables for piece in tie.pieces for s in piece.summands]
            smoothing = [
                s.monomial.variables for p in discrete.split(problem.lhs) for s in p.summands
            ]
            order += max(map(_derivatives, variables), default=0)
            order += max((_derivatives(*load) for load in loads), default=0)
            order -= max(_derivatives(*term) for term in smoothing)
    return order


def _derivatives(*variables: Expression) -> int:
    return sum(
        isinstance(node, classes.Grad) for variable in variables for node in pre_traversal(variable)
    )
