"""A pool of threads for particles and reduced runs.

The compiled kernels release the interpreter lock, so threads run them in parallel.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from threading import current_thread
from typing import TypeVar

from fem_lagrom.core.checks import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_PREFIX = "fem-lagrom"


def ranks_on_this_machine() -> int:
    """Return the number of MPI ranks that share this machine's cores and memory."""
    names = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE"
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 1)


@cache
def thread_count() -> int:
    """Return FEM_LAGROM_THREADS, or else this process's part of the machine's cores."""
    if setting := os.environ.get("FEM_LAGROM_THREADS"):
        if not setting.isdigit() or int(setting) < 1:
            raise InputError(f"FEM_LAGROM_THREADS must be 1 or more, not '{setting}'.")
        return int(setting)
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    return max(1, min(allowed, cores // ranks_on_this_machine()))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix=_PREFIX)


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but not its threads, and would wait for them for ever.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def free_threads() -> int:
    """Return the number of threads that the caller may use. It is 1 if the caller is a worker."""
    return 1 if current_thread().name.startswith(_PREFIX) else thread_count()


def thread_map(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Apply the function on all threads, as `map` does. Only a few items are held at a time."""
    if free_threads() == 1:
        yield from map(work, items)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(_pool().submit(work, item))
            if len(pending) > 2 * thread_count():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
