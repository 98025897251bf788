"""Messages and progress bars for the commands. Under MPI, only the first rank shows them."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

from fem_lagrom.core.times import Progress, no_progress

_LOG_SECONDS = 30
# An mpiexec inside a Slurm job passes on the variables of Slurm, so its own come first.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")


def _mpi_rank() -> str | None:
    """Return the rank that an MPI launcher gave this process. Asking MPI itself would start it."""
    return next((os.environ[name] for name in _RANK_VARIABLES if os.environ.get(name)), None)


def is_first_mpi_rank() -> bool:
    """Tell whether this process writes the files that all the ranks of its MPI job share."""
    return _mpi_rank() in (None, "0")


def is_first_rank() -> bool:
    """Tell whether this process prints. Of the tasks of one `srun`, only the first does."""
    if _mpi_rank() is None and os.environ.get("SLURM_STEP_NUM_TASKS") != "1":
        return os.environ.get("SLURM_PROCID", "0") in ("", "0")
    return is_first_mpi_rank()


def say(text: str, *, error: bool = False) -> None:
    """Print a line on the first rank alone."""
    if is_first_rank():
        print(text, file=sys.stderr if error else sys.stdout, flush=True)


def _log_lines(title: str) -> Progress:
    """Report progress as plain lines, since a bar cannot redraw itself in a batch job's log."""
    began = due = time.monotonic()
    first: float | None = None

    def report(share: float) -> None:
        nonlocal due, first
        first = share if first is None else first
        now = time.monotonic()
        if now >= due or (share >= 1 and due < float("inf")):
            left = ""
            if first < share < 1:
                seconds = round((now - began) * (1 - share) / (share - first))
                left = f", {timedelta(seconds=seconds)} left"
            say(f"{title}: {share:.0%}{left}", error=True)
            due = now + _LOG_SECONDS if share < 1 else float("inf")

    return report


@contextmanager
def stages() -> Iterator[Callable[[str], Progress]]:
    """Yield a function that starts a progress bar with a title, and returns its `Progress`."""
    console = Console(stderr=True)
    if not is_first_rank() or not console.is_terminal:
        yield _log_lines if is_first_rank() else lambda title: no_progress
        return
    columns: list[str | bars.ProgressColumn] = [*bars.Progress.get_default_columns(), "left,"]
    columns += [bars.TimeElapsedColumn(), "so far"]
    with bars.Progress(
        *columns, console=console, refresh_per_second=2, speed_estimate_period=300
    ) as display:

        def stage(title: str) -> Progress:
            task = display.add_task(title, total=1.0)
            shown = -1.0

            def report(share: float) -> None:
                nonlocal shown
                if share >= min(shown + 0.001, 1.0):
                    display.update(task, completed=(shown := share))

            return report

        yield stage
