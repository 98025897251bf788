"""Runs of the full model that a study stores, resumes and reuses."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import reading
from fem_lagrom.core.times import Progress
from fem_lagrom.full.journal import Journal
from fem_lagrom.full.model import record_run
from fem_lagrom.full.recorder import Recorder
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.study.folder import Folder, on_root
from fem_lagrom.study.problem import Problem


def stored_run(
    problem: Problem,
    folder: Folder,
    name: str,
    restart: str,
    title: str,
    stage: Callable[[str], Progress],
) -> Snapshots:
    """The run at the equation's present parameters, kept at `name` within the folder.

    While it is unfinished, its restart files are in the subfolder `restart`.
    """
    path, case = folder.path / name, problem.case.model_dump_json()
    if problem.comm.bcast(path.exists()):
        snapshots = Snapshots.load(path, problem.equation)
        _require_own(snapshots, path, problem)
        stage(f"{title} (stored snapshots reused)")(1.0)
    else:
        resumed = " (resumed)" if any((folder.path / restart).glob("restart-*")) else ""
        recorder = Recorder(problem.equation, problem.times, problem.diagnostic)
        journal = Journal(folder.path / restart, case, problem.comm)
        snapshots = record_run(
            problem.model, recorder, progress=stage(title + resumed), journal=journal
        )
        snapshots.save(path, case=case)
    on_root(problem.comm, lambda: folder.discard("restart", under=restart))
    return snapshots


def _require_own(snapshots: Snapshots, path: Path, problem: Problem) -> None:
    """The manifest vouches for the folder, but a file may have been copied in from another."""
    with reading(path, "snapshots") as file:
        seed = json.loads(file.attrs["case"])["seed"]
    same = np.array_equal(snapshots.times, problem.times) and seed == problem.case.seed
    if not same or snapshots.parameters != dict(problem.equation.parameters):
        raise InputError(f"'{path}' belongs to another case. Move it away, or add --overwrite.")
