"""Runs the full model for a study. A run is stored, so that it can be resumed and reused."""

from collections.abc import Callable

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.ranks import on_root
from fem_lagrom.core.times import Progress
from fem_lagrom.full.model import record_run
from fem_lagrom.full.recorder import Recorder
from fem_lagrom.full.restart import Journal
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.study.problem import Problem
from fem_lagrom.study.store import Origin, Store


def stored_run(
    problem: Problem,
    store: Store,
    name: str,
    restart: str,
    title: str,
    stage: Callable[[str], Progress],
) -> Snapshots:
    """Return the run at the equation's present parameters, kept at `name` within the folder.

    While it is unfinished, its restart files are in the subfolder `restart`.
    """
    path, parameters = store.path / name, dict(problem.equation.parameters)
    origin = Origin({"parameters": parameters})
    if store.holds(name, origin, earlier_fits=lambda _: True):
        snapshots = Snapshots.load(path, problem.equation)
        # An earlier release recorded no origin, and its file may have been copied in.
        if not np.array_equal(snapshots.times, problem.times) or snapshots.parameters != parameters:
            raise InputError(f"'{path}' belongs to another case. Move it away, or add --overwrite.")
        stage(f"{title} (stored snapshots reused)")(1.0)
    else:
        resumed = " (resumed)" if any((store.path / restart).glob("restart-*")) else ""
        recorder = Recorder(problem.equation, problem.times, problem.diagnostic)
        made_from = store.made_from(name, origin)
        journal = Journal(store.path / restart, store.stamp, problem.comm, made_from)
        snapshots = record_run(
            problem.model, recorder, progress=stage(title + resumed), journal=journal
        )
        with store.writing(name, origin) as partial:
            snapshots.save(partial, case=store.stamp)
    on_root(problem.comm, lambda: store.folder.discard_restarts(restart))
    return snapshots
