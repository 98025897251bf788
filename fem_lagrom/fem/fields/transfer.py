"""Copy fields between two copies of one mesh, however each is numbered and partitioned.

This joins runs and checkpoint files that each made or loaded their own mesh.
"""

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Space, anywhere, local_size, mesh_of, parts_of
from fem_lagrom.fem.fields.embedding import Embedding
from fem_lagrom.fem.fields.node_keys import matching_rows, node_keys
from fem_lagrom.fem.fields.series import FieldSeries, require_space

_ROWS = 16  # The number of fields that are copied at a time. Every rank holds them whole.


def series_on(series: FieldSeries, space: Space, name: str, other: str) -> FieldSeries:
    """Return the series on `space`. Error messages call the two sides `name` and `other`."""
    if mesh_of(series.space) is mesh_of(space):
        require_space(series.space, space, name, other)
        return series
    sources = parts_of(series.space)
    targets = parts_of(space)
    if [_signature(part) for part, _ in sources] != [_signature(part) for part, _ in targets]:
        raise InputError(
            f"The {name} ({series.space.ufl_element()}, {series.space.dim():,} unknowns) and "
            f"{other} ({space.ufl_element()}, {space.dim():,} unknowns) are on different meshes "
            "or in different function spaces. Use the same mesh, element and degree for both."
        )
    comm = space.comm
    values = np.empty((len(series), local_size(space)))
    for (source, there), (target, here) in zip(sources, targets, strict=True):
        old = Embedding(source)
        new = Embedding(target)
        keys = np.concatenate(comm.allgather(node_keys(old.nodal)))
        order = matching_rows(keys, node_keys(new.nodal), target.mesh())
        if anywhere(comm, order is None) or order is None:
            raise InputError(
                f"The {name} and {other} are on different meshes: their nodes lie in different "
                "places. Use the mesh that the fields were computed on."
            )
        for row in range(0, len(series), _ROWS):
            own = old.to_nodal(series.values[row : row + _ROWS, there])
            whole = np.hstack(comm.allgather(own)).reshape(len(own), len(keys), -1)
            values[row : row + _ROWS, here] = new.from_nodal(whole[:, order].reshape(len(own), -1))
    return FieldSeries(space, values, series.name)


def _signature(part: Space) -> tuple[object, ...]:
    element = part.ufl_element()
    return element.family(), element.degree(), part.value_shape, part.dim()
