"""The linear system of a time step's stage, with the tied fields as further unknowns."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl.algorithms import expand_derivatives

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.algebra import (
    add_matrices,
    apply,
    assemble_matrix,
    block_matrix,
    scaled_matrix,
    with_fixed_rows,
)
from fem_lagrom.fem.arrays import Buffer, Form, local_size, parts_of
from fem_lagrom.fem.gauges import free_constants
from fem_lagrom.fem.solver import Field, Gauge, SolverParameters, solver_for

Derivatives = dict[int, Any]
"""Matrices by the number of the field that they multiply: 0 is the state, and k + 1 is tie k."""


class Linearisation(NamedTuple):
    rhs: Derivatives
    ties: list[Derivatives]  # Of each tie's load. Empty unless `rhs` acts through tied fields.


def derivative_forms(form: Form, discrete: Discretisation) -> dict[int, Form]:
    forms = {}
    for k, field in enumerate(discrete.functions):
        if field in form.coefficients():
            forms[k] = expand_derivatives(fd.derivative(form, field))
    return {k: derivative for k, derivative in forms.items() if not derivative.empty()}


def assembled(forms: dict[int, Form]) -> Derivatives:
    return {k: assemble_matrix(form) for k, form in forms.items()}


def multiplier_gauges(discrete: Discretisation, linearisation: Linearisation) -> list[Gauge]:
    """Such as that of the pressure in a closed box."""
    if not discrete.multiplier_parts or 0 not in linearisation.rhs:
        return []
    matrix, rows = linearisation.rhs[0], discrete.boundary.rows
    return free_constants(matrix, discrete.space, rows, discrete.multiplier_parts)


class StageSolver:
    """Solves (mass - h J) x = load for an increment x, where J is the linearised right-hand side.

    Eliminating the tied fields would make J dense, so their increments are solved for beside that
    of the state.
    """

    def __init__(
        self,
        discrete: Discretisation,
        linearisation: Linearisation,
        h: float,
        gauges: list[Gauge],
        parameters: SolverParameters,
        reused: bool = True,
    ) -> None:
        ties = discrete.ties if linearisation.ties else []
        sizes = [local_size(discrete.space), *(local_size(tie.space) for tie in ties)]
        starts = np.cumsum([0, *sizes])
        self._rows, self._size = discrete.boundary.rows, sizes[0]
        self._matrix = block_matrix(_blocks(discrete, linearisation, h))
        fixed, fields = [self._rows], []
        all_gauges = [_placed(gauge, 0, starts[-1]) for gauge in gauges]
        for k, (_, entries) in enumerate(parts_of(discrete.space)):
            fields.append(Field(discrete.space.subspaces[k].name or str(k), entries))
        for tie, first, end in zip(ties, starts[1:], starts[2:], strict=False):
            fixed.append(first + tie.boundary.rows)
            fields.append(Field(str(len(fields)), slice(first, end)))
            all_gauges += [_placed(gauge, first, starts[-1]) for gauge in tie.gauges]
        self._fixed, self._scales = np.concatenate(fixed), None
        constrained = with_fixed_rows(self._matrix, self._fixed)
        if h and discrete.multiplier_parts:
            # Solving for h times the multipliers keeps the blocks of one size, however short h is.
            self._scales = np.ones(starts[-1])
            self._scales[: self._size][~discrete.evolving] = 1 / h
            self._scales[self._fixed] = 1.0
            constrained = scaled_matrix(constrained, self._scales, self._scales)
        what = "The system of a time step" if h else "The mass matrix"
        self.solver = solver_for(
            constrained,
            all_gauges,
            what,
            parameters,
            fields,
            reused,
            None if ties else discrete.space,
            None if h else discrete.mass_action(),
        )
        self._load, self._solution = (Buffer(starts[-1], discrete.comm) for _ in range(2))

    def solve(self, load: np.ndarray | float, on_boundary: np.ndarray | None = None) -> np.ndarray:
        """x, which the next call overwrites. It is `on_boundary` in the Dirichlet rows, or zero."""
        right = self._load.array
        right[: self._size], right[self._size :] = load, 0.0
        if on_boundary is not None:
            lift = np.zeros((1, len(right)))
            lift[0, self._rows] = on_boundary
            right -= apply(self._matrix, lift)[0]
        right[self._fixed] = 0.0
        if on_boundary is not None:
            right[self._rows] = on_boundary
        if self._scales is not None:
            right *= self._scales
        self.solver.solve(self._load, self._solution)
        if self._scales is not None:
            self._solution.array *= self._scales
        return self._solution.array[: self._size]


def _blocks(discrete: Discretisation, linearisation: Linearisation, h: float) -> list[list[Any]]:
    count = 1 + len(linearisation.ties)
    blocks: list[list[Any]] = [[None] * count for _ in range(count)]
    blocks[0][0] = discrete.mass
    for k, matrix in linearisation.rhs.items():
        blocks[0][k] = add_matrices([(-h, matrix)] + [(1.0, discrete.mass)] * (k == 0))
    for row, derivatives in enumerate(linearisation.ties, start=1):
        blocks[row][row] = discrete.ties[row - 1].matrix
        for k, matrix in derivatives.items():
            blocks[row][k] = add_matrices([(-1.0, matrix)])
    return blocks


def _placed(gauge: Gauge, first: int, size: int) -> Gauge:
    """The gauge of one block, as vectors of the whole system."""
    padding = (first, size - first - len(gauge.constant))
    return Gauge(np.pad(gauge.constant, padding), np.pad(gauge.integral, padding))
