"""What a `ReducedModel` needs from its equations, whatever kind they are.

`ModalSystem` holds terms in modes, and `CoarseSystem` the equations of a coarse mesh. A closure's
term, noise and limiter can be added to either. `dynamics.py` packs them for the compiled loops.
"""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import h5py
import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.breakpoints import breakpoints
from fem_lagrom.models import file_layout as layout
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.dirichlet import DirichletConditions
from fem_lagrom.models.modal.rule import Rule
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.noise import Noise
from fem_lagrom.models.variation import Variation


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelSystem(ABC):
    """The equations for the rate of change a' of r coefficients, as arrays and formulas."""

    mass: np.ndarray  # (r, r)
    energy: np.ndarray  # (r + 1, r + 1): the energy is (1, a) E (1, a).
    scale: float  # The largest coefficient in training.
    signed: tuple[str, ...] = ()  # Parameters that may be zero or negative.
    frozen: tuple[str, ...] = ()  # Parameters that cannot change.
    projection: str = "l2"  # What the equation was tested with.
    rules: tuple[Rule, ...] = ()  # The hyper-reduced terms.
    dirichlet: DirichletConditions | None = None  # Dirichlet data that the modes must meet.
    correction: Term | None = None  # It is added to a'.
    noise: Noise | None = None
    limiter: np.ndarray = field(default_factory=lambda: np.empty((3, 0)))
    """Rows c, w and k, if there are any: a' loses (w . d^2) k d, where d = a - c."""
    threshold: float = 0.0
    """The limiter acts only by as much as w . d^2 exceeds this."""
    variation: Variation = field(default_factory=Variation)
    """How the arrays depend on the parameters. They hold the values at the model's own."""

    @property
    @abstractmethod
    def formulas(self) -> list[str]:
        """All the formulas through which the parameters and the time enter."""

    @property
    @abstractmethod
    def inverse_mass(self) -> np.ndarray:
        """The matrix (r, r) from loads to a'."""

    @property
    @abstractmethod
    def explicit_terms(self) -> list[Term]:
        """The parts of a' that are polynomials in the coefficients."""

    @property
    @abstractmethod
    def description(self) -> str:
        """What a model's repr says of these equations, with a leading comma, if anything."""

    @abstractmethod
    def operators(self, values: Mapping[str, float]) -> Term:
        """Return the sum of the polynomial terms, at these `values` of the parameters and time."""

    @abstractmethod
    def truncated(self, r: int) -> Self:
        """Return the equations of the first r coefficients."""

    @abstractmethod
    def after_changes(self, parameters: Mapping[str, float], changes: Mapping[str, float]) -> Self:
        """Return the equations after these `changes` to the `parameters`, or refuse them."""

    @abstractmethod
    def write(self, file: h5py.File) -> None:
        """Write the layout of docs/formats.md."""

    @classmethod
    @abstractmethod
    def read(cls, file: StoredGroup, parameters: Collection[str]) -> Self:
        """Read what `write` wrote, in any released version of the format."""

    @property
    def rank(self) -> int:
        return len(self.mass)

    @property
    def algebraic(self) -> np.ndarray:
        """A mask (r,) of the modes whose coefficients have no time derivative."""
        return np.zeros(self.rank, bool)

    @property
    def solved_loads(self) -> np.ndarray:
        """The matrix (r, r) from loads to a', and to the residuals in the `algebraic` rows."""
        return self.inverse_mass

    def holds(self, parameter: str) -> bool:
        """Tell whether the parameter has any effect on it."""
        in_formulas = any(parameter in formula.symbols(text) for text in self.formulas)
        return in_formulas or parameter in self.frozen or parameter in self.variation.symbols

    @cached_property
    def is_unsteady(self) -> bool:
        return any(map(formula.is_unsteady, self.formulas))

    @cached_property
    def forcing_formulas(self) -> list[str]:
        """The formulas in the time that hold no value at a quadrature point, such as `_j0`."""
        unsteady = filter(formula.is_unsteady, self.formulas)
        return [text for text in unsteady if not re.search(r"\b_[jcv]\d+\b", text)]

    def breakpoints(self, parameters: Mapping[str, float], start: float, end: float) -> np.ndarray:
        """Return the times between `start` and `end` at which the forcing switches or peaks."""
        if not self.is_unsteady:
            return np.empty(0)
        return breakpoints(self.forcing_formulas, parameters, start, end)

    def _write_common_parts(self, file: h5py.File, is_sparse: bool) -> None:
        """Write what every system has. One that `is_sparse` leaves out or compresses its zeros."""
        file.attrs.update(scale=self.scale, projection=self.projection)
        file.attrs.update(signed=json.dumps(self.signed), frozen=json.dumps(self.frozen))
        for name, matrix in (("mass", self.mass), ("energy", self.energy)):
            file.create_dataset(name, data=matrix, compression="gzip" if is_sparse else None)
        file.create_group("terms")
        if self.correction is not None:
            layout.write_term(file.create_group("correction"), self.correction, is_sparse)
        if self.limiter.size:
            file["limiter"] = self.limiter
            file.attrs["limiter_threshold"] = self.threshold
        if self.noise:
            layout.write_noise(file.create_group("noise"), self.noise)
        if self.variation.symbols:
            layout.write_variation(file.create_group("variation"), self.variation)

    @staticmethod
    def _read_common_parts(file: StoredGroup, symbols: set[str], is_sparse: bool) -> dict[str, Any]:
        """Return the arguments that every system has, except its `variation`."""
        mass = file.array("mass", (None, None))
        r = len(mass)
        if not r or mass.shape != (r, r):
            raise file.damaged("mass", f"has the shape {mass.shape}, and is empty or not square")
        parts: dict[str, Any] = {
            "mass": mass,
            "energy": file.array("energy", (r + 1, r + 1)),
            "scale": abs(file.number("scale")),
            "signed": file.texts("signed"),
            "frozen": file.texts("frozen"),
            "projection": file.text("projection", "l2"),
            "threshold": file.number("limiter_threshold", 0.0),
        }
        if "correction" in file:
            parts["correction"] = layout.read_term(file.group("correction"), r, symbols, is_sparse)
        if "limiter" in file:
            parts["limiter"] = file.array("limiter", (3, r))
        if "noise" in file:
            parts["noise"] = layout.read_noise(file.group("noise"), r)
        return parts
