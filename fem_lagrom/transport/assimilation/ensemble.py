"""The members and the estimated parameters, and their runs from one analysis to the next."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.noise import Noise
from fem_lagrom.models.stepping.driver import RunRequest, integrate
from fem_lagrom.models.validity import LimitWarning, Ranges
from fem_lagrom.transport.assimilation.climate import Climate, run_from, standard_draws
from fem_lagrom.transport.assimilation.tuning import Tuning, bands_of
from fem_lagrom.transport.assimilation.window import Window

_STEP = 0.1  # A parameter's derivative is a difference over this share of its range.
_MOMENT = 0.02  # Its forcing is measured over this share of a window, in which it moves little.


class Ensemble(NamedTuple):
    """What is known of the state and of the p estimated parameters, at one time."""

    mean: np.ndarray  # (r,)
    variations: np.ndarray  # (members + p, r), as in a `Window`.
    free: np.ndarray  # (r,): the state of a run that has seen no observations.
    parameters: np.ndarray  # (p,)
    parameter_covariance: np.ndarray  # (p, p)

    @classmethod
    def first(
        cls, model: ReducedModel, climate: Climate, ranges: Ranges, size: int, seed: int
    ) -> "Ensemble":
        """Draw members from the `climate`. A parameter starts from the model's value, if it may."""
        anomalies = climate.sample(size, np.random.default_rng(seed)) - climate.centre
        variations = np.vstack([anomalies / np.sqrt(size - 1), np.zeros((len(ranges), model.rank))])
        low, high = bounds_of(ranges)
        values = np.array([model.parameters[name] for name in ranges])
        values = np.where((low <= values) & (values <= high), values, (low + high) / 2)
        covariance = np.diag(first_variances(ranges))
        return cls(climate.centre, variations, climate.centre, values, covariance)

    @property
    def size(self) -> int:
        """The number of members."""
        return len(self.variations) - len(self.parameters)

    def damped(self, climate: Climate, shares: np.ndarray) -> "Ensemble":
        """Return the ensemble after it has lost these `shares` (k,) of the climate's patterns."""
        if not shares.any():
            return self
        rows = climate.damped(np.vstack([self.mean - climate.centre, self.variations]), shares)
        return self._replace(mean=climate.centre + rows[0], variations=rows[1:])

    def members(self, ranges: Ranges, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each member's state (members, r) and its parameters (members, p)."""
        states = self.mean + np.sqrt(self.size - 1) * self.variations[: self.size]
        draws = standard_draws(self.size, len(ranges), np.random.default_rng([seed, 1]))
        shifts = draws @ np.linalg.cholesky(self.parameter_covariance).T
        values = np.clip(self.parameters + shifts, *bounds_of(ranges))
        return states + shifts @ self.variations[self.size :], values


def bounds_of(ranges: Ranges) -> np.ndarray:
    """Return the lowest and the highest values (2, p)."""
    return np.reshape(list(ranges.values()), (-1, 2)).T


def first_variances(ranges: Ranges) -> np.ndarray:
    """Return the variances (p,) of uniform distributions over the `ranges`."""
    return np.ptp(bounds_of(ranges), axis=0) ** 2 / 12


def model_at(model: ReducedModel, ranges: Ranges, values: np.ndarray) -> ReducedModel:
    """Return the model at these `values` of the parameters. Any doubt goes into the result."""
    if not ranges:
        return model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LimitWarning)
        return model.with_parameters(**dict(zip(ranges, values.tolist(), strict=True)))


def closed_model(
    model: ReducedModel, climate: Climate, tuning: Tuning, interval: float
) -> ReducedModel:
    """Return the model with terms for the damping and the noise that the filter adds each interval.

    The first member of its ensembles gets no noise. A model that has noise keeps its own.
    """
    bands = bands_of(len(climate.patterns))
    system = model.system
    if tuning.damping.any():
        rates = np.log1p(-tuning.damping[bands]) / interval
        linear = climate.patterns.T * rates @ climate.duals
        term = replace(Term.zero(model.rank), constant=-linear @ climate.centre, linear=linear)
        system = replace(
            system, correction=system.correction.plus(term) if system.correction else term
        )
    if tuning.noise.any() and not system.noise:
        mixing = climate.patterns.T * np.sqrt(tuning.noise[bands]) / interval
        mixing = np.pad(mixing, [(0, 0), (0, model.rank - len(bands))])
        system = replace(system, noise=Noise(mixing, interval, climate.centre, spares_first=True))
    return replace(model, system=system)


