"""The layout of a velocity that is known at one place, such as the wind of a weather station.

It has no extent, so no particle can move in it. Added to a flow on a grid, it counts everywhere.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.netcdf.component import Component
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair, role_of, stated_directions
from fem_lagrom.readers.netcdf.layouts.layout import GridLayout, compass_directions
from fem_lagrom.readers.netcdf.sources import import_xarray
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.units import is_angular


def is_station(component: Component) -> bool:
    """Tell whether each frame of the component is a single value."""
    return all(component.variable.sizes[dim] == 1 for dim in component.dims)


def _place_of(component: Component) -> CoordinatePair:
    """Return the station's coordinates. If the file has none, it lies at 0, 0 on a plane."""
    found: dict[str, Any] = {}
    for name, variable in component.dataset.variables.items():
        is_own = set(variable.dims) <= set(component.variable.dims)
        if is_own and name != component.name and (role := role_of(variable, str(name))):
            if np.nanmax(variable.values) > np.nanmin(variable.values):
                raise InputError(
                    f"'{component.name}' is measured along a track, since '{name}' changes with "
                    "time. Give a field, or the series of a fixed station."
                )
            first = component.dataset[name].isel(dict.fromkeys(variable.dims, 0))
            found.setdefault(role, first)
    if {"longitude", "latitude"} <= set(found):
        return CoordinatePair(found["longitude"], found["latitude"], True)
    x, y = (found.get(name, import_xarray().DataArray(0.0, name=name)) for name in "xy")
    return CoordinatePair(x, y, False)


class StationLayout(GridLayout):
    """A single node, at which the components point east and north, or along x and y."""

    def __init__(self, u: Component, options: ReadOptions) -> None:
        self.dims = [(), ()]
        self.coordinates = _place_of(u)
        self.domain = self.coordinates.domain
        self.points = self.coordinates.points(()).reshape(1, -1)
        self.directions = compass_directions(self.points, self.domain)
        follows_grid = (options.components or stated_directions(u.variable)) in ("grid", "x")
        if is_angular(u.variable) or (follows_grid and self.domain.radius):
            raise InputError(
                f"'{u.name}' has one point, so it must be a speed toward the east. If it is, pass "
                "`components='east-north'`, or its unit with `velocity_unit`."
            )

    def to_nodes(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.nan_to_num(np.reshape(arrays, (1, 2)))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "This velocity is known at one station only, so no particle can move in it alone. Add "
            "it to a flow on a grid, as in currents + 0.03 * wind."
        )

    # All these need more than one point.
    land = nodes_affected_by = rates = crossings = pack = evaluate = hazards = _refuse
    advect = embed = locate = links = areas = seeding = _refuse
