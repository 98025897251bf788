"""Converts durations and dates to numbers on a file's own time axis, and back to text.

Times stay in the file's unit throughout the package. `timeline` makes a `Clock` for each file, and
every `Flow` has one. cftime does the arithmetic of the CF calendars.
"""

import re
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, finite
from fem_lagrom.core.dates import parse_date
from fem_lagrom.readers.units import in_frames, size_in

_DAY = 86_400.0
_SINCE = re.compile(r"(?i)\s+(?:since|after|from|ref)\s+|\s*@\s*")  # UDUNITS allows all these.
_DAYS_PER_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_GREGORIAN = {"standard", "proleptic_gregorian"}  # They give the same dates since 1582.
_CALENDARS = {*_GREGORIAN, *_DAYS_PER_YEAR, "julian", "none"}
# These are the other spellings of CF, ROMS and FMS.
_SPELLINGS = {
    "": "standard", "gregorian": "standard", "gregorian_proleptic": "proleptic_gregorian",
    "no_leap": "noleap", "thirty_day_months": "360_day", "360.0 days in every year": "360_day",
    "no_calendar": "none",
}  # fmt: skip


def split_duration(value: Any, name: str = "horizon") -> tuple[float, str]:
    """Return the number and the unit of a duration such as 36h. A plain number's unit is empty."""
    if isinstance(value, np.timedelta64):
        value = f"{value / np.timedelta64(1, 's')}s"
    if isinstance(value, timedelta):
        value = f"{value.total_seconds()}s"
    text = str(value).strip().lower()
    parts = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)", text)
    if not parts or (parts[2] and not size_in(parts[2], "s")):
        raise InputError(f"The {name} '{value}' is not like 0.5, 36h or -5d.")
    return finite(name, float(parts[1])), parts[2]


