"""Reads positions and their times from a table or from a CF trajectory file, in a flow's own units.

They may be points at which particles are released, or the fixes of drifters.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.dates import parse_date
from fem_lagrom.core.storage.files import PathLike, existing_file
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.netcdf.sources import import_xarray, open_datasets
from fem_lagrom.readers.tables import MISSING, TextCell, TextTable, is_number, read_table
from fem_lagrom.readers.units import size_in, unit_of
from fem_lagrom.readers.user_coordinates import Coordinates

_NETCDF_MARKS = b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF"

# The words of a title that tell what a column holds.
_MEANINGS = {
    **dict.fromkeys(("lon", "long", "lng", "longitude"), "lon"),
    **dict.fromkeys(("lat", "latitude"), "lat"),
    **dict.fromkeys(("x", "easting"), "x"),
    **dict.fromkeys(("y", "northing"), "y"),
    "z": "z",
    **dict.fromkeys(("time", "times", "t", "when", "utc", "gmt"), "time"),
    **dict.fromkeys(("date", "dates", "datetime", "timestamp"), "date"),
}
_EVENTS = "released", "release", "start", "launched", "launch", "deployment", "deployed", "deploy"
_FILLERS = "initial", "of", "at", "in", "decimal", "projection", "coordinate", "position", "stamp"
_PARTS_OF_DATES = {"year", "month", "day", "days", "hour", "hours", "epoch"}
_DEGREES = {"deg", "degree", "degrees", "dd", "decimal", "wgs", "wgs84", "84"}
_SIGNS = {"lon": {"e": 1, "east": 1, "w": -1, "west": -1}}
_SIGNS["lat"] = {"n": 1, "north": 1, "s": -1, "south": -1}
_PART_OF_ANGLE = (
    r"(lon|long|longitude|lat|latitude)(arc)?(m|s|(min|minute|sec|second)s?)|min(ute)?s?"
)
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_IDENTIFIERS = {"id", "identifier", "drifter", "buoy", "float", "trajectory", "track", "name"}
_FORMATS = ["iso"], ["iso8601"], ["yyyy"], ["hh"]  # Such a note in a title changes no date.
_SERIAL_DATES = 32_874, 54_789  # A spreadsheet's numbers for the years from 1990 to 2050.
_HUGE = 1e30  # Larger values are those with which NetCDF fills what was never written.


class Positions(NamedTuple):
    points: np.ndarray  # (n, coordinates)
    times: np.ndarray | None  # (n,), on the flow's clock.
    tracks: np.ndarray  # (n,): the number of the trajectory of each. A table's rows have one each.
    labels: tuple[str, ...] = ()  # The identifier of each trajectory, if they have any.

    def first_of_each_track(self) -> "Positions":
        firsts = np.unique(self.tracks, return_index=True)[1]
        times = None if self.times is None else self.times[firsts]
        return Positions(self.points[firsts], times, self.tracks[firsts])


def read_positions(
    path: PathLike, coordinates: Coordinates, clock: Clock, *, are_fixes: bool = False
) -> Positions:
    """Read all the positions in a file, for a flow with these coordinates and this clock.

    If they `are_fixes`, a table's rows are joined into tracks by a column of identifiers, and a row
    with no position is a lost fix.
    """
    path = Path(path)
    if not path.is_dir():
        with existing_file(path, "file of points").open("rb") as file:
            if not file.read(4).startswith(_NETCDF_MARKS):
                names = set(coordinates.names)
                table = read_table(path, lambda cells: names <= _meanings(cells), len(names))
                return from_table(table, coordinates, clock, are_fixes)
    with open_datasets(path) as datasets:
        return from_trajectories(datasets[0], path, coordinates, clock)


# Titles and units.


class _Title(NamedTuple):
    meaning: str  # A value of `_MEANINGS`, "event" for a bare title such as "release", or empty.
    unit: str


def _words(text: str) -> list[str]:
    return "".join(each if each.isalnum() else " " for each in text.lower()).split()


def _name_words(text: str) -> list[str]:
    """List the words of a title, without those such as "release" that leave its meaning alone."""
    words = []
    for word in _words(text):
        for event in _EVENTS:
            word = word.removeprefix(event)
        words.append(word.rstrip("0"))
    return [word for word in words if word and word not in _FILLERS]


def _parsed_title(title: str) -> _Title:
    """Find what a title such as "Release longitude (deg W)" or "x_km" stands for."""
    name, _, bracketed = title.replace("[", "(").replace("]", ")").partition("(")
    unit = bracketed.rstrip(") ")
    words = _name_words(name)
    if not words:
        events = set(_words(name)) & set(_EVENTS)
        return _Title("time" if "start" in events else "event" if events else "", unit)
    first, *others = words
    meaning = _MEANINGS.get(first, "")
    if meaning in ("time", "date"):
        if "date" in map(_MEANINGS.get, others):
            meaning = "date"
        others = [word for word in others if _MEANINGS.get(word) not in ("time", "date")]
    if not meaning or not others:
        return _Title(meaning, unit)
    suffix = " ".join(others)
    return _Title(meaning, suffix) if _is_unit(suffix, meaning) and not unit else _Title("", "")


def _is_unit(text: str, meaning: str) -> bool:
    if not (text[:1].isalpha() or text.startswith("°")):
        return False
    if meaning in _SIGNS:
        return _degrees_in(text, meaning) is not None
    return size_in(text, "m" if meaning in "xyz" else "s") is not None


def _degrees_in(unit: str, name: str) -> float | None:
    """Return the degrees east or north in a unit of "lon" or "lat", or None if it is no angle."""
    size = 1.0
    for word in _words(unit.replace("\N{MASCULINE ORDINAL INDICATOR}", " ")):
        if word in ("rad", "radian", "radians"):
            size = np.degrees(size)
        elif word not in _DEGREES:
            if (sign := _SIGNS[name].get(word.removeprefix("degrees").removeprefix("deg"))) is None:
                return None
            size *= sign
    return size


def _scales(units: list[str], coordinates: Coordinates, path: Path) -> np.ndarray:
    """Return the factors from these units of the coordinates to those of the flow."""
    scales = []
    for name, unit, about in zip(coordinates.names, units, coordinates.attributes, strict=True):
        own = about.get("units", "")
        if coordinates.radius:
            scale = _degrees_in(unit, name)
        elif not unit or unit == own:
            scale = 1.0
        else:
            theirs = size_in(unit, "m")
            ours = size_in(own, "m") if own else None
            scale = theirs / ours if theirs and ours else None
        if scale is None:
            raise InputError(
                f"'{path}' gives {name} in '{unit}', but the flow's unit is {own or 'not stated'}. "
                "Give it as the flow does, with no unit in its title."
            )
        scales.append(scale)
    return np.array(scales)


def _on_clock(values: np.ndarray, unit: str, clock: Clock, calendar: str) -> np.ndarray:
    """Convert times in a unit such as "h" or "days since 2020-01-01" to the flow's clock."""
    if " since " in unit.lower():
        return clock.convert(values, Clock(unit, calendar))
    return values * clock.duration(f"1{unit}", "unit of the times") if unit else values


