"""A study's output folder: who may write to it, and whether what it holds is still valid."""

import fcntl
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import check_header, header, write_text
from fem_lagrom.study.identity import differences, identity
from fem_lagrom.study.problem import Problem

Result = TypeVar("Result")

_MANIFEST = "study.json"
_OUTPUTS = (
    "report.html", "errors.csv", "yardsticks.csv", "means.npz", "fields.vtu", "ftle.gif",
    "snapshots.h5", "restart", "bases", "models", "scores",
)  # fmt: skip


def on_root(comm: Any, work: Callable[[], Result]) -> Result:
    """Run on rank 0 alone; all ranks get the result, or the InputError."""
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = work()
        except InputError as error:
            outcome = error
    outcome = outcome if comm.size == 1 else comm.bcast(outcome)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


@contextmanager
def claimed(folder: Path, problem: Problem, overwrite: bool) -> Iterator[None]:
    """Hold the folder for this process, once its contents are known to belong to the problem."""
    present = json.loads(json.dumps(identity(problem)))
    with ExitStack() as stack:

        def claim() -> None:
            _lock(folder, stack)
            _admit(folder, present, overwrite)
            manifest = header("study", problem.case.model_dump_json()) | {"identity": present}
            write_text(folder / _MANIFEST, json.dumps(manifest, indent=1))

        on_root(problem.comm, claim)
        yield


def _lock(folder: Path, stack: ExitStack) -> None:
    """The kernel frees this lock however the process ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        fcntl.flock(
            stack.enter_context((folder / ".lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB
        )
    except BlockingIOError:
        raise InputError(
            f"Another study is running in '{folder}'. Wait, or use another --out."
        ) from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot use '{folder}' as the output folder: {error.strerror}.") from None


def _admit(folder: Path, present: dict[str, Any], overwrite: bool) -> None:
    outputs = [folder / name for name in _OUTPUTS if (folder / name).exists()]
    manifest, mend = folder / _MANIFEST, "Use another --out, or add --overwrite to replace them."
    if overwrite:
        for path in outputs:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    elif manifest.exists():
        try:
            stored = json.loads(manifest.read_bytes())
            check_header(stored, "study", manifest)
            changed = differences(stored["identity"], present)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, AttributeError):
            raise InputError(
                f"'{manifest}' is damaged, so its results cannot be trusted. {mend}"
            ) from None
        if changed and outputs:
            raise InputError(
                f"'{folder}' holds results that differ in: {', '.join(changed)}. {mend}"
            )
    elif outputs:
        names = ", ".join(path.name for path in outputs)
        raise InputError(
            f"'{folder}' holds {names}, but no {_MANIFEST} to say whose they are. {mend}"
        )
