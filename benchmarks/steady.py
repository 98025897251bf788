"""Reduce seven steady problems to 1e-3, and compare each with plain Firedrake at 40 random values.

usage: steady.py [CELLS ALONG A SIDE] [NAME ...]
"""

import sys
import time

ARGUMENTS, sys.argv[1:] = sys.argv[1:], []

import numpy as np  # noqa: E402
from harness import report  # noqa: E402
from steady_problems import PROBLEMS, true_error  # noqa: E402

import fem_lagrom as fl  # noqa: E402

TOLERANCE, DRAWS = 1e-3, 40

failed = False
for kind in (each for each in PROBLEMS if not ARGUMENTS[1:] or each.__name__ in ARGUMENTS):
    equation = kind.on_square(int(ARGUMENTS[0]) if ARGUMENTS else 16)
    clock = time.process_time()
    result = fl.reduce(equation, parameters=kind.ranges, tolerance=TOLERANCE, progress=False)
    seconds = time.process_time() - clock
    generator = np.random.default_rng(2026)
    draws = [{n: generator.uniform(*e) for n, e in kind.ranges.items()} for _ in range(DRAWS)]
    error = np.max([true_error(result, equation, values) for values in draws])
    report(
        f"Steady {kind.__name__}, {equation.space.dim():,} unknowns",
        f"{result.model.rank} modes, {result.full_runs} full runs, {seconds:.1f} s; "
        f"stated error {result.error:.1e}, true error {error:.1e}",
    )
    failed |= not (result.meets_tolerance and error <= TOLERANCE)
sys.exit(int(failed))
