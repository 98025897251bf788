"""Runs the full model for a study or for `reduce`. A run is stored, to be resumed and reused."""

from collections.abc import Callable

import numpy as np

from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage.seals import json_digest
from fem_lagrom.core.terminal import say
from fem_lagrom.core.times import Progress
from fem_lagrom.simulation.model import FullOrderModel, record_run
from fem_lagrom.simulation.recorder import Recorder
from fem_lagrom.simulation.restart import Journal
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.folder.store import Origin, Store
from fem_lagrom.study.problem import Problem
from fem_lagrom.transport.diagnostics import Diagnostic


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
    if store.holds(name, _origin_of(problem.model)):
        stage(f"{title} (stored snapshots reused)")(1.0)
        return _loaded_run(store, name, restart, problem.model)
    if any((store.path / restart).glob("restart-*")):
        title += " (resumed)"
    recorder = Recorder(problem.equation, problem.times, problem.diagnostic)
    return _computed_run(store, name, restart, problem.model, recorder, stage(title))


def stored_run_for_reduce(
    store: Store,
    model: FullOrderModel,
    times: np.ndarray,
    ftle: Diagnostic | None,
    progress: Progress,
) -> Snapshots:
    """Return a run as `stored_run` does, under a name that covers all that `reduce` varies."""
    key = json_digest([_values_of(model), times.tolist(), repr(ftle), model.tolerance, model.step])
    name = f"run-{key}.h5"
    restart = f"run-{key}.restart"
    if store.holds(name, _origin_of(model)):
        say("The next full run is read from the folder.", error=True)
        return _loaded_run(store, name, restart, model)
    recorder = Recorder(model.equation, times, ftle)
    return _computed_run(store, name, restart, model, recorder, progress)


def _origin_of(model: FullOrderModel) -> Origin:
    return Origin({"parameters": _values_of(model)})


def _values_of(model: FullOrderModel) -> dict[str, float | str]:
    """Return the equation's parameter values, and a digest of each input's signal."""
    equation = model.equation
    signals = {name: json_digest(signal.text) for name, signal in equation.inputs.items()}
    return {**equation.parameters, **signals}


def _loaded_run(store: Store, name: str, restart: str, model: FullOrderModel) -> Snapshots:
    # A kill may have come between storing the run and removing its restart files.
    on_root(store.comm, lambda: store.folder.discard_restarts(restart))
    return Snapshots.load(store.path / name, model.equation)


def _computed_run(
    store: Store,
    name: str,
    restart: str,
    model: FullOrderModel,
    recorder: Recorder,
    progress: Progress,
) -> Snapshots:
    origin = _origin_of(model)
    journal = Journal(store.path / restart, store.stamp, store.comm, store.made_from(name, origin))
    snapshots = record_run(model, recorder, progress=progress, journal=journal)
    with store.writing(name, origin) as partial:
        snapshots.save(partial, case=store.stamp)
    on_root(store.comm, lambda: store.folder.discard_restarts(restart))
    return snapshots
