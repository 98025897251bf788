"""Runs of one modal model at many parameter values, with its equations packed only once.

Each member takes the steps that it would take alone. So its result does not depend on the others,
and is as smooth in the parameters as a single run. Explicit members with the same steps go side by
side in the vector lanes. Implicit ones follow each other in a compiled loop. All share the threads.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.breakpoints import moving_parts
from fem_lagrom.core.jit.vectors import LANES
from fem_lagrom.core.parallel.threads import thread_map
from fem_lagrom.models.interface import ModelSystem
from fem_lagrom.models.modal.automatic_step import AutomaticStep, fastest_rates
from fem_lagrom.models.modal.packing import place_of_free_parameters
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.stepping import batch_kernel, radau, slopes
from fem_lagrom.models.stepping.driver import Runnable, control_of_modes, needs_adaptive_steps
from fem_lagrom.models.stepping.dynamics import Dynamics
from fem_lagrom.models.stepping.integrators import RADAU, RK4, Plan, explicit_runs, least_first_step

_CHUNK = 32  # A compiled loop takes so many members at a time.
_MOST_WORK = 1e8  # A member that needs more multiplications gains nothing from such a loop.


def can_be_batched(system: ModelSystem, names: Collection[str]) -> bool:
    """Tell whether these parameters change only factors and rules, and move no breakpoint."""
    if not isinstance(system, ModalSystem) or system.noise or system.algebraic.any():
        return False
    known = system.forcing_formulas
    timing = {
        leaf for text in known for part in moving_parts(text) for leaf in formula.subtrees(part)
    }
    return timing.isdisjoint(names) and system.variation.symbols.isdisjoint(names)


class ParameterBatch:
    """The members of a sweep of the model `runnable`: one for each row of `values` (n, names)."""

    def __init__(self, runnable: Runnable, names: tuple[str, ...], values: np.ndarray) -> None:
        self._runnable = runnable
        self._names = names
        self._values = values
        self._dynamics = runnable.dynamics.with_free_parameters(names)
        assert self._dynamics.taped
        self._place = place_of_free_parameters(self._dynamics.taped)

    def chosen_steps(self, automatic: AutomaticStep, samples: Iterable[int]) -> list[AutomaticStep]:
        """Choose each member's step, from its Jacobians at these `samples` of the training."""
        r = self._dynamics.rank
        sizes = automatic.mode_sizes(self._dynamics.scale)
        states = [(automatic.times[k], automatic.states[k].copy(), sizes.copy()) for k in samples]

        def rates(members: np.ndarray) -> np.ndarray:
            modal = self._dynamics.kernels().modal
            room = slopes.room_for_slopes(r)
            found = np.empty((len(states), len(members), r, r))
            for sample, out in zip(states, found, strict=True):
                batch_kernel.jacobians(modal, room, self._place, self._values[members], sample, out)
            each = fastest_rates(found)
            return each[np.abs(each).argmax(axis=0), np.arange(len(members))]

        chunks = _chunks(np.arange(len(self._values)), _CHUNK)
        return list(map(automatic.for_rate, np.concatenate(list(thread_map(rates, chunks)))))

    def runs(
        self, starts: np.ndarray, times: np.ndarray, chosen: list[AutomaticStep] | None
    ) -> np.ndarray:
        """Return the coefficients (n, times, r) from the `starts` (n, r) at times[0].

        Without `chosen` steps, all take the model's. A member that did not finish holds NaN.
        """
        runnable = self._runnable
        system = runnable.system
        steps = np.array(
            [each.step for each in chosen] if chosen else [runnable.step] * len(starts)
        )
        is_implicit = np.zeros(len(starts), bool)
        stops = times
        if runnable.automatic and chosen:
            stops = np.union1d(times, system.breakpoints(runnable.parameters, *times[[0, -1]]))
            is_implicit[:] = needs_adaptive_steps(system) or [
                each.is_stiff or runnable.is_unfamiliar(start)
                for each, start in zip(chosen, starts, strict=True)
            ]
        rows = np.searchsorted(stops, times)
        coefficients = np.empty((len(starts), len(times), system.rank))

        def fill(run: Callable[..., np.ndarray], groups: Iterable[np.ndarray]) -> None:
            def work(members: np.ndarray) -> None:
                coefficients[members] = run(members, starts[members], steps[members], stops)[
                    :, rows
                ]

            list(thread_map(work, groups))

        fill(self._implicit_runs, _chunks(np.flatnonzero(is_implicit), _CHUNK))
        fill(self._explicit_runs, self._lane_groups(np.flatnonzero(~is_implicit), steps, stops))
        return coefficients

    def _implicit_runs(
        self, members: np.ndarray, starts: np.ndarray, steps: np.ndarray, stops: np.ndarray
    ) -> np.ndarray:
        control = control_of_modes(RADAU, self._runnable, starts, float(np.ptp(stops)))
        history = np.full((len(members), len(stops), starts.shape[1]), np.nan)
        history[:, 0] = starts
        batch_kernel.implicit_runs(
            self._dynamics.kernels().modal,
            radau.workspace_for(starts[0], control),
            self._place,
            self._values[members],
            np.maximum(steps, least_first_step(stops)),
            stops,
            history,
            int(_MOST_WORK / self._dynamics.work) + 1,
        )
        return history

    @cached_property
    def _in_lanes(self) -> Dynamics | None:
        """The equations with a member in each lane, unless rules or Dirichlet data differ."""
        system = self._runnable.system
        texts = [text for rule in system.rules for text in rule.formulas]
        texts += system.dirichlet.formulas if system.dirichlet else ()
        if any(formula.symbols(text).intersection(self._names) for text in texts):
            return None
        return self._runnable.dynamics.with_free_parameters(self._names, LANES)

    def _lane_groups(
        self, members: np.ndarray, steps: np.ndarray, stops: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield groups of the `members` that cut each interval into the same number of steps."""
        gaps = np.unique(np.diff(stops))
        alike = defaultdict(list)
        for member in members:
            alike[np.ceil(gaps / steps[member] * (1 - 1e-7)).tobytes()].append(member)
        for group in alike.values():
            yield from _chunks(np.array(group), LANES if self._in_lanes else 1)

    def _explicit_runs(
        self, members: np.ndarray, starts: np.ndarray, steps: np.ndarray, stops: np.ndarray
    ) -> np.ndarray:
        packed = self._dynamics
        lanes = np.zeros(1, int)
        if len(members) > 1 and self._in_lanes:
            packed = self._in_lanes
            lanes = np.arange(LANES) % len(members)  # Repeats fill the last group.
        dynamics = packed.with_memory(self._place, self._values[members[lanes]].T.ravel())
        control = control_of_modes(RK4, self._runnable, starts, float(np.ptp(stops)))
        plan = Plan(RK4, dynamics, control, float(steps[0]), stops, stops[:0])
        results = explicit_runs(plan, starts[lanes], [])
        return np.array([result.coefficients for result in results[: len(members)]])


def _chunks(members: np.ndarray, size: int) -> list[np.ndarray]:
    return [members[first : first + size] for first in range(0, len(members), size)]
