"""Replace the numbers in a form by placeholders, so that Firedrake compiles the form only once.

The plain path needs this for a form that it rebuilds at every Runge-Kutta stage.
"""

from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from fem_lagrom.equation.as_written import dirichlet_data
from fem_lagrom.equation.symbols import Symbol
from fem_lagrom.fem.arrays import Expression, Form
from fem_lagrom.fem.internals import with_operands

_MOST_KEPT = 100  # Expressions with free indices never repeat, since the indices are numbered.


class Placeholders:
    """Lets forms that differ only in their numbers share one compiled kernel.

    A rebuilt form holds new Constants and Functions, and literal numbers such as math.sin(t).
    Firedrake would compile it again for each new literal. So each of these is copied into a
    placeholder, and the resulting form is one that Firedrake has seen before.
    """

    def __init__(self, fields: list[Any]) -> None:
        self._fields = set(map(id, fields))
        # The keys are shapes or spaces.
        self._placeholders: dict[Any, list[Any]] = defaultdict(list)
        self._taken: dict[Any, int] = defaultdict(int)
        self._known: dict[Any, Any] = {}

    def filled_form(self, form: Form) -> Form:
        """Return an equal form in the placeholders, which now hold this form's numbers."""
        self._taken.clear()
        integrals = [
            integral.reconstruct(integrand=map_expr_dag(self._replaced, integral.integrand()))
            for integral in form.integrals()
        ]
        template = ufl.Form(integrals)
        key = template.signature(), tuple(map(id, template.coefficients()))
        return self._known.setdefault((*key, *sorted(self._taken.values())), template)

    def filled_conditions(self, conditions: list[Any]) -> list[Any]:
        """Do the same for DirichletBCs, whose data Firedrake compiles if they are an expression."""
        self._taken.clear()
        filled = []
        for k, condition in enumerate(conditions):
            if (data := dirichlet_data(condition)).ufl_operands:
                template = map_expr_dag(self._replaced, data)
                key = k, str(condition.sub_domain), repr(condition.function_space()), template
                if key not in self._known:
                    self._known[key] = condition.reconstruct(g=template)
                condition = self._known[key]
            filled.append(condition)
        if len(self._known) > _MOST_KEPT:
            self._known.clear()
        return filled

    def _replaced(self, node: Expression, *operands: Expression) -> Expression:
        """Return a placeholder for a number or a data field, or else the rebuilt operator."""
        if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
            return operands[0] ** node.ufl_operands[1]  # The exponent decides the quadrature.
        if isinstance(node, classes.BesselFunction):
            return type(node)(node.ufl_operands[0], operands[1])
        if isinstance(node, classes.RealValue):
            return self._constant(float(node))
        if isinstance(node, fd.Constant):
            values = node.values().reshape(node.ufl_shape)
            if not node.ufl_shape:
                return self._constant(float(values))
            return ufl.as_tensor(np.frompyfunc(self._constant, 1, 1)(values).tolist())
        if isinstance(node, fd.Function) and id(node) not in self._fields:
            space = node.function_space()
            return self._next(space, lambda: fd.Function(space)).assign(node)
        return with_operands(node, operands)

    def _constant(self, value: float) -> Expression:
        return self._next("number", lambda: Symbol(0.0, "number")).assign(value)

    def _next(self, kind: Any, make: Any) -> Any:
        """Return the first placeholder of this kind that the present form does not use yet."""
        pool = self._placeholders[kind]
        number = self._taken[kind]
        if number == len(pool):
            pool.append(make())
        self._taken[kind] += 1
        return pool[number]
