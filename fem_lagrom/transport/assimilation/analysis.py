"""`Analysis`: the result of `assimilate`, which prints its evidence, forecasts, and goes on."""

import json
import textwrap
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import h5py
import numpy as np

from fem_lagrom.core.checks import InputError, count, finite, require_memory, warn
from fem_lagrom.core.storage.files import PathLike, reading, writing
from fem_lagrom.core.times import Progress, no_progress
from fem_lagrom.models import file_layout as layout
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.stepping.driver import RunRequest, integrate
from fem_lagrom.models.trajectory import Trajectory, checked_times, member_model, require_same_basis
from fem_lagrom.models.validity import warn_of_limits
from fem_lagrom.transport.assimilation.checks import Checks
from fem_lagrom.transport.assimilation.climate import Climate
from fem_lagrom.transport.assimilation.cycle import Filter, FilterState, Setup
from fem_lagrom.transport.assimilation.ensemble import closed_model, model_at
from fem_lagrom.transport.assimilation.hindcasts import error_over_spread
from fem_lagrom.transport.assimilation.observations import (
    DRIFTERS,
    NO_READINGS,
    Fixes,
    Readings,
    no_fixes,
    read_fixes,
    read_readings,
    spelt_as,
    unseen_count,
)
from fem_lagrom.transport.assimilation.tuning import (
    INFLATION,
    LOCALISATION,
    NOISE,
    UNRESOLVED,
    bands_of,
)

_WIDTH = 96
_FORECAST_TIMES = 11
_BLOCKS = 8  # The record is cut into so many parts, to see how the parameters wander.
_MOST_WANDERING = 1.75  # Chance exceeds it about once in 500 records.
_MOST_UNRESOLVED = 0.05
_MOST_ERROR_OVER_SPREAD = 1.5
_LATELY = 10  # A member that failed in one of this many last analyses is a cause for doubt.


class History(NamedTuple):
    """The arrays that have a row for each analysis."""

    times: np.ndarray
    members: np.ndarray  # (times, members, r)
    parameters: np.ndarray  # (times, p)
    parameter_spreads: np.ndarray  # (times, p)
    settings: np.ndarray  # (times, settings), as in `Tuning`.
    failures: np.ndarray  # (times,): the number of members that blew up or stalled.


