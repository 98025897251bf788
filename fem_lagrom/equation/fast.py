"""Forms evaluated without reassembly."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from fem_lagrom.core import formula
from fem_lagrom.equation.batched import BatchedTerms, can_batch
from fem_lagrom.equation.pieces import Piece
from fem_lagrom.fem.algebra import add_matrices, assemble_matrix
from fem_lagrom.fem.arrays import Buffer, Function, Space, assign, values_of

Adder = Callable[[list[Buffer], Buffer], object]
Scaled = list[tuple[float, Piece]]


def is_unsteady(piece: Piece) -> bool:
    return formula.TIME in formula.symbols(piece.formula) | piece.embedded


class FastForm:
    """The sum of a linear form's pieces, as a function of the fields and time.

    Cell terms with uniform coefficients use batched quadrature. Of the rest, constant and linear
    terms are assembled once, and Firedrake assembles quadratic ones at every call.
    """

    def __init__(
        self,
        pieces: list[Piece],
        space: Space,
        fields: list[Function],
        parameters: Mapping[str, float],
        time: Any,
    ) -> None:
        self._space, self._fields, self._parameters, self._time = space, fields, parameters, time
        self.result = Buffer.on(space)
        self._scratch = Buffer.on(space)
        steady = [p for p in pieces if not is_unsteady(p)]
        self._steady = self._adders([(formula.evaluate(p.formula, parameters), p) for p in steady])
        self._unsteady = [(p.formula, self._adders([(1.0, p)])) for p in pieces if is_unsteady(p)]

    def __call__(self, fields: list[Buffer], time: float) -> Buffer:
        """`result`, which the next call overwrites."""
        self._now = time
        self.result.array.fill(0.0)
        for add in self._steady:
            add(fields, self.result)
        for text, adders in self._unsteady:
            self._scratch.array.fill(0.0)
            for add in adders:
                add(fields, self._scratch)
            theta = formula.evaluate(text, {**self._parameters, formula.TIME: time})
            self.result.array += theta * self._scratch.array
        return self.result

    def _adders(self, scaled: Scaled) -> list[Adder]:
        adders: list[Adder] = []
        batches, matrices, constants = defaultdict(list), defaultdict(list), []
        for scale, piece in scaled:
            batched, rest = piece.separated(can_batch)
            for summand in batched.summands:
                batches[summand.integral.metadata()["quadrature_degree"]].append((scale, summand))
            if not rest.summands:
                continue
            if rest.degree == 2 or formula.TIME in rest.embedded:
                adders.append(self._reassembled(scale, rest))
            elif rest.degree == 0:
                constants.append(scale * rest.vector())
            else:
                for k, field in enumerate(self._fields):
                    if rest.depends_on(field):
                        matrices[k].append((scale, assemble_matrix(rest.jacobian(field))))
        if constants:
            vector = sum(constants)
            adders.append(lambda _, total: np.add(total.array, vector, out=total.array))
        adders += [self._linear(add_matrices(terms), k) for k, terms in matrices.items()]
        return adders + [BatchedTerms(b, self._fields, self._space) for b in batches.values()]

    @staticmethod
    def _linear(matrix: Any, k: int) -> Adder:
        return lambda fields, total: matrix.multAdd(fields[k].vec, total.vec, total.vec)

    def _reassembled(self, scale: float, piece: Piece) -> Adder:
        tensor = fd.Cofunction(self._space.dual())
        used = [k for k, field in enumerate(self._fields) if piece.depends_on(field)]

        def add(fields: list[Buffer], total: Buffer) -> None:
            self._time.assign(self._now)
            for k in used:
                assign(self._fields[k], fields[k].array)
            total.array += scale * values_of(fd.assemble(piece.form, tensor=tensor))

        return add
