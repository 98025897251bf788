"""The full model against the best of plain Firedrake, Irksome and PETSc's TS, on 14 equations.

Usage: equations.py [NAME...] [SIZE...]. A size multiplies the number of cells, and is 1 by default.

The error is the worst, over the evolving fields and the output times, of a field's error relative
to its largest norm. Each side takes the fewest steps, or the loosest tolerance, that keeps it below
1e-4. A second figure is for our default tolerance, or a tighter one if that misses the error. Our
time includes the check against Firedrake. Neither side's includes compiling, building its solver,
or the initial state.
"""

import sys
import time

ARGUMENTS, sys.argv[1:] = sys.argv[1:], []  # Firedrake would hand them to PETSc.

import numpy as np  # noqa: E402
from harness import report  # noqa: E402
from pdes import PROBLEMS  # noqa: E402
from rivals import TOLERANCES, fastest_rival, flat  # noqa: E402

import fem_lagrom as fl  # noqa: E402

ERROR = 1e-4


class Judge:
    """Measures errors against a run with a far smaller tolerance."""

    def __init__(self, equation, times):
        scheme = "implicit" if equation.multipliers else None  # IMEX has too low an order for this.
        self.reference = fl.FullOrderModel(equation, scheme=scheme, tolerance=1e-8).run(times)
        self._states = np.array([flat(state) for state in self.reference])
        ends = np.cumsum([0, *(part.dim() for part in equation.space.subspaces)])
        evolving = [k for k, name in enumerate(equation.state) if name not in equation.multipliers]
        self._fields = [slice(ends[k], ends[k + 1]) for k in evolving]
        self._sizes = [np.linalg.norm(self._states[:, f], axis=1).max() for f in self._fields]

    def error(self, k, state):
        gaps = [np.linalg.norm((state - self._states[k])[field]) for field in self._fields]
        return np.max(np.divide(gaps, self._sizes))

    def is_accurate(self, k, state):
        return self.error(k, state) <= ERROR

    def worst(self, states):
        return max(self.error(k, state) for k, state in enumerate(states, start=1))


def processor_seconds(work):
    clock = time.process_time()
    work()
    return time.process_time() - clock


def our_seconds(equation, judge, tolerance):
    """Time one run. A new model checks its operators again, and keeps no factors."""
    model = fl.FullOrderModel(equation, tolerance=tolerance)
    times = judge.reference.times
    return processor_seconds(lambda: model.run(times, initial=judge.reference[0]))


def loosest_tolerance(equation, judge):
    for tolerance in TOLERANCES[2:]:
        model = fl.FullOrderModel(equation, tolerance=tolerance)
        run = model.run(judge.reference.times, initial=judge.reference[0])
        if judge.worst(map(flat, run[1:])) <= ERROR:
            return tolerance
    raise SystemExit(f"{equation!r} misses the error at every tolerance.")


def race(name, size):
    """Return our gain at equal error, and that with no looser a tolerance than our default."""
    equation = PROBLEMS[name].equation(size)
    times = PROBLEMS[name].times
    judge = Judge(equation, times)
    loosest = loosest_tolerance(equation, judge)
    tolerances = loosest, min(loosest, fl.FullOrderModel(equation).tolerance)
    seconds = np.array([our_seconds(equation, judge, tolerance) for tolerance in tolerances])
    title = f"{name}, {equation.space.dim():,} unknowns"
    # The search for the rival's steps takes several times this limit, so long races get a low one.
    limit = np.clip(10, 5 * seconds[0], 100 * seconds[0])
    with np.errstate(all="ignore"):
        plan = fastest_rival(equation, judge.reference, judge.is_accurate, limit)
    theirs = limit
    rounds = []
    while plan and len(rounds) < 3 and np.sum(rounds) < 5:
        ours = [our_seconds(equation, judge, tolerance) for tolerance in tolerances]
        rounds.append(
            [processor_seconds(lambda: list(plan.states(judge.reference[0], times))), *ours]
        )
        theirs, *seconds = np.median(rounds, axis=0)
    gains = theirs / np.array(seconds)
    rival = plan.describe(times) if plan else "no rival ends in that time"
    figures = f"{'' if plan else 'over '}{gains[0]:.1f}x, or {gains[1]:.1f}x by default"
    own = f"{seconds[0]:.2f} s (tolerance {loosest:.0e})"
    report(title, f"{figures}: {own} against {theirs:.2f} s ({rival})")
    return gains


if __name__ == "__main__":
    names = [word for word in ARGUMENTS if not word.isdigit()] or list(PROBLEMS)
    sizes = [int(word) for word in ARGUMENTS if word.isdigit()] or [1]
    gains = np.array([race(name, size) for size in sizes for name in names])
    for kind, own in zip(("at equal error", "by default"), gains.T, strict=True):
        mean = np.exp(np.mean(np.log(own)))
        title = f"The geometric mean of {len(own)} races, {kind}"
        report(title, f"{mean:.1f}x; the least is {own.min():.1f}x")
