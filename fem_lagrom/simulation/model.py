"""`FullOrderModel`, which steps an `Equation` in time and gives `Snapshots`.

This module checks the user's arguments. `run.py` then takes the steps.
"""

from collections.abc import Iterator, Mapping, Sized

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, count, finite, positive, unknown
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.precision import checked_precision
from fem_lagrom.core.times import Progress, increasing_times, no_progress
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import (
    Equation,
    discretise,
    initial_function,
    known_values,
    one_thread_at_a_time,
    temporary_parameters,
)
from fem_lagrom.fem.arrays import Function, anywhere, as_function, values_of
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.fem.fields.series import FieldSeries, allocate, require_space
from fem_lagrom.fem.solvers.solver import SolverParameters
from fem_lagrom.models.steady import steady_times
from fem_lagrom.simulation.last_check import LastCheck
from fem_lagrom.simulation.recorder import Recorder
from fem_lagrom.simulation.restart import Journal
from fem_lagrom.simulation.run import Simulator
from fem_lagrom.simulation.schemes.choice import SCHEMES, SchemeBuilder
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.simulation.steady import SteadySolver
from fem_lagrom.simulation.stepper import NEGLIGIBLE
from fem_lagrom.transport.diagnostics import Diagnostic


class FullOrderModel:
    """Integrates an equation in time, by the finite element method.

    Before its first step, a run rebuilds the equation's forms and compares our operators with
    Firedrake's assembly. An operator that differs is replaced by a slower one that is right, and a
    `SlowPathWarning` names it.

    Args:
        equation: The equation. Any later change to it takes effect in the next run.
        scheme: "explicit", "imex" or "implicit". By default a stiff equation gets "implicit",
            as does a mixed formulation. Incompressible flow gets "imex". If that default stalls,
            another scheme finishes the run.
        tolerance: The error of each step in each field, relative to that field.
        absolute_tolerance: An additional allowed error, as a root mean square of the entries.
            By default it is far below what the initial state and the forcing suggest.
        step: A fixed step, in place of the tolerances.
        solver_parameters: PETSc options for every linear solve, as in Firedrake. Those under the
            key "tied" are for the tied fields alone. The keys "appctx" and "near_nullspace" stand
            for the arguments of Firedrake's solvers that have those names.
        perturbation: The size of smooth noise that is added to the initial state.
        seed: The random seed of that noise.
        precision: With "auto", compiled steps read large factors in single precision if that adds
            less than a tenth of the `tolerance`. With "double" they never do.
    """

    @one_thread_at_a_time()
    def __init__(
        self,
        equation: Equation,
        *,
        scheme: str | None = None,
        tolerance: float = 1e-5,
        absolute_tolerance: float | None = None,
        step: float | None = None,
        solver_parameters: SolverParameters = None,
        perturbation: float = 0.0,
        seed: int = 0,
        precision: str = "auto",
    ) -> None:
        self.scheme = scheme
        if absolute_tolerance is not None:
            positive("absolute_tolerance", absolute_tolerance, or_zero=True)
        self.equation = equation
        self.tolerance = positive("tolerance", tolerance)
        self.step = None if step is None else positive("step", step)
        self._absolute_tolerance = absolute_tolerance
        self._builder = SchemeBuilder(solver_parameters, is_mixed=len(equation.state) > 1)
        self._perturbation = positive("perturbation", perturbation, or_zero=True)
        self._seed = count("seed", seed, least=0)
        self.precision = checked_precision(precision)
        if not equation.steady:
            self._simulator().scheme()  # It refuses a scheme or solver that does not suit.
        elif scheme or step:
            raise InputError("A steady equation takes no time steps. Leave out scheme and step.")
        self._last_check: LastCheck | None = None

    @property
    def scheme(self) -> str:
        """The scheme with which a run begins: the chosen one, or else the equation's default."""
        return self._simulator().scheme_name

    @scheme.setter
    def scheme(self, name: str | None) -> None:
        if name and name not in SCHEMES:
            raise unknown("scheme", name, SCHEMES)
        self._chosen_scheme = name

    def __repr__(self) -> str:
        if self.equation.steady:
            return f"FullOrderModel({self.equation!r}, steady)"
        control = f"tolerance={self.tolerance:g}" if self.step is None else f"step={self.step:g}"
        return f"FullOrderModel({self.equation!r}, scheme={self.scheme}, {control})"

    @one_thread_at_a_time()
    def run(
        self,
        times: ArrayLike | None = None,
        *,
        ftle: Diagnostic | None = None,
        initial: Function | None = None,
        start: float = 0.0,
        progress: Progress = no_progress,
    ) -> Snapshots:
        """Integrate, and keep the states at `times`.

        A steady equation takes no times, and gives one snapshot. Newton's method starts from the
        `initial` state, and raises a `DivergenceError` if it finds no solution.

        Args:
            times: Increasing times, from `start` on.
            ftle: An FTLE or another scalar diagnostic. Each snapshot then also gets that field,
                for the window that starts at its time.
            initial: The state at `start`, if it is not the equation's initial state.
            start: The time at which the run begins.
            progress: A function that is called from time to time with the fraction that is done.
        """
        times = _requested_times(steady_times(times, self.equation.steady, "run"), "snapshots")
        if self.equation.steady:
            if ftle or start:
                raise InputError(
                    "A steady run takes neither start nor ftle. For an FTLE, use run.flow()."
                )
            return steady_solver(self).run(self._initial(initial))
        recorder = Recorder(self.equation, times, ftle)
        return self._record(recorder, self._given_state(initial), finite("start", start), progress)

    def _record(
        self, recorder: Recorder, given: np.ndarray, start: float, progress: Progress
    ) -> Snapshots:
        """Fill the recorder. The operators are checked, unless the last check covers this run."""
        last = self._last_check
        if last and last.covers(self.equation, given, start, recorder.end):
            simulator = self._simulator(last.discrete)
            state = self._first_state(given, last.discrete)
            return simulator.record(recorder, state, start, progress, is_checked=True)
        simulator = self._simulator()
        state = self._first_state(given, simulator.discrete)
        snapshots = simulator.record(recorder, state, start, progress)
        self._last_check = LastCheck(self.equation, simulator.discrete, state)
        return snapshots

    def run_in_blocks(
        self,
        times: ArrayLike,
        size: int = 200,
        *,
        ftle: Diagnostic | None = None,
        initial: Function | None = None,
        start: float = 0.0,
    ) -> Iterator[Snapshots]:
        """Run as `run` does, but yield `size` snapshots at a time, for `POD.fit_blocks`.

        The model keeps none of them, so the whole run need not fit in memory.
        """
        times = _requested_times(times, "output times")
        state = self._initial(initial)
        discretise(self.equation).check(state, finite("start", start), times[-1])
        back = min(ftle.horizon, 0.0) if ftle else 0.0
        known = [(finite("start", start), as_function(self.equation.space, state))]
        for first in range(0, len(times), count("size", size)):
            part = times[first : first + size]
            while known[1:] and known[1][0] <= part[0] + back:  # A backward window needs its past.
                known.pop(0)
            block = snapshots_after(self, known[0][1], known[0][0], part, ftle)
            latest = max(np.searchsorted(part, part[-1] + back, "right") - 1, 0)
            known += [(part[k], block[k]) for k in sorted({latest, len(part) - 1})]
            yield block

    @one_thread_at_a_time()
    def refined(
        self, snapshots: Snapshots, parts: int, *, progress: Progress = no_progress
    ) -> Snapshots:
        """Return the `snapshots` with each time interval between them cut into this many `parts`.

        The model is run again from each snapshot, at the parameter values that they were made with.
        That costs as much as their own run. A large basis needs about eight snapshots for each
        mode. The result has no FTLE fields. `progress` is the same as for `run`.
        """
        require_space(snapshots.space, self.equation.space, "snapshots", "the equation")
        total = (len(snapshots) - 1) * count("parts", parts) + 1
        require_within_limit("snapshots", max(total, parts), "Ask for fewer parts.")
        fractions = np.arange(parts) / parts
        times = snapshots.times[:-1, None] + np.outer(np.diff(snapshots.times), fractions)
        states = allocate(total, snapshots.space)
        states[::parts] = snapshots.states.values
        known = known_values(self.equation, symbol_values(snapshots))
        with temporary_parameters(self.equation, known):
            discretise(self.equation).check(states[0], *snapshots.times[[0, -1]])
            for k, (start, *inner) in enumerate(times if parts > 1 else ()):
                run = snapshots_after(self, snapshots[k], start, inner)
                states[k * parts + 1 : (k + 1) * parts] = run.states.values
                progress((k + 1) / len(times))
            series = FieldSeries(snapshots.space, states, "state")
            result = Snapshots(
                series,
                np.append(times, snapshots.times[-1]),
                equation=self.equation,
                parameters={n: v for n, v in known.items() if n in snapshots.stated_parameters},
            )
        result.simulated = snapshots.simulated
        return result

    @one_thread_at_a_time()
    def consistent(
        self,
        state: Function,
        time: float = 0.0,
        *,
        parameters: Mapping[str, float] | None = None,
        scale: float = 1.0,
    ) -> Function:
        """Return the `state` with the multipliers, such as the pressure, that it has at `time`.

        The result also meets the boundary conditions and the constraints. `scale` is roughly the
        time over which the flow changes.

        The multipliers depend on the `parameters`, which may include signals of inputs, and by
        default are the equation's. For a state of a reduced model, give
        `parameters=model.parameters | model.inputs`. The equation keeps its own values.
        """
        require_space(state.function_space(), self.equation.space, "state", "the equation")
        h = NEGLIGIBLE * positive("scale", scale)
        with temporary_parameters(self.equation, parameters or {}):
            scheme = self._simulator().scheme()
            guess = scheme.discrete.with_guessed_multipliers(values_of(state))
            values = scheme.consistent(guess, finite("time", time), h)
        return as_function(self.equation.space, values, state.name())

    def _simulator(self, discrete: Discretisation | None = None) -> Simulator:
        if self.equation.steady:
            raise InputError("A steady equation takes no time steps. Solve it with run().")
        return Simulator(
            discrete=discrete or discretise(self.equation),
            builder=self._builder,
            chosen_scheme=self._chosen_scheme,
            stiff=self.equation.stiff,
            tolerance=self.tolerance,
            absolute_tolerance=self._absolute_tolerance,
            step=self.step,
            precision=self.precision,
        )

    def _initial(self, initial: Function | None) -> np.ndarray:
        """Validate the initial state, and return its owned entries with the perturbation added."""
        return self._first_state(self._given_state(initial), discretise(self.equation))

    def _given_state(self, initial: Function | None) -> np.ndarray:
        space = self.equation.space
        if initial is None:
            initial = initial_function(self.equation)
        if not hasattr(initial, "function_space"):
            raise InputError(
                f"initial must be a Function in the equation's space, not a "
                f"{type(initial).__name__}. Interpolate it into `equation.space`."
            )
        require_space(initial.function_space(), space, "initial state", "the equation")
        return values_of(initial)

    def _first_state(self, given: np.ndarray, discrete: Discretisation) -> np.ndarray:
        space = discrete.space
        state = discrete.with_guessed_multipliers(given)
        if anywhere(space.comm, not np.isfinite(state).all()):
            raise InputError("The initial state holds NaN or infinity. Check its expression.")
        if self._perturbation:
            noise = smooth_noise(space, np.random.default_rng(self._seed))
            state += self._perturbation * noise * discrete.evolving
        return state


