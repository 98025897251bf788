"""Runs a whole study and writes its report, for both the command and `run_study`.

The package `study` computes the `Results`, and `page.py` writes them out.
"""

from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage.files import PathLike
from fem_lagrom.core.terminal import say, stages
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.case import Case, load_case
from fem_lagrom.study.folder.folder import claimed
from fem_lagrom.study.problem import Problem
from fem_lagrom.study.report import page
from fem_lagrom.study.report.findings import findings
from fem_lagrom.study.report.tables import csv_tables
from fem_lagrom.study.report.verdict import verdict
from fem_lagrom.study.run import conduct


@dataclass(frozen=True, repr=False)
class Study:
    """What `run_study` returns. It shows its findings when printed, and in a notebook.

    Attributes:
        report: The path of report.html.
        findings: The report's sentences, of which the first three are the verdict.
        tables: The rows of each CSV file, as in `tables["errors"]`. `pandas.DataFrame` takes them.
        snapshots: The snapshots of the full model, with their `equation`.
        bases, models: Each is listed under its file's name, as in
            `models["predictive-l2-none-r10"]`. A coarse model's basis has the name of that model.
    """

    report: Path
    findings: list[str]
    tables: dict[str, list[dict[str, Any]]]
    snapshots: Snapshots
    bases: dict[str, Basis]
    models: dict[str, ReducedModel]

    def __repr__(self) -> str:
        return "\n".join([*self.findings, f"Report: {self.report}"])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(line)}</li>" for line in self.findings)
        return f"<ul>{items}</ul><p>Report: <code>{escape(str(self.report))}</code></p>"


def run_study(case: PathLike, out: PathLike, *, overwrite: bool = False, **settings: Any) -> Study:
    """Run or resume a study, as `fem-lagrom study` does.

    Args:
        case: A built-in name or a TOML file.
        out: The folder for the results.
        overwrite: Whether to replace the results of another case in it.
        settings: As for --set: bare keys such as `r=[10, 20]`, or sections such as
            `mesh={"arguments": {"nx": 4, "ny": 8}}`.
    """
    return run_case(load_case(str(case), values=settings), Path(out), overwrite)


def run_case(case: Case, out: Path, overwrite: bool) -> Study:
    say("Checking the case and compiling its forms", error=True)
    problem = Problem(case)
    with claimed(out, problem, overwrite) as folder, stages() as stage:
        results = conduct(problem, folder, stage)
        on_root(problem.comm, lambda: page.write_report(results, folder, stage("Report")))
    return Study(
        report=out / "report.html",
        findings=verdict(results) + findings(results),
        tables=csv_tables(results),
        snapshots=results.snapshots,
        bases={key.name: basis for key, basis in results.bases.items() if not key.is_coarse}
        | {key.name: results.bases[key.basis] for key in results.models if key.basis.is_coarse},
        models={key.name: model for key, model in results.models.items()},
    )
