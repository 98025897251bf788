"""A model's equations at given parameter values, ready for the compiled loops.

A model's system is packed once, and each run then takes a copy with its own workspace.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.formulas.interpreter import with_signals
from fem_lagrom.core.formulas.table import Table
from fem_lagrom.core.jit.vectors import LANES, aligned, aligned_ones
from fem_lagrom.core.precision import CACHED_BYTES
from fem_lagrom.models.coarse import mesh_kernel
from fem_lagrom.models.coarse.mesh_kernel import Program
from fem_lagrom.models.coarse.program import packed_program, work_of
from fem_lagrom.models.coarse.system import CoarseSystem
from fem_lagrom.models.interface import ModelSystem
from fem_lagrom.models.modal import modal_kernel
from fem_lagrom.models.modal.modal_kernel import Modal, Taped, Tensors
from fem_lagrom.models.modal.packing import in_single_precision, packed_terms
from fem_lagrom.models.noise import forcing_of
from fem_lagrom.models.stepping import slopes

_POWER_ITERATIONS = 20


class Kernels(NamedTuple):
    """The first two arguments of the compiled loops. Only one thread may use them at a time."""

    modal: Modal | None
    mesh: Program | None


class Dynamics:
    """The packed equations of a `system` at these `parameters`.

    The factors of a mesh's matrices may add a little to the relative `accepted_error`.
    """

    def __init__(
        self, system: ModelSystem, parameters: Mapping[str, float], accepted_error: float = 0.0
    ) -> None:
        self.rank = system.rank
        self.scale = system.scale
        self.mesh = system.mesh if isinstance(system, CoarseSystem) else None
        self.polynomial: Tensors | None = None
        self.taped: Taped | None = None
        if not self.mesh or system.correction or system.noise or system.limiter.size:
            self.polynomial, self.taped = packed_terms(system, parameters)
        self.harmless_roundings: dict[tuple, bool] = {}  # The verdicts of the driver's trials.
        self._parameters = dict(parameters)
        self._accepted_error = accepted_error
        self._programs: dict[int, Program] = {}
        self._signals: Mapping[str, Table] = {}  # They replace those that were packed.
        self._rounded: list[Tensors] = []  # Copies share it.

    def with_inputs(self, signals: Mapping[str, Table]) -> "Dynamics":
        """Return the equations under these `signals` of all inputs. Nothing is packed again."""
        other = copy(self)
        other._signals = signals
        return other

    def _own_tape(self, packed: Taped | Program) -> dict[str, np.ndarray]:
        """Return the arrays of the tape that one run needs for itself, by their names."""
        if not self._signals:
            return {"memory": aligned(packed.memory)}
        arrays = with_signals(packed.on_time, packed.on_points, packed.memory, self._signals)
        return arrays | {"memory": aligned(arrays["memory"])}

    def _program(self, members: int) -> Program:
        assert self.mesh is not None
        if members not in self._programs:
            is_closed = self.polynomial is not None
            self._programs[members] = packed_program(
                self.mesh, self._parameters, members, self._accepted_error, is_closed
            )
        return self._programs[members]

    @property
    def in_single_precision(self) -> "Dynamics | None":
        """A copy with rounded tensors, or None if they are too small for that to pay."""
        polynomial = self.polynomial
        if (
            not polynomial
            or polynomial.operators.nbytes + polynomial.conserved.nbytes <= CACHED_BYTES
        ):
            return None
        if not self._rounded:
            self._rounded.append(in_single_precision(polynomial))
        other = copy(self)
        other.polynomial = self._rounded[0]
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
                taped=self.taped._replace(**self._own_tape(self.taped)),
                forcing=forcing_of([], 0.0, 0.0),
                features=aligned_ones((self.polynomial.stride + LANES) * members),
                scratch=aligned_ones(slopes.room_for(self.rank * members, members)),
                rank=self.rank,
                members=members,
            )
        if self.mesh:
            shared = self._program(members)
            program = shared._replace(**self._own_tape(shared), scratch=aligned(shared.scratch))
        return Kernels(modal, program)

    def slopes(self, time: float, states: np.ndarray) -> np.ndarray:
        """Return a' at each of the `states` (n, r), without the change of the boundary values."""
        states = np.array(states, dtype=float, order="C")
        kernels = self.kernels()
        result = np.empty_like(states)
        room = slopes.room_for_slopes(self.rank)
        for state, out in zip(states, result, strict=True):
            slopes.slope_into(*kernels, room, float(time), state, out)
        return result

    def tendencies(self, time: float, states: np.ndarray, delay: float) -> np.ndarray:
        """Return a' at the `states` (n, r). The boundary inputs are differenced over a `delay`."""
        result = self.slopes(time, states)
        if self.taped and len(self.taped.keep):
            moments = np.array([time - delay, time + delay])
            before, after = self.imposed(moments, np.zeros((2, self.rank)))
            result = result @ self.taped.keep.T + (after - before) / (2 * delay)
        return result

    def jacobian(self, time: float, a: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the slope's derivative (r, r), for modes whose coefficients have these `sizes`."""
        result = np.empty((self.rank,) * 2)
        room = slopes.room_for_slopes(self.rank)
        a = np.array(a, dtype=float)
        sizes = np.array(sizes, dtype=float)
        slopes.jacobian(*self.kernels(), room, float(time), a, sizes, result)
        return result

    def shortest_time_scale(self, time: float, a: np.ndarray) -> float:
        """Return the inverse of the fastest rate at the state `a`, which power iteration finds."""
        shift = 1e-6 * (np.abs(a).max() or 1.0)
        direction = np.random.default_rng(0).normal(size=len(a))
        rate = 0.0
        for _ in range(_POWER_ITERATIONS):
            direction /= np.linalg.norm(direction)
            here, there = self.slopes(time, np.array([a, a + shift * direction]))
            direction = (there - here) / shift
            if not 0 < np.linalg.norm(direction) < np.inf:
                break
            rate = float(np.linalg.norm(direction))
        return 1 / rate if rate else 1.0

    def imposed(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the `states` (times, r), each made to meet the boundary conditions at its time."""
        states = np.array(states, dtype=float, order="C")
        times = np.array(times, dtype=float)
        if self.mesh:
            program = self.kernels().mesh
            for time, state in zip(times, states, strict=True):
                mesh_kernel.impose(program, time, state)
        elif self.taped and len(self.taped.keep):
            modal_kernel.impose_on_rows(self.kernels().modal, times, states)
        return states

    def fill_multipliers(self, times: np.ndarray, states: np.ndarray, delay: float) -> None:
        """Give the `states` (times, r) their multipliers, if they are on a mesh and have any.

        A boundary that accelerates the fluid adds to the pressure. That part is found by imposing
        the conditions of a moment that is a short `delay` later.
        """
        if not self.mesh or self.mesh.evolving.all():
            return
        program = self.kernels().mesh
        assert program is not None
        rate = program.memory[program.rate :][: self.rank]
        multipliers = ~self.mesh.evolving
        for time, state in zip(times, states, strict=True):
            mesh_kernel.add_slope(program, time, state, np.zeros(self.rank))
            if program.imposes_always:
                mesh_kernel.impose(program, time + delay, state.copy())
                state[multipliers] += rate[multipliers] / delay


class DynamicsCache:
    """The packed equations of a system, which are slow to make. Copies of a model share them."""

    def __init__(self, system: ModelSystem, parameters: Mapping[str, float]) -> None:
        self._system = system
        self._parameters = dict(parameters)
        self._by_error: dict[float, Dynamics] = {}

    def is_for(self, system: ModelSystem, parameters: Mapping[str, float]) -> bool:
        """Tell whether these are the same equations. Each run brings its own noise."""
        own = self._system
        if parameters != self._parameters or bool(system.noise) != bool(own.noise):
            return False
        names = (each.name for each in fields(system) if each.name != "noise")
        return all(getattr(system, name) is getattr(own, name, None) for name in names)

    def dynamics(self, accepted_error: float, inputs: Mapping[str, Table]) -> Dynamics:
        if accepted_error not in self._by_error:
            dynamics = Dynamics(self._system, {**self._parameters, **inputs}, accepted_error)
            self._by_error[accepted_error] = dynamics
        dynamics = self._by_error[accepted_error]
        return dynamics.with_inputs(inputs) if inputs else dynamics
