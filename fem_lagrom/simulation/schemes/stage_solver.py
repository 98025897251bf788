"""Solve the linear system (mass - h J) x = load of a Runge-Kutta stage, for all three schemes.

The matrix J comes from `linearisation.py`. It is zero for the explicit scheme. A steady problem
leaves out the mass, and takes h = 1.
"""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.symbols import Symbol
from fem_lagrom.equation.terms.quadrature_degrees import with_scaled_parts
from fem_lagrom.fem.algebra import add_matrices, apply, block_matrix, scaled_matrix, with_fixed_rows
from fem_lagrom.fem.arrays import Buffer, anywhere, local_size, part_slices
from fem_lagrom.fem.solvers.form_solver import FormSolver, needs_form
from fem_lagrom.fem.solvers.gauges import free_constants
from fem_lagrom.fem.solvers.solver import (
    FactorSeries,
    FieldBlock,
    Gauge,
    Solver,
    SolverParameters,
    solver_for,
)
from fem_lagrom.simulation.schemes.linearisation import NO_TERMS, Linearisation

_KEPT = 3  # This many factorisations are cached, for switching between step sizes.
_STEADY = "The steady problem"


class StageSolver:
    """Solves (mass - h J) x = load for an increment x, at one value of h.

    Eliminating the tied fields would make J dense, so their increments are unknowns too. `matrix`
    is that larger system. `solver` inverts it after two changes: the `fixed` rows are those of the
    identity, and the rows and columns are multiplied by the `scales`.
    """

    def __init__(
        self,
        discrete: Discretisation,
        matrix: Any,
        fixed: np.ndarray,
        solver: Solver | FormSolver,
        scales: np.ndarray | None = None,
    ) -> None:
        self._rows = discrete.boundary.rows
        self._size = len(discrete.evolving)
        self._matrix = matrix
        self._fixed = fixed
        self.solver = solver
        self._scales = scales
        self._load, self._solution = (Buffer(matrix.local_size[0], discrete.comm) for _ in range(2))

    def solve(self, load: np.ndarray | float, on_boundary: np.ndarray | None = None) -> np.ndarray:
        """Return x, in a reused array. In the Dirichlet rows it is `on_boundary`, or else zero."""
        right = self._load.array
        solution = self._solution.array
        if on_boundary is None:
            right[: self._size] = load
            right[self._size :] = 0.0
            right[self._fixed] = 0.0
        else:
            solution[:] = 0.0
            solution[self._rows] = -on_boundary
            self._matrix.mult(self._solution.vec, self._load.vec)
            right[: self._size] += load
            right[self._fixed] = 0.0
            right[self._rows] = on_boundary
        if self._scales is not None:
            right *= self._scales
        self.solver.solve(self._load, self._solution)
        if self._scales is not None:
            solution *= self._scales
        return solution[: self._size]


class StageSolvers:
    """Makes and caches the `StageSolver` for each h, with the latest linearisation.

    `reused` says whether one factorisation will serve for a whole run. `is_checked` says whether
    some matrix has been found to be regular. Free constants are sought in the `gauged_parts`.
    """

    def __init__(
        self, discrete: Discretisation, parameters: SolverParameters, reused: bool
    ) -> None:
        self._discrete = discrete
        self._parameters = parameters
        self.reused = reused
        self._linearisation = NO_TERMS
        self._made: dict[float, StageSolver] = {}
        self._form_system: _FormSystem | None = None
        self._series = FactorSeries() if discrete.statement.steady else None
        self.is_checked = False
        self.gauged_parts = discrete.multiplier_parts
        self.gauges: list[Gauge] = []

    def linearise(self, linearisation: Linearisation) -> None:
        """Use a new J. The equation's fields and time must still be those of its assembly."""
        discrete = self._discrete
        self._linearisation = linearisation
        self._made.clear()
        if not self.is_checked and self.gauged_parts and 0 in linearisation.rhs:
            # Find the free constants, such as that of a pressure in a closed box.
            matrix = linearisation.rhs[0]
            rows = discrete.boundary.rows
            self.gauges = free_constants(matrix, discrete.space, rows, self.gauged_parts)
        if needs_form(self._parameters):
            self._update_form_system()

    def __call__(self, h: float) -> StageSolver:
        solver = self._made.pop(h, None) or self._new(h)
        self._made[h] = solver
        if len(self._made) > _KEPT:
            del self._made[next(iter(self._made))]
        if not self.is_checked:
            solver.solver.require_regular()
            self.is_checked = True
        return solver

    def _new(self, h: float) -> StageSolver:
        """Assemble mass - h J, impose the Dirichlet rows, and set up its solver."""
        discrete = self._discrete
        matrix = block_matrix(_blocks(discrete, self._linearisation, h))
        what = "The system of a time step" if h else "The mass matrix"
        if discrete.statement.steady:
            what = _STEADY
        structure = self._block_structure()
        scales = None
        if h and discrete.multiplier_parts:
            # Solving for h times the multipliers keeps the blocks of one size, however short h is.
            scales = np.ones(matrix.local_size[0])
            scales[: len(discrete.evolving)][~discrete.evolving] = 1 / h
            scales[structure.fixed] = 1.0
        if self._form_system:
            self._made.clear()  # They all share one Firedrake solver.
            return StageSolver(discrete, matrix, structure.fixed, self._form_system.at(h), scales)
        constrained = with_fixed_rows(matrix, structure.fixed)
        if scales is not None:
            constrained = scaled_matrix(constrained, scales, scales)
        solver = solver_for(
            constrained,
            structure.gauges,
            what,
            self._parameters,
            structure.fields,
            self.reused,
            None if self._linearisation.ties else discrete.space,
            None if h else discrete.mass_action,
            self._series,
        )
        return StageSolver(discrete, matrix, structure.fixed, solver, scales)

    def _block_structure(self) -> "_BlockStructure":
        discrete = self._discrete
        ties = discrete.ties if self._linearisation.ties else []
        starts = np.cumsum([0, len(discrete.evolving), *(local_size(tie.space) for tie in ties)])
        fixed = [discrete.boundary.rows]
        fields = []
        gauges = [_placed(gauge, 0, starts[-1]) for gauge in self.gauges]
        for k, entries in enumerate(part_slices(discrete.space)):
            fields.append(FieldBlock(discrete.space.subspaces[k].name or str(k), entries))
        for tie, first, end in zip(ties, starts[1:], starts[2:], strict=False):
            fixed.append(first + tie.boundary.rows)
            fields.append(FieldBlock(str(len(fields)), slice(first, end)))
            gauges += [_placed(gauge, first, starts[-1]) for gauge in tie.gauges]
        return _BlockStructure(np.concatenate(fixed), fields, gauges)

    def _update_form_system(self) -> None:
        if self._linearisation.ties:
            raise InputError(
                "These solver_parameters need one form for a time step, but a stiff term acts "
                "through a tied field. Make that field a state field and list it in `multipliers`, "
                "or give the options under the key 'tied'."
            )
        jacobian = self._linearisation.form
        if self._form_system is None or self._form_system.jacobian is not jacobian:
            self._form_system = _FormSystem(
                self._discrete, self._linearisation, self.gauges, self._parameters
            )
        self._form_system.freeze_fields()


