"""What `reduce` does differently for a steady equation, whose runs have one snapshot each.

Such runs are cheap, and each teaches little. So the first ones go on until the newest solutions
are nearly combinations of the earlier ones, and a model is checked on many more. Half of the
checks lie where two cheap indicators are largest, among hundreds of values: the model's distance
from a larger one, and how far its solution lies beyond those of the training.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import cycle, islice
from time import perf_counter
from typing import Any

import numpy as np
from scipy.stats import qmc

from fem_lagrom.core.checks import InputError, count
from fem_lagrom.core.continuation import solution_on_branch
from fem_lagrom.equation.equation import Equation, initial_function, temporary_parameters
from fem_lagrom.fem.arrays import Space, summed, values_of
from fem_lagrom.models.steady import nearest_row, steady_states
from fem_lagrom.reduction.bases.norm import Norm, field_sizes
from fem_lagrom.reduction.bases.span import Span
from fem_lagrom.reduction.search.candidates import Fit, ModelKind, Search
from fem_lagrom.reduction.search.output_errors import TrueOutput, measure_outputs, true_outputs
from fem_lagrom.reduction.search.ranges import ParameterBox, Values, gaps_between
from fem_lagrom.reduction.search.runs import FullRuns
from fem_lagrom.simulation.model import steady_solver
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.simulation.steady import SteadySolver

_KNOWN = 0.1  # A solution is not new if the earlier ones miss this fraction of the tolerance.
_BEYOND_FACES = (0.1, 0.5)  # Candidates fill boxes this much wider, and move onto the faces.
_NEARBY = 24  # So many more candidates are drawn around each of the hardest.
_SPREAD = 0.1  # That is their standard deviation in the unit cube.
_SAME = 1e-3  # Solutions that are farther apart than this lie on different branches.
_ROUND_OFF = 1e-10
_TINY = 1e-150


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
    """Solves the full model as `FullOrderModel.run` does, so that a check is what a user gets.

    A reduced model follows one branch of solutions. So a nonlinear problem is also solved along the
    branch of the nearest run so far, and the two must agree wherever both are found.

    Attributes:
        output_floors: The least size to which an output's error is relative, if it has one.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.output_floors: dict[str, float] = {}
        self._solver = steady_solver(self._full)
        self._solved: list[Snapshots] = []
        self._points: list[np.ndarray] = []

    def run(self, values: Values) -> Snapshots:
        point = self.ranges.point_of(values)
        is_followed = self._solved and not self._solver.is_linear
        followed = self._from_nearest(point, values) if is_followed else None
        began = perf_counter()
        with self._solver_at(values) as solver:
            state = solver.solution_from(values_of(initial_function(self.equation)))
            if state is None:
                state = followed
            elif followed is not None and solver.distance(state, followed) > _SAME:
                raise self._several_solutions(values)
            run = solver.snapshots_of(state, perf_counter() - began)
            measure_outputs(run, solver.discrete)
        self._apply_floors(run)
        self._solved.append(run)
        self._points.append(point)
        self.used += 1
        return run

    def _several_solutions(self, values: Values) -> InputError:
        ranges = self.ranges
        return InputError(
            f"{type(self.equation).__name__} has several solutions at {ranges.as_text(values)}. "
            "From initial_state, FullOrderModel.run finds another one than that which continues "
            f"its solution at {ranges.as_text(ranges.defaults)}, and a model can follow only one. "
            "Bring initial_state nearer to the branch that you want (it may hold the parameters), "
            "or narrow the ranges."
        )

    @contextmanager
    def _solver_at(self, values: Values) -> Iterator[SteadySolver]:
        with temporary_parameters(self.equation, values):
            if not self._solver.is_current:
                self._solver = steady_solver(self._full)
            yield self._solver

    def _from_nearest(self, point: np.ndarray, values: Values) -> np.ndarray | None:
        """Follow the branch of the nearest solution so far to these `values`."""
        nearest = nearest_row(np.array(self._points), point)

        def solve(share: float, guess: np.ndarray) -> np.ndarray | None:
            on_the_way = self.ranges.at((1 - share) * self._points[nearest] + share * point)
            with self._solver_at(values if share == 1 else on_the_way) as solver:
                return solver.newton(guess, is_final=share == 1)

        (first,) = self._solved[nearest].states.values
        return solution_on_branch(solve, first, lambda *states: self._solver.distance(*states))

    def first_runs(self, most: int, tolerance: float, max_rank: int) -> list[Snapshots]:
        """Solve ever farthest from all earlier runs, until several in a row add nothing new.

        The first has the equation's own values, for which its first guess was presumably made.
        """
        ranges = self.ranges
        points = _candidates(ranges, seed=0)
        point = ranges.point_of(ranges.defaults)
        gaps = np.full(len(points), np.inf)
        known = _KnownSolutions(self.equation.space)
        idle = 0
        while self.used < most and idle < len(ranges) + 2 and known.rank < 2 * max_rank:
            (state,) = self.run(ranges.at(point)).states.values
            idle = 0 if known.add(state) > _KNOWN * tolerance else idle + 1
            gaps = np.minimum(gaps, gaps_between(points, [point]))
            point = points[gaps.argmax()]
        self._choose_floors()
        self.report(f"Full runs 1 to {self.used} of at most {self.budget}: for training")
        return list(self._solved)

    def _choose_floors(self) -> None:
        """Near a zero, no error is small beside the value. So use the output's median size."""
        for name in true_outputs(self._solved[0]):
            truths = [true_outputs(run)[name] for run in self._solved]
            values = np.concatenate([truth.values for truth in truths])
            is_ever_zero = any(abs(truth.values[0]) < truth.size / 2 for truth in truths)
            if is_ever_zero or values.min() < 0 < values.max():
                self.output_floors[name] = float(np.median([truth.size for truth in truths]))
        for run in self._solved:
            self._apply_floors(run)

    def _apply_floors(self, run: Snapshots) -> None:
        truths = true_outputs(run)
        for name, floor in self.output_floors.items():
            values = truths[name].values
            measure = f"its value or {floor:.2g}, whichever is larger, as it can be zero"
            truths[name] = TrueOutput(values, max(floor, abs(values[0])), measure)


