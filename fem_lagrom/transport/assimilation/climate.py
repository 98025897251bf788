"""The prior: states that stand for the climate, and the patterns of model noise that they give."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fem_lagrom.core.checks import InputError
from fem_lagrom.models.coarse.system import CoarseSystem
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.stepping.driver import RunRequest, integrate
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.particles.domain import Domain

_OWN_RUN = 3000  # A run that stands for the climate lasts for this many intervals between reports.
_OWN_SAMPLES = 300
_STEADY = 0.01  # A run has settled if its late states vary by this share of what all of them do.
_SHARE_OF_ALL_FIELDS = 1e-3  # The weight of the plain norm beside the energy, in ordering patterns.
_NEARLY_ALL = 0.99
_NEGLIGIBLE = 1e-14  # Patterns with this share of the largest variance are left out.


class Metric(NamedTuple):
    """The inner product of the energy, plus a little of the plain one for fields that have none."""

    energy: Any  # (r, r), which may be sparse.
    plain: np.ndarray  # (r,)

    @classmethod
    def of(cls, patterns: np.ndarray, sizes: np.ndarray, model: ReducedModel) -> "Metric":
        """Scale both parts to the `patterns` (k, r), whose fields have these `sizes` (r,)."""
        energy = model.system.energy[1:, 1:]
        plain = _SHARE_OF_ALL_FIELDS / sizes**2 / np.sum((patterns / sizes) ** 2)
        return cls(energy / (np.vdot(patterns @ energy, patterns) or 1.0), plain)

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows (n, r) whose plain products with a state are the inner ones of `rows`."""
        return rows @ self.energy + rows * self.plain

    def squares(self, rows: np.ndarray) -> np.ndarray:
        """Return the squared norms (n,) of the `rows` (n, r)."""
        return np.sum(self.weighted(rows) * rows, axis=1)


