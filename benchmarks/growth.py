"""How the cost of each public call and command grows. usage: growth.py [NAME...]

Each case runs on a small input, and then with ten times each of its sizes in turn. The table gives
the growth of its processor time and of the peak of its Python and NumPy memory, worst first. Making
the inputs and compiling are left out. The cases are in growth_cases.py.
"""

import contextlib
import inspect
import io
import sys
import tempfile
import time
import tracemalloc
import warnings

NAMES, sys.argv[1:] = sys.argv[1:], []

from growth_cases import CASES, SMALL  # noqa: E402
from harness import report  # noqa: E402

BRIEF = 0.1  # A call is repeated until it has taken so many seconds, and its best time counts.


def cost(case, sizes):
    """Return the seconds and the megabytes of one call. The first call also compiles."""
    work = case(**sizes)
    work()
    seconds = []
    while sum(seconds) < BRIEF:
        clock = time.process_time()
        work()
        seconds.append(time.process_time() - clock)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def growths(name):
    """Yield a row for each size of this case. A size is an argument, which may have a default."""
    case = CASES[name]
    arguments = inspect.signature(case).parameters.items()
    small = {size: SMALL[size] if a.default is a.empty else a.default for size, a in arguments}
    seconds, megabytes = cost(case, small)
    for size, value in small.items():
        more_seconds, more_megabytes = cost(case, small | {size: 10 * value})
        yield (
            more_seconds / seconds,
            f"{name}, from {value:,} to {10 * value:,} {size}",
            f"time {more_seconds / seconds:.1f}x, to {more_seconds:.2g} s; "
            f"memory {more_megabytes / megabytes:.1f}x, to {more_megabytes:.3g} MB",
        )


if __name__ == "__main__":
    if unknown := set(NAMES).difference(CASES):
        sys.exit(f"There is no case {', '.join(unknown)}. The cases are: {', '.join(CASES)}.")
    warnings.simplefilter("ignore")
    rows = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in NAMES or CASES:
            with contextlib.redirect_stdout(io.StringIO()):
                found = list(growths(name))
            print(*(f"{title}: {text}" for _, title, text in found), sep="\n", file=sys.stderr)
            rows += found
    for _, title, text in sorted(rows, reverse=True):
        report(title, text)
