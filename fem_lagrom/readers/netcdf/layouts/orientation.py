"""Decides which way the components on a curvilinear grid point: along its lines, or east and north.

`recognise.py` calls `orient` on a new layout. `divergence_check.py` later tests the other choice.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair, stated_directions
from fem_lagrom.readers.netcdf.layouts.curvilinear import CurvilinearLayout
from fem_lagrom.readers.netcdf.layouts.layout import compass_directions
from fem_lagrom.readers.units import is_angular

_ALIGNED = 1.0  # A grid that is turned by fewer degrees than this is aligned with the compass.
_SAMPLED_NODES = 10_007  # It is prime, so that the sample does not follow one line of the grid.

OtherDirections = tuple[str, Callable[[np.ndarray], np.ndarray]]
"""A value of `components`, and a function that gives the directions at some nodes under it."""


def orient(
    layout: CurvilinearLayout,
    u: Any,
    is_staggered: bool,
    map_axes: CoordinatePair | None,
    choice: str | None,
) -> tuple[str, OtherDirections | None]:
    """Set the layout's directions. Return the decision in words, and the other possible one.

    Args:
        layout: Its directions still follow the grid's indices.
        u: The variable of the first component.
        is_staggered: Whether the components lie on the faces of the cells.
        map_axes: The x and y of a map projection along which the grid's lines run, or None.
        choice: The value of `components`.
    """
    along_grid = layout.directions

    def compass(nodes: np.ndarray) -> np.ndarray:
        return compass_directions(layout.points[nodes], layout.domain)

    sample = np.linspace(0, len(along_grid) - 1, min(len(along_grid), _SAMPLED_NODES)).astype(int)
    cosines = np.sum(along_grid[sample] * compass(sample), axis=-1)
    signs = _signs(cosines, map_axes, choice)
    along_grid *= signs[:, None]
    angle = np.degrees(np.arccos(np.clip((cosines * signs).min(), -1, 1)))

    stated = stated_directions(u)
    if stated == "x":
        stated = "grid" if map_axes or layout.domain.radius else ""
    directions, reason = _directions_and_reason(u, stated, is_staggered, angle, choice)
    if directions == "grid" and not is_angular(u):
        other: OtherDirections = ("east-north", compass)
        words = f"along the grid's lines, {reason}"
    else:
        layout.directions = compass_directions(layout.points, layout.domain)
        other = ("grid", along_grid.__getitem__)
        words = f"{'east and north' if layout.domain.radius else 'along x and y'}, {reason}"
    if angle <= _ALIGNED:
        return words, None
    words += f"; the grid is turned by up to {angle:.0f} degrees"
    return words, None if is_angular(u) else other


def _signs(cosines: np.ndarray, map_axes: CoordinatePair | None, choice: str | None) -> np.ndarray:
    """For each component, return -1 if it is positive where its index decreases, and otherwise 1.

    In the CF conventions a component is positive where its coordinate increases. Without map
    axes, we reverse a component only if the grid follows the compass with one index reversed.
    """
    if map_axes:
        return np.array([np.sign(each.values[1] - each.values[0]) for each in map_axes.both])
    signs = np.sign(np.median(cosines, axis=0))
    is_parallel = np.quantile(np.abs(cosines), 0.01) > np.cos(np.radians(_ALIGNED))
    return signs if is_parallel and signs[0] != signs[1] and choice is None else np.ones(2)


def _directions_and_reason(
    u: Any, stated: str, is_staggered: bool, angle: float, choice: str | None
) -> tuple[str, str]:
    """Choose "grid" or "east-north" by the strongest evidence, and say what that was."""
    if choice:
        return choice, "as `components` says"
    if is_angular(u):
        return "east-north", "because they are rates of longitude and latitude"
    if is_staggered:  # This overrides the attributes, since MITgcm calls U zonal on any grid.
        return "grid", "because they lie on the cells' faces"
    if stated:
        return stated, "as the file says"
    if angle > _ALIGNED:
        raise InputError(
            f"The file does not say which way '{u.name}' points, and its grid is turned by up to "
            f"{angle:.0f} degrees. Pass `components='grid'` or `components='east-north'`."
        )
    return "grid", "which follow the compass"
