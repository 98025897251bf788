"""Find out why a model missed its tolerance.

`greedy.py` calls this after its last checks. Each possible cause is tested on the full runs, in a
fixed order, and the first one that is confirmed goes into the result and its warning.
"""

import numpy as np

from fem_lagrom.core.checks import DivergenceError
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.fem.algebra import squared_norms
from fem_lagrom.fem.arrays import as_function
from fem_lagrom.reduction.bases.fields import FieldBases
from fem_lagrom.reduction.bases.norm import Norm
from fem_lagrom.reduction.bases.products import L2Product
from fem_lagrom.reduction.galerkin.training import mode_sizes
from fem_lagrom.reduction.replay import model_at, perturbation_growth, replay
from fem_lagrom.reduction.search.candidates import Fit, Search
from fem_lagrom.reduction.search.errors import MOST_WORK, RunErrors, hard_output, percent
from fem_lagrom.reduction.search.output_errors import true_outputs
from fem_lagrom.reduction.search.runs import FullRuns
from fem_lagrom.simulation.snapshots.snapshots import Snapshots

_PERTURBATION = 1e-4  # The relative size of the change that tests a flow's sensitivity.
_CHAOTIC = 100.0  # The growth of that change from which a flow counts as chaotic.
# A front is taken to move if this many POD modes leave a larger error than this.
_RANK_OF_A_RUN, _RANK_OF_ALL, _TRAVELLING = 10, 30, 0.01


def diagnose(
    search: Search, fit: Fit, last_check: Snapshots, scores: list[RunErrors], full_runs: FullRuns
) -> tuple[str, str]:
    """Return a cause from the list in `Reduction`, and an explanation that says what to do.

    The `scores` are the checks'. This takes up to two more full runs, if the budget has them.
    """
    training = search.runs
    tolerance = search.tolerance
    hardest = training[int(np.argmax([score.error for score in fit.scores]))]
    if model_at(fit.model, symbol_values(hardest)) is None:
        return (
            "projection",
            "the projected equations vary too quickly with the parameters to be interpolated over "
            "these ranges. Narrow the ranges, or write the parameters as factors of whole terms.",
        )
    output = hard_output(scores + fit.scores, tolerance)
    in_fields = max(s.errors[name] for s in scores + fit.scores for name in search.measure.fields)
    if output and fit.model.rank == search.max_rank:
        return (
            "rank",
            f"every field is within {percent(in_fields)}, but the output '{output}' reacts far "
            "more to what the modes miss. The table gives each output's error. Raise max_rank and "
            "budget, or narrow the ranges.",
        )
    evolves = not fit.model.steady
    if evolves and (growth := _growth(fit, hardest, full_runs, tolerance)) > _CHAOTIC:
        return (
            "chaos",
            f"a small change of the first state grows {growth:,.0f} times over the run, so no "
            "reduced model can follow it for so long. Shorten the times. Or aim at statistics and "
            "short forecasts, with a study (run_study) and a closure such as Stochastic or "
            "Regression.",
        )
    difference = 0.0
    if not full_runs.ranges:  # The check runs took smaller steps.
        difference = _stepping_error(fit, training[0], last_check)
    elif evolves and full_runs.left:
        difference = _stepping_error(fit, hardest, full_runs.finer_run(hardest))
    if difference > max(tolerance / 2, min(max(score.error for score in scores), 1.0) / 5):
        return (
            "time stepping",
            f"the full model itself changes by {percent(difference)} when it takes smaller steps. "
            "Pass a FullOrderModel with a smaller tolerance or step in place of the equation.",
        )
    missed = max(score.projection_error for score in scores + fit.scores)
    training_can_help = fit.error <= tolerance or search.lacks_snapshots(fit, scores)
    if training_can_help and fit.model.rank < search.max_rank:
        return ("budget", _budget_advice(fit, hardest, training, full_runs))
    modes = f"all {len(fit.basis)} modes still miss {percent(missed)} of the solution"
    if missed > tolerance / 100 and _has_moving_front(hardest, training):
        shorten = "Shorten the times, narrow" if evolves else "Narrow"
        return (
            "moving front",
            f"a sharp front or wave travels, in time or with a parameter, so each mode helps only "
            f"a little, and {modes}. {shorten} the ranges, raise the tolerance, or "
            "raise max_rank and accept a slower model.",
        )
    if missed > tolerance / 100 and len(fit.basis) == search.max_rank:
        return ("rank", f"{modes}, but more would help quickly. Raise max_rank.")
    return (
        "projection",
        f"the modes can represent the solution to within {percent(missed)}, but the best Galerkin "
        f"model has an error of {percent(fit.error)} on its training runs. If the equation "
        "conserves or dissipates an energy, define energy(fields) so that the projection can keep "
        "it. Otherwise raise the tolerance, or try a closure.",
    )


