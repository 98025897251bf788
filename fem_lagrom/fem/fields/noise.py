"""Seeded random fields that do not depend on the numbering or on the MPI partition.

They perturb initial states, and serve as probes in checks.
"""

import firedrake as fd
import numpy as np

from fem_lagrom.fem.arrays import (
    Space,
    as_function,
    bounding_box,
    is_periodic,
    mesh_of,
    parts_of,
    values_of,
)
from fem_lagrom.fem.fields.elements import broken_element, is_lagrange, node_points, shaped_space

_WAVES = 8


def smooth_noise(space: Space, generator: np.random.Generator, wrap: bool = True) -> np.ndarray:
    """Return the owned entries of a sum of random long waves, of about size 1 in each component.

    With `wrap`, the waves have the periods of a periodic mesh.
    """
    mesh = mesh_of(space)
    low, high = bounding_box(mesh)
    extent = np.where(high > low, high - low, 1.0)
    parts = []
    for part, _ in parts_of(space):
        nodal = part
        if not is_lagrange(part):
            nodal = shaped_space(mesh, broken_element(mesh, 1), part.value_shape)
        points = (node_points(nodal) - low) / extent
        waves = generator.normal(scale=2 * np.pi, size=(len(low), _WAVES))
        if wrap and is_periodic(mesh):
            waves = 2 * np.pi * np.rint(waves / (2 * np.pi))
        phases = generator.uniform(0, 2 * np.pi, _WAVES)
        sizes = generator.normal(scale=np.sqrt(2 / _WAVES), size=(_WAVES, nodal.block_size))
        values = (np.sin(points @ waves + phases) @ sizes).ravel()
        if nodal is not part:
            values = values_of(fd.Function(part).project(as_function(nodal, values)))
        parts.append(values)
    return np.concatenate(parts)
