"""The initial state of a reduced model, as a function of its parameters and its rank.

`reduction/galerkin/initial.py` builds it, and `ReducedModel` evaluates it when its parameters
change.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import h5py
import numpy as np

from fem_lagrom.models import file_layout as layout
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.interface import ModelSystem
from fem_lagrom.models.validity import outside
from fem_lagrom.models.variation import Variation


@dataclass(frozen=True, eq=False)
class Start:
    """The projection of the first state onto the modes.

    Attributes:
        variation: Its array "initial" (r,) is the L2 projection. If the model's test functions are
            not its modes, "initial_load" (r,) holds their mass products with the state.
        ignored: Parameters of the equation's initial state that the arrays do not follow.
        held_at: For those of them that were changed, the values for which the arrays hold.
    """

    variation: Variation
    ignored: tuple[str, ...] = ()
    held_at: dict[str, float] = field(default_factory=dict)

    def truncated(self, r: int) -> "Start":
        return replace(self, variation=self.variation.truncated(r))

    def is_moved_by(self, parameter: str) -> bool:
        return parameter in self.variation.symbols or "initial_load" in self.variation.arrays

    def leaving(self, parameters: Mapping[str, float]) -> "Start":
        """Return the start of a model that is about to leave these parameter values."""
        current = {name: parameters[name] for name in self.ignored if name in parameters}
        return replace(self, held_at=current | self.held_at)

    def unfollowed(self, parameters: Mapping[str, float]) -> list[str]:
        """Return the names of the parameters to whose values the arrays cannot follow the state."""
        names = [name for name, value in self.held_at.items() if parameters.get(name) != value]
        if not self.variation.holds_at(parameters):
            names += outside(self.variation.ranges, parameters)
        return names

    def coefficients(self, system: ModelSystem, parameters: Mapping[str, float]) -> np.ndarray:
        """Return the coefficients (r,) of a state with the test integrals of the first state."""
        arrays = self.variation.at(parameters)
        a = arrays["initial"]
        if "initial_load" not in arrays:
            return a
        return a + system.inverse_mass @ (arrays["initial_load"] - system.mass @ a)

    def write(self, file: h5py.File) -> None:
        group = file.create_group("initial_variation")
        layout.write_variation(group, self.variation)
        group.attrs["ignored"] = json.dumps(self.ignored)
        if self.held_at:
            group.attrs["parameters"] = json.dumps(self.held_at)

    @classmethod
    def read(cls, file: StoredGroup, r: int, parameters: Collection[str]) -> "Start | None":
        if "initial_variation" not in file:
            return None
        group = file.group("initial_variation")
        shapes = {"initial": (r,), "initial_load": (r,)}
        variation = layout.read_variation(group, shapes, parameters)
        if "initial" not in variation.arrays:
            raise group.damaged("arrays", "lack the initial state")
        held_at = group.parameters() if "parameters" in group else {}
        return cls(variation, group.texts("ignored"), held_at)
