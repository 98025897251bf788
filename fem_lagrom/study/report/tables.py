"""Writes a study's `Results` as CSV files, and lays them out as the tables of `page.py`.

docs/formats.md defines the columns of each file.
"""

import csv
import io
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from fem_lagrom.core.storage.files import format_version
from fem_lagrom.readers.tables import as_text_cell
from fem_lagrom.study.folder.folder import Folder
from fem_lagrom.study.results import Results, ScoredModel


def short(value: float | None) -> str:
    """Format three significant figures, with no exponent for numbers of everyday size."""
    if value is None:
        return "\N{EN DASH}"
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def in_words(name: str) -> str:
    """A quantity's name as the page writes it."""
    return "FTLE" if name == "ftle" else name


def _csv_cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}"
    return as_text_cell(value) if isinstance(value, str) else value


def _columns(results: Results) -> dict[str, list[str]]:
    """The columns of each table. Later releases add theirs at the end."""
    errors = [f"{name}_error" for name in (*results.quantities, "ftle")]
    return {
        "errors": [
            "regime", "basis", "alpha", "closure", "r", "status", *errors, "mean_energy", "speedup",
            "energy_std", "projection_error", "forecast_skill", "members", "blew_up_share",
            "blow_up_time", *(f"{error}_{side}" for error in errors for side in ("low", "high")),
            "ftle_subgrid_error", "alpha_choice", "flag", "quadrature_points", "quadrature_error",
            "projection", "refine", "degree", "memory", "state_error",
            *(error.removesuffix("_error") + "_relative_error" for error in errors),
        ],
        "yardsticks": ["regime", "yardstick", *errors, "mean_energy", "energy_std", "memory"],
        "forecasts": [
            "forecast", "regime", "basis", "alpha", "refine", "projection", "closure", "r", "lead",
            "anomaly_correlation", "ridge_distance", "median_miss", "starts", "blew_up_share",
            "degree", "flagged_share",
        ],
        "costs": ["model", "anomaly_correlation", "seconds", "speedup"],
        "reliability": ["model", "lead", "probability", "frequency", "seeds", "brier_skill"],
        "sweep": [
            "parameter", "value", "role", "basis", "alpha", "r", "status", "error",
            "projection_error", "flag",
        ],
    }  # fmt: skip


def cost_rows(results: Results) -> list[dict[str, Any]]:
    """Each model's forecast of one horizon, with its speed-up over the full model."""
    if (found := results.forecasts) is None:
        return []
    first = [row for row in found.rows if row["lead"] == found.rows[0]["lead"] and "model" in row]
    full = found.full_seconds
    return [row | {"speedup": full and row["seconds"] and full / row["seconds"]} for row in first]


def csv_tables(results: Results) -> dict[str, list[dict[str, Any]]]:
    """The rows of each file, by its name."""
    tables = {"errors": [score.row for score in results.scores], "yardsticks": results.yardsticks}
    if results.case.ftle:
        found = results.forecasts
        tables["forecasts"] = found.rows if found else []
        tables["reliability"] = found.reliability if found else []
        tables["costs"] = cost_rows(results)
    if results.case.sweep:
        tables["sweep"] = results.sweep
    columns = _columns(results)
    return {
        name: [{column: row.get(column) for column in columns[name]} for row in rows]
        for name, rows in tables.items()
    }


def write_csv_files(results: Results, folder: Folder) -> None:
    for name, rows in csv_tables(results).items():
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*_columns(results)[name], "title", "format_version"])
        for row in rows:
            writer.writerow(
                map(_csv_cell, [*row.values(), results.case.title, format_version("table")])
            )
        folder.write_text(f"{name}.csv", text.getvalue())


@cache
def _paper() -> dict[tuple[Any, ...], str]:
    """The five tables of Xie, Nolan, Ross, Mou and Iliescu (arXiv:1808.05635)."""
    with Path(__file__).with_name("paper.csv").open() as file:
        return {
            (p["quantity"], p["regime"], p["basis"], float(p["alpha"] or -1), int(p["r"])): (
                short(float(p["value"])) if p["value"] else "blew up"
            )
            for p in csv.DictReader(file)
        }


def paper_value(column: str, score: ScoredModel) -> str | None:
    """The paper's entry for this model and column, if it has one."""
    row = score.row
    regime = "" if column == "speedup" else row["regime"]
    alpha = -1 if row["alpha"] is None else row["alpha"]
    return (
        _paper().get((column, regime, row["basis"], alpha, row["r"]))
        if score.family == score.key.label
        else None
    )


@dataclass
class TableCell:
    """One entry of a table, with notes in small print. `best` marks the lowest error of a row."""

    text: str
    details: list[str]
    best: bool = False


@dataclass
class ReportTable:
    """A table with a row for each r, and a column for each family of models."""

    caption: str
    families: list[str]
    rows: dict[int, list[TableCell]]


def table(results: Results, regime: str, column: str, caption: str) -> ReportTable:
    """Lay out one `column` of errors.csv for the models of a `regime`."""
    scores = {(s.row["r"], s.family): s for s in results.scores if s.key.regime == regime}
    families = list(dict.fromkeys(family for _, family in scores))

    def cell(score: ScoredModel | None, least: float | None) -> TableCell:
        if score is None:
            return TableCell(short(None), [])
        row = score.row
        details = []
        value = row.get(column)
        if row.get(f"{column}_low") is not None:
            details.append(f"{short(row[f'{column}_low'])} to {short(row[f'{column}_high'])}")
        failed = value is None and row["status"] != "ok"
        if failed:
            details.append(f"at t = {row['blow_up_time']:.4g}")
        if 0 < row["blew_up_share"] < 1 and column.endswith("_error"):
            details.append(f"{row['blew_up_share']:.0%} blew up")
        if row.get("flag") and column.endswith("_error"):
            details.append("flagged")
        if results.case.report.paper and (theirs := paper_value(column, score)):
            details.append(f"paper: {theirs}")
        return TableCell(
            "blew up" if failed else short(value), details, value is not None and value == least
        )

    rows = {}
    for r in sorted({r for r, _ in scores}):
        line = [scores.get((r, family)) for family in families]
        values = [s.row[column] for s in line if s and s.row.get(column) is not None]
        least = min(values) if len(values) > 1 and column.endswith("_error") else None
        rows[r] = [cell(score, least) for score in line]
    return ReportTable(caption, families, rows)
