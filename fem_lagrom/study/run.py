"""Runs the stages of a study in order: snapshots, reduced models, forecasts, sweep and report."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage.files import PathLike, header
from fem_lagrom.core.terminal import say, stages
from fem_lagrom.core.times import Progress
from fem_lagrom.fem.arrays import as_function, values_of
from fem_lagrom.fem.fields.output import grid_mesh, vtu_mesh
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.case import Case, load_case
from fem_lagrom.study.folder.folder import Folder
from fem_lagrom.study.folder.full_runs import stored_run
from fem_lagrom.study.folder.ownership import study_layout
from fem_lagrom.study.folder.store import SNAPSHOTS, Store
from fem_lagrom.study.problem import Problem
from fem_lagrom.study.report import page
from fem_lagrom.study.report.findings import findings
from fem_lagrom.study.report.tables import csv_tables
from fem_lagrom.study.report.verdict import verdict
from fem_lagrom.study.results import Results
from fem_lagrom.study.scoring.forecasts import score_forecasts
from fem_lagrom.study.scoring.judge import Judge
from fem_lagrom.study.scoring.reductions import Reductions
from fem_lagrom.study.scoring.sweep import Sweep

_MOVIE_FRAMES = 240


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
    folder = Folder(out, study_layout(case), problem)
    with folder.held(overwrite), stages() as stage:
        results = _results(problem, folder, stage)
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


def _results(problem: Problem, folder: Folder, stage: Callable[[str], Progress]) -> Results:
    """Compute what `folder` does not hold yet. `stage(title)` gives each stage's progress."""
    snapshots = problem.given
    store = Store(folder, problem)
    if snapshots is None:
        snapshots = stored_run(problem, store, SNAPSHOTS, "restart", "Full model", stage)
    judge = Judge(problem, snapshots)
    results = _describe(judge)
    results.notes += problem.notes + folder.manifest.notes
    _write_fields(judge, results, folder)
    Reductions(judge, store, results, stage("Reduced models")).run()
    results.forecasts = score_forecasts(judge, store, results, stage)
    if problem.case.sweep:
        Sweep(problem.case.sweep, problem, store, results).run(snapshots, stage)
    return results


def _instants(snapshots: Snapshots) -> list[int]:
    """Choose the two snapshots that are drawn. In the paper's case they are t = 40 and t = 60."""
    return [round(share * (len(snapshots) - 1)) for share in (3 / 7, 5 / 7)]


def _describe(judge: Judge) -> Results:
    problem = judge.problem
    snapshots = judge.snapshots
    states = snapshots.states.values
    ftle = snapshots.ftle

    def pictures(state: np.ndarray, field: object) -> dict[str, np.ndarray]:
        own = {name: judge.picture(state, name) for name in judge.observers}
        return own | ({} if field is None else {"ftle": judge.grid(field)})

    results = Results(
        case=problem.case,
        snapshots=snapshots,
        summary=repr(problem.equation),
        quantities=list(judge.observers),
        grid=judge.grid.axes,
        grid_labels=judge.grid.labels,
        times=snapshots.times,
        energy=snapshots.energy,
        seconds=snapshots.seconds,
        mean_sizes=judge.mean_sizes,
        means=pictures(judge.mean, snapshots.mean_ftle() if ftle else None),
        instants={
            snapshots.times[k]: pictures(states[k], ftle[k] if ftle else None)
            for k in _instants(snapshots)
        },
        training_ends={
            regime: problem.training_end(regime) for regime in problem.case.models.regimes
        },
    )
    if ftle and problem.case.report.movie:
        frames = range(min(len(ftle), _MOVIE_FRAMES))
        results.movie = {snapshots.times[k]: judge.grid(ftle[k]).astype(np.float32) for k in frames}
    if snapshots.escaped is not None:
        share = problem.comm.allreduce(values_of(snapshots.escaped).sum()) / judge.seeds.dim()
        if share:
            results.notes.append(
                f"{share:.1%} of the FTLE values rest on particles that left through an open "
                "boundary and were stopped there. The field 'escaped' in fields.vtu and means.npz "
                "shows where."
            )
    return results


def _write_fields(judge: Judge, results: Results, folder: Folder) -> None:
    snapshots = judge.snapshots
    fields = {}
    states = {f"t={snapshots.times[k]:g}": k for k in _instants(snapshots)}
    for name, observer in judge.observers.items():
        fields[f"{name} mean"] = as_function(observer.space, observer(judge.mean))
        for label, k in states.items():
            fields[f"{name} {label}"] = as_function(
                observer.space, observer(snapshots.states.values[k])
            )
    if snapshots.ftle:
        fields["ftle mean"] = snapshots.mean_ftle()
        fields |= {f"ftle {label}": snapshots.ftle[k] for label, k in states.items()}
    if snapshots.escaped is not None:
        fields["escaped"] = snapshots.escaped
    flags = {} if snapshots.escaped is None else {"escaped": judge.grid(snapshots.escaped)}
    ftle = judge.problem.case.ftle
    if judge.is_spread:
        picture = grid_mesh(judge.grid, fields)
    else:
        picture = vtu_mesh(fields, (ftle and ftle.resolution) or judge.equation.degree + 1)

    def write() -> None:
        with folder.replacing("fields.vtu") as partial:
            picture.write(partial, "vtu")
        arrays = dict(zip("xy", results.grid, strict=False)) | results.means | flags
        arrays |= {"t": results.times, "energy": results.energy}
        arrays["header"] = np.array(json.dumps(header("means", results.case.model_dump_json())))
        with folder.replacing("means.npz") as partial:
            np.savez_compressed(partial, **arrays)  # type: ignore[arg-type]

    on_root(judge.problem.comm, write)
