"""Packs a `MeshSystem`, at given parameter values, into the `Program` that `mesh_kernel.py` runs.

Steady factors are multiplied into the arrays, matrices are factorised, and formulas become
instructions on a tape whose memory also holds the system's vector z.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import singledispatchmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.interpreter import Register, Tape
from fem_lagrom.core.jit.quadrature import CellIntegrals, in_batches, scratch_size
from fem_lagrom.core.jit.vectors import LANES, aligned, padded
from fem_lagrom.models.coarse import mesh_kernel as kernel
from fem_lagrom.models.coarse.mesh_system import (
    AddCellIntegrals,
    AddPointIntegrals,
    AddProducts,
    AddVectors,
    Clear,
    MeshSystem,
    Operation,
    Solve,
    batches_within,
    formulas_in,
)
from fem_lagrom.models.modal.rule import fluxes_of

_ROUGH = 1e-4  # A run with a tighter tolerance keeps its conservation laws to double precision.

Instructions = list[tuple[int, int, int, int, int]]


def packed_program(
    system: MeshSystem,
    parameters: Mapping[str, float],
    members: int = 1,
    accepted_error: float = 0.0,
    is_closed: bool = False,
) -> kernel.Program:
    """Return the program for 1 or LANES `members`.

    Factors and cell integrals are in single precision where that adds little to `accepted_error`.
    A system that `is_closed` has further terms, which may push the state off its conditions.
    """
    packer = _Packer(system, parameters, members, error_for_rounding(accepted_error))
    slope = packer.section(system.slope)
    impose = packer.section(system.impose)
    on_time, on_points, memory = packer.tape.finished()
    pools = [np.concatenate([np.empty(0, kind), *parts]) for kind, parts in packer.pools.items()]
    conditions_move = any(map(formula.is_unsteady, formulas_in(system.impose)))
    return kernel.Program(
        slope=slope,
        impose=impose,
        bounds=np.array(packer.bounds, np.int64).reshape(-1, 2),
        indices=pools[0],
        doubles=aligned(pools[1]),
        singles=aligned(pools[2]),
        on_time=on_time,
        on_points=on_points,
        memory=aligned(memory),
        scratch=aligned(np.zeros(packer.scratch_size)),
        members=members,
        length=system.unknowns * members,
        rate=int(packer.place(system.rate)),
        imposes_always=conditions_move or is_closed,
    )


def error_for_rounding(accepted_error: float) -> float:
    """Return the error that decides a program's precision. With 0 nothing is rounded."""
    return accepted_error if accepted_error >= _ROUGH else 0.0


def work_of(program: kernel.Program) -> float:
    """Return roughly the number of multiplications that cost as much as one evaluation of a'."""
    formulas = 5 * program.on_points[:, 1].sum() + 50 * len(program.on_time)
    return float(
        2 * (len(program.doubles) + len(program.singles)) + 20 * len(program.indices) + formulas
    )


