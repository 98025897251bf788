"""`fem-lagrom reduce`: run `reduce` for a case file, and store its full runs so that it can resume.

`reduce` makes the same choices whenever it is given the same runs. So a second call goes through
the same steps, and reads the finished runs from the folder beside the model.
"""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from fem_lagrom.cli.outputs import Claim, Output, claim_outputs
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage import seals
from fem_lagrom.core.storage.files import reading
from fem_lagrom.core.terminal import say
from fem_lagrom.reduction.search.greedy import reduction_from
from fem_lagrom.reduction.search.ranges import ParameterBox
from fem_lagrom.reduction.search.result import Reduction
from fem_lagrom.study.case import Case
from fem_lagrom.study.folder.folder import Folder
from fem_lagrom.study.folder.full_runs import stored_run_for_reduce
from fem_lagrom.study.folder.manifest import FinishedModel
from fem_lagrom.study.folder.ownership import REDUCTION_LAYOUT
from fem_lagrom.study.folder.store import Origin, Store
from fem_lagrom.study.problem import Problem

_SUMMARY = "evidence.txt"


def reduce_case(case: Case, out: Path, overwrite: bool) -> bool:
    """Write the model at `out`, and its basis, evidence and full runs in a folder beside it.

    Return whether the model meets its tolerance.
    """
    if case.data:
        raise InputError("reduce runs the full model, so it cannot use [data]. Run a study.")
    if case.reduce.ftle and not case.ftle:
        raise InputError("reduce.ftle needs an [ftle] section with a horizon. Add one.")
    problem = Problem(case, for_study=False)
    ParameterBox(
        problem.equation, _ranges(case)
    )  # This refuses bad ones before the folder is made.
    folder = Folder(out.parent / f"{out.stem}.reduce", REDUCTION_LAYOUT, problem)
    if not overwrite and (outcome := _finished_outcome(folder, out)):
        say(f"{(folder.path / _SUMMARY).read_text('utf-8')}\n'{out}' is already up to date.")
        return outcome.meets_tolerance

    with ExitStack() as stack:
        outputs = claim_outputs(problem.files_read(), [Output(out, (".h5", ".hdf5"))], overwrite)
        claim = on_root(problem.comm, lambda: stack.enter_context(outputs))
        stack.enter_context(folder.held(overwrite, keeps_own_runs=True))
        store = Store(folder, problem)
        result = reduction_from(
            partial(stored_run_for_reduce, store),
            problem.model,
            problem.times,
            parameters=_ranges(case),
            tolerance=case.reduce.tolerance,
            ftle=problem.diagnostic if case.reduce.ftle else None,
            budget=case.reduce.budget,
            max_rank=case.reduce.max_rank,
            seed=case.seed,
        )
        with store.writing("basis.h5", Origin(case.reduce.model_dump())) as path:
            result.basis.save(path, case=store.stamp)
        on_root(problem.comm, lambda: _finish(result, folder, claim, out))
    say(f"{result}\n\nWrote '{out}'. Its basis, evidence and full runs are in '{folder.path}'.")
    return result.meets_tolerance


def _ranges(case: Case) -> dict[str, tuple[float, float]]:
    """Return the parameter ranges in [reduce], or else the range that the [sweep] covers."""
    if case.reduce.parameters or not case.sweep:
        return case.reduce.parameters
    return {case.sweep.parameter: (case.sweep.values[0], case.sweep.values[-1])}


def _finish(result: Reduction, folder: Folder, claim: Claim, out: Path) -> None:
    """Write the evidence and the model, and then mark the reduction as finished."""
    folder.write_text(_SUMMARY, f"{result}\n")
    with folder.replacing("evidence.png") as path:
        result.plot(Figure(figsize=(12, 3.8), layout="constrained")).savefig(path)
    with claim.replacing(out) as path:
        result.model.save(path, case=folder.manifest.case)
    model = _model_identity(out)
    folder.manifest.outcome = FinishedModel(model=model, meets_tolerance=result.meets_tolerance)
    folder.write_manifest()


def _finished_outcome(folder: Folder, out: Path) -> FinishedModel | None:
    """Return the outcome of an earlier run of the same command, if its model is still there."""
    stored = folder.stored_manifest() if out.is_file() else None
    if stored is None or stored.outcome is None or stored.case != folder.manifest.case:
        return None
    identity = folder.identity
    if identity.differences(stored.identity) or not identity.scores_alike(stored.scoring):
        return None
    is_whole = (folder.path / _SUMMARY).is_file() and stored.outcome.model == _model_identity(out)
    return stored.outcome if is_whole else None


def _model_identity(path: Path) -> str:
    try:
        with reading(path, "model") as file:
            return seals.identity(file)
    except InputError:
        return ""
