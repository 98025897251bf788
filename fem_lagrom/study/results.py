"""What a study found, as plain arrays that a report can draw without Firedrake."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.reduction.alpha import AlphaChoice
from fem_lagrom.study.case import Case


class BasisKey(NamedTuple):
    regime: str
    basis: str
    alpha: float | None = None
    automatic: bool = False

    @property
    def name(self) -> str:
        alpha = (
            "" if self.alpha is None else f"-{'auto' if self.automatic else f'{self.alpha:.12g}'}"
        )
        return f"{self.regime}-{self.basis}{alpha}"

    @property
    def label(self) -> str:
        if self.alpha is None:
            return self.basis
        return f"alpha = {self.alpha:g}{' (auto)' * self.automatic}"


@dataclass
class Score:
    """One model: its row of errors.csv, and for its first surviving run, energy and pictures."""

    key: BasisKey
    row: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @property
    def family(self) -> str:
        """The label that models share when they differ only in regime and r."""
        closure = self.row["closure"]
        return self.key.label + ("" if closure == "none" else f" + {closure}")


@dataclass
class Results:
    """Pictures are fields on `grid`. Those of modes and models show the first quantity."""

    case: Case
    summary: str
    quantities: list[str]
    grid: list[np.ndarray]
    grid_labels: list[str]
    times: np.ndarray
    energy: np.ndarray
    seconds: float
    means: dict[str, np.ndarray]
    instants: dict[float, dict[str, np.ndarray]]
    training_ends: dict[str, float]
    movie: dict[float, np.ndarray] = field(default_factory=dict)
    spectra: dict[BasisKey, np.ndarray] = field(default_factory=dict)
    modes: dict[BasisKey, dict[int, np.ndarray]] = field(default_factory=dict)
    scores: list[Score] = field(default_factory=list)
    yardsticks: list[dict[str, Any]] = field(default_factory=list)
    choices: dict[str, AlphaChoice] = field(default_factory=dict)
    sweep: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