class Reports(NamedTuple):
    """The observations that the filter has met, and whether it rejected each as wild."""

    fixes: Fixes
    is_wild_fix: np.ndarray
    readings: Readings
    is_wild_reading: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The estimate of a model's state after each report. Print it to see the evidence for it.

    Attributes:
        model: The model, at the parameters that it was given with.
        checks: The errors of the forecasts of reports that had not yet been used.
        reports: The fixes and readings, and which of them were rejected.
    """

    model: ReducedModel
    checks: Checks
    reports: Reports
    _history: History
    _setup: Setup
    _climate: Climate
    _state: FilterState

    @property
    def times(self) -> np.ndarray:
        """The time of each analysis. Reports within one usual interval share the last one's."""
        return self._history.times

    @property
    def members(self) -> np.ndarray:
        """The coefficients (times, members, r) of the ensemble after each analysis."""
        return self._history.members

    @cached_property
    def mean(self) -> np.ndarray:
        """The best estimate of the coefficients (times, r), which is the members' mean."""
        return self.members.mean(axis=1)

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The estimate (times,) of each parameter that was asked for."""
        return dict(zip(self._setup.ranges, self._history.parameters.T, strict=True))

    @property
    def parameter_spreads(self) -> dict[str, np.ndarray]:
        """The standard deviation (times,) of each of those estimates.

        A model's errors last longer than the filter assumes. So these are widened if the estimates
        wander further than they allow. A bias that never changes cannot be seen in that way.
        """
        spreads = self._history.parameter_spreads * self._widening
        return dict(zip(self._setup.ranges, spreads.T, strict=True))

    @property
    def _widening(self) -> np.ndarray:
        """The factors (p,) on the parameters' spreads. A given model noise is taken as true."""
        if not self._state.tuning.is_free[NOISE].any():
            return np.ones(len(self._setup.ranges))
        return _wandering(self._history.parameters, self._history.parameter_spreads)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest value of each parameter that is estimated."""
        return {name: (low, high) for name, (low, high) in self._setup.ranges.items()}

    @property
    def noise(self) -> dict[str, float]:
        """The stated error of the "drifters" and of each sensor, in the order of the `checks`."""
        return dict(self._setup.noise)

    @property
    def settings(self) -> dict[str, np.ndarray]:
        """The "inflation", "localisation" and "model_noise" (times,) that the filter chose."""
        values = self._history.settings
        sizes = np.sum(self._climate.patterns**2, axis=1)
        return {
            "inflation": values[:, INFLATION],
            "localisation": values[:, LOCALISATION] * self._setup.diameter,
            "model_noise": np.sqrt(values[:, NOISE][:, bands_of(len(sizes))] @ sizes / sizes.sum()),
        }

    @property
    def rejected(self) -> int:
        """The number of wild fixes and readings, which were not used."""
        return int(self.checks.rejected.sum())

    @property
    def spread_over_error(self) -> float:
        """The error that the filter expected of its latest forecasts, over the one they had."""
        return self.checks.spread_over_error

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """The reasons why the last analysis and its forecasts cannot be trusted, if any."""
        doubts = self.checks.doubts() or self._doubts_about_the_model()
        if failures := int(self._history.failures[-_LATELY:].sum()):
            doubts.append(
                f"Members blew up or stalled {failures} times in the latest analyses, and were "
                "replaced. Use a more stable model, or a `prior` with less spread."
            )
        estimates = {name: float(values[-1]) for name, values in self.parameters.items()}
        for name, (low, high) in self._setup.ranges.items():
            if estimates[name] in (low, high):
                doubts.append(
                    f"The estimate of {name} is held at an end of its range, {low:g} to {high:g}. "
                    "Give a wider one."
                )
        for name, factor in zip(self._setup.ranges, self._widening, strict=True):
            if factor > _MOST_WANDERING:
                doubts.append(
                    f"The estimate of {name} wanders {factor:.2g} times as far as chance allows, "
                    "so the model's errors bias it, perhaps beyond its spread. Use a finer model."
                )
        doubts += self.model.limits.doubts_about_parameters(self.model.parameters | estimates)
        doubts += self.model.limits.doubts_about_inputs(self.model.inputs, *self.times[[0, -1]])
        return tuple(doubts)

    def _doubts_about_the_model(self) -> list[str]:
        """Return the signs of errors that last, which the forecasts of the next reports hide."""
        if (share := self._state.tuning.values[UNRESOLVED]) > _MOST_UNRESOLVED:
            return [
                f"The reports hold something that no state of the prior explains, with {share:.0%} "
                "of its variance, so the members are too sure. Give a `prior` with more kinds of "
                "states, use a finer model, or check `noise`."
            ]
        model = model_at(self._closed_model, self._setup.ranges, self._state.ensemble.parameters)
        metric = self._climate.metric(self.model)
        ratio = error_over_spread(model, self.times, self.members, metric, self._setup.seed)
        if ratio > _MOST_ERROR_OVER_SPREAD:
            return [
                f"Forecasts over several reports miss the later analyses by {ratio:.2g} times "
                "their spread, so the model has an error that lasts. Check its equation and its "
                "parameters, or estimate them with `parameters`."
            ]
        return []

    def __repr__(self) -> str:
        times = self.times
        settings = {name: values[-1] for name, values in self.settings.items()}
        width = settings["localisation"]
        lines = [
            f"{len(times):,} analyses on [{times[0]:g}, {times[-1]:g}], by "
            f"{self.members.shape[1]} members of {self.model.rank:,} coefficients. They used "
            f"{self.checks.used.sum():,.0f} reports, and rejected {self.rejected:,} as wild.",
            "The error of the latest forecasts of reports that had not yet been used, beside two "
            "forecasts with no observations:",
        ]
        later = [
            f"Their spread is {self.spread_over_error:.2f} times their error. The inflation is "
            f"{settings['inflation']:.3g}, the model's noise {settings['model_noise']:.2g} of the "
            "prior's spread, and "
            + (f"the localisation {width:.2g}." if width < np.inf else "nothing is localised."),
            *(
                f"{name} = {values[-1]:.4g} +- {self.parameter_spreads[name][-1]:.2g}"
                for name, values in self.parameters.items()
            ),
            *(f"Untrusted: {doubt}" for doubt in self.doubts),
        ]
        table = [f"  {line}" for line in self.checks.table(list(self.noise))]
        wrapper = textwrap.TextWrapper(_WIDTH)
        return "\n".join([*map(wrapper.fill, lines), *table, *map(wrapper.fill, later)])

    def forecast(self, until: float, *, members: int | None = None) -> list[Trajectory]:
        """Run on from the last analysis. The first run is the best guess, which is from the mean.

        The others are from the members, each with its own parameters and noise. Their `model` has
        the damping that the filter has learnt. All have the analysis's `doubts`, and warn of them.

        Args:
            until: The time at which the runs end. Their `at` and `flow` give any time before it.
            members: The number of runs, with the first. By default every member has one.
        """
        now = float(self.times[-1])
        if not finite("until", until) > now:
            raise InputError(f"The last analysis is at t = {now:g}. Give a later `until`.")
        most = 1 + self.members.shape[1]
        if members is not None and count("members", members) > most:
            raise InputError(f"This analysis gives at most {most} runs. Ask for fewer members.")
        ranges = self._setup.ranges
        ensemble = self._state.ensemble
        states = np.vstack([self.mean[-1], self.members[-1]])[:members]
        values = np.vstack([ensemble.parameters, ensemble.members(ranges, self._setup.seed)[1]])
        closed = self._closed_model
        models = [
            member_model(model_at(closed, ranges, row), k, self._setup.seed)
            for k, row in enumerate(values[:members])
        ]
        times = checked_times(np.linspace(now, until, _FORECAST_TIMES), states.size)
        requests = [
            RunRequest((model if ranges else closed).runnable, state, times, model.system.noise)
            for model, state in zip(models, states, strict=True)
        ]
        later = self.model.limits.doubts_about_times(now, until)
        later += self.model.limits.doubts_about_inputs(self.model.inputs, now, until)
        doubts = tuple(dict.fromkeys([*self.doubts, *later]))
        warn_of_limits(doubts)
        return [
            Trajectory(
                model=model,
                times=times,
                coefficients=result.coefficients,
                blow_up_time=result.blow_up_time,
                stall_time=result.stall_time,
                method=result.method.name,
                doubts=doubts,
            )
            for model, result in zip(models, integrate(requests), strict=True)
        ]

    def forecast_ftle(
        self, ftle: Any, *, members: int = 12, hindcasts: int = 12, progress: Progress = no_progress
    ) -> Any:
        """Forecast the FTLE over one horizon from the last analysis, as an xarray Dataset.

        Its `ftle` is the mean over the runs. On a plane it also has `ridge` and the calibrated
        `ridge_probability`. `LagrangianField` saves and draws it.

        Args:
            ftle: An `FTLE` with a positive horizon.
            members: The most runs whose FTLE is computed.
            hindcasts: The most earlier forecasts that calibrate the probabilities.
            progress: It is called with the fraction of the work that is done.
        """
        from fem_lagrom.transport.assimilation.ridges import ftle_forecast

        return ftle_forecast(self, ftle, members, hindcasts, progress)

    def plot(self, figure: Any = None) -> Any:
        """Draw the evidence, and the observations beside the estimate, and return the figure.

        Args:
            figure: A Matplotlib figure or subfigure to draw in. By default a new one is made.
        """
        from fem_lagrom.transport.pictures.analysis import draw_analysis

        return draw_analysis(self, figure)

    @cached_property
    def _closed_model(self) -> ReducedModel:
        """The model with the damping and the noise that the filter has learnt."""
        return closed_model(self.model, self._climate, self._state.tuning, self._setup.interval)

    def update(
        self, *, drifters: Any = None, sensors: Any = None, progress: Progress = no_progress
    ) -> "Analysis":
        """Return a longer analysis, which goes on from this one with the reports after its end.

        Earlier reports are passed over, so a file that grows can be given again. A drifter keeps
        its track if it keeps its identifier. The arguments are those of `assimilate`.
        """
        noise = self._setup.noise
        readings = NO_READINGS if sensors is None else read_readings(sensors, self.model)
        names = [DRIFTERS] * (drifters is not None) + readings.labels.tolist()
        if not names:
            raise InputError("Give the new `drifters` or `sensors`.")
        if new := sorted(set(names).difference(noise)):
            raise InputError(
                f"This analysis began without {', '.join(new)}, so it cannot go on with them. "
                "Call `assimilate` with the whole record."
            )
        fixes = no_fixes(self.model)
        if drifters is not None:
            fixes = spelt_as(read_fixes(drifters, self.model, noise[DRIFTERS]), self.reports.fixes)
        now = self.times[-1]
        late = unseen_count(fixes.chosen(fixes.times <= now), self.reports.fixes)
        late += unseen_count(readings.chosen(readings.times <= now), self.reports.readings)
        if late:
            warn(
                f"{late:,} new reports are from before this analysis's end, t = {now:g}, so they "
                "are not used. To use them, assimilate the whole record anew."
            )
        fixes = fixes.chosen(fixes.times > now)
        readings = readings.chosen(readings.times > now)
        if not (fixes.times.size or readings.times.size):
            return self
        later = analyse(
            self.model, self._setup, self._climate, self._state, fixes, readings, progress
        )
        return replace(
            later,
            checks=_joined(self.checks, later.checks),
            reports=_joined(self.reports, later.reports),
            _history=_joined(self._history, later._history),
        )

    def save(self, path: PathLike) -> None:
        """Write the HDF5 layout of docs/formats.md at `path`. It does not hold the model."""
        with writing(path, "analysis") as file:
            file.attrs["setup"] = json.dumps(self._setup._asdict())
            file.attrs["parameters"] = json.dumps(self.model.parameters)
            layout.write_fingerprint(file, self.model.basis_fingerprint)
            for name in _STORED:
                _write(file, name.lstrip("_"), getattr(self, name))

    @classmethod
    def load(cls, path: PathLike, model: Any) -> "Analysis":
        """Read from `path` an analysis of this `model`, which is set to the stored parameters."""
        model = model_in(model)
        with reading(path, "analysis") as file:
            stored = StoredGroup(file)
            parts = {name: _read(file[name.lstrip("_")], kind) for name, kind in _STORED.items()}
            if parts["_history"].members.shape[2:] != (model.rank,):
                raise InputError(
                    f"The analysis '{path}' comes from a model of another size. Load it with the "
                    "model that made it."
                )
            fingerprint = layout.read_fingerprint(stored, model.rank)
            require_same_basis(fingerprint, model, f"The analysis '{path}'")
            setup = Setup(**stored.json("setup", dict))
            return cls(model.with_parameters(**stored.parameters()), _setup=setup, **parts)


_STORED = {
    "checks": Checks,
    "reports": Reports,
    "_history": History,
    "_climate": Climate,
    "_state": FilterState,
}


def _wandering(estimates: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return by what factor (p,) the `estimates` (times, p) move more than their `spreads` allow.

    In a sound filter, the mean square of an estimate's change equals the fall of its variance.
    """
    rows = np.linspace(0, len(estimates) - 1, _BLOCKS + 1).astype(int)
    changes = np.diff(estimates[rows], axis=0) ** 2
    falls = -np.diff(spreads[rows] ** 2, axis=0)
    ratios = np.divide(changes, falls, out=np.ones_like(falls), where=falls > 0)
    return np.sqrt(np.maximum(ratios.mean(axis=0), 1))


