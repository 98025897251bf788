"""The attributes of the CF conventions that change what a variable's values mean.

Each is obeyed or refused. xarray obeys packing and declared fill values, and `coordinates.py` the
grid mappings. The manual's page on files has the whole table.
"""

import re
from collections.abc import Collection
from typing import Any


def calendar_of(time: Any) -> str:
    """Return the calendar of a time variable. `Clock` refuses those that it does not know."""
    attributes = time.encoding | time.attrs
    if "month_lengths" in attributes:
        return "month_lengths"
    if re.search("leap_seconds: *utc", str(attributes.get("units_metadata"))):
        return "utc"
    return str(attributes.get("calendar", attributes.get("calendar_type", "standard")))


def _cell_methods(variable: Any) -> list[tuple[set[str], str]]:
    """List the names and the method of each entry, as in "lat: lon: mean time: point"."""
    text = re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))
    entries = re.findall(r"((?:\w+: *)+)(\w+)", text)
    return [(set(re.findall(r"\w+", names)), method.lower()) for names, method in entries]


def is_time_mean(velocity: Any, time_names: Collection[str | None]) -> bool:
    """Tell whether each value stands for an interval of time, and not for an instant."""
    return any(
        method != "point" and not names.isdisjoint(time_names)
        for names, method in _cell_methods(velocity)
    )