class Climate(NamedTuple):
    """A normal distribution of states: `centre` + z @ `patterns`, for z of unit variance."""

    centre: np.ndarray  # (r,)
    patterns: np.ndarray  # (k, r), with the most energetic first.
    duals: np.ndarray  # (k, r): their products with a state less the centre give its z.

    @classmethod
    def of(
        cls, states: np.ndarray, model: ReducedModel, time: float, taper: np.ndarray | float = 1.0
    ) -> "Climate":
        """Fit the `states` (n, r), with their covariance times a `taper` (r, r).

        The centre meets the model's conditions at this `time`, and the patterns do not break them.
        """
        sizes = _field_sizes(states.var(axis=0), model)
        variances, directions = _eigenpairs(np.atleast_2d(np.cov((states / sizes).T)) * taper)
        patterns = np.sqrt(variances[:, None]) * directions * sizes
        moved = states.mean(axis=0) + np.insert(patterns, 0, 0.0, axis=0)
        moved = model.runnable.dynamics.imposed(np.full(len(moved), time), moved)
        patterns = np.nan_to_num(moved[1:] - moved[0])
        weighted = Metric.of(patterns, sizes, model).weighted(patterns)  # Small eddies come last.
        variances, mixtures = _eigenpairs(weighted @ patterns.T)
        return cls(moved[0], mixtures @ patterns, mixtures @ weighted / variances[:, None])

    @property
    def dimension(self) -> int:
        """The number of patterns that hold nearly all of the variance."""
        variances = np.cumsum(np.sum(self.patterns**2, axis=1))
        return 1 + int(np.searchsorted(variances, _NEARLY_ALL * variances[-1]))

    def metric(self, model: ReducedModel) -> Metric:
        """Return the inner product in which the patterns' squares add up to about 1."""
        sizes = _field_sizes(np.sum(self.patterns**2, axis=0), model)
        return Metric.of(self.patterns, sizes, model)

    def damped(self, anomalies: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the `anomalies` (..., r), less these `shares` (k,) of each pattern in them."""
        return anomalies - (anomalies @ self.duals.T * shares) @ self.patterns

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Return states (count, r) with the climate's mean. Enough of them have its covariance."""
        return self.centre + standard_draws(count, len(self.patterns), generator) @ self.patterns


def _eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues that are not negligible, with the largest first, and their rows."""
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > _NEGLIGIBLE * values[-1])[::-1]
    return values[kept], vectors.T[kept]


def standard_draws(count: int, width: int, generator: np.random.Generator) -> np.ndarray:
    """Return normal values (count, width) of mean 0. If count > width, their covariance is I."""
    draws = generator.normal(size=(count, width))
    draws -= draws.mean(axis=0)
    if count <= width:
        return draws
    return np.sqrt(count - 1) * np.linalg.qr(draws).Q


def _field_sizes(variances: np.ndarray, model: ReducedModel) -> np.ndarray:
    """Return for each coefficient how much its field varies, since fields differ in their units."""
    sizes = np.ones(model.rank)
    if isinstance(model.system, CoarseSystem):
        for start, stop, stride, _ in model.system.mesh.fields:
            own = slice(start, stop, stride)
            sizes[own] = np.sqrt(variances[own].mean()) or 1.0
    return sizes


def novelty(states: np.ndarray) -> float:
    """Return the share of the later `states`' variance that the earlier ones cannot represent."""
    earlier, later = np.array_split(states - states.mean(axis=0), 2)
    fitted = np.linalg.lstsq(earlier.T, later.T)[0].T @ earlier
    return float(np.sum((later - fitted) ** 2) / (np.sum(later**2) or 1.0))


def prior_states(prior: Any, source: Any, model: ReducedModel, interval: float) -> np.ndarray:
    """Return the coefficients (n, r) of the `prior`. A `source` with a basis projects snapshots."""
    if prior is None:
        states = _own_states(model, interval)
    elif isinstance(prior, Trajectory):
        states = prior.coefficients
    elif hasattr(prior, "states"):
        if not hasattr(source, "basis"):
            raise InputError(
                "Snapshots need a basis to become coefficients. Pass the whole result of `coarsen` "
                "or `reduce` as the model, or give prior=basis.project(snapshots)."
            )
        states = source.basis.project(prior)[:, : model.rank]
    else:
        try:
            states = np.array(prior, dtype=float)
        except (TypeError, ValueError):
            states = np.empty(0)
    if states.shape[1:] != (model.rank,) or not np.isfinite(states).all():
        raise InputError(
            f"Give the `prior` as snapshots, as a run of the model, or as rows of {model.rank} "
            "finite coefficients."
        )
    if len(states) < 2 or not np.ptp(states, axis=0).any():
        whose = "the model's own run" if prior is None else "the `prior`"
        raise InputError(
            f"The states of {whose} do not vary, so they leave nothing to estimate. Give a `prior` "
            "whose states differ as much as the true one may."
        )
    return states


def _own_states(model: ReducedModel, interval: float) -> np.ndarray:
    """Return states of a run of the model, after its transient unless it then comes to rest.

    A model of modes runs over the span of its training, and adds the training states that it keeps.
    """
    if model.limits.span:
        times = np.linspace(model.start, model.limits.span[1], _OWN_SAMPLES)
        run = run_from(model, model.initial, times)
        known = model._automatic.states if model._automatic else run[:0]
        return np.vstack([run[np.isfinite(run).all(axis=1)], known])
    length = _OWN_RUN * interval
    ages = np.append(0, np.geomspace(interval, length / 10, _OWN_SAMPLES // 10))
    early = run_from(model, model.initial, model.start + ages)
    # Without a small disturbance, a symmetric run would stay symmetric.
    start = early[-1] * np.random.default_rng(0).normal(1, 1e-3, model.rank)
    times = model.start + np.linspace(length / 10, length, 3 * _OWN_SAMPLES // 2)
    late = run_from(model, start, times)[-_OWN_SAMPLES:]
    if not np.isfinite(late).all():
        raise InputError("The model's own run blows up, so it gives no climate. Give a `prior`.")
    is_settled = late.var(axis=0).sum() < _STEADY**2 * early.var(axis=0).sum()
    return early if is_settled else late


def run_from(model: ReducedModel, state: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the coefficients (times, r) of one run. They are not finite once it fails."""
    (result,) = integrate([RunRequest(model.runnable, state, times, model.system.noise)])
    return result.coefficients


def places_of(model: ReducedModel) -> np.ndarray | None:
    """Return where each unknown of a coarse model lies (r, axes), or None if that is not known.

    That is the mean of the centres of the cells in which it lives.
    """
    if model.fields is None or not isinstance(model.system, CoarseSystem):
        return None
    centres = model.fields.mesh.cells.centres
    terms = [term for field in model.fields.named.values() for term in field.terms]
    tables = [term.entries for term in terms if term.modes is None]
    unknowns = np.concatenate([np.empty(0, int), *(each.ravel() for each in tables)])
    found, firsts = np.unique(unknowns, return_index=True)
    if np.count_nonzero(found) < model.rank:
        return None
    seen_from = np.concatenate([np.repeat(centres, each.shape[1], axis=0) for each in tables])
    places = np.zeros((1 + model.rank, centres.shape[1]))
    places[found] = seen_from[firsts]
    offsets = model.fields.mesh.domain.shortest(seen_from - places[unknowns])
    np.add.at(places, unknowns, offsets / np.bincount(unknowns)[unknowns, None])
    return places[1:]


def squared_distances(left: np.ndarray, right: np.ndarray, domain: Domain) -> np.ndarray:
    """Return the squares of the distances (n, m) between two lists of points.

    A periodic axis is bent into a circle, across which we measure. A Gaussian of those distances is
    a correlation matrix, and one of the shortest ways round is not.
    """
    periods = np.array(domain.periods[: left.shape[1]])
    is_round = np.isfinite(periods)
    radii = periods[is_round] / (2 * np.pi)

    def bent(points: np.ndarray) -> np.ndarray:
        angles = points[:, is_round] / radii
        return np.hstack([points[:, ~is_round], radii * np.cos(angles), radii * np.sin(angles)])

    return cdist(bent(left), bent(right), "sqeuclidean")
