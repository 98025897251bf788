"""Turns a fitted `InferredEquation` into a `ReducedModel`, in the units of the data.

The model is then saved, run and used in ensembles like one from `galerkin`. Its terms hold b, A and
B, and its `correction` is the decay of the modes that are not moved.

Its `limiter` keeps it bounded. Let d be the deviation from the mean, and R the largest |d| in the
data. Beyond 2 R, the equation gains the damping -g (|d|^2 - 4 R^2) d. The constant g is so large
that |d| must fall where it equals 4 R. So no run leaves that ball, and the fit is not perturbed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.models.modal.automatic_step import AutomaticStep
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import INFERRED, ReducedModel, with_automatic_step
from fem_lagrom.models.short_runs import forecast_coefficients
from fem_lagrom.models.validity import Limits
from fem_lagrom.reduction.inference.equations import InferredEquation
from fem_lagrom.reduction.inference.periodic import PeriodicPart, periodic_parts
from fem_lagrom.reduction.inference.runs import Segments, Subspace, principal_axes, stacked
from fem_lagrom.reduction.inference.selection import choose
from fem_lagrom.reduction.inference.training import Proposal, TrainingData, factor_values
from fem_lagrom.reduction.replay import Run
from fem_lagrom.transport.skill.spread import with_matched_noise

FORCED = "periodically forced"
_SAMPLES = 48
_FREE, _BOUND = 2.0, 4.0  # The radii where the damping starts and where it must win, over R.
_LEAST_DAMPING = 0.1  # The least rate of damping at the bound, per unit of time of the fit.


def learn(runs: Sequence[Run], rank: int, is_centred: bool) -> tuple[Subspace, ReducedModel]:
    """Compute the POD of the runs, and choose and fit the best model on it."""
    subspace = Subspace.pod(runs, rank, is_centred)
    candidate = choose(runs, rank, is_centred)
    return subspace, fitted_model(subspace.project(runs), candidate, is_centred)


def fitted_model(runs: Sequence[Run], candidate: Proposal, is_centred: bool) -> ReducedModel:
    """Fit the candidate to runs of coefficients in any orthonormal basis.

    A candidate moves the leading modes of the L2 POD, but another inner product may put noise
    first. So it is fitted along the principal axes of the coefficients, and then rotated back.
    """
    values = stacked(runs)
    first = runs[0]
    deviations = values - values.mean(axis=0) * is_centred
    axes = principal_axes(deviations.T @ deviations)[1]  # This gives all r axes, even of few data.
    axes *= np.where(axes.diagonal() < 0, -1, 1)[:, None]  # An L2 POD then keeps its own modes.
    aligned = [run._replace(coefficients=run.coefficients @ axes.T) for run in runs]
    system, step, about = _fitted_system(aligned, candidate)
    taken = {name: [run.parameters[name] for run in runs] for name in first.parameters}
    ranges = {name: (min(each), max(each)) for name, each in taken.items()}
    signed = tuple(name for name, (low, _) in ranges.items() if low <= 0)
    system = replace(_rotated(system, axes), scale=float(np.abs(values).max()), signed=signed)
    start = first.coefficients[0], float(first.times[0])
    model = ReducedModel(system, dict(first.parameters), step, *start, about, limits=Limits(ranges))
    if not about["moved"]:
        return model
    rows = np.unique(np.linspace(0, len(values) - 1, _SAMPLES).astype(int))
    times = np.concatenate([run.times for run in runs])
    return with_automatic_step(model, AutomaticStep(times[rows], values[rows], step))


def _fitted_system(runs: Sequence[Run], candidate: Proposal) -> tuple[ModalSystem, float, dict]:
    """Return the candidate's equations, the longest step for RK4, and the model's `closure`."""
    training = TrainingData(runs)
    parts = list(islice(periodic_parts(runs), candidate.frequencies))
    if parts:
        training = TrainingData(parts[-1].removed_from(runs), like=training)
    r = training.rank
    step = training.unit / 4
    form = candidate.form._replace(moved=min(candidate.form.moved, r))
    form = form._replace(coupled=min(form.coupled, r))
    about: dict[str, Any] = {"name": INFERRED, "form": form.name, "moved": form.moved}
    terms = [Term.zero(r)]
    decay = _decay(training, form.moved)
    forcing = []
    if form.moved:
        equation = training.final_fit(candidate._replace(form=form))
        terms = _terms(equation, candidate.factors, training)
        about["penalty"] = candidate.penalty
    if parts:
        frequencies = np.abs(parts[-1].frequencies)
        forcing = _forcing(parts[-1], terms[0].linear + decay.linear)
        step = min(step, 0.25 / frequencies.max())
        about |= {"form": FORCED, "periods": (2 * np.pi / frequencies).tolist()}
    energy = np.diag([0.0, *[0.5] * r])
    system = ModalSystem(
        terms=(*terms, *forcing), mass=np.eye(r), energy=energy, scale=1.0, correction=decay
    )
    if not form.moved:  # A decay is bounded without a limiter.
        return system, step, about

    R = np.linalg.norm(stacked(runs) - training.mean, axis=1).max()
    thetas = factor_values(runs, candidate.factors)
    growth = equation.growth_bound(thetas, _BOUND * R / training.size) / training.unit
    growth += sum(np.linalg.norm(term.constant) for term in forcing) / (_BOUND * R)
    damping = max(growth, _LEAST_DAMPING / training.unit)
    limiter = np.broadcast_arrays(training.mean, R**-2, damping / (_BOUND**2 - _FREE**2))
    system = replace(system, limiter=np.array(limiter), threshold=_FREE**2)
    return system, min(step, 0.4 / damping), about  # RK4 must be stable at the bound too.


def describe_model(closure: Mapping[str, Any]) -> str:
    """Name an inferred model in a few words, from its `closure`."""
    form = closure["form"]
    moved = closure["moved"]
    modes = f"equation for {moved} mode{'s' * (moved > 1)}"
    if form == FORCED:
        periods = ", ".join(f"{period:.4g}" for period in closure["periods"])
        text = f"a periodic forcing with the period{'s' * (len(closure['periods']) > 1)} {periods}"
        return f"a linear {modes}, under {text}" if moved else text
    if not moved:
        return "a plain decay of each mode to its mean (no equation forecast better)"
    return f"{'an' if form.startswith('e') else 'a'} {form} {modes}"


def _rotated(system: ModalSystem, Q: np.ndarray) -> ModalSystem:
    """Turn the system z' = f(z) for z = Q a into the system a' = Q^T f(Q a)."""

    def rotated(term: Term) -> Term:
        B = Q.T @ term.quadratic @ Q if term.is_quadratic else term.quadratic
        return replace(term, linear=term.linear @ Q, quadratic=B).times(Q.T)

    limiter = system.limiter
    if limiter.size:  # It is the same in all directions, so only its centre changes.
        limiter = np.vstack([limiter[0] @ Q, limiter[1:]])
    terms = tuple(map(rotated, system.terms))
    correction = system.correction
    assert correction is not None
    return replace(system, terms=terms, correction=rotated(correction), limiter=limiter)


def _decay(training: TrainingData, moved: int) -> Term:
    """Return the term by which all but the `moved` modes decay to their means."""
    rates = training.decay_rates * (np.arange(training.rank) >= moved) / training.unit
    return replace(Term.zero(training.rank), constant=rates * training.mean, linear=-np.diag(rates))


def _forcing(part: PeriodicPart, A: np.ndarray) -> list[Term]:
    """Return the terms p' - A p, which turn a linear equation for a - p into one for a."""
    terms = []
    zero = Term.zero(len(A))
    for w, c, s in zip(part.frequencies.tolist(), *np.split(part.amplitudes, 2), strict=True):
        phase = f"({w!r}) * ({TIME} - ({part.origin!r}))"
        terms.append(replace(zero, formula=f"cos({phase})", constant=w * s - A @ c))
        terms.append(replace(zero, formula=f"sin({phase})", constant=-w * c - A @ s))
    return terms