def model_in(source: Any) -> ReducedModel:
    """Return the model itself, or that of a result of `coarsen` or `reduce`."""
    model = source if isinstance(source, ReducedModel) else getattr(source, "model", None)
    if not isinstance(model, ReducedModel):
        raise InputError(
            "The model must be a ReducedModel, or the result of `coarsen` or `reduce`, not a "
            f"{type(source).__name__}."
        )
    if model.steady:
        raise InputError("A steady model has no state to follow. Fit its parameters by `sweep`.")
    return model


def analyse(
    model: ReducedModel,
    setup: Setup,
    climate: Climate,
    state: FilterState,
    fixes: Fixes,
    readings: Readings,
    progress: Progress,
) -> Analysis:
    """Run the filter from a `state` through all of these reports."""
    times = np.union1d(fixes.times, readings.times)
    start = state.time
    analyses = min(len(times), 2 * (times[-1] - start) / setup.interval + 1)
    size = 16.0 * analyses * state.ensemble.variations.size
    require_memory(size, "The members of every analysis", "Use fewer members or reports.")
    runner = Filter(model, setup, climate, fixes, readings)
    rows = []
    checks = []
    for state, check, failures in runner.analyses(state):  # noqa: B020
        rows.append(_row(model, setup, state, failures))
        checks.append(check)
        progress((state.time - start) / (times[-1] - start or 1.0))
    is_wild_fix = runner.drifters.is_wild if runner.drifters else np.empty(0, bool)
    reports = Reports(fixes, is_wild_fix, readings, runner.sensors.is_wild)
    history = History(*map(np.array, zip(*rows, strict=True)))
    return Analysis(model, _joined(*checks), reports, history, setup, climate, state)


