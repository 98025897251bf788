"""Print the tables of docs/paper.md from a four-gyre study. Usage: paper_tables.py STUDY."""

import csv
import sys
from pathlib import Path

from fem_lagrom.report import tables

TABLES = [
    (c, regime) for c in ("psi_error", "ftle_error") for regime in ("reconstructive", "predictive")
]


def rounded(text: str) -> str:
    return f"{float(f'{float(text):.2g}'):g}" if text else "x"


def read(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def model(row: dict[str, str]) -> tuple[str, str]:
    return (f"alpha {float(row['alpha']):g}" if row["alpha"] else row["basis"]), row["r"]


ours, paper = (
    read(Path(sys.argv[1], "errors.csv")),
    read(Path(tables.__file__).with_name("paper.csv")),
)
for column, regime in [*TABLES, ("speedup", "reconstructive")]:
    cells = {model(row): rounded(row[column]) for row in ours if row["regime"] == regime}
    for row in paper:
        if row["quantity"] == column and row["regime"] in (regime, ""):
            cells[model(row)] += f" ({rounded(row['value'])})"
    names, ranks = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    print(f"\n### `{column}`, {regime}\n\n| r | {' | '.join(names)} |\n|---|{'---|' * len(names)}")
    for r in ranks:
        print(f"| {r} | {' | '.join(cells[name, r] for name in names)} |")
