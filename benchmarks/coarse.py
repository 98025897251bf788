"""Forecasts of the four-gyre ocean's FTLE by coarse meshes, against the 150-mode recipe.

Usage: coarse.py [SEED...]. Each seed's full run gives a mean FTLE on [10, 30], and 25 later starts.
A score is the mean anomaly correlation of the FTLE over one horizon. A time is that of the velocity
alone. The recipe is timed in the code of the last release, so this needs the repository's history.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

SEEDS, sys.argv[1:] = list(map(int, sys.argv[1:])) or [31, 32, 33, 34, 35], []

import numpy as np  # noqa: E402
from harness import RELEASE, best_of, released_source, report  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import QuasiGeostrophic  # noqa: E402
from fem_lagrom.meshes import basin  # noqa: E402

HORIZON = 0.05
CHOICES = [(4, 4, 1e-2), (4, 4, 1e-3), (4, 3, 1e-2), (5, 4, 1e-2), (8, 3, 1e-2)]
RECIPE = """
import timeit, numpy as np, fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin
equation = QuasiGeostrophic(basin(8, 16), degree=4)
run = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3).run(np.linspace(2, 4, 301))
basis = fl.POD(fl.EnergyProduct()).fit(run, 150)
plain = fl.galerkin(equation, basis, step=0.002, projection="energy")
model = fl.Regression().fit(plain, basis, run)
print(min(timeit.repeat(lambda: model.solve(model.initial, [0, 0.05]), number=1, repeat=20)))
"""

equation, ftle = QuasiGeostrophic(basin(8, 16), degree=4), fl.FTLE(HORIZON, steps=20, resolution=4)


def ocean(seed: int) -> tuple[np.ndarray, fl.Snapshots]:
    """The mean FTLE of the early part of a run, and the later snapshots."""
    path = Path(tempfile.gettempdir(), f"fem-lagrom-coarse-{seed}.h5")
    if not path.exists():
        times = np.append(np.linspace(10, 30, 101), np.linspace(30.4, 40, 25))
        full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3, seed=seed)
        full.run(times, ftle=ftle).save(path)
    run = fl.Snapshots.load(path, equation)
    return run[:101].mean_ftle().dat.data_ro, run[101:]


def score(coarse: fl.Coarsening, climate: np.ndarray, truth: fl.Snapshots) -> float:
    correlations = []
    for a, time, true in zip(coarse.basis.project(truth), truth.times, truth.ftle, strict=True):
        flow = fl.ReducedFlow(equation, coarse.basis, coarse.model.solve(a, [time]))
        fields = [field.dat.data_ro - climate for field in (ftle.compute(flow, time), true)]
        correlations.append(np.corrcoef(fields)[0, 1])
    return float(np.mean(correlations))


def recipe_seconds() -> float:
    source = released_source()
    environment = os.environ | {"PYTHONPATH": str(source)}
    return float(
        subprocess.check_output([sys.executable, "-c", RECIPE], cwd=source, env=environment)
    )


oceans, rival = [ocean(seed) for seed in SEEDS], recipe_seconds()
print(f"The 150-mode recipe of {RELEASE} takes {1e3 * rival:.1f} ms.")
for cells, degree, tolerance in CHOICES:
    coarse = fl.coarsen(equation, basin(cells, 2 * cells), degree=degree, tolerance=tolerance)
    scores = [score(coarse, *each) for each in oceans]
    starts, model = coarse.basis.project(oceans[0][1]), coarse.model
    single = np.mean([best_of(partial(model.solve, a, [0, HORIZON]), 1) for a in starts])
    member = np.mean([best_of(partial(model.ensemble, a, [0, HORIZON], 8), 1) for a in starts[::5]])
    report(
        f"A forecast on {cells} x {2 * cells} cells of degree {degree}, tolerance {tolerance:g}",
        f"score {np.median(scores):.3f} ({min(scores):.3f} to {max(scores):.3f}); "
        f"{1e3 * single:.2f} ms, {rival / single:.1f}x; {1e3 * member / 8:.2f} ms in an ensemble",
    )
