"""The plain path, on which Firedrake assembles a linear form as the user wrote it.

It is the reference for the tuned path in `tuned_form.py`, and replaces that wherever it is wrong.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fem_lagrom.equation.as_written import AsWritten, terms_of
from fem_lagrom.equation.assembly.tuned_form import FormInputs
from fem_lagrom.equation.terms.integral_form import with_indicators
from fem_lagrom.equation.terms.placeholders import Placeholders
from fem_lagrom.fem.arrays import Buffer, Form, Space, local_size, values_of
from fem_lagrom.fem.internals import assembler_of, global_quadrature


class PlainAssembly:
    """Assembles linear forms with Firedrake, at the present values of their coefficients."""

    def __init__(self, space: Space) -> None:
        self._size = local_size(space)
        self._kept: dict[int, tuple[Any, list[Any]]] = {}

    def __call__(self, written: Any, keeps: bool = False) -> np.ndarray:
        """Assemble the form. With `keeps`, its assemblers are cached for the next call."""
        total = np.zeros(self._size)
        for weight, term in terms_of(written):
            if isinstance(term, ufl.Form):
                vectors = [assembler.assemble() for assembler in self._assemblers(term, keeps)]
            else:
                vectors = [fd.assemble(term, form_compiler_parameters=global_quadrature() or None)]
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
    """Give each integral that has `subdomain_data` a form of its own.

    Otherwise Firedrake would apply those data to the other integrals too.
    """
    limited = [part for part in term.integrals() if part.subdomain_data() is not None]
    if not limited:
        return [term]
    others = [part for part in term.integrals() if part.subdomain_data() is None]
    return [ufl.Form(parts) for parts in (others, *([part] for part in limited)) if parts]


class PlainForm:
    """Evaluates a form with the interface of `TunedForm`.

    If it `rebuilds`, each call runs the user's method again, and `form` holds the latest integrals.
    """

    def __init__(
        self, written: AsWritten, form: Form, space: Space, form_inputs: FormInputs, rebuilds: bool
    ) -> None:
        self._written = written
        self._assembly = PlainAssembly(space)
        self._form_inputs = form_inputs
        self._placeholders = Placeholders(form_inputs.fields) if rebuilds else None
        self.form = form
        self.result = Buffer.on(space)

    def __call__(self, fields: list[Buffer], time: float) -> Buffer:
        self._form_inputs.set(fields, time)
        if self._placeholders is None:
            self.result.array[:] = self._assembly(self._written.value, keeps=True)
            return self.result
        self.result.array[:] = 0.0
        self.form = ufl.Form([])
        for weight, term in terms_of(self._written.rebuilt().value):
            if isinstance(term, ufl.Form):
                term = self.form = self._placeholders.filled_form(with_indicators(term))
            self.result.array += float(weight) * self._assembly(term, keeps=True)
        return self.result