class _Packer:
    """Turns operations into instructions, and collects their arrays in `pools`."""

    def __init__(
        self, system: MeshSystem, parameters: Mapping[str, float], members: int, error: float
    ) -> None:
        self._parameters = parameters
        self._members = members
        self._error = error
        self.tape = Tape()
        self.tape.reserve(kernel.STATE - 1)
        # The compiled loop checks no index, so entries are looked up here, where NumPy does.
        self._z = self.place(np.arange(system.size))
        self.tape.reserve(system.size * members)
        # LU factors need room between their two sweeps. It lies before the unaligned registers.
        operations = system.slope + system.impose
        most = max(len(each.sources) for each in operations if isinstance(each, Solve))
        self._halfway = self._places(self.tape.reserve(most * members))
        self.pools: dict[Any, list[np.ndarray]] = {np.int32: [], np.float64: [], np.float32: []}
        self.bounds: list[tuple[int, int]] = []
        self.scratch_size = 0
        self._known: dict[Operation, Instructions] = {}

    def place(self, entries: Any) -> Any:
        """Return the positions of these entries of z in the memory, for the first member."""
        return kernel.STATE + entries * self._members

    def section(self, operations: Sequence[Operation]) -> np.ndarray:
        for operation in operations:
            if operation not in self._known:
                self._known[operation] = list(self._instructions(operation))
        rows = [row for operation in operations for row in self._known[operation]]
        return np.array(rows, np.int64).reshape(-1, 5)

    @singledispatchmethod
    def _instructions(self, operation: Any) -> Iterator[tuple]:
        raise NotImplementedError

    @_instructions.register
    def _clear(self, operation: Clear) -> Iterator[tuple]:
        yield kernel.CLEAR, 0, 0, self.place(operation.start), self.place(operation.stop)

    @_instructions.register
    def _vectors(self, operation: AddVectors) -> Iterator[tuple]:
        start = self.place(operation.start)
        for factor, vector in self._by_factor(operation.formulas, operation.vectors):
            values = np.repeat(vector, self._members)
            yield kernel.VECTOR, factor, self._stored(values), start, start + len(values)

    @_instructions.register
    def _products(self, operation: AddProducts) -> Iterator[tuple]:
        for factor, matrix in self._by_factor(operation.formulas, operation.matrices):
            yield self._added_rows(matrix, self._z, self._z, factor)

    @_instructions.register
    def _cells(self, operation: AddCellIntegrals) -> Iterator[tuple]:
        fields, tests, products, all_weights = operation.integrals
        fields, tests = (jets._replace(entries=self._z[jets.entries]) for jets in (fields, tests))
        for factor, weights in self._by_factor(operation.formulas, all_weights):
            integrals = CellIntegrals(fields, tests, products, weights)
            batches = in_batches(integrals, self._members)
            self.scratch_size = max(self.scratch_size, scratch_size(batches))
            is_steady = factor == self._factor("1")
            if is_steady and (rounded := batches_within(batches, self._error)):
                singles, scale = rounded
                yield kernel.SINGLE_CELLS, self._factor(repr(scale)), self._stored(*singles), 0, 0
            else:
                yield kernel.CELLS, factor, self._stored(*batches), 0, 0

    @_instructions.register
    def _points(self, operation: AddPointIntegrals) -> Iterator[tuple]:
        tape = self.tape
        points = operation.data.shape[1]
        length = points * self._members
        factor = self._factor(operation.formula)
        jets = [tape.reserve(length) for _ in range(operation.jets)]
        fluxes = [tape.reserve(length) for _ in operation.fluxes]
        data = np.repeat(operation.data, self._members, axis=1)
        with tape.on_points() as played:
            values = fluxes_of(operation, jets, data, self._parameters, tape.value)
            for value, target in zip(values, fluxes, strict=True):
                tape.copy(value, target)
        yield self._set_rows(operation.trial, self._places(*jets), self._z)
        yield kernel.FORMULAS, 0, 0, *played
        yield self._added_rows(operation.test, self._z, self._places(*fluxes), factor)

    @_instructions.register
    def _solve(self, operation: Solve) -> Iterator[tuple]:
        sources = self._z[operation.sources]
        targets = self._z[operation.targets]
        if operation.matrix.shape != (len(targets), len(sources)):
            raise ValueError("The matrix of a solve does not fit its entries.")
        if not len(sources):
            return
        if self._members > 1 or (cholesky := operation.cholesky_within(self._error)) is None:
            yield from self._lu_sweeps(operation.matrix, sources, targets)
            return
        factors = cholesky.factors
        order = cholesky.order
        self.scratch_size = max(self.scratch_size, cholesky.scratch_size)
        first = self._stored(*factors, sources[order], targets[order])
        is_single = factors.panels.dtype == np.float32
        yield kernel.SINGLE_PANELS if is_single else kernel.PANELS, 0, first, 0, 0

    def _lu_sweeps(self, matrix: Any, sources: np.ndarray, targets: np.ndarray) -> Iterator[tuple]:
        """Solve L y = b from the first row on, and then U x = y from the last row on."""
        try:
            lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError:
            raise InputError("A matrix of this model is singular. Make the model anew.") from None
        b = sources[np.argsort(lu.perm_r)]
        x = targets[np.argsort(lu.perm_c)]
        y = self._halfway[: len(b)]
        identity = sparse.identity(len(b))
        forward = sparse.hstack([identity, -sparse.tril(lu.L, -1)], "csr")
        backward = sparse.diags(1 / lu.U.diagonal()) @ sparse.hstack(
            [identity, -sparse.triu(lu.U, 1)]
        )
        yield self._set_rows(forward, y, np.append(b, y))
        yield self._set_rows(backward.tocsr()[::-1], x[::-1], np.append(y, x))

    def _set_rows(self, matrix: Any, rows: np.ndarray, columns: np.ndarray) -> tuple:
        """Return the instruction memory[rows] = matrix @ memory[columns]."""
        first = self._stored(rows, matrix.indptr, columns[matrix.indices], matrix.data)
        return kernel.SET_ROWS, self._factor("1"), first, 0, 0

    def _added_rows(self, matrix: Any, rows: np.ndarray, columns: np.ndarray, factor: int) -> tuple:
        """Return the instruction memory[rows] += factor * matrix @ memory[columns]."""
        used = np.flatnonzero(np.diff(matrix.indptr))
        _, _, first, *rest = self._set_rows(matrix[used], rows[used], columns)
        return kernel.ADD_ROWS, factor, first, *rest

    def _places(self, *registers: Register) -> np.ndarray:
        """Return the places of the first member's values in the `registers`."""
        places = [start + np.arange(0, length, self._members) for start, length in registers]
        return np.concatenate([np.empty(0, int), *places])

    def _factor(self, text: str) -> int:
        """Return the place in the memory that holds the formula's value."""
        return self.tape.held(self.tape.value(text, self._parameters), 1).start

    def _by_factor(self, formulas: Sequence[str], parts: Any) -> Iterator[tuple[int, Any]]:
        """Yield the position of each factor in the memory, with the part that it multiplies.

        All the steady parts are summed into one, whose factor is 1.
        """
        steady = []
        for text, part in zip(formulas, parts, strict=True):
            if formula.is_unsteady(text):
                yield self._factor(text), part
            else:
                steady.append(float(formula.evaluate(text, self._parameters)) * part)
        if steady:
            yield self._factor("1"), sum(steady[1:], steady[0])

    def _stored(self, *arrays: np.ndarray) -> int:
        """Put each array into the pool of its type, and return the number of the first."""
        for array in arrays:
            kind = array.dtype.type if array.dtype.kind == "f" else np.int32
            start = sum(map(len, self.pools[kind]))
            # Each array fills whole cache lines.
            self.pools[kind].append(padded(array.astype(kind), 2 * LANES))
            self.bounds.append((start, start + len(array)))
        return len(self.bounds) - len(arrays)
