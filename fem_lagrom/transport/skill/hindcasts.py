"""Scores forecasts of FTLE fields on hindcasts, which are forecasts of a past that is known.

A forecaster is a function from a start to one field for each lead. So are the truth and each
baseline. A start is whatever those functions understand, such as the number of a frame. Studies
and `fem-lagrom forecast` both score their forecasts here.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from fem_lagrom.core.times import Progress
from fem_lagrom.transport.curves.surface import Surface
from fem_lagrom.transport.skill.probability import RidgeCalibration, RidgeOutcome
from fem_lagrom.transport.skill.ridge_skill import FieldSkill, RidgeField, field_skill, summary

MARGIN = 0.05
"""An error must be lower than a baseline's by this fraction to count as skill."""

Start = TypeVar("Start")
Name = TypeVar("Name")
Fields = Sequence[RidgeField | None]
"""The field at each lead. It is None once the model has blown up."""


class Scorer(Generic[Start]):
    """Compares forecasts with the `truth`. Each result is listed by lead, and then by start.

    The seeds are the points of the `surface`. Without one there are no ridges.
    """

    def __init__(
        self,
        truth: Callable[[Start], Sequence[RidgeField]],
        leads: np.ndarray,
        surface: Surface | None,
    ) -> None:
        self._truth = truth
        self._leads = leads.tolist()
        self._surface = surface

    def skills(
        self,
        forecasters: Mapping[Name, Callable[[Start], Fields]],
        starts: Iterable[Start],
        climate: np.ndarray,
    ) -> dict[Name, list[list[FieldSkill]]]:
        """Return the skills of each forecaster. Anomalies are measured from the `climate`."""
        skills: dict[Name, list[list[FieldSkill]]]
        skills = {name: [[] for _ in self._leads] for name in forecasters}
        for start in starts:
            truths = self._truth(start)
            for name, forecaster in forecasters.items():
                for k, field in enumerate(forecaster(start)):
                    skills[name][k].append(field_skill(field, truths[k], climate, self._surface))
        return skills

    def rows(self, skills: list[list[FieldSkill]]) -> list[dict[str, Any]]:
        """Summarise one forecaster's skills, in a row for each lead."""
        return [{"lead": lead} | summary(skills[k]) for k, lead in enumerate(self._leads)]

    def outcomes(
        self, ensemble: Callable[[Start], Sequence[Fields]], starts: Iterable[Start]
    ) -> list[list[RidgeOutcome]]:
        """Compare the members' ridges with the true ones. The first member is the best guess."""
        if self._surface is None:
            return []
        outcomes: list[list[RidgeOutcome]] = [[] for _ in self._leads]
        for start in starts:
            truths = self._truth(start)
            for k, members in enumerate(zip(*ensemble(start), strict=True)):
                outcomes[k].append(RidgeOutcome.of(members, truths[k], self._surface))
        return outcomes

    def reliability(
        self, fitted: list[list[RidgeOutcome]], tested: list[list[RidgeOutcome]]
    ) -> list[dict[str, Any]]:
        """Calibrate probabilities on the `fitted` outcomes, and tabulate them on the others."""
        return [
            {"lead": self._leads[k]} | row
            for k, outcomes in enumerate(tested)
            for row in RidgeCalibration(fitted[k]).reliability(outcomes)
        ]


def with_progress(starts: Collection[Start], progress: Progress) -> Iterator[Start]:
    """Yield the starts, and report the share of them that is done."""
    for done, start in enumerate(starts):
        progress(done / len(starts))
        yield start
    progress(1.0)


def independent_count(starts: np.ndarray, runs: np.ndarray, lead: float) -> float:
    """Estimate how many of the hindcasts from these times, in these runs, do not overlap."""
    apart = sum(1 + np.ptp(starts[runs == k]) / lead for k in np.unique(runs))
    return float(min(apart, len(starts)))


def is_clearly_lower(ours: np.ndarray, theirs: np.ndarray, independent: float) -> bool:
    """Tell whether our error is under half of theirs, or is lower by a margin that is significant.

    The arguments are squared errors. Their mean difference must exceed twice its standard error.
    """
    if 4 * ours.mean() < theirs.mean():
        return True
    if len(ours) < 3 or not ours.mean() < (1 - MARGIN) ** 2 * theirs.mean():
        return False
    gains = theirs - ours
    return bool(gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(independent))
