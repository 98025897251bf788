"""`FullOrderModel`, which steps an `Equation` in time and gives `Snapshots`.

This module chooses the scheme, checks the operators and runs the main loop.
"""

import warnings
from collections.abc import Callable, Iterator, Sized
from time import perf_counter, thread_time

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from fem_lagrom.core.checks import InputError, count, finite, positive, unknown
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.parallel.ranks import deferred_interrupts, together
from fem_lagrom.core.precision import allows_single, checked_precision
from fem_lagrom.core.times import Progress, increasing_times, no_progress
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import (
    Equation,
    assigned,
    discretise,
    initial_function,
    one_thread_at_a_time,
)
from fem_lagrom.fem.arrays import Function, anywhere, as_function, values_of
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.fem.fields.series import FieldSeries, allocate, require_space
from fem_lagrom.fem.solvers.form_solver import needs_form
from fem_lagrom.fem.solvers.solver import SolverParameters
from fem_lagrom.simulation.compiled import CompiledStepper, checked_program
from fem_lagrom.simulation.recorder import Recorder
from fem_lagrom.simulation.restart import Journal
from fem_lagrom.simulation.schemes.explicit import ExplicitRungeKutta
from fem_lagrom.simulation.schemes.imex import ImplicitExplicit
from fem_lagrom.simulation.schemes.implicit import FullyImplicit
from fem_lagrom.simulation.schemes.scheme import Scheme
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.simulation.stalls import StallGuard
from fem_lagrom.simulation.stepper import NEGLIGIBLE, Position, Stepper, Tolerance
from fem_lagrom.transport.finite_element.diagnostics import Diagnostic

_SCHEMES: dict[str, Callable[..., Scheme]] = {
    "explicit": ExplicitRungeKutta,
    "imex": ImplicitExplicit,
    "implicit": FullyImplicit,
}


