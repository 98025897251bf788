"""The release points of `fem-lagrom paths`, from `--at` or from a table that a user has saved.

The table may come from a spreadsheet in any language, so its separator, its decimal mark and any
lines above its header are worked out here. `cli/paths.py` passes the points to `trajectories`.
"""

import csv
import re
from pathlib import Path

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import decode_text, existing_file

_SYNONYMS = {"longitude": "lon", "long": "lon", "latitude": "lat", "start": "time", "t": "time"}
_SYNONYMS |= {"date": "time", "datetime": "time"}
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")  # A spreadsheet's errors also start with #.

Rows = dict[int, list[str]]
"""The cells of a table, by the number of their line."""


def point_from(words: list[str], names: list[str], place: str) -> list[float]:
    """Parse one number for each coordinate in `names`. `place` names the source in messages."""
    try:
        if len(words) == len(names):
            return [float(word.replace(",", ".").replace("\N{MINUS SIGN}", "-")) for word in words]
    except ValueError:
        pass
    raise InputError(f"{place} must give {','.join(names)} as numbers, not '{','.join(words)}'.")


def _rows(text: str) -> Rows:
    """Return the cells of the lines that are neither empty nor comments."""
    lines = text.splitlines()
    used = [line for line in lines if re.search(r"\w", line) and not _COMMENT.match(line)]
    # A comma may be a decimal mark, so it is the separator only if most lines have no other.
    common = (mark for mark in "\t;|," if 2 * sum(mark in line for line in used) > len(used))
    separator = next(common, " ")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = {line: [cell.strip() for cell in row] for line, row in enumerate(reader, 1)}
    return {k: row for k, row in rows.items() if any(row) and not _COMMENT.match(row[0])}


def _column_name(title: str) -> str:
    """Return the name that a column's title stands for, such as "lon" for "Longitude (deg E)"."""
    name = re.sub(r"\s*[(\[].*", "", title.lower())
    return _SYNONYMS.get(name, name)


def _columns_and_body(rows: Rows, names: list[str], path: Path) -> tuple[list[str], Rows]:
    """Split off the header, which is the first row that names the coordinates, if any does."""
    for line, row in rows.items():
        if set(names) <= set(columns := list(map(_column_name, row))):
            return columns, {k: each for k, each in rows.items() if k > line}
    first = rows[min(rows)]
    if first[0][:1].isalpha() or not first[0]:
        raise InputError(
            f"'{path}' has the columns {', '.join(first)}, but this flow needs "
            f"{', '.join(names)}. Rename them in its first line."
        )
    return [*names, "time"][: max(len(first), len(names))], rows


def read_points(path: Path, names: list[str]) -> tuple[list[list[float]], list[str] | None]:
    """Return the points in a table, and the time of each if the table has that column."""
    rows = _rows(decode_text(existing_file(path, "file of points").read_bytes(), path))
    columns, body = _columns_and_body(rows, names, path) if rows else ([], {})
    if not body:
        raise InputError(f"'{path}' holds no points. Give one on each line, as {','.join(names)}.")
    for name in (*names, "time"):
        if columns.count(name) > 1:
            raise InputError(f"'{path}' has two columns that give '{name}'. Keep only one.")
    points, times = [], []
    for line, row in body.items():
        place, cells = f"Line {line} of '{path}'", dict(zip(columns, row, strict=False))
        if any(row[len(columns) :]):
            raise InputError(
                f"{place} has more cells than the columns {', '.join(columns)}. Name every column "
                "in the first line, and write numbers with a decimal point."
            )
        points.append(point_from([cells.get(name, "") for name in names], names, place))
        times.append(cells.get("time", ""))
    return points, times if "time" in columns else None
