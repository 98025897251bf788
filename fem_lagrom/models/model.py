"""`ReducedModel`: the object that users run, save and load.

`reduction/` builds a model's arrays with Firedrake. From there on, only NumPy and Numba are needed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, count, leading, positive, unknown
from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.table import (
    SymbolValues,
    Table,
    changed_inputs,
    parameters_and_inputs,
    symbol_values,
)
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.parameters import changed_parameters, parameters_text
from fem_lagrom.core.precision import allows_single, checked_precision
from fem_lagrom.core.storage.files import PathLike
from fem_lagrom.models.coarse.system import CoarseSystem
from fem_lagrom.models.fields.model_fields import ModelFields
from fem_lagrom.models.interface import ModelSystem
from fem_lagrom.models.modal.automatic_step import AutomaticStep
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.model_file import read_model, write_model
from fem_lagrom.models.outputs import ModelOutputs
from fem_lagrom.models.runs import runs_from, unheeded_changes
from fem_lagrom.models.signals import start_values
from fem_lagrom.models.start import Start
from fem_lagrom.models.steady import (
    TrainingSolutions,
    require_converged,
    steady_states,
    steady_times,
)
from fem_lagrom.models.stepping.driver import (
    RoundingTrial,
    Runnable,
)
from fem_lagrom.models.stepping.dynamics import DynamicsCache
from fem_lagrom.models.trajectory import Trajectory, checked_times, end_of, member_model, with_past
from fem_lagrom.models.validity import ALL_TIMES, TRAINING, Limits, warn_of_limits

if TYPE_CHECKING:
    from fem_lagrom.models.sweep import SweepRuns

INFERRED = "inferred"
"""The name in the `closure` of a model that was fitted to data, with no equation."""

_LONG_RUN = 1e4  # The steps over which an error is spread if the model has no span.


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """M a' = sum_k theta_k(parameters, t) (b_k + A_k a + B_k(a, a)) + other terms + a closure.

    Make one with `galerkin`, `infer`, `coarsen` or `ReducedModel.load`; `model[:r]` keeps the first
    r modes. It is integrated by RK4. But if it chose its own step, and is stiff, unsteady or more
    than quadratic, or starts far from its training states, Radau IIA adapts the steps. A model
    that `coarsen` made keeps the equations of its mesh in place of the terms, and adapts its steps.

    Attributes:
        system: The equations, as arrays and formulas.
        parameters: The value of each parameter.
        step: The length of an RK4 step.
        initial, start: The first training state's coefficients, and its time. If training began
            with the equation's initial state, they are those of that state at these parameters.
        closure: The name of the closure and its fitted values.
        limits: The parameter ranges and the time span of training, and the error measured there.
        basis_fingerprint: A few numbers by which the model recognises its basis.
        tolerance: The error of each adaptive step of a coarse model. It is None for other models.
        precision: "auto" or "double". See `with_precision`.
        fields: Its mesh and modes, if it keeps them. Its runs' `sample` and `flow` need them.
        inputs: The signal of each input, as a `Table` in the time.
    """

    system: ModelSystem
    parameters: dict[str, float]
    step: float
    initial: np.ndarray
    start: float
    closure: dict[str, Any] = field(default_factory=lambda: {"name": "none"})
    _automatic: AutomaticStep | None = None
    limits: Limits = field(default_factory=Limits)
    basis_fingerprint: np.ndarray | None = None
    _start: Start | None = None
    tolerance: float | None = None
    precision: str = "auto"
    fields: ModelFields | None = None
    inputs: dict[str, Table] = field(default_factory=dict)
    _cache: DynamicsCache | None = None
    _solutions: TrainingSolutions | None = None
    _outputs: ModelOutputs = field(default_factory=ModelOutputs)

    def __post_init__(self) -> None:
        # The stages that build a model give its signals among the parameters.
        parameters, inputs = parameters_and_inputs({**self.inputs, **self.parameters})
        vars(self).update(parameters=parameters, inputs=inputs)
        # A changed copy keeps the packed equations only if they are still its own.
        if self._cache is None or not self._cache.is_for(self.system, self.parameters):
            object.__setattr__(self, "_cache", DynamicsCache(self.system, self.parameters))

    @property
    def rank(self) -> int:
        """r, the number of modes."""
        return self.system.rank

    @property
    def steady(self) -> bool:
        """Whether it solves a steady equation, so that its runs take no times."""
        return self._solutions is not None

    def __repr__(self) -> str:
        text = f"r={self.rank}{parameters_text(self.parameters)}, closure={self.closure['name']}"
        text += ", steady" * self.steady + self.system.description
        if self.limits.error is not None:
            text += f", error {self.limits.error:.1e} on {self.limits.measured_on or 'its runs'}"
        return f"ReducedModel({text})"

    def __getitem__(self, modes: slice) -> "ReducedModel":
        r = leading(modes, self.rank)
        system = self.system.truncated(r)
        if r < self.rank and self.closure["name"] == INFERRED:
            raise InputError("An inferred model is fitted for one r. Infer it again on basis[:r].")
        if r < self.rank and system.correction is not None:
            raise InputError("A closure is fitted for one r. Slice the model first, then fit.")
        if system.dirichlet and not (
            system.dirichlet.is_met(symbol_values(self))
            and (system.dirichlet.free.size or self.steady)
        ):
            raise InputError(f"{r} modes are too few to meet the Dirichlet data. Keep more.")
        model = replace(
            self,
            system=system,
            initial=self.initial[:r],
            limits=self.limits if r == self.rank else self.limits.ranges_only(),
            _automatic=self._automatic and self._automatic.truncated(r),
            _start=self._start and self._start.truncated(r),
            _solutions=self._solutions and self._solutions.truncated(r),
            _outputs=self._outputs.truncated(r),
        )
        is_tested = self._start and "initial_load" in self._start.variation.arrays
        is_stale = r < self.rank and (is_tested or self._moves_initial(()))
        return model._with_own_initial() if is_stale else model

    def with_parameters(self, **values: float) -> "ReducedModel":
        """Return the same model at other parameter `values`. Nothing is reassembled.

        A step that the model chose is chosen anew; one that you gave is kept. A value outside the
        model's `limits` gives a warning and marks its runs. One that it cannot follow is refused.
        """
        for name in self.inputs.keys() & values.keys():
            raise InputError(f"{name} is an input. Set it with with_inputs({name}=...).")
        parameters = changed_parameters(self.parameters, values, self.system.signed)
        changes = {n: value for n, value in parameters.items() if value != self.parameters[n]}
        if not changes:
            return replace(self, parameters=parameters)
        system = self.system.after_changes(symbol_values(self), changes)
        start = self._start and self._start.leaving(self._start_values)
        model = replace(self, system=system, parameters=parameters, _start=start)
        warn_of_limits(
            [*self.limits.doubts_about_parameters(changes), *unheeded_changes(model, changes)]
        )
        if self._own_step:
            model = with_automatic_step(model, self._own_step)
        if model._moves_initial(changes):
            model = model._with_own_initial()
        if self.tolerance:  # The choice between explicit and implicit steps rests on this one.
            step = model.runnable.dynamics.shortest_time_scale(model.start, model.initial)
            model = replace(model, step=step)
        return model

    def with_inputs(self, **signals: Table | float) -> "ReducedModel":
        """Return the same model under other `signals`: tables in the time, or constant numbers.

        This is cheap enough for every step of a controller. A signal that leaves the model's
        `limits`, in its values or in its pace, gives a warning and marks its runs.
        """
        inputs = changed_inputs(self.inputs, signals)
        changes: SymbolValues = {n: inputs[n] for n in signals if inputs[n] != self.inputs[n]}
        if not changes:
            return self
        for name in changes.keys() & self.system.frozen:
            raise InputError(
                f"This model is fixed at one signal of {name}, which is built into its arrays. "
                f"Write the input as self.{name} in the equation, and reduce it again."
            )
        system = self.system.after_changes(symbol_values(self), changes)
        start = self._start and self._start.leaving(self._start_values)
        model = replace(self, system=system, inputs=inputs, _start=start)
        warn_of_limits(self.limits.doubts_about_inputs(changes, *self.limits.span or ALL_TIMES))
        if self._own_step and system.noise:  # All other runs with inputs adapt their steps.
            model = with_automatic_step(model, self._own_step)
        if model._moves_initial(changes):
            model = model._with_own_initial()
        return model

    def with_step(self, step: float) -> "ReducedModel":
        """Return the same model with RK4 steps of this length, and no adaptive steps."""
        return replace(self, step=positive("step", step), _automatic=None, tolerance=None)

    def with_precision(self, precision: str) -> "ReducedModel":
        """Return the same model, run in another `precision`.

        With "auto", large tensors and factors are read in single precision if that adds less than
        a tenth to the error that is already accepted. With "double" they never are.
        """
        return replace(self, precision=checked_precision(precision))

    def operators(self, time: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return b (r,), A (r, r) and B (r, r, r) of a' = b + A a + B(a, a), at `time`.

        `tendency` adds what is not of this form: terms that are reduced by quadrature, moving
        Dirichlet data, and a closure's cubic damping. Neither holds a closure's noise. The row of a
        multiplier's mode holds the equation that determines it, and its `tendency` is zero.
        """
        b, A, B = self.system.operators({**symbol_values(self), formula.TIME: time}).tensors
        return b, A, B.copy()

    def tendency(self, coefficients: ArrayLike, time: float = 0.0) -> np.ndarray:
        """Return a' at `time`, for `coefficients` of shape (..., r)."""
        a = np.array(coefficients, dtype=float)
        if a.shape[-1:] != (self.rank,):
            raise InputError(f"Give {self.rank} coefficients per state, not the shape {a.shape}.")
        states = a.reshape(-1, self.rank)
        slopes = self.runnable.dynamics.tendencies(float(time), states, 1e-3 * self.step)
        return slopes.reshape(a.shape)

    def energy(self, coefficients: ArrayLike) -> np.ndarray:
        """Return the equation's energy, for `coefficients` of shape (..., r)."""
        extended = np.insert(np.asarray(coefficients, dtype=float), 0, 1.0, axis=-1)
        return np.sum(extended @ self.system.energy * extended, axis=-1)

    def run(self, times: ArrayLike | None = None, *, after: Trajectory | None = None) -> Trajectory:
        """Integrate from the model's own `initial` state at its `start`, landing on all `times`.

        A run that leaves the model's `limits` gives a warning, and lists it in its `doubts`.

        Args:
            times: The times at which the coefficients are wanted. A steady model takes none.
                Its run has one row, or raises a `DivergenceError` if it finds no solution.
            after: An earlier run to continue from its last state, as a controller does. It may
                have had other inputs and parameters.
        """
        grid = checked_times(steady_times(times, self.steady, "run"), self.rank)
        if self.steady and after is None:
            doubts = tuple(self.limits.doubts_about_parameters(self.parameters))
            run = Trajectory(self, grid, steady_states(self, {}), doubts=doubts)
            require_converged(self, run.coefficients)
        else:
            state, start = (self.initial, None) if after is None else end_of(after, self)
            (run,) = runs_from(self, state[None], [self], grid, start)
        if after is not None:
            run = with_past(run, after)
        warn_of_limits(run.doubts)
        return run

    def sweep(
        self, parameters: Mapping[str, ArrayLike], times: ArrayLike | None = None
    ) -> "SweepRuns":
        """Do as `run` does at many parameter values. `result[name]` has a row for each run.

        The `parameters` map names to lists of equal length, with one value for each run. If any
        run leaves the model's `limits`, there is one warning, and the result lists each doubt.
        """
        from fem_lagrom.models.sweep import swept

        result = swept(self, parameters, times)
        first_doubts = next(filter(None, result.doubts), ())
        warn_of_limits(dict.fromkeys([*first_doubts, *unheeded_changes(self, parameters)]))
        return result

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the equation's `outputs`."""
        return tuple(self._outputs.terms)

    @property
    def output_points(self) -> dict[str, np.ndarray]:
        """The points (count, dimension) of each output that is made of probes alone."""
        return dict(self._outputs.points)

    def outputs(
        self,
        coefficients: ArrayLike,
        times: ArrayLike,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> dict[str, np.ndarray]:
        """Return each output (...) for `coefficients` (..., r) at their `times`.

        The `times`, and any `parameters` that replace the model's own, are numbers or arrays with
        one value for each state. An output is NaN if it needs a multiplier that the model lacks.
        """
        for name in set(parameters or ()).difference(self.parameters):
            raise unknown("parameter", name, self.parameters)
        signals = {name: signal.at(times) for name, signal in self.inputs.items()}
        values = {**self.parameters, **(parameters or {}), **signals, formula.TIME: times}
        return self._outputs.of_states(coefficients, self.rank, values)

    def solve(
        self, initial: ArrayLike, times: ArrayLike, *, start: float | None = None
    ) -> Trajectory:
        """Integrate from the coefficients `initial` (r,), landing on all `times`.

        A run that leaves the model's `limits` gives a warning, and lists it in its `doubts`.

        Args:
            initial: The first state.
            times: The times at which the coefficients are wanted.
            start: The time of `initial`. By default, the model's own `initial` is at the model's
                own `start`, and any other state is at times[0].
        """
        state = self.runnable.checked_state(initial)
        (run,) = runs_from(self, state[None], [self], checked_times(times, state.size), start)
        warn_of_limits(run.doubts)
        return run

    def ensemble(
        self,
        initial: ArrayLike,
        times: ArrayLike,
        members: int,
        *,
        spread: float = 1e-3,
        seed: int = 0,
        start: float | None = None,
    ) -> list[Trajectory]:
        """Integrate as `solve` does, from `initial` and from perturbations of it.

        Args:
            initial: Coefficients (r,), from which the first member starts.
            times: The times at which the coefficients are wanted.
            members: The number of runs.
            spread: The perturbations' size, relative to `initial`.
            seed: It fixes the perturbations, and the later members' noise if there is any.
            start: The time of `initial`, as for `solve`.
        """
        state = self.runnable.checked_state(initial)
        require_within_limit("members", count("members", members), "Ask for fewer members.")
        grid = checked_times(times, members * self.rank)
        size = positive("spread", spread) * (np.sqrt(np.mean(state**2)) or self.system.scale)
        generator = np.random.default_rng(count("seed", seed, least=0))
        perturbations = generator.normal(size=(members, self.rank))
        perturbations[0] = 0
        models = [member_model(self, member, seed) for member in range(members)]
        runs = runs_from(self, state + size * perturbations, models, grid, start)
        warn_of_limits(runs[0].doubts)
        return runs

    def save(self, path: PathLike, *, case: str = "") -> None:
        """Write the HDF5 layout of docs/formats.md at `path`. `case` is text to keep with it."""
        write_model(self, path, case)

    @classmethod
    def load(cls, path: PathLike) -> "ReducedModel":
        """Read the model at `path`. This needs no Firedrake."""
        return read_model(cls, path)

    @property
    def _own_step(self) -> AutomaticStep | None:
        """How the model chose its step, unless that step was replaced by hand, as in its file."""
        return self._automatic if self._automatic and self._automatic.step == self.step else None

    @cached_property
    def runnable(self) -> Runnable:
        """The model as the integrators see it. Like `system`, it is internal."""
        assert self._cache is not None
        if self.steady:
            raise InputError("A steady model does not evolve in time. Solve it with run().")
        is_auto = allows_single(self.precision)
        is_validated = not self.limits.measured_on.startswith(TRAINING)
        automatic = self._own_step
        # Users take differences of outputs and multipliers, in which rounding would be magnified.
        is_smooth = isinstance(self.system, CoarseSystem) and (
            bool(self.output_names) or not self.system.mesh.evolving.all()
        )
        accepted_error = self.tolerance if self.tolerance and is_auto and not is_smooth else 0.0
        return Runnable(
            system=self.system,
            parameters=symbol_values(self),
            dynamics=self._cache.dynamics(accepted_error, self.inputs),
            step=self.step,
            automatic=automatic if automatic and not automatic.presumed else None,
            tolerance=self.tolerance,
            stated_error=self.limits.error if self.limits.error and is_validated else 0.0,
            trial=self._rounding_trial() if is_auto and not is_smooth else None,
            is_smooth=is_smooth,
        )

    def _rounding_trial(self) -> RoundingTrial:
        """Return a trial from the model's own start, with its error spread over its steps."""
        accepted = self.tolerance or 0.0
        if self.limits.error and np.isfinite(self.limits.error):
            first, last = self.limits.span or (0.0, _LONG_RUN * self.step)
            accepted = max(accepted, self.limits.error * self.step / max(last - first, self.step))
        return RoundingTrial(self.initial, self.start, accepted)

    @cached_property
    def _start_values(self) -> dict[str, float]:
        return start_values(symbol_values(self), self.start)

    def _moves_initial(self, changes: Iterable[str]) -> bool:
        """Tell whether `initial` follows these symbols. Its multipliers may follow any."""
        start = self._start
        if start is None:
            return False
        return bool(self.system.algebraic.any()) or any(map(start.is_moved_by, changes))

    def _with_own_initial(self) -> "ReducedModel":
        """Return the model with the initial coefficients that suit its parameters and its rank."""
        assert self._start is not None
        a = self._start.coefficients(self.system, self._start_values)
        system = self.system
        if system.dirichlet or system.algebraic.any() or isinstance(system, CoarseSystem):
            (a,) = self.runnable.dynamics.imposed(np.array([self.start]), a[None])
        return replace(self, initial=a)


# The functions below serve the stages that build models. They give no warnings.


def with_start(model: ReducedModel, start: Start, time: float) -> ReducedModel:
    """Return the model with a first state at this `time` that follows its parameters."""
    return replace(model, _start=start, start=time)._with_own_initial()


def projected_start(model: ReducedModel) -> np.ndarray:
    """Return the L2 projection of the state for which `model.initial` stands."""
    start = model._start
    return start.variation.at(model._start_values)["initial"] if start else model.initial


def with_automatic_step(model: ReducedModel, automatic: AutomaticStep) -> ReducedModel:
    """Return a modal model with the step that `automatic` chooses at its parameters."""
    system = model.system
    assert isinstance(system, ModalSystem)
    stride = 1
    if system.rules and not system.noise:  # It adapts its steps, and needs only a rough first one.
        stride = len(automatic.times) // 4 + 1
    elif system.has_constant_jacobian:
        stride = len(automatic.times)
    automatic = automatic.chosen_for(model.runnable.dynamics, system.scale, stride)
    return replace(model, step=automatic.step, _automatic=automatic)
