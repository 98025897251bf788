"""The plain path: a linear form as the user wrote it, assembled by Firedrake.

It is the reference for the tuned path in `fast.py`, and takes over wherever that one is wrong.
"""

from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

from fem_lagrom.equation.fast import Unknowns
from fem_lagrom.equation.ordinary import with_indicators
from fem_lagrom.equation.symbols import Symbol
from fem_lagrom.equation.written import Written, terms_of
from fem_lagrom.fem.arrays import Buffer, Expression, Form, Space, local_size, values_of
from fem_lagrom.fem.internals import assembler_of, with_operands


class PlainAssembly:
    """Firedrake's assembly of linear forms, at the present values of their coefficients."""

    def __init__(self, space: Space) -> None:
        self._size = local_size(space)
        self._kept: dict[int, tuple[Any, list[Any]]] = {}

    def __call__(self, written: Any, keeps: bool = False) -> np.ndarray:
        """If it `keeps` the form's assemblers, the next call with that form is far quicker."""
        total = np.zeros(self._size)
        for weight, term in terms_of(written):
            if isinstance(term, ufl.Form):
                vectors = [assembler.assemble() for assembler in self._assemblers(term, keeps)]
            else:
                vectors = [fd.assemble(term)]
            total += float(weight) * sum(map(values_of, vectors))
        return total

    def _assemblers(self, form: Form, keeps: bool) -> list[Any]:
        if id(form) in self._kept:
            return self._kept[id(form)][1]
        assemblers = list(map(assembler_of, _by_subdomain_data(form)))
        if keeps:
            self._kept[id(form)] = form, assemblers
        return assemblers


def _by_subdomain_data(term: Any) -> list[Any]:
    """Firedrake would apply one integral's subdomain_data to the form's other integrals too."""
    limited = [part for part in term.integrals() if part.subdomain_data() is not None]
    if not limited:
        return [term]
    others = [part for part in term.integrals() if part.subdomain_data() is None]
    return [ufl.Form(parts) for parts in (others, *([part] for part in limited)) if parts]


class PlainForm:
    """Has the interface of `FastForm`. If it `rebuilds`, each call runs the user's method again.

    `form` holds the integrals of the latest call.
    """

    def __init__(
        self, written: Written, form: Form, space: Space, unknowns: Unknowns, rebuilds: bool
    ) -> None:
        self._written, self._assembly, self._unknowns = written, PlainAssembly(space), unknowns
        self._templates = _Templates(unknowns.fields) if rebuilds else None
        self.form, self.result = form, Buffer.on(space)

    def __call__(self, fields: list[Buffer], time: float) -> Buffer:
        self._unknowns.set(fields, time)
        if self._templates is None:
            self.result.array[:] = self._assembly(self._written.value, keeps=True)
            return self.result
        self.result.array[:], self.form = 0.0, ufl.Form([])
        for weight, term in terms_of(self._written.again().value):
            if isinstance(term, ufl.Form):
                term = self.form = self._templates.filled_from(with_indicators(term))
            self.result.array += float(weight) * self._assembly(term, keeps=True)
        return self.result


class _Templates:
    """Lets forms that differ only in their numbers share one compiled kernel.

    A form that is built afresh holds new Constants and Functions, and literal numbers such as
    math.sin(t). Firedrake would compile it anew for each literal. So each of these is copied into
    a placeholder, and the form in the placeholders is one that Firedrake has seen before.
    """

    def __init__(self, fields: list[Any]) -> None:
        self._fields = set(map(id, fields))
        self._placeholders: dict[Any, list[Any]] = defaultdict(list)  # By shape or by space.
        self._taken: dict[Any, int] = defaultdict(int)
        self._known: dict[Any, Form] = {}

    def filled_from(self, form: Form) -> Form:
        self._taken.clear()
        integrals = [
            integral.reconstruct(integrand=map_expr_dag(self._replaced, integral.integrand()))
            for integral in form.integrals()
        ]
        template = ufl.Form(integrals)
        key = template.signature(), tuple(map(id, template.coefficients()))
        return self._known.setdefault((*key, *sorted(self._taken.values())), template)

    def _replaced(self, node: Expression, *operands: Expression) -> Expression:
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
        """The first placeholder of this kind that the present form has not taken."""
        pool, number = self._placeholders[kind], self._taken[kind]
        if number == len(pool):
            pool.append(make())
        self._taken[kind] += 1
        return pool[number]
