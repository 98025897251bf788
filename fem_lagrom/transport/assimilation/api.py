"""`assimilate`: checks the request, chooses what stays fixed, and starts the filter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, count, finite, positive, require_memory
from fem_lagrom.core.jit.vectors import LANES
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.parameters import changed_parameters
from fem_lagrom.core.times import Progress, no_progress
from fem_lagrom.models.coarse.system import CoarseSystem
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.validity import Ranges
from fem_lagrom.transport.assimilation.analysis import Analysis, analyse, model_in
from fem_lagrom.transport.assimilation.climate import Climate, novelty, places_of, prior_states
from fem_lagrom.transport.assimilation.cycle import FilterState, Setup
from fem_lagrom.transport.assimilation.drifters import Adrift
from fem_lagrom.transport.assimilation.ensemble import Ensemble, bounds_of, model_at
from fem_lagrom.transport.assimilation.observations import (
    DRIFTERS,
    NO_READINGS,
    Fixes,
    Readings,
    checked_noise,
    no_fixes,
    read_fixes,
    read_readings,
)
from fem_lagrom.transport.assimilation.paths import steps_for, velocity_symbols
from fem_lagrom.transport.assimilation.sensors import sensor_places
from fem_lagrom.transport.assimilation.tuning import FIRST_WIDTH, Tuning
from fem_lagrom.transport.assimilation.update import Taper

_LOCALISED_MEMBERS = 2 * LANES
_MOST_MEMBERS = 25 * LANES  # Without localisation there are two for each coefficient, up to this.
_TAPER_PER_NOVELTY = 5.0  # The prior is tapered in full if a fifth of its later states is new.
_LEAST_TAPER = 0.01
_SAMPLED_STATES = 12
_MOST_INTERVALS = 1e7
_MATRICES = 20  # An analysis holds about this many matrices of the size of its observations.


def assimilate(
    model: Any,
    *,
    drifters: Any = None,
    sensors: Any = None,
    noise: float | Mapping[str, float],
    prior: Any = None,
    parameters: Mapping[str, tuple[float, float]] | None = None,
    members: int | None = None,
    inflation: float | None = None,
    model_noise: float | None = None,
    localisation: float | None = None,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Analysis:
    """Estimate a model's state from drifters and sensors, by an ensemble square-root filter.

    The filter learns its inflation, model noise and localisation from the innovations, unless they
    are given. All times are numbers on the model's own time axis.

    Args:
        model: A `ReducedModel`, or the result of `coarsen` or `reduce`.
        drifters: A CF trajectory dataset as `trajectories` gives it, a table with the columns id,
            time, x and y, or a file of either. Each drifter reports at its own times. A position of
            NaN is a lost fix.
        sensors: Readings of the model's outputs, as {name: (times, values)}, or as a table or a CSV
            file with a column "time" and one for each output. A value of NaN is a lost reading.
        noise: The standard deviation of the error in each coordinate of a fix, or in a reading.
            With both kinds, or with unlike sensors, give one for "drifters" and for each sensor.
        prior: States that stand for the climate: snapshots, a run of the model, or coefficients
            (n, r). By default they come from a run of the model itself.
        parameters: The lowest and highest value of each parameter that is to be estimated. Its
            first guess is the model's own value.
        members: The size of the ensemble. It is 16 for a coarse model, which is localised, and
            otherwise twice the number of coefficients, up to 200.
        inflation: The factor on the ensemble's covariance in each interval between reports.
        model_noise: The model's error in such an interval, as a share of the prior's spread.
        localisation: The width of the Gaussian by which covariances fall with distance, or
            infinity. It needs a coarse model, and sensors that are each one probe.
        seed: It fixes the members and their noise.
        progress: It is called with the fraction of the work that is done.
    """
    source = model
    model = model_in(source)
    if drifters is None and sensors is None:
        raise InputError("There is nothing to assimilate. Give `drifters`, `sensors` or both.")
    readings = NO_READINGS if sensors is None else read_readings(sensors, model)
    names = list(dict.fromkeys(readings.labels.tolist()))
    errors = checked_noise(noise, drifters is not None, names)
    fixes = no_fixes(model) if drifters is None else read_fixes(drifters, model, errors[DRIFTERS])
    ranges = _checked_ranges(parameters or {}, model, drifters is not None)
    interval, fix_interval = _intervals(fixes, readings)
    diameter = _diameter(model, names, localisation)
    tuning = _first_tuning(inflation, model_noise, localisation, diameter)
    size = _ensemble_size(members, model, diameter)
    seed = count("seed", seed, least=0)

    states = prior_states(prior, source, model, interval)
    start = float(np.append(fixes.times, readings.times).min())
    climate = Climate.of(states, model, start)
    ensemble = Ensemble.first(model, climate, ranges, size, seed)
    if climate.dimension < size:  # The members span the climate, so a taper would only do harm.
        tuning = tuning.widened()
    if climate.dimension < size or not isinstance(model.system, CoarseSystem):
        tuning = tuning.for_modes(climate.patterns)
    steps = 0
    if drifters is not None:
        steps = steps_for(model, states[:: 1 + len(states) // _SAMPLED_STATES], start, interval)
    setup = Setup(errors, ranges, interval, fix_interval, steps, diameter, seed)
    adrift = Adrift.at(no_fixes(model), 0.0, len(ensemble.variations))
    state = FilterState(start, 0, ensemble, tuning, adrift, np.zeros(len(errors), bool))
    climate = Climate.of(states, model, start, _climate_taper(model, states, diameter))
    return analyse(model, setup, climate, state, fixes, readings, progress)


def _checked_ranges(
    parameters: Mapping[str, Any], model: ReducedModel, has_drifters: bool
) -> Ranges:
    """Return the ranges of parameters that the model can follow from end to end."""
    if not isinstance(parameters, Mapping):
        raise InputError("Give `parameters` as {name: (lowest, highest)}.")
    ranges = {}
    for name, ends in parameters.items():
        if np.shape(ends) != (2,) or not finite(name, ends[0]) < finite(name, ends[1]):
            raise InputError(f"Give the range of {name} as (lowest, highest), not {ends!r}.")
        changed_parameters(model.parameters, {name: ends[0]}, model.system.signed)
        if not (model.system.holds(name) or name in model._outputs.symbols):
            raise InputError(
                f"The parameter {name} appears in neither the model's equations nor its outputs, "
                "so it cannot be estimated. Leave it out."
            )
        if has_drifters and name in velocity_symbols(model):
            raise InputError(
                f"The formula of the velocity holds {name}, so drifters cannot estimate it. Use "
                "sensors, or leave it out."
            )
        ranges[name] = float(ends[0]), float(ends[1])
    for values in bounds_of(ranges):
        model_at(model, ranges, values)
    return ranges


def _intervals(fixes: Fixes, readings: Readings) -> tuple[float, float]:
    """Return the usual time between the most frequent reports, and that between a drifter's."""
    if fixes.times.size and not fixes.gaps.size:
        raise InputError(
            "No drifter has two fixes, so none shows the flow. Give all the fixes of one drifter "
            "the same identifier."
        )
    if not fixes.gaps.size and not readings.gaps.size:
        raise InputError("No sensor has two readings. Give a longer record.")
    of_fixes, of_readings = (
        float(np.median(each.gaps)) if each.gaps.size else np.inf for each in (fixes, readings)
    )
    interval = min(of_fixes, of_readings)
    times = np.sort(np.append(fixes.times, readings.times))
    if (times[-1] - times[0]) / interval > max(_MOST_INTERVALS, len(times)):
        raise InputError(
            f"The reports come every {interval:g}, but span {times[0]:g} to {times[-1]:g}. Remove "
            "any whose time is wrong."
        )
    most = (np.searchsorted(times, times + interval) - np.arange(len(times))).max()
    size = 8.0 * _MATRICES * (most * max(fixes.points.shape[1], 1)) ** 2
    require_memory(size, f"An analysis of {most:,} reports", "Give fewer of them.")
    return interval, of_fixes


