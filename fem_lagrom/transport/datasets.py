"""Builds the xarray Dataset of a diagnostic, in the format that `docs/formats.md` describes."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import require_memory
from fem_lagrom.core.storage.files import header
from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.stencil import Stencil
from fem_lagrom.particles.swarm import STATUS_NAMES, Particles
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.netcdf.sources import import_xarray
from fem_lagrom.transport.seeds import Description, Field, Seeds

_PLAIN_UNITS = re.compile(r"[a-z]+s since \d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")

CF_TIME_UNITS = {1.0: "seconds", 60.0: "minutes", 3600.0: "hours", 86_400.0: "days"}
REASON_ATTRIBUTES = {
    "long_name": "why the value is flagged",
    "flag_masks": np.array(list(STATUS_NAMES), np.int8),
    "flag_meanings": "left_domain beached met_gap",
}
SIMPLEX_NAMES = {2: "segments", 3: "triangles", 4: "tetrahedra"}
"""The name of a result's table of cells, by their number of corners."""


def time_attributes(clock: Clock) -> dict[str, str]:
    """Return the CF attributes of a variable that holds times on the clock.

    A CF time needs a date to count from. That date is spelt so that every reader gets it right.
    """
    if not clock.has_dates:
        return {"units": clock.unit} if clock.unit else {}
    units = clock.units
    if not _PLAIN_UNITS.fullmatch(units):
        units = f"{CF_TIME_UNITS.get(clock.seconds, clock.unit)} since {clock.date(0.0)}"
    return {"standard_name": "time", "units": units, "calendar": clock.calendar}


class Places(NamedTuple):
    """Where the values of the seeds go in a Dataset."""

    numbers: np.ndarray  # Along the `dims`: the seed of each entry, or -1 on land.
    dims: Sequence[str]
    variables: dict[str, Any]  # The Dataset's coordinates.
    axes: Sequence[str]  # Those coordinates on which a map is drawn.
    domain: Domain = Domain()  # The sphere or the periods of Cartesian coordinates.

    @classmethod
    def of_mesh(
        cls, points: np.ndarray, simplices: np.ndarray, axes: Sequence[str], domain: Domain
    ) -> "Places":
        """Put a seed on each of the Cartesian points (n, axes) of a mesh."""
        variables: dict[str, Any] = {a: ("node", points[:, k]) for k, a in enumerate(axes)}
        name = SIMPLEX_NAMES[simplices.shape[1]]
        about: dict[str, Any] = {"start_index": 0}
        if name == "triangles":
            about["cf_role"] = "face_node_connectivity"
        variables[name] = (("cell", "corner"), simplices.astype(np.int32), about)
        return cls(np.arange(len(points)), ["node"], variables, axes, domain)

    def spread(self, values: np.ndarray, on_land: float) -> np.ndarray:
        """Move one value for each seed to its entry."""
        return np.append(values, values.dtype.type(on_land))[self.numbers]


class FileSeeds(Seeds):
    """Seeds whose result is an xarray Dataset. `simplices` gives cells that join them."""

    def __init__(
        self,
        particles: Particles,
        stencil: Stencil,
        places: Places,
        simplices: Callable[[], np.ndarray],
    ) -> None:
        super().__init__(particles, stencil)
        self.places = places
        self.simplices = simplices

    def result(self, description: Description, fields: Iterable[tuple[int, Field]]) -> Any:
        return dataset_of(description, self.places, fields)


def dataset_of(
    description: Description, places: Places, fields: Iterable[tuple[int, Field]]
) -> Any:
    """Gather the fields into a Dataset. Each comes with its window's number, in any order."""
    shape = (len(description.windows), *places.numbers.shape)
    require_memory(20.0 * np.prod(shape), "The series", "Raise `every`, or narrow `region`.")
    values = np.empty(shape)
    reasons = np.empty(shape, np.int8)
    ends: dict[str, np.ndarray] = {}
    for k, field in fields:
        values[k] = places.spread(field.values, np.nan)
        reasons[k] = places.spread(field.reasons, 0)
        for axis, column in zip("xyz", () if field.ends is None else field.ends.T, strict=False):
            ends.setdefault(axis, np.empty(shape))[k] = places.spread(column, np.nan)

    dims = ("time", *places.dims)
    about = {"long_name": description.long_name, "units": description.unit}
    escaped = {"long_name": "1 where the value cannot be trusted"}
    starts = [window.start for window in description.windows]
    time = {"long_name": "start of the window"} | time_attributes(description.clock)
    result = import_xarray().Dataset(
        {
            description.name: (dims, values, about),
            "escaped": (dims, (reasons != 0).astype(np.int8), escaped),
            "reason": (dims, reasons, REASON_ATTRIBUTES),
        },
        coords=places.variables | {"time": ("time", starts, time)},
        attrs=_attributes(description, places),
    )
    for axis, column in ends.items():
        about = {"long_name": f"Cartesian {axis} at which the particle ends"}
        result[f"end_{axis}"] = (dims, column, about)
    for name in result.indexes:  # CF forbids missing values on an axis.
        result[name].encoding = {"_FillValue": None}
    return result if description.is_series else result.isel(time=0, drop=True)


def _attributes(description: Description, places: Places) -> dict[str, Any]:
    start, horizon, steps = description.windows[0]
    attributes: dict[str, Any] = header("ftle")
    attributes |= {f"{k}_axis": name for k, name in zip("xyz", places.axes, strict=False)}
    if places.domain.radius:
        attributes["sphere_radius"] = places.domain.radius
    if places.domain.is_periodic:
        attributes["periods"] = np.array(places.domain.periods)
    attributes |= {
        "title": description.long_name,
        "history": "Computed by fem-lagrom",
        "diagnostic": description.name,
        "time_units": description.clock.units,
        "calendar": description.clock.calendar,
        "horizon": horizon,
        "start": start,
        "steps": steps,
    }
    return attributes | description.reading
