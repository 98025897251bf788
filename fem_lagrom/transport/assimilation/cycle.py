"""The filter's cycle: run to the next reports, predict them, reject the wild ones, and update."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.validity import Ranges
from fem_lagrom.particles.domain import Domain
from fem_lagrom.transport.assimilation.checks import Checks
from fem_lagrom.transport.assimilation.climate import Climate, places_of
from fem_lagrom.transport.assimilation.drifters import Adrift, Drifters, Voyage
from fem_lagrom.transport.assimilation.ensemble import Ensemble, Runs, bounds_of
from fem_lagrom.transport.assimilation.observations import DRIFTERS, Fixes, Readings
from fem_lagrom.transport.assimilation.paths import Paths, frames_for
from fem_lagrom.transport.assimilation.sensors import Sensors
from fem_lagrom.transport.assimilation.tuning import (
    INFLATION,
    LOCALISATION,
    NOISE,
    Tuning,
    bands_of,
)
from fem_lagrom.transport.assimilation.update import (
    Covariance,
    Taper,
    Unknowns,
    Update,
    are_wild,
)
from fem_lagrom.transport.assimilation.window import Predictions, Window

_SLACK = 1.01  # A window may be this many intervals long, so that round-off loses no report.


class Setup(NamedTuple):
    """All that stays the same from the first analysis to the last."""

    noise: dict[str, float]  # The error of the drifters, which come first, and of each sensor.
    ranges: Ranges
    interval: float  # The usual time between the most frequent reports.
    fix_interval: float  # That between the fixes of a drifter.
    steps: int  # The RK4 steps of a drifter in an interval.
    diameter: float  # That of the mesh, or infinity if nothing is localised.
    seed: int


class FilterState(NamedTuple):
    """All that the filter carries from one analysis to the next."""

    time: float
    cycles: int
    ensemble: Ensemble
    tuning: Tuning
    adrift: Adrift
    is_suspect: np.ndarray  # (kinds,): whether each sensor's last reading was rejected.


class Filter:
    """Assimilates the `fixes` and `readings`. The `climate` holds the patterns of model noise."""

    def __init__(
        self, model: ReducedModel, setup: Setup, climate: Climate, fixes: Fixes, readings: Readings
    ) -> None:
        self._setup = setup
        self._climate = climate
        self._runs = Runs(model, climate, setup.ranges, setup.seed)
        self._domain = model.fields.mesh.domain if model.fields else Domain()
        axes = model.fields.mesh.points.shape[-1] if model.fields else 0
        places = places_of(model)
        self._places = np.zeros((model.rank, axes)) if places is None else places
        self._report_times = np.union1d(fixes.times, readings.times)
        self._is_localised = setup.diameter < np.inf
        self.sensors = Sensors(readings, setup.noise, model, climate, axes)
        self.drifters = None
        if DRIFTERS in setup.noise:
            paths = Paths(model, climate, setup.steps)
            noise = setup.noise[DRIFTERS]
            self.drifters = Drifters(fixes, noise, setup.fix_interval, paths, self._domain)

    def analyses(self, state: FilterState) -> Iterator[tuple[FilterState, Checks, int]]:
        """Yield the state after each group of reports, its check, and how many members failed.

        A group holds all the reports within one interval. The first is at the state's own time.
        """
        times = self._report_times
        failures = 0
        while True:
            after = state.time if state.cycles else -np.inf
            first = np.searchsorted(times, after, "right")
            if first == len(times):
                return
            reach = _SLACK * self._setup.interval if state.cycles else 0.0
            stop = np.searchsorted(times, state.time + reach, "right")
            end = float(times[stop - 1]) if stop > first else state.time + self._setup.interval
            state, checks, failed = self._cycle(state, after, end)
            failures += failed
            if stop > first:
                yield state, checks, failures
                failures = 0

    def _cycle(
        self, state: FilterState, after: float, end: float
    ) -> tuple[FilterState, Checks, int]:
        """Run to the time `end`, and assimilate the reports in the interval (after, end]."""
        share = (end - state.time) / self._setup.interval
        readings = self.sensors.within(after, end)
        frames = np.linspace(state.time, end, frames_for(self._setup.steps) if self.drifters else 2)
        times = np.union1d(frames, self.sensors.readings.times[readings])
        inflation = state.tuning.values[INFLATION] ** share
        window, failed = self._runs.window(
            state.ensemble, times, np.searchsorted(times, frames), inflation
        )
        voyage = self.drifters.voyage(state.adrift, window) if self.drifters and share else None
        step = _Step(self, state, window, voyage, share)
        step.observe(readings)
        ensemble, adrift, tuning = step.updated()
        rejected = step.rejected
        if self.drifters:
            fixes = self.drifters.fixes
            rejected[0] += np.sum((fixes.cells < 0) & (fixes.times > after) & (fixes.times <= end))
            fresh = self.drifters.launched(np.nextafter(end, -np.inf), end, len(window.variations))
            adrift = adrift.joined(fresh)
        state = FilterState(end, state.cycles + 1, ensemble, tuning, adrift, step.is_suspect)
        return state, step.checks(), failed


class _Step:
    """One analysis of a `filter`, at the end of a `window` that is a `share` of an interval."""

    def __init__(
        self,
        filter: Filter,
        state: FilterState,
        window: Window,
        voyage: Voyage | None,
        share: float,
    ) -> None:
        self._filter = filter
        self._state = state
        self._window = window
        self._voyage = voyage
        self._noise = share * state.tuning.values[NOISE][bands_of(len(filter._climate.patterns))]
        self._taper = Taper(
            state.tuning.values[LOCALISATION] * filter._setup.diameter, filter._domain
        )
        self._covariance: Covariance | None = None
        self._surprises = np.empty(0)
        self._is_adrift = voyage.targets < 0 if voyage else np.empty(0, bool)
        self.rejected = np.zeros(len(filter._setup.noise))
        self.is_suspect = state.is_suspect.copy()

    def observe(self, readings: np.ndarray) -> None:
        """Predict these `readings` and the fixes, and keep those that are not wild."""
        parts = []
        if self._voyage and not self._is_adrift.all():
            predictions = self._voyage.predictions
            parts.append(predictions.chosen(~self._is_adrift[predictions.reports]))
        if len(readings):
            parts.append(self._filter.sensors.predictions(readings, self._window))
        if not parts:
            return
        predictions = parts[0].joined(parts[1]) if parts[1:] else parts[0]
        covariance = self._covariance_of(predictions)
        surprises = covariance.surprises(self._state.ensemble.parameter_covariance)
        is_kept = ~self._reject(predictions, are_wild(surprises), readings)
        if is_kept.any():
            is_whole = is_kept.all()
            self._covariance = (
                covariance if is_whole else self._covariance_of(predictions.chosen(is_kept))
            )
            self._surprises = surprises[is_kept]

    def _covariance_of(self, predictions: Predictions) -> Covariance:
        size = self._state.ensemble.size
        return Covariance(predictions, size, self._noise, self._state.tuning, self._taper)

    def _reject(
        self, predictions: Predictions, is_wild: np.ndarray, readings: np.ndarray
    ) -> np.ndarray:
        """Mark and count the wild reports, and return which of the numbers are not to be used."""
        first = len(is_wild) - len(readings)
        kinds = predictions.kinds[first:]
        # A sensor that is far off twice in a row shows that the flow has changed.
        is_off = is_wild[first:] & ~self.is_suspect[kinds]
        self.is_suspect[kinds] = is_wild[first:]
        self._filter.sensors.is_wild[readings[is_off]] = True
        np.add.at(self.rejected, kinds, is_off)
        if not (self._voyage and self._filter.drifters):
            return is_off
        legs = predictions.reports[:first]
        ends_wildly = np.zeros(len(self._is_adrift), bool)
        ends_wildly[legs] = is_wild[:first]
        is_misled = self._filter.drifters.reject(self._voyage, ends_wildly)
        self.rejected[0] += np.sum(ends_wildly & ~is_misled)
        self._is_adrift = self._is_adrift & ~is_misled
        return np.append((ends_wildly | is_misled)[legs], is_off)

    def checks(self) -> Checks:
        if (covariance := self._covariance) is None:
            return Checks.of(None, np.empty(0), self.rejected)
        total = covariance.with_parameters(self._state.ensemble.parameter_covariance)
        return Checks.of(covariance.predictions, total.diagonal(), self.rejected)

    def updated(self) -> tuple[Ensemble, Adrift, Tuning]:
        """Return the ensemble, the drifters that are still adrift, and the filter's settings."""
        state = self._state
        setup = self._filter._setup
        old = state.ensemble
        generator = np.random.default_rng([setup.seed, 2, state.cycles])
        draws = generator.standard_normal((old.size, len(self._noise)))
        draws = (draws - draws.mean(axis=0)) * np.sqrt(self._noise / (old.size - 1))
        update = None
        parameters = old.parameters
        if self._covariance:
            update = Update(self._covariance, self._surprises, old.parameter_covariance, draws)
            parameters = np.clip(parameters + update.parameter_change, *bounds_of(setup.ranges))

        def corrected(unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
            if update is None:
                variations = unknowns.variations.copy()
                variations[: old.size] += draws @ unknowns.patterns
                return np.zeros(len(unknowns.places)), variations
            change, variations = update.applied(unknowns)
            return change + (parameters - old.parameters) @ variations[old.size :], variations

        mean, free, _ = self._window.guesses[:, -1]
        patterns = self._filter._climate.patterns
        change, variations = corrected(
            Unknowns(self._window.variations[:, -1], patterns, self._filter._places)
        )
        covariance = update.parameter_covariance if update else old.parameter_covariance
        ensemble = Ensemble(mean + change, variations, free, parameters, covariance)
        adrift = state.adrift.chosen(np.zeros(len(state.adrift.since), bool))
        if self._voyage and self._is_adrift.any():
            adrift = self._voyage.drifters.chosen(self._is_adrift)
            own = self._voyage.predictions
            own = own.chosen(self._is_adrift[own.reports])
            change, variations = corrected(Unknowns(own.variations, own.patterns, own.places))
            count, _, axes = adrift.points.shape
            adrift.points[:, 0] += change.reshape(count, axes)
            adrift.variations[:] = variations.reshape(-1, count, axes).swapaxes(0, 1)
        return ensemble, adrift, update.tuning if update else state.tuning
