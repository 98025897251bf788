"""The filter's cycle: run to the next reports, predict them, reject the wild ones, and update."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.validity import Ranges
from fem_lagrom.particles.domain import Domain
from fem_lagrom.transport.assimilation.checks import Checks
from fem_lagrom.transport.assimilation.climate import Climate, places_of
from fem_lagrom.transport.assimilation.drifters import Adrift, Drifters, Voyage
from fem_lagrom.transport.assimilation.ensemble import Ensemble, Runs, bounds_of, first_variances
from fem_lagrom.transport.assimilation.estimates import Budgets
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
    Assumptions,
    Covariance,
    KalmanUpdate,
    Taper,
    Unknowns,
    Update,
    are_wild,
)
from fem_lagrom.transport.assimilation.window import Predictions, Window

_SHORTEST = 1e-4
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
        # Only a tapered filter needs budgets. A parameter of an output may force nothing.
        self._metric = None
        if setup.ranges and setup.diameter < np.inf:
            is_in_outputs = any(name in model._outputs.symbols for name in setup.ranges)
            self._metric = None if is_in_outputs else climate.metric(model)
        self._report_times = np.union1d(fixes.times, readings.times)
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
            if state.cycles:  # A window that only round-off has made has no room for its frames.
                end = max(end, state.time + _SHORTEST * self._setup.interval)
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
        window, failures = self._window(state, end, readings)
        voyage = self.drifters.voyage(state.adrift, window) if self.drifters and share else None
        taper = Taper(state.tuning.values[LOCALISATION] * self._setup.diameter, self._domain)
        assumed = Assumptions(state.tuning, share, taper, state.ensemble.parameter_covariance)

        is_suspect = state.is_suspect.copy()
        covariance = None
        if (predictions := self._predictions(window, voyage, readings)) is not None:
            covariance = Covariance(predictions, assumed)
            is_wild = are_wild(covariance.surprises)
            is_dropped = self._reject(is_wild, voyage, readings, is_suspect)
            if is_dropped.all():
                covariance = None
            elif is_dropped.any():
                covariance = Covariance(predictions.chosen(~is_dropped), assumed)

        generator = np.random.default_rng([self._setup.seed, 2, state.cycles])
        draws = assumed.draws(state.ensemble.size, len(self._climate.patterns), generator)
        update = Update(draws, assumed)
        if covariance:
            amounts = self._climate.duals @ (window.guesses[0].mean(axis=0) - self._climate.centre)
            budgets = self._budgets(covariance, window, state.cycles)
            update = KalmanUpdate(draws, covariance, amounts, budgets)
        ensemble = self._updated_ensemble(state.ensemble, window, update)
        adrift = state.adrift
        if self.drifters:
            shift = ensemble.parameters - state.ensemble.parameters
            adrift = self.drifters.updated(voyage, window, update, shift)
        state = FilterState(end, state.cycles + 1, ensemble, update.tuning, adrift, is_suspect)
        return state, Checks.of(covariance, self._rejected(after, end)), failures

    def _window(self, state: FilterState, end: float, readings: np.ndarray) -> tuple[Window, int]:
        """Damp the ensemble, and run it to the `end`, with a stop at each of the `readings`."""
        share = (end - state.time) / self._setup.interval
        frames = np.linspace(state.time, end, frames_for(self._setup.steps) if self.drifters else 2)
        times = np.union1d(frames, self.sensors.readings.times[readings])
        damping = state.tuning.damping[bands_of(len(self._climate.patterns))]
        ensemble = state.ensemble.damped(self._climate, 1 - (1 - damping) ** share)
        inflation = state.tuning.values[INFLATION] ** share
        return self._runs.window(ensemble, times, np.searchsorted(times, frames), inflation)

    def _predictions(
        self, window: Window, voyage: Voyage | None, readings: np.ndarray
    ) -> Predictions | None:
        """Predict the fixes that the drifters have reached, and then the `readings`."""
        parts = []
        if voyage and (voyage.targets >= 0).any():
            parts.append(voyage.chosen(voyage.targets >= 0).predictions)
        if len(readings):
            parts.append(self.sensors.predictions(readings, window))
        return reduce(Predictions.joined, parts) if parts else None

    def _reject(
        self,
        is_wild: np.ndarray,
        voyage: Voyage | None,
        readings: np.ndarray,
        is_suspect: np.ndarray,
    ) -> np.ndarray:
        """Mark the wild reports, and return which of the predicted numbers are not to be used."""
        of_fixes, of_readings = np.split(is_wild, [len(is_wild) - len(readings)])
        if self.drifters and voyage and of_fixes.any():
            axes = self._places.shape[1]
            of_fixes = np.repeat(self.drifters.reject(voyage, of_fixes[::axes]), axes)
        return np.append(of_fixes, self.sensors.reject(readings, of_readings, is_suspect))

    def _rejected(self, after: float, end: float) -> np.ndarray:
        """Count the wild reports of each kind in the interval (after, end]."""
        counts = self.sensors.count_wild(after, end)
        if self.drifters:
            counts[0] = self.drifters.is_wild[self.drifters.within(after, end)].sum()
        return counts

    def _unknowns(self, window: Window) -> Unknowns:
        return Unknowns(window.variations[:, -1], self._climate.patterns, self._places)

    def _budgets(self, covariance: Covariance, window: Window, cycles: int) -> Budgets | None:
        """Return the parameters' budgets, or None. A given model noise is taken as true."""
        if self._metric is None or not covariance.assumed.tuning.is_free[NOISE].any():
            return None
        weights = self._metric.weighted(window.forcings)
        covariances = covariance.with_sums(weights, self._unknowns(window))
        return Budgets(covariances, first_variances(self._setup.ranges), max(cycles, 1))

    def _updated_ensemble(self, old: Ensemble, window: Window, update: Update) -> Ensemble:
        ends = bounds_of(self._setup.ranges)
        parameters = np.clip(old.parameters + update.parameter_change, *ends)
        mean, free, _ = window.guesses[:, -1]
        change, variations = update.applied(self._unknowns(window), parameters - old.parameters)
        return Ensemble(mean + change, variations, free, parameters, update.parameter_covariance)
