"""Finds the coordinates of one component, in its own file or in a separate grid file.

`recognise.py` and `topology.py` ask a `CoordinateSearch` for pairs of coordinates, best first, and
build a layout on them.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.readers import units
from fem_lagrom.readers.netcdf.component import Component
from fem_lagrom.readers.netcdf.coordinates import (
    CoordinatePair,
    has_extent,
    pairs_among,
    role_of,
    staggering_letters,
    with_values,
)
from fem_lagrom.readers.options import ReadOptions


class CoordinateSearch:
    """A search for the coordinates of a component, whose `letter` is "u" or "v".

    `others` are the further datasets that may hold the grid.
    """

    def __init__(
        self, component: Component, letter: str, others: Sequence[Any], options: ReadOptions
    ) -> None:
        self.component = component
        self._letter = letter
        self._options = options
        self.datasets = [component.dataset, *others]

    def variable(self, name: str) -> Any:
        """Return the variable at the first time and selected level, or None if no file has it."""
        holders = [k for k, dataset in enumerate(self.datasets) if name in dataset.variables]
        return self._at_first_time(holders[0], name) if holders else None

    def _at_first_time(self, number: int, name: str) -> Any:
        component = self.component
        found = component.variable_at(name, 0) if number == 0 else None
        if found is None:
            found = self.datasets[number][name]
            at = component.levels | {component.time_dim: 0}
            found = found.isel({d: k for d, k in at.items() if found.sizes.get(d, 0) > k})
        return found.squeeze() if 1 in found.shape else found

    @cached_property
    def _coordinates(self) -> list[Any]:
        """All the variables that look like coordinates, with the likeliest first."""
        velocity = self.component.variable
        listed = velocity.encoding.get("coordinates", velocity.attrs.get("coordinates", ""))
        ranked = []
        for number, dataset in enumerate(self.datasets):
            if number and dataset is self.datasets[0]:
                continue
            for name, variable in dataset.variables.items():
                if variable.ndim and name != velocity.name and role_of(variable, str(name)):
                    letters = staggering_letters(name)
                    rank = (
                        name not in str(listed).split(),
                        number > 0,
                        name not in dataset.dims,
                        self._letter not in letters,
                        "u" not in letters,  # On a B-grid, v lies on the points of u.
                    )
                    found = self._at_first_time(number, name)
                    # On a grid of several tiles we take the first. The user is later asked to
                    # choose one.
                    if found.ndim > 2:
                        found = found.isel(dict.fromkeys(found.dims[:-2], 0))
                    ranked.append((rank, found))
        return [found for _, found in sorted(ranked, key=lambda pair: pair[0])]

    def fits(self, coordinate: Any) -> bool:
        """Tell whether the coordinate lies along dimensions of the component."""
        sizes = self.component.variable.sizes
        return all(sizes.get(dim) == size for dim, size in coordinate.sizes.items())

    def pairs(self, ndim: int, must_fit: bool = True) -> Iterator[CoordinatePair]:
        """Yield the pairs of coordinates that have `ndim` dimensions each, best first."""
        found = [each for each in self._coordinates if not must_fit or self.fits(each)]
        return (self.with_unit(pair) for pair in pairs_among(found, ndim) if has_extent(pair))

    @cached_property
    def one_dimensional(self) -> CoordinatePair | None:
        """The best one-dimensional coordinates, along two different dimensions."""
        return next((pair for pair in self.pairs(1) if pair.x.dims != pair.y.dims), None)

    @cached_property
    def two_dimensional(self) -> CoordinatePair | None:
        """The best two-dimensional coordinates."""
        return next(self.pairs(2), None)

    def pair_named(self, names: Sequence[str]) -> CoordinatePair:
        """Return the pair with these names.

        They are exchanged if their metadata say that y came first.
        """
        # A dimension with no variable stands for its indices, which `length_unit` can scale.
        own = self.component.variable
        x, y = found = [own[n] if self._is_bare_dimension(n) else self.variable(n) for n in names]
        for name, each in zip(names, found, strict=True):
            if each is None:
                known = {str(n): 0 for dataset in self.datasets for n in dataset.variables}
                raise unknown("coordinate", name, known)
            if each.ndim not in (1, 2) or each.ndim != x.ndim or each.dtype.kind not in "fiu":
                raise InputError(
                    f"'{name}' has the dimensions {each.dims}. `coordinates` needs two numeric "
                    "variables that both have one dimension, or both two."
                )
        if role_of(x) in ("latitude", "y") and role_of(y) in ("longitude", "x"):
            x, y = y, x
        return self.with_unit(
            CoordinatePair(x, y, role_of(x) == "longitude" or units.is_angular(x))
        )

    def _is_bare_dimension(self, name: str) -> bool:
        return name in self.component.dims and self.variable(name) is None

    def with_unit(self, pair: CoordinatePair) -> CoordinatePair:
        """Give the pair the user's unit, or else the one that its names imply."""
        unit = self._options.length_unit
        if not unit and re.fullmatch(r"degrees?[_ ]?w(est)?", units.unit_of(pair.x).lower()):
            eastward = with_values(pair.x, -pair.x.values).assign_attrs(long_name="longitude")
            pair = pair._replace(x=eastward)
            unit = "degrees"
        if not unit and re.fullmatch(
            r"degree(s?_s|s? s|ss|s?[_ ]?south)", units.unit_of(pair.y).lower()
        ):
            raise InputError(f"'{pair.y.name}' is in degrees south. Convert it to degrees_north.")
        if not unit and pair.is_geographic and not units.unit_of(pair.y):
            unit = self._unit_of_bare_angles(pair)
        if not unit and pair.is_geographic and role_of(pair.x) != "longitude":
            unit = "degrees"
        if not unit:
            return pair
        if not unit.lower().startswith(("deg", "rad")):
            return CoordinatePair(
                pair.x.assign_attrs(units=unit), pair.y.assign_attrs(units=unit), False
            )
        spelt = ("degrees_east", "degrees_north") if unit.lower()[0] == "d" else ("radians",) * 2
        x = pair.x.assign_attrs(units=spelt[0], standard_name="longitude")
        return CoordinatePair(
            x, pair.y.assign_attrs(units=spelt[1], standard_name="latitude"), True
        )

    def _unit_of_bare_angles(self, pair: CoordinatePair) -> str | None:
        """Return the unit of a longitude and a latitude that state none. None means degrees."""
        lon, lat = (np.asarray(each.values, dtype=float) for each in pair.both)
        if np.nanmedian(np.abs(lat)) > 90:  # Idealised runs keep metres under these names.
            raise units.lacks_unit(pair.y, "length_unit", "m")
        highest = np.nanmax(np.abs(lat), where=np.abs(lat) < 1e18, initial=0)
        if highest > 1.5708:
            return None
        if any(dataset.attrs.get("on_a_sphere") for dataset in self.datasets):  # This is MPAS.
            return "radians"
        if highest > 1.3 and 6 < np.nanmax(lon) - np.nanmin(lon) < 6.2832:
            raise units.lacks_unit(pair.y, "length_unit", "radians")
        return None

    def not_found(self) -> InputError:
        return InputError(
            f"'{self.component.name}' has the dimensions {self.component.variable.dims}, but no x "
            "and y, or longitude and latitude, were found for them. If the model keeps its grid in "
            "a file of its own, give that file too; or name them, as in `coordinates='lon,lat'`."
        )
