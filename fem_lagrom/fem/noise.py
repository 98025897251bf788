"""Seeded random fields that do not depend on the numbering or the partition."""

import firedrake as fd
import numpy as np

from fem_lagrom.fem.arrays import (
    Space,
    as_function,
    bounding_box,
    is_lagrange,
    mesh_of,
    node_points,
    values_of,
)

_WAVES = 8


def smooth_noise(space: Space, generator: np.random.Generator) -> np.ndarray:
    """The owned values of a sum of random long waves, of about unit size in each component."""
    low, high = bounding_box(mesh_of(space))
    parts = []
    for part in space.subspaces:
        part = part.collapse()
        nodal = part
        if not is_lagrange(part):
            nodal = fd.VectorFunctionSpace(part.mesh(), "DG", 1, dim=part.value_size)
        points = (node_points(nodal) - low) / (high - low)
        waves = generator.normal(scale=2 * np.pi, size=(len(low), _WAVES))
        phases = generator.uniform(0, 2 * np.pi, _WAVES)
        sizes = generator.normal(scale=np.sqrt(2 / _WAVES), size=(_WAVES, nodal.block_size))
        values = (np.sin(points @ waves + phases) @ sizes).ravel()
        if nodal is not part:
            field = as_function(nodal, values)
            values = values_of(fd.Function(part).project(field if part.value_shape else field[0]))
        parts.append(values)
    return np.concatenate(parts)
