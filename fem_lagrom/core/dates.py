"""The one parser of dates in text: for a user's dates, tables of points and time axes alike.

dateutil reads the text. It knows only the days of the Gregorian calendar, so a day that is written
year first, such as the 2001-02-30 of a climate model, is taken off before it sees the rest.
"""

import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from dateutil import parser

from fem_lagrom.core.checks import InputError

_YEAR_FIRST = re.compile(r"(-?\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)|(\d{4})(\d\d)(\d\d)(?=$|[T_ ])")
_ANY_DAY = datetime(2000, 1, 1, tzinfo=UTC)


class Date(NamedTuple):
    """A day of any calendar, and the time since its midnight in UTC, which may be negative."""

    year: int
    month: int
    day: int
    since_midnight: timedelta


def parse_date(text: str) -> Date:
    """Read a date such as 2024-01-05T06:00+01:00, 2024/1/5 06 or 5 Jan 2024. UTC is the default.

    Text that could mean two dates, such as 01/02/2024, is refused, as is a zone such as CST.
    """
    text = text.strip()
    try:
        if start := _YEAR_FIRST.match(text):
            year, month, day = (int(number) for number in start.groups() if number)
            time = _time_of_day(text[start.end() :])
            moment = _moment(f"{_ANY_DAY:%Y-%m-%d} {time}", _ANY_DAY)
            return Date(year, month, day, moment - _ANY_DAY)
        # Whatever the text leaves open differs between these two readings.
        moment = _moment(text, _ANY_DAY)
        other = _moment(text, datetime(2004, 3, 3, tzinfo=UTC), is_reversed=True)
    except (ValueError, OverflowError):
        raise InputError(
            f"'{text}' is not a date. Give one like 2024-01-05 or 2024-01-05T06:00+01:00."
        ) from None
    if moment != other or str(moment.year) not in text:
        raise InputError(f"'{text}' could mean several dates. Write it year first: 2024-01-05.")
    midnight = datetime(moment.year, moment.month, moment.day, tzinfo=UTC)
    return Date(moment.year, moment.month, moment.day, moment - midnight)


def _time_of_day(text: str) -> str:
    """Spell out what UDUNITS lets a time omit: the hour, its minutes, or the sign of its zone."""
    text = text.lstrip("T_ ").replace("_", ":")
    if not text[:1].isdigit():
        return f"00:00 {text}"
    text = re.sub(r"^(\d\d?)(?![\d:.hH])", r"\1:00", text)
    return re.sub(r"(?<=\d) +(?=\d)", " +", text)


def _moment(text: str, default: datetime, is_reversed: bool = False) -> datetime:
    # dateutil would take UTC+1 for a zone west of Greenwich, as POSIX does.
    text = re.sub(r"(UTC|GMT) *(?=[-+])", "", text.upper())
    return parser.parse(text, default=default, dayfirst=is_reversed, tzinfos=_offset_in_seconds)


def _offset_in_seconds(zone: str | None, offset: int | None) -> int:
    if zone and offset is None:
        raise ValueError("The name of a time zone may stand for several offsets.")
    return offset or 0
