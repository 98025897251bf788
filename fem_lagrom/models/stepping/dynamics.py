"""A model's equations at given parameter values, ready for the compiled loops.

A model's system is packed once, and each run then takes a copy with its own workspace.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.interpreter import with_signals
from fem_lagrom.core.formulas.table import SymbolValues, Table
from fem_lagrom.core.jit.vectors import LANES, aligned, aligned_ones
from fem_lagrom.core.precision import CACHED_BYTES
from fem_lagrom.core.times import shifts_clear_of_jumps
from fem_lagrom.models.coarse import mesh_kernel
from fem_lagrom.models.coarse.mesh_kernel import Program
from fem_lagrom.models.coarse.multipliers import impulse_rates
from fem_lagrom.models.coarse.program import packed_program, work_of
from fem_lagrom.models.coarse.system import CoarseSystem
from fem_lagrom.models.interface import ModelSystem
from fem_lagrom.models.modal import modal_kernel
from fem_lagrom.models.modal.modal_kernel import Modal, Taped, Tensors
from fem_lagrom.models.modal.newton import with_workspace
from fem_lagrom.models.modal.packing import (
    NO_ALGEBRA,
    in_single_precision,
    packed_algebra,
    packed_terms,
)
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.noise import forcing_of
from fem_lagrom.models.stepping import slopes

_POWER_ITERATIONS = 20
_NEWTON_EVALUATIONS = 6  # A slope that solves algebraic equations costs about this many plain ones.


class Kernels(NamedTuple):
    """The first two arguments of the compiled loops. Only one thread may use them at a time."""

    modal: Modal | None
    mesh: Program | None


class Dynamics:
    """The packed equations of a `system` at these `parameters`.

    The factors of a mesh's matrices may add a little to the relative `accepted_error`. The steps
    need no passive coefficients, so those are packed only `with_passive`.
    """

    def __init__(
        self,
        system: ModelSystem,
        parameters: Mapping[str, float],
        accepted_error: float = 0.0,
        with_passive: bool = False,
    ) -> None:
        self.rank = system.rank
        self.scale = system.scale
        self.mesh = system.mesh if isinstance(system, CoarseSystem) else None
        self.polynomial: Tensors | None = None
        self.taped: Taped | None = None
        self.algebra = NO_ALGEBRA
        self._system = system
        if isinstance(system, ModalSystem) and system.algebraic.any():
            entries = system.packed_entries(with_passive)
            system = system.among(entries)
            self.algebra = packed_algebra(system, entries, self._system.algebraic)
        if not self.mesh or system.correction or system.noise or system.limiter.size:
            self.polynomial, self.taped = packed_terms(system, parameters)
        self.harmless_roundings: dict[tuple, bool] = {}  # The verdicts of the driver's trials.
        self._parameters = dict(parameters)
        self._accepted_error = accepted_error
        self._programs: dict[int, Program] = {}
        self._signals: Mapping[str, Table] = {}  # They replace those that were packed.
        self._rounded: list[tuple[Tensors, Taped] | None] = []  # Copies share it.
        self._with_passive: list[Dynamics] = []  # They share this too.

    def with_inputs(self, signals: Mapping[str, Table]) -> "Dynamics":
        """Return the equations under these `signals` of all inputs. Nothing is packed again."""
        other = copy(self)
        other._signals = signals
        return other

    def with_free_parameters(self, names: Sequence[str], lanes: int = 1) -> "Dynamics":
        """Pack the terms again, with these parameters in the tape's memory and in no array."""
        system = self._system
        if isinstance(system, ModalSystem) and len(self.algebra.entries):
            system = system.among(self.algebra.entries)
        other = copy(self)
        other.polynomial, other.taped = packed_terms(system, self._parameters, names, lanes)
        return other

    def with_memory(self, place: int, values: np.ndarray) -> "Dynamics":
        """Return a copy whose tape holds these `values` of free parameters, from a `place` on."""
        assert self.taped is not None
        other = copy(self)
        other.taped = self.taped._replace(memory=self.taped.memory.copy())
        other.taped.memory[place : place + len(values)] = values
        return other

    def _own_tape(self, packed: Taped | Program) -> dict[str, Any]:
        """Return the arrays of the tape that one run needs for itself, by their names."""
        if not self._signals:
            return {"memory": aligned(packed.memory)}
        arrays = with_signals(packed.on_time, packed.on_points, packed.memory, self._signals)
        return arrays | {"memory": aligned(arrays["memory"])}

    @property
    def _whole(self) -> "Dynamics":
        """The packed equations of all the coefficients."""
        if not 0 < len(self.algebra.entries) < self.rank:
            return self
        if not self._with_passive:
            self._with_passive.append(Dynamics(self._system, self._parameters, with_passive=True))
        return self._with_passive[0].with_inputs(self._signals)

    @property
    def _entries(self) -> np.ndarray | slice:
        """Where a state holds the packed coefficients."""
        return self.algebra.entries if len(self.algebra.entries) else slice(None)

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
        """A copy with rounded tensors, or None if they are too small for that to pay.

        No array that depends on a parameter is rounded. The rounding would change with the
        parameter, and an optimiser's finite differences would see nothing else.
        """
        polynomial = self.polynomial
        if (
            not polynomial
            or polynomial.operators.nbytes + polynomial.conserved.nbytes <= CACHED_BYTES
        ):
            return None
        if not self._rounded:
            self._rounded.append(self._rounded_terms())
        if self._rounded[0] is None:
            return None
        other = copy(self)
        other.polynomial, other.taped = self._rounded[0]
        return other

    def _rounded_terms(self) -> tuple[Tensors, Taped] | None:
        system = self._system
        names = [n for n, value in self._parameters.items() if not isinstance(value, Table)]
        varying = (
            t for t in system.explicit_terms if formula.symbols(t.formula).intersection(names)
        )
        paths = system.variation.arrays
        if any(term.is_quadratic for term in varying) or set(paths) - {"energy"}:
            return None
        packed = self
        if names and self.polynomial and not len(self.polynomial.conserved):
            packed = self.with_free_parameters(names)
        assert packed.polynomial and packed.taped
        return in_single_precision(packed.polynomial), packed.taped

    @cached_property
    def work(self) -> float:
        """Roughly the number of multiplications that take as long as one evaluation of a'."""
        work = 500 + (work_of(self._program(1)) if self.mesh else 0)
        if (polynomial := self.polynomial) and (taped := self.taped):
            rows = len(self.algebra.entries) or self.rank
            work += rows * polynomial.widths.sum() + taped.trial.size + taped.test.size
            work += len(polynomial.conserved) + len(polynomial.single_conserved)
            work += 5 * taped.on_points[:, 1].sum() + 50 * len(taped.on_time)
        return float(work) * (_NEWTON_EVALUATIONS if len(self.algebra.directions) else 1)

    def kernels(self, members: int = 1) -> Kernels:
        """Make new kernels for 1 or LANES `members`, with no noise."""
        modal = program = None
        if self.polynomial and self.taped:
            length = slopes.room_for(self.rank * members, members)
            algebra = self.algebra
            modal = Modal(
                polynomial=self.polynomial,
                taped=self.taped._replace(**self._own_tape(self.taped)),
                forcing=forcing_of([], 0.0, 0.0),
                algebra=with_workspace(algebra, length) if len(algebra.entries) else algebra,
                features=aligned_ones((self.polynomial.stride + LANES) * members),
                scratch=aligned_ones(length),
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
            before, after = self.on_boundary(moments, np.zeros((2, self.rank)))
            result[:, self._entries] = result[:, self._entries] @ self.taped.keep.T
            result += (after - before) / (2 * delay) * ~self._system.algebraic
        return result

    def jacobian(self, time: float, a: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the slope's derivative (r, r), for modes whose coefficients have these `sizes`."""
        # The kernel `slopes.jacobian` would take seconds to compile, and explicit runs need none.
        shifts = slopes.SHIFT * (sizes + np.abs(a))
        values = self.slopes(time, np.vstack([a, a + np.diag(shifts)]))
        with np.errstate(all="ignore"):
            return (values[1:] - values[0]).T / shifts

    def shortest_time_scale(self, time: float, a: np.ndarray) -> float:
        """Return the inverse of the `fastest_rate`, or 1 if there is none."""
        return 1 / (self.fastest_rate(time, a) or 1.0)

    def fastest_rate(self, time: float, a: np.ndarray) -> float:
        """Return the spectral radius of the Jacobian at the state `a`, by power iteration."""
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
        return rate

    def imposed(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the `states` (times, r), put onto the boundary conditions and the constraints.

        The given algebraic coefficients are the first guess, and they become NaN if Newton's method
        fails. A coarse model's multipliers need `fill_multipliers`.
        """
        if len(self.algebra.entries):
            return self._solved(times, states, side=1.0)
        return self.on_boundary(times, states)

    def _solved(self, times: np.ndarray, states: np.ndarray, side: float) -> np.ndarray:
        """Do as `imposed` does, with the Dirichlet data's rate on this `side`, unless they jump."""
        states = np.array(states, dtype=float, order="C")
        times = np.array(times, dtype=float)
        modal = self._whole.kernels().modal
        assert modal is not None
        delays = np.full(len(times), side * modal.algebra.delay)
        if len(modal.algebra.rates):
            zeros = np.zeros_like(states)
            delays = shifts_clear_of_jumps(lambda t: self.on_boundary(t, zeros), times, delays)
        room = slopes.room_for_slopes(self.rank)
        for delay in np.unique(delays).tolist():
            own = delays == delay
            rows = states[own]
            algebra = modal.algebra._replace(delay=delay)
            slopes.solve_rows(modal._replace(algebra=algebra), room, times[own], rows)
            states[own] = rows
        return states

    def on_boundary(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Do as `imposed` does, but leave the algebraic equations of modes unsolved."""
        states = np.array(states, dtype=float, order="C")
        times = np.array(times, dtype=float)
        if self.mesh:
            program = self.kernels().mesh
            for time, state in zip(times, states, strict=True):
                mesh_kernel.impose(program, time, state)
        elif self.taped and len(self.taped.keep):
            whole = self._whole
            packed = np.ascontiguousarray(states[:, whole._entries])
            modal_kernel.impose_on_rows(whole.kernels().modal, times, packed)
            states[:, whole._entries] = packed
        return states

    def fill_multipliers(
        self,
        times: np.ndarray,
        states: np.ndarray,
        corners: np.ndarray,
        time_scale: float,
        is_start: bool,
    ) -> None:
        """Give the `states` (times, r) of a run their multipliers, if they have any.

        A boundary that accelerates the fluid adds to the pressure. Where the acceleration jumps, as
        at the data's `corners`, a run gets the pressure with which it arrives there, as the full
        model does. Only if the first time `is_start`, and continues no earlier run, does it get
        the later one. On a mesh, the data are differenced over a small part of the `time_scale`.
        """
        if len(self.algebra.entries):
            reached = np.isfinite(states).all(axis=1)
            states[reached] = self._solved(times[reached], states[reached], side=-1.0)
            if len(self.algebra.rates) and is_start:
                states[:1] = self._solved(times[:1], states[:1], side=1.0)
        if not self.mesh or self.mesh.evolving.all():
            return
        program = self.kernels().mesh
        assert program is not None
        for time, state in zip(times, states, strict=True):
            mesh_kernel.add_slope(program, time, state, np.zeros(self.rank))
        if program.imposes_always:
            rates = impulse_rates(program, times, corners, time_scale, is_start)
            states += rates * ~self.mesh.evolving


class DynamicsCache:
    """The packed equations of a system, which are slow to make. Copies of a model share them."""

    def __init__(self, system: ModelSystem, parameters: Mapping[str, float]) -> None:
        self._system = system
        self._parameters: SymbolValues = dict(parameters)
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
            values: SymbolValues = {**self._parameters, **inputs}
            dynamics = Dynamics(self._system, values, accepted_error)
            self._by_error[accepted_error] = dynamics
        dynamics = self._by_error[accepted_error]
        return dynamics.with_inputs(inputs) if inputs else dynamics