class Runs:
    """Runs ensembles of a `model`, whose parameters are estimated within these `ranges`."""

    def __init__(self, model: ReducedModel, climate: Climate, ranges: Ranges, seed: int) -> None:
        self._model = model
        self._climate = climate
        self._ranges = ranges
        self._seed = seed

    def window(
        self, ensemble: Ensemble, times: np.ndarray, frames: np.ndarray, inflation: float
    ) -> tuple[Window, int]:
        """Run over the `times`, and inflate the covariance. Also count the members that failed.

        A member that fails takes the others' mean. If most do, all start anew from the climate.
        """
        size = ensemble.size
        model = model_at(self._model, self._ranges, ensemble.parameters)
        starts = ensemble.mean + np.sqrt(size - 1) * ensemble.variations[:size]
        noise = model.system.noise
        requests = [
            RunRequest(model.runnable, state, times, noise and noise.for_member(k, self._seed))
            for k, state in enumerate(starts, 1)
        ]
        requests.append(RunRequest(self._model.runnable, ensemble.free, times, noise))
        runs = _coefficients(requests)
        members = runs[:-1]
        has_failed = ~np.isfinite(members).all(axis=(1, 2))
        if has_failed.mean() > 0.5:
            members[:] = self._climate.sample(size, np.random.default_rng(self._seed))[:, None]
        elif has_failed.any():
            members[has_failed] = members[~has_failed].mean(axis=0)
        mean = members.mean(axis=0)
        centre = np.broadcast_to(self._climate.centre, mean.shape)
        free = runs[-1] if np.isfinite(runs[-1]).all() else centre

        low, high = bounds_of(self._ranges)
        steps = np.copysign(_STEP * (high - low), (low + high) / 2 - ensemble.parameters)
        # What no observation sees would otherwise grow without bound.
        room = np.sum(self._climate.patterns**2) / (members[:, -1].var(axis=0, ddof=1).sum() or 1.0)
        inflation = min(inflation, max(room, 1.0))
        anomalies = (members - mean) * np.sqrt(inflation / (size - 1))
        derivatives, forcings = self._derivatives(ensemble, model, times, steps)
        window = Window(
            times=times,
            frames=frames,
            guesses=np.array([mean, free, centre]),
            variations=np.array([*anomalies, *derivatives]),
            parameters=model.parameters,
            steps=dict(zip(self._ranges, steps.tolist(), strict=True)),
            forcings=forcings,
        )
        return window, int(has_failed.sum())

    def _derivatives(
        self, ensemble: Ensemble, model: ReducedModel, times: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives (p, times, r) of the mean's run, and the `Window.forcings`."""
        if not self._ranges:
            return np.empty((0, len(times), model.rank)), np.empty((0, model.rank))
        moment = times[0] + np.array([0, _MOMENT]) * (times[-1] - times[0])
        if not moment[1] > moment[0]:
            moment = times
        usual = run_from(model, ensemble.mean, times)
        soon = run_from(model, ensemble.mean, moment)[-1]
        derivatives = []
        forcings = []
        for step, shift in zip(steps, np.diag(steps), strict=True):
            shifted = model_at(model, self._ranges, ensemble.parameters + shift)
            state = ensemble.mean + shift @ ensemble.variations[ensemble.size :]
            derivatives.append((run_from(shifted, state, times) - usual) / step)
            forcings.append((run_from(shifted, ensemble.mean, moment)[-1] - soon) / step)
        return np.nan_to_num(derivatives), np.nan_to_num(forcings)


def _coefficients(requests: list[RunRequest]) -> np.ndarray:
    return np.array([result.coefficients for result in integrate(requests)])
