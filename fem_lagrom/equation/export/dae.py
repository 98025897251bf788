"""Export the time derivative of a constrained state as a `MeshSystem`.

Compiled steps of the full model and coarse models use the result. Write the state as evolving
fields x and multipliers p. With the steady linear terms written out, the equation is

    M x' = B p + f(x, p, t),     0 = D x + C p + g(x, t).

A constraint whose C is not zero determines its multiplier. The others, such as that of a pressure,
must be linear in x, and are differentiated once. One matrix K then gives x' and p together:

    M x' - B p = f,     -C p = D x + g  where C is not zero,     -D x' = 0  elsewhere.

The same K projects a state onto the Dirichlet data and onto the differentiated constraints. This is
the usual index reduction (Hairer and Wanner, Solving Ordinary Differential Equations II, section
VII.2). With no multipliers, K is the mass matrix.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix, diags

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.export.operations import Exporter, require_exportable
from fem_lagrom.equation.norms import FieldNorms
from fem_lagrom.fem.algebra import own_rows, with_fixed_rows
from fem_lagrom.fem.arrays import part_slices
from fem_lagrom.fem.solvers.gauges import free_constants
from fem_lagrom.fem.solvers.solver import Solver, solver_for
from fem_lagrom.models.coarse.mesh_system import Clear, MeshSystem, Operation, Solve


class RateEquations:
    """The operations that compute the rate of change of one equation's state, on one rank.

    Args:
        discrete: The equation.
        mass_solver: For an equation with no multipliers, the solver that inverts its mass.

    Attributes:
        determined, differentiated: The numbers of the parts whose constraints are of each kind.
    """

    def __init__(self, discrete: Discretisation, mass_solver: Solver | None = None) -> None:
        require_exportable(discrete)
        self._discrete = discrete
        self._exporter = Exporter(discrete)
        self._parts = part_slices(discrete.space)
        self._evolving = discrete.evolving
        self._is_fixed = np.isin(np.arange(len(self._evolving)), discrete.boundary.rows)
        self.determined: list[int] = []
        self.differentiated: list[int] = []
        self._matrix = own_rows(discrete.mass)
        if discrete.multiplier_parts:
            self._matrix = self._matrix - self._constraint_blocks()
        solver = mass_solver or self._solver()
        self._solve = list(
            self._exporter.solution(solver, discrete.boundary.rows, self._exporter.rate)
        )

    def system(self, passes: int = 1, is_stiff: bool = False) -> MeshSystem:
        """Return the system. Multipliers in nonlinear or unsteady terms need two `passes`."""
        exporter = self._exporter
        (mass, *_) = self._solve
        assert isinstance(mass, Solve)
        slope = (*self._reset_multipliers(), *list(self._one_pass()) * passes)
        slope += self._cleared(exporter.rate, self._discrete.multiplier_parts)
        return MeshSystem(
            size=exporter.size,
            unknowns=len(self._evolving),
            rate=exporter.rate,
            slope=slope,
            impose=tuple(self._projection()),
            mass=mass,
            fields=FieldNorms(self._discrete).table,
            is_stiff=is_stiff,
            time_formulas=self._discrete.switch_formulas(),
        )

    def _constraint_blocks(self) -> csr_matrix:
        """Return B, C and D in their places in K, and sort the constraints into their kinds."""
        discrete = self._discrete
        (on_x, on_p) = map(_selection, (self._evolving, ~self._evolving))
        jacobian = own_rows(discrete.steady_linear_matrix())
        self.determined = discrete.determined_multipliers()
        self.differentiated = [k for k in discrete.multiplier_parts if k not in self.determined]
        is_differentiated = np.zeros(len(self._evolving), bool)
        for k in self.differentiated:
            is_differentiated[self._parts[k]] = True
        with_p = _selection(~is_differentiated)
        with_x = _selection(is_differentiated)
        return with_p @ jacobian @ on_p + with_x @ jacobian @ on_x

    def _solver(self) -> Solver:
        discrete = self._discrete
        rows = self._discrete.boundary.rows
        arrays = self._matrix.sorted_indices()
        csr = arrays.indptr, arrays.indices, arrays.data
        matrix = PETSc.Mat().createAIJ(arrays.shape, csr=csr, comm=discrete.mass.comm)
        gauges = free_constants(matrix, discrete.space, rows, discrete.multiplier_parts)
        what = "The system for the rate of change"
        solver = solver_for(with_fixed_rows(matrix, rows), gauges, what, reused=False)
        solver.require_regular()
        return solver

    def _cleared(self, start: int, parts: list[int]) -> tuple[Operation, ...]:
        """Set to zero these parts of the copy of the state that begins at `start`."""
        entries = [self._parts[k] for k in parts]
        return tuple(Clear(start + part.start, start + part.stop) for part in entries)

    def _reset_multipliers(self) -> Iterator[Operation]:
        if self._discrete.multiplier_parts:
            yield from self._cleared(0, self._discrete.multiplier_parts)
            yield from self._exporter.boundary_values(0, ~self._evolving)

    def _one_pass(self) -> Iterator[Operation]:
        """Solve for x' and for a correction of p."""
        exporter = self._exporter
        discrete = self._discrete
        yield from exporter.tied_fields()
        yield from exporter.assembly(discrete.pieces, discrete.space)
        yield from self._cleared(exporter.load, self.differentiated)
        yield Clear(exporter.rate, exporter.load)
        yield from self._solve
        if discrete.multiplier_parts:
            yield exporter.product(_selection(~self._evolving), 0, exporter.rate)

    def _projection(self) -> Iterator[Operation]:
        """Solve for the change of x that makes it meet the conditions and the constraints."""
        exporter = self._exporter
        discrete = self._discrete
        is_given = self._is_fixed & self._evolving
        if not is_given.any() and not self.differentiated:
            return
        yield Clear(exporter.rate, exporter.load)
        yield from exporter.boundary_values(exporter.rate, is_given)
        yield exporter.product(-_selection(is_given), exporter.rate, 0)
        pieces = discrete.constraints if self.differentiated else []
        yield from exporter.assembly(pieces, discrete.space)
        yield from self._cleared(exporter.load, self.determined)
        yield exporter.product(-self._matrix @ _selection(is_given), exporter.load, exporter.rate)
        yield from self._solve
        yield exporter.product(_selection(self._evolving & ~is_given), 0, exporter.rate)
        # The data are set exactly, so that imposing them twice changes no bit.
        yield exporter.product(-_selection(is_given), 0, 0)
        yield from exporter.boundary_values(0, is_given)


def _selection(kept: np.ndarray) -> csr_matrix:
    """Return the diagonal matrix that keeps these entries and sets the others to zero."""
    return diags(kept.astype(float), format="csr")