def _row(model: ReducedModel, setup: Setup, state: FilterState, failures: int) -> tuple:
    """Return a row of the `History`, whose members meet the model's conditions and constraints."""
    ensemble = state.ensemble
    states, _ = ensemble.members(setup.ranges, setup.seed)
    runnable = model_at(model, setup.ranges, ensemble.parameters).runnable
    times = np.full(len(states), state.time)
    states = runnable.dynamics.imposed(times, states)
    is_start = state.time <= model.start
    runnable.dynamics.fill_multipliers(times, states, times[:0], runnable.step, is_start)
    failures += int(np.count_nonzero(~np.isfinite(states).all(axis=1)))
    spreads = np.sqrt(ensemble.parameter_covariance.diagonal())
    return state.time, states, ensemble.parameters, spreads, state.tuning.values, failures


def _joined(*parts: Any) -> Any:
    """Join arrays along their first axis, or records of such arrays entry by entry."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return type(parts[0])(*(_joined(*entries) for entries in zip(*parts, strict=True)))


def _write(group: h5py.Group, name: str, value: Any) -> None:
    """Write an array as a dataset, and a record as a group of its entries."""
    if isinstance(value, tuple):
        for entry, part in value._asdict().items():  # type: ignore[attr-defined]
            _write(group.require_group(name), entry, part)
    elif np.asarray(value).dtype.kind == "U":
        group[name] = np.strings.encode(value)
    else:
        group[name] = value


def _read(stored: Any, kind: Any) -> Any:
    """Read what `_write` wrote, as a value of this `kind`."""
    if hasattr(kind, "_fields"):
        return kind(*(_read(stored[name], each) for name, each in kind.__annotations__.items()))
    value = stored[()]
    if kind is not np.ndarray:
        return kind(value)
    return np.strings.decode(value) if value.dtype.kind == "S" else value
