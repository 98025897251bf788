"""Makes the velocity missing wherever a mask says that there is land, or that the ground is dry.

The layouts then find land where the velocity is always missing. A mask may lie in a file of its
own, on the centres of a staggered grid, or on a mesh's cells when the velocity lies on its nodes.
`Component` has already applied those masks that are stored with the velocity's own points.
"""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.readers.netcdf.conventions import is_land_mask, is_sea, is_water_depth
from fem_lagrom.readers.netcdf.layouts.topology import PolygonMesh
from fem_lagrom.readers.netcdf.recognise import RecognisedGrid
from fem_lagrom.readers.netcdf.search import CoordinateSearch
from fem_lagrom.readers.netcdf.variables import is_wind
from fem_lagrom.readers.units import unit_of

_WET_FLAGS = r"wet_(cells|nodes)"  # FVCOM's are 1 in water.
_DRY_FLAGS = r"dryFlag(Node|Element)|wetdry_(node|elem)"  # SCHISM's are 1 on dry ground.


def mark_land(
    searches: Sequence[CoordinateSearch], found: RecognisedGrid, choice: str | None
) -> str:
    """Apply the user's `choice` of land, or else the files' masks, and return the rule in words."""
    datasets = searches[0].datasets
    variables = {str(n): each for d in reversed(datasets) for n, each in d.variables.items()}
    if choice is None:
        names = [n for n, each in variables.items() if _is_mask(n, each, searches[0], found)]
    else:
        found.layout.zeros_are_land = choice == "zeros"
        names = [] if choice in ("zeros", "missing") else [choice]
    for name in names:
        if name not in variables:
            raise unknown("land mask", name, ["zeros", "missing", *variables])
        _apply(searches, name, found, name == choice or is_land_mask(variables[name]))
    place = found.stored
    if place.is_geographic and place.y.ndim == 2 and not (is_placed := abs(place.y) < 90.001).all():
        _apply_always(searches, is_placed, found)  # The layout only guesses where the others lie.
    names += [name for search in searches for name in search.component.masks]
    rules = ["where the velocity is always missing"]
    rules += ["patches where it is always zero"] * found.layout.has_zeros_on_land
    rules += [f"where the mask '{name}' says so" for name in dict.fromkeys(names)]
    return "; ".join(rules)


def _is_mask(name: str, variable: Any, search: CoordinateSearch, found: RecognisedGrid) -> bool:
    """Tell whether a variable says where this velocity has land or dry ground."""
    u = search.component
    sizes = {dim: n for dim, n in variable.sizes.items() if dim != u.time_dim and n > 1}
    is_land = is_land_mask(variable) and not is_wind(u.name, u.variable)  # Wind blows over land.
    is_depth = is_water_depth(name, variable)
    if found.mesh:
        # A depth that does not change with the flow is the bed's, and the tide may cover any of it.
        is_depth &= u.time_dim is None or u.time_dim in variable.dims
        is_flag = re.fullmatch(f"{_WET_FLAGS}|{_DRY_FLAGS}", name) or _is_status(variable)
        fits = list(sizes.values()) in ([found.mesh.nodes.x.size], [len(found.mesh.faces)])
        return fits and bool(is_land or is_depth or is_flag)
    centres = set(found.centre_dims or ())
    if is_land:
        return centres <= set(sizes)
    needs_centres = any(found.stagger or ()) and not any(n.startswith("wetdry") for n in u.masks)
    is_own = name in u.dataset.variables and name not in u.masks
    tells_of_drying = is_depth or name == "wetdry_mask_rho"
    return needs_centres and is_own and tells_of_drying and set(sizes) == centres


def _is_status(variable: Any) -> bool:
    return "wet/dry status" in str(variable.attrs.get("long_name")).lower()


def _apply(
    searches: Sequence[CoordinateSearch], name: str, found: RecognisedGrid, may_last: bool
) -> None:
    """Apply a mask at each time. If it `may_last`, a grid file's single time stands for all."""
    search = searches[0]
    u = search.component
    holder = next(dataset for dataset in search.datasets if name in dataset.variables)
    count = holder[name].sizes.get(u.time_dim, 0)
    is_own = holder is u.dataset
    # In the velocity's own files, a mask may also change from one file to the next.
    may_change = (count > 0 or u.time_dim is None) if is_own else count > may_last
    if not may_change:
        _apply_always(searches, search.variable(name), found)
        return
    mask_at = lru_cache(1)(lambda k: _mask_at(search, name, k).squeeze().load())
    for axis, each in enumerate(searches):
        wet_entries = partial(_wet_entries, each, axis, found)
        each.component.adjustments.append(partial(_masked_frame, wet_entries, mask_at))


