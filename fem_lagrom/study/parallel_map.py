"""Shares independent jobs, such as fitting closures, among all the threads of all the ranks."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from fem_lagrom.core.threads import thread_count, thread_map

Job = TypeVar("Job")
Result = TypeVar("Result")


def parallel_map(comm: Any, work: Callable[[Job], Result], jobs: list[Job]) -> Iterator[Result]:
    """Like `map`, and every rank gets every result. `work` must not use Firedrake or MPI."""
    if comm.size == 1:
        yield from thread_map(work, jobs)
        return
    batch = comm.size * comm.bcast(thread_count())
    for first in range(0, len(jobs), batch):
        part = jobs[first : first + batch]
        done = comm.allgather(list(thread_map(work, part[comm.rank :: comm.size])))
        yield from (done[k % comm.size][k // comm.size] for k in range(len(part)))
