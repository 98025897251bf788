"""Searches for the smallest model that meets the tolerance on the training runs of `greedy.py`.

A candidate is a kind of basis with a kind of projection. Each is projected once with many modes,
and then truncated to find the smallest rank that is accurate enough. The winner gets the sparsest
empirical quadrature that keeps its error. Only training runs take part. No choice depends on a
timing, so all MPI processes choose alike.
"""

import warnings
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import ceil

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import Equation
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.validity import Limits
from fem_lagrom.reduction.alpha import mean_squared_ftle
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.fields import FieldBases, FieldLayout
from fem_lagrom.reduction.bases.products import (
    AlphaProduct,
    EnergyProduct,
    InnerProduct,
    L2Product,
    LambdaProduct,
)
from fem_lagrom.reduction.galerkin.projection import galerkin
from fem_lagrom.reduction.replay import replay
from fem_lagrom.reduction.search.errors import MOST_WORK, ErrorMeasure, RunErrors
from fem_lagrom.reduction.search.runs import FullRuns
from fem_lagrom.simulation.snapshots.snapshots import Snapshots

_MARGIN = 0.5  # Training aims at this fraction of the tolerance, because unseen runs are harder.
_SEARCH_QUADRATURE = 1e-3  # The quadrature's tolerance in the search, as a fraction of the model's.
_FINAL_QUADRATURES = (1e-1, 1e-2, 1e-3)  # The fractions that are tried for the final model.
_RANK_GROWTH = 1.12  # Each rank that is tried is this many times the one before.
_NEAR = 2.0  # An error within this factor of the goal makes other ranks worth trying.
_HOPELESS = 30.0  # A candidate with this many times the best error is not given more modes.
_WORTH_TRYING = 0.85  # Another candidate is tried only up to this fraction of the best rank.
_TRAINING_WINDOWS = 9  # The FTLE of a training run is scored in this many windows.


@dataclass(frozen=True)
class ModelKind:
    """A kind of basis together with a kind of projection.

    Attributes:
        product: The inner product of the POD: "l2", "energy", "lambda" or "alpha".
        layout: How the modes hold the fields of a mixed state, as in `reduction/bases/fields.py`.
        projection: As for `galerkin`.
        output: The output whose adjoint gives some of the modes, if any.
    """

    product: str
    layout: FieldLayout
    projection: str
    output: str = ""

    def __str__(self) -> str:
        layout = "" if self.layout == "joint" else f" with {self.layout} modes"
        adjoint = f", adjoint modes for {self.output}" if self.output else ""
        return f"{self.product} basis{layout}, {self.projection} projection{adjoint}"


@dataclass(frozen=True, eq=False)
class Fit:
    """A `model` on the leading modes of `basis`, and its `scores` on the training runs.

    `larger` is the same model with more modes.
    """

    candidate: ModelKind
    basis: Basis
    model: ReducedModel
    larger: ReducedModel
    scores: list[RunErrors] = field(default_factory=list)

    @property
    def error(self) -> float:
        return max(score.error for score in self.scores)


