"""The options with which a user overrides what the reader would guess about a file.

`open_flow`, `gridded_ftle` and the commands `ftle`, `paths` and `inspect` all build one
`ReadOptions` and pass it to `reader.read_velocity`. Each field carries its own help text, so the
command line is generated from this one list.
"""

# ruff: noqa: RUF009 (`_option` returns a dataclass field, not a shared default.)

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from fem_lagrom.core.checks import InputError, positive, unknown

CHOICES = {
    "components": ("grid", "east-north"),
    "staggering": ("none", "before", "after"),
    "overlap": ("first", "last"),
    "gaps": ("bridge", "refuse"),
    "moving_grid": ("follow", "freeze"),
    "ellipsoid": ("sphere", "WGS84"),
    "interpolation": ("linear", "cubic"),
}


def _option(metavar: str, text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"metavar": metavar, "help": text})


@dataclass(frozen=True)
class ReadOptions:
    """How to read velocity files. An option that is None is found from the files.

    Every option also accepts the text that the command line would give, such as "u,v".
    """

    velocity: Any = _option("U,V", "The components, or one vector. u,-v reverses v.")
    select: Any = _option("DIMENSION=VALUE", "A level, such as depth=0.5 or 'k=#0'. Repeatable.")
    coordinates: Any = _option("X,Y", "The names of longitude and latitude, or of x and y.")
    connectivity: str | None = _option(
        "NAME|delaunay", "The table of the nodes of each mesh cell, or delaunay for bare points."
    )
    components: str | None = _option("grid|east-north", "Which way the components point.")
    staggering: str | None = _option(
        "none|before|after", "Whether u[i] lies at the centre of cell i, or on a face beside it."
    )
    periodic: Any = _option(
        "x|y|x,y|none", "The axes along which the domain repeats. x=6.28 also gives the period."
    )
    ellipsoid: str | None = _option("sphere|WGS84", "The Earth's shape, if a projection lacks it.")
    land: str | None = _option(
        "NAME|zeros|missing", "A mask that is 0 on land, or which values of the velocity mark land."
    )
    fill_value: Any = _option("NUMBER|none", "A velocity that stands for a missing value.")
    velocity_unit: str | None = _option("UNIT", "The unit of the velocity, such as cm/s.")
    length_unit: str | None = _option("UNIT", "The unit of x and y, such as km or degrees.")
    time_axis: str | None = _option("NAME", "The name of the time variable or dimension.")
    time_unit: str | None = _option("UNIT", "The unit of time, such as 'days since 2020-01-01'.")
    calendar: str | None = _option("NAME", "The calendar of the dates, such as standard or noleap.")
    times: Any = _option("T0,T1,...", "The time of each frame, or only the step between frames.")
    overlap: str | None = _option("first|last", "Which run to use where files cover the same time.")
    gaps: str | None = _option("bridge|refuse", "What to do where the times skip some frames.")
    moving_grid: str | None = _option("follow|freeze", "How to read a grid that moves in time.")
    interpolation: str = _option("linear|cubic", "The interpolation in space.", "linear")

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in choices:
                raise unknown(name, value, choices)
        parsed = {
            "velocity": _as_tuple(self.velocity),
            "coordinates": _coordinate_names(self.coordinates),
            "periodic": _periods(self.periodic),
            "select": _levels(self.select),
            "times": _as_tuple(self.times),
            "fill_value": _fill_value(self.fill_value),
            "interpolation": self.interpolation or "linear",
        }
        for name, value in parsed.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_keywords(cls, **options: Any) -> "ReadOptions":
        """Call the constructor, but suggest the right name for a misspelt option."""
        names = [each.name for each in fields(cls)]
        for name in options:
            if name not in names:
                raise unknown("option", name, names)
        return cls(**options)

    @property
    def degree(self) -> int:
        return 3 if self.interpolation == "cubic" else 1

    def given(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        defaults = ReadOptions()
        names = [each.name for each in fields(self)]
        return {n: getattr(self, n) for n in names if getattr(self, n) != getattr(defaults, n)}


def _as_tuple(value: Any) -> tuple[Any, ...] | None:
    """Make a tuple from text with commas, from a sequence or from a single value."""
    if value is None:
        return None
    if isinstance(value, str):
        return tuple(part.strip() for part in value.split(",") if part.strip()) or None
    value = value if isinstance(value, Mapping) else getattr(value, "values", value)
    is_sequence = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    return (tuple(value) or None) if is_sequence else (value,)


def _coordinate_names(value: Any) -> tuple[str, ...] | None:
    names = _as_tuple(value)
    if names is not None and len(names) != 2:
        raise InputError(f"`coordinates` takes two names, as in lon,lat, not {value!r}.")
    return names


def _periods(value: Any) -> dict[str, float | None] | None:
    """Map each periodic axis to its period, or to None if that is to be found from the file."""
    if value is None or value == "":
        return None
    if not isinstance(value, Mapping):
        entries = (str(each).partition("=") for each in _as_tuple(value) or () if each != "none")
        value = {axis.strip(): period or None for axis, _, period in entries}
    try:
        return {a: None if p is None else positive("A period", float(p)) for a, p in value.items()}
    except ValueError:
        raise InputError(f"A period must be a positive number, as in x=6.28: {value}.") from None


def unclear_period(where: str, axis: int, extent: float, step: float) -> InputError:
    """Ask for the period of an axis whose points lie a `step` apart over this `extent`."""
    name = "xyz"[axis]
    return InputError(
        f"The file leaves the period of {where} in doubt. Give it, as in "
        f"`periodic='{name}={extent + step:.8g}'` if no point is repeated, or "
        f"`periodic='{name}={extent:.8g}'` if the last point is the first again."
    )


def _fill_value(value: Any) -> float | None:
    """Parse `fill_value`. No velocity equals infinity, so that stands for none."""
    if value is None:
        return None
    try:
        return math.inf if value == "none" else float(value)
    except (TypeError, ValueError):
        raise InputError(f"`fill_value` takes a number or none, not {value!r}.") from None


def _levels(value: Any) -> dict[str, Any]:
    if value is None or isinstance(value, Mapping):
        return dict(value or {})
    settings = [value] if isinstance(value, str) else _as_tuple(value) or ()
    parts = [str(setting).partition("=") for setting in settings]
    if not all(equals for _, equals, _ in parts):
        raise InputError("`select` takes DIMENSION=VALUE, as in `select='depth=0.5'`.")
    return {name.strip(): level.strip() for name, _, level in parts}
