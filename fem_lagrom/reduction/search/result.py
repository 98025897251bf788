"""What `reduce` returns: the model and its basis, with the evidence as text and as a figure."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_lagrom.core.storage.files import PathLike
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.fields import save_once
from fem_lagrom.reduction.search.errors import RunErrors, percent
from fem_lagrom.reduction.search.ranges import ParameterBox

_CAUSES = {
    "chaos": "chaos",
    "moving front": "a moving front",
    "budget": "the budget",
    "rank": "the limit on the rank",
    "time stepping": "the full model's time stepping",
    "projection": "the projection",
}
_WIDTH = 96
_WORST = 3


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that a `Reduction` prints and draws. It holds no fields, so showing it needs no MPI."""

    title: str
    multipliers: tuple[str, ...]  # The Lagrange multipliers, which the basis does not give.
    ranges: ParameterBox
    scope: str  # A clause on what else the error leaves out, if anything.
    choice: str
    training: list[RunErrors]
    checks: list[RunErrors]
    tried: dict[str, dict[int, float]]  # The training error of each candidate at each rank.
    projection_errors: list[float]  # The snapshots' projection error at each rank.
    budget: int
    seconds: float
    full_seconds: float
    model_seconds: float
    explanation: str


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """The result of `reduce`. Print it, or call `plot`, to see the evidence for its error.

    Attributes:
        model: The reduced model. It keeps its ranges, span and error, also when it is saved.
        basis: Its modes, which turn its coefficients into fields.
        error: The worst relative error of any field, output or FTLE, in full runs that had
            no part in any choice. If a training run is worse, it is that run's.
        tolerance: The error that was asked for.
        cause: None if the tolerance is met. Otherwise "chaos", "moving front", "budget", "rank",
            "time stepping" or "projection".
        full_runs: The number of full runs that were made.
    """

    model: ReducedModel
    basis: Basis
    error: float
    tolerance: float
    cause: str | None
    full_runs: int
    _evidence: Evidence

    @property
    def meets_tolerance(self) -> bool:
        """Whether the `error` is within the `tolerance`. If it is not, `cause` says why."""
        return self.error <= self.tolerance

    @property
    def verdict(self) -> str:
        """The error in one sentence. If it is too large, the cause and the remedy follow."""
        error = percent(self.error, self.tolerance)
        tolerance = percent(self.tolerance)
        if self.cause is None:
            return (
                f"The error is {error}, within the tolerance of {tolerance}{self._evidence.scope}."
            )
        return (
            f"The error is {error}, above the tolerance of {tolerance}. The cause is "
            f"{_CAUSES[self.cause]}: {self._evidence.explanation}"
        )

    def __repr__(self) -> str:
        evidence = self._evidence
        ranges = evidence.ranges.bounds | evidence.ranges.input_bounds
        bounds = [f"{n} in [{a:g}, {b:g}]" for n, (a, b) in ranges.items()]
        points = sum(rule.points for rule in self.model.system.rules)
        rules = f", {points:,} quadrature points" if points else ""
        if span := self.model.limits.span:
            bounds.append("t in [{:g}, {:g}]".format(*span))
        facts = {
            "Valid for": ", ".join(bounds),
            "Model": f"{self.model.rank} modes, {evidence.choice}{rules}",
            "One run": f"{1e3 * evidence.model_seconds:,.1f} ms, against "
            f"{1e3 * evidence.full_seconds:,.0f} ms for the full model",
            "Cost": f"{self.full_runs} full runs of at most {evidence.budget}, and "
            f"{evidence.seconds:,.1f} s in all",
        }
        if evidence.multipliers:
            facts["Left out"] = (
                f"the error of {', '.join(evidence.multipliers)}. Get multipliers from "
                "FullOrderModel.consistent(state, time, parameters=model.parameters | model.inputs)"
            )
        lines = [f"Reduction of {evidence.title}", *textwrap.wrap(self.verdict, _WIDTH), ""]
        lines += [f"{name:<11}{fact}" for name, fact in facts.items()]
        return "\n".join([*lines, "", *self._table(), *self._output_table()])

    def _table(self) -> list[str]:
        """Return a row for each full run, with the model's error in each field."""
        evidence = self._evidence
        names = [*evidence.ranges.bounds, *evidence.ranges.input_bounds]
        fields = [n for n in evidence.checks[0].errors if n not in evidence.checks[0].measures]
        rows = [["Full run", *names, *(f"error in {field}" for field in fields)]]
        for role, scores in (("training", evidence.training), ("check", evidence.checks)):
            if self.model.steady:  # It has too many runs to list.
                role = f"{role}, worst of {len(scores)}"
                scores = sorted(scores, key=lambda score: -score.error)[:_WORST]
            for score in scores:
                errors = [percent(score.errors[f]) if f in score.errors else "" for f in fields]
                rows.append([role, *evidence.ranges.texts(score.parameters).values(), *errors])
        return _aligned(rows)

    def _output_table(self) -> list[str]:
        """Return a row for each output, with its worst errors."""
        evidence = self._evidence
        roles = evidence.training, evidence.checks
        rows = [["Output", "error in training", "error in checks", "relative to"]]
        for name in evidence.checks[0].measures:
            errors = [percent(max(score.errors[name] for score in scores)) for scores in roles]
            measures = dict.fromkeys(score.measures[name] for scores in roles for score in scores)
            rows.append([name, *errors, " or ".join(measures)])
        return ["", *_aligned(rows)] if len(rows) > 1 else []

    def save(self, path: PathLike) -> None:
        """Write the model with its mesh and modes at `path`, for `ReducedModel.load`."""
        save_once(self.model, path, self.basis.space.comm)

    def plot(self, figure: Any = None) -> Any:
        """Draw the error against the rank, the full runs and the time, and return the figure.

        Args:
            figure: A Matplotlib figure or subfigure to draw in. By default a new one is made.
        """
        from matplotlib import pyplot, ticker

        figure = figure or pyplot.figure(figsize=(12, 3.8), layout="constrained")
        by_rank, by_run, by_time = figure.subplots(1, 3, sharey=True)
        self._plot_ranks(by_rank)
        self._plot_runs(by_run)
        self._plot_times(by_time)
        least = min(score.error for score in self._evidence.training + self._evidence.checks)
        most = min(max(self.error, self.tolerance), 10.0)
        by_rank.set(yscale="log", ylabel="relative error")
        lowest = min(self.tolerance / 1e4, self.error / 30 or np.inf)  # A model may be exact.
        by_rank.set_ylim(max(min(least, self.tolerance) / 30, lowest), 30 * most)
        by_rank.yaxis.set_major_formatter(ticker.FuncFormatter(lambda error, _: percent(error)))
        for axes in (by_rank, by_run, by_time):
            label = "tolerance" if axes is by_run else None
            axes.axhline(self.tolerance, color="0.3", linestyle=":", label=label)
            axes.legend(fontsize="small")
        cause = f"; the cause is {_CAUSES[self.cause]}" if self.cause else ""
        figure.suptitle(f"{self.model.rank} modes, error {percent(self.error)}{cause}")
        return figure

    def _plot_ranks(self, axes: Any) -> None:
        evidence = self._evidence
        best = evidence.projection_errors
        axes.plot(np.arange(1, len(best) + 1), best, color="0.6", label="projected snapshots")
        for candidate, errors in evidence.tried.items():
            axes.plot(*zip(*sorted(errors.items()), strict=True), ".-", label=candidate)
        error = max(score.error for score in evidence.training)
        axes.plot(self.model.rank, error, "k*", markersize=11, label="chosen")
        axes.set(xlabel="modes", title="The search, on the training runs")
        axes.locator_params(axis="x", integer=True)

    def _plot_runs(self, axes: Any) -> None:
        evidence = self._evidence
        ranges = self._evidence.ranges
        scores = evidence.training + evidence.checks
        trained = len(evidence.training)
        if len(ranges) == 1:
            (name,) = ranges.bounds
            x = [score.parameters[name] for score in scores]
            axes.set(xlabel=name)
            if ranges.is_logarithmic(name):
                ticks = np.geomspace(*ranges.bounds[name], 4)
                axes.set(xscale="log", xticks=ticks, xticklabels=[f"{x:.3g}" for x in ticks])
                axes.set_xticks([], minor=True)
        else:
            x = list(range(1, len(scores) + 1))
            axes.set(xlabel="full run")
            axes.locator_params(axis="x", integer=True)
        errors = [score.error for score in scores]
        axes.plot(x[:trained], errors[:trained], "o", color="0.5", mfc="none", label="training")
        axes.plot(x[trained:], errors[trained:], "ko", label="checks")
        axes.set(title="The model, on each full run")

    def _plot_times(self, axes: Any) -> None:
        if self.model.steady:
            checks = sorted(self._evidence.checks, key=lambda score: score.error)
            for field in checks[0].errors:
                axes.plot([score.errors[field] for score in checks], ".-", label=field)
            axes.set(xlabel="check, from best to worst", xticks=[], title="The checks")
            return
        worst = max(self._evidence.checks, key=lambda score: score.error)
        for field, (times, errors) in worst.histories.items():
            axes.plot(times, errors, label=field)
        ranges = self._evidence.ranges
        where = f", {ranges.as_text(worst.parameters)}" if len(ranges) == 1 else ""
        axes.set(xlabel="time", title=f"The worst check{where}")


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
