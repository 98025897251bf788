"""Converts durations and dates to numbers on a file's own time axis, and back to text.

Times stay in the file's unit throughout the package. `timeline` makes a `Clock` for each file, and
every `Flow` has one. cftime does the arithmetic of the CF calendars.
"""

import re
from datetime import timedelta
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, finite
from fem_lagrom.gridded.units import in_frames, size_in

_DAY = 86_400.0
_DAYS_PER_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
# These are the spellings of ROMS and FMS.
_CALENDARS = {"gregorian_proleptic": "proleptic_gregorian", "no_leap": "noleap"}
_REAL = {"standard", "gregorian", "proleptic_gregorian", "julian"}  # They count the same days.
_DATE = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)?)?"
    r"\s*(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?"
)


class Clock:
    """A time axis with `units` such as "days since 2020-03-01" or "hours".

    If the units are empty, the times are plain numbers.
    """

    def __init__(self, units: str = "", calendar: str = "standard") -> None:
        self.units, self.calendar = units, _CALENDARS.get(calendar.lower(), calendar.lower())
        unit, *origin = re.split(r"(?i)\s+since\s+", units)
        self.unit = unit.strip().lower()
        seconds = self._seconds_in(self.unit) if self.unit else 1.0
        if seconds is None:
            raise InputError(
                f"The time axis has the unit '{units}', which is not understood. Give its true "
                "unit with --time-unit, as in --time-unit 'hours since 2020-01-01'."
            )
        self.seconds = seconds
        self._origin: Any = self._epoch(origin[0]) if origin else None

    def _seconds_in(self, unit: str) -> float | None:
        years = {"month": 1 / 12, "year": 1.0}.get(unit.removesuffix("s"))
        if years and self.calendar in _DAYS_PER_YEAR:
            return years * _DAYS_PER_YEAR[self.calendar] * _DAY
        return size_in(unit, "s")

    def _epoch(self, origin: str) -> Any:
        """Return the date of time 0, or None if it is not a date."""
        import cftime

        try:
            if origin.startswith("0000-01-00"):  # MATLAB counts days from this date.
                self.calendar = "proleptic_gregorian"
                return cftime.datetime(0, 1, 1, calendar=self.calendar) - timedelta(days=1)
            year_zero = True if origin.startswith("0000") else None  # POP has a year 0.
            return cftime.num2date(
                0, f"days since {origin}", self.calendar, has_year_zero=year_zero
            )
        except (ValueError, TypeError):
            return None

    @property
    def has_dates(self) -> bool:
        return self._origin is not None

    @property
    def rate_unit(self) -> str:
        if not self.unit:
            return "1"
        return f"{self.unit.removesuffix('s') if len(self.unit) > 2 else self.unit}-1"

    def convert(self, times: np.ndarray, other: "Clock") -> np.ndarray:
        """Convert times from the `other` clock to this one."""
        if (other.units, other.calendar) == (self.units, self.calendar):
            return times
        if (self._origin is None) != (other._origin is None):
            dated, plain = (self, other) if other._origin is None else (other, self)
            raise InputError(
                f"One time axis has dates, in '{dated.units}', and the other has none, in "
                f"'{plain.units}'. Say when that one starts, as in --time-unit '{dated.units}'."
            )
        shift = 0.0
        if self._origin is not None:
            origin = other._origin
            if other.calendar != self.calendar and {self.calendar, other.calendar} <= _REAL:
                origin = origin.change_calendar(self._origin.calendar, self._origin.has_year_zero)
            try:
                shift = (origin - self._origin).total_seconds()
            except (TypeError, ValueError):
                raise InputError(
                    f"The files count time in '{self.units}' ({self.calendar}) and in "
                    f"'{other.units}' ({other.calendar}), whose calendars cannot be joined."
                ) from None
        return (times * other.seconds + shift) / self.seconds

    def duration(self, value: float | str, name: str = "horizon") -> float:
        """Read a duration from a number in the axis's unit, or from text such as 36h or -5d."""
        if isinstance(value, np.timedelta64):
            value = f"{value / np.timedelta64(1, 's')}s"
        if isinstance(value, timedelta):
            value = f"{value.total_seconds()}s"
        text = str(value).strip().lower()
        parts = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)", text)
        size = parts and (self._seconds_in(parts[2]) if parts[2] else self.seconds)
        if not parts or not size:
            raise InputError(f"The {name} '{value}' is not like 0.5, 36h or -5d.")
        if parts[2] and self.unit and in_frames(parts[2]) != in_frames(self.unit):
            raise InputError(
                f"The {name} '{value}' does not fit a time axis in '{self.unit}'. Give a plain "
                "number, or the length of a frame with --time-unit."
            )
        return finite(name, float(parts[1]) * (size / self.seconds))

    def instant(self, value: Any) -> float:
        """Read a time from a number on the axis or an ISO date, which is UTC by default."""
        value = getattr(value, "values", value)  # One entry of an xarray time axis.
        text = str(value).strip()
        if not re.match(r"\d{4}-\d\d-\d\d", text):
            try:
                return finite("start", float(value))
            except (ValueError, TypeError):
                raise InputError(f"The start '{value}' is not a number or an ISO date.") from None
        if self._origin is None:
            raise InputError(
                f"The date '{value}' does not fit the file's time axis, which has no dates. Give "
                "a number on that axis, or its unit with --time-unit 'days since 2020-01-01'."
            )
        try:
            *fields, second, sign, hours, minutes = _DATE.fullmatch(text).groups("0")  # type: ignore[union-attr]
            named = zip(("year", "month", "day", "hour", "minute"), map(int, fields), strict=True)
            moment = self._origin.replace(**dict(named), second=0, microsecond=0)
        except (AttributeError, ValueError):
            raise InputError(
                f"'{value}' is not a date of the file's {self.calendar} calendar. Give one like "
                "2020-01-30T12:00, or a number on the time axis."
            ) from None
        offset = (-60 if sign == "-" else 60) * (60 * int(hours) + int(minutes))
        return ((moment - self._origin).total_seconds() + float(second) - offset) / self.seconds

    def date(self, time: float) -> str:
        """Write a time for people to read. It is a plain number if the axis has no dates."""
        if self._origin is None:
            return f"t = {time:.10g} {self.unit}".strip()
        moment = self._origin + timedelta(seconds=round(time * self.seconds))
        return moment.isoformat(" ").removesuffix(":00")

    def length(self, duration: float) -> str:
        """Write a duration for people to read."""
        if not self.unit:
            return f"{duration:g}"
        if in_frames(self.unit):
            return f"{duration:g} frames"
        seconds = duration * self.seconds
        name, size = "s", 1.0
        for longer in (("min", 60.0), ("h", 3600.0), ("days", _DAY)):
            if abs(seconds) >= 2 * longer[1]:
                name, size = longer
        return f"{seconds / size:g} {name}"
