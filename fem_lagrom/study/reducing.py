"""Runs `reduce` for a case file, and stores its full runs so that it can resume.

`reduce` makes the same choices whenever it is given the same runs. So a second call goes through
the same steps, and reads the finished runs from the folder beside the model.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage import seals
from fem_lagrom.core.storage.files import reading
from fem_lagrom.reduction.search.greedy import reduction_from
from fem_lagrom.reduction.search.ranges import ParameterBox
from fem_lagrom.reduction.search.result import Reduction
from fem_lagrom.study.case import Case
from fem_lagrom.study.folder.folder import Folder
from fem_lagrom.study.folder.full_runs import stored_run_for_reduce
from fem_lagrom.study.folder.ownership import REDUCTION_LAYOUT, FinishedModel
from fem_lagrom.study.folder.store import Origin, Store
from fem_lagrom.study.problem import Problem

_SUMMARY = "evidence.txt"


Writer = Callable[[Path, Callable[[Path], None]], None]
"""It makes the file of the given name, by calling a function with a place to write at."""


class StoredReduction:
    """The model at `out`, with its basis, evidence and full runs in a folder beside it."""

    def __init__(self, case: Case, out: Path) -> None:
        if case.data:
            raise InputError("reduce runs the full model, so it cannot use [data]. Run a study.")
        if case.reduce.ftle and not case.ftle:
            raise InputError("reduce.ftle needs an [ftle] section with a horizon. Add one.")
        self._case = case
        self._out = out
        self.problem = Problem(case, for_study=False)
        # A bad range makes no folder.
        ParameterBox(self.problem.equation, self.problem.times, _ranges(case), case.reduce.inputs)
        self.folder = Folder(out.parent / f"{out.stem}.reduce", REDUCTION_LAYOUT, self.problem)
        self.meets_tolerance = False

    def is_finished(self) -> bool:
        """Tell whether an earlier run of the same case left its model, and take its verdict."""
        folder = self.folder
        stored = folder.stored_manifest() if self._out.is_file() else None
        if stored is None or stored.outcome is None or stored.case != folder.manifest.case:
            return False
        identity = folder.identity
        if identity.differences(stored.identity) or not identity.scores_alike(stored.scoring):
            return False
        self.meets_tolerance = stored.outcome.meets_tolerance
        is_same_model = stored.outcome.model == _model_identity(self._out)
        return is_same_model and (folder.path / _SUMMARY).is_file()

    def summary(self) -> str:
        return (self.folder.path / _SUMMARY).read_text("utf-8")

    def run(self, overwrite: bool, write: Writer) -> Reduction:
        """Make the model from stored or new full runs, and `write` it on the first rank."""
        case = self._case
        problem = self.problem
        with self.folder.held(overwrite, keeps_own_runs=True):
            store = Store(self.folder, problem)
            result = reduction_from(
                partial(stored_run_for_reduce, store),
                problem.model,
                None if problem.equation.steady else problem.times,
                parameters=_ranges(case),
                inputs=case.reduce.inputs,
                tolerance=case.reduce.tolerance,
                ftle=problem.diagnostic if case.reduce.ftle else None,
                budget=case.reduce.budget,
                max_rank=case.reduce.max_rank,
                seed=case.seed,
            )
            with store.writing("basis.h5", Origin(case.reduce.model_dump())) as path:
                result.basis.save(path, case=store.stamp)
            on_root(problem.comm, lambda: self._finish(result, write))
        self.meets_tolerance = result.meets_tolerance
        return result

    def _finish(self, result: Reduction, write: Writer) -> None:
        """Write the evidence and the model, and then mark the reduction as finished."""
        folder = self.folder
        folder.write_text(_SUMMARY, f"{result}\n")
        with folder.replacing("evidence.png") as path:
            result.plot(Figure(figsize=(12, 3.8), layout="constrained")).savefig(path)
        write(self._out, partial(result.model.save, case=folder.manifest.case))
        model = _model_identity(self._out)
        folder.manifest.outcome = FinishedModel(model=model, meets_tolerance=result.meets_tolerance)
        folder.write_manifest()


def _ranges(case: Case) -> dict[str, tuple[float, float]]:
    """Return the parameter ranges in [reduce], or else the range that the [sweep] covers."""
    if case.reduce.parameters or not case.sweep:
        return case.reduce.parameters
    return {case.sweep.parameter: (case.sweep.values[0], case.sweep.values[-1])}


def _model_identity(path: Path) -> str:
    try:
        with reading(path, "model") as file:
            return seals.identity(file)
    except InputError:
        return ""
