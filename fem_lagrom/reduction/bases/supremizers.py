"""The partners that make a reduced saddle point stable, from the equation's own Jacobian.

Snapshots alone do not give a stable pair of spaces. A pressure does no work on the velocity's
modes, so they cannot determine it. And if a flux's modes miss the flux that a temperature mode
drives, that mode never decays. A supremizer is the partner that is lacking. It solves the equation,
linearised at the mean state, for the load that the mode causes.
"""

from typing import Any

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.terms.pieces import derivative_forms
from fem_lagrom.fem.algebra import (
    add_matrices,
    apply,
    assemble_matrix,
    with_fixed_rows,
)
from fem_lagrom.fem.arrays import anywhere, norm, part_slices, summed
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.fem.solvers.gauges import free_constants
from fem_lagrom.fem.solvers.solver import Solver, solver_for

_PARALLEL = 1e-10  # Two loads are parallel if the square of their angle is below this.


def free_entries(discrete: Discretisation, parts: list[int]) -> np.ndarray:
    """Return 1 at the entries of these parts that no Dirichlet condition fixes, and 0 elsewhere."""
    marks = np.zeros(len(discrete.evolving))
    for k in parts:
        marks[part_slices(discrete.space)[k]] = 1.0
    marks[discrete.boundary.rows] = 0.0
    return marks


def block_solver(
    discrete: Discretisation, matrix: Any, free: np.ndarray, parts: list[int]
) -> Solver:
    """Return the solver for the `free` entries. These `parts` may leave a constant free."""
    fixed = np.flatnonzero(free == 0)
    gauges = free_constants(matrix, discrete.space, fixed, parts)
    return solver_for(with_fixed_rows(matrix, fixed), gauges, "The constraints' problem")


class Supremizers:
    """Finds them from the Jacobian J of the right-hand side, at this `state` and `time`."""

    def __init__(self, discrete: Discretisation, state: np.ndarray, time: float) -> None:
        self._discrete = discrete
        discrete.set_functions(state, time)
        forms = derivative_forms(discrete.rhs_form, discrete.functions[:1])
        self._jacobian = assemble_matrix(forms[0])

    def of_evolving_modes(self, modes: np.ndarray, parts: list[int]) -> np.ndarray:
        """Return the change of the multipliers `parts` that their constraints give each mode."""
        free = free_entries(self._discrete, parts)
        solver = block_solver(self._discrete, self._jacobian, free, parts)
        return -np.array([solver.solution_of(free * load) for load in apply(self._jacobian, modes)])

    def of_pressure_modes(self, modes: np.ndarray, part: int, rate: float, mass: Any) -> np.ndarray:
        """Return a test function s for each mode q of the multiplier `part`.

            K' s + D' z = 0,     B' s = mass q

        The equation that s tests then gives the multiplier's projection onto q, whatever its other
        modes miss. K is rate * M - J, in the fields on which the multiplier acts. An error e of
        those fields has D e = 0, so s . K e is zero: e does no harm if it changes at this `rate`.
        """
        discrete = self._discrete
        parts = self._parts_reached(apply(self._jacobian, modes), part)
        matrix = add_matrices([(rate, discrete.mass), (-1.0, self._jacobian)]).transpose()
        free = free_entries(discrete, [*parts, part])
        solver = block_solver(discrete, matrix, free, [*parts, part])
        solutions = np.array([solver.solution_of(free * load) for load in apply(mass, modes)])
        return solutions * free_entries(discrete, parts)

    def adjoint_steps(self, load: np.ndarray, rate: float, count: int) -> list[np.ndarray]:
        """Return the evolving fields of the adjoint after a `load`, in steps of length 1 / `rate`.

        The load's own step is left out, as it need not meet the constraints. There are no steps if
        the adjoint's constraints are not the state's.
        """
        discrete = self._discrete
        parts = list(range(len(part_slices(discrete.space))))
        noise = smooth_noise(discrete.space, np.random.default_rng(0))
        for part in set(discrete.multiplier_parts) - set(discrete.determined_multipliers()):
            if self.does_work((noise * free_entries(discrete, [part]))[None], part):
                return []
        free = free_entries(discrete, parts)
        matrix = add_matrices([(rate, discrete.mass), (-1.0, self._jacobian)]).transpose()
        solver = block_solver(discrete, matrix, free, parts)
        mass = discrete.mass.copy().transpose()
        states = [solver.solution_of(free * load)]
        for _ in range(count):
            states.append(solver.solution_of(rate * free * apply(mass, states[-1][None])[0]))
        return [state * discrete.evolving for state in states[1:]]

    def does_work(self, modes: np.ndarray, part: int) -> bool:
        """Tell whether these modes of a multiplier act on states that meet its constraint.

        They do not if B is a multiple of the constraint's transpose.
        """
        comm = self._discrete.comm
        probe = modes.sum(axis=0)[None]
        load = apply(self._jacobian, probe)
        free = free_entries(self._discrete, self._parts_reached(load, part))
        force = free * load[0]
        normal = free * apply(self._jacobian.copy().transpose(), probe)[0]
        overlap = abs(summed(comm, force @ normal))
        return not overlap > (1 - _PARALLEL) * norm(comm, force) * norm(comm, normal)

    def _parts_reached(self, loads: np.ndarray, own: int) -> list[int]:
        """Return the parts, other than its `own`, in which a multiplier's `loads` are not zero."""
        comm = self._discrete.comm
        slices = enumerate(part_slices(self._discrete.space))
        return [k for k, part in slices if anywhere(comm, loads[:, part].any()) and k != own]
