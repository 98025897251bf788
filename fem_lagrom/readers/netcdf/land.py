"""Applies the user's land mask, and describes the rule by which land is found.

The layouts find land where the velocity is always missing, or always zero. So `reader.py` applies a
mask by making the velocity missing, before a layout sees it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.readers.netcdf.component import Component, is_water_depth
from fem_lagrom.readers.netcdf.recognise import RecognisedGrid
from fem_lagrom.readers.netcdf.search import CoordinateSearch


def _wet(search: CoordinateSearch, mask: Any, axis: int, found: RecognisedGrid) -> np.ndarray:
    """Find where the component along `axis` is in water. The mask may lie on the cells' centres."""
    component = search.component
    dims = found.layout.dims[axis]
    own = dims if set(dims) <= set(mask.dims) else found.centre_dims or dims
    further = [dim for dim in mask.dims if dim not in own]
    if not set(own) <= set(mask.dims) or len(further) > min(len(component.levels), 1):
        raise InputError(
            f"The mask '{mask.name}' has the dimensions {mask.dims}, but '{component.name}' lies "
            f"along {tuple(dims)}. Give --land a mask on the same points or on the cells' centres."
        )
    level = dict(zip(further, component.levels.values(), strict=False))
    is_wet = np.nan_to_num(mask.isel(level).transpose(*own).values) > 0
    if found.stagger is None or not found.stagger[axis]:
        return is_wet
    # A face is wet if the cells on both of its sides are.
    faces = np.arange(component.variable.sizes[dims[axis]]) + found.stagger[axis]
    before, after = (
        np.take(is_wet, f(faces).astype(int), axis, mode="clip") for f in (np.floor, np.ceil)
    )
    return before & after


def _masked(is_wet: np.ndarray, _: int, array: np.ndarray) -> np.ndarray:
    return np.where(is_wet, array, np.nan)


def _apply(searches: Sequence[CoordinateSearch], mask: Any, found: RecognisedGrid) -> None:
    for axis, search in enumerate(searches):
        search.component.adjustments.append(partial(_masked, _wet(search, mask, axis, found)))


def _apply_at_each_time(
    searches: Sequence[CoordinateSearch], name: str, found: RecognisedGrid
) -> None:
    """Apply a variable of u's own files, which is zero on dry ground, frame by frame."""
    u = searches[0].component

    def masked(axis: int, k: int, array: np.ndarray) -> np.ndarray:
        if (mask := u.variable_at(name, k)) is None:
            raise InputError(
                f"Only some of the files hold the mask '{name}'. Give files of one run."
            )
        return np.where(_wet(searches[axis], mask.squeeze(), axis, found), array, np.nan)

    for axis, search in enumerate(searches):
        search.component.adjustments.append(partial(masked, axis))


def _apply_named(searches: Sequence[CoordinateSearch], name: str, found: RecognisedGrid) -> None:
    u = searches[0].component
    datasets = searches[0].datasets
    holder = next((dataset for dataset in datasets if name in dataset.variables), None)
    if holder is None:
        names = {name: 0 for dataset in datasets for name in dataset.data_vars}
        raise unknown("land mask", name, ["zeros", "missing", *names])
    may_change = u.time_dim is None or u.time_dim in holder[name].dims  # Perhaps file by file.
    if holder is u.dataset and may_change:
        _apply_at_each_time(searches, name, found)
    elif holder[name].sizes.get(u.time_dim, 1) == 1:
        _apply(searches, searches[0].variable(name), found)
    else:
        raise InputError(
            f"The mask '{name}' changes with time, so it must lie in the files of '{u.name}'. "
            "Merge them, or give a mask with no time."
        )


def _dry_cell_masks(u: Component, found: RecognisedGrid) -> list[str]:
    """Name the masks of drying cells, for a velocity on their faces that has none of its own."""
    if not any(found.stagger or ()) or any(name.startswith("wetdry") for name in u.masks):
        return []
    return [
        name
        for name, each in u.dataset.variables.items()
        if set(each.dims) - {u.time_dim} == set(found.centre_dims or ())
        and (name == "wetdry_mask_rho" or is_water_depth(str(name), each))
        and name not in u.masks
    ]


def mark_land(
    searches: Sequence[CoordinateSearch], found: RecognisedGrid, choice: str | None
) -> str:
    """Apply the user's `choice` of land, and return the rule in words."""
    layout = found.layout
    masks = [name for each in searches for name in each.component.masks]
    if choice is not None:
        layout.zeros_are_land = choice == "zeros"
    if choice is None:
        for name in _dry_cell_masks(searches[0].component, found):
            _apply_at_each_time(searches, name, found)
            masks.append(name)
    elif choice not in ("zeros", "missing"):
        _apply_named(searches, choice, found)
        masks = [choice]
    place = found.stored
    if place.is_geographic and place.y.ndim == 2 and not (is_placed := abs(place.y) < 90.001).all():
        _apply(searches, is_placed, found)  # The layout only guesses where these points lie.
    rules = ["where the velocity is always missing"]
    rules += ["patches where it is always zero"] * layout.has_zeros_on_land
    rules += [f"where the mask '{name}' says so" for name in dict.fromkeys(masks)]
    return "; ".join(rules)
