"""Runs the command, and sets its exit status: 0 when done, 2 on bad input, and 1 otherwise.

A command that is done, but outside its tolerance, sets the status 3 itself. Our own errors and
warnings are printed here as plain lines, with no traceback.
"""

import atexit
import gc
import os
import signal
import sys
import time
import traceback
import warnings
from typing import Any, NoReturn

from fem_lagrom.cli.wording import with_flags
from fem_lagrom.core.checks import DivergenceError, InputError, StudyWarning, TransportWarning
from fem_lagrom.core.storage.partials import NO_ROOM
from fem_lagrom.core.terminal import say

_YOUNG_OBJECTS = 100_000
_PATIENCE = 10  # A rank waits this many seconds for the other ranks to fail too.


def _stop(number: int, frame: Any) -> None:
    # Every file is complete or absent at all times, so there is nothing to clean up. An exception
    # could be caught by whichever library is running, or leave other ranks waiting.
    os.write(
        2,
        b"\x1b[?25h" * os.isatty(2)
        + b"\nfem-lagrom: stopped. The same command finishes the job.\n",
    )
    os._exit(1)


def _fail(message: str, status: int) -> NoReturn:
    """Print one message if all ranks have failed. If only some have, they abort the others."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        everyone = mpi.COMM_WORLD.Ibarrier()
        deadline = time.monotonic() + _PATIENCE
        while not everyone.Test():
            if time.monotonic() > deadline:
                print(
                    f"fem-lagrom (rank {mpi.COMM_WORLD.rank}): {message}",
                    file=sys.stderr,
                    flush=True,
                )
                mpi.COMM_WORLD.Abort(status)
            time.sleep(0.05)
    say(f"fem-lagrom: {message}", error=True)
    sys.exit(status)


def _cause_of(error: OSError) -> str:
    if error.errno not in NO_ROOM:
        return str(error)
    name = f"'{error.filename}'" if error.filename else "a file"
    return f"There is no room to write {name} ({os.strerror(error.errno)})"


def main() -> None:
    # Firedrake hands sys.argv to PETSc, which would take our options for its own.
    arguments = sys.argv[1:]
    sys.argv[1:] = []
    command = arguments[0] if arguments else ""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Imports and Numba make millions of lasting objects. By default, Python would search them for
    # cycles many times over, and once more at the end, which takes a third of a short command.
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    show = warnings.showwarning

    def show_ours_plainly(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, TransportWarning | StudyWarning):
            say(f"fem-lagrom: warning: {with_flags(str(message), command)}", error=True)
        else:
            show(message, category, *place, **more)

    warnings.showwarning = show_ours_plainly  # type: ignore[assignment]
    try:
        from fem_lagrom.cli.commands import app

        app(arguments, prog_name="fem-lagrom")
    except InputError as error:
        _fail(with_flags(str(error), command), 2)
    except DivergenceError as error:
        _fail(with_flags(str(error), command), 1)
    except OSError as error:
        _fail(f"{_cause_of(error)}. Fix that, and the same command finishes the job.", 1)
    except MemoryError:
        _fail("There is not enough memory. Ask for less, or use a larger machine.", 1)
    except ModuleNotFoundError as error:
        _fail(f"{error}. Run `fem-lagrom doctor` to see how to fix the installation.", 1)
    except Exception:
        _fail(traceback.format_exc(), 1)
