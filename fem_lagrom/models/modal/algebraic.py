"""The coefficients of a reduced model that have no time derivative, such as those of a pressure.

Each coefficient has one of three roles. The integrators step the evolving ones. Newton's method
(`newton.py`) finds the coupled ones in every evaluation of the slope, because the slope
depends on them. Nothing depends on the passive ones, so they are found only at the output times.
"""

from dataclasses import replace

import numpy as np

from fem_lagrom.models.dirichlet import DirichletConditions

EVOLVING, COUPLED, PASSIVE = range(3)

_NO_TRACE = 1e-12  # A mode whose boundary values are this small has none.


def free_combinations(dirichlet: DirichletConditions | None, among: np.ndarray) -> np.ndarray:
    """Return orthonormal columns (r, free) that combine only the modes of the mask `among`.

    The Dirichlet data leave these combinations free. A mode that has no boundary values is not
    mixed with any other, since their equations may have very different units.
    """
    identity = np.eye(len(among))
    if dirichlet is None:
        return identity[:, among]
    lifts = among & (np.linalg.norm(dirichlet.trace, axis=0) > _NO_TRACE)
    if not lifts.any():
        return identity[:, among]
    free = replace(dirichlet, trace=dirichlet.trace[:, lifts]).free
    return np.hstack([identity[:, lifts] @ free, identity[:, among & ~lifts]])
