"""The choice between single and double precision for the large arrays that compiled loops read.

Those loops are limited by the speed of memory, so they run faster on single-precision frames,
tensors and factors. Only the short sums within one cell or one panel are then in single precision.
States, positions and all longer sums are in double precision, and so are stored files.
"""

import os

import numpy as np

from fem_lagrom.core.checks import unknown

PRECISIONS = ("auto", "double")
SHARE_OF_ERROR = 0.1
"""Single precision may add this fraction of the error that is already accepted."""
CACHED_BYTES = 2**18
"""An array of this size stays in the processor's cache, so single precision gains nothing."""


def checked_precision(precision: str) -> str:
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    return precision


def allows_single(precision: str) -> bool:
    """Tell whether neither the option nor FEM_LAGROM_PRECISION asks for full precision."""
    setting = checked_precision(os.environ.get("FEM_LAGROM_PRECISION") or "auto")
    return "double" not in (checked_precision(precision), setting)


def may_round(
    exact: np.ndarray, rounded: np.ndarray, accepted_error: float, order: float = np.inf
) -> bool:
    """Tell whether rounding adds little to an absolute error that is already accepted.

    The same vector is given as it was computed in double and in single precision. The two are
    compared in the norm of this `order`.
    """
    return bool(np.linalg.norm(rounded - exact, order) < SHARE_OF_ERROR * accepted_error)
