"""Turns a fitted `Polynomial` into a `ReducedModel`, in the units of the data.

The model is then saved, run and used in ensembles like one from `galerkin`. Its terms hold b, A and
B, and its `correction` is the decay of the modes that are not moved.

Its `limiter` keeps it bounded. Let d be the deviation from the mean, and R the largest |d| in the
data. Beyond 2 R, the equation gains the damping -g (|d|^2 - 4 R^2) d. The constant g is so large
that |d| must fall where it equals 4 R. So no run leaves that ball, and the fit is not disturbed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from fem_lagrom.core.formula import TIME
from fem_lagrom.inference.cycles import Cycle, cycles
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

NAME, FORCED = "inferred", "periodically forced"
_SAMPLES = 48
_FREE, _BOUND = 2.0, 4.0  # Times the largest deviation in the data.
_LEAST_DAMPING = 0.1  # The limiter's rate at the bound, in the unit of time of the fit.


def learn(runs: Sequence[Run], rank: int, is_centred: bool) -> tuple[Subspace, ReducedModel]:
    """The POD of the runs, and the best model on it."""
    subspace = Subspace.pod(runs, rank, is_centred)
    return subspace, model_of(subspace.project(runs), choose(runs, rank, is_centred))


def model_of(runs: Sequence[Run], candidate: Candidate) -> ReducedModel:
    """The candidate, fitted to runs of coefficients. Its energy is |a|^2 / 2."""
    problem, values, first = Problem(runs), stacked(runs), runs[0]
    r, moved = problem.rank, min(candidate.form.moved, problem.rank)
    taken = {name: [run.parameters[name] for run in runs] for name in first.parameters}
    ranges = {name: (min(each), max(each)) for name, each in taken.items()}
    system = ReducedSystem(
        terms=(Term.zero(r),),
        mass=np.eye(r),
        energy=np.diag([0.0, *[0.5] * r]),
        scale=float(np.abs(values).max()),
        signed=tuple(name for name, (low, _) in ranges.items() if low <= 0),
        correction=_decay(problem, moved),
    )
    about: dict[str, Any] = {"name": NAME, "form": candidate.form.name, "moved": moved}
    step = problem.unit / 4
    if moved:
        form = candidate.form._replace(moved=moved, coupled=min(candidate.form.coupled, moved))
        system, step = _with_equation(system, problem, candidate._replace(form=form))
        about["penalty"] = candidate.penalty
    elif found := list(islice(cycles(runs), candidate.frequencies)):
        system = _with_forcing(system, found[-1], Problem(found[-1].removed_from(runs), problem))
        step = min(step, 0.25 / np.abs(found[-1].frequencies).max())
        about |= {"form": FORCED, "periods": np.abs(2 * np.pi / found[-1].frequencies).tolist()}

    start = first.values[0], float(first.times[0])
    model = ReducedModel(system, dict(first.parameters), step, *start, about, limits=Limits(ranges))
    if not moved:
        return model
    rows = np.unique(np.linspace(0, len(values) - 1, _SAMPLES).astype(int))
    times = np.concatenate([run.times for run in runs])
    return with_automatic_step(model, AutomaticStep(times[rows], values[rows], step))


def described(closure: Mapping[str, Any]) -> str:
    """An inferred model in a few words, from its `closure`."""
    if closure["form"] == FORCED:
        periods = ", ".join(f"{period:.4g}" for period in closure["periods"])
        return f"a periodic forcing, with the period{'s' * (len(closure['periods']) > 1)} {periods}"
    if not closure["moved"]:
        return "only each mode's decay to its mean, since no equation forecast better"
    article = "an" if closure["form"].startswith("e") else "a"
    return f"{article} {closure['form']} equation for {closure['moved']} modes"


def _decay(problem: Problem, moved: int) -> Term:
    """The decay of all but the moved modes to their means."""
    rates = problem.decay_rates * (np.arange(problem.rank) >= moved) / problem.unit
    return replace(Term.zero(problem.rank), constant=rates * problem.mean, linear=-np.diag(rates))


def _with_equation(
    system: ReducedSystem, problem: Problem, candidate: Candidate
) -> tuple[ReducedSystem, float]:
    """The system with the fitted terms and their limiter, and the longest step for RK4."""
    equation, is_moved = (
        problem.final_fit(candidate),
        np.arange(problem.rank) < candidate.form.moved,
    )
    radius = np.linalg.norm(stacked(problem.runs), axis=1).max()
    growth = equation.growth_bound(thetas_of(problem.runs, candidate.factors), _BOUND * radius)
    damping = max(growth, _LEAST_DAMPING) / problem.unit
    weights = is_moved / (radius * problem.size) ** 2
    limiter = np.array([problem.mean, weights, is_moved * damping / (_BOUND**2 - _FREE**2)])
    terms = tuple(_terms(equation, candidate.factors, problem))
    system = replace(system, terms=terms, limiter=limiter, threshold=_FREE**2)
    return system, min(problem.unit / 4, 0.4 / damping)  # RK4 must be stable at the bound too.


def _with_forcing(system: ReducedSystem, cycle: Cycle, rest: Problem) -> ReducedSystem:
    """a' = p' - k (a - p - mean), where p is the cycle, and k has the decay rates of the rest."""
    terms, rates, zero = [], rest.decay_rates / rest.unit, Term.zero(rest.rank)
    for w, c, s in zip(cycle.frequencies.tolist(), *np.split(cycle.amplitudes, 2), strict=True):
        phase = f"({w!r}) * ({TIME} - ({cycle.origin!r}))"
        terms.append(replace(zero, formula=f"cos({phase})", constant=w * s + rates * c))
        terms.append(replace(zero, formula=f"sin({phase})", constant=rates * s - w * c))
    return replace(system, terms=tuple(terms), correction=_decay(rest, 0))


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