class _BlockStructure(NamedTuple):
    """The places of the state and of the tied fields among the unknowns of a stage."""

    fixed: np.ndarray
    fields: list[FieldBlock]
    gauges: list[Gauge]


class _FormSystem:
    """The form mass - h J in one Firedrake solver, which is reassembled when h or J changes.

    Firedrake may assemble it at any time, so it holds its own copies of the fields and the time.
    """

    def __init__(
        self,
        discrete: Discretisation,
        linearisation: Linearisation,
        gauges: list[Gauge],
        parameters: SolverParameters,
    ) -> None:
        self.jacobian = jacobian = linearisation.form
        self._h = Symbol(0.0, "step")
        statement = discrete.statement
        self._copies = {field: fd.Function(field.function_space()) for field in discrete.functions}
        self._copies[discrete.form_inputs.time] = Symbol(0.0, "time")
        lhs = statement.mass
        what = "The mass matrix"
        if discrete.multiplier_parts and not jacobian.empty():
            is_multiplier = [name in statement.multipliers for name in statement.names]
            jacobian = with_scaled_parts(jacobian, [1 / self._h if m else 1 for m in is_multiplier])
        if not jacobian.empty():
            lhs = lhs - self._h * ufl.replace(jacobian, self._copies)
            what = "A time step"
        if statement.steady:
            lhs = -ufl.replace(jacobian, self._copies)
            what = _STEADY
        products = [apply(linearisation.rhs[0], gauge.constant[None])[0] for gauge in gauges]
        has_penalty = anywhere(discrete.comm, any(p[~discrete.evolving].any() for p in products))
        self._solver = FormSolver(lhs, statement.conditions, gauges, what, parameters, has_penalty)

    def freeze_fields(self) -> None:
        for original, copy in self._copies.items():
            copy.assign(original)

    def at(self, h: float) -> FormSolver:
        self._h.assign(h)
        self._solver.reassemble()
        return self._solver


def _blocks(discrete: Discretisation, linearisation: Linearisation, h: float) -> list[list[Any]]:
    count = 1 + len(linearisation.ties)
    blocks: list[list[Any]] = [[None] * count for _ in range(count)]
    blocks[0][0] = None if discrete.statement.steady else discrete.mass
    for k, matrix in linearisation.rhs.items():
        has_mass = k == 0 and not discrete.statement.steady
        blocks[0][k] = add_matrices([(-h, matrix)] + [(1.0, discrete.mass)] * has_mass)
    for row, derivatives in enumerate(linearisation.ties, start=1):
        blocks[row][row] = discrete.ties[row - 1].matrix
        for k, matrix in derivatives.items():
            blocks[row][k] = add_matrices([(-1.0, matrix)])
    return blocks


def _placed(gauge: Gauge, first: int, size: int) -> Gauge:
    """Pad the gauge of one block with zeros, to the size of the whole system."""
    padding = (first, size - first - len(gauge.constant))
    return Gauge(np.pad(gauge.constant, padding), np.pad(gauge.integral, padding))
