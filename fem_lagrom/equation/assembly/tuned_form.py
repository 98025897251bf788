"""The tuned path, which evaluates each piece of a linear form in the fastest way that it allows.

`checked_form.py` compares the result with Firedrake's own assembly.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ufl

from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.assembly.batched_quadrature import BatchedTerms, can_batch
from fem_lagrom.equation.symbols import Symbol
from fem_lagrom.equation.terms.pieces import Piece, derivative_forms, split
from fem_lagrom.equation.terms.polynomial import Expander
from fem_lagrom.equation.terms.quadrature_degrees import with_fixed_quadrature
from fem_lagrom.fem.algebra import assemble_matrix, assemble_vector
from fem_lagrom.fem.arrays import Buffer, Form, Function, Space, assign, degree_of
from fem_lagrom.fem.internals import repeated_assembly
from fem_lagrom.fem.solvers.multigrid import Action

_LEAST_DEGREE = 3  # Of a matrix-free product.

Adder = Callable[[list[Buffer], Buffer], object]
"""A function that evaluates some terms at the given fields, and adds them to a vector."""


class FormInputs(NamedTuple):
    """The fields, the parameters and the time on which the forms depend."""

    fields: list[Function]  # The state, then its tied fields.
    parameters: Mapping[str, float]
    time: Any  # A Constant.

    def factor(self, text: str, time: float = 0.0) -> float:
        """Evaluate a formula at the parameter values and this time."""
        return float(formula.evaluate(text, {**self.parameters, formula.TIME: time}))

    def set(self, fields: list[Buffer], time: float) -> None:
        """Assign these fields and this time to the coefficients of the forms."""
        for function, buffer in zip(self.fields, fields, strict=True):
            assign(function, buffer.array)
        self.time.assign(time)


class SortedTerms(NamedTuple):
    """Pieces, sorted by the fastest way to evaluate them."""

    constant: list[Piece]  # They are assembled once, as a vector,
    linear: list[Piece]  # or as a matrix for each field.
    batched: dict[int, list[Piece]]  # They take batched quadrature, whose degree is the key.
    general: list[Piece]  # They are integrated anew at each call.


def sort_terms(pieces: list[Piece], space: Space, changing: Collection[str]) -> SortedTerms:
    """Sort the terms of a form that is tested in `space`, while the `changing` symbols vary.

    On linear elements the matrix of a linear term is small, and so it is faster than batches.
    """
    terms = SortedTerms([], [], defaultdict(list), [])
    is_high = max(map(degree_of, space.subspaces)) > 1
    for piece in pieces:
        is_general = piece.degree > 1 or not piece.embedded.isdisjoint(changing)
        batched, rest = piece.separated(can_batch if is_general or is_high else lambda _: False)
        for summand in batched.summands:
            degree = summand.integral.metadata()["quadrature_degree"]
            terms.batched[degree].append(replace(piece, summands=(summand,)))
        if rest.summands:
            stored = terms.linear if piece.degree else terms.constant
            (terms.general if is_general else stored).append(rest)
    return terms


class TunedForm:
    """The sum of a linear form's pieces, as a function of the fields and time."""

    def __init__(self, pieces: list[Piece], space: Space, form_inputs: FormInputs) -> None:
        self._space = space
        self._form_inputs = form_inputs
        self.result = Buffer.on(space)
        self._scratch = Buffer.on(space)
        steady = sort_terms([p for p in pieces if not p.is_unsteady], space, {formula.TIME})
        self.steady = self._adders(steady, form_inputs.factor)
        general = steady.general
        self._unsteady = []
        for piece in (p for p in pieces if p.is_unsteady):
            terms = sort_terms([piece], space, {formula.TIME})
            general += terms.general
            if adders := self._adders(terms, lambda _: 1.0):
                factor = formula.function_of_time(piece.formula, form_inputs.parameters)
                self._unsteady.append((factor, adders))
        self._general = _Reassembled(general, space, form_inputs) if general else None

    def __call__(self, fields: list[Buffer], time: float) -> Buffer:
        """Evaluate the form into `result`, which the next call overwrites."""
        self.result.array.fill(0.0)
        for add in self.steady:
            add(fields, self.result)
        for factor, adders in self._unsteady:
            if scale := factor(time):
                self._scratch.array.fill(0.0)
                for add in adders:
                    add(fields, self._scratch)
                self.result.array += scale * self._scratch.array
        if self._general:
            self.result.array += self._general(fields, time)
        return self.result

    def _adders(self, terms: SortedTerms, scale_of: Callable[[str], float]) -> list[Adder]:
        """Evaluate a sum of scaled pieces as one vector, a matrix for each field, and batches."""
        fields = self._form_inputs.fields
        adders: list[Adder] = []
        if terms.constant:
            adders.append(_constant_adder(assemble_vector(scaled_sum(terms.constant, scale_of))))
        for k, derivative in derivative_forms(scaled_sum(terms.linear, scale_of), fields).items():
            adders.append(_linear_adder(assemble_matrix(derivative), k))
        for pieces in terms.batched.values():
            scaled = [(scale_of(p.formula), summand) for p in pieces for summand in p.summands]
            adders.append(BatchedTerms(scaled, fields, self._space))
        return adders


