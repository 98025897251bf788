"""Work that one MPI rank does on behalf of all, such as checking or renaming a file."""

from collections.abc import Callable
from typing import Any, TypeVar

from fem_lagrom.core.checks import InputError

Result = TypeVar("Result")


def on_root(comm: Any, work: Callable[[], Result]) -> Result:
    """Run `work` on rank 0. Every rank gets its result, or raises its InputError or OSError.

    A `comm` of None stands for a single process.
    """
    if comm is None or comm.size == 1:
        return work()
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = work()
        except (InputError, OSError) as error:
            outcome = error
    outcome = comm.bcast(outcome)
    if isinstance(outcome, InputError | OSError):
        raise outcome
    return outcome
