"""`Trajectory`: one run of a `ReducedModel`, which can be continued, saved and loaded."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.core.formulas.table import Table, symbol_values
from fem_lagrom.core.jit.vectors import LANES
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.plots import plot_energy
from fem_lagrom.core.storage.files import PathLike, reading, writing
from fem_lagrom.core.storage.seals import first_unlike_row
from fem_lagrom.core.times import increasing_times, require_inside
from fem_lagrom.models import file_layout as layout
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.fields.model_fields import fields_of
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.signals import part_of, switched
from fem_lagrom.models.steady import as_numbers
from fem_lagrom.models.stepping.driver import RunRequest, choose_method, common_times, integrate
from fem_lagrom.models.stepping.integrators import RK4
from fem_lagrom.models.validity import ALL_TIMES, WEAK_SIGNALS, warn_of_limits

if TYPE_CHECKING:
    from fem_lagrom.models.model import ReducedModel
    from fem_lagrom.transport.flows.flow import Flow

_MOST_COEFFICIENTS = 2**24  # `coefficients_in_windows` holds no more than this many.


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One run of a model.

    Attributes:
        model: The model, with the noise of this run if it has any.
        times: The output times.
        coefficients: (times, r). If the run stopped early, the later ones are NaN.
        blow_up_time: The time at which the coefficients grew without bound, or None.
        stall_time: The time at which the steps became too short to go on, though the coefficients
            were bounded, or None. A term that jumps or is undefined there can cause that.
        method: "RK4", "adaptive RK4" or "Radau IIA". It is empty if it is not known.
        doubts: The reasons why the model's stated error does not hold for this run, if any.
    """

    model: "ReducedModel"
    times: np.ndarray
    coefficients: np.ndarray
    blow_up_time: float | None = None
    stall_time: float | None = None
    method: str = ""
    doubts: tuple[str, ...] = ()
    _recent: dict[str, Table] = field(default_factory=dict)  # The signals, joined to earlier ones.
    _strength: float = np.inf  # That of the signals since the model's own start, if it is known.

    def __repr__(self) -> str:
        text = f"{len(self.times)} times on [{self.times[0]:g}, {self.times[-1]:g}]"
        if self.model.steady:
            text = "steady"
        if self.method:
            text += f" by {self.method}"
        if self.stop_time is not None:
            text += f", {self.status} at t={self.stop_time:g}"
        if self.doubts:
            text += ", untrusted: see its doubts"
        return f"Trajectory(r={self.model.rank}, {text})"

    @property
    def status(self) -> str:
        """Why the run stopped: it "finished", "blew up" or "stalled"."""
        if self.blow_up_time is not None:
            return "blew up"
        return "finished" if self.stall_time is None else "stalled"

    @property
    def stop_time(self) -> float | None:
        """The time at which the run blew up or stalled, or None if it finished."""
        return self.stall_time if self.blow_up_time is None else self.blow_up_time

    @property
    def energy(self) -> np.ndarray:
        """The equation's energy at each time."""
        return self.model.energy(self.coefficients)

    @cached_property
    def outputs(self) -> dict[str, Any]:
        """Each of the equation's `outputs`, by name: (times,), or a number if it is steady."""
        outputs = self.model.outputs(self.coefficients, self.times)
        return as_numbers(outputs) if self.model.steady else outputs

    def at(self, times: ArrayLike) -> np.ndarray:
        """Return coefficients (len(times), r) at any `times` from the first on.

        The model is integrated anew from the stored time before them: nothing is interpolated.
        An array cannot hold `doubts`, so times beyond the model's span give a `LimitWarning`.
        """
        wanted = np.atleast_1d(np.asarray(times, dtype=float))
        warn_of_limits(doubts_until(self, wanted.max())[len(self.doubts) :])
        return coefficients_at(self, wanted)

    def sample(self, name: str, points: ArrayLike) -> np.ndarray:
        """Return the state field or tied field of this `name` at the `points` (n, axes).

        The result is (times, n), and a vector or a tensor adds its own axes. It is NaN outside the
        mesh, and for a multiplier that the model lacks. The run's `doubts` hold for it too.
        A steady run's result has no axis for the time.
        """
        values = {**symbol_values(self.model), TIME: self.times}
        samples = fields_of(self.model).sample(name, points, self.coefficients, values)
        return samples[0] if self.model.steady else samples

    def flow(self) -> "Flow":
        """Return the run's velocity, for `FTLE.compute`, `trajectories` and the like.

        The model is integrated further where a window needs that. Firedrake is not needed.
        """
        from fem_lagrom.transport.flows.model_flow import ModelFlow

        return ModelFlow(self)

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draw energy against time on `axes`, in a Matplotlib `style`, and return the axes."""
        return plot_energy(self.times, self.energy, axes, style)

    def save(self, path: PathLike, *, case: str = "") -> None:
        """Write times, coefficients, energy, parameters and inputs at `path`, with `case`."""
        with writing(path, "trajectory", case) as file:
            file.attrs["parameters"] = json.dumps(self.model.parameters)
            layout.write_signals(file, self.model.inputs)
            if noise := self.model.system.noise:
                file.attrs.update(seed=noise.seed, member=noise.member)
            file.attrs["blow_up_time"] = np.nan if self.blow_up_time is None else self.blow_up_time
            file.attrs["stall_time"] = np.nan if self.stall_time is None else self.stall_time
            file.attrs.update(method=self.method, doubts=json.dumps(self.doubts))
            file.update(t=self.times, coefficients=self.coefficients, energy=self.energy)
            layout.write_fingerprint(file, self.model.basis_fingerprint)

    @classmethod
    def load(cls, path: PathLike, model: "ReducedModel") -> "Trajectory":
        """Read from `path` a trajectory of `model`, set to the stored parameters and inputs."""
        with reading(path, "trajectory") as file:
            stored = StoredGroup(file)
            blow_up = stored.number("blow_up_time", is_finite=False)
            stall = stored.number("stall_time", np.nan, is_finite=False)
            member, seed = (stored.whole_number(key, 0) for key in ("member", "seed"))
            fingerprint = layout.read_fingerprint(stored, model.rank)
            require_same_basis(fingerprint, model, f"The trajectory '{path}'")
            model = member_model(model, member, seed).with_inputs(**layout.read_signals(stored))
            times = increasing_times(stored.array("t", (None,)))
            return cls(
                model=model.with_parameters(**stored.parameters()),
                times=times,
                coefficients=stored.array(
                    "coefficients", (len(times), model.rank), is_finite=False
                ),
                blow_up_time=None if np.isnan(blow_up) else blow_up,
                stall_time=None if np.isnan(stall) else stall,
                method=stored.text("method", ""),
                doubts=stored.texts("doubts") if "doubts" in stored else (),
            )


def require_same_basis(fingerprint: np.ndarray | None, model: "ReducedModel", run: str) -> None:
    if fingerprint is model.basis_fingerprint:
        return
    if fingerprint is None or model.basis_fingerprint is None:
        return
    stored = fingerprint[: model.rank + 1]
    own = model.basis_fingerprint[: model.rank + 1]
    if first_unlike_row(stored, own, model.system.scale) is not None:
        raise InputError(
            f"{run} comes from a model on another basis. Use it with the model that made it."
        )


def end_of(run: Trajectory, model: "ReducedModel") -> tuple[np.ndarray, float]:
    """Return the last state of the `run` and its time, from which the `model` is to go on."""
    if not isinstance(run, Trajectory):
        raise InputError(f"after takes an earlier run, not a {type(run).__name__}. Use `solve`.")
    if run.stop_time is not None:
        raise InputError(
            f"The earlier run {run.status} at t = {run.stop_time:g}, so it has no end."
        )
    if run.model.rank != model.rank:
        raise InputError(
            f"The earlier run comes from another model, with {run.model.rank} coefficients and not "
            f"{model.rank}. Continue it with the model that made it."
        )
    state = model.runnable.checked_state(run.coefficients[-1])
    require_same_basis(run.model.basis_fingerprint, model, "The earlier run")
    return state, float(run.times[-1])


def with_past(run: Trajectory, earlier: Trajectory) -> Trajectory:
    """Return the `run` with the doubts that come from continuing the `earlier` one.

    Inputs that change with every short run may be too fast together, though none is on its own.
    Whether they are too weak is judged anew, over all the runs together.
    """
    limits = run.model.limits
    time = earlier.times[-1]
    past = [doubt for doubt in earlier.doubts if doubt != WEAK_SIGNALS]
    doubts = past[:1]  # One is enough, and a long chain of runs must not pile up.
    recent = {}
    for name, pace in limits.paces.items():
        before = earlier._recent.get(name, earlier.model.inputs[name])
        signal = switched(before, run.model.inputs[name], time)
        recent[name] = part_of(signal, time - pace.interval, run.times[-1])
    doubts += limits.doubts_about_inputs(recent, *ALL_TIMES)
    doubts += [doubt for doubt in run.doubts if doubt != WEAK_SIGNALS]
    strength = max(earlier._strength, limits.strength_of(run.model.inputs, time, run.times[-1]))
    doubts += doubts_about_strength(run.model, strength, run.times[-1])
    return replace(run, doubts=tuple(dict.fromkeys(doubts)), _recent=recent, _strength=strength)


def doubts_about_strength(model: "ReducedModel", strength: float, end: float) -> list[str]:
    """Return a message if a nonlinear model had too little `strength` of input until the `end`."""
    system = model.system
    is_weak = model.limits.is_too_weak(strength, end - model.start)
    if is_weak and isinstance(system, ModalSystem) and not system.has_constant_jacobian:
        return [WEAK_SIGNALS]
    return []


def checked_times(times: ArrayLike, width: int) -> np.ndarray:
    """Return the output times, unless there are too many for `width` coefficients at each."""
    length = len(times) if isinstance(times, range) else np.size(times)  # A range is not yet made.
    require_within_limit("output times", length, "Ask for fewer times.")
    require_memory(8.0 * length * width, "The trajectory", "Ask for fewer times or members.")
    return increasing_times(times)


def member_model(model: "ReducedModel", member: int, seed: int) -> "ReducedModel":
    """Return the model with the noise of one member of an ensemble."""
    if model.system.noise is None:
        return model
    noise = model.system.noise.for_member(member, seed)
    return replace(model, system=replace(model.system, noise=noise))


def doubts_until(run: Trajectory, end: float) -> tuple[str, ...]:
    """Return the doubts of the `run` if it is continued to the time `end`."""
    later = run.model.limits.doubts_about_times(run.times[0], end)
    if end > run.times[-1]:
        later += run.model.limits.doubts_about_inputs(run.model.inputs, run.times[-1], end)
    return tuple(dict.fromkeys([*run.doubts, *later]))


def coefficients_at(run: Trajectory, wanted: np.ndarray) -> np.ndarray:
    """Do as `run.at` does, with no warning, for a caller whose own result holds the doubts."""
    if run.model.steady:
        return run.coefficients.repeat(len(wanted), axis=0)
    require_inside((run.times[0], np.inf), wanted)
    wanted = np.maximum(wanted, run.times[0])
    before = np.searchsorted(run.times, wanted.min(), side="right") - 1
    if np.isnan(run.coefficients[before]).any():
        return np.full((len(wanted), run.model.rank), np.nan)
    grid, order = np.unique(np.append(run.times[before], wanted), return_inverse=True)
    (result,) = integrate([_restart(run, before, checked_times(grid, run.model.rank))])
    return result.coefficients[order[1:]]


def _restart(run: Trajectory, row: int, times: np.ndarray) -> RunRequest:
    """Return the request to continue the run from one `row` of its coefficients."""
    state = run.model.runnable.checked_state(run.coefficients[row])
    noise = run.model.system.noise
    return RunRequest(run.model.runnable, state, times, noise, origin=run.coefficients[0])


def coefficients_in_windows(run: Trajectory, times: np.ndarray) -> np.ndarray | None:
    """Return `coefficients_at` each row of `times`, as an array (windows, frames, r).

    Return None unless the windows can be integrated side by side, which is faster.
    """
    if run.model.steady or len(times) < LANES or times.size * run.model.rank > _MOST_COEFFICIENTS:
        return None
    rows = np.searchsorted(run.times, times[:, 0]).clip(max=len(run.times) - 1)
    is_stored = np.array_equal(run.times[rows], times[:, 0])
    is_forward = times[0, -1] > times[0, 0]
    if not (is_stored and is_forward and np.isfinite(run.coefficients[rows]).all()):
        return None
    if (common := common_times(run.model.runnable, times)) is None:
        return None
    requests = [_restart(run, row, common) for row in rows]
    if requests[0].is_noisy or choose_method(requests[0])[0] is not RK4:
        return None
    return np.array([result.coefficients for result in integrate(requests)])