class FullOrderModel:
    """Integrates an equation in time, by the finite element method.

    Before its first step, each run rebuilds the equation's forms and compares our operators with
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
        self._solver_parameters, self._tied_parameters = _for_stages_and_ties(
            solver_parameters, is_mixed=len(equation.state) > 1
        )
        self._perturbation = positive("perturbation", perturbation, or_zero=True)
        self._seed = count("seed", seed, least=0)
        self.precision = checked_precision(precision)
        self._built: tuple[tuple[object, ...], Scheme] | None = None
        discrete = discretise(equation)
        self._scheme(discrete, self._scheme_name(discrete))

    @property
    def scheme(self) -> str:
        """The scheme with which a run begins: the chosen one, or else the equation's default."""
        return self._scheme_name(discretise(self.equation))

    @scheme.setter
    def scheme(self, name: str | None) -> None:
        if name and name not in _SCHEMES:
            raise unknown("scheme", name, _SCHEMES)
        self._chosen_scheme = name

    def __repr__(self) -> str:
        control = f"tolerance={self.tolerance:g}" if self.step is None else f"step={self.step:g}"
        return f"FullOrderModel({self.equation!r}, scheme={self.scheme}, {control})"

    @one_thread_at_a_time()
    def run(
        self,
        times: ArrayLike,
        *,
        ftle: Diagnostic | None = None,
        initial: Function | None = None,
        start: float = 0.0,
        progress: Progress = no_progress,
    ) -> Snapshots:
        """Integrate, and keep the states at `times`.

        Args:
            times: Increasing times, from `start` on.
            ftle: An FTLE or another scalar diagnostic. Each snapshot then also gets that field,
                for the window that starts at its time.
            initial: The state at `start`, if it is not the equation's initial state.
            start: The time at which the run begins.
            progress: A function that is called from time to time with the fraction that is done.
        """
        times = _requested_times(times, "snapshots")
        recorder = Recorder(self.equation, times, ftle)
        return record_run(self, recorder, self._initial(initial), finite("start", start), progress)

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
            block = continued(self, known[0][1], known[0][0], part, ftle)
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
        known = {n: v for n, v in snapshots.parameters.items() if n in self.equation.parameters}
        with assigned(self.equation, known):
            discretise(self.equation).check(states[0], *snapshots.times[[0, -1]])
            for k, (start, *inner) in enumerate(times if parts > 1 else ()):
                run = continued(self, snapshots[k], start, inner)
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
    def consistent(self, state: Function, time: float = 0.0, *, scale: float = 1.0) -> Function:
        """Return the `state` with the multipliers, such as the pressure, that it has at `time`.

        The result also meets the boundary conditions and the constraints. `scale` is roughly the
        time over which the flow changes.
        """
        require_space(state.function_space(), self.equation.space, "state", "the equation")
        h = NEGLIGIBLE * positive("scale", scale)
        discrete = discretise(self.equation)
        scheme = self._scheme(discrete, self._scheme_name(discrete))
        values = scheme.consistent(
            discrete.with_guessed_multipliers(values_of(state)), finite("time", time), h
        )
        return as_function(self.equation.space, values, state.name())

    @property
    def _may_choose(self) -> bool:
        """Whether the user has chosen neither the scheme, nor its step, nor a solver."""
        has_own_solvers = self._solver_parameters or self._tied_parameters
        return not (self._chosen_scheme or self.step or has_own_solvers)

    def _scheme_name(self, discrete: Discretisation) -> str:
        stiff = self.equation.stiff
        return self._chosen_scheme or _default_scheme(discrete, stiff, self._may_choose)

    def _tolerance(
        self, scheme: Scheme, state: np.ndarray, start: float, span: float
    ) -> Tolerance | None:
        """Return the tolerance of a run from `state`, or None if its step is fixed."""
        if self.step:
            return None
        if self._absolute_tolerance is not None:
            return Tolerance(self.tolerance, self._absolute_tolerance)
        return Tolerance(self.tolerance * _varying_share(scheme, state, start, span), None)

    def _scheme(self, discrete: Discretisation, name: str) -> Scheme:
        """Return the time scheme. It is cached, with its factors, until the settings change."""
        discrete.solve_ties_with(self._tied_parameters)
        key = (discrete, discrete.slow_reasons, name, self.step is None)
        if self._built is None or self._built[0] != key:
            if name != "implicit" and not discrete.has_steady_linear_constraints:
                raise InputError(
                    "Constraints that are unsteady or nonlinear, or whose form is rebuilt at "
                    "every stage, need scheme = 'implicit'."
                )
            if name == "explicit" and discrete.multiplier_parts:
                raise InputError(
                    "An equation with constraints needs scheme = 'imex' or 'implicit'."
                )
            kind = _SCHEMES[name]
            self._built = key, kind(discrete, self._solver_parameters, self.step is None)
        return self._built[1]

    def _stepper(
        self,
        scheme: Scheme,
        tolerance: Tolerance | None,
        state: np.ndarray,
        span: tuple[float, float],
        is_checked: bool,
    ) -> Stepper:
        """Return the stepper. Explicit steps with the default solvers may be compiled."""
        has_own_solvers = self._solver_parameters or self._tied_parameters
        if isinstance(scheme, ExplicitRungeKutta) and not has_own_solvers:
            error = tolerance.relative if tolerance and allows_single(self.precision) else 0.0
            if program := checked_program(scheme, error, (state, *span), is_checked):
                return CompiledStepper(program, scheme, tolerance, state, *span)
        return Stepper(scheme, tolerance, state, *span)

    def _initial(self, initial: Function | None) -> np.ndarray:
        """Validate the initial state, and return its owned entries with the perturbation added."""
        space = self.equation.space
        if initial is None:
            initial = initial_function(self.equation)
        if not hasattr(initial, "function_space"):
            raise InputError(
                f"initial must be a Function in the equation's space, not a "
                f"{type(initial).__name__}. Interpolate it into `equation.space`."
            )
        require_space(initial.function_space(), space, "initial state", "the equation")
        state = discretise(self.equation).with_guessed_multipliers(values_of(initial))
        if anywhere(space.comm, not np.isfinite(state).all()):
            raise InputError("The initial state holds NaN or infinity. Check its expression.")
        if self._perturbation:
            noise = smooth_noise(space, np.random.default_rng(self._seed))
            state += self._perturbation * noise * discretise(self.equation).evolving
        return state