class Search:
    """One search, on one set of training `runs`. A `hard_output` gets adjoint modes.

    Attributes:
        tried: For each candidate, the training error at each rank that was tried.
        refused: The reason why each of the other candidates cannot work.
    """

    def __init__(
        self,
        full_runs: FullRuns,
        runs: list[Snapshots],
        tolerance: float,
        max_rank: int,
        hard_output: str = "",
    ) -> None:
        self._hard_output = hard_output
        self._equation = full_runs.equation
        self._ranges = full_runs.ranges
        self.runs = runs
        self.measure = ErrorMeasure(full_runs)
        self.tolerance = tolerance
        self.max_rank = max_rank
        self._goal = _MARGIN * tolerance
        self._fields = FieldBases(runs)
        self.tried: dict[ModelKind, dict[int, float]] = {}
        self.refused: dict[ModelKind, InputError] = {}
        self._bases: dict[ModelKind, Basis] = {}
        for kind in self._candidates():
            candidate = replace(kind, output="" if kind.layout == "shared" else hard_output)
            try:
                product = self._product(candidate.product)
                self._bases[candidate] = self._fields.fit(
                    candidate.layout, product, max_rank, candidate.output
                )
            except InputError as error:
                self.refused[candidate] = error
        self._references = {
            candidate: [
                self.measure.reference(basis, snapshots, run.distances)
                for snapshots, run in zip(runs, basis.training_runs({}), strict=True)
            ]
            for candidate, basis in self._bases.items()
        }
        self._least = {candidate: self._least_rank(candidate) for candidate in self._bases}

    def _candidates(self) -> Iterator[ModelKind]:
        """Yield the candidates that make sense for this equation and these runs."""
        layouts = self._fields.layouts
        for layout in layouts:
            yield ModelKind("l2", layout, "l2")
        unshared = [layout for layout in layouts if layout != "shared"]
        has_own_energy = type(self._equation).energy is not Equation.energy
        if has_own_energy or len(layouts) > 1:
            for layout in unshared:
                yield ModelKind("energy", layout, "energy")
        if self.runs[0].ftle is not None:
            yield ModelKind("lambda", "joint", "l2")
            yield ModelKind("alpha", "joint", "l2")

    def _product(self, name: str) -> InnerProduct:
        if name != "alpha":
            return {"l2": L2Product(), "energy": EnergyProduct(), "lambda": LambdaProduct()}[name]
        # The scaled state has a size near 1, and this alpha gives the FTLE the same size.
        square = mean_squared_ftle(self.runs)
        return AlphaProduct(1 / square if square else 0.0)

    def projection_error(self, candidate: ModelKind, rank: int) -> float:
        """Return the training error of the snapshots' own projections onto this many modes."""
        return max(run.projection_error(rank) for run in self._references[candidate])

    def _least_rank(self, candidate: ModelKind) -> int:
        """Return the rank below which even the projections of the snapshots miss the goal."""
        ranks = range(1, len(self._bases[candidate]))
        return 1 + bisect(
            ranks, False, key=lambda r: self.projection_error(candidate, r) <= self._goal
        )

    def best(self) -> Fit:
        """Return the smallest model that meets the goal, or else the one with the least error."""
        fits: list[Fit] = []
        largest = ceil(1.5 * min(self._least.values(), default=0)) + 3
        if self._hard_output:  # The fields' projections say nothing of the rank that it needs.
            largest = self.max_rank
        while self._open_candidates():
            for candidate in self._open_candidates():
                smallest = min((fit.model.rank for fit in fits if self._passes(fit)), default=None)
                limit = largest if smallest is None else int(_WORTH_TRYING * smallest)
                if self._least[candidate] <= limit:
                    fits += self._scan(candidate, limit if smallest else largest)
            if any(map(self._passes, fits)):
                return self._sparsest(min(fits, key=self._sort_key))
            largest *= 2
        if not fits:
            raise next(iter(self.refused.values()))
        return self._most_accurate(min(fits, key=self._sort_key))

    def lacks_snapshots(self, fit: Fit, checks: list[RunErrors]) -> bool:
        """Tell whether the basis cannot represent the check runs, and has room for more modes."""
        missed = max(score.projection_error for score in checks)
        return len(fit.basis) < self.max_rank and missed > self.tolerance / 10

    def _passes(self, fit: Fit) -> bool:
        return fit.error <= self._goal

    def _sort_key(self, fit: Fit) -> tuple[float, ...]:
        """Return a key that sorts the fits by the state's error, the FTLE's, then the rank."""
        states = max(score.errors[name] for score in fit.scores for name in self.measure.fields)
        return max(states, self.tolerance), max(fit.error, self._goal), fit.model.rank

    def _open_candidates(self) -> list[ModelKind]:
        """Return the candidates that have modes left to try, with the most promising one first."""
        errors = {each: min(errors.values()) for each, errors in self.tried.items() if errors}
        hopeless = _HOPELESS * max(min(errors.values(), default=0.0), self.tolerance)
        return [
            candidate
            for candidate in sorted(self._bases, key=self._least.__getitem__)
            if candidate not in self.refused
            and errors.get(candidate, 0.0) <= hopeless
            and len(self._bases[candidate]) not in self.tried.get(candidate, ())
        ]

    def _scan(self, candidate: ModelKind, largest: int) -> list[Fit]:
        """Try ranks up to the `largest`, and return a list with the best model, if any."""
        basis = self._bases[candidate]
        largest = min(largest, len(basis))
        quadrature = _SEARCH_QUADRATURE * self.tolerance
        try:
            larger = self._galerkin_model(candidate, basis[:largest], quadrature)
        except InputError as error:
            if largest == len(basis) or candidate.projection != "l2":
                self.refused[candidate] = error
            return []
        fits: list[Fit] = []
        tried = self.tried.setdefault(candidate, {})
        ranks = self._ranks(candidate, largest)
        # The other ranks are tried only if the smallest or the largest comes near the goal.
        for number, rank in enumerate(dict.fromkeys([ranks[0], largest, *ranks])):
            if number > 1 and min((fit.error for fit in fits), default=0) > _NEAR * self._goal:
                break
            try:
                model = larger[:rank]
            except InputError:  # So few modes cannot meet the Dirichlet data.
                continue
            fits.append(self._with_errors(Fit(candidate, basis, model, larger)))
            tried[rank] = fits[-1].error
            if self._passes(fits[-1]) and (rank < largest or number == 0):
                break
        return sorted(fits, key=self._sort_key)[:1]

    def _ranks(self, candidate: ModelKind, largest: int) -> list[int]:
        """List the ranks to try next, in increasing order up to the `largest`."""
        # Shared modes come one for each field, and only whole sets keep the model stable.
        stride = len(self._equation.state) if candidate.layout == "shared" else 1
        rank = max(self._least[candidate], max(self.tried[candidate], default=0) + 1)
        ranks = []
        while (rank := stride * ceil(rank / stride)) < largest:
            ranks.append(rank)
            rank = max(rank + 1, round(_RANK_GROWTH * rank))
        return [*ranks, largest]

    def _galerkin_model(
        self, candidate: ModelKind, basis: Basis, quadrature: float
    ) -> ReducedModel:
        """Return the Galerkin model. Its warnings are hidden, since its error is measured here."""
        with warnings.catch_warnings(action="ignore"):
            return galerkin(
                self._equation,
                basis,
                tolerance=quadrature,
                projection=candidate.projection,
                parameters=self._ranges.bounds,
                check=False,
            )

    def _with_errors(self, fit: Fit) -> Fit:
        """Measure the model's errors on the training runs.

        The FTLE is costly, so it is scored only if the states are within the tolerance.
        """
        # A model's time steps are as accurate as its stated error needs. Score it with those steps.
        fit = replace(fit, model=replace(fit.model, limits=Limits(error=self.tolerance)))
        runs = self._references[fit.candidate]
        replays = [replay(fit.model, run.parameters, run.times, MOST_WORK) for run in runs]
        scores = list(map(self.measure.state_errors, replays, runs))
        scores = list(map(self.measure.with_outputs, scores, replays, self.runs))
        if max(score.error for score in scores) <= self.tolerance:
            scores = [
                self.measure.with_ftle(score, ours, fit.basis, run, _TRAINING_WINDOWS)
                for score, ours, run in zip(scores, replays, self.runs, strict=True)
            ]
        return replace(fit, scores=scores)

    def _with_quadrature(self, fit: Fit, quadrature: float) -> Fit:
        model = self._galerkin_model(fit.candidate, fit.basis[: fit.model.rank], quadrature)
        return self._with_errors(replace(fit, model=model))

    def _sparsest(self, fit: Fit) -> Fit:
        """Give the model the fewest quadrature points that add little to its error."""
        allowed = min(1.2 * self._goal, max(self._goal, 1.2 * fit.error))
        for share in _FINAL_QUADRATURES if fit.model.system.rules else ():
            if (other := self._with_quadrature(fit, share * self.tolerance)).error <= allowed:
                return other
        return fit

    def _most_accurate(self, fit: Fit) -> Fit:
        """Give the model every quadrature point, if the empirical quadrature causes its error."""
        best_possible = self.projection_error(fit.candidate, fit.model.rank)
        if fit.model.system.rules and best_possible <= self.tolerance < fit.error:
            return min(fit, self._with_quadrature(fit, 0.0), key=self._sort_key)
        return fit
