"""Find the constants that a linear problem leaves free, such as that of a pressure in a closed box.

We call such a constant a gauge. `GaugedSolver` fixes it by giving the solution zero mean.
"""

from typing import Any

import firedrake as fd
import numpy as np

from fem_lagrom.fem.algebra import apply, assemble_vector
from fem_lagrom.fem.arrays import Space, anywhere, local_size, norm, parts_of, represent, values_of
from fem_lagrom.fem.solvers.solver import Gauge


def free_constants(
    matrix: Any, space: Space, fixed_rows: np.ndarray, parts: list[int] | None = None
) -> list[Gauge]:
    """Return a gauge for each component whose constant field is in the matrix's null space.

    Only the given `parts` of the space are tried, or by default all.
    """
    gauges = []
    comm = space.comm
    noise = np.random.default_rng(0).uniform(-1, 1, local_size(space))
    for k, (part, entries) in enumerate(parts_of(space)):
        if parts is not None and k not in parts:
            continue
        for unit in _unit_values(part):
            constant = np.zeros(len(noise))
            constant[entries] = values_of(represent(unit, fd.Function(part)))
            if anywhere(comm, constant[fixed_rows].any()):
                continue
            products = apply(matrix, np.array([constant, noise * constant]))
            products[:, fixed_rows] = 0.0
            if norm(comm, products[0]) <= 1e-10 * norm(comm, products[1]):
                integral = np.zeros(len(noise))
                form = fd.inner(unit, fd.TestFunction(part)) * fd.dx
                integral[entries] = assemble_vector(form)
                gauges.append(Gauge(constant, integral))
    return gauges


def _unit_values(part: Space) -> list[Any]:
    """Return a unit constant for each component. H(div) and H(curl) elements get none."""
    if part.value_size != part.block_size:
        return []
    return [fd.Constant(unit.reshape(part.value_shape)) for unit in np.eye(part.value_size)]
