"""Reads the signals of a model's inputs from a table that a person or a logger has saved."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.table import Table
from fem_lagrom.core.storage.files import existing_file
from fem_lagrom.readers.tables import TextCell, TextTable, is_number, read_table

_TIME_TITLES = ("t", "time")
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


def read_signals(path: Path, names: Sequence[str]) -> dict[str, Table]:
    """Return a signal for each of the `names`, from the column of that title and that of the time.

    Other columns are passed over, and so are units in brackets. One signal needs no header, if the
    table has just two columns.
    """

    def is_header(titles: list[str]) -> bool:
        return bool(_columns_titled(titles, _TIME_TITLES, names))

    table = read_table(existing_file(path, "table"), is_header, 1 + len(names))
    rows = _rows_of_numbers(table)
    columns = _columns(table, rows, names)
    cells = [TextCell(line, row[k]) for line, row in rows.items() for k in columns]
    times, *signals = np.reshape(table.numbers(cells), (len(rows), -1)).T
    for k in np.flatnonzero(np.diff(times) < 0):
        line = list(rows)[k + 1]
        raise table.refusal(line, f"goes back in time, to {times[k + 1]:g}. Sort the rows.")
    return {name: Table(times, values) for name, values in zip(names, signals, strict=True)}


def _columns_titled(titles: list[str], wanted: Sequence[str], others: Sequence[str]) -> list[int]:
    """Find the titles that are `wanted`. Their case counts only if it tells them from `others`."""
    bare = [_UNIT.sub("", title) for title in titles]
    exact = [k for k, title in enumerate(bare) if title in wanted]
    lower = [name.lower() for name in wanted]
    return exact or [k for k, t in enumerate(bare) if t.lower() in lower and t not in others]


def _rows_of_numbers(table: TextTable) -> dict[int, list[str]]:
    """Return rows of one length, without comments or a row of units below the header."""
    rows = {line: row for line, row in table.rows.items() if not row[0].startswith("#")}
    if table.titles and rows and not any(map(is_number, rows[min(rows)])):
        del rows[min(rows)]
    if not rows:
        raise InputError(f"'{table.path}' holds no numbers. Give a row for each time.")
    width = len(table.titles or rows[min(rows)])
    for line, row in rows.items():
        # Where spaces separate the cells, a missing one would shift all that follow it.
        if len(row) > width or (len(row) < width and table.separator == " "):
            raise table.refusal(
                line,
                f"has {len(row)} cells for the {width} columns. Fill each column, and write "
                "numbers with a decimal point.",
            )
    return {line: row + [""] * (width - len(row)) for line, row in rows.items()}


def _columns(table: TextTable, rows: dict[int, list[str]], names: Sequence[str]) -> list[int]:
    """Return the column of the time, and then that of each name."""
    advice = f"Give the table the header {','.join(['t', *names])}."
    if not table.titles:
        first = rows[min(rows)]
        if len(names) == 1 and len(first) == 2 and all(map(is_number, first)):
            return [0, 1]
        raise InputError(f"'{table.path}' has no column with the title t or time. {advice}")
    columns = []
    for wanted in (_TIME_TITLES, *([name] for name in names)):
        found = _columns_titled(table.titles, wanted, [*names, "t"])
        if len(found) != 1:
            count = "several columns" if found else "no column"
            raise InputError(
                f"'{table.path}' has {count} for {wanted[-1]} among its titles, "
                f"{', '.join(table.titles)}. {advice}"
            )
        columns += found
    return columns