def _requested_times(times: ArrayLike, kind: str) -> np.ndarray:
    """Return the times as an array, unless there are more than the limit for this `kind`."""
    if isinstance(times, Sized) and getattr(times, "shape", None) != ():
        require_within_limit(kind, len(times), "Ask for fewer times.")
    return increasing_times(times)


def _for_stages_and_ties(
    parameters: SolverParameters, is_mixed: bool
) -> tuple[SolverParameters, SolverParameters]:
    """Split the user's options into those for the time steps and those for the tied fields.

    Without the key "tied", both get the same options, unless these suit only a time step's matrix.
    """
    options = dict(parameters or {})
    tied = options.pop("tied", None)
    if unused := [key for key in options if key.partition("_")[0] in ("snes", "ts")]:
        warnings.warn(
            f"The solver_parameters {', '.join(unused)} have no effect. They are options of the "
            "linear solves, and `tolerance` controls the steps and Newton's method.",
            stacklevel=3,
        )
        options = {key: value for key, value in options.items() if key not in unused}
    kind = options.get("pc_type", "lu")
    is_inexact = options.get("ksp_type") == "preonly" and kind not in ("lu", "cholesky")
    is_for_blocks = kind == "fieldsplit" or (is_mixed and needs_form(options))
    if tied is None and not (is_inexact or is_for_blocks):
        tied = options
    return options or None, tied or None


def _default_scheme(discrete: Discretisation, stiff: bool, is_free: bool) -> str:
    """Choose the scheme. A run `is_free` if the user has chosen neither its step nor its solver."""
    if stiff or not discrete.has_steady_linear_constraints:
        return "implicit"
    if not discrete.multiplier_parts:
        return "explicit"
    return "implicit" if is_free and discrete.derived(_has_determined_multipliers) else "imex"


def _rival_scheme(discrete: Discretisation, name: str) -> str:
    """Return the scheme to try if the one of this `name` stalls."""
    if name != "implicit":
        return "implicit"
    return "imex" if discrete.multiplier_parts else "explicit"


def _varying_share(scheme: Scheme, state: np.ndarray, start: float, span: float) -> float:
    """Return the factor that makes a relative tolerance hold for what varies in each field."""
    discrete = scheme.discrete
    norms = scheme.norms
    if norms.varying_share(state, 1e-8 * norms(state)[0]) == 1:  # No field is mostly a constant.
        return 1.0
    h = 1e-3 * span
    solver = scheme.euler_solver(h, state, start)
    changes = np.zeros(len(norms.evolving))
    for time in start + span * np.linspace(0, 1, 8 if discrete.time_formulas else 1):
        moved = discrete.boundary(time) - state[discrete.boundary.rows]
        response = solver.solve(h * discrete.load(state, time).array, moved)
        changes = np.maximum(changes, np.nan_to_num(norms(response)[0], posinf=0.0))
    return norms.varying_share(state, 100 * changes)


def _has_determined_multipliers(discrete: Discretisation) -> bool:
    """Tell whether a linear constraint determines its multiplier, as in a mixed formulation."""
    with np.errstate(all="ignore"):  # Only the rows of the constraints need to be finite.
        at_zero = discrete.load(np.zeros(len(discrete.evolving)), 0.0).array.copy()
        parts = discrete.determined_multipliers(lambda x: discrete.load(x, 0.0).array - at_zero)
    return bool(parts)


def _earlier_default_scheme(discrete: Discretisation, default: str) -> str:
    """Return the default scheme of earlier releases, with which their interrupted runs resume.

    They took IMEX steps for a stiff quadratic equation.
    """
    is_quadratic = all(piece.degree <= 2 for piece in discrete.pieces)
    is_quadratic &= all(tie.is_steady_linear for tie in discrete.ties)
    may_split = (
        is_quadratic and discrete.has_steady_linear_constraints and not discrete.slow_reasons
    )
    return "imex" if default == "implicit" and may_split else default


