"""Forecasts from data alone, on a solver's series: inference.py FILE FIELD [TRAINING FRAMES].

A model is inferred from the first frames, and forecasts from every later frame that it can. Errors
are root mean squares, over the size of the fluctuation. The first is within the modes, and the one
in brackets is that of the whole field.
"""

import sys
import time
import warnings

path, name, *rest = sys.argv[1:]
frames, sys.argv[1:] = int(rest[0]) if rest else 120, []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from harness import report  # noqa: E402

import fem_lagrom as fl  # noqa: E402

LEADS = np.array([1, 10, 40])
snapshots = fl.Snapshots.from_files(path, name)
training, starts = snapshots[:frames], np.arange(frames - 1, len(snapshots) - LEADS[-1])
targets, mean = starts[:, None] + LEADS, training.mean()
squares = np.array([fd.errornorm(state, mean) ** 2 for state in snapshots])[targets].sum(axis=0)
warnings.simplefilter("ignore", fl.LimitWarning)

for r in (6, 10, 20):
    basis, clock = fl.POD(subtract_mean=True).fit(training, r), time.process_time()
    model, a = fl.infer(basis, training), basis.project(snapshots)
    seconds = time.process_time() - clock
    runs = [model.solve(a[k], snapshots.times[[k, *(k + LEADS)]]) for k in starts]
    missed = np.sum((np.array([run.coefficients[1:] for run in runs]) - a[targets]) ** 2, (0, 2))
    held = np.sum(a[targets] ** 2, axis=(0, 2))
    errors = zip(np.sqrt(missed / held), np.sqrt((missed + squares - held) / squares), strict=True)
    text = ", ".join(f"{within:.3f} ({whole:.3f})" for within, whole in errors)
    report(f"r = {r}: errors {LEADS} frames ahead", f"{text}; inferred in {seconds:.0f} s")
