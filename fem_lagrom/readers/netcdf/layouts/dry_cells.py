"""Makes the velocity on an unstructured mesh missing wherever its files say that the ground is dry.

A model may flag its cells and store the velocity on its nodes, or the reverse. It may keep the
flags in a file of their own, or give only the depth of the water. Each counts at each time.
"""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.netcdf.component import Component
from fem_lagrom.readers.netcdf.layouts.topology import PolygonMesh
from fem_lagrom.readers.netcdf.search import CoordinateSearch
from fem_lagrom.readers.units import unit_of

_WET_FLAGS = r"wet_(cells|nodes)"  # FVCOM's are 1 in water.
_DRY_FLAGS = r"dryFlag(Node|Element)|wetdry_(node|elem)"  # SCHISM's are 1 on dry ground.
_DEPTHS = r"(\w+_)?water_?depth|sea_floor_depth_below_sea_surface"


def mask_dry_ground(searches: Sequence[CoordinateSearch], mesh: PolygonMesh) -> None:
    """Add an adjustment to both components for each variable that tells of dry ground."""
    u = searches[0].component
    datasets = searches[0].datasets
    rules = {
        str(name): rule
        for dataset in datasets
        for name, variable in dataset.variables.items()
        if (rule := _rule(str(name), variable, u)) and _mesh_dim(variable, u, mesh)
    }
    for name, rule in rules.items():
        is_dry = lru_cache(1)(partial(_is_dry, u, datasets, mesh, name, rule))
        for search in searches:
            search.component.adjustments.append(partial(_masked, is_dry))
        u.masks.append(name)


def _masked(is_dry: Callable[[int], np.ndarray], k: int, array: np.ndarray) -> np.ndarray:
    return np.where(is_dry(k), np.nan, array)


def _rule(name: str, variable: Any, u: Component) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return the function that marks the dry entries of this variable, if it tells of any."""
    if re.fullmatch(_DRY_FLAGS, name):
        return lambda flags: flags > 0.5
    if re.fullmatch(_WET_FLAGS, name):
        return lambda flags: ~(flags > 0.5)
    if "wet/dry status" in str(variable.attrs.get("long_name")).lower():  # TUFLOW's is -1 in water.
        return lambda flags: flags == 0
    names = name.lower(), str(variable.attrs.get("standard_name"))
    # A depth that does not change with the flow is the bed's, and the tide may cover any of it.
    follows_flow = u.time_dim is None or u.time_dim in variable.dims
    if follows_flow and any(re.fullmatch(_DEPTHS, each) for each in names):
        return lambda depths: ~(depths > 0)
    return None


def _mesh_dim(variable: Any, u: Component, mesh: PolygonMesh) -> str | None:
    """Return the variable's only dimension in space, if that runs along the nodes or the cells."""
    dims = [dim for dim, size in variable.sizes.items() if dim != u.time_dim and size > 1]
    fits = len(dims) == 1 and variable.sizes[dims[0]] in (mesh.nodes.x.size, len(mesh.faces))
    return dims[0] if fits else None


def _variable_at(u: Component, datasets: Sequence[Any], name: str, k: int) -> Any:
    """Read a variable at the time of frame k, from that frame's file or else from another."""
    if (own := u.variable_at(name, k)) is not None:
        return own
    now = u.variable_at(u.time_name, k) if u.time_name else None
    for dataset in (each for each in datasets if name in each.variables):
        if u.time_dim not in dataset[name].dims:
            return dataset[name]
        times = dataset.variables.get(u.time_name)
        if now is not None and times is not None and unit_of(times) == unit_of(now):
            for entry in np.flatnonzero(times.values == now.values):
                return dataset[name].isel({u.time_dim: entry})
    raise InputError(
        f"'{name}' tells where the ground is dry, but no file holds it at "
        f"{u.clock.date(u.times[k])}. Add that file, or ignore it with --land missing."
    )


def _is_dry(
    u: Component,
    datasets: Sequence[Any],
    mesh: PolygonMesh,
    name: str,
    rule: Callable[[np.ndarray], np.ndarray],
    k: int,
) -> np.ndarray:
    """Mark the entries of the velocity that are dry in frame k, by the variable of this name."""
    variable = _variable_at(u, datasets, name, k)
    is_dry = rule(variable.values.ravel())
    is_on_nodes = len(is_dry) != len(mesh.faces) or mesh.nodes.x.dims[0] in variable.dims
    if is_on_nodes == mesh.on_nodes:
        return is_dry
    return _with_a_corner_in(is_dry, mesh.faces) if is_on_nodes else _dry_nodes(is_dry, mesh)


def _with_a_corner_in(is_marked: np.ndarray, faces: np.ndarray) -> np.ndarray:
    return np.append(is_marked, False)[faces].any(axis=1)


def _dry_nodes(is_dry_face: np.ndarray, mesh: PolygonMesh) -> np.ndarray:
    """Mark the nodes of no wet face. A dry face that has none of those gets all its own marked."""
    is_dry = np.ones(mesh.nodes.x.size + 1, bool)  # The last entry takes the padding.
    is_dry[mesh.faces[~is_dry_face]] = False
    is_dry[mesh.faces[is_dry_face & ~_with_a_corner_in(is_dry[:-1], mesh.faces)]] = True
    return is_dry[:-1]
