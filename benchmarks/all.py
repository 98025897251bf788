"""Run every timed benchmark, and print one table. Name some to run only those."""

import subprocess
import sys
from pathlib import Path

NAMES = [
    "full_model", "ocean", "first_run",
    "equations", "steppers", "ftle", "cells", "moving_points", "files",
    "reduced_model", "coarse", "hyper", "pod", "streaming", "reduce_errors",
    "reduce_greedy", "reduce_lognormal", "reduce_speed", "steady", "steady_rival", "sweep",
    "growth",
    "assimilate",
]  # fmt: skip

rows, failed = [], []
for name in sys.argv[1:] or NAMES:
    script = Path(__file__).with_name(f"{name}.py")
    result = subprocess.run([sys.executable, script], stdout=subprocess.PIPE, text=True)
    print(result.stdout, end="", file=sys.stderr, flush=True)
    rows += [f"| `{name}` {line}" for line in result.stdout.splitlines() if line.startswith("|")]
    failed += [name] * bool(result.returncode)
print("| Benchmark | What | Result |", "|---|---|---|", *rows, sep="\n")
sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
