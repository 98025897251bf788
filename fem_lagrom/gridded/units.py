"""The CF units that velocity data come in."""

import re
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, finite

_SECONDS = {
    "ns nanosecond": 1e-9, "us microsecond": 1e-6, "ms millisecond": 1e-3, "s sec second": 1.0,
    "min minute": 60.0, "h hr hour": 3600.0, "d day": 86400.0,
}  # fmt: skip
_METRES = {
    "mm millimeter millimetre": 1e-3, "cm centimeter centimetre": 1e-2, "m meter metre": 1.0,
    "km kilometer kilometre": 1e3,
}  # fmt: skip
_NO_UNIT = ("", "1", "-", "none", "nondimensional", "dimensionless")


def _size(unit: str, table: dict[str, float]) -> float | None:
    for spelling in (unit, unit.removesuffix("s")):
        for names, size in table.items():
            if spelling in names.split():
                return size
    return None


def unit_of(variable: Any) -> str:
    """Lower case, and empty if there is none."""
    unit = str(variable.attrs.get("units", "")).strip().lower()
    return "" if unit in _NO_UNIT else unit


def _known(size: float | None, variable: Any, example: str) -> float:
    if size is None:
        raise InputError(
            f"The units '{unit_of(variable)}' of '{variable.name}' are not understood. "
            f"Set its units attribute to something like '{example}'."
        )
    return size


def metres(axis: Any) -> float:
    return _known(_size(unit_of(axis) or "m", _METRES), axis, "m")


def metres_per_second(velocity: Any) -> float:
    unit = unit_of(velocity) or "m/s"
    if unit in ("knot", "knots", "kt"):
        return 1852 / 3600
    parts = re.fullmatch(r"([a-z]+)\s*(?:/|\sper\s)\s*([a-z]+)|([a-z]+)[ .*]+([a-z]+)[*^]*-1", unit)
    length, time = filter(None, parts.groups()) if parts else ("", "")
    top, bottom = _size(length, _METRES), _size(time, _SECONDS)
    return _known(top / bottom if top and bottom else None, velocity, "m s-1")


class Clock:
    """Durations and instants, as numbers on a file's own time axis."""

    def __init__(self, axis: Any = None) -> None:
        self._attributes = {} if axis is None else axis.attrs
        self.unit = "" if axis is None else unit_of(axis).split(" since ")[0].strip()
        self.seconds = _known(_size(self.unit or "s", _SECONDS), axis, "hours since 2020-01-01")

    def duration(self, value: float | str) -> float:
        """From a number in the axis's unit, or text such as 36h or -5d."""
        parts = re.fullmatch(r"([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-z]*)", str(value).strip().lower())
        size = parts and (_size(parts[2], _SECONDS) if parts[2] else self.seconds)
        try:
            return finite("horizon", float(parts[1]) * (size / self.seconds))  # type: ignore[index, operator]
        except (TypeError, ValueError):
            raise InputError(f"The horizon '{value}' is not like 0.5, 36h or -5d.") from None

    def instant(self, value: float | str) -> float:
        """From a number on the axis, or an ISO date."""
        if not (date := re.match(r"\d{4}-\d\d-\d\d", str(value))):
            try:
                return finite("start", float(value))
            except ValueError:
                raise InputError(f"The start '{value}' is not a number or an ISO date.") from None
        import cftime

        calendar = str(self._attributes.get("calendar", "standard")).lower()
        try:
            fields: Any = map(int, re.split(r"[-T :]", date.string.removesuffix("Z")))
            moment = cftime.datetime(*fields, calendar=calendar)  # type: ignore[misc]
            return float(np.asarray(cftime.date2num(moment, self._attributes["units"], calendar)))
        except (KeyError, ValueError, TypeError):
            raise InputError(
                f"The date '{value}' does not fit the file's time axis. Give a date like "
                "2020-01-31T12:00, or a number on that axis."
            ) from None
