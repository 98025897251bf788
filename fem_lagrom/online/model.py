"""Reduced models and their trajectories: the objects that users run, save and load.

`reduction/` builds a model's arrays with Firedrake. From there on, only NumPy and Numba are needed.
"""

import json
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core import formula
from fem_lagrom.core.checks import InputError, count, leading, positive, require_memory
from fem_lagrom.core.files import PathLike, reading, writing
from fem_lagrom.core.llvm.vectors import LANES
from fem_lagrom.core.parameters import described, updated
from fem_lagrom.core.plots import plot_energy
from fem_lagrom.core.precision import allows_single, checked_precision
from fem_lagrom.core.seals import first_unlike_row
from fem_lagrom.core.times import increasing_times, require_inside
from fem_lagrom.online import layout, radau, runge_kutta
from fem_lagrom.online.coarse_runs import coarse_runs
from fem_lagrom.online.dynamics import Dynamics
from fem_lagrom.online.integrators import (
    AutomaticStep,
    Runs,
    by_radau,
    by_runge_kutta,
    in_cheapest_precision,
)
from fem_lagrom.online.limits import TRAINING, Limits, LimitWarning, outside
from fem_lagrom.online.start import Start
from fem_lagrom.online.stored import Stored
from fem_lagrom.online.system import ReducedSystem
from fem_lagrom.online.term import summed_terms