def _diameter(model: ReducedModel, sensors: list[str], localisation: float | None) -> float:
    """Return the diameter of the mesh if the filter is to be localised, and else infinity."""
    if localisation == np.inf:
        return np.inf
    places = places_of(model)
    if places is not None and sensor_places(model, sensors) is not None:
        return float(np.linalg.norm(np.ptp(places, axis=0))) or np.inf
    if localisation is not None:
        raise InputError(
            "Modes, and outputs that are not a single probe, lie in no one place. So they cannot "
            "be localised. Leave `localisation` out."
        )
    return np.inf


def _first_tuning(
    inflation: float | None, model_noise: float | None, localisation: float | None, diameter: float
) -> Tuning:
    if inflation is not None:
        inflation = positive("inflation", inflation)
    if model_noise is not None:
        model_noise = positive("model_noise", model_noise, or_zero=True)
    if diameter == np.inf:
        localisation = 1.0
    elif localisation is not None:
        localisation = positive("localisation", localisation) / diameter
    return Tuning.first(inflation, localisation, model_noise)


def _ensemble_size(members: int | None, model: ReducedModel, diameter: float) -> int:
    if members is not None:
        require_within_limit("members", count("members", members, 4), "Ask for fewer members.")
        return members
    if diameter < np.inf:
        return _LOCALISED_MEMBERS
    return int(np.clip(LANES * np.ceil(2 * model.rank / LANES), _LOCALISED_MEMBERS, _MOST_MEMBERS))


def _climate_taper(model: ReducedModel, states: np.ndarray, diameter: float) -> np.ndarray | float:
    """Return the taper (r, r) with which a few `states` give noise in every direction.

    States that already span the climate need almost none.
    """
    places = places_of(model)
    if places is None or model.fields is None:
        return 1.0
    taper = Taper(FIRST_WIDTH * diameter, model.fields.mesh.domain).between(places, places)
    return 1 - np.clip(_TAPER_PER_NOVELTY * novelty(states), _LEAST_TAPER, 1) * (1 - taper)