def _budget_advice(
    fit: Fit, hardest: Snapshots, training: list[Snapshots], full_runs: FullRuns
) -> str:
    reason = ""
    if _has_moving_front(hardest, training):
        reason = " That takes many runs here, because a front or wave moves through the domain."
    remedy = "narrow the ranges" if full_runs.ranges else "give more times"
    return (
        f"the model's error is {percent(fit.error)} on its training runs, but {full_runs.budget} "
        f"full runs are too few to learn the rest.{reason} Raise budget, or {remedy}."
    )


def _has_moving_front(run: Snapshots, training: list[Snapshots]) -> bool:
    """Tell whether the POD of one `run`, or of all runs, converges as slowly as a front's."""
    for runs, rank in (([run], _RANK_OF_A_RUN), (training, _RANK_OF_ALL)):
        if sum(map(len, runs)) <= rank:
            continue
        basis = FieldBases(runs).fit("joint", L2Product(), rank)
        if basis.training_error(basis.coefficients) > _TRAVELLING:
            return True
    return False


def _norms(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """Return the L2 norms of states (count, owned), with each field divided by its scale."""
    return np.sqrt(squared_norms(fit.basis.span.mass, rows))


def _variations(fit: Fit, run: Snapshots) -> np.ndarray:
    """Return the `_norms` of what varies in each of a run's states."""
    _, squares = Norm.of(run, fit.basis.span.mass).run_squares(run.states.values)
    return np.sqrt(squares.sum(axis=0))


def _growth(fit: Fit, run: Snapshots, full_runs: FullRuns, tolerance: float) -> float:
    """Return the growth of a small perturbation of the first state, relative to the state.

    The perturbation is a random combination of the run's own increments, so it meets the equation's
    linear constraints.
    """
    if not full_runs.left:
        if fit.error > tolerance:
            return 0.0
        # The model follows this run, so it can stand in for the full one.
        ours = replay(fit.model, symbol_values(run), run.times, MOST_WORK)
        return perturbation_growth(ours, mode_sizes(fit.basis[: fit.model.rank]))
    states = run.states.values
    change = np.random.default_rng(0).normal(size=len(states) - 1) @ np.diff(states, axis=0)
    size = _PERTURBATION * (_variations(fit, run).max() or 1.0)
    change *= size / (_norms(fit, change[None])[0] or 1.0)
    try:
        perturbed = full_runs.run_from(run, as_function(run.space, states[0] + change))
    except DivergenceError:  # The change left the states for which the equation makes sense.
        return 0.0
    return float(_norms(fit, perturbed.states.values - states).max() / size)


def _stepping_error(fit: Fit, run: Snapshots, finer: Snapshots) -> float:
    """Return the relative distance between two full runs that differ only in their time steps."""
    is_shared = np.isin(finer.times, run.times)
    differences = finer.states.values[is_shared] - run.states.values
    size = np.linalg.norm(_variations(fit, run)) or 1.0
    errors = [np.linalg.norm(_norms(fit, differences)) / size]
    for name, truth in true_outputs(run).items():
        gaps = truth.errors(true_outputs(finer)[name].values[is_shared])
        errors.append(np.sqrt(np.mean(gaps**2)))
    return float(max(errors))
