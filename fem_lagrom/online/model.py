"""Reduced models and their trajectories."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core import formula
from fem_lagrom.core.checks import InputError, count, leading, positive, require_memory
from fem_lagrom.core.files import PathLike, reading, writing
from fem_lagrom.core.parameters import updated
from fem_lagrom.core.plots import plot_energy
from fem_lagrom.core.times import increasing_times, require_inside
from fem_lagrom.core.vectors import aligned, padded
from fem_lagrom.online import kernel
from fem_lagrom.online.term import Term

_BLOW_UP_FACTOR = 1e6
_STEPS_PER_CALL = 100_000  # Bounds the table of theta(t), and lets Ctrl-C through.
_TENSORS = ("b", "A", "B")


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """M a' = sum_k theta_k(parameters, t) (b_k + A_k a + B_k(a, a)) + closure, by RK4.

    Make one with `galerkin` or `ReducedModel.load`; `model[:r]` keeps the first r modes.
    """

    _terms: tuple[Term, ...]
    _mass: np.ndarray
    _energy: np.ndarray
    _signed: tuple[str, ...]
    _frozen: tuple[str, ...]
    parameters: dict[str, float]
    step: float
    initial: np.ndarray
    start: float
    _scale: float
    _correction: Term | None = None
    _limiter: np.ndarray = field(default_factory=lambda: np.empty((3, 0)))
    closure: dict[str, Any] = field(default_factory=lambda: {"name": "none"})

    @property
    def rank(self) -> int:
        return len(self._mass)

    def __repr__(self) -> str:
        values = "".join(f", {name}={value:g}" for name, value in self.parameters.items())
        return f"ReducedModel(r={self.rank}{values}, closure={self.closure['name']})"

    def __getitem__(self, modes: slice) -> "ReducedModel":
        r = leading(modes, self.rank)
        if self._correction is not None and r < self.rank:
            raise InputError("A closure is fitted for one r. Slice the model first, then fit.")
        return replace(
            self,
            _terms=tuple(term.truncated(r) for term in self._terms),
            _mass=self._mass[:r, :r],
            _energy=self._energy[: r + 1, : r + 1],
            initial=self.initial[:r],
        )

    def with_parameters(self, **values: float) -> "ReducedModel":
        """The same model at other parameter values. Nothing is reassembled."""
        changed = updated(self.parameters, values, self._signed)
        for name in self._frozen:
            if changed[name] != self.parameters[name]:
                raise InputError(
                    f"This model is fixed at {name} = {self.parameters[name]:g}, because {name} "
                    "is not a plain factor of terms in the right-hand side. Reduce the "
                    "equation again at the new value."
                )
        return replace(self, parameters=changed)

    def operators(self, time: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """b (r,), A (r, r) and B (r, r, r) of a' = b + A a + B(a, a).

        They include a closure, but for the cubic damping of `Calibration`, which `tendency` adds.
        """
        return self._sum(self._explicit_terms, time)

    def tendency(self, coefficients: ArrayLike, time: float = 0.0) -> np.ndarray:
        """a' for coefficients of shape (..., r)."""
        a = np.asarray(coefficients)
        b, A, B = self.operators(time)
        slope = b + a @ A.T + np.einsum("ijk,...j,...k->...i", B, a, a, optimize=True)
        if self._limiter.size:
            centre, weight, damping = self._limiter
            slope -= ((a - centre) ** 2 @ weight)[..., None] * damping * (a - centre)
        return slope

    def energy(self, coefficients: ArrayLike) -> np.ndarray:
        """The equation's energy, for coefficients of shape (..., r)."""
        extended = np.insert(np.asarray(coefficients, dtype=float), 0, 1.0, axis=-1)
        return np.sum(extended @ self._energy * extended, axis=-1)

    def solve(self, initial: ArrayLike, times: ArrayLike) -> "Trajectory":
        """Integrate from `initial` (r,) at times[0], landing on all `times`."""
        return self._solve(np.asarray(initial, dtype=float)[None], times)[0]

    def ensemble(
        self,
        initial: ArrayLike,
        times: ArrayLike,
        members: int,
        *,
        spread: float = 1e-3,
        seed: int = 0,
    ) -> list["Trajectory"]:
        """Integrate `initial` and members - 1 seeded perturbations of relative size `spread`."""
        start = np.asarray(initial, dtype=float)
        noise = np.random.default_rng(seed).normal(size=(count("members", members), *start.shape))
        noise[0] = 0
        size = positive("spread", spread) * (np.sqrt(np.mean(start**2)) or self._scale)
        if members == 1:
            return [self.solve(start, times)]
        require_memory(8.0 * np.size(times) * noise.size, "The ensemble", "Ask for fewer members.")
        # The kernel runs whole groups, so repeats fill the last one.
        starts = np.resize(
            start + size * noise, (-(-members // kernel.LANES), kernel.LANES, *start.shape)
        )
        return [run for group in starts for run in self._solve(group, times)][:members]

    def _solve(self, starts: np.ndarray, times: ArrayLike) -> list["Trajectory"]:
        """One trajectory for each row of starts (1 or kernel.LANES, r)."""
        if starts.shape[1:] != (self.rank,) or not np.isfinite(starts).all():
            raise InputError(
                f"The initial state must be {self.rank} finite coefficients (its shape is "
                f"{starts.shape[1:]}). Project it onto the first {self.rank} modes."
            )
        grid = increasing_times(times)
        require_memory(8.0 * len(grid) * starts.size, "The trajectory", "Ask for fewer times.")
        history = np.full((len(grid), *starts.shape), np.nan)
        history[0] = starts
        state = starts.T.flatten()
        blow_up = np.full(len(starts), np.nan)
        limit = _BLOW_UP_FACTOR * max(self._scale, np.abs(starts).max())
        steps = np.ceil(np.diff(grid) / self.step * (1 - 1e-9)).astype(np.int64)
        operators, widths = self._packed
        stride = max(1, _STEPS_PER_CALL // steps.max(initial=1))
        for n in range(0, len(steps), stride):
            part, counts = grid[n : n + stride + 1], steps[n : n + stride]
            scales = self._scales(part, counts)
            kernel.advance(
                operators,
                widths,
                scales,
                self._limiter,
                state,
                part,
                counts,
                limit,
                history[n + 1 :],
                blow_up,
            )
            if not np.isnan(blow_up).any():
                break
        return [
            Trajectory(self, grid, history[:, member], None if np.isnan(time) else float(time))
            for member, time in enumerate(blow_up)
        ]

    def _theta(self, term: Term, time: Any) -> Any:
        return formula.evaluate(term.formula, {**self.parameters, formula.TIME: time})

    def _sum(self, terms: list[Term], time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        total = Term.zero(self.rank).tensors
        for term in terms:
            for target, tensor in zip(total, term.tensors, strict=True):
                target += self._theta(term, time) * tensor
        return total

    @cached_property
    def _explicit_terms(self) -> list[Term]:
        closure = [] if self._correction is None else [self._correction]
        return [term.solved(self._mass) for term in self._terms] + closure

    @cached_property
    def _unsteady_terms(self) -> list[Term]:
        return [t for t in self._explicit_terms if formula.TIME in formula.symbols(t.formula)]

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        """All steady terms as one operator, then the unsteady ones; and their used widths."""
        steady = [term for term in self._explicit_terms if term not in self._unsteady_terms]
        tensors = [self._sum(steady, 0.0), *(term.tensors for term in self._unsteady_terms)]
        packed = [kernel.pack(*parts) for parts in tensors]
        widths = [np.flatnonzero(operator.any(axis=0)).max(initial=0) + 1 for operator in packed]
        return aligned(padded(np.array(packed), kernel.LANES)), np.array(widths)

    def _scales(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if not self._unsteady_terms:
            return np.ones((1, 3, 1))
        edges = np.concatenate([[0], np.cumsum(steps)])
        stages = np.interp(np.arange(edges[-1])[:, None] + [0, 0.5, 1], edges, times)
        thetas = [self._theta(term, stages) for term in self._unsteady_terms]
        return np.stack([np.ones_like(stages), *thetas], axis=-1)

    def save(self, path: PathLike, *, case: str = "") -> None:
        """Write the HDF5 layout of docs/formats.md."""
        with writing(path, "model", case) as file:
            file.attrs.update(step=self.step, start=self.start, scale=self._scale)
            for name in ("parameters", "_signed", "_frozen", "closure"):
                file.attrs[name.lstrip("_")] = json.dumps(getattr(self, name))
            file.update(mass=self._mass, energy=self._energy, initial=self.initial)
            if self._limiter.size:
                file["limiter"] = self._limiter
            groups = {f"terms/{k}": term for k, term in enumerate(self._terms)}
            if self._correction is not None:
                groups["correction"] = self._correction
            for name, term in groups.items():
                group = file.create_group(name)
                group.attrs["formula"] = term.formula
                for key, tensor in zip(_TENSORS, term.tensors, strict=True):
                    group.create_dataset(key, data=tensor, compression="gzip", fletcher32=True)

    @classmethod
    def load(cls, path: PathLike) -> "ReducedModel":
        def term(group: Any) -> Term:
            return Term(group.attrs["formula"], *(group[key][()] for key in _TENSORS))

        with reading(path, "model") as file:
            return cls(
                _terms=tuple(term(file[f"terms/{k}"]) for k in range(len(file["terms"]))),
                _mass=file["mass"][()],
                _energy=file["energy"][()],
                _signed=tuple(json.loads(file.attrs["signed"])),
                _frozen=tuple(json.loads(file.attrs["frozen"])),
                parameters=json.loads(file.attrs["parameters"]),
                step=float(file.attrs["step"]),
                initial=file["initial"][()],
                start=float(file.attrs["start"]),
                _scale=float(file.attrs["scale"]),
                _correction=term(file["correction"]) if "correction" in file else None,
                _limiter=file["limiter"][()] if "limiter" in file else np.empty((3, 0)),
                closure=json.loads(file.attrs["closure"]),
            )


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
        return self.model.energy(self.coefficients)

    def at(self, times: ArrayLike) -> np.ndarray:
        """Coefficients (len(times), r) at any times from the first on.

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
        """Draw energy against time, and return the axes."""
        return plot_energy(self.times, self.energy, axes, style)

    def save(self, path: PathLike, *, case: str = "") -> None:
        """Write times, coefficients and energy, with the parameters that gave them."""
        with writing(path, "trajectory", case) as file:
            file.attrs["parameters"] = json.dumps(self.model.parameters)
            file.attrs["blow_up_time"] = np.nan if self.blow_up_time is None else self.blow_up_time
            file.update(t=self.times, coefficients=self.coefficients, energy=self.energy)

    @classmethod
    def load(cls, path: PathLike, model: ReducedModel) -> "Trajectory":
        """Read a trajectory of `model`, which is set to the stored parameter values."""
        with reading(path, "trajectory") as file:
            blow_up = float(file.attrs["blow_up_time"])
            return cls(
                model.with_parameters(**json.loads(file.attrs["parameters"])),
                file["t"][()],
                file["coefficients"][()],
                None if np.isnan(blow_up) else blow_up,
            )
