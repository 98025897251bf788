"""Forms evaluated without reassembly."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from fem_lagrom.core import formula
from fem_lagrom.equation.pieces import Piece
from fem_lagrom.equation.quadratic import BatchedQuadratic, can_batch
from fem_lagrom.fem.algebra import add_matrices
from fem_lagrom.fem.arrays import Buffer, Function, Space, assign, values_of

Adder = Callable[[list[Buffer], Buffer], None]
Scaled = list[tuple[float, Piece]]


def is_unsteady(piece: Piece) -> bool:
    return formula.TIME in formula.symbols(piece.formula) | piece.embedded


class FastForm:
    """The sum of a linear form's pieces, as a function of the fields and time.

    Constant and linear pieces are assembled once and quadratic ones use batched quadrature.
    Firedrake assembles whatever fits neither, such as facet terms of degree two.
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
        adders, by_degree = [], defaultdict(list)
        for scale, piece in scaled:
            if formula.TIME in piece.embedded:
                adders.append(self._reassembled(scale, piece))
            else:
                by_degree[piece.degree].append((scale, piece))
        if by_degree[0]:
            vector = sum(scale * piece.vector() for scale, piece in by_degree[0])
            adders.append(lambda _, total: np.add(total.array, vector, out=total.array))
        for k, field in enumerate(self._fields):
            if terms := [(s, p.matrix(field)) for s, p in by_degree[1] if p.depends_on(field)]:
                adders.append(self._linear(add_matrices(terms), k))
        for scale, piece in by_degree[2]:
            adders += self._quadratic(scale, piece)
        return adders

    @staticmethod
    def _linear(matrix: Any, k: int) -> Adder:
        return lambda fields, total: matrix.multAdd(fields[k].vec, total.vec, total.vec)

    def _quadratic(self, scale: float, piece: Piece) -> list[Adder]:
        by_rule = defaultdict(list)
        for summand in piece.summands:
            rule = summand.integral.metadata()["quadrature_degree"] if can_batch(summand) else None
            by_rule[rule].append(summand)
        parts = {rule: replace(piece, summands=tuple(group)) for rule, group in by_rule.items()}
        return [
            self._reassembled(scale, part)
            if rule is None
            else BatchedQuadratic(part, scale, self._fields, self._space)
            for rule, part in parts.items()
        ]

    def _reassembled(self, scale: float, piece: Piece) -> Adder:
        tensor = fd.Cofunction(self._space.dual())
        used = [k for k, field in enumerate(self._fields) if piece.depends_on(field)]

        def add(fields: list[Buffer], total: Buffer) -> None:
            self._time.assign(self._now)
            for k in used:
                assign(self._fields[k], fields[k].array)
            total.array += scale * values_of(fd.assemble(piece.form, tensor=tensor))

        return add