# Tables.


def _meanings(titles: list[str]) -> set[str]:
    return {_parsed_title(title).meaning for title in titles}


def from_table(
    table: TextTable, coordinates: Coordinates, clock: Clock, are_fixes: bool
) -> Positions:
    """Read the rows of a table, as `read_positions` does."""
    path = table.path
    names = list(coordinates.names)
    titles = _titles(table, names)
    columns = _columns(table, titles, names)
    if missing := [name for name in names if name not in columns]:
        raise InputError(f"'{path}' has no column for {missing[0]}. Give one that title.")
    table = table._replace(rows=_rows_of_points(table, len(titles), columns, names))
    if are_fixes:
        table = _without_lost_fixes(table, [columns[name] for name in names])
    if not table.rows:
        raise InputError(f"'{path}' holds no points. Give one on each line, as {','.join(names)}.")
    _require_no_hidden_times(table, columns)
    if coordinates.radius:
        _require_whole_angles(table)

    may_be_large = not coordinates.radius
    cells = [
        TextCell(line, _signed_text(row[columns[name]], titles[columns[name]]), may_be_large)
        for line, row in table.rows.items()
        for name in names
    ]
    when = [columns[name] for name in ("date", "time") if name in columns]
    moments = [TextCell(line, " ".join(row[k] for k in when)) for line, row in table.rows.items()]
    are_numbers = "date" not in columns and is_number(moments[0].text)
    numbers = np.array(table.numbers(cells + moments if are_numbers else cells))
    points = numbers[: len(cells)].reshape(-1, len(names))
    points = points * _scales([titles[columns[name]].unit for name in names], coordinates, path)
    times = None
    if when:
        unit = titles[when[-1]].unit
        if are_numbers:
            unit = "" if unit.upper() == "UTC" else unit
            _require_no_serial_dates(table, numbers[len(cells) :], unit, clock)
            times = _on_clock(numbers[len(cells) :], unit, clock, clock.calendar)
        else:
            times = np.array([_instant(table, each, unit, clock) for each in moments])
    if not are_fixes:
        return Positions(points, times, np.arange(len(points)))
    labels, tracks = np.unique(_identifiers(table), return_inverse=True)
    return Positions(points, times, tracks, tuple(labels.tolist()))


