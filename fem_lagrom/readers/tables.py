"""Splits a table that a person or a spreadsheet has saved into its titles, cells and numbers.

The header is the line that names the columns we need, and its separator is that of the whole table.
`positions.py` gives the columns their meaning.
"""

import csv
import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from fem_lagrom.core.checks import InputError

# Latin-1 stands for every older encoding, since they all agree on digits and on the titles we use.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
_SEPARATORS = ["\t", ";", "|", ",", " "]  # A comma or a space may also lie within a cell.
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}  # These mean no value, in any case.
_MOST_LINES_ABOVE = 500
_GROUP_MARKS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"


class TextCell(NamedTuple):
    line: int
    text: str
    may_be_large: bool = True  # Otherwise it is below 1,000, as an angle is.


class TextTable(NamedTuple):
    """The `rows` of a table by the number of their line. `titles` is empty without a header."""

    path: Path
    separator: str
    titles: list[str]
    rows: dict[int, list[str]]

    def refusal(self, line: int, cause: str) -> InputError:
        return InputError(f"Line {line} of '{self.path}' {cause}")

    def numbers(self, cells: Sequence[TextCell]) -> list[float]:
        """Read the cells with the one decimal mark that fits them all, or refuse them."""
        with_point = [number_in(cell, ".") for cell in cells]
        with_comma = [number_in(cell, ",") for cell in cells]
        for cell, first, second in zip(cells, with_point, with_comma, strict=True):
            if math.isnan(first) and math.isnan(second):
                raise self.refusal(cell.line, f"has '{cell.text}' where a number is needed.")
        fitting = [each for each in (with_point, with_comma) if not any(map(math.isnan, each))]
        # Only where commas or semicolons appear may a point stand between thousands.
        is_plain = self.separator != ";" and not any("," in cell.text for cell in cells)
        if fitting and (is_plain or fitting[0] == fitting[-1]):
            return fitting[0]
        unclear = next(c for c, a, b in zip(cells, with_point, with_comma, strict=True) if a != b)
        raise self.refusal(
            unclear.line,
            f"has '{unclear.text}', and the table does not show one decimal mark. Write all its "
            "numbers with a decimal point, and with no mark between thousands.",
        )


def number_in(cell: TextCell, decimal_mark: str) -> float:
    """Read a finite number whose thousands may be grouped, or return NaN if the cell is none."""
    whole, _, fraction = cell.text.replace("\N{MINUS SIGN}", "-").partition(decimal_mark)
    for mark in _GROUP_MARKS + ".,":
        whole = whole.replace(mark, " ")
    first, *groups = whole.split(" ")
    leading = first.lstrip("+-")
    is_grouped = cell.may_be_large and 0 < len(leading) <= 3 and leading[0] != "0"
    if "_" in cell.text or (groups and not (is_grouped and all(len(g) == 3 for g in groups))):
        return math.nan
    try:
        number = float(whole.replace(" ", "") + f".{fraction}" * bool(fraction))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def is_number(text: str) -> bool:
    return any(not math.isnan(number_in(TextCell(0, text), mark)) for mark in ".,")


def read_table(path: Path, is_header: Callable[[list[str]], bool], width: int) -> TextTable:
    """Read a table whose rows hold at least `width` numbers. Lines above the header are notes."""
    lines = _lines(path)
    above, header = _header(lines, is_header)
    sample = header or next((line for line in lines if line.strip()[:1] not in "#"), "")
    table = TextTable(path, _separator(sample), _cells(header), {})
    for number, line in enumerate(lines[:above], 1):
        cells = _cells(line)
        if len(cells) == len(table.titles) and sum(map(is_number, cells)) >= max(width, 2):
            raise table.refusal(number, "holds numbers, but lies above the header. Move it below.")
    reader = csv.reader(
        lines[above:], delimiter=table.separator, skipinitialspace=True, strict=True
    )
    number = above + 1
    try:
        for row in reader:
            if cells := _trimmed_cells(row):
                table.rows[number] = cells
            number = above + reader.line_num + 1
    except csv.Error as error:
        raise table.refusal(number, f"has a stray or unclosed quote ({error}).") from None
    return table


def _lines(path: Path) -> list[str]:
    from charset_normalizer import from_bytes

    data = path.read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"'{path}' is a workbook or an archive. Save its table as a CSV file.")
    text = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    return io.StringIO(str(text), newline=None).readlines()


def _header(lines: list[str], is_header: Callable[[list[str]], bool]) -> tuple[int, str]:
    """Return the number of the header's line and its text, or 0 and no text if there is none."""
    found = 0, ""
    for number, line in enumerate(lines[:_MOST_LINES_ABOVE], 1):
        if not line.startswith("#"):
            if is_header(_cells(line)):
                return number, line
        # NumPy writes its header as a comment, but a comment may also just mention the names.
        elif is_header(titles := _cells(line[1:])) and not found[0]:
            below = next((each for each in lines[number:] if each.strip()[:1] not in "#"), "")
            if len(_cells(below)) == len(titles):
                found = number, line[1:]
    return found


def _separator(line: str) -> str:
    sniffer = csv.Sniffer()
    sniffer.preferred = _SEPARATORS
    try:
        return sniffer.sniff(line.strip(" \n")[:2000], "".join(_SEPARATORS)).delimiter
    except csv.Error:  # There is only one column.
        return _SEPARATORS[0]


def _cells(line: str) -> list[str]:
    """Split one line by its own separator. A unit in brackets stays with the title before it."""
    separator = _separator(line)
    row = next(
        csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True)
    )
    cells: list[str] = []
    for cell in _trimmed_cells(row):
        if separator == " " and cells and cell.startswith(("(", "[")):
            cells[-1] += cell
        else:
            cells.append(cell)
    return cells


def _trimmed_cells(row: list[str]) -> list[str]:
    """Drop the spaces around each cell, and the empty cells at the end."""
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def as_text_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