class Clock:
    """A time axis with `units` such as "days since 2020-03-01" or "hours".

    If the units are empty, the times are plain numbers.
    """

    def __init__(self, units: str = "", calendar: str = "standard") -> None:
        self.units = units
        self.calendar = _SPELLINGS.get(calendar.strip().lower(), calendar.strip().lower())
        unit, *origin = _SINCE.split(units, maxsplit=1)
        self.unit = unit.strip().lower()
        seconds = self._seconds_in(self.unit) if self.unit else 1.0
        if seconds is None:
            raise InputError(
                f"The time axis has the unit '{units}', which is not understood. Give its true "
                "unit with `time_unit`, as in `time_unit='hours since 2020-01-01'`."
            )
        self.seconds = seconds
        self._origin_text = "".join(origin).split("!")[0].strip()  # ADCIRC appends a comment.
        self._origin: Any = self._epoch(self._origin_text)

    def _seconds_in(self, unit: str) -> float | None:
        years = {"month": 1 / 12, "year": 1.0}.get(unit.removesuffix("s"))
        if years and self.calendar in _DAYS_PER_YEAR:
            return years * _DAYS_PER_YEAR[self.calendar] * _DAY
        return size_in(unit, "s")

    def _epoch(self, origin: str) -> Any:
        """Return the date of time 0, or None for an event such as "the start of the run"."""
        if self.calendar == "none" or not re.search(r"\d[-/]\w|\d{4}", origin):
            return None
        if self.calendar not in _CALENDARS:
            raise InputError(
                f"The time axis has the calendar '{self.calendar}', which is not understood. Give "
                f"one of these with `calendar`: {', '.join(sorted(_CALENDARS))}."
            )
        if origin.startswith("0000-01-00"):  # MATLAB counts days from this date.
            self.calendar = "proleptic_gregorian"
            return self._moment("0000-01-01", True) - timedelta(days=1)
        # In UDUNITS the year comes first however short it is, and the day may be left out.
        origin = re.sub(r"^\d{1,3}(?=-\d\d?-\d\d?(?!\d))", lambda year: year[0].zfill(4), origin)
        origin += "-01" * (2 - origin.count("-")) if re.fullmatch(r"\d{4}(-\d+)?", origin) else ""
        try:
            return self._moment(origin, True if origin.startswith("0000") else None)  # As in POP.
        except InputError as error:
            raise InputError(
                f"The time axis is in '{self.units}', but {error} Pass that in `time_unit`."
            ) from None

    def _moment(self, text: str, has_year_zero: bool | None) -> Any:
        """Return a date in text as a date of this calendar."""
        import cftime

        date = parse_date(text)
        try:
            day = cftime.datetime(*date[:3], calendar=self.calendar, has_year_zero=has_year_zero)
        except ValueError:
            raise InputError(
                f"'{text}' is not a date of the file's {self.calendar} calendar. Give one like "
                "2020-01-30T12:00."
            ) from None
        return day + date.since_midnight

    @property
    def has_dates(self) -> bool:
        return self._origin is not None

    @property
    def rate_unit(self) -> str:
        if not self.unit:
            return "1"
        if not self.unit.isalpha():  # An exponent binds to one factor, so 0.002 s gives 500 s-1.
            return f"{1 / self.seconds:.12g} s-1"
        return f"{self.unit.removesuffix('s') if len(self.unit) > 2 else self.unit}-1"

    def convert(self, times: np.ndarray, other: "Clock") -> np.ndarray:
        """Convert times from the `other` clock to this one."""
        if (other.units, other.calendar) == (self.units, self.calendar):
            return times
        if (self._origin is None) != (other._origin is None):
            dated, plain = (self, other) if other._origin is None else (other, self)
            raise InputError(
                f"One time axis has dates, in '{dated.units}', and the other has none, in "
                f"'{plain.units}'. Say when that one starts, as in `time_unit='{dated.units}'`."
            )
        return (times * other.seconds + self._seconds_until_origin_of(other)) / self.seconds

    def _seconds_until_origin_of(self, other: "Clock") -> float:
        if self._origin is None:
            if self._origin_text != other._origin_text:
                raise InputError(
                    f"The files count time in '{self.units}' and in '{other.units}', and nothing "
                    "says how far apart those origins are. Give the times with `times`."
                )
            return 0.0
        calendars = {self._origin.calendar, other._origin.calendar}
        # A julian label often stands on Gregorian dates, and the two are 13 days apart.
        if len(calendars) > 1 and calendars != _GREGORIAN:
            raise InputError(
                f"The files count time in '{self.units}' ({self.calendar}) and in '{other.units}' "
                f"({other.calendar}), whose calendars cannot be joined. If a file's label is "
                "wrong, open it with the true one, as in `calendar='standard'`."
            )
        if len(calendars) == 1 and self._origin.has_year_zero == other._origin.has_year_zero:
            return (other._origin - self._origin).total_seconds()
        origin = other._origin.change_calendar(self._origin.calendar, self._origin.has_year_zero)
        return (origin - self._origin).total_seconds()

    def duration(self, value: float | str, name: str = "horizon") -> float:
        """Read a duration from a number in the axis's unit, or from text such as 36h or -5d."""
        number, unit = split_duration(value, name)
        if not unit:
            return number
        if not self.unit:
            raise InputError(
                f"The {name} '{value}' needs a flow with a unit of time. Give a plain number, or "
                "for gridded files the unit of their times with `time_unit`."
            )
        if in_frames(unit) != in_frames(self.unit):
            raise InputError(
                f"The {name} '{value}' does not fit a time axis in '{self.unit}'. Give a plain "
                "number, or the length of a frame with `time_unit`."
            )
        return finite(name, number * ((self._seconds_in(unit) or np.nan) / self.seconds))

    def instant(self, value: Any) -> float:
        """Read a time from a number on the axis, or from a date that `parse_date` accepts."""
        value = getattr(value, "values", value)  # One entry of an xarray time axis.
        text = str(value).strip()
        with suppress(ValueError):
            number = float(text)
            if np.isfinite(number):
                return float(value)
        if self._origin is None:
            raise InputError(
                f"'{value}' is not a number, and the time axis has no dates. Give a number on that "
                "axis, or its unit with `time_unit='days since 2020-01-01'`."
            )
        moment = self._moment(text, self._origin.has_year_zero)
        return (moment - self._origin).total_seconds() / self.seconds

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
        name = "s"
        size = 1.0
        for longer in (("min", 60.0), ("h", 3600.0), ("days", _DAY)):
            if abs(seconds) >= 2 * longer[1]:
                name, size = longer
        return f"{seconds / size:g} {name}"

    def summary(self, times: np.ndarray) -> str:
        """Describe the times of a series of frames for people to read."""
        if len(times) == 1:
            return f"one frame, at {self.date(times[0])}, which is taken for a steady flow"
        shortest, longest = (self.length(f(np.diff(times))) for f in (np.min, np.max))
        step = shortest if shortest == longest else f"{shortest} to {longest}"
        span = f"from {self.date(times[0])} to {self.date(times[-1])}"
        return f"{len(times):,} frames {span}, {step} apart"
