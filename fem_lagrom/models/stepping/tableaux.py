"""The coefficients of every Runge-Kutta method that steps a model, full or reduced.

To add a method, write its table here. For the full model, then subclass the scheme of its kind in
`simulation/schemes/` with that `tableau`, and name the class in `SCHEMES` of `choice.py` there.
For reduced models, give an explicit table a `Method` in `integrators.py`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Tableau(NamedTuple):
    """A Butcher tableau whose last stage is the new state. Row s of `weights` gives stage s."""

    nodes: tuple[float, ...]  # As a tuple, its length is a constant of the compiled loop.
    weights: np.ndarray  # (stages, stages)
    error_weights: np.ndarray  # (stages,)
    error_order: int  # The error estimate falls as this power of the step.


class ImexTableau(NamedTuple):
    """Two tableaux with the same nodes, and one diagonal weight for all the implicit stages."""

    nodes: tuple[float, ...]
    implicit: np.ndarray  # (stages, stages)
    explicit: np.ndarray  # (stages, stages)
    error_weights: np.ndarray  # (stages,), or empty for a method that only takes fixed steps.
    error_order: int


def _lower_triangle(rows: list[list[float]]) -> np.ndarray:
    """Return the weights whose first stage is the old state, and whose others have these `rows`."""
    return np.array([row + [0.0] * (1 + len(rows) - len(row)) for row in [[], *rows]])


def triangular_tableau(
    rows: list[list[float]], error_weights: ArrayLike, error_order: int
) -> Tableau:
    """Return an explicit or diagonally implicit tableau from the stages after its first."""
    weights = _lower_triangle(rows)
    nodes = tuple(weights.sum(axis=1).round(15).tolist())
    return Tableau(nodes, weights, np.array(error_weights), error_order)


# The slope of an explicit method's last stage completes the error estimate, and begins the next
# step (Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, section II.4).
CLASSICAL = triangular_tableau(
    rows=[[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
    error_weights=[0, 0, 0, 1 / 6, -1 / 6],
    error_order=4,
)
THREE_EIGHTHS = triangular_tableau(
    rows=[[1 / 3], [-1 / 3, 1], [1, -1, 1], [1 / 8, 3 / 8, 3 / 8, 1 / 8]],
    error_weights=[1 / 24, -1 / 8, 1 / 8, 1 / 8, -1 / 6],
    error_order=4,
)

# The third-order scheme (4,4,3) of Ascher, Ruuth and Spiteri, Appl. Numer. Math. 25 (1997).
ARS_443 = ImexTableau(
    nodes=(0, 1 / 2, 2 / 3, 1 / 2, 1),
    implicit=_lower_triangle([[0, 3], [0, 1, 3], [0, -3, 3, 3], [0, 9, -9, 3, 3]]) / 6,
    explicit=_lower_triangle([[18], [22, 2], [30, -30, 18], [9, 63, 27, -63]]) / 36,
    error_weights=np.empty(0),
    error_order=3,
)

# The method ESDIRK4(3)6L[2]SA of Kennedy and Carpenter, Appl. Numer. Math. 44 (2003), 139-181.
_FOURTH_ORDER = [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4]
_THIRD_ORDER = [
    4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912,
    -3700637 / 11593932, 61727 / 225920,
]  # fmt: skip
ESDIRK_43 = triangular_tableau(
    rows=[
        [1 / 4, 1 / 4],
        [8611 / 62500, -1743 / 31250, 1 / 4],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768,
         2285395 / 8070912, 1 / 4],
        _FOURTH_ORDER,
    ],
    error_weights=np.subtract(_FOURTH_ORDER, _THIRD_ORDER),
    error_order=4,
)  # fmt: skip

# Their method ARK4(3)6L[2]SA pairs it with this explicit table.
ARK_43 = ImexTableau(
    nodes=ESDIRK_43.nodes,
    implicit=ESDIRK_43.weights,
    explicit=_lower_triangle([
        [1 / 2],
        [13861 / 62500, 6889 / 62500],
        [-116923316275 / 2393684061468, -2731218467317 / 15368042101831,
         9408046702089 / 11113171139209],
        [-451086348788 / 2902428689909, -2682348792572 / 7519795681897,
         12662868775082 / 11960479115383, 3355817975965 / 11060851509271],
        [647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
         3354512671639 / 8306763924573, 4040 / 17871],
    ]),
    error_weights=ESDIRK_43.error_weights,
    error_order=4,
)  # fmt: skip

# Radau IIA of order 5 is the collocation method of its nodes (Hairer and Wanner, Solving Ordinary
# Differential Equations II, section IV.8). Its error weights multiply the stages, not the slopes.
_ROOT = np.sqrt(6.0)
_NODES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0])
_POWERS = _NODES[:, None] ** np.arange(1, 4)
RADAU_IIA = Tableau(
    nodes=tuple(_NODES.tolist()),
    weights=_POWERS / np.arange(1, 4) @ np.linalg.inv(_POWERS / _NODES[:, None]),
    error_weights=np.array([-13 - 7 * _ROOT, -13 + 7 * _ROOT, -1.0]) / 3,
    error_order=4,
)
