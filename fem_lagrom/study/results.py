"""Holds what a study found, as plain arrays and rows. The report draws them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.alpha import AlphaChoice
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.case import Case


def plain(row: dict[str, Any]) -> dict[str, Any]:
    """Return the row, with None in place of NaN and infinity."""
    return {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}


class BasisKey(NamedTuple):
    """Identifies one basis of a study."""

    regime: str
    basis: str
    alpha: float | None = None
    automatic: bool = False
    refine: int = 1  # Each interval between training snapshots is cut into this many parts.
    degree: int | None = None  # These two tell the meshes of the basis "coarse" apart.
    unknowns: int | None = None

    @property
    def is_coarse(self) -> bool:
        return self.degree is not None

    @property
    def name(self) -> str:
        name = f"{self.regime}-{self.basis}" + f"-p{self.degree}" * self.is_coarse
        if self.alpha is not None:
            name += "-auto" if self.automatic else f"-{self.alpha:.12g}"
        return name + f"-x{self.refine}" * (self.refine > 1)

    @property
    def file(self) -> str:
        """The path of the basis within the study's folder."""
        return f"bases/{self.name}.h5"

    @property
    def columns(self) -> dict[str, Any]:
        """The columns by which a table names the basis."""
        choice = "auto" if self.automatic else "given"
        names = "regime", "basis", "alpha", "refine", "degree"
        named = {name: getattr(self, name) for name in names}
        return named | {"alpha_choice": None if self.alpha is None else choice}

    @property
    def label(self) -> str:
        if self.is_coarse:
            return f"coarse mesh of degree {self.degree}"
        label = self.basis if self.alpha is None else f"alpha = {self.alpha:g}"
        return (
            label + " (auto)" * self.automatic + f" ({self.refine}x snapshots)" * (self.refine > 1)
        )


class ModelKey(NamedTuple):
    """Identifies one reduced model of a study."""

    basis: BasisKey
    projection: str
    closure: str
    r: int

    @property
    def name(self) -> str:
        """The name of its files."""
        return (
            f"{self.basis.name}{'-energy' * (self.projection == 'energy')}-{self.closure}-r{self.r}"
        )

    @property
    def file(self) -> str:
        """The path of the model within the study's folder."""
        return f"models/{self.name}.h5"

    @property
    def family(self) -> str:
        """The label that models share when they differ only in regime and r."""
        projection = ", energy projection" * (self.projection == "energy")
        return self.basis.label + projection + f" + {self.closure}" * (self.closure != "none")

    @property
    def phrase(self) -> str:
        """The words by which a sentence of the report names the model."""
        if self.basis.is_coarse:
            return f"the {self.basis.label} with {self.r:,} unknowns"
        basis = self.basis.label
        closure = f" and the {self.closure} closure"
        return f"{self.r} modes of the {basis} basis" + closure * (self.closure != "none")

    @property
    def columns(self) -> dict[str, Any]:
        """The columns by which a table names the model."""
        own = {"closure": self.closure, "r": self.r, "projection": self.projection}
        return self.basis.columns | own


@dataclass
class ScoredModel:
    """One model's row of errors.csv, with the energy and pictures of its first surviving run."""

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
    """The rows of forecasts.csv and reliability.csv, and pictures of the `best` model."""

    rows: list[dict[str, Any]]
    reliability: list[dict[str, Any]]
    best: str
    windows: list[dict[str, Any]]  # Each has its start, lead, correlation, and both sides' ridges.
    full_seconds: float | None  # What one horizon costs the full model.
    pictures: dict[str, np.ndarray]  # truth, forecast and probability: (windows, *grid).


@dataclass
class Results:
    """All that the report needs. A picture is a field sampled on the `grid`.

    The pictures of modes and of models show the first of the `quantities`.
    """

    case: Case
    snapshots: Snapshots
    summary: str
    quantities: list[str]
    grid: list[np.ndarray]
    grid_labels: list[str]
    times: np.ndarray
    energy: np.ndarray
    seconds: float
    mean_sizes: dict[str, float]  # The squared L2 norm of the true mean of each quantity.
    means: dict[str, np.ndarray]
    instants: dict[float, dict[str, np.ndarray]]
    training_ends: dict[str, float]
    movie: dict[float, np.ndarray] = field(default_factory=dict)
    spectra: dict[BasisKey, np.ndarray] = field(default_factory=dict)
    modes: dict[BasisKey, dict[int, np.ndarray]] = field(default_factory=dict)
    scores: list[ScoredModel] = field(default_factory=list)
    yardsticks: list[dict[str, Any]] = field(default_factory=list)
    choices: dict[str, AlphaChoice] = field(default_factory=dict)
    bases: dict[BasisKey, Basis] = field(default_factory=dict)
    models: dict[ModelKey, ReducedModel] = field(default_factory=dict)
    forecasts: Forecasts | None = None
    sweep: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
