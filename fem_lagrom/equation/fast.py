"""Linear forms, evaluated term by term in the fastest way that each term allows."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler

from fem_lagrom.core import formula
from fem_lagrom.equation.batched import BatchedTerms, can_batch
from fem_lagrom.equation.pieces import Piece
from fem_lagrom.fem.algebra import add_matrices, assemble_matrix
from fem_lagrom.fem.arrays import Buffer, Function, Space, assign, values_of

Adder = Callable[[list[Buffer], Buffer], object]
"""Adds some terms, at the fields in the first argument, to the second."""


class Unknowns(NamedTuple):
    """What forms are functions of."""

    fields: list[Function]  # The state, then its tied fields.
    parameters: Mapping[str, float]
    time: Any  # A Constant.

    def factor(self, text: str, time: float = 0.0) -> float:
        return float(formula.evaluate(text, {**self.parameters, formula.TIME: time}))


class FastForm:
    """The sum of a linear form's pieces, as a function of the fields and time.

    Linear and quadratic cell terms with uniform coefficients use batched quadrature. Other
    constant and linear terms are assembled once. Firedrake assembles all the rest at every call.
    """

    def __init__(self, pieces: list[Piece], space: Space, unknowns: Unknowns) -> None:
        self._space, self._unknowns = space, unknowns
        self.result, self._scratch = Buffer.on(space), Buffer.on(space)
        steady, self._unsteady, general = [], [], []
        for piece in pieces:
            if piece.degree > 1 or formula.TIME in piece.embedded:
                piece, rest = piece.separated(can_batch)
                general += [rest] if rest.summands else []
            if piece.summands and piece.is_unsteady:
                self._unsteady.append((piece.formula, self._adders([(1.0, piece)])))
            elif piece.summands:
                steady.append((unknowns.factor(piece.formula), piece))
        self.steady = self._adders(steady)
        self._general = _Reassembled(general, space, unknowns) if general else None

    def __call__(self, fields: list[Buffer], time: float) -> Buffer:
        """`result`, which the next call overwrites."""
        self.result.array.fill(0.0)
        for add in self.steady:
            add(fields, self.result)
        for text, adders in self._unsteady:
            self._scratch.array.fill(0.0)
            for add in adders:
                add(fields, self._scratch)
            self.result.array += self._unknowns.factor(text, time) * self._scratch.array
        if self._general:
            self.result.array += self._general(fields, time)
        return self.result

    def _adders(self, scaled: list[tuple[float, Piece]]) -> list[Adder]:
        fields = self._unknowns.fields
        batches, matrices, constants = defaultdict(list), defaultdict(list), []
        for scale, piece in scaled:
            batched, rest = piece.separated(can_batch)
            for summand in batched.summands:
                batches[summand.integral.metadata()["quadrature_degree"]].append((scale, summand))
            if rest.degree == 0:
                constants.append(scale * rest.vector())
            for k, field in enumerate(fields):
                if rest.depends_on(field):
                    matrices[k].append((scale, assemble_matrix(rest.jacobian(field))))
        adders = [_constant_adder(np.sum(constants, axis=0))] if constants else []
        adders += [_linear_adder(add_matrices(terms), k) for k, terms in matrices.items()]
        return adders + [BatchedTerms(batch, fields, self._space) for batch in batches.values()]


def _constant_adder(vector: np.ndarray) -> Adder:
    return lambda _, total: np.add(total.array, vector, out=total.array)


def _linear_adder(matrix: Any, k: int) -> Adder:
    return lambda fields, total: matrix.multAdd(fields[k].vec, total.vec, total.vec)


class _Reassembled:
    """The plain path: the pieces as one form, which Firedrake assembles."""

    def __init__(self, pieces: list[Piece], space: Space, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._factors = {piece.formula: fd.Constant(0.0) for piece in pieces}
        form: Any = sum(self._factors[piece.formula] * piece.form for piece in pieces)
        self._used = [k for k, f in enumerate(unknowns.fields) if f in form.coefficients()]
        self._assembler, self._tensor = get_assembler(form), fd.Cofunction(space.dual())

    def __call__(self, fields: list[Buffer], time: float) -> np.ndarray:
        self._unknowns.time.assign(time)
        for text, constant in self._factors.items():
            constant.assign(self._unknowns.factor(text, time))
        for k in self._used:
            assign(self._unknowns.fields[k], fields[k].array)
        return values_of(self._assembler.assemble(tensor=self._tensor))