@one_thread_at_a_time()
def continued(
    model: FullOrderModel,
    state: Function,
    start: float,
    times: ArrayLike,
    ftle: Diagnostic | None = None,
) -> Snapshots:
    """Continue a run from one of the model's own states.

    The state is not perturbed, and the operators are not compared with Firedrake's again.
    """
    recorder = Recorder(model.equation, increasing_times(times), ftle)
    return record_run(model, recorder, values_of(state), float(start), is_checked=True)


@one_thread_at_a_time()
def record_run(
    model: FullOrderModel,
    recorder: Recorder,
    initial: np.ndarray | None = None,
    start: float = 0.0,
    progress: Progress = no_progress,
    journal: Journal | None = None,
    is_checked: bool = False,
) -> Snapshots:
    """Run the model until the recorder is full, resuming from the `journal` if there is one."""
    if recorder.opening[0] < start:
        raise InputError(
            f"The first snapshot needs the flow from t = {recorder.opening[0]:g}, before the "
            f"run starts at t = {start:g}. Take later snapshots or a shorter backward horizon."
        )
    span = (recorder.end - start) or 1.0
    if model.step:
        fix = f"Lengthen the fixed step ({model.step:g}), or leave it adaptive."
        require_within_limit("steps", (recorder.end - start) / model.step, fix)
    discrete = discretise(model.equation)
    initial = model._initial(None) if initial is None else initial
    if not is_checked:
        discrete.check(initial, start, recorder.end)
    name = model._scheme_name(discrete)
    if journal and not model._chosen_scheme and journal.is_from_earlier_release():
        name = _earlier_default_scheme(discrete, name)
    scheme = model._scheme(discrete, name)
    state = scheme.consistent(initial, start, NEGLIGIBLE * span)
    tolerance = model._tolerance(scheme, state, start, span)

    def stepper_of(scheme: Scheme) -> Stepper:
        return model._stepper(scheme, tolerance, state, (start, recorder.end), is_checked)

    def make_rival() -> Stepper:
        return stepper_of(model._scheme(discrete, _rival_scheme(discrete, name)))

    stepper = stepper_of(scheme)
    has_rival = model._may_choose and discrete.has_steady_linear_constraints
    guard = StallGuard(stepper, make_rival if has_rival else None, recorder.end, discrete.may_jump)
    if restored := journal and journal.restore(recorder):
        position, seconds = restored
    else:
        position = Position(start, state, model.step or stepper.first_step)
        seconds = 0.0
        recorder.record(start, state, lambda _: state)
    seconds = _step_until_full(guard, position, seconds, recorder, journal, start, progress)
    return recorder.snapshots(seconds)


def _step_until_full(
    stepper: StallGuard,
    position: Position,
    seconds: float,
    recorder: Recorder,
    journal: Journal | None,
    start: float,
    progress: Progress,
) -> float:
    """Take all the steps. Return `seconds` plus the time spent stepping between the snapshots."""
    times = recorder.times
    span = (recorder.end - start) or 1.0
    targets = np.append(times, recorder.end)
    comm = recorder.series["state"].space.comm
    clock = thread_time if comm.size == 1 else perf_counter  # CPU time does not grow under load.
    with deferred_interrupts(comm) as raise_if_interrupted:
        while recorder.finished < len(times):
            before = position.time
            began = clock()
            target = targets[targets.searchsorted(before, "right")]
            position = stepper.advance(position, target, recorder.next_needed(before))
            if times[0] <= before < times[-1]:
                seconds += clock() - began
            recorder.record(position.time, position.state, stepper.state_at)
            if journal:
                journal.note(position, seconds, recorder)
            with together(comm):
                raise_if_interrupted()
                progress((position.time - start) / span)
            if comm.size > 1:  # PETSc frees parallel objects only when all ranks ask it to.
                PETSc.garbage_cleanup(comm)
    return seconds
