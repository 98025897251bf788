"""The initial state of a reduced model, as a function of its parameters and its rank.

`reduction/initial.py` builds it, and `ReducedModel` evaluates it when its parameters change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fem_lagrom.online.system import ReducedSystem
from fem_lagrom.online.variation import Variation


@dataclass(frozen=True, eq=False)
class Start:
    """The projection of the first state onto the modes.

    Attributes:
        variation: Its array "initial" (r,) is the L2 projection. If the model's test functions are
            not its modes, "initial_load" (r,) holds their mass products with the state.
        ignored: Parameters of the equation's initial state that the arrays do not follow.
    """

    variation: Variation
    ignored: tuple[str, ...] = ()

    def truncated(self, r: int) -> "Start":
        return replace(self, variation=self.variation.truncated(r))

    def is_moved_by(self, parameter: str) -> bool:
        return parameter in self.variation.symbols or "initial_load" in self.variation.arrays

    def coefficients(self, system: ReducedSystem, parameters: Mapping[str, float]) -> np.ndarray:
        """Return the coefficients (r,) of a state with the test integrals of the first state."""
        arrays = self.variation.at(parameters)
        a = arrays["initial"]
        if "initial_load" not in arrays:
            return a
        return a + system.inverse_mass @ (arrays["initial_load"] - system.mass @ a)
