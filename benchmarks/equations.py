"""The full model against the best plain Firedrake or Irksome solver, on fourteen equations.

Usage: equations.py [NAME...] [SIZE...]. A size multiplies the number of cells, and is 1 by default.

The error is the worst, over the evolving fields and the output times, of a field's error relative
to its largest norm. The rival takes the fewest steps that keep that below 1e-4. We use our default
options, and tighten the tolerance only where those miss that error. Our time includes the check
against Firedrake. Neither side's includes compiling, building its solver, or the initial state.
"""

import sys
import time

ARGUMENTS, sys.argv[1:] = sys.argv[1:], []  # Firedrake would hand them to PETSc.

import numpy as np  # noqa: E402
from harness import report  # noqa: E402
from pdes import PROBLEMS  # noqa: E402
from rivals import fastest_rival, flat  # noqa: E402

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


def accurate_model(equation, times, judge):
    """Our model, its error and its seconds. It has the default options if they are enough."""
    model = fl.FullOrderModel(equation)
    while True:
        clock = time.process_time()
        run = model.run(times, initial=judge.reference[0])
        seconds, error = time.process_time() - clock, judge.worst(map(flat, run[1:]))
        if error <= ERROR:
            return model, error, seconds
        model = fl.FullOrderModel(equation, tolerance=model.tolerance * min(0.5, ERROR / error))


def race(name, size):
    equation, times = PROBLEMS[name].equation(size), PROBLEMS[name].times
    judge = Judge(equation, times)
    model, error, seconds = accurate_model(equation, times, judge)
    title = f"{name}, {equation.space.dim():,} unknowns"
    settings = f"{model.scheme}, tolerance {model.tolerance:.0e}, error {error:.0e}"
    # The search for the rival's steps takes several times this limit, so long races get a low one.
    most = float(np.clip(np.round(10 / seconds), 2, 100))
    with np.errstate(all="ignore"):
        plan = fastest_rival(equation, judge.reference, judge.is_accurate, most * seconds)
    if plan is None:
        report(title, f"over {most:.0f}x: {seconds:.2f} s ({settings}); no rival ends in that time")
        return most
    pairs = []
    while len(pairs) < 3 and np.sum(pairs) < 5:
        ours = processor_seconds(lambda: model.run(times, initial=judge.reference[0]))
        theirs = processor_seconds(lambda: list(plan.states(judge.reference[0], times)))
        pairs.append((ours, theirs))
    ours, theirs = np.median(pairs, axis=0)
    rival = f"{theirs:.2f} s ({plan.describe(times)})"
    report(title, f"{theirs / ours:.1f}x: {ours:.2f} s ({settings}) against {rival}")
    return theirs / ours


if __name__ == "__main__":
    names = [word for word in ARGUMENTS if not word.isdigit()] or list(PROBLEMS)
    sizes = [int(word) for word in ARGUMENTS if word.isdigit()] or [1]
    ratios = [race(name, size) for size in sizes for name in names]
    mean = np.exp(np.mean(np.log(ratios)))
    report(
        f"The geometric mean of {len(ratios)} races",
        f"{mean:.1f}x; the least is {min(ratios):.1f}x",
    )