_BLOW_UP_FACTOR = 1e6
# They apply to Radau's third-order estimate. The true error is far less.
_STEP_TOLERANCES = (1e-6, 1e-4)
_LONG_RUN = 1e4  # The steps over which an error is spread if the model has no span.
_FEWEST_IN_A_GROUP = 5  # On a coarse mesh, fewer members run faster one by one.
_MOST_DOUBT = 1e-3  # The largest estimated error of arrays that are extrapolated.


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """M a' = sum_k theta_k(parameters, t) (b_k + A_k a + B_k(a, a)) + other terms + a closure.

    Make one with `galerkin` or `ReducedModel.load`; `model[:r]` keeps the first r modes. It is
    integrated by RK4. But if `galerkin` chose the step, and the model is stiff, unsteady or more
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
    """

    system: ReducedSystem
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

    @property
    def rank(self) -> int:
        """r, the number of modes."""
        return self.system.rank

    def __repr__(self) -> str:
        text = f"r={self.rank}{described(self.parameters)}, closure={self.closure['name']}"
        if self.system.mesh:
            text += ", on a coarse mesh"
        if rules := self.system.rules:
            text += f", {sum(rule.points for rule in rules):,} quadrature points"
        if self.limits.error is not None:
            text += f", error {self.limits.error:.1e} on {self.limits.measured_on or 'its runs'}"
        return f"ReducedModel({text})"

    def __getitem__(self, modes: slice) -> "ReducedModel":
        r = leading(modes, self.rank)
        if self.system.mesh and r < self.rank:
            raise InputError("A coarse model cannot be sliced. Coarsen onto a smaller mesh.")
        if self.system.correction is not None and r < self.rank:
            raise InputError("A closure is fitted for one r. Slice the model first, then fit.")
        system = self.system.truncated(r)
        if system.inputs and not (
            system.inputs.is_met(self.parameters) and system.inputs.free.size
        ):
            raise InputError(f"{r} modes are too few to meet the Dirichlet data. Keep more.")
        model = replace(
            self,
            system=system,
            initial=self.initial[:r],
            limits=self.limits if r == self.rank else self.limits.ranges_only(),
            _automatic=self._automatic and self._automatic.truncated(r),
            _start=self._start and self._start.truncated(r),
        )
        is_tested = self._start and "initial_load" in self._start.variation.arrays
        return _started(model) if is_tested and r < self.rank else model

    def with_parameters(self, **values: float) -> "ReducedModel":
        """Return the same model at other parameter `values`. Nothing is reassembled.

        A step that `galerkin` chose is chosen anew; one that you gave is kept. A value outside the
        model's `limits` gives a warning, and one that it cannot follow an InputError.
        """
        parameters = updated(self.parameters, values, self.system.signed)
        changes = {n: value for n, value in parameters.items() if value != self.parameters[n]}
        if not changes:
            return replace(self, parameters=parameters)
        system = self._system_at(parameters, changes)
        self.limits.warn_of_parameters(changes, stacklevel=2)
        self._warn_if_not_followed(parameters, changes)
        model = replace(self, system=system, parameters=parameters)
        if self._automatic and self._automatic.step == self.step:
            model = with_automatic_step(model, self._automatic)
        if self._start and any(map(self._start.is_moved_by, changes)):
            model = _started(model)
        return model

    def with_precision(self, precision: str) -> "ReducedModel":
        """Return the same model, run in another `precision`.

        With "auto", large tensors and factors are read in single precision if that adds less than
        a tenth to the error that is already accepted. With "double" they never are.
        """
        return replace(self, precision=checked_precision(precision))

    def _system_at(self, parameters: dict[str, float], changes: dict[str, float]) -> ReducedSystem:
        """Return the equations at the new `parameters`, or an error if they cannot be had."""
        variation = self.system.variation
        for name in changes:
            if name in self.system.frozen:
                fix = (
                    "Fit the basis to runs at several values, or give galerkin a range with "
                    f"parameters={{'{name}': (low, high)}}."
                )
                raise InputError(
                    f"This model is fixed at {name} = {self.parameters[name]:g}, because {name} is "
                    "built into its arrays. "
                    + ("Coarsen the equation at the new value." if self.system.mesh else fix)
                )
        if variation.extrapolation_error(parameters) > _MOST_DOUBT:
            name = outside(variation.ranges, parameters)[0]
            low, high = variation.ranges[name]
            raise InputError(
                f"This model's arrays were interpolated for {name} from {low:g} to {high:g}, and "
                f"do not hold at {parameters[name]:g}. Reduce the equation over a wider range."
            )
        system = self.system.at(parameters) if variation.symbols & {*changes} else self.system
        if not system.is_regular:
            raise InputError(f"The model's mass is singular at{described(changes)[1:]}.")
        if system.inputs and not system.inputs.is_met(parameters):
            in_data = variation.symbols.union(*map(formula.symbols, system.inputs.formulas))
            for name in in_data.intersection(changes):
                raise InputError(
                    f"This model is fixed at {name} = {self.parameters[name]:g}, because its modes "
                    "cannot meet other Dirichlet data. Fit the basis to runs at several values of "
                    f"{name}."
                )
        return system

    def _warn_if_not_followed(
        self, parameters: dict[str, float], changes: dict[str, float]
    ) -> None:
        start = self._start
        is_doubtful = start and start.variation.extrapolation_error(parameters) > _MOST_DOUBT
        for name in changes:
            is_in_start = start and name in start.variation.symbols
            if start and (name in start.ignored or (is_in_start and is_doubtful)):
                message = (
                    f"The equation's initial state depends on {name}, but this model's `initial` "
                    "does not follow it to this value. Project the new initial state."
                )
            elif not (is_in_start or self.system.holds(name)):
                message = (
                    f"The parameter '{name}' does not appear in the reduced equations, so changing "
                    "it changes nothing. If it sets the initial state, project the new one."
                )
            else:
                continue
            warnings.warn(message, LimitWarning, stacklevel=3)

    def operators(self, time: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return b (r,), A (r, r) and B (r, r, r) of a' = b + A a + B(a, a), at `time`.

        `tendency` adds what is not of this form: terms that are reduced by quadrature, moving
        Dirichlet data, and a closure's cubic damping. Neither holds a closure's noise.
        """
        if self.system.mesh:
            raise InputError("A coarse model has no tensors. Use `tendency` for its a'.")
        values = {**self.parameters, formula.TIME: time}
        b, A, B = summed_terms(self.system.explicit_terms, self.rank, values).tensors
        return b, A, B.copy()

    def tendency(self, coefficients: ArrayLike, time: float = 0.0) -> np.ndarray:
        """Return a' at `time`, for `coefficients` of shape (..., r)."""
        a, time = np.array(coefficients, dtype=float), float(time)
        dynamics = self._dynamics
        if a.shape[-1:] != (self.rank,):
            raise InputError(f"Give {self.rank} coefficients per state, not the shape {a.shape}.")
        slopes = dynamics.slopes(time, a.reshape(-1, self.rank))
        if self.system.inputs and dynamics.taped:
            h, rest = 1e-3 * self.step, np.zeros((2, self.rank))
            before, after = dynamics.imposed(np.array([time - h, time + h]), rest)
            slopes = slopes @ dynamics.taped.keep.T + (after - before) / (2 * h)
        return slopes.reshape(a.shape)

    def energy(self, coefficients: ArrayLike) -> np.ndarray:
        """Return the equation's energy, for `coefficients` of shape (..., r)."""
        extended = np.insert(np.asarray(coefficients, dtype=float), 0, 1.0, axis=-1)
        return np.sum(extended @ self.system.energy * extended, axis=-1)

    def solve(self, initial: ArrayLike, times: ArrayLike) -> "Trajectory":
        """Integrate from the coefficients `initial` (r,) at times[0], landing on all `times`.

        It warns if the times, the parameters or the start lie outside the model's `limits`.
        """
        starts = np.asarray(initial, dtype=float)[None]
        self._warn_if_beyond_limits(starts, times)
        return self._solve(starts, times, [self])[0]

    def ensemble(
        self,
        initial: ArrayLike,
        times: ArrayLike,
        members: int,
        *,
        spread: float = 1e-3,
        seed: int = 0,
    ) -> list["Trajectory"]:
        """Integrate as `solve` does, from `initial` and from perturbations of it.

        Args:
            initial: Coefficients (r,), from which the first member starts.
            times: The times at which the coefficients are wanted.
            members: The number of runs.
            spread: The perturbations' size, relative to `initial`.
            seed: It fixes the perturbations, and the later members' noise if there is any.
        """
        start = np.asarray(initial, dtype=float)
        self._warn_if_beyond_limits(start[None], times)
        noise = np.random.default_rng(seed).normal(size=(count("members", members), *start.shape))
        noise[0] = 0
        size = positive("spread", spread) * (np.sqrt(np.mean(start**2)) or self.system.scale)
        require_memory(8.0 * np.size(times) * noise.size, "The ensemble", "Ask for fewer members.")
        starts = start + size * noise
        models = [with_noise_of(self, member, seed) for member in range(members)]
        if members == 1 or is_adaptive(models[-1]):
            return self._solve(starts, times, models)
        if self.system.mesh and members < _FEWEST_IN_A_GROUP:
            return [
                self._solve(a[None], times, [m])[0] for a, m in zip(starts, models, strict=True)
            ]
        return self._solve_in_groups(starts, times, models)

    def _solve_in_groups(
        self,
        starts: np.ndarray,
        times: ArrayLike,
        models: list["ReducedModel"],
        origins: np.ndarray | None = None,
    ) -> list["Trajectory"]:
        runs = []
        for first in range(0, len(starts), LANES):
            # Repeated members fill the last group.
            group = np.arange(first, first + LANES) % len(starts)
            runs += self._solve(starts[group], times, [models[k] for k in group], origins)
        return runs[: len(starts)]

    @cached_property
    def _dynamics(self) -> Dynamics:
        error = (self.tolerance or 0.0) if allows_single(self.precision) else 0.0
        return Dynamics(self.system, self.parameters, error)

    @cached_property
    def _stepped_dynamics(self) -> Dynamics:
        """The dynamics for explicit steps, whose tensors may be in single precision."""
        if not allows_single(self.precision):
            return self._dynamics
        accepted = self.tolerance or 0.0
        if self.limits.error and np.isfinite(self.limits.error):
            length = np.ptp(self.limits.span) if self.limits.span else _LONG_RUN * self.step
            accepted = max(accepted, self.limits.error * min(self.step / length, 1.0))
        return in_cheapest_precision(self._dynamics, self.initial, self.start, self.step, accepted)

    def _require_starts(self, starts: np.ndarray) -> None:
        if starts.shape[1:] != (self.rank,) or not np.isfinite(starts).all():
            raise InputError(
                f"The initial state must be {self.rank} finite coefficients (its shape is "
                f"{starts.shape[1:]}). Project it onto the first {self.rank} modes."
            )

    def _is_unfamiliar(self, starts: np.ndarray) -> bool:
        """Tell whether `galerkin` chose the step, and for states that are unlike the `starts`."""
        rule = self._automatic
        if rule is None or rule.presumed or rule.step != self.step:
            return False
        return rule.is_unfamiliar(starts, self.system.scale)

    def _warn_if_beyond_limits(self, starts: np.ndarray, times: ArrayLike) -> None:
        self._require_starts(starts)
        self.limits.warn_of_times(increasing_times(times), stacklevel=3)
        self.limits.warn_of_parameters(self.parameters, stacklevel=3)
        is_own = np.array_equal(starts[0], self.initial)
        if self.limits.span and not is_own and self._is_unfamiliar(starts):
            warnings.warn(
                "This start is far from every state that the model was trained on, so its error "
                "is not known. Train it on runs from such states.",
                LimitWarning,
                stacklevel=3,
            )

    def _solve(
        self,
        starts: np.ndarray,
        times: ArrayLike,
        models: list["ReducedModel"],
        origins: np.ndarray | None = None,
    ) -> list["Trajectory"]:
        """Return one trajectory for each row of `starts`.

        RK4 takes either 1 or LANES rows. The `models` differ from this one only in their noise.
        """
        self._require_starts(starts)
        grid = increasing_times(times)
        require_memory(8.0 * len(grid) * starts.size, "The trajectory", "Ask for fewer times.")
        history, blow_up, _ = self._integrated(starts, grid, models, origins)
        return [
            Trajectory(
                models[member], grid, history[:, member], None if np.isnan(time) else float(time)
            )
            for member, time in enumerate(blow_up)
        ]

    def _integrated(
        self,
        starts: np.ndarray,
        times: np.ndarray,
        models: list["ReducedModel"],
        origins: np.ndarray | None = None,
        budget: float = np.inf,
    ) -> Runs:
        """Choose the integrator. Runs that are being continued first began at their `origins`."""
        noises = [model.system.noise for model in models if model.system.noise]
        if self.system.mesh:
            dynamics = self._stepped_dynamics
            return coarse_runs(self, dynamics, starts, times, noises, is_adaptive(models[0]))
        rule, scale = self._automatic, self.system.scale
        limit = _BLOW_UP_FACTOR * float(max(scale, np.abs(starts).max()))
        origins = starts if origins is None else origins
        is_unfamiliar = self._is_unfamiliar(origins)
        is_silent = all(noise.is_silent for noise in noises)
        if rule and ((is_unfamiliar and is_silent) or all(map(is_adaptive, models))):
            control = radau.Control(
                tolerance=float(np.clip(3e-3 * self._stated_error, *_STEP_TOLERANCES)),
                floors=0.03 * rule.mode_sizes(scale),
                longest=float(4 * rule.longest if self.system.is_unsteady else np.inf),
                limit=limit,
            )
            breaks = self.system.breakpoints(self.parameters, times[0], times[-1])
            first_step = max(self.step, 1e-9 * np.abs(times).max())
            return by_radau(self._dynamics, starts, times, breaks, control, first_step, budget)
        step = float(self.step)
        if rule and is_unfamiliar:  # Noise needs RK4, which needs a shorter step.
            step = rule.including(times[0], origins).chosen_for(self._dynamics, scale).step
        fixed = runge_kutta.Control(float(times[-1] - times[0]), limit)
        dynamics = self._stepped_dynamics
        return by_runge_kutta(dynamics, starts, times, times[:0], fixed, step, noises, budget)

    @property
    def _stated_error(self) -> float:
        """The error measured on unseen runs, or 0. Time steps need not be much more accurate."""
        is_validated = not self.limits.measured_on.startswith(TRAINING)
        return (self.limits.error or 0.0) if is_validated else 0.0

    def save(self, path: PathLike, *, case: str = "") -> None:
        """Write the HDF5 layout of docs/formats.md at `path`. `case` is text to keep with it."""
        with writing(path, "model", case) as file:
            layout.write_system(file, self.system)
            layout.write_automatic_step(file, self._automatic)
            layout.write_limits(file, self.limits)
            layout.write_start(file, self._start)
            file.attrs.update(step=self.step, start=self.start)
            file.attrs.update(
                parameters=json.dumps(self.parameters), closure=json.dumps(self.closure)
            )
            file.attrs.update(precision=self.precision, tolerance=self.tolerance or 0.0)
            file["initial"] = self.initial
            layout.write_fingerprint(file, self.basis_fingerprint)

    @classmethod
    def load(cls, path: PathLike) -> "ReducedModel":
        """Read the model at `path`. This needs no Firedrake."""
        with reading(path, "model") as file:
            return cls(**layout.read_model(Stored(file)))


def is_adaptive(model: ReducedModel) -> bool:
    """Tell whether Radau IIA integrates it from every start, and not RK4."""
    rule, system = model._automatic, model.system
    if system.noise and not system.noise.is_silent:
        return False
    if system.mesh:
        return system.mesh.is_stiff and model.tolerance is not None
    if rule is None or rule.presumed or rule.step != model.step:
        return False
    return rule.is_stiff or system.is_unsteady or bool(system.rules)


def trial_run(model: ReducedModel, start: np.ndarray, times: np.ndarray, budget: float) -> Runs:
    """Make a run that gives no warning, and ends once it has spent its `budget` of work."""
    return model._integrated(start[None], times, [model], budget=budget)


def _with_same_dynamics(model: ReducedModel, **changes: Any) -> ReducedModel:
    """Return a copy that keeps the packed equations, which are slow to make."""
    other = replace(model, **changes)
    if "_dynamics" in vars(model):
        vars(other)["_dynamics"] = model._dynamics
    return other


def with_noise_of(model: ReducedModel, member: int, seed: int) -> ReducedModel:
    """Return the model with the noise of one member of an ensemble."""
    if model.system.noise is None:
        return model
    system = replace(model.system, noise=model.system.noise.for_member(member, seed))
    other = replace(model, system=system)
    # These do not hold the noise, and are slow to make.
    vars(other).update(_dynamics=model._dynamics, _stepped_dynamics=model._stepped_dynamics)
    return other


def with_start(model: ReducedModel, start: Start, time: float) -> ReducedModel:
    """Return the model with a first state at this `time` that follows its parameters."""
    return _started(_with_same_dynamics(model, _start=start, start=time))


def projected_start(model: ReducedModel) -> np.ndarray:
    """Return the L2 projection of the state for which `model.initial` stands."""
    return model._start.variation.at(model.parameters)["initial"] if model._start else model.initial


def _started(model: ReducedModel) -> ReducedModel:
    """Return the model with the initial coefficients that belong to its parameters and its rank."""
    if model._start is None:
        return model
    a = model._start.coefficients(model.system, model.parameters)
    if model.system.inputs or model.system.mesh:
        (a,) = model._dynamics.imposed(np.array([model.start]), a[None])
    return _with_same_dynamics(model, initial=a)


def with_automatic_step(model: ReducedModel, rule: AutomaticStep) -> ReducedModel:
    """Return the model with the step that the `rule` chooses at its parameters."""
    system, stride = model.system, 1
    if system.rules and not system.noise:  # It adapts its steps, and needs only a rough first one.
        stride = len(rule.times) // 4 + 1
    elif system.has_constant_jacobian:
        stride = len(rule.times)
    rule = rule.chosen_for(model._dynamics, system.scale, stride)
    return _with_same_dynamics(model, step=rule.step, _automatic=rule)


def with_fixed_step(model: ReducedModel, step: float) -> ReducedModel:
    """Return the model with RK4 steps of this length, and no adaptive steps."""
    return replace(model, step=step, _automatic=None, tolerance=None)


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """A model's `coefficients` (times, r). After `blow_up_time`, if there is one, they are NaN."""

    model: ReducedModel
    times: np.ndarray
    coefficients: np.ndarray
    blow_up_time: float | None = None

    def __repr__(self) -> str:
        end = "" if self.blow_up_time is None else f", blew up at t={self.blow_up_time:g}"
        span = f"{len(self.times)} times on [{self.times[0]:g}, {self.times[-1]:g}]"
        return f"Trajectory(r={self.model.rank}, {span}{end})"

    @property
    def energy(self) -> np.ndarray:
        """The equation's energy at each time."""
        return self.model.energy(self.coefficients)

    def at(self, times: ArrayLike) -> np.ndarray:
        """Return coefficients (len(times), r) at any `times` from the first on.

        The model is integrated anew from the stored time before them: nothing is interpolated.
        """
        wanted = np.atleast_1d(np.asarray(times, dtype=float))
        require_inside((self.times[0], np.inf), wanted)
        wanted = np.maximum(wanted, self.times[0])
        before = np.searchsorted(self.times, wanted.min(), side="right") - 1
        if np.isnan(self.coefficients[before]).any():
            return np.full((len(wanted), self.model.rank), np.nan)
        grid, order = np.unique(np.append(self.times[before], wanted), return_inverse=True)
        start, origin = self.coefficients[before][None], self.coefficients[:1]
        (run,) = self.model._solve(start, grid, [self.model], origin)
        return run.coefficients[order[1:]]

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draw energy against time on `axes`, in a Matplotlib `style`, and return the axes."""
        return plot_energy(self.times, self.energy, axes, style)

    def save(self, path: PathLike, *, case: str = "") -> None:
        """Write times, coefficients, energy and parameters at `path`, with the text `case`."""
        with writing(path, "trajectory", case) as file:
            file.attrs["parameters"] = json.dumps(self.model.parameters)
            if noise := self.model.system.noise:
                file.attrs.update(seed=noise.seed, member=noise.member)
            file.attrs["blow_up_time"] = np.nan if self.blow_up_time is None else self.blow_up_time
            file.update(t=self.times, coefficients=self.coefficients, energy=self.energy)
            layout.write_fingerprint(file, self.model.basis_fingerprint)

    @classmethod
    def load(cls, path: PathLike, model: ReducedModel) -> "Trajectory":
        """Read from `path` a trajectory of `model`, which is set to the stored parameters."""
        with reading(path, "trajectory") as file:
            stored = Stored(file)
            blow_up = stored.number("blow_up_time", is_finite=False)
            member, seed = (stored.whole_number(key, 0) for key in ("member", "seed"))
            _require_same_basis(layout.read_fingerprint(stored, model.rank), model, path)
            times = increasing_times(stored.array("t", (None,)))
            return cls(
                with_noise_of(model, member, seed).with_parameters(**stored.parameters()),
                times,
                stored.array("coefficients", (len(times), model.rank), is_finite=False),
                None if np.isnan(blow_up) else blow_up,
            )


def _require_same_basis(
    fingerprint: np.ndarray | None, model: ReducedModel, path: PathLike
) -> None:
    if fingerprint is None or model.basis_fingerprint is None:
        return
    stored, own = fingerprint[: model.rank + 1], model.basis_fingerprint[: model.rank + 1]
    if first_unlike_row(stored, own, model.system.scale) is not None:
        raise InputError(
            f"The trajectory '{path}' comes from a model on another basis. Load it with the model "
            "that made it."
        )