def _terms(
    equation: InferredEquation, factors: Sequence[str], training: TrainingData
) -> list[Term]:
    """Return to the units of the data, by substituting d = (a - mean) / size and t / unit."""
    m = equation.monomials.form.moved
    mean = training.mean[:m]
    terms = []
    for factor, b, A, B in zip(factors, *equation.tensors, strict=True):
        B = B / training.size
        tensors = training.size * b - A @ mean + B @ mean @ mean, A - 2 * B @ mean, B
        padded = (np.pad(each / training.unit, (0, training.rank - m)) for each in tensors)
        terms.append(Term(factor, *padded))
    return terms


def forecast_segments(
    model: ReducedModel, runs: Sequence[Run], segments: Segments, noisy: bool = False
) -> np.ndarray:
    """Forecast the coefficients (segments, length, r) from the start of each segment."""
    # A segment that ends early is continued, since the integrator needs increasing times.
    intervals = np.where(segments.is_known, np.diff(segments.times), np.nan)
    intervals = np.where(
        segments.is_known, intervals, np.nan_to_num(np.nanmedian(intervals, axis=0))
    )
    times = np.cumsum(np.column_stack([segments.times[:, 0], intervals]), axis=1)
    paths = np.empty((*intervals.shape, model.rank))
    for k in np.unique(segments.runs):
        own = replace(model, limits=Limits()).with_parameters(**_used_parameters(model, runs[k]))
        chosen = segments.runs == k
        starts = segments.values[chosen, 0]
        paths[chosen] = forecast_coefficients(own, starts, times[chosen], noisy)[:, 1:]
    return paths


def _used_parameters(model: ReducedModel, run: Run) -> dict[str, float]:
    """Return those of the run's parameters on which the model depends."""
    return {name: value for name, value in run.parameters.items() if model.system.holds(name)}


def with_noise(
    model: ReducedModel, runs: Sequence[Run], offsets: np.ndarray, errors: np.ndarray, seed: int
) -> ReducedModel:
    """Add the noise that the later members of the model's ensembles get.

    The noise has the covariance of the model's errors from one snapshot to the next. It is scaled
    until the members spread as far as the root mean square `errors` of the hindcasts at the
    `offsets`.
    """
    steps = Segments.of(runs, offsets[:2], 400)
    intervals = np.diff(steps.times)
    residuals = (steps.values[:, 1] - forecast_segments(model, runs, steps)[:, 0]) / intervals
    segments = Segments.of(runs, offsets, _SAMPLES)
    guesses = forecast_segments(model, runs, segments)

    def hindcast(noisy: ReducedModel) -> tuple[np.ndarray, np.ndarray]:
        departures = forecast_segments(noisy, runs, segments, noisy=True) - guesses
        return errors, np.sqrt(segments.mean_by_lead(np.sum(departures**2, axis=2)))

    covariance = residuals.T @ residuals / len(residuals)
    memory = float(np.median(intervals))
    mean = stacked(runs).mean(axis=0)
    return with_matched_noise(model, covariance, memory, hindcast, centre=mean, seed=seed, rounds=2)