class SteadySearch(Search):
    """A search whose models must also agree with their larger one, all over the ranges."""

    def __init__(
        self, full_runs: FullRuns, runs: list[Snapshots], tolerance: float, max_rank: int
    ) -> None:
        super().__init__(full_runs, runs, tolerance, max_rank)
        assert isinstance(full_runs, SteadyRuns)
        self._output_floors = full_runs.output_floors
        self._points = _candidates(self._ranges, seed=len(runs))
        self._values = self._values_at(self._points)
        self._states = cache(lambda model: steady_states(model, self._values))
        self._estimates = cache(self._estimated_errors)

    def hardest_points(self, fit: Fit, taken: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the points of the unit cube at which the model's error is likely to be largest.

        The hardest of the candidates are found first, and then more are tried around those.
        """
        indicators = np.array([self._estimates(fit), _leverages(fit, self._states(fit.larger))])
        centres = list(taken)
        for point in islice(_peaks(self._points, indicators, centres), len(self._ranges) + 4):
            centres.append(point)
        generator = np.random.default_rng(len(taken))
        nearby = _points_around(np.array(centres[len(taken) :]), generator)
        values = self._values_at(nearby)
        ours, larger = (steady_states(model, values) for model in (fit.model, fit.larger))
        more = [self._distances(fit, values, ours, larger), _leverages(fit, larger)]
        return _peaks(np.vstack([self._points, nearby]), np.hstack([indicators, more]), taken)

    def _values_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        places = list(map(self._ranges.at, points))
        return {name: np.array([each[name] for each in places]) for name in places[0]}

    def _candidates(self) -> Iterator[ModelKind]:
        """Leave out those that only serve the stability of an evolution."""
        has_own_energy = type(self._equation).energy is not Equation.energy
        for kind in super()._candidates():
            if kind.layout != "shared" and (kind.projection == "l2" or has_own_energy):
                yield kind

    def _passes(self, fit: Fit) -> bool:
        return super()._passes(fit) and self._estimates(fit).max() <= self._goal

    def _sort_key(self, fit: Fit) -> tuple[float, ...]:
        return (not self._passes(fit), *super()._sort_key(fit))

    def _sparsest(self, fit: Fit) -> Fit:
        sparse = super()._sparsest(fit)
        return sparse if self._passes(sparse) else fit

    def _estimated_errors(self, fit: Fit) -> np.ndarray:
        return self._distances(fit, self._values, self._states(fit.model), self._states(fit.larger))

    def _distances(
        self, fit: Fit, values: dict[str, np.ndarray], ours: np.ndarray, larger: np.ndarray
    ) -> np.ndarray:
        """Return the worst relative distance from the larger model in any field or output."""
        errors = list(_field_distances(ours, larger, fit.basis.span))
        our_outputs = fit.model.outputs(ours, 0.0, values)
        for name, theirs in fit.larger.outputs(larger, 0.0, values).items():
            sizes = np.maximum(np.abs(theirs), self._output_floors.get(name, _TINY))
            errors.append(np.abs(our_outputs[name] - theirs) / sizes)
        return np.nan_to_num(np.max(errors, axis=0), nan=1.0)


def _candidates(ranges: ParameterBox, seed: int) -> np.ndarray:
    """Return points in the unit cube. Many lie on its faces and edges, where errors peak."""
    generator = np.random.default_rng(seed)
    inner = qmc.Sobol(len(ranges), seed=generator).random_base2(min(7 + len(ranges) // 2, 10))
    margins = np.repeat(_BEYOND_FACES, len(inner) // 2)[:, None]
    stretched = np.clip(inner + margins * (2 * inner - 1), 0.0, 1.0)
    return np.unique(np.vstack([ranges.spread_points(generator), stretched]), axis=0)


def _points_around(centres: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return points near the `centres`. Each keeps some coordinates, and so may stay on an edge."""
    points = np.repeat(centres, _NEARBY, axis=0)
    shifts = generator.normal(0.0, _SPREAD, points.shape) * generator.integers(2, size=points.shape)
    return np.unique(np.clip(points + shifts, 0.0, 1.0), axis=0)


def _peaks(
    points: np.ndarray, indicators: np.ndarray, taken: list[np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield the highest of the `points` in each row of the `indicators` in turn.

    A weight that grows slowly with the distance keeps them away from those that are `taken`, to
    which the caller adds. Where an indicator is only round-off, that distance decides.
    """
    for heights in cycle(np.clip(indicators, _ROUND_OFF, None)):
        yield points[np.argmax(heights * gaps_between(points, taken) ** 0.25)]


def _leverages(fit: Fit, states: np.ndarray) -> np.ndarray:
    """Return the norm of the weights with which the training solutions add up to each state.

    It is at most 1 for a training solution. It is large where a state leans on modes that hardly
    occur in the training, and there the modes that are missing matter too. The larger model cannot
    show that, since it comes from the same runs and may have no further modes at all.
    """
    known = fit.basis.coefficients[:, : states.shape[1]]
    directions = _unit_rows(np.nan_to_num(states))
    return np.linalg.norm(directions @ np.linalg.pinv(_unit_rows(known)), axis=1)


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + _TINY)


def _field_distances(ours: np.ndarray, larger: np.ndarray, span: Span) -> np.ndarray:
    """Return the distances (fields, n) of two sets of coefficients, over each field's variation."""
    norm = Norm(span.space, None)
    rows = np.vstack([span.offset, span.modes[: larger.shape[1]]])
    varying = rows - np.array(list(map(norm.level, rows)))
    extended = np.insert(larger, 0, 1.0, axis=1)
    gaps = extended.copy()
    gaps[:, : ours.shape[1] + 1] -= np.insert(ours, 0, 1.0, axis=1)

    def norms(coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
        products = coefficients @ norm.products(rows, rows) * coefficients
        return np.sqrt(np.abs(products.sum(axis=2)))

    sizes = field_sizes(norms(extended, rows), norms(extended, varying))
    return norms(gaps, rows) / np.maximum(sizes, _ROUND_OFF * sizes.max() + _TINY)


class _KnownSolutions:
    """For each field, orthonormal rows that span its solutions so far."""

    def __init__(self, space: Space) -> None:
        self._norm = Norm(space, None)
        self._rows: list[list[np.ndarray]] = [[] for _ in self._norm.fields]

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
            self._norm.fields, self._rows, variations, floors, strict=True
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