def _without_lost_fixes(table: TextTable, places: list[int]) -> TextTable:
    rows = {
        line: row
        for line, row in table.rows.items()
        if MISSING.isdisjoint(row[k].lower() for k in places)
    }
    return table._replace(rows=rows)


def _identifiers(table: TextTable) -> list[str]:
    """Return the drifter of each row. A column such as "buoy_id" goes before one such as "name"."""
    words = [set(_words(title)) for title in table.titles]
    found = [k for k, own in enumerate(words) if own & _IDENTIFIERS]
    found = [k for k in found if "id" in words[k]] or found
    if len(found) != 1:
        raise InputError(
            f"'{table.path}' needs one column that tells the drifters apart, and has {len(found)}. "
            "Give it the title 'id'."
        )
    for line, row in table.rows.items():
        if row[found[0]].lower() in MISSING:
            raise table.refusal(line, "names no drifter. Give every fix its identifier.")
    return [row[found[0]] for row in table.rows.values()]


def _titles(table: TextTable, names: list[str]) -> list[_Title]:
    """Parse the header, and take any row of units below it out of the table."""
    line, first = next(iter(table.rows.items()), (0, []))
    if not table.titles:
        line, first = next(((k, r) for k, r in table.rows.items() if r[0][:1] != "#"), (0, []))
        if first and not is_number(first[0]):
            raise table.refusal(
                line,
                f"has {', '.join(first)}, but this flow needs {', '.join(names)}. Give the table "
                "a header with those titles.",
            )
        return [_Title(name, "") for name in [*names, "time"][: max(len(first), len(names))]]
    titles = list(map(_parsed_title, table.titles))
    units = [cell.strip("()[]") for cell in first] + [""] * len(titles)
    below = [t._replace(unit=unit or t.unit) for t, unit in zip(titles, units, strict=False)]
    if all(
        _is_unit(units[k], title.meaning)
        for k, title in enumerate(titles)
        if title.meaning in names
    ):
        del table.rows[line]
        return below
    return titles


def _columns(table: TextTable, titles: list[_Title], names: list[str]) -> dict[str, int]:
    """Find the column of each coordinate, and those of the "date" and the "time" if they exist."""
    columns: dict[str, int] = {}
    for k, (meaning, _) in enumerate(titles):
        if meaning in columns:
            raise InputError(
                f"'{table.path}' has two columns that give the {meaning}: "
                f"'{table.titles[columns[meaning]]}' and '{table.titles[k]}'. Keep only one."
            )
        if meaning in (*names, "date", "time"):
            columns[meaning] = k
    # A column with the title "release" may just number the releases, so it must hold dates.
    events = [k for k, title in enumerate(titles) if title.meaning == "event"]
    if events and not columns.keys() & {"date", "time"}:
        columns["date"] = events[0]
    return columns


