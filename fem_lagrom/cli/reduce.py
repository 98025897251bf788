"""`fem-lagrom reduce`: run `reduce` for a case file, and store its full runs so that it can resume.

`reduce` makes the same choices whenever it is given the same runs. So a second call goes through
the same steps, and reads the finished runs from the folder beside the model.
"""

import json
import shutil
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fem_lagrom.automatic import Reduction, reduce
from fem_lagrom.cli.outputs import require_free
from fem_lagrom.core import seals
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import check_header, header, reading, replacing, write_text
from fem_lagrom.core.ranks import on_root
from fem_lagrom.core.terminal import say
from fem_lagrom.core.times import Progress, increasing_times, no_progress
from fem_lagrom.fem.arrays import Function
from fem_lagrom.full.model import FullOrderModel, record_run
from fem_lagrom.full.recorder import Recorder
from fem_lagrom.full.restart import Journal
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.study.case import Case
from fem_lagrom.study.identity import Identity
from fem_lagrom.study.problem import Problem
from fem_lagrom.transport.diagnostics import Diagnostic

_MANIFEST, _SUMMARY = "reduction.json", "evidence.txt"


def reduce_case(case: Case, out: Path, overwrite: bool) -> None:
    """Write the model at `out`, and its basis, evidence and full runs in a folder beside it."""
    require_free(out, out.with_suffix(".reduce"), True, (".h5", ".hdf5"))
    if case.data:
        raise InputError("reduce runs the full model, so it cannot use [data]. Run a study.")
    if case.reduce.ftle and not case.ftle:
        raise InputError("reduce.ftle needs an [ftle] section with a horizon. Add one.")
    problem = Problem(case, for_study=False)
    folder = _Folder(out, case, Identity(problem))
    if summary := on_root(problem.comm, lambda: folder.finished_summary(overwrite)):
        say(f"{summary}\n'{out}' is already up to date.")
        return
    on_root(problem.comm, lambda: folder.require_usable(overwrite))
    result = reduce(
        _StoringModel(problem.model, folder),
        problem.times,
        parameters=_ranges(case),
        tolerance=case.reduce.tolerance,
        ftle=problem.diagnostic if case.reduce.ftle else None,
        budget=case.reduce.budget,
        max_rank=case.reduce.max_rank,
        seed=case.seed,
    )
    result.basis.save(folder.path / "basis.h5", case=folder.case_text)
    on_root(problem.comm, lambda: folder.finish(result))
    say(f"{result}\n\nWrote '{out}'. Its basis, evidence and full runs are in '{folder.path}'.")


def _ranges(case: Case) -> dict[str, tuple[float, float]]:
    """Return the parameter ranges in [reduce], or else the range that the [sweep] covers."""
    if case.reduce.parameters or not case.sweep:
        return case.reduce.parameters
    return {case.sweep.parameter: (case.sweep.values[0], case.sweep.values[-1])}


class _Folder:
    """The folder beside the model. Its manifest says what the runs in it were made from.

    Only rank 0 may call its methods.
    """

    def __init__(self, out: Path, case: Case, identity: Identity) -> None:
        self.path, self.case_text = out.with_suffix(".reduce"), case.model_dump_json()
        self._out, self._identity, self._is_open = out, identity, False

    def _manifest(self) -> dict[str, Any] | None:
        if not (path := self.path / _MANIFEST).is_file():
            return None
        try:
            manifest = dict(json.loads(path.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"'{path}' is damaged. Move its folder away.") from None
        check_header(manifest, "reduction", path)
        return manifest

    def _differences(self, manifest: dict[str, Any]) -> list[str]:
        return self._identity.differences(manifest["study"])

    def _model_digest(self) -> str | None:
        try:
            with reading(self._out, "model") as file:
                return seals.identity(file) if seals.is_sealed(file) else None
        except InputError:
            return None

    def finished_summary(self, overwrite: bool) -> str:
        """Return the summary of an earlier, finished run of the same command, or else ""."""
        manifest, summary = self._manifest(), self.path / _SUMMARY
        if overwrite or not manifest or not manifest["model"] or not summary.is_file():
            return ""
        is_same = manifest["case"] == self.case_text and not self._differences(manifest)
        is_same = is_same and self._identity.scores_alike(manifest["study"])
        return summary.read_text() if is_same and manifest["model"] == self._model_digest() else ""

    def require_usable(self, overwrite: bool) -> None:
        """Refuse to replace a model, another case's runs or the user's own files."""
        require_free(self._out, self.path, overwrite)
        manifest = self._manifest()
        if not manifest and (self.path.is_file() or any(self.path.glob("*"))):
            raise InputError(f"'{self.path}' is in the way. Move it, or give --out another name.")
        if manifest and (changed := self._differences(manifest)) and not overwrite:
            raise InputError(
                f"The full runs in '{self.path}' were made with other values of: "
                f"{', '.join(changed)}. Give --out another name, or add --overwrite."
            )

    def open(self) -> None:
        """Prepare the folder before the first full run, and delete another case's runs."""
        if self._is_open:
            return
        if (manifest := self._manifest()) and self._differences(manifest):
            for path in self.path.glob(f"run-{'[0-9a-f]' * 32}.*"):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        self._write_manifest(None)
        self._is_open = True

    def finish(self, result: Reduction) -> None:
        """Write the evidence and the model, and then mark the reduction as finished."""
        write_text(self.path / _SUMMARY, f"{result}\n")
        with replacing(self.path / "evidence.png") as partial:
            result.plot(Figure(figsize=(12, 3.8), layout="constrained")).savefig(partial)
        result.model.save(self._out, case=self.case_text)
        self._write_manifest(self._model_digest())

    def _write_manifest(self, model: str | None) -> None:
        study = header("study") | self._identity.entries()
        manifest = header("reduction", self.case_text) | {"study": study, "model": model}
        write_text(self.path / _MANIFEST, json.dumps(manifest, indent=1))


class _StoringModel(FullOrderModel):
    """The same model as `full`, which stores each run and resumes one that was interrupted."""

    def __init__(self, full: FullOrderModel, folder: _Folder) -> None:
        vars(self).update(vars(full))
        self._folder = folder

    def run(
        self,
        times: ArrayLike,
        *,
        ftle: Diagnostic | None = None,
        initial: Function | None = None,
        start: float = 0.0,
        progress: Progress = no_progress,
    ) -> Snapshots:
        if initial is not None:  # This is the test for chaos. It comes last, so it is not stored.
            return super().run(times, ftle=ftle, initial=initial, start=start, progress=progress)
        equation, folder, times = self.equation, self._folder, increasing_times(times)
        comm, text = equation.space.comm, folder.case_text
        on_root(comm, folder.open)
        inputs = [dict(equation.parameters), times.tolist(), repr(ftle), self.tolerance, self.step]
        path = folder.path / f"run-{seals.json_digest(inputs)}.h5"
        restart = path.with_suffix(".restart")
        if comm.bcast(path.exists()):
            say("The next full run is read from the folder.", error=True)
            return Snapshots.load(path, equation)
        journal = Journal(restart, text, comm, {"run": path.stem})
        run = record_run(self, Recorder(equation, times, ftle), progress=progress, journal=journal)
        run.save(path, case=text)
        on_root(comm, lambda: shutil.rmtree(restart, ignore_errors=True))
        return run