def scaled_sum(pieces: list[Piece], scale_of: Callable[[str], float]) -> Form:
    """Return the sum of the pieces, with a Constant for the value of each one's formula."""
    return sum((Symbol(scale_of(p.formula), "factor") * p.form for p in pieces), ufl.Form([]))


def _constant_adder(vector: np.ndarray) -> Adder:
    return lambda _, total: np.add(total.array, vector, out=total.array)


def _linear_adder(matrix: Any, k: int) -> Adder:
    return lambda fields, total: matrix.multAdd(fields[k].vec, total.vec, total.vec)


class _Reassembled:
    """Evaluates pieces by assembling them with Firedrake's kernels at every call."""

    def __init__(self, pieces: list[Piece], space: Space, form_inputs: FormInputs) -> None:
        # Named Constants keep their order in the form, so its kernel is compiled only once.
        factors = {p.formula: Symbol(form_inputs.factor(p.formula), "factor") for p in pieces}
        form: Any = sum(factors[piece.formula] * piece.form for piece in pieces)
        self._unsteady = [
            (constant, formula.function_of_time(text, form_inputs.parameters))
            for text, constant in factors.items()
            if formula.is_unsteady(text)
        ]
        if any(formula.TIME in piece.embedded for piece in pieces):
            self._unsteady.append((form_inputs.time, float))
        self._used = [k for k, f in enumerate(form_inputs.fields) if f in form.coefficients()]
        self._assemble = repeated_assembly(form, space, [form_inputs.fields[k] for k in self._used])

    def __call__(self, fields: list[Buffer], time: float) -> np.ndarray:
        for constant, value in self._unsteady:
            constant.assign(value(time))
        return self._assemble([fields[k].array for k in self._used])


def action_of(
    form: Form, field: Function, fixed: np.ndarray, expand: Expander, form_inputs: FormInputs
) -> Action | None:
    """Return the action of a bilinear form on the space of `field`.

    It acts as the identity in the `fixed` rows. At a high degree, multigrid is faster with this
    than with the assembled matrix, and needs less memory bandwidth. Otherwise the result is None.
    """
    space = field.function_space()
    if max(map(degree_of, space.subspaces)) < _LEAST_DEGREE:
        return None
    pieces = split(with_fixed_quadrature(ufl.action(form, field)), expand)
    if not all(can_batch(summand) for piece in pieces for summand in piece.summands):
        return None
    fast = TunedForm(pieces, space, form_inputs)
    free = Buffer.on(space)

    def act(vector: np.ndarray, product: np.ndarray) -> None:
        free.array[:] = vector
        free.array[fixed] = 0.0
        product[:] = fast([free] * len(form_inputs.fields), 0.0).array
        product[fixed] = vector[fixed]

    return act
