"""Measures an inferred model's skill on hindcasts, and writes the table that `infer` prints.

The whole procedure is repeated without the held-out data: the L2 POD, the choice of the model and
its fit. So the hindcasts are forecasts of states that nothing has seen. The user's own basis may be
worse than that POD. So the model that the user gets forecasts the same states too, and at each lead
the larger of the two errors is reported.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.inference.reduced_model import forecast_segments, learn
from fem_lagrom.reduction.inference.runs import Segments, hold_out, stacked
from fem_lagrom.reduction.replay import Run
from fem_lagrom.transport.skill.hindcasts import MARGIN, independent_count, is_clearly_lower

_STARTS = 48
_LEADS = 6


class Skill(NamedTuple):
    """Root mean square L2 errors at one lead, over the size of the fluctuation about the mean."""

    lead: float
    model: float
    frozen: float
    mean: float
    projection: float  # No model on these modes can do better.
    starts: int
    is_skilful: bool


class Hindcasts(NamedTuple):
    skills: list[Skill]
    offsets: np.ndarray  # (1 + leads,): 0, and then each lead as a number of snapshots.
    errors: np.ndarray  # (leads,): the model's errors within its modes, in the data's units.


class ProjectedRuns(NamedTuple):
    """Runs in some basis. `misses` has the same runs, with each state's squared distance to it."""

    coefficients: list[Run]
    misses: list[Run]


def hindcasts(
    runs: Sequence[Run], is_centred: bool, final: ReducedModel, projection: ProjectedRuns
) -> Hindcasts:
    """Measure the skill of the `final` model, which was fitted to the `projection` of the runs.

    The `runs` hold the whole states.
    """
    fitted, held_out = hold_out(runs)
    longest = max(int(0.8 * (max(len(run.times) for run in held_out) - 1)), 1)
    offsets = np.append(0, np.unique(np.geomspace(1, longest, _LEADS).round().astype(int)))

    def segments_of(parts: Sequence[Run]) -> Segments:
        return Segments.of(parts, offsets, _STARTS)

    def errors_within_modes(model: ReducedModel, coefficients: Sequence[Run]) -> np.ndarray:
        segments = segments_of(coefficients)
        errors = forecast_segments(model, coefficients, segments) - segments.values[:, 1:]
        return np.nan_to_num(np.sum(errors**2, axis=2), nan=np.inf)

    # These arrays hold squared errors, and have the shape (starts, leads).
    truth = segments_of(held_out)
    mean = stacked(fitted).mean(axis=0)
    targets = truth.values[:, 1:]
    frozen, average = (np.sum((targets - x) ** 2, axis=2) for x in (truth.values[:, :1], mean))
    subspace, refitted = learn(fitted, final.rank, is_centred)
    within = errors_within_modes(refitted, subspace.project(held_out))
    outside = subspace.squared_distances(targets)
    final_within = errors_within_modes(final, hold_out(projection.coefficients)[1])
    final_outside = segments_of(hold_out(projection.misses)[1]).values[:, 1:]
    is_worse = truth.mean_by_lead(final_within + final_outside - within - outside) > 0
    within = np.where(is_worse, final_within, within)
    outside = np.where(is_worse, final_outside, outside)

    variance = np.mean(np.sum((stacked(held_out) - mean) ** 2, axis=1)) or 1.0
    elapsed = truth.times[:, 1:] - truth.times[:, :1]
    skills = []
    for k, is_known in enumerate(truth.is_known.T):
        squares = [each[is_known, k] for each in (within + outside, frozen, average, outside)]
        lead = float(elapsed[is_known, k].mean())
        count = independent_count(truth.times[is_known, 0], truth.runs[is_known], lead)
        is_skilful = all(is_clearly_lower(squares[0], each, count) for each in squares[1:3])
        errors = [float(np.sqrt(each.mean() / variance)) for each in squares]
        skills.append(Skill._make([lead, *errors, int(is_known.sum()), is_skilful]))
    return Hindcasts(skills, offsets, np.sqrt(truth.mean_by_lead(within)))


def table(skills: Sequence[Skill]) -> str:
    lines = [
        "Hindcasts of data that were held out. Errors are relative to the size of the fluctuation.",
        f"{'lead':>10}{'model':>10}{'frozen':>10}{'mean':>10}  projection  starts  skill",
    ]
    for each in skills:
        errors = f"{each.model:10.2g}{each.frozen:10.2g}{each.mean:10.2g}{each.projection:12.2g}"
        verdict = "yes" if each.is_skilful else "no"
        lines.append(f"{each.lead:10.4g}{errors}{each.starts:8d}  {verdict}")
    return "\n".join(lines)


def warning_text(skills: Sequence[Skill]) -> str | None:
    """Return the warning about the leads at which the model has no skill, or None."""
    failed = [each for each in skills if not each.is_skilful]
    if not failed:
        return None
    where = "at any lead that was tried"
    if len(failed) < len(skills):
        leads = ", ".join(f"{each.lead:.4g}" for each in failed)
        where = f"at the lead{'s' * (len(failed) > 1)} {leads}"
    text = (
        f"The inferred model has no skill {where}: in hindcasts it was not clearly better than "
        "both the frozen flow and the mean."
    )
    if any(each.projection > (1 - MARGIN) * min(each.frozen, each.mean) for each in failed):
        text += " The modes cannot represent new states well. Try more modes or a longer record."
    return text
