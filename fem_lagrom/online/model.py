"""Reduced models and their trajectories."""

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
from fem_lagrom.core.landmarks import landmarks
from fem_lagrom.core.parameters import described, updated
from fem_lagrom.core.plots import plot_energy
from fem_lagrom.core.times import increasing_times, require_inside
from fem_lagrom.core.vectors import LANES
from fem_lagrom.online import layout
from fem_lagrom.online.dynamics import Dynamics, dynamics_of
from fem_lagrom.online.integrators import AutomaticStep, Lsoda, by_rk4
from fem_lagrom.online.system import ReducedSystem
from fem_lagrom.online.term import summed_terms

_BLOW_UP_FACTOR = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """M a' = sum_k theta_k(parameters, t) (b_k + A_k a + B_k(a, a)) + other terms + a closure.

    Make one with `galerkin` or `ReducedModel.load`; `model[:r]` keeps the first r modes. It is
    integrated by RK4. But if `galerkin` chose the step, and the model is stiff, unsteady or more
    than quadratic, LSODA adapts the steps.

    Attributes:
        system: The equations, as arrays and formulas.
        parameters: Their values.
        step: That of RK4.
        initial, start: The first training snapshot's coefficients, and its time.
        closure: Its name and fitted values.
    """

    system: ReducedSystem
    parameters: dict[str, float]
    step: float
    initial: np.ndarray
    start: float
    closure: dict[str, Any] = field(default_factory=lambda: {"name": "none"})
    _automatic: AutomaticStep | None = None

    @property
    def rank(self) -> int:
        """r, the number of modes."""
        return self.system.rank

    def __repr__(self) -> str:
        text = f"r={self.rank}{described(self.parameters)}, closure={self.closure['name']}"
        if rules := self.system.rules:
            points, error = sum(r.points for r in rules), np.max([r.error for r in rules])
            text += f", {points:,} quadrature points, error "
            text += (
                "not measured at this r"
                if np.isnan(error)
                else f"{error:.1e} on held-out snapshots"
            )
        return f"ReducedModel({text})"

    def __getitem__(self, modes: slice) -> "ReducedModel":
        r = leading(modes, self.rank)
        if self.system.correction is not None and r < self.rank:
            raise InputError("A closure is fitted for one r. Slice the model first, then fit.")
        system = self.system.truncated(r)
        if system.inputs and not (
            system.inputs.is_met(self.parameters) and system.inputs.free.size
        ):
            raise InputError(f"{r} modes are too few to meet the Dirichlet data. Keep more.")
        automatic = self._automatic and self._automatic.truncated(r)
        return replace(self, system=system, initial=self.initial[:r], _automatic=automatic)

    def with_parameters(self, **values: float) -> "ReducedModel":
        """The same model at other parameter `values`. Nothing is reassembled.

        A step that `galerkin` chose is chosen anew; one that you gave is kept.
        """
        system = self.system
        parameters = updated(self.parameters, values, system.signed)
        changed = [name for name in parameters if parameters[name] != self.parameters[name]]
        for name in changed:
            self._require_changeable(name, parameters)
        model = replace(self, parameters=parameters)
        if changed and self._automatic and self._automatic.step == self.step:
            return with_automatic_step(model, self._automatic)
        return model

    def _require_changeable(self, name: str, parameters: dict[str, float]) -> None:
        fixed = f"This model is fixed at {name} = {self.parameters[name]:g}"
        inputs = self.system.inputs
        if name in self.system.frozen:
            raise InputError(
                f"{fixed}, because {name} is not a plain factor of terms in the right-hand side or "
                "in the Dirichlet data. Reduce the equation again at the new value."
            )
        in_data = inputs and any(name in formula.symbols(text) for text in inputs.formulas)
        if inputs and in_data and not inputs.is_met(parameters):
            raise InputError(
                f"{fixed}, because its modes cannot meet other Dirichlet data. Fit the basis to "
                f"runs at several values of {name}."
            )
        if not self.system.holds(name):
            warnings.warn(
                f"The reduced equations do not hold {name}, so changing it changes nothing. If it "
                f"sets the initial state, project the new one; in a form, write self.{name}.",
                stacklevel=3,
            )

    def operators(self, time: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """b (r,), A (r, r) and B (r, r, r) of a' = b + A a + B(a, a), at `time`.

        `tendency` adds what is not of this form: terms that are reduced by quadrature, moving
        Dirichlet data, and a closure's cubic damping. Neither holds a closure's noise.
        """
        values = {**self.parameters, formula.TIME: time}
        return summed_terms(self.system.explicit_terms, self.rank, values).tensors

    def tendency(self, coefficients: ArrayLike, time: float = 0.0) -> np.ndarray:
        """a' at `time`, for `coefficients` of shape (..., r)."""
        a, time = np.array(coefficients, dtype=float), float(time)
        dynamics = self._dynamics.private()
        if a.shape[-1:] != (self.rank,):
            raise InputError(f"Give {self.rank} coefficients a state, not the shape {a.shape}.")
        slopes = np.array([dynamics.slope(time, row) for row in a.reshape(-1, self.rank)])
        if self.system.inputs:
            h, rest = 1e-3 * self.step, np.zeros(self.rank)
            motion = (dynamics.imposed(time + h, rest) - dynamics.imposed(time - h, rest)) / (2 * h)
            slopes = slopes @ dynamics.taped.keep.T + motion
        return slopes.reshape(a.shape)

    def energy(self, coefficients: ArrayLike) -> np.ndarray:
        """The equation's energy, for `coefficients` of shape (..., r)."""
        extended = np.insert(np.asarray(coefficients, dtype=float), 0, 1.0, axis=-1)
        return np.sum(extended @ self.system.energy * extended, axis=-1)

    def solve(self, initial: ArrayLike, times: ArrayLike) -> "Trajectory":
        """Integrate from the coefficients `initial` (r,) at times[0], landing on all `times`."""
        return self._solve(np.asarray(initial, dtype=float)[None], times, [self])[0]

    def ensemble(
        self,
        initial: ArrayLike,
        times: ArrayLike,
        members: int,
        *,
        spread: float = 1e-3,
        seed: int = 0,
    ) -> list["Trajectory"]:
        """As `solve`, for `initial` and for perturbations of it.

        Args:
            initial: Coefficients (r,), from which the first member starts.
            times: Those to land on.
            members: The number of runs.
            spread: The perturbations' size, relative to `initial`.
            seed: Fixes them, and the later members' noise if the closure has any.
        """
        start = np.asarray(initial, dtype=float)
        noise = np.random.default_rng(seed).normal(size=(count("members", members), *start.shape))
        noise[0] = 0
        size = positive("spread", spread) * (np.sqrt(np.mean(start**2)) or self.system.scale)
        require_memory(8.0 * np.size(times) * noise.size, "The ensemble", "Ask for fewer members.")
        starts = start + size * noise
        models = [_with_noise_of(self, member, seed) for member in range(members)]
        if members == 1 or is_adaptive(models[-1]):
            return self._solve(starts, times, models)
        return self._solve_in_groups(starts, times, models)

    def _solve_in_groups(
        self, starts: np.ndarray, times: ArrayLike, models: list["ReducedModel"]
    ) -> list["Trajectory"]:
        runs = []
        for first in range(0, len(starts), LANES):
            group = np.arange(first, first + LANES) % len(starts)  # Repeats fill the last group.
            runs += self._solve(starts[group], times, [models[k] for k in group])
        return runs[: len(starts)]

    @cached_property
    def _dynamics(self) -> Dynamics:
        return dynamics_of(self.system, self.parameters)

    def _solve(
        self, starts: np.ndarray, times: ArrayLike, models: list["ReducedModel"]
    ) -> list["Trajectory"]:
        """One for each row of `starts`, of which RK4 takes 1 or LANES. `models` differ in noise."""
        if starts.shape[1:] != (self.rank,) or not np.isfinite(starts).all():
            raise InputError(
                f"The initial state must be {self.rank} finite coefficients (its shape is "
                f"{starts.shape[1:]}). Project it onto the first {self.rank} modes."
            )
        grid, dynamics, scale = increasing_times(times), self._dynamics.private(), self.system.scale
        require_memory(8.0 * len(grid) * starts.size, "The trajectory", "Ask for fewer times.")
        limit = _BLOW_UP_FACTOR * max(scale, np.abs(starts).max())
        if self._automatic and all(map(is_adaptive, models)):
            forcing = [f for f in self.system.formulas if formula.symbols(f) <= self._symbols]
            marks = landmarks(forcing, self.parameters, grid[0], grid[-1])
            no_limit = 0.0
            longest = 4 * self._automatic.longest if self.system.is_unsteady else no_limit
            history, blow_up = Lsoda(dynamics, longest, scale, limit).runs(starts, grid, marks)
        else:
            noises = [model.system.noise for model in models if model.system.noise]
            history, blow_up = by_rk4(dynamics, starts, grid, self.step, limit, noises)
        return [
            Trajectory(
                models[member], grid, history[:, member], None if np.isnan(time) else float(time)
            )
            for member, time in enumerate(blow_up)
        ]

    @property
    def _symbols(self) -> set[str]:
        return {*self.parameters, formula.TIME}

    def save(self, path: PathLike, *, case: str = "") -> None:
        """Write the HDF5 layout of docs/formats.md at `path`. `case` is text to keep with it."""
        with writing(path, "model", case) as file:
            layout.write_system(file, self.system)
            layout.write_automatic_step(file, self._automatic)
            file.attrs.update(step=self.step, start=self.start)
            file.attrs.update(
                parameters=json.dumps(self.parameters), closure=json.dumps(self.closure)
            )
            file["initial"] = self.initial

    @classmethod
    def load(cls, path: PathLike) -> "ReducedModel":
        """Read the model at `path`. This needs no Firedrake."""
        with reading(path, "model") as file:
            return cls(
                system=layout.read_system(file),
                parameters=json.loads(file.attrs["parameters"]),
                step=float(file.attrs["step"]),
                initial=file["initial"][()],
                start=float(file.attrs["start"]),
                closure=json.loads(file.attrs["closure"]),
                _automatic=layout.read_automatic_step(file),
            )


def is_adaptive(model: ReducedModel) -> bool:
    """Whether LSODA integrates it, and not RK4."""
    rule, system = model._automatic, model.system
    if rule is None or rule.presumed or rule.step != model.step:
        return False
    if system.noise and not system.noise.is_silent:
        return False
    return rule.is_stiff or system.is_unsteady or bool(system.rules)


def forecasts(
    model: ReducedModel, starts: np.ndarray, times: np.ndarray, noisy: bool = False
) -> np.ndarray:
    """Coefficients (n, times, r) of runs from `starts` (n, r), each over its own row of `times`.

    If they are `noisy`, each is another member of an ensemble. Runs share vector instructions if
    nothing tells their times apart.
    """
    leads, noise = times - times[:, :1], model.system.noise
    models = [
        _with_noise_of(model, noisy * (k + 1), noise.seed if noise else 0)
        for k in range(len(starts))
    ]
    is_timed = model.system.is_unsteady or (noise and not noisy and not noise.is_silent)
    if is_timed or is_adaptive(models[0]) or not np.allclose(leads, leads[0], rtol=1e-9, atol=0):
        runs = list(map(ReducedModel.solve, models, starts, times))
    else:
        runs = model._solve_in_groups(starts, times[0], models)
    return np.array([run.coefficients for run in runs])


def _with_noise_of(model: ReducedModel, member: int, seed: int) -> ReducedModel:
    if model.system.noise is None:
        return model
    system = replace(model.system, noise=model.system.noise.for_member(member, seed))
    other = replace(model, system=system)
    vars(other)["_dynamics"] = model._dynamics  # It does not hold the noise, and is slow to pack.
    return other


def with_automatic_step(model: ReducedModel, rule: AutomaticStep) -> ReducedModel:
    rule = rule.chosen_for(model._dynamics, model.system.scale)
    return replace(model, step=rule.step, _automatic=rule)


def with_fixed_step(model: ReducedModel, step: float) -> ReducedModel:
    return replace(model, step=step, _automatic=None)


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
        """Coefficients (len(times), r) at any `times` from the first on.

        The model is integrated anew from the stored time before them: nothing is interpolated.
        """
        wanted = np.atleast_1d(np.asarray(times, dtype=float))
        require_inside((self.times[0], np.inf), wanted)
        wanted = np.maximum(wanted, self.times[0])
        before = np.searchsorted(self.times, wanted.min(), side="right") - 1
        if np.isnan(self.coefficients[before]).any():
            return np.full((len(wanted), self.model.rank), np.nan)
        grid, order = np.unique(np.append(self.times[before], wanted), return_inverse=True)
        return self.model.solve(self.coefficients[before], grid).coefficients[order[1:]]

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

    @classmethod
    def load(cls, path: PathLike, model: ReducedModel) -> "Trajectory":
        """Read from `path` a trajectory of `model`, which is set to the stored parameters."""
        with reading(path, "trajectory") as file:
            blow_up = float(file.attrs["blow_up_time"])
            member, seed = (int(file.attrs.get(key, 0)) for key in ("member", "seed"))
            return cls(
                _with_noise_of(model, member, seed).with_parameters(
                    **json.loads(file.attrs["parameters"])
                ),
                file["t"][()],
                file["coefficients"][()],
                None if np.isnan(blow_up) else blow_up,
            )
