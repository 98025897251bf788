"""Errors and Ctrl-C under MPI.

A rank that stops alone leaves the others waiting for it for ever. These tools make all ranks stop
at the same place, with the same exception.
"""

import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from fem_lagrom.core.parallel.threads import thread_count, thread_map

Result = TypeVar("Result")

_PATIENCE = 20.0  # Seconds for which a rank that has failed waits for the others.
_private_communicators: dict[int, tuple[Any, Any]] = {}


Job = TypeVar("Job")


def on_root(comm: Any, work: Callable[[], Result]) -> Result:
    """Run `work` on rank 0 alone. Every rank gets its result, or raises its exception.

    A `comm` of None stands for a single process.
    """
    if comm is None or comm.size == 1:
        return work()
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """If the block raises on any rank, raise that exception on every rank."""
    if comm.size == 1:
        yield
        return
    # Our messages must not be mistaken for those of a collective call inside the block.
    if id(comm) not in _private_communicators:
        _private_communicators[id(comm)] = comm, comm.Dup()
    private = _private_communicators[id(comm)][1]
    error = None
    try:
        yield
    except BaseException as raised:
        error = raised
    own = np.array([float(error is not None)])
    failures = np.zeros(1)
    request = private.Iallreduce(own, failures)
    if error is None:
        request.Wait()
    elif not _finishes(request):  # The others wait for this rank inside the block.
        raise error
    if failures[0]:
        errors = private.allgather(_portable(error))
        raise error or next(each for each in errors if each is not None)


def _finishes(request: Any) -> bool:
    deadline = time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {error!r}.")


@contextmanager
def deferred_interrupts(comm: Any) -> Iterator[Callable[[], None]]:
    """Under MPI, hold Ctrl-C back. The function that this yields raises it, if there was one."""
    received: list[int] = []

    def raise_if_interrupted() -> None:
        if received:
            received.clear()
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    is_default = signal.getsignal(signal.SIGINT) == signal.default_int_handler
    if comm.size == 1 or not is_main or not is_default:
        yield raise_if_interrupted
        return
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield raise_if_interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    with together(comm):
        raise_if_interrupted()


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
