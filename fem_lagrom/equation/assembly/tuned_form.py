"""The tuned path, which evaluates each piece of a linear form in the fastest way that it allows.

`checked_form.py` compares the result with Firedrake's own assembly.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.assembly.batched_quadrature import BatchedTerms, can_batch
from fem_lagrom.equation.symbols import Symbol
from fem_lagrom.equation.terms.pieces import Piece, Summand, derivative_forms
from fem_lagrom.fem.algebra import assemble_matrix
from fem_lagrom.fem.arrays import Buffer, Function, Space, assign, degree_of, values_of
from fem_lagrom.fem.internals import repeated_assembly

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


class TunedForm:
    """The sum of a linear form's pieces, as a function of the fields and time.

    Quadratic cell terms with uniform coefficients use batched quadrature, and so do such linear
    terms on elements of a high degree. Other constant and linear terms are assembled once.
    Firedrake's kernels assemble all the rest at every call.
    """

    def __init__(self, pieces: list[Piece], space: Space, form_inputs: FormInputs) -> None:
        self._space = space
        self._form_inputs = form_inputs
        self.result = Buffer.on(space)
        self._scratch = Buffer.on(space)
        steady = []
        self._unsteady = []
        general = []
        for piece in pieces:
            if piece.degree > 1 or formula.TIME in piece.embedded:
                piece, rest = piece.separated(can_batch)
                general += [rest] if rest.summands else []
            if piece.summands and piece.is_unsteady:
                factor = formula.function_of_time(piece.formula, form_inputs.parameters)
                self._unsteady.append((factor, self._adders([(1.0, piece)])))
            elif piece.summands:
                steady.append((form_inputs.factor(piece.formula), piece))
        self.steady = self._adders(steady)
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

    def _adders(self, scaled: list[tuple[float, Piece]]) -> list[Adder]:
        """Evaluate a sum of scaled pieces as one vector, a matrix for each field, and batches."""
        fields = self._form_inputs.fields
        batches = defaultdict(list)
        constant = ufl.Form([])
        linear = ufl.Form([])
        for scale, piece in scaled:
            batched, rest = piece.separated(
                partial(prefers_batching, piece.degree, space=self._space)
            )
            for summand in batched.summands:
                batches[summand.integral.metadata()["quadrature_degree"]].append((scale, summand))
            if rest.summands and rest.degree == 0:
                constant += Symbol(scale, "factor") * rest.form
            elif rest.summands:
                linear += Symbol(scale, "factor") * rest.form
        adders = [] if constant.empty() else [_constant_adder(values_of(fd.assemble(constant)))]
        for k, derivative in derivative_forms(linear, fields).items():
            adders.append(_linear_adder(assemble_matrix(derivative), k))
        return adders + [BatchedTerms(batch, fields, self._space) for batch in batches.values()]


def prefers_batching(degree: int, summand: Summand, space: Space) -> bool:
    """Tell whether batched quadrature is the fastest way to evaluate a summand of this `degree`.

    On linear elements the matrix of a linear term is small, and so it is faster.
    """
    is_high = max(map(degree_of, space.subspaces)) > 1
    return (degree > 1 or is_high) and can_batch(summand)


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
