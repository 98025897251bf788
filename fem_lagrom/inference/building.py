"""Turns a fitted `Polynomial` into a `ReducedModel`, in the units of the data.

The model is then saved, run and used in ensembles like one from `galerkin`. Its terms hold b, A and
B, and its `correction` is the decay of the modes that are not moved.

Its `limiter` keeps it bounded. Let d be the deviation from the mean, and R the largest |d| in the
data. Beyond 2 R, the equation gains the damping -g (|d|^2 - 4 R^2) d. The constant g is so large
that |d| must fall where it equals 4 R. So no run leaves that ball, and the fit is not disturbed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_lagrom.inference.polynomial import Polynomial
from fem_lagrom.inference.problem import Candidate, Problem, thetas_of
from fem_lagrom.inference.runs import Run, Segments, Subspace, stacked
from fem_lagrom.inference.selection import choose
from fem_lagrom.online.integrators import AutomaticStep
from fem_lagrom.online.limits import Limits
from fem_lagrom.online.model import ReducedModel, forecasts, with_automatic_step
from fem_lagrom.online.noise import Noise
from fem_lagrom.online.system import ReducedSystem
from fem_lagrom.online.term import Term

NAME = "inferred"
_SAMPLES = 48
_FREE, _BOUND = 2.0, 4.0  # Times the largest deviation in the data.
_LEAST_DAMPING = 0.1  # The limiter's rate at the bound, in the unit of time of the fit.


def learn(runs: Sequence[Run], rank: int, is_centred: bool) -> tuple[Subspace, ReducedModel]:
    """The POD of the runs, and the best model on it."""
    subspace = Subspace.pod(runs, rank, is_centred)
    return subspace, model_of(subspace.project(runs), choose(runs, rank, is_centred))


def model_of(runs: Sequence[Run], candidate: Candidate) -> ReducedModel:
    """The candidate, fitted to runs of coefficients. Its energy is |a|^2 / 2."""
    problem, values = Problem(runs), stacked(runs)
    r, moved = problem.rank, min(candidate.form.moved, problem.rank)
    terms, limiter, step = [Term.zero(r)], np.empty((3, 0)), problem.unit / 4
    if moved:
        form = candidate.form._replace(moved=moved, coupled=min(candidate.form.coupled, moved))
        equation = problem.final_fit(candidate._replace(form=form))
        terms = _terms(equation, candidate.factors, problem)
        radius = np.linalg.norm(stacked(problem.runs), axis=1).max()
        growth = equation.growth_bound(thetas_of(runs, candidate.factors), _BOUND * radius)
        damping, is_moved = max(growth, _LEAST_DAMPING) / problem.unit, np.arange(r) < moved
        weights = is_moved / (radius * problem.size) ** 2
        limiter = np.array([problem.mean, weights, is_moved * damping / (_BOUND**2 - _FREE**2)])
        step = min(step, 0.4 / damping)  # RK4 stays stable at the bound.
    decay = np.diag(problem.decay_rates * (np.arange(r) >= moved) / problem.unit)

    taken = {name: [run.parameters[name] for run in runs] for name in runs[0].parameters}
    ranges = {name: (min(each), max(each)) for name, each in taken.items()}
    system = ReducedSystem(
        terms=tuple(terms),
        mass=np.eye(r),
        energy=np.diag([0.0, *[0.5] * r]),
        scale=float(np.abs(values).max()),
        signed=tuple(name for name, (low, _) in ranges.items() if low <= 0),
        correction=replace(Term.zero(r), constant=decay @ problem.mean, linear=-decay),
        limiter=limiter,
        threshold=_FREE**2,
    )
    about = {"name": NAME, "form": candidate.form.name, "moved": moved}
    about |= {"penalty": candidate.penalty} if moved else {}
    first = runs[0]
    model = ReducedModel(
        system, dict(first.parameters), step, first.values[0], float(first.times[0]), about
    )
    rows = np.unique(np.linspace(0, len(values) - 1, _SAMPLES).astype(int))
    times = np.concatenate([run.times for run in runs])
    model = with_automatic_step(model, AutomaticStep(times[rows], values[rows], step))
    return replace(model, limits=Limits(ranges))


def _terms(equation: Polynomial, factors: Sequence[str], problem: Problem) -> list[Term]:
    """Substitute d = (a - mean) / size, and measure the time in the unit of the data."""
    m = equation.monomials.form.moved
    mean, terms = problem.mean[:m], []
    for factor, b, A, B in zip(factors, *equation.tensors, strict=True):
        B = B / problem.size
        tensors = problem.size * b - A @ mean + B @ mean @ mean, A - 2 * B @ mean, B
        padded = (np.pad(each / problem.unit, (0, problem.rank - m)) for each in tensors)
        terms.append(Term(factor, *padded))
    return terms


def paths_along(
    model: ReducedModel, runs: Sequence[Run], segments: Segments, noisy: bool = False
) -> np.ndarray:
    """The model's coefficients (segments, length, r), from the first snapshot of each segment."""
    # A segment that ends early is continued, since the integrator needs increasing times.
    gaps = np.where(segments.is_known, np.diff(segments.times), np.nan)
    gaps = np.where(segments.is_known, gaps, np.nan_to_num(np.nanmedian(gaps, axis=0)))
    times = np.cumsum(np.column_stack([segments.times[:, 0], gaps]), axis=1)
    paths = np.empty((*gaps.shape, model.rank))
    for k in np.unique(segments.runs):
        own = replace(model, limits=Limits()).with_parameters(**_held(model, runs[k]))
        chosen = segments.runs == k
        paths[chosen] = forecasts(own, segments.values[chosen, 0], times[chosen], noisy)[:, 1:]
    return paths


def _held(model: ReducedModel, run: Run) -> dict[str, float]:
    """Those of the run's parameters on which the model depends."""
    return {name: value for name, value in run.parameters.items() if model.system.holds(name)}


def with_noise(
    model: ReducedModel, runs: Sequence[Run], offsets: np.ndarray, errors: np.ndarray, seed: int
) -> ReducedModel:
    """The model with noise for the later members of its ensembles.

    The noise has the covariance of the model's errors over one gap. It is scaled until the members
    spread as far as the root mean square `errors` of the hindcasts at these `offsets`.
    """
    singles = Segments.of(runs, offsets[:2], 400)
    gaps = np.diff(singles.times)
    missed = (singles.values[:, 1] - paths_along(model, runs, singles)[:, 0]) / gaps
    variances, directions = np.linalg.eigh(missed.T @ missed / len(missed))
    mixing, memory = directions * np.sqrt(np.maximum(variances, 0)), float(np.median(gaps))

    def noisy(scale: float) -> ReducedModel:
        centre = stacked(runs).mean(axis=0)
        noise = Noise(scale * mixing, memory, centre, 0.0, memory, seed, spares_first=True)
        return replace(model, system=replace(model.system, noise=noise))

    segments = Segments.of(runs, offsets, _SAMPLES)
    guesses, scale = paths_along(model, runs, segments), 1.0
    for _ in range(2):
        departures = paths_along(noisy(scale), runs, segments, noisy=True) - guesses
        spreads = np.sqrt(segments.mean_by_lead(np.sum(departures**2, axis=2)))
        if not np.all(spreads > 0):
            break
        scale *= float(np.median(errors / spreads))
    return noisy(scale)
