"""The time of `reduce` with six parameters in exp(...), beside that of its own full runs."""

import time

import numpy as np
from growth_cases import aquifer
from harness import report
from reduce_errors import true_error

import fem_lagrom as fl

TIMES = np.linspace(0, 0.3, 11)


class TimedModel(fl.FullOrderModel):
    seconds = 0.0

    def run(self, *arguments, **options):
        clock = time.process_time()
        snapshots = super().run(*arguments, **options)
        self.seconds += time.process_time() - clock
        return snapshots


rounds = []
for _ in range(3):  # The median leaves out the first round's compiling.
    equation, ranges = aquifer(169, 6, has_output=False)
    clock = time.process_time()
    full = TimedModel(equation)
    result = fl.reduce(full, TIMES, parameters=ranges, progress=False)
    seconds = time.process_time() - clock
    rounds.append((seconds / full.seconds, seconds))
ratio, seconds = np.median(rounds, axis=0)
report(
    f"`reduce` with six parameters on 169 unknowns, over its {result.full_runs} full runs",
    f"{ratio:.1f} times the cost, or {seconds:.1f} s",
)
rows = np.random.default_rng(2026).uniform(-2, 2, (20, 6)).tolist()
unseen = [dict(zip(ranges, row, strict=True)) for row in rows]
worst = max(true_error(result.model, result.basis, full, TIMES, values) for values in unseen)
report("Its stated error, and the worst at 20 random values", f"{result.error:.2%}; {worst:.2%}")