def _apply_always(searches: Sequence[CoordinateSearch], mask: Any, found: RecognisedGrid) -> None:
    for axis, search in enumerate(searches):
        is_wet = _wet_entries(search, axis, found, mask)
        search.component.adjustments.append(partial(_masked_array, is_wet))


def _masked_array(is_wet: np.ndarray, _: int, array: np.ndarray) -> np.ndarray:
    return np.where(is_wet, array, np.nan)


def _masked_frame(
    wet_entries: Callable[[Any], np.ndarray],
    mask_at: Callable[[int], Any],
    k: int,
    array: np.ndarray,
) -> np.ndarray:
    return _masked_array(wet_entries(mask_at(k)), k, array)


def _mask_at(search: CoordinateSearch, name: str, k: int) -> Any:
    """Read a variable at the time of frame k, from that frame's file or else from another."""
    u = search.component
    if (own := u.variable_at(name, k)) is not None:
        return own
    now = u.variable_at(u.time_name, k) if u.time_name else None
    for dataset in (d for d in search.datasets if name in d and u.time_dim in d[name].dims):
        times = dataset.variables.get(u.time_name)
        if now is not None and times is not None and unit_of(times) == unit_of(now):
            for entry in np.flatnonzero(times.values == now.values):
                return dataset[name].isel({u.time_dim: entry})
    raise InputError(
        f"'{name}' tells where the ground is dry, but no file holds it at "
        f"{u.clock.date(u.times[k])}. Add that file, or ignore it with `land='missing'`."
    )


def _is_wet(mask: Any) -> np.ndarray:
    if re.fullmatch(_DRY_FLAGS, str(mask.name)):
        return ~(mask.values > 0.5)
    return mask.values != 0 if _is_status(mask) else is_sea(mask.values, mask)  # TUFLOW has -1.


def _wet_entries(
    search: CoordinateSearch, axis: int, found: RecognisedGrid, mask: Any
) -> np.ndarray:
    """Find which entries of the component along `axis` lie in water, by a mask at one time."""
    component = search.component
    dims = found.layout.dims[axis]
    if found.mesh and mask.shape in (found.mesh.nodes.x.shape, found.mesh.faces.shape[:1]):
        return ~_dry_on_mesh(~_is_wet(mask), mask.dims[0], found.mesh)
    own = dims if set(dims) <= set(mask.dims) else found.centre_dims or dims
    further = [dim for dim in mask.dims if dim not in own]
    fits = set(own) <= set(mask.dims) and len(further) <= min(len(component.levels), 1)
    if not (fits and all(_share_axis(mask, component.dataset, dim) for dim in own)):
        raise InputError(
            f"The mask '{mask.name}', along {mask.dims}, lies neither on the points of "
            f"'{component.name}' nor on the cells' centres. Name another with `land`, or pass "
            "`land='missing'`."
        )
    level = dict(zip(further, component.levels.values(), strict=False))
    is_wet = _is_wet(mask.isel(level).transpose(*own))
    if found.stagger is None or not found.stagger[axis]:
        return is_wet
    # A face is wet if the cells on both of its sides are.
    faces = np.arange(component.variable.sizes[dims[axis]]) + found.stagger[axis]
    before, after = (
        np.take(is_wet, f(faces).astype(int), axis, mode="clip") for f in (np.floor, np.ceil)
    )
    return before & after


def _share_axis(mask: Any, dataset: Any, dim: str) -> bool:
    """Tell whether a mask, which may come from another file, has the dataset's own axis."""
    if dim not in mask.coords or dim not in dataset.coords:
        return mask.sizes[dim] == dataset.sizes.get(dim, mask.sizes[dim])
    axis = dataset[dim].values
    slack = 0.25 * np.abs(np.diff(axis)).max()
    return mask.sizes[dim] == len(axis) and np.allclose(mask[dim], axis, rtol=0, atol=slack)


def _dry_on_mesh(is_dry: np.ndarray, dim: str, mesh: PolygonMesh) -> np.ndarray:
    """Carry marks along `dim`, on the nodes or the faces, to the places of the velocity."""
    is_on_nodes = len(is_dry) != len(mesh.faces) or dim in mesh.nodes.x.dims
    if is_on_nodes == mesh.on_nodes:
        return is_dry
    if is_on_nodes:
        return np.append(is_dry, False)[mesh.faces].any(axis=1)
    # The nodes of no wet face are dry. A dry face that has none of those gets all its own marked.
    is_dry_node = np.ones(mesh.nodes.x.size + 1, bool)
    is_dry_node[mesh.faces[~is_dry]] = False
    is_dry_node[-1] = False  # This entry takes the padding.
    is_dry_node[mesh.faces[is_dry & ~is_dry_node[mesh.faces].any(axis=1)]] = True
    return is_dry_node[:-1]
