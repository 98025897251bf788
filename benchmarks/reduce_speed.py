"""How much faster than the full model are the models of `reduce`? usage: reduce_speed.py [NAME...]

Each problem gets a mesh with at least 10,000 unknowns, and is reduced to 1%.
Both models are then timed, in processor seconds, at a new parameter value. The reduced model's time
includes the change of the parameter, and the full model's leaves out all its set-up. To save
time, four of the 14 are run only if they are named. Otherwise the median counts them as no gain.
"""

import sys
import time
import warnings

NAMES, sys.argv[1:] = sys.argv[1:], []

import numpy as np  # noqa: E402
from harness import report  # noqa: E402
from pdes import PROBLEMS  # noqa: E402

import fem_lagrom as fl  # noqa: E402

UNKNOWNS = 10_000
LEFT_OUT = ("CamassaHolm", "CahnHilliardBell", "Beam", "Sod")


def large_equation(problem):
    size = UNKNOWNS / problem.equation().space.dim()
    while (equation := problem.equation(size)).space.dim() < UNKNOWNS:
        size *= max(1.05, UNKNOWNS / equation.space.dim())
    return equation


def processor_seconds(work):
    clock = time.process_time()
    work()
    return time.process_time() - clock


def speed_up(name, problem):
    equation, times = large_equation(problem), problem.times
    with warnings.catch_warnings(action="ignore"):
        result = fl.reduce(equation, times, parameters=problem.ranges, progress=False)
    values = {n: low + 0.37 * (high - low) for n, (low, high) in problem.ranges.items()}
    for parameter, value in values.items():
        setattr(equation, parameter, value)

    def reduced():
        model = result.model.with_parameters(**values)
        model.solve(model.initial, times)

    full = fl.FullOrderModel(equation)
    full.run([0, 1e-6 * times[-1]])
    slow = processor_seconds(lambda: full.run(times))
    fast = np.median([processor_seconds(reduced) for _ in range(5)])
    print(
        f"{name}: {equation.space.dim():,} unknowns, {result.model.rank} modes, error "
        f"{result.error:.2%}; {slow:.2f} s against {1e3 * fast:.1f} ms: {slow / fast:,.0f}x",
        flush=True,
    )
    return 0.0 if result.cause else slow / fast  # A model that misses its tolerance gains nothing.


if __name__ == "__main__":
    ratios = [
        speed_up(name, PROBLEMS[name]) if NAMES or name not in LEFT_OUT else 0.0
        for name in NAMES or PROBLEMS
    ]
    report(f"`reduce` on {len(ratios)} problems: the median speed-up", f"{np.median(ratios):,.0f}x")
