"""What `reduce` does differently for a steady equation, whose runs have one snapshot each.

Such runs are cheap, and each teaches little. So the first ones go on until the newest solutions
are nearly combinations of the earlier ones, and a model is checked on many more. Half of the
checks lie where the model differs most from a larger one, among hundreds of values.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from fem_lagrom.core.checks import InputError, count
from fem_lagrom.equation.equation import temporary_parameters
from fem_lagrom.fem.arrays import summed
from fem_lagrom.models.steady import nearest_row, steady_states
from fem_lagrom.reduction.bases.norm import Norm
from fem_lagrom.reduction.bases.span import field_entries
from fem_lagrom.reduction.search.candidates import Fit
from fem_lagrom.reduction.search.ranges import ParameterBox, Values, gaps_between
from fem_lagrom.reduction.search.runs import FullRuns
from fem_lagrom.simulation.model import steady_run
from fem_lagrom.simulation.snapshots.snapshots import Snapshots

_KNOWN = 0.1  # A solution is not new if the earlier ones miss this fraction of the tolerance.
_BEYOND_FACES = 0.1  # Candidates fill a box that is this much wider, and are moved onto its faces.
_ROUND_OFF = 1e-10


def checked_budget(budget: int | None, ranges: ParameterBox, ftle: object) -> int:
    """Return the user's budget or the default, and refuse what a steady problem cannot have."""
    if not len(ranges):
        raise InputError(
            "A steady equation has only one solution until a parameter varies. Give ranges, as in "
            "parameters={'k': (1, 4)}, or solve it with FullOrderModel(equation).run()."
        )
    if ftle is not None:
        raise InputError("A steady reduction takes no ftle. Compute it from model.run().flow().")
    if budget is None:
        return 100 * (1 + len(ranges))
    # With fewer checks, the stated error would not hold over the ranges.
    return count("A steady equation's budget", budget, least=2 * enough_checks(ranges))


def enough_checks(ranges: ParameterBox) -> int:
    return 8 + 4 * len(ranges)


class SteadyRuns(FullRuns):
    """Solves the full model. Newton's method starts from the nearest solution so far."""

    @cached_property
    def _solved(self) -> list[Snapshots]:
        return []

    def run(self, values: Values) -> Snapshots:
        guess = None
        if self._solved:
            points = np.array([self.ranges.point_of(run.parameters) for run in self._solved])
            guess = self._solved[nearest_row(points, self.ranges.point_of(values))].states.values[0]
        with temporary_parameters(self.equation, values):
            self._solved.append(steady_run(self._full, guess))
        self.used += 1
        return self._solved[-1]


def first_runs(
    runs: FullRuns, most: int, tolerance: float, max_rank: int, generator: np.random.Generator
) -> list[Snapshots]:
    """Solve at the centre and then ever farthest from all runs, until several add nothing new."""
    ranges = runs.ranges
    points = _candidates(ranges, generator)
    point = np.full(len(ranges), 0.5)
    gaps = np.full(len(points), np.inf)
    training: list[Snapshots] = []
    known = _KnownSolutions(runs)
    idle = 0
    while len(training) < most and idle < len(ranges) + 2 and known.rank < 2 * max_rank:
        training.append(runs.run(ranges.at(point)))
        is_new = known.add(training[-1].states.values[0]) > _KNOWN * tolerance
        idle = 0 if is_new else idle + 1
        gaps = np.minimum(gaps, np.linalg.norm(points - point, axis=1))
        point = points[gaps.argmax()]
    runs.report(f"Full runs 1 to {runs.used} of at most {runs.budget}: for training")
    return training


def hardest_points(
    fit: Fit,
    ranges: ParameterBox,
    taken: list[np.ndarray],
    tolerance: float,
    generator: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield points of the unit cube at which the model's estimated error is largest.

    A weight that grows slowly with the distance keeps each away from those that are `taken`.
    """
    points = _candidates(ranges, generator)
    errors = np.clip(_estimated_errors(fit, list(map(ranges.at, points))), _KNOWN * tolerance, 1.0)
    while True:
        gaps = gaps_between(points, taken)
        yield points[np.argmax(errors * gaps**0.25)]


def _candidates(ranges: ParameterBox, generator: np.random.Generator) -> np.ndarray:
    """Return points in the unit cube. Many lie on its faces, where errors are usually largest."""
    inner = qmc.Sobol(len(ranges), seed=generator).random_base2(min(6 + len(ranges), 10))
    stretched = np.clip(inner + _BEYOND_FACES * (2 * inner - 1), 0.0, 1.0)
    return np.unique(np.vstack([ranges.spread_points(generator), stretched]), axis=0)


def _estimated_errors(fit: Fit, places: list[Values]) -> np.ndarray:
    """Return the model's worst relative distance from the larger model, in any field."""
    values = {name: np.array([place[name] for place in places]) for name in places[0]}
    larger = np.insert(steady_states(fit.larger, values), 0, 1.0, axis=1)
    differences = larger.copy()
    differences[:, : fit.model.rank + 1] -= np.insert(steady_states(fit.model, values), 0, 1, 1)
    span = fit.basis.span
    norm = Norm(span.space, None)
    rows = np.vstack([span.offset, span.modes[: fit.larger.rank]])
    varying = rows - np.array(list(map(norm.level, rows)))
    errors = np.sum(differences @ norm.products(rows, rows) * differences, axis=2)
    sizes = np.sum(larger @ norm.products(varying, varying) * larger, axis=2)
    shares = np.abs(errors) / np.maximum(sizes, np.finfo(float).tiny)
    return np.nan_to_num(np.sqrt(shares.max(axis=0)), nan=1.0)


class _KnownSolutions:
    """For each field, orthonormal rows that span its solutions so far."""

    def __init__(self, runs: FullRuns) -> None:
        self._norm = Norm(runs.equation.space, None)
        self._fields = [field.entries for field in field_entries(runs.equation.space)]
        self._rows: list[list[np.ndarray]] = [[] for _ in self._fields]

    @property
    def rank(self) -> int:
        return max(map(len, self._rows))

    def add(self, state: np.ndarray) -> float:
        """Add a solution. Return the largest share of a field's variation that was new."""
        comm = self._norm.space.comm
        varying = state - self._norm.level(state)
        norms, variations = np.sqrt(self._norm.squares(np.array([state, varying]))).T
        floors = _ROUND_OFF * np.maximum(norms, _ROUND_OFF**0.5 * norms.max())
        shares = [0.0]
        for entries, rows, size, floor in zip(
            self._fields, self._rows, variations, floors, strict=True
        ):
            remainder = state[entries]
            earlier = np.reshape(rows, (len(rows), len(remainder)))
            for _ in range(2):
                remainder = remainder - summed(comm, earlier @ remainder) @ earlier
            length = float(np.sqrt(summed(comm, remainder @ remainder)))
            if length > floor:
                rows.append(remainder / length)
                shares.append(length / max(size, length))
        return max(shares)
