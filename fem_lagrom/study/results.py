"""What a study found, as plain arrays for a report to draw."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.online.model import ReducedModel
from fem_lagrom.reduction.alpha import AlphaChoice
from fem_lagrom.study.case import Case


class BasisKey(NamedTuple):
    regime: str
    basis: str
    alpha: float | None = None
    automatic: bool = False
    refine: int = 1  # The training snapshots' gaps are cut into so many parts.

    @property
    def name(self) -> str:
        name = f"{self.regime}-{self.basis}"
        if self.alpha is not None:
            name += "-auto" if self.automatic else f"-{self.alpha:.12g}"
        return name + f"-x{self.refine}" * (self.refine > 1)

    @property
    def file(self) -> str:
        """Its place in the study's folder."""
        return f"bases/{self.name}.h5"

    @property
    def label(self) -> str:
        label = self.basis if self.alpha is None else f"alpha = {self.alpha:g}"
        return (
            label + " (auto)" * self.automatic + f" ({self.refine}x snapshots)" * (self.refine > 1)
        )


class ModelKey(NamedTuple):
    basis: BasisKey
    projection: str
    closure: str
    r: int

    @property
    def name(self) -> str:
        """That of its files."""
        return (
            f"{self.basis.name}{'-energy' * (self.projection == 'energy')}-{self.closure}-r{self.r}"
        )

    @property
    def file(self) -> str:
        """Its place in the study's folder."""
        return f"models/{self.name}.h5"

    @property
    def family(self) -> str:
        """The label that models share when they differ only in regime and r."""
        projection = ", energy projection" * (self.projection == "energy")
        return self.basis.label + projection + f" + {self.closure}" * (self.closure != "none")

    @property
    def columns(self) -> dict[str, Any]:
        """How tables name it."""
        basis = self.basis
        named = {"regime": basis.regime, "basis": basis.basis, "alpha": basis.alpha}
        named |= {"closure": self.closure, "r": self.r, "projection": self.projection}
        choice = "auto" if basis.automatic else "given"
        return named | {
            "refine": basis.refine,
            "alpha_choice": None if basis.alpha is None else choice,
        }


@dataclass
class Score:
    """One model: its row of errors.csv, and for its first surviving run, energy and pictures."""

    model: ModelKey
    row: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @property
    def key(self) -> BasisKey:
        return self.model.basis

    @property
    def family(self) -> str:
        return self.model.family


@dataclass
class Forecasts:
    """`rows` and `reliability` are those of their tables. The rest is of the `best` model."""

    rows: list[dict[str, Any]]
    reliability: list[dict[str, Any]]
    best: str
    windows: list[dict[str, Any]]  # Each has its start, lead, correlation, and both sides' ridges.
    pictures: dict[str, np.ndarray]  # truth, forecast and probability: (windows, *grid).


@dataclass
class Results:
    """Pictures are fields on `grid`. Those of modes and models show the first quantity."""

    case: Case
    snapshots: Snapshots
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
    bases: dict[BasisKey, Basis] = field(default_factory=dict)
    models: dict[ModelKey, ReducedModel] = field(default_factory=dict)
    forecasts: Forecasts | None = None
    sweep: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