def _requested_times(times: ArrayLike, kind: str) -> np.ndarray:
    """Return the times as an array, unless there are more than the limit for this `kind`."""
    if isinstance(times, Sized) and getattr(times, "shape", None) != ():
        require_within_limit(kind, len(times), "Ask for fewer times.")
    return increasing_times(times)


def steady_solver(model: FullOrderModel) -> SteadySolver:
    """Return a solver of the model's steady equation as it is now."""
    return SteadySolver(model.equation, model._builder)


@one_thread_at_a_time()
def snapshots_after(
    model: FullOrderModel,
    state: Function,
    start: float,
    times: ArrayLike,
    ftle: Diagnostic | None = None,
) -> Snapshots:
    """Return the snapshots that follow one of the model's own states, which is at `start`.

    The state is not perturbed, and the operators are not compared with Firedrake's again.
    """
    recorder = Recorder(model.equation, increasing_times(times), ftle)
    return model._simulator().record(recorder, values_of(state), float(start), is_checked=True)


@one_thread_at_a_time()
def record_run(
    model: FullOrderModel,
    recorder: Recorder,
    progress: Progress = no_progress,
    journal: Journal | None = None,
) -> Snapshots:
    """Fill the recorder from the equation's initial state, resuming from the `journal` if any."""
    return model._simulator().record(recorder, model._initial(None), 0.0, progress, journal)