def _rows_of_points(
    table: TextTable, width: int, columns: dict[str, int], names: list[str]
) -> dict[int, list[str]]:
    """Leave out the comments, and refuse any row that may be something else than a point."""
    rows = {}
    for line, row in table.rows.items():
        padded = row + [""] * (width - len(row))
        is_point = all(is_number(padded[columns[name]].rstrip("NSEW° ")) for name in names)
        is_alone = len(row) == 1 < width
        if row[0].split()[:1] == ["#"] or (is_alone and row[0].startswith("#")):
            if not is_point:
                continue
            raise table.refusal(line, "may be a comment or a point. Remove it, or its #.")
        if len(row) > width:
            raise table.refusal(
                line,
                f"has more cells than the {width} columns. Name every column in the header, and "
                "write numbers with a decimal point.",
            )
        if len(row) < width and table.separator == " ":
            raise table.refusal(line, f"has fewer cells than the {width} columns.")
        if _SUMMARIES & {cell.lower().rstrip(":") for cell in row[:1]}:
            raise table.refusal(line, f"gives the {row[0]} of other rows, not a point. Remove it.")
        rows[line] = padded
    return rows


def _require_no_hidden_times(table: TextTable, columns: dict[str, int]) -> None:
    """Refuse a column that is not read, if it may hold the times or their zones."""
    if columns.keys() & {"date", "time"}:
        if any("".join(_words(title)) in ("timezone", "tz", "utcoffset") for title in table.titles):
            raise InputError(
                f"'{table.path}' has a column of time zones. Remove it, and write each time with "
                "its offset, as in 2024-01-05T06:00+01:00."
            )
        return
    for title, cell in zip(table.titles, next(iter(table.rows.values())), strict=False):
        words = set(_name_words(title.partition("(")[0]))
        is_named_so = words & _PARTS_OF_DATES or {"date", "time"} & set(map(_MEANINGS.get, words))
        if is_named_so or _is_date(cell):
            raise InputError(
                f"The column '{title}' of '{table.path}' may hold the points' times. Give those in "
                "one column with the title 'time', or else remove it."
            )


def _require_whole_angles(table: TextTable) -> None:
    """Refuse a column that holds the minutes, the seconds or the hemisphere of an angle."""
    for k, title in enumerate(table.titles):
        letters = {row[k].upper() for row in table.rows.values()}
        is_hemisphere = letters in ({"W"}, {"S"}, {"E", "W"}, {"N", "S"})
        words = [word for word in _name_words(title) if word not in _DEGREES]
        if is_hemisphere or re.fullmatch(_PART_OF_ANGLE, "".join(words)):
            raise InputError(
                f"The column '{title}' of '{table.path}' may hold a part of an angle. Give each "
                "angle as one number of decimal degrees, such as -2.5, and remove that column."
            )


def _signed_text(text: str, title: _Title) -> str:
    """Replace the hemisphere of an angle, as in 2.5W, by a sign, unless its title states one."""
    angle = re.fullmatch(r"([\d.,]+)[° ]*([a-z])", text.lower())
    signs = _SIGNS.get(title.meaning, {})
    if angle and angle[2] in signs and _degrees_in(title.unit, title.meaning) == 1:
        return "-" * (signs[angle[2]] < 0) + angle[1]
    return text


def _require_no_serial_dates(table: TextTable, times: np.ndarray, unit: str, clock: Clock) -> None:
    if (
        clock.has_dates
        and not unit
        and _SERIAL_DATES[0] <= times.min() <= times.max() < _SERIAL_DATES[1]
    ):
        raise table.refusal(
            min(table.rows),
            f"has the time {times[0]:.10g}, which may be a spreadsheet's number for a date. Format "
            f"it as a date, or give the column the title 'time ({clock.units})'.",
        )


def _is_date(text: str) -> bool:
    try:
        parse_date(text)
    except InputError:  # A date such as 01/02/2024 is in doubt, but it is still a date.
        return any(len(parts := text.split(m)) == 3 and all(map(str.isdigit, parts)) for m in "/-")
    return not is_number(text) and text[:1].isdigit()


def _instant(table: TextTable, cell: TextCell, note: str, clock: Clock) -> float:
    """Read a date. The `note` in its column's title may give a time zone."""
    text = cell.text.strip()
    if text.isdigit() and len(text) == 8:
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if not text or is_number(text):
        raise table.refusal(cell.line, f"has '{text}' where a date such as 2024-01-05 is needed.")
    is_plain = not note or note.lower() in ("utc", "gmt") or _words(note)[:1] in _FORMATS
    try:
        return clock.instant(text if is_plain else f"{text} {note}")
    except InputError as error:
        raise table.refusal(cell.line, f"has a time that cannot be used. {error}") from None


