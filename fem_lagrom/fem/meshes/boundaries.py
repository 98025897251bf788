"""Find the tags of a mesh's boundaries from their names, for `Equation.boundary`."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import unknown
from fem_lagrom.fem.algebra import assemble
from fem_lagrom.fem.arrays import Mesh, bounding_box
from fem_lagrom.fem.internals import facet_tags


def boundary_tags(mesh: Mesh, names: Iterable[str | int]) -> tuple[int, ...]:
    """Return the tags of the boundaries that are given by their physical names or their tags."""
    names = list(names)
    present = facet_tags(mesh)
    if not hasattr(mesh, "boundary_names") and any(isinstance(name, str) for name in names):
        mesh.boundary_names = _sides(mesh, present)
    known = getattr(mesh, "boundary_names", {})
    labels = {tag: f"{name} (tag {tag})" for name, tag in known.items()}
    for name in names:
        if known.get(name, name) not in present:
            raise unknown("boundary", name, [labels.get(tag, tag) for tag in present])
    return tuple(known.get(name, name) for name in names)


def _sides(mesh: Mesh, tags: list[int]) -> dict[str, int]:
    """Name the sides of the bounding box that have exactly one tag, for a mesh without names."""
    low, high = bounding_box(mesh)
    ds = fd.ds_v if mesh.extruded else fd.ds
    sides = {"left": (0, low), "right": (0, high)}
    if len(low) > 1:
        sides |= {"bottom": (len(low) - 1, low), "top": (len(low) - 1, high)}
    found: dict[str, list[int]] = {name: [] for name in sides}
    for tag in tags:
        measure = ds(tag, domain=mesh)
        centre = [assemble(x * measure) for x in fd.SpatialCoordinate(mesh)]
        size = assemble(1 * measure)
        for name, (axis, corner) in sides.items():
            if size and abs(centre[axis] / size - corner[axis]) < 1e-9 * np.max(high - low):
                found[name].append(tag)
    return {name: members[0] for name, members in found.items() if len(members) == 1}
