"""A model's equations at given parameter values, ready for the compiled loops.

`ReducedModel` packs its system once, and each run then takes a copy with its own workspace.
"""

from collections.abc import Mapping
from copy import copy
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.llvm.vectors import LANES, aligned, aligned_ones
from fem_lagrom.core.precision import CACHED_BYTES
from fem_lagrom.online import mesh_kernel, modal_kernel, slopes
from fem_lagrom.online.mesh_kernel import Program
from fem_lagrom.online.modal import in_single_precision, packed_terms
from fem_lagrom.online.modal_kernel import Modal, Taped, Tensors
from fem_lagrom.online.noise import forcing_of
from fem_lagrom.online.program import packed_program, work_of
from fem_lagrom.online.system import ReducedSystem


class Kernels(NamedTuple):
    """The first two arguments of the compiled loops. Only one thread may use them at a time."""

    modal: Modal | None
    mesh: Program | None


class Dynamics:
    """The packed equations of a `system` at these `parameters`.

    The factors of a mesh's matrices may add a little to the relative `accepted_error`.
    """

    def __init__(
        self, system: ReducedSystem, parameters: Mapping[str, float], accepted_error: float = 0.0
    ) -> None:
        self.rank, self.mesh = system.rank, system.mesh
        has_modes = not system.mesh or system.correction is not None
        self.polynomial: Tensors | None = None
        self.taped: Taped | None = None
        if has_modes:
            self.polynomial, self.taped = packed_terms(system, parameters)
        if system.mesh:
            options: dict[str, Any] = {"accepted_error": accepted_error, "is_closed": has_modes}
            self._program = cache(partial(packed_program, system.mesh, dict(parameters), **options))

    def in_single_precision(self) -> "Dynamics | None":
        """Return a copy with rounded tensors, or None if they are too small for that to pay."""
        polynomial = self.polynomial
        if (
            not polynomial
            or polynomial.operators.nbytes + polynomial.conserved.nbytes <= CACHED_BYTES
        ):
            return None
        other = copy(self)
        other.polynomial = in_single_precision(polynomial)
        return other

    @cached_property
    def work(self) -> float:
        """Roughly the number of multiplications that take as long as one evaluation of a'."""
        work = 500 + (work_of(self._program(1)) if self.mesh else 0)
        if (polynomial := self.polynomial) and (taped := self.taped):
            work += self.rank * polynomial.widths.sum() + taped.trial.size + taped.test.size
            work += len(polynomial.conserved) + len(polynomial.single_conserved)
            work += 5 * taped.on_points[:, 1].sum() + 50 * len(taped.on_time)
        return float(work)

    def kernels(self, members: int = 1) -> Kernels:
        """Make new kernels for 1 or LANES `members`, with no noise."""
        modal = program = None
        if self.polynomial and self.taped:
            modal = Modal(
                polynomial=self.polynomial,
                taped=self.taped._replace(memory=self.taped.memory.copy()),
                forcing=forcing_of([], 0.0, 0.0),
                features=aligned_ones((self.polynomial.stride + LANES) * members),
                scratch=aligned_ones(slopes.room_for(self.rank * members, members)),
                rank=self.rank,
                members=members,
            )
        if self.mesh:
            shared = self._program(members)
            program = shared._replace(
                memory=aligned(shared.memory), scratch=aligned(shared.scratch)
            )
        return Kernels(modal, program)

    def slopes(self, time: float, states: np.ndarray) -> np.ndarray:
        """Return a' at each of the `states` (n, r), without the change of the boundary values."""
        states, kernels = np.array(states, dtype=float, order="C"), self.kernels()
        result, room = np.empty_like(states), slopes.room_for_slopes(self.rank)
        for state, out in zip(states, result, strict=True):
            slopes.slope_into(*kernels, room, float(time), state, out)
        return result

    def jacobian(self, time: float, a: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the slope's derivative (r, r), for modes whose coefficients have these `sizes`."""
        result, room = np.empty((self.rank,) * 2), slopes.room_for_slopes(self.rank)
        a, sizes = np.array(a, dtype=float), np.array(sizes, dtype=float)
        slopes.jacobian(*self.kernels(), room, float(time), a, sizes, result)
        return result

    def imposed(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the `states` (times, r), each made to meet the boundary conditions at its time."""
        states, times = np.array(states, dtype=float, order="C"), np.array(times, dtype=float)
        if self.mesh:
            program = self.kernels().mesh
            for time, state in zip(times, states, strict=True):
                mesh_kernel.impose(program, time, state)
        elif self.taped and len(self.taped.keep):
            modal_kernel.impose_on_rows(self.kernels().modal, times, states)
        return states

    def with_multipliers(self, times: np.ndarray, states: np.ndarray, delay: float) -> np.ndarray:
        """Return the `states` (times, r) of a coarse model, with their multipliers.

        A boundary that accelerates the fluid adds to the pressure. That part is found by imposing
        the conditions of a moment that is a short `delay` later.
        """
        program, states = self.kernels().mesh, np.array(states, order="C")
        assert self.mesh and program
        rate, multipliers = program.memory[program.rate :][: self.rank], ~self.mesh.evolving
        for time, state in zip(times, states, strict=True):
            mesh_kernel.add_slope(program, time, state, np.zeros(self.rank))
            if program.imposes_always:
                mesh_kernel.impose(program, time + delay, state.copy())
                state[multipliers] += rate[multipliers] / delay
        return states