# CF trajectories.


def _variable(dataset: Any, meanings: tuple[str, ...]) -> Any:
    """Return the largest variable with one of these meanings. Others tell only of the launch."""
    found = [
        dataset[name]
        for name, each in dataset.variables.items()
        for label in (each.attrs.get("standard_name", ""), name)
        if _parsed_title(str(label)).meaning in meanings and each.dtype.kind in "fiu"
    ]
    return max(found, key=lambda each: each.size, default=None)


def _track_numbers(dataset: Any, place: Any) -> tuple[np.ndarray, int]:
    """Return the number of the trajectory of each entry of `place`, and how many there are."""
    if place.ndim == 2:
        return np.indices(place.shape)[0].ravel(), len(place)
    for each in dataset.variables.values():
        if (each.attrs.get("sample_dimension"),) == place.dims:
            counts = np.nan_to_num(each.values).astype(int).ravel()
            return np.repeat(np.arange(len(counts)), counts), len(counts)
        if "instance_dimension" in each.attrs and each.dims == place.dims:
            numbers = np.nan_to_num(each.values, nan=-1).astype(int)
            return numbers, dataset.sizes.get(each.attrs["instance_dimension"], numbers.max() + 1)
    if str(dataset.attrs.get("featureType")).lower() == "trajectory":
        return np.zeros(place.size, int), 1
    return np.arange(place.size), place.size


def from_trajectories(
    dataset: Any, path: Path, coordinates: Coordinates, clock: Clock
) -> Positions:
    """Read any layout of CF's appendix H.4: one track, a table of them, or a ragged array."""
    places = [_variable(dataset, (name,)) for name in coordinates.names]
    if any(each is None or each.dims != places[0].dims or each.ndim > 2 for each in places):
        raise InputError(
            f"'{path}' holds no trajectories with {', '.join(coordinates.names)} along the same "
            "dimensions. Give a CF trajectory file, or a table."
        )
    time = _variable(dataset, ("time", "date"))
    if time is not None and not set(time.dims) <= set(places[0].dims):
        raise InputError(f"The times of '{path}' do not lie along its positions. Give a table.")
    arrays = import_xarray().broadcast(*places, *([] if time is None else [time]))
    arrays = [each.transpose(*_track_first(dataset, places[0], time)) for each in arrays]
    values = np.column_stack([each.values.ravel() for each in arrays]).astype(float)
    tracks, count = _track_numbers(dataset, arrays[0])
    if len(tracks) != len(values):
        raise InputError(f"The lengths of the trajectories in '{path}' do not add up to its size.")
    is_fix = (np.abs(values) < _HUGE).all(axis=1) & (tracks >= 0)
    if len(empty := np.setdiff1d(np.arange(max(count, 1)), tracks[is_fix])):
        raise InputError(f"Trajectory {empty[0]} of '{path}' has no position. Leave it out.")
    values = values[is_fix]
    points = values[:, : len(places)] * _scales(list(map(unit_of, places)), coordinates, path)
    if time is None:
        return Positions(points, None, tracks[is_fix])
    calendar = str(time.attrs.get("calendar", "standard"))
    times = _on_clock(values[:, -1], unit_of(time), clock, calendar)
    given = [each.values.ravel() for each in _labels(dataset) if each.size == count]
    labels = given[0] if given else np.arange(count)
    return Positions(points, times, tracks[is_fix], tuple(labels.astype(str).tolist()))


def _labels(dataset: Any) -> list[Any]:
    return [v for v in dataset.variables.values() if v.attrs.get("cf_role") == "trajectory_id"]


def _track_first(dataset: Any, place: Any, time: Any) -> list[str]:
    """Order the dimensions of the positions, with that of the trajectories first."""
    of_tracks = {dim for each in _labels(dataset) for dim in each.dims} | {"trajectory", "traj"}
    of_times = {"obs", "time", *(time.dims if time is not None and time.ndim == 1 else ())}
    return sorted(place.dims, key=lambda dim: (dim not in of_tracks, dim in of_times))
